"""Finds the reference lines (ACS) that belong to a Cartesian frame, and places them on its matrix."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mrdnode.core import Acquisitions, Calibration, KSpace, Scan
from mrdnode.core.standard import Array
from mrdnode.core.vendors import USER_CENTRES
from mrdnode.gadgets.common.placement import kspace_of
from mrdnode.toolbox import scratch
from mrdnode.toolbox.arrays import resize_centred


def contrast_and_set(headers: Array) -> tuple[int, ...]:
    return tuple(headers["idx"][["contrast", "set"]][0].item())


def newest_lines(blocks: Sequence[Calibration], kspace: KSpace) -> Calibration | None:
    """Of each reference line, the latest that has the frame's channels; by preference, of its contrast and set."""
    blocks = [block for block in blocks if len(block) and block.data.shape[1] == len(kspace.data)]
    if not blocks:
        return None
    joined = Calibration.join(blocks)
    same = np.all([joined.idx[name] == kspace.headers["idx"][name][0] for name in ("contrast", "set")], axis=0)
    joined = joined[np.lexsort([-joined.numbers, ~same])]
    lines = joined.idx["kspace_encode_step_2"].astype(int) * 2**16 + joined.idx["kspace_encode_step_1"]
    return joined[np.unique(lines, return_index=True)[1]]


def placed_like(flagged: Acquisitions, kspace: KSpace, scan: Scan) -> KSpace:
    """On the frame's matrix. A separate scan may count its lines from its own edge, so it is centred on its peak."""
    placed = silently_placed(flagged, scan, _own_centre(flagged, kspace), scratch.is_on_disk(kspace.data))
    data, lines = placed.data, resize_centred(placed.lines, kspace.lines.shape)
    shifts = [0, 0] if is_embedded(flagged, kspace, scan) else _shifts_to_centre(placed, lines.shape)
    if any(shifts) or data.shape != kspace.data.shape:
        data, lines = scratch.zeros(kspace.data.shape, scratch.is_on_disk(data)), np.roll(lines, shifts, (0, 1))
        for coils in scratch.pieces(data):
            data[coils] = np.roll(resize_centred(placed.data[coils], data.shape[1:]), shifts, (1, 2))
    margin = (data.shape[3] - placed.data.shape[3]) // 2
    columns = slice(max(placed.columns.start + margin, 0), placed.columns.stop + margin)
    return replace(kspace, data=data, lines=lines, columns=columns)


def _shifts_to_centre(placed: KSpace, shape: tuple[int, ...]) -> list[int]:
    """Along z and y, for the strongest line on a matrix of `shape`; a line or two off is no shift."""
    strengths = np.zeros(placed.lines.shape)
    for coils in scratch.pieces(placed.data):
        strengths[placed.lines] += np.abs(placed.data[coils, placed.lines]).sum(axis=(0, 2))
    peak = np.unravel_index(resize_centred(strengths, shape).argmax(), shape)
    offsets = [size // 2 - int(at) for size, at in zip(shape, peak, strict=True)]
    return [offset if abs(offset) > 2 else 0 for offset in offsets]


def silently_placed(
    block: Acquisitions, scan: Scan, centre: tuple[int, ...] | None = None, on_disk: bool | None = None
) -> KSpace:
    """For calibration only. Warnings are left to the step that makes the image."""
    silent = Scan(scan.header, limits=scan.limits)
    silent.known = scan.known
    return kspace_of(block, silent, centre, on_disk)


def _own_centre(flagged: Acquisitions, kspace: KSpace) -> tuple[int, ...] | None:
    """The frame's, unless the reference lines state another centre than it does."""
    theirs, ours = (headers["idx"]["user"][0, list(USER_CENTRES)] for headers in (flagged.headers, kspace.headers))
    if flagged.encoding_number != kspace.encoding_number:
        return None
    return tuple(theirs.tolist()) if theirs.any() and (theirs != ours).any() else kspace.centre


def is_embedded(flagged: Acquisitions, kspace: KSpace, scan: Scan) -> bool:
    """Whether the reference lines were acquired among the frame's own, so that they can be part of the image."""
    if scan.sampling(kspace.encoding_number).separate_reference:
        return False
    counters = ["contrast", "phase", "repetition", "set"]
    own = (flagged.idx[counters] == kspace.headers["idx"][counters][0]).all()
    return bool(own and ((flagged.numbers >= kspace.numbers.min()) & (flagged.numbers <= kspace.numbers.max())).any())


def merged(spaces: Sequence[KSpace]) -> KSpace:
    """Each line from the first that has it."""
    data, lines = scratch.copy(spaces[0].data), spaces[0].lines.copy()
    for other in spaces[1:]:
        for coils in scratch.pieces(data):
            data[coils, other.lines & ~lines] = other.data[coils, other.lines & ~lines]
        lines |= other.lines
    return replace(spaces[0], data=data, lines=lines)
