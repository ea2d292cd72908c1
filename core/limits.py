"""How much memory a scan may take, and the checks that come before it is taken. Each refusal names a field."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from mrdnode.core.encoding import Encoding, read_encoding
from mrdnode.core.errors import ChainError, DataError
from mrdnode.core.messages import Acquisitions, Message

SAMPLE_BYTES = 8  # complex64
WORKING_COPIES = 3  # An array is seldom alone: a step holds its input, its output and one more.
COILS_AT_ONCE = 4  # of an image that lies on disk: the steps run side by side, on a coil or two each
MOST_IMAGE_GB = 200.0
MOST_CHANNELS = 1024  # ISMRMRD's channel mask has no more bits.

_MOST_PIXELS_IN_PLANE = 8192**2  # MR microscopy stays below a quarter of it.
_ENCODED, _RECON = "encodedSpace.matrixSize", "reconSpace.matrixSize"
_COVERING = "encodedSpace.fieldOfView_mm in the voxels of reconSpace"
_WIDEST_FOV_MM = 1e12  # Any mistaken unit stays within it and its inverse. Far beyond, single precision overflows.
_SHARE_OF_MACHINE = 0.75
_PROGRAM_BYTES = 10**9  # the address space of the libraries and the threads' stacks
_MOST_MEMORY_GB = 1e6  # as good as no limit
_LEAST_BYTES = 10**8
_ASSUMED_MACHINE_BYTES = 16 * 10**9


def _gigabytes_in(variable: str) -> float | None:
    if not (text := os.environ.get(variable, "").strip()):
        return None
    with suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise ChainError(f"{variable} should be a number of gigabytes, as in 7.5, not '{text}'")


def _control_group_limits() -> Iterator[int]:
    """What a container or a systemd unit allows, at each level of the process's control group."""
    root = Path("/sys/fs/cgroup")
    files = [root / "memory.max", root / "memory" / "memory.limit_in_bytes"]
    with suppress(OSError):
        own = Path(Path("/proc/self/cgroup").read_text().rpartition("::/")[2].strip())
        files += [root / level / "memory.max" for level in (own, *own.parents)]
    for file in files:
        with suppress(OSError, ValueError):  # Without a limit, the file says "max".
            yield int(file.read_text())


def default_memory_bytes() -> int:
    """`MRDNODE_MEMORY_GB`; or else most of what the machine, its container and `ulimit` allow."""
    if stated_gb := _gigabytes_in("MRDNODE_MEMORY_GB"):
        return int(min(stated_gb, _MOST_MEMORY_GB) * 1e9)
    if os.name != "posix":
        return int(_SHARE_OF_MACHINE * _ASSUMED_MACHINE_BYTES)
    import resource

    machine = min([os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *_control_group_limits()])
    caps = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    left = [cap - _PROGRAM_BYTES for cap in caps if cap != resource.RLIM_INFINITY]
    return max(min([int(_SHARE_OF_MACHINE * machine), *left]), _LEAST_BYTES)


