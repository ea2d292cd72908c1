"""Which slices of a multiband scan were excited together, and which reference lines are theirs."""

from collections.abc import Mapping, Sequence

import numpy as np

from mrdnode.core import Calibration, DataError, KSpace
from mrdnode.core.sampling import Multiband
from mrdnode.core.standard import Array
from mrdnode.gadgets.common.reference import contrast_and_set

Group = tuple[int, ...]  # slice counters, in their order along the slice direction

_SAME_POSITION_MM = 0.5


def depth_mm(headers: Array) -> float:
    """Along the slice direction; along z, if the writer gives none."""
    direction = headers["slice_dir"][0]
    return float(headers["position"][0] @ (direction if direction.any() else (0, 0, 1)))


def groups_of(depths_mm: Mapping[int, float], multiband: Multiband) -> list[Group]:
    """The slices that lie the header's spacing apart; or else those at the same place in each part of the stack."""
    order = sorted(depths_mm, key=lambda index: (round(depths_mm[index], 2), index))
    spaced: list[Group] = []
    for first in order if multiband.offsets_mm else ():
        members = [_at(depths_mm, depths_mm[first] + offset) for offset in multiband.offsets_mm]
        if all(members) and not any(first in group for group in spaced):
            spaced.append(tuple(each[0] for each in members))
    count, spare = divmod(len(order), multiband.factor)
    return spaced or ([] if spare else [tuple(order[start::count]) for start in range(count)])


def _at(depths_mm: Mapping[int, float], wanted_mm: float) -> list[int]:
    return [index for index, depth in depths_mm.items() if abs(depth - wanted_mm) < _SAME_POSITION_MM]


def groups_for(kspace: KSpace, depths_mm: Mapping[int, float], multiband: Multiband) -> list[Group]:
    """Those that a collapsed frame may hold: writers label it as one of its slices, or as their middle."""
    groups, depth, index = groups_of(depths_mm, multiband), depth_mm(kspace.headers), kspace.headers["idx"]["slice"][0]
    placed = [group for group in groups if set(group) & set(_at(depths_mm, depth))]
    around = [
        group for group in groups if abs(np.mean([depths_mm[each] for each in group]) - depth) < _SAME_POSITION_MM
    ]
    counted = [group for group in groups if index in group]
    return list(dict.fromkeys([*placed, *around, *counted]))


def missing_reference(kspace: KSpace, found: Sequence[int], multiband: Multiband) -> DataError:
    have = f"only slices {', '.join(map(str, sorted(found)))} have any" if found else "the scan has none"
    return DataError(
        f"slice {kspace.headers['idx']['slice'][0]} holds {multiband.factor} slices at once, and separating them takes "
        f"single-band reference lines (flag 20) of each, with the same channels, but {have}; "
        "-c cartesian shows the slices on top of each other"
    )


def two_references(blocks: Sequence[Calibration], kspace: KSpace, lines: Array) -> tuple[Calibration, Calibration]:
    """A slice's lines for separating the bands, and those for in-plane GRAPPA. `lines` are the frame's counters.

    They are the same, unless there are two scans, as on Siemens systems: the image's own echo train for one slice at a
    time, and a block without gaps. These may differ in contrast, so they must not mix.
    """
    joined = Calibration.join(blocks)
    contrast, set_number = contrast_and_set(kspace.headers)
    alike = (joined.idx["contrast"] == contrast) & (joined.idx["set"] == set_number)
    joined = joined[alike] if alike.any() else joined
    steps = joined.idx["kspace_encode_step_1"]
    if len(np.unique(steps)) < len(steps):
        for start in range(len(steps) - len(lines), -1, -1):
            train = np.zeros(len(steps), bool)
            train[start : start + len(lines)] = True
            if np.array_equal(np.sort(steps[train]), lines) and not np.isin(steps[~train], lines).all():
                return joined[train], joined[~train]
    return joined, joined
