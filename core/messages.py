"""What travels along a chain. Messages are never changed in place: a gadget yields new ones."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from itertools import pairwise
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from mrdnode.core.display import in_a_line
from mrdnode.core.encoding import Space
from mrdnode.core.errors import DataError
from mrdnode.core.standard import DIRECTIONS, IMAGE_COUNTERS, IMAGE_HEADER, PIXEL_TYPES, Array, Flag, ImageType, bits

Level = Literal["info", "warning", "error"]
MetaValue = str | int | float | Sequence[str | int | float]


@dataclass(frozen=True, eq=False)
class Message:
    """The base of every message. A plug-in's own types are frozen dataclasses derived from it."""

    def __repr__(self) -> str:
        return in_a_line(self)

    def __init_subclass__(cls) -> None:
        # `dataclass` writes a repr of whole arrays for each class that has none of its own.
        cls.__repr__ = cls.__repr__  # type: ignore[method-assign]

    @property
    def nbytes(self) -> int:
        return sum(
            _size(getattr(self, part.name)) for part in fields(self) if part.name != "reference"
        )  # It is shared.

    @property
    def place(self) -> str:
        """Where in the scan this message is from, for errors."""
        return ""


def _size(value: object) -> int:
    return sum(map(_size, value)) if isinstance(value, list | tuple) else getattr(value, "nbytes", 64)


@dataclass(frozen=True, eq=False, kw_only=True)
class CoilData(Message):
    """Raw samples, with what is known of their coils. A change of coil basis changes all of it together."""

    maps: Array | None = None  # [coil, z, y, x] sensitivities on the recon space, of length 1 (or 0) at each pixel
    basis: Array | None = None  # [coil, channel], how the receiver's channels were mixed; None if they were not
    noise_variance: float | None = None  # of a complex sample as acquired, in each coil; None if unknown
    reference: "Acquisitions | None" = None  # the lines that calibrate it (ACS), once a step has chosen them

    def with_coils_of(self, other: "CoilData") -> Self:
        return replace(self, **{part.name: getattr(other, part.name) for part in fields(CoilData)})


@dataclass(frozen=True, eq=False)
class Acquisitions(CoilData):
    """A block of readouts of one shape and encoding space. Where one block ends has no meaning."""

    headers: Array  # [readout], ISMRMRD acquisition headers
    data: Array  # [readout, coil, sample], complex64
    trajectory: Array | None  # [readout, sample, (kx, ky, kz)], float32
    numbers: Array  # [readout], position in the input

    def __len__(self) -> int:
        return len(self.headers)

    def __getitem__(self, rows: slice | Array) -> Self:
        trajectory = None if self.trajectory is None else self.trajectory[rows]
        return replace(
            self, headers=self.headers[rows], data=self.data[rows], trajectory=trajectory, numbers=self.numbers[rows]
        )

    @property
    def nbytes(self) -> int:
        return self.headers.nbytes + self.data.nbytes + _size(self.trajectory)

    @property
    def idx(self) -> Array:
        return self.headers["idx"]

    @property
    def encoding_number(self) -> int:
        return int(self.headers["encoding_space_ref"][0])

    @property
    def place(self) -> str:
        if not len(self):
            return ""
        first, last = self.numbers.min(), self.numbers.max()
        return f"readout {first}" if first == last else f"readouts {first} to {last}"

    def flagged(self, *flags: Flag) -> Array:
        """Which readouts carry any of `flags`."""
        return np.asarray(self.headers["flags"] & bits(*flags) != 0)

    def runs(self, *columns: Array) -> Iterator[Self]:
        """Split the block wherever one of `columns`, which have a value per readout, changes."""
        return (self[rows] for rows in runs(*columns))

    def edited(self, data: Array | None = None, **header_fields: Any) -> Self:
        """A copy with other samples or header fields. The counts in the headers follow the data."""
        data = self.data if data is None else data
        headers = self.headers.copy()
        headers["active_channels"], headers["number_of_samples"] = data.shape[1:]
        for name, value in header_fields.items():
            headers[name] = value
        return replace(self, headers=headers, data=data)

    def shifted_to_centre(self, k_per_mm: Array) -> Self:
        """Samples of `exp(-2πi k·r)` at `k_per_mm[readout, sample, (x, y[, z])]`, with r counted from `position`."""
        axes = np.stack([self.headers[name] for name in DIRECTIONS[: k_per_mm.shape[2]]], axis=1)
        offsets_mm = np.einsum("rap,rp->ra", axes, self.headers["position"])
        turns = np.einsum("rsa,ra->rs", k_per_mm, offsets_mm)
        return self.edited(self.data * np.exp(2j * np.pi * turns)[:, None].astype(np.complex64))

    def relabelled(self, **counters: Any) -> Self:
        """A copy with other values of the counters in `idx`."""
        block = self.edited()
        for name, value in counters.items():
            block.idx[name] = value
        return block

    @classmethod
    def join(cls, blocks: Sequence["Acquisitions"]) -> Self:
        """One block of this type. Short readouts get zeros at the end, marked by `discard_post`.

        What is known of the coils is the first block's.
        """
        first = blocks[0]
        if len(blocks) == 1:
            return cls(first.headers, first.data, first.trajectory, first.numbers).with_coils_of(first)
        for block in blocks:
            if block._layout != first._layout:
                raise DataError(
                    f"it has {block._layout}, but readout {first.numbers[0]} of the same image has {first._layout}",
                    int(block.numbers[0]),
                )
        samples = max(block.data.shape[2] for block in blocks)
        padded = [block._padded(samples) for block in blocks]
        trajectories = [block.trajectory for block in padded if block.trajectory is not None]
        return cls(
            np.concatenate([block.headers for block in padded]),
            np.concatenate([block.data for block in padded]),
            np.concatenate(trajectories) if trajectories else None,
            np.concatenate([block.numbers for block in padded]),
        ).with_coils_of(first)

    @property
    def _layout(self) -> str:
        columns = "no" if self.trajectory is None else f"a {self.trajectory.shape[2]}-column"
        return f"{self.data.shape[1]} channels and {columns} trajectory"

    def _padded(self, samples: int) -> Self:
        missing = samples - self.data.shape[2]
        if not missing:
            return self
        data = np.pad(self.data, ((0, 0), (0, 0), (0, missing)))
        block = self.edited(data, discard_post=self.headers["discard_post"] + missing)
        if self.trajectory is None:
            return block
        return replace(block, trajectory=np.pad(self.trajectory, ((0, 0), (0, missing), (0, 0)), mode="edge"))