@dataclass(frozen=True)
class Limits:
    memory_bytes: int = field(default_factory=default_memory_bytes)  # for the arrays of one scan
    most_image_gb: float = field(default_factory=lambda: _gigabytes_in("MRDNODE_MOST_IMAGE_GB") or MOST_IMAGE_GB)

    @classmethod
    def stated(cls, memory_gb: float | None) -> Self:
        if memory_gb is not None and not 0 < memory_gb < math.inf:
            raise ChainError(f"memory_gb should be a number of gigabytes above 0, not {memory_gb}")
        return cls() if memory_gb is None else cls(int(min(memory_gb, _MOST_MEMORY_GB) * 1e9))

    def fits(self, shape: Sequence[float], copies: float = WORKING_COPIES) -> bool:
        """Whether so many complex arrays of this shape can be held at once."""
        return copies * _bytes_of(shape) <= self.memory_bytes

    def require(self, shape: Sequence[float], cause: str, copies: float = WORKING_COPIES) -> None:
        """Refuse what does not fit. `cause` names the fields that set the shape."""
        if not self.fits(shape, copies):
            needed_gb = copies * _bytes_of(shape) / 1e9
            raise DataError(
                f"{cause} needs {needed_gb:.3g} GB of memory; the limit is {self.memory_bytes / 1e9:.3g} (memory_gb)"
            )

    def require_coils(self, coils: int, shape: Sequence[float], fields: str, copies: float = WORKING_COPIES) -> None:
        """For an array `[coil, *shape]`, whose matrix the header's `fields` set."""
        self.require((coils, *shape), f"{_matrix(shape)} ({fields}) on {coils} coils (active_channels)", copies)

    def require_transform(self, coils: int, extent: Sequence[int], shape: Sequence[int]) -> None:
        """For coil images of `shape`, each cropped from a transform of the matrix `extent`."""
        self.require(extent, f"a transform of {_matrix(extent)} ({_COVERING})")
        self.require_coils(coils, shape, _RECON, copies=2)

    def require_whole(self, message: Message) -> None:
        """For a step that would load data which lie on disk."""
        if isinstance(data := getattr(message, "data", None), np.memmap):
            self.require(data.shape, "the chains `cartesian` and `grappa` can work in pieces, but this step")

    def check_header(self, header: Any) -> None:
        """Refuse sizes that no scan has, and volumes of which not even one coil can be held."""
        for encoding in _encodings(header):
            for name, space in (("encodedSpace", encoding.encoded), ("reconSpace", encoding.recon)):
                for axis, fov_mm in zip("zyx", space.fov_mm, strict=True):
                    if fov_mm > _WIDEST_FOV_MM or 0 < fov_mm < 1 / _WIDEST_FOV_MM:
                        raise DataError(f"{name}.fieldOfView_mm.{axis} cannot be {fov_mm:g}; mend it with --header")
            for fields, shape in _implied_shapes(encoding).items():
                cause = f"the header implies {_matrix(shape)} ({fields})"
                # Writers count the samples of a spiral or an FID in the encoded matrix.
                if fields != _ENCODED and math.prod(shape[1:]) > _MOST_PIXELS_IN_PLANE:
                    raise DataError(f"{cause}, which is more than any MR image has; mend it with --header")
                self._check_image(declared_channels(header), "receiverChannels", shape, fields)
            self.require(encoding.recon.shape, f"one coil of {_matrix(encoding.recon.shape)} ({_RECON})")

    def check_readouts(self, block: Acquisitions, header: Any) -> None:
        """The header's count of channels is optional, and may be wrong."""
        coils = block.data.shape[1]
        if coils > MOST_CHANNELS:
            raise DataError(
                f"readout {block.numbers[0]} has {coils} channels (active_channels); the limit is {MOST_CHANNELS}"
            )
        with suppress(IndexError):
            for fields, shape in _implied_shapes(_encodings(header)[block.encoding_number]).items():
                self._check_image(coils, "active_channels", shape, fields)

    def _check_image(self, coils: int, counted_by: str, shape: Sequence[float], fields: str) -> None:
        if (size_gb := SAMPLE_BYTES * coils * math.prod(shape) / 1e9) > self.most_image_gb:
            raise DataError(
                f"{_matrix(shape)} ({fields}) on {coils} coils ({counted_by}) makes {size_gb:.3g} GB of k-space for "
                f"one image; the limit is {self.most_image_gb:g} (most_image_gb)"
            )


def declared_channels(header: Any) -> int:
    system = header.acquisitionSystemInformation
    return max((system and system.receiverChannels) or 1, 1)


def expected_bytes(header: Any, coils: int) -> float:
    """Roughly the memory in which a scan runs undivided. Interleaved images are all gathered at once."""
    total = 0.0
    for encoding in _encodings(header):
        largest = max(map(math.prod, _implied_shapes(encoding).values()))
        images = math.prod(encoding.limits[name].size for name in ("slice", "contrast", "phase", "set", "average"))
        total += SAMPLE_BYTES * coils * largest * (images + WORKING_COPIES)
    return total


def _encodings(header: Any) -> list[Encoding]:
    """Those before the first that has no usable size. That one is refused once a step asks for it."""
    found = []
    with suppress(DataError):
        for number in range(len(header.encoding)):
            found.append(read_encoding(header, number))
    return found


def _implied_shapes(encoding: Encoding) -> dict[str, Sequence[float]]:
    """The (z, y, x) of the arrays that one coil of one image takes, by the fields that set them."""
    encoded, recon = encoding.encoded, encoding.recon
    # The transform covers the encoded field of view with the recon space's voxels.
    ratios = [wide / narrow if narrow > 0 else 1 for wide, narrow in zip(encoded.fov_mm, recon.fov_mm, strict=True)]
    covering = [
        size * ratio if size > 1 and ratio > 1 else size for size, ratio in zip(recon.shape, ratios, strict=True)
    ]
    return {
        _ENCODED: encoded.shape,
        _RECON: recon.shape,
        _COVERING: covering,
    }


def _bytes_of(shape: Sequence[float]) -> float:
    return SAMPLE_BYTES * math.prod(map(float, shape))


def _matrix(shape: Sequence[float]) -> str:
    return " × ".join(f"{size:.0f}" if size < 1e9 else f"{size:.1e}" for size in reversed(shape))
