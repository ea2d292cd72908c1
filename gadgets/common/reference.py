"""Finds the reference lines (ACS) that belong to a Cartesian frame, and places them on its matrix."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mrdnode.core import Acquisitions, Calibration, KSpace, Scan
from mrdnode.core.standard import Array
from mrdnode.core.vendors import USER_CENTRES
from mrdnode.gadgets.common.placement import kspace_of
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
    placed = silently_placed(flagged, scan, _own_centre(flagged, kspace))
    data, lines = resize_centred(placed.data, kspace.data.shape[1:]), resize_centred(placed.lines, kspace.lines.shape)
    if not is_embedded(flagged, kspace, scan):
        peak = np.unravel_index(np.abs(data).sum(axis=(0, 3)).argmax(), lines.shape)
        shifts = [size // 2 - at if abs(size // 2 - at) > 2 else 0 for size, at in zip(lines.shape, peak, strict=True)]
        data, lines = np.roll(data, shifts, (1, 2)), np.roll(lines, shifts, (0, 1))
    margin = (data.shape[3] - placed.data.shape[3]) // 2
    columns = slice(max(placed.columns.start + margin, 0), placed.columns.stop + margin)
    return replace(kspace, data=data, lines=lines, columns=columns)


def silently_placed(block: Acquisitions, scan: Scan, centre: tuple[int, ...] | None = None) -> KSpace:
    """For calibration only. Warnings are left to the step that makes the image."""
    silent = Scan(scan.header, limits=scan.limits)
    silent.known = scan.known
    return kspace_of(block, silent, centre)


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
    data, lines = spaces[0].data.copy(), spaces[0].lines.copy()
    for other in spaces[1:]:
        data[:, other.lines & ~lines] = other.data[:, other.lines & ~lines]
        lines |= other.lines
    return replace(spaces[0], data=data, lines=lines)
