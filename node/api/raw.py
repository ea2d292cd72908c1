"""A scan's readouts as arrays, for a reconstruction of one's own."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from mrdnode.core import Acquisitions, Calibration, DataError, Gadget, Image, KSpace, Readouts, Sampling, Scan, Text
from mrdnode.core.chain import Chain
from mrdnode.core.display import with_sizes
from mrdnode.core.encoding import STEPS
from mrdnode.core.outlet import Outlet
from mrdnode.core.standard import Array
from mrdnode.formats.images.series import COUNTERS
from mrdnode.gadgets.common.kspace import extent_of, samples_of
from mrdnode.gadgets.common.placement import centre_of, kspace_of
from mrdnode.node.api.result import Reconstruction, log
from mrdnode.node.api.steps import as_pixels
from mrdnode.toolbox.arrays import centred_range, mirrored, resize_centred


@dataclass(frozen=True, eq=False)
class KSpaceArray:
    """NumPy's functions and an index take it as its `data`."""

    data: Array  # [*counters, coil, kz, ky, kx], with k = 0 at `N // 2` and zeros where nothing was acquired
    mask: Array  # [*counters, kz, ky, kx], whether a sample was acquired
    axes: tuple[str, ...]  # of `data`
    counters: dict[str, list[int]]  # the value at each index of the axes that are counters

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.shape

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.data, dtype, copy=copy)

    def __getitem__(self, index: Any) -> Any:
        return self.data[index]

    def __abs__(self) -> Array:
        return np.abs(self.data)

    def __repr__(self) -> str:
        return f"<KSpaceArray: data{with_sizes(self.axes, self.data.shape)}, mask {self.mask.mean():.0%} acquired>"


@dataclass(frozen=True, eq=False)
class RawData(Acquisitions):
    """`data[readout, coil, sample]` at `trajectory[readout, sample, (kx, ky[, kz])]`, in cycles per pixel.

    `headers[readout]` are the ISMRMRD acquisition headers, and `idx` their counters. `raw[rows]` picks readouts.
    """

    scan: Scan = field(repr=False)
    stored: bool = field(repr=False)
    acs: "RawData | None" = field(default=None, repr=False)  # the reference lines for parallel imaging
    notes: Sequence[str] = field(default=(), repr=False)
    warnings: Sequence[str] = field(default=(), repr=False)

    def __getitem__(self, rows: int | slice | Array) -> Self:
        return super().__getitem__(np.array([rows]) if isinstance(rows, int | np.integer) else rows)

    @property
    def header(self) -> Any:
        """The XML header, as an `ismrmrd.xsd.ismrmrdHeader`."""
        return self.scan.header

    @property
    def image_shape(self) -> tuple[int, ...]:
        """The recon matrix (z, y, x), whose pixels the trajectory refers to."""
        return self._sampling.encoding.recon.shape

    @property
    def _sampling(self) -> Sampling:
        return self.scan.sampling(self.encoding_number)

    def kspace(self) -> KSpaceArray:
        """Cartesian lines on their grid, with an axis for each counter that varies.

        The centred inverse FFT gives the recon space's pixels, where the direction vectors say. With phase
        oversampling there are more of them than `image_shape`, around the same centre.
        """
        sampling = self._sampling
        if not _has_lines(sampling):
            raise DataError(f"the scan is {sampling.kind}, so it has no Cartesian k-space; use .data and .trajectory")
        if self.stored:
            raise DataError("stored readouts are not yet centred for a grid; read the scan without stored=True")
        counters = {name: np.unique(self.idx[name]).tolist() for name in COUNTERS if np.ptp(self.idx[name])}
        centre, spaces = centre_of(self, self.scan), dict[tuple[int, ...], KSpace]()
        for place in np.ndindex(*map(len, counters.values())):
            rows = np.ones(len(self), bool)
            for (name, values), index in zip(counters.items(), place, strict=True):
                rows &= self.idx[name] == values[index]
            if rows.any():
                spaces[place] = kspace_of(self[rows], self.scan, centre)
        outer = [len(values) for values in counters.values()]
        shape = extent_of(next(iter(spaces.values())), sampling.encoding.recon)
        varying = "".join(f", {len(values)} of {name}" for name, values in counters.items())
        self.scan.limits.require(
            (*outer, self.data.shape[1], *shape), f"k-space of {self.data.shape[1]} coils{varying}", 1
        )
        data, mask = np.zeros((*outer, self.data.shape[1], *shape), np.complex64), np.zeros((*outer, *shape), bool)
        for place, space in spaces.items():
            for whole, part in ((data, space.data), (mask, samples_of(space))):
                part = resize_centred(part, shape)
                whole[place] = mirrored(part) if sampling.mirrored else part
        return KSpaceArray(data, mask, (*counters, "coil", "kz", "ky", "kx"), counters)

    def result(self, image: Array) -> Reconstruction:
        """An `image[[[channel,] z,] y, x]` of these readouts, placed in the patient, to save or show."""
        recon = self._sampling.encoding.recon
        if (1, *np.shape(image))[-3:] != recon.shape or np.ndim(image) > 4:
            raise ValueError(f"expected an image {with_sizes('zyx', recon.shape)}, not {list(np.shape(image))}")
        if np.ptp(self.idx["slice"]):
            raise DataError("the readouts are of several slices; pick the image's, as in raw[raw.idx['slice'] == 0]")
        placed = Image.from_readouts(as_pixels(image), self.headers, recon)
        finished = Outlet(Chain("python", "", []), self.header).finish(placed)
        return Reconstruction.of(self.header, [finished], self.notes, self.warnings)


