"""Keeps a Cartesian image's averages apart until each is free of aliasing, where a plain mean would be wrong."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from mrdnode.core import Frame, KSpace, Scan
from mrdnode.core.encoding import STEPS
from mrdnode.core.messages import Average
from mrdnode.gadgets.common.placement import centre_of, kspace_of
from mrdnode.toolbox.arrays import resize_centred
from mrdnode.toolbox.cartesian import averages
from mrdnode.toolbox.cartesian.lattice import outline

_FEWEST_LINES = 8
_PROBED_LINES = 32  # around the centre of k-space
_MOST_LOSS_UNSAID = 0.1  # of the signal's power


def by_average(frame: Frame, scan: Scan) -> list[KSpace]:
    """One k-space; or one for each average, if they differ in phase or, being on different lines, may."""
    centre = centre_of(frame, scan)
    whole = kspace_of(frame, scan, centre)
    numbers, counts = np.unique(frame.idx["average"], return_counts=True)
    # Unless each average is an image of its own, there is nothing to take a phase from.
    if len(numbers) == 1 or counts.min() < max(_FEWEST_LINES, 0.8 * counts.max()):
        warn_of_cancelling(frame, scan)
        return [whole]
    scan.limits.require((len(numbers), *whole.data.shape), f"comparing {len(numbers)} averages (idx.average)", copies=1)
    parts = [kspace_of(frame[frame.idx["average"] == number], scan, centre) for number in numbers]
    if any(part.data.shape != whole.data.shape for part in parts):
        return [whole]
    common = np.all([part.lines for part in parts], axis=0)
    alternate = common.sum() < 0.8 * counts.min() and max(scan.encoding(frame.encoding_number).acceleration) > 1
    if not alternate:
        probed = common & resize_centred(resize_centred(common, [_PROBED_LINES] * 2), common.shape)
        repeats = np.stack([part.data[:, probed].reshape(len(part.data), -1) for part in parts])
        if not (probed.any() and averages.cancel(repeats)):
            return [whole]
    image = int(frame.numbers[0])
    return [replace(part, average=Average(image, rank, len(parts), part.lines)) for rank, part in enumerate(parts)]


def warn_of_cancelling(frame: Frame, scan: Scan) -> None:
    """For averages that are added as they are: compares the readouts that the first two have in common."""
    if len(numbers := np.unique(frame.idx["average"])) < 2:
        return
    views = frame.idx[[*STEPS, "segment"]].tolist()
    first, second = ({views[row]: row for row in np.flatnonzero(frame.idx["average"] == each)} for each in numbers[:2])
    pairs = np.array([(row, second[view]) for view, row in first.items() if view in second], int).reshape(-1, 2)
    if frame.trajectory is not None:
        pairs = pairs[np.ptp(frame.trajectory[pairs], axis=1).max(axis=(1, 2)) < 1e-5]
    if not len(pairs):
        return
    strengths = np.abs(frame.data[pairs[:, 0], :, frame.data.shape[2] // 2]).sum(axis=1)
    repeats = frame.data[pairs[np.argsort(strengths)[-_PROBED_LINES:]].T].swapaxes(1, 2)
    if averages.cancel(repeats.reshape(2, repeats.shape[1], -1), _MOST_LOSS_UNSAID):
        scan.warn("the averages differ in phase or by motion, so their sum loses signal; see one with --only average=0")


def with_averages_joined(spaces: Iterator[KSpace], scan: Scan) -> Iterator[KSpace]:
    held: dict[int, list[KSpace]] = defaultdict(list)
    for kspace in spaces:
        if kspace.average is None:
            yield kspace
            continue
        held[kspace.average.image].append(kspace)
        if len(held[kspace.average.image]) == kspace.average.total:
            yield _joined(held.pop(kspace.average.image), scan)
    yield from (_joined(parts, scan) for parts in held.values())


def _joined(parts: Sequence[KSpace], scan: Scan) -> KSpace:
    data = np.stack([part.data for part in parts])
    measured = np.stack([part.average.measured for part in parts if part.average])
    if all(part.lines[outline(part.lines)].all() for part in parts):
        scan.note("each average has its own smooth phase taken out before they are added")
        data = averages.aligned_mean(data, measured)
    else:
        scan.warn("averages with skipped lines are added as they are, and may differ in phase; use -c grappa")
        data = data.sum(axis=0) / np.maximum(sum(part.lines for part in parts), 1)[..., None].astype(np.float32)
    return replace(
        parts[0],
        data=data,
        lines=np.any([part.lines for part in parts], axis=0),
        headers=np.concatenate([part.headers for part in parts]),
        numbers=np.concatenate([part.numbers for part in parts]),
        average=None,
    )