def runs(*columns: Array) -> Iterator[slice]:
    """The stretches over which every one of `columns` keeps its value."""
    changes = np.any([column[1:] != column[:-1] for column in columns], axis=0)
    edges = [0, *(np.flatnonzero(changes) + 1).tolist(), len(columns[0])]
    return (slice(start, stop) for start, stop in pairwise(edges) if stop > start)


class Readouts(Acquisitions):
    """Imaging readouts."""


class Noise(Acquisitions):
    """Readouts of receiver noise."""


class Calibration(Acquisitions):
    """Reference lines for parallel imaging. Those that also image come as `Readouts` too."""


class Navigators(Acquisitions):
    """Navigator echoes."""


class PhaseCorrection(Acquisitions):
    """Echoes without phase encoding, which align forward and reversed readouts."""


Echoes = Readouts | Calibration | Navigators | PhaseCorrection


class Frame(Acquisitions):
    """All the readouts of one image."""


@dataclass(frozen=True, eq=False)
class FrameSeries(Message):
    """Frames of one anatomy that share a composite, once a gadget has made it."""

    frames: Sequence[Frame]
    composite: Array | None = None  # [coil, z, y, x]
    background: float = 0  # the magnitude up to which the composite counts as empty
    shown: Array | None = None  # [z, y, x], the pixels that editing left
    wanted: slice = field(default_factory=lambda: slice(None))  # the frames to reconstruct; the rest only help

    def all_views(self) -> Frame:
        return Frame.join(self.frames)

    @property
    def maps(self) -> Array | None:
        return self.frames[0].maps

    @property
    def place(self) -> str:
        return f"the frames from {self.frames[0].place} on"


class Role(NamedTuple):
    """What an image is for, and the series that such images get. Each further encoding space or branch adds one."""

    name: str
    series: int


MAIN = Role("main", 0)
_MAIN_SERIES = range(100)


class Average(NamedTuple):
    """Marks a k-space as one of several averages of an image, which `fft` joins."""

    image: int  # the same for all of them
    rank: int  # from 0
    total: int
    measured: Array  # [z, y], the lines that were acquired and not synthesised


@dataclass(frozen=True, eq=False)
class KSpace(CoilData):
    """Cartesian k-space of one image, with k = 0 at `N // 2`."""

    data: Array  # [coil, z, y, x], complex64
    lines: Array  # [z, y], whether the line holds data
    columns: slice  # the samples of each line that hold data
    fov_mm: tuple[float, ...]  # (z, y, x)
    headers: Array  # of the readouts it was filled from
    numbers: Array  # their positions in the input
    centre: tuple[int, ...] | None = None  # the counters of the partition and the line at k = 0
    average: Average | None = None
    role: Role = MAIN  # of the image that it becomes
    meta: Mapping[str, MetaValue] = field(default_factory=dict)  # for that image

    @property
    def encoding_number(self) -> int:
        return int(self.headers["encoding_space_ref"][0])


