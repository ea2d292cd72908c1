"""Simultaneous multi-slice (multiband) scans."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from pydantic import Field

from mrdnode.core import Calibration, DataError, Gadget, KSpace, Scan
from mrdnode.core.sampling import Multiband
from mrdnode.core.standard import Array
from mrdnode.gadgets.common import bands
from mrdnode.gadgets.common.kspace import comes_again
from mrdnode.gadgets.common.reference import newest_lines, placed_like
from mrdnode.toolbox.arrays import resize_centred
from mrdnode.toolbox.cartesian import caipi
from mrdnode.toolbox.cartesian.lattice import Lattice, TooFewLines, find_lattice
from mrdnode.toolbox.cartesian.slice_grappa import SliceGrappa as Kernel

_MOST_UNEXPLAINED = 0.45  # References of another contrast and phase leave up to 0.4, and those of other slices 0.6.
_MOST_ERROR = 0.15
_LEAST_PEAK_TO_MEDIAN = 15  # in magnitude; with less, noise alone would fail both checks


@dataclass(frozen=True)
class _Group:
    """Slices that were excited together."""

    slices: bands.Group
    positions: Array  # [band, 3]
    shifts: caipi.Shifts
    kernel: Kernel


@dataclass
class _Stack:
    references: dict[int, list[Calibration]] = field(default_factory=lambda: defaultdict(list))  # by slice
    spans: list[tuple[int, int]] = field(default_factory=list)  # of the collapsed frames that wait, in the input
    groups: dict[tuple[int, int], _Group] = field(default_factory=dict)  # by the collapsed frames' space and slice
    taken: dict[tuple[int, bands.Group], int] = field(default_factory=dict)  # by which collapsed slice

    def single_band(self, coils: int, until: float) -> dict[int, list[Calibration]]:
        """Reference lines among a collapsed frame's own are collapsed too."""
        found = defaultdict(list)
        first, last = np.array(self.spans).T
        for index, blocks in self.references.items():
            for block in blocks:
                among = ((block.numbers[:, None] >= first) & (block.numbers[:, None] <= last)).any(axis=1)
                if (kept := ~among & (block.numbers < until)).any() and block.data.shape[1] == coils:
                    found[index].append(block[kept])
        return found


class SliceGrappa(Gadget):
    """Separate the slices of a multiband scan by slice-GRAPPA with leakage blocking, and undo their CAIPI shifts.

    Each slice needs single-band reference lines, and takes its counter and position from them. Lines that in-plane
    acceleration skipped are left to `grappa`. Other scans pass.
    """

    in_pieces = True  # A volume only passes.

    ridge: float = Field(
        1e-5,
        gt=0,
        description="Regularisation of the weights. More gives less noise, and lets more leak between slices.",
    )

    def check(self, scan: Scan) -> None:
        scan.known.separates_slices = True

    def process(self, messages: Iterator[KSpace | Calibration], scan: Scan) -> Iterator[KSpace | Calibration]:
        if not (multibands := scan.multibands()):
            yield from messages
            return
        stack, waiting = _Stack(), list[KSpace]()
        for message in messages:
            if isinstance(message, Calibration):
                for part in message.runs(message.idx["slice"]):
                    stack.references[int(part.idx["slice"][0])].append(part)
            elif not (multiband := multibands.get(message.encoding_number)):
                yield message
            elif not waiting and self._is_ready(message, stack, multiband, scan):
                yield from self._separated(message, stack, multiband, message.numbers.min(), scan)
            else:
                waiting.append(message)
                stack.spans.append((message.numbers.min(), message.numbers.max()))
        for kspace in waiting:
            yield from self._separated(kspace, stack, multibands[kspace.encoding_number], np.inf, scan)

    def _is_ready(self, kspace: KSpace, stack: _Stack, multiband: Multiband, scan: Scan) -> bool:
        """Whether the references of the whole stack came before the frame. If not, they may follow the images."""
        if _key(kspace) in stack.groups:
            return True
        stack.spans.append((kspace.numbers.min(), kspace.numbers.max()))
        earlier = stack.single_band(len(kspace.data), kspace.numbers.min())
        declared = scan.encoding(kspace.encoding_number).limits["slice"].size  # of all slices, or of the groups
        return len(earlier) in (declared, declared * multiband.factor) and len(earlier) % multiband.factor == 0

    def _separated(
        self, kspace: KSpace, stack: _Stack, multiband: Multiband, until: float, scan: Scan
    ) -> Iterator[KSpace | Calibration]:
        if obstacle := scan.sampling(kspace.encoding_number).obstacle:
            raise DataError(obstacle)
        lattice, (_, origin) = find_lattice(kspace.lines) or (Lattice(1, 1, 0), (0, 0))
        lines = kspace.lines[0] & ((np.arange(kspace.lines.shape[1]) - origin) % lattice.along_y == 0)
        if (group := stack.groups.get(_key(kspace))) is None:
            references = stack.single_band(len(kspace.data), until)
            try:
                group, in_plane = self._calibrated(kspace, lines, lattice.along_y, references, multiband, scan)
            except TooFewLines:
                raise DataError(
                    f"the single-band reference lines of slice {_key(kspace)[1]} are too few to separate "
                    f"{multiband.factor} slices on {len(kspace.data)} channels, or are not near the centre of k-space"
                ) from None
            _claim(group, kspace, stack)
            if comes_again(kspace, scan) or kspace.headers["idx"]["repetition"][0]:
                stack.groups[_key(kspace)] = group
            yield from in_plane
        data = group.kernel(kspace.data[:, 0] * group.shifts.common.conj()[:, None].astype(np.complex64), lines)
        data *= group.shifts.ramps.conj()[:, None, :, None]
        data[..., : kspace.columns.start] = data[..., kspace.columns.stop :] = 0
        for band, index in enumerate(group.slices):
            headers, average = kspace.headers.copy(), kspace.average
            headers["idx"]["slice"], headers["position"] = index, group.positions[band]
            if average:
                average = average._replace(image=average.image * multiband.factor + band, measured=lines[None])
            single = replace(kspace, data=data[band, :, None], lines=lines[None], headers=headers, average=average)
            yield replace(single, maps=None, noise_variance=None)

    def _calibrated(
        self,
        kspace: KSpace,
        lines: Array,
        line_step: int,
        blocks: dict[int, list[Calibration]],
        multiband: Multiband,
        scan: Scan,
    ) -> tuple[_Group, list[Calibration]]:
        """With the reference lines for in-plane GRAPPA."""
        if len(kspace.data) < multiband.factor:
            raise DataError(f"{multiband.factor} slices at once cannot be separated with {len(kspace.data)} channels")
        depths_mm = {index: bands.depth_mm(each[0].headers) for index, each in blocks.items()}
        if not (candidates := bands.groups_for(kspace, depths_mm, multiband)):
            raise bands.missing_reference(kspace, list(blocks), multiband)
        counters, tried = np.unique(kspace.headers["idx"]["kspace_encode_step_1"]), []
        steps = caipi.likely_steps(multiband.shifts, multiband.factor, line_step)
        for slices in candidates:
            own, in_plane = zip(*(bands.two_references(blocks[each], kspace, counters) for each in slices), strict=True)
            placed = [placed_like(newest_lines([each], kspace) or each, kspace, scan) for each in own]
            references = np.stack([each.data[:, 0] for each in placed])
            measured = np.all([each.lines[0] for each in placed], axis=0)
            shifts = caipi.measure_shifts(kspace.data[:, 0], lines, references, measured, line_step, steps)
            tried.append((shifts, slices, references, measured, placed[0].columns, in_plane))
        shifts, slices, references, measured, columns, in_plane = min(tried, key=lambda each: each[0].unexplained)
        centre = references.shape[3] // 2
        width = [max(2 * min(centre - columns.start, columns.stop - centre, centre), 1)]
        shifted = resize_centred(references, width) * shifts.ramps[:, None, :, None].astype(np.complex64)
        kernel = Kernel(shifted, measured, line_step, self.ridge)
        if _has_signal(kspace):
            _report(shifts, kernel, references, multiband, scan)
        positions = _positions([each.headers for each in in_plane], multiband)
        return _Group(slices, positions, shifts, kernel), list(in_plane) if line_step > 1 else []


