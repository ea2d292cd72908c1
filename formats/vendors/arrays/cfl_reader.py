"""A BART array as k-space: Cartesian and centred, or on the trajectory that lies beside it."""

import math
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from mrdnode.core.errors import DataError
from mrdnode.core.messages import Acquisitions, Text
from mrdnode.core.sampling import IN_CYCLES_PER_PIXEL
from mrdnode.core.standard import Array, Flag, bits, ismrmrd
from mrdnode.formats.mrd.header import write_header
from mrdnode.formats.source import Request, Source
from mrdnode.formats.unstated import PLACE_UNKNOWN, no_directions, no_echo_times, no_field_of_view
from mrdnode.formats.vendors.arrays.cfl import COIL, DIMENSION_OF, NOISE_ENDING, TRAJECTORY_ENDING, companion, sizes_of
from mrdnode.formats.vendors.arrays.lines import acceleration_of, acquired, lines_of
from mrdnode.formats.vendors.facts import Facts, in_blocks, readouts, source_of, with_last_flags
from mrdnode.formats.vendors.raw_file import RawFile, not_covered
from mrdnode.formats.vendors.reference_lines import reference_flags
from mrdnode.formats.vendors.side_files import beside, side_file

_MOST = 2**16 - 1  # of a counter, and of a readout's samples
_SPOKE_POWER = 0.2  # Each spoke crosses the centre, so the weaker ones have about the mean power; Cartesian lines not.
_CENTRAL_POWER = 0.3  # The middle eighth of a k-space's lines has far more of its power, and that of an image less.
_ON_A_LINE = 1e-2  # of a spoke's length


class _Array:
    def __init__(self, path: Path, request: Request) -> None:
        self.path, self._file = path, request.stack.enter_context(closing(RawFile(path)))
        self.sizes = sizes_of(self._file)
        self.outer = self.sizes[COIL + 1 :]  # These tell images apart.

    def planes(self, image: int, planes: range) -> Array:
        """`[dimension 2, dimension 1, coil, dimension 0]`."""
        x, y, z, coils = self.sizes[: COIL + 1]
        data = np.empty((len(planes), y, coils, x), np.complex64)
        for coil in range(coils):
            offset = 8 * x * y * ((image * coils + coil) * z + planes.start)
            data[:, :, coil] = self._file.read(offset, (len(planes), y, x), "<c8")
        return data

    def pieces(self) -> Iterator[range]:
        """Of dimension 2, each about a block."""
        x, y, z, coils = self.sizes[: COIL + 1]
        return in_blocks(z, 8 * x * y * coils)

    def images(self) -> Iterator[tuple[int, Array]]:
        """The number of each image in the file, and its place along the outer dimensions."""
        for image in range(math.prod(self.outer)):
            yield image, np.array(np.unravel_index(image, self.outer, order="F"))


def _counters(outer: Array | list[int]) -> dict[str, int]:
    return {name: int(outer[dimension - COIL - 1]) for name, dimension in DIMENSION_OF.items()}


def _companion(kspace: _Array, ending: str, request: Request) -> _Array | None:
    path = beside(kspace.path, companion(kspace.path, ending).name)
    return _Array(path, request) if path else None