@dataclass(frozen=True, eq=False)
class Image(Message):
    """Pixels `[channel, z, y, x]` with an ISMRMRD image header and meta attributes."""

    data: Array
    header: Array
    meta: Mapping[str, MetaValue] = field(default_factory=dict)
    role: Role = MAIN
    maps: Array | None = field(default=None, kw_only=True)  # of coil images; as in `CoilData`
    numbered: bool = field(default=False, kw_only=True)  # whether `image_index` stays, and is not the outlet's count

    @classmethod
    def from_readouts(
        cls, data: Array, headers: Array, space: Space, series: Role | int = MAIN, **meta: MetaValue
    ) -> Self:
        """Pixels placed, counted and timed like the middle one of the readouts they were made from.

        Each encoding space may have its own matrix, so its number is added to `series`.
        """
        readout = headers[len(headers) // 2]
        header = np.zeros((), IMAGE_HEADER)
        for name in set(IMAGE_HEADER.names or ()) & set(headers.dtype.names or ()) - {"flags"}:
            header[name] = readout[name]
        for counter in IMAGE_COUNTERS:
            header[counter] = readout["idx"][counter]
        if not all(header[name].any() for name in DIRECTIONS):
            header["read_dir"], header["phase_dir"], header["slice_dir"] = _completed_axes(header)
        role = series if isinstance(series, Role) else MAIN
        number = series.series if isinstance(series, Role) else series
        return cls(data, header, meta, role).edited(
            data.reshape(-1, *space.shape),
            version=1,
            average=headers["idx"]["average"].min(),
            field_of_view=space.fov_mm[::-1],
            image_series_index=number + readout["encoding_space_ref"],
            image_type=ImageType.COMPLEX if np.iscomplexobj(data) else ImageType.MAGNITUDE,
        )

    @property
    def series(self) -> int:
        return int(self.header["image_series_index"])

    @property
    def is_main(self) -> bool:
        """Whether it is a chain's result, and not a by-product. A plug-in may mark one by a number from 100 alone."""
        return self.role == MAIN and self.series in _MAIN_SERIES

    def as_role(self, role: Role) -> Self:
        return replace(self, role=role).edited(image_series_index=self.series - self.role.series + role.series)

    @property
    def place(self) -> str:
        counters = ", ".join(f"{name} {self.header[name]}" for name in IMAGE_COUNTERS if self.header[name])
        return f"the image of series {self.series}" + (f", {counters}" if counters else "")

    def edited(
        self, data: Array | None = None, meta: Mapping[str, MetaValue] | None = None, **header_fields: Any
    ) -> Self:
        """A copy with other pixels, header fields or further meta attributes. The header follows the data."""
        data = self.data if data is None else data
        codes = [code for code, dtype in PIXEL_TYPES.items() if dtype == data.dtype]
        if data.ndim != 4 or not codes:
            raise DataError(f"an ISMRMRD image is [channel, z, y, x]; it cannot be {data.dtype} {data.shape}")
        header = self.header.copy()
        header["channels"], header["matrix_size"], header["data_type"] = (len(data), data.shape[:0:-1], codes[0])
        for name, value in header_fields.items():
            header[name] = value
        maps = self.maps if data.shape == self.data.shape and np.iscomplexobj(data) else None
        return replace(self, data=data, header=header, meta={**self.meta, **(meta or {})}, maps=maps)

    def with_maps(self, maps: Array | None) -> Self:
        return replace(self, maps=maps)


def _completed_axes(header: Array) -> Array:
    """Some writers leave direction vectors at zero: two give the third, fewer give the patient axes."""
    axes = np.array([header[name] for name in DIRECTIONS])
    missing = np.flatnonzero(~axes.any(axis=1))
    if len(missing) > 1:
        return np.eye(3)
    axes[missing[0]] = np.cross(axes[missing[0] - 2], axes[missing[0] - 1])
    return axes


@dataclass(frozen=True, eq=False)
class GivenImage(Message):
    """An image that came with the input. It goes no further unless a gadget takes it."""

    image: Image


@dataclass(frozen=True, eq=False)
class Waveform(Message):
    """A stretch of a physiological or other signal `[channel, sample]`, with its ISMRMRD header."""

    data: Array
    header: Array


@dataclass(frozen=True, eq=False)
class Text(Message):
    """Words for the user."""

    text: str
    level: Level = "info"