def _key(kspace: KSpace) -> tuple[int, int]:
    return kspace.encoding_number, int(kspace.headers["idx"]["slice"][0])


def _claim(group: _Group, kspace: KSpace, stack: _Stack) -> None:
    number, index = _key(kspace)
    if (other := stack.taken.setdefault((number, group.slices), index)) != index:
        raise DataError(
            f"the multiband slices {other} and {index} both seem to hold the single-band slices {group.slices}, so "
            "some reference lines are missing, or the header's multiband factor or spacing is wrong"
        )


def _positions(headers: list[Array], multiband: Multiband) -> Array:
    """Of the reference scans; or by the header's spacing, if they all have the same."""
    positions = np.array([each["position"][0] for each in headers])
    if np.ptp(positions, axis=0).any() or not multiband.offsets_mm:
        return positions
    direction = headers[0]["slice_dir"][0]
    return np.asarray(positions + np.outer(multiband.offsets_mm, direction if direction.any() else (0, 0, 1)))


def _has_signal(kspace: KSpace) -> bool:
    magnitudes = np.linalg.norm(kspace.data[:, kspace.lines, kspace.columns], axis=0)
    return bool(magnitudes.max() > _LEAST_PEAK_TO_MEDIAN * np.median(magnitudes))


def _report(shifts: caipi.Shifts, kernel: Kernel, references: Array, multiband: Multiband, scan: Scan) -> None:
    if shifts.unexplained > _MOST_UNEXPLAINED:
        scan.warn(
            f"the single-band references leave {shifts.unexplained:.0%} of the multiband signal unexplained, so slices "
            "may be mixed or shifted: the patient moved, or the header's multiband factor or spacing is wrong",
            "multiband misfit",
        )
    elif shifts.step:
        scan.note(f"each band is shifted against the last by {abs(shifts.step):.3g} of the field of view (CAIPI)")
    elif caipi.lie_apart(references):
        problem = "the single-band references seem to carry the CAIPI shift themselves, which is not undone"
        if any(multiband.shifts):
            raise DataError(f"{problem}; --header encoding.parallelImaging.multiband.deltaKz=0 gives shifted slices")
        scan.warn(f"{problem}, so slices may lie shifted along the phase direction")
    if kernel.error > _MOST_ERROR:
        scan.warn(
            f"the coils tell the {multiband.factor} slices apart badly ({kernel.error:.0%} error on the reference "
            "lines), so expect one slice to show in another",
            "leakage",
        )