def _cartesian(kspace: _Array, remarks: list[Text]) -> tuple[Facts, Iterator[Acquisitions]]:
    x, y, z, coils = kspace.sizes[: COIL + 1]
    sampled = np.concatenate([acquired(kspace.planes(0, planes)) for planes in kspace.pieces()])
    power = np.concatenate([(np.abs(kspace.planes(0, planes)) ** 2).sum(axis=(2, 3)) for planes in kspace.pieces()])
    if x == 1 and np.quantile(power.sum(axis=1), 0.25) > _SPOKE_POWER * power.sum(axis=1).max():
        name = companion(kspace.path, TRAJECTORY_ENDING).name
        raise DataError(f"{kspace.path} holds spokes or spirals, and needs their trajectory beside it as {name}")
    if power[:, np.abs(np.arange(y) - y // 2) <= y / 16].sum() < _CENTRAL_POWER * power.sum():
        remarks.append(Text("the array is not strongest in its middle; is it an image, or not centred?", "warning"))
    flags = reference_flags(sampled, (z // 2, y // 2))
    steps = {"kspace_encode_step_1": y, "kspace_encode_step_2": z}
    facts = Facts(
        vendor=None,
        matrix=(x, y, z),
        counts=steps | _counters(kspace.outer),
        centres={step: size // 2 for step, size in steps.items()},
        acceleration=acceleration_of(sampled),
        channels=coils,
        user={PLACE_UNKNOWN: 1},
    )

    def blocks(number: int = 0) -> Iterator[Acquisitions]:
        for image, place in kspace.images():
            for planes in kspace.pieces():
                for partition, plane in zip(planes, kspace.planes(image, planes), strict=True):
                    counters = {"kspace_encode_step_2": partition, **_counters(place)}
                    for block in lines_of(plane, flags[partition], number, **counters):
                        number += len(block)
                        yield block

    # Other images may have more lines than the first.
    per_image = int(sampled.sum()) if math.prod(kspace.outer) == 1 else sampled.size * facts.counts["average"]
    return facts, with_last_flags(blocks(), per_image)


def _on_trajectory(kspace: _Array, trajectory: _Array) -> tuple[Facts, Iterator[Acquisitions]]:
    """BART has `[1, sample, spoke, coil]` on `[3, sample, spoke]`, in cycles per field of view."""
    (_, samples, spokes, coils), outer = kspace.sizes[: COIL + 1], trajectory.outer
    shared = all(theirs in (1, ours) for theirs, ours in zip(outer, kspace.outer, strict=True))
    if trajectory.sizes[: COIL + 1] != [3, samples, spokes, 1] or not shared:
        raise DataError(f"{trajectory.path} is of another scan than {kspace.path}: their dimensions do not fit")
    reach = np.zeros(3)
    for image, _ in trajectory.images():
        for planes in trajectory.pieces():
            reach = np.maximum(reach, np.abs(trajectory.planes(image, planes).real).max(axis=(0, 1, 2)))
    if not 0 < reach.max() < _MOST / 2:
        raise DataError(f"{trajectory.path} is no trajectory: it reaches {reach.max():g} cycles per field of view")
    size = 2 * math.ceil(reach.max() - 1e-3)
    matrix, columns = np.array([size, size, size if reach[2] else 1]), 3 if reach[2] else 2
    first = trajectory.planes(0, range(1))[0, :, 0].real
    spread = np.linalg.svd(first - first.mean(axis=0), compute_uv=False)
    facts = Facts(
        vendor=None,
        matrix=matrix.tolist(),
        counts={"kspace_encode_step_1": spokes, **_counters(kspace.outer)},
        trajectory="radial" if spread[1:].sum() < _ON_A_LINE * spread[0] else "other",
        channels=coils,
        user={PLACE_UNKNOWN: 1},
    )

    def blocks() -> Iterator[Acquisitions]:
        for image, place in kspace.images():
            theirs = int(np.ravel_multi_index(tuple(place % outer), outer, order="F"))
            for planes in kspace.pieces():
                points = (trajectory.planes(theirs, planes)[:, :, 0].real / matrix)[..., :columns].astype(np.float32)
                block = readouts(
                    kspace.planes(image, planes)[..., 0].swapaxes(1, 2),
                    image * spokes + planes.start,
                    center_sample=np.linalg.norm(points, axis=2).argmin(axis=1),
                    trajectory_dimensions=columns,
                    kspace_encode_step_1=planes,
                    **_counters(place),
                )
                block = replace(block, trajectory=points)
                if (present := acquired(block.data)).any():
                    yield block[present]

    return facts, with_last_flags(blocks(), spokes * facts.counts["average"])


def _with_noise(blocks: Iterator[Acquisitions], noise: _Array) -> Iterator[Acquisitions]:
    """Noise is `[sample, readout, 1, coil]`."""
    block = readouts(noise.planes(0, range(1))[0], flags=bits(Flag.NOISE))
    yield block
    yield from (replace(each, numbers=each.numbers + len(block)) for each in blocks)


def open_scan(request: Request) -> Source:
    path = request.path
    kspace = _Array(
        path if path.suffix.lower() == ".cfl" else side_file(path, f"{path.stem}.cfl", "its samples"), request
    )
    for dimension, size in enumerate(kspace.sizes):
        if size > _MOST or (size > 1 and dimension > COIL and dimension not in DIMENSION_OF.values()):
            raise not_covered(kspace.path, f"a BART array with {size} entries along dimension {dimension}")
    remarks: list[Text] = [no_field_of_view(), no_directions()]
    trajectory = _companion(kspace, TRAJECTORY_ENDING, request) if kspace.sizes[0] == 1 else None
    facts, blocks = _on_trajectory(kspace, trajectory) if trajectory else _cartesian(kspace, remarks)
    remarks += [no_echo_times()] * (facts.counts["contrast"] > 1)
    if noise := _companion(kspace, NOISE_ENDING, request):
        if noise.sizes[COIL] != facts.channels or noise.sizes[0] > _MOST:
            raise DataError(f"{noise.path} is not the noise of the {facts.channels} coils of {kspace.path}")
        blocks = _with_noise(blocks, noise)
    source = source_of(kspace.path, facts, blocks, math.prod(facts.counts.values()), remarks)
    if trajectory:
        header = facts.header()
        header.encoding[0].trajectoryDescription = ismrmrd.xsd.trajectoryDescriptionType(identifier=IN_CYCLES_PER_PIXEL)
        source.xml = write_header(header)
    return source