class GatherReadouts(Gadget):
    """End a chain with all its imaging readouts in one block."""

    stored: bool

    def process(self, blocks: Iterator[Readouts | Calibration], scan: Scan) -> Iterator[RawData]:
        gathered = list(blocks)
        imaging = [block for block in gathered if isinstance(block, Readouts)]
        if len(spaces := sorted({block.encoding_number for block in imaging})) > 1:
            raise DataError(f"the scan has encoding spaces {spaces}; read one with only='encoding={spaces[0]}'")
        acs = [block for block in gathered if isinstance(block, Calibration) and block.encoding_number in spaces]
        # The run's own `Scan` can tell the user nothing once the run is over.
        lasting = Scan(scan.header, lambda level, text: log(Text(text, level)), scan.limits)
        lasting.known.update(scan.known)
        if imaging:
            has_acs = acs and (self.stored or _has_lines(scan.sampling(spaces[0])))
            yield replace(self._joined(imaging, lasting), acs=self._joined(acs, lasting) if has_acs else None)

    def _joined(self, blocks: Sequence[Acquisitions], scan: Scan) -> RawData:
        block = Acquisitions.join(blocks)
        counted = not self.stored and _has_lines(scan.sampling(block.encoding_number))
        trajectory = _trajectory_of_lines(block, scan) if counted else block.trajectory
        raw = RawData(block.headers, block.data, trajectory, block.numbers, scan=scan, stored=self.stored)
        return raw.with_coils_of(block)


def _has_lines(sampling: Sampling) -> bool:
    return sampling.kind in ("cartesian", "epi")


def _trajectory_of_lines(lines: Acquisitions, scan: Scan) -> Array:
    """Of centred Cartesian readouts, from their counters."""
    sampling, samples = scan.sampling(lines.encoding_number), lines.data.shape[2]
    encoded, recon = sampling.encoding.encoded, sampling.encoding.recon
    k_per_mm = np.zeros((len(lines), samples, 3), np.float32)
    k_per_mm[..., 0] = centred_range(samples) / (samples * encoded.voxel_mm[2])
    for axis, (step, centre) in enumerate(zip(STEPS, centre_of(lines, scan), strict=True)):
        k_per_mm[..., 2 - axis] = (lines.idx[step].astype(int) - centre)[:, None] / encoded.fov_mm[axis]
    trajectory = k_per_mm * np.array(recon.voxel_mm[::-1], np.float32) * (-1 if sampling.mirrored else 1)
    return np.asarray(trajectory[..., : 3 if recon.shape[0] > 1 else 2])
