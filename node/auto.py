"""Chooses a chain from the header and the first imaging readouts."""

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from mrdnode.core import Acquisitions, DataError, Encoding, Flag, Message, Scan
from mrdnode.gadgets.routing import IMAGING, kinds_of

_READOUTS_SEEN = 4
_MOST_READOUTS_SEEN = 512
_HYPR_UNDERSAMPLING = 4
_PARALLEL_UNDERSAMPLING = 2.2
_PARALLEL_COILS = 4
_SPECTRAL_ECHOES = 48
_HARMONIC_PASSES = 12
_RADIAL = ("radial", "goldenangle")


class Choice(NamedTuple):
    chain: str
    reason: str


class Preview:
    """Looks ahead in a stream, no further than it is asked to, and then hands all of it on."""

    def __init__(self, messages: Iterator[Message]) -> None:
        self._messages = messages
        self._seen: list[Message] = []

    def imaging(self) -> Iterator[Acquisitions]:
        """The imaging readouts from the start, one at a time."""
        for message in chain(list(self._seen), self._more()):
            if isinstance(message, Acquisitions) and message.data.size:
                imaging = np.isin(kinds_of(message), IMAGING)
                yield from (message[row : row + 1] for row in np.flatnonzero(imaging))

    def has_navigators(self) -> bool:
        """Whether there is one to every other readout, at the start."""
        lines = list(_first(self, 4 * _READOUTS_SEEN))
        blocks = (
            block[block.numbers < lines[-1].numbers[0]] for block in self._seen if isinstance(block, Acquisitions)
        )
        return 2 * sum(np.sum(kinds_of(block) == "navigator") for block in blocks) >= len(lines)

    def _more(self) -> Iterator[Message]:
        for message in self._messages:
            self._seen.append(message)
            yield message

    def __iter__(self) -> Iterator[Message]:
        self._seen.reverse()
        while self._seen:
            yield self._seen.pop()
        yield from self._messages


def choose_chain(scan: Scan, preview: Preview) -> Choice | None:
    """Nothing for a scan without imaging readouts."""
    choice = _by_trajectory(scan, preview)
    if choice is None:
        return None
    first = next(preview.imaging())
    encoding = scan.encoding(first.encoding_number)
    if choice.chain == "cartesian" and encoding.recon.shape == (1, 1, 1):
        return Choice("single-voxel", "the recon space is one voxel")
    if choice.chain == "gridding" and (echoes := encoding.limits["contrast"].size) >= _SPECTRAL_ECHOES:
        return Choice("spectroscopic-imaging", f"the readouts carry a trajectory, at {echoes} contrasts")
    if _has_series_and_volume(scan):
        return Choice("fusion", "one encoding space holds a 2D series, and another a 3D volume")
    passes = encoding.limits["repetition"].size
    ungated = choice.chain == "cartesian" and encoding.limits["phase"].size == 1
    if ungated and passes >= _HARMONIC_PASSES and preview.has_navigators():
        return Choice("harmonic", f"navigators follow the lines of {passes} ungated passes")
    if choice.chain == "cartesian" and (sign := _acceleration_sign(encoding, preview)):
        return Choice("grappa", f"the lines are Cartesian, and {sign}")
    if choice.chain == "gridding":
        if views := _gated_views(encoding, preview):
            reason = f"the scan is radial, with cardiac phases, heartbeats and only {views} views a frame"
            if encoding.limits["set"].size == 2 and _sets_follow(preview):
                return Choice("gated-hypr-dsa", f"{reason}; of its two sets, the first is taken for a mask")
            return Choice("gated-hypr", reason)
        if first.headers["physiology_time_stamp"][0, 0] and encoding.limits["phase"].size == 1:
            scan.note("the readouts count time from a trigger; to sort them by it, use -c cine or -c gated-hypr")
        if first.data.shape[1] >= _PARALLEL_COILS and (sign := _undersampling_sign(encoding, preview)):
            if encoding.trajectory in _RADIAL and encoding.limits["repetition"].size > 2:
                return Choice("pars", f"the scan is a time series, and {sign}; for a sparse scene try -c hypr")
            return Choice("cg-sense", f"the readouts carry a trajectory, and {sign}")
    return choice


def _has_series_and_volume(scan: Scan) -> bool:
    """An accelerated series is more likely to come with a 3D reference scan than with an angiogram."""
    if len(scan.header.encoding) != 2:
        return False
    series, volume = sorted(map(scan.encoding, (0, 1)), key=lambda encoding: encoding.recon.shape[0])
    moving = series.limits["repetition"].size > 2 and max(series.acceleration) == 1
    return moving and series.recon.shape[0] == 1 < volume.recon.shape[0]


def choose_branch(scan: Scan, preview: Preview) -> Choice | None:
    choice = _by_trajectory(scan, preview)
    return choice and choice._replace(chain="cartesian" if choice.chain == "cartesian" else "other")


def _by_trajectory(scan: Scan, preview: Preview) -> Choice | None:
    first = next(preview.imaging(), None)
    if first is None:
        return None
    encoding = scan.encoding(first.encoding_number)
    kind = encoding.trajectory
    if first.trajectory is None or first.trajectory.shape[2] < 2 or (kind != "spiral" and _all_zero(preview)):
        if kind in ("radial", "goldenangle", "spiral"):
            raise DataError(f"the header says the scan is {kind}, but its readouts carry no trajectory")
        return Choice("cartesian", f"the header's trajectory is '{kind}' and the readouts carry none")
    if kind == "cartesian" and _along_x(preview):
        return Choice("cartesian", "the header's trajectory is 'cartesian', so the counters place each line")
    return Choice("gridding", f"the readouts carry a trajectory ('{kind}' in the header)")


def _first(preview: Preview, count: int) -> Iterator[Acquisitions]:
    return (readout for _, readout in zip(range(count), preview.imaging(), strict=False))


def _all_zero(preview: Preview) -> bool:
    return not any(each.trajectory is not None and each.trajectory.any() for each in _first(preview, _READOUTS_SEEN))


def _along_x(preview: Preview) -> bool:
    """Whether the stored trajectories agree that these are Cartesian lines, all in the flagged direction."""
    directions = set()
    for readout in _first(preview, _READOUTS_SEEN):
        if readout.trajectory is not None and readout.trajectory.shape[2] > 1:
            kx, ky = readout.trajectory[0, :, :2].T
            if np.ptp(ky) > 1e-3 * np.ptp(kx):
                return False
            directions.add(bool(kx[-1] > kx[0]) ^ bool(readout.flagged(Flag.REVERSE)[0]))
    return len(directions) < 2


def _gated_views(encoding: Encoding, preview: Preview) -> int | None:
    """The views in the first frame and partition of a gated radial scan, if they are far too few to grid."""
    phases, beats = (encoding.limits[name].size > 1 for name in ("phase", "repetition"))
    if (beats and not phases) or encoding.trajectory not in _RADIAL:
        return None
    labels = []
    for readout in _first(preview, _MOST_READOUTS_SEEN):
        labels.append(
            readout.idx[["repetition", "phase", "slice", "contrast", "set", "kspace_encode_step_2"]][0].item()
        )
        if labels[-1][0] != labels[0][0]:
            break
    if not (beats or (labels[-1][0] != labels[0][0] and len({label[1] for label in labels}) > 1)):
        return None
    views = labels.count(labels[0])
    return views if views * _HYPR_UNDERSAMPLING < np.pi / 2 * max(encoding.recon.shape) else None


def _sets_follow(preview: Preview) -> bool:
    """Whether the first heartbeat has one set only, unlike a scan whose sets are flow encodings."""
    labels = (readout.idx[["repetition", "set"]][0].item() for readout in _first(preview, _MOST_READOUTS_SEEN))
    first = next(labels)
    return bool(next((label for label in labels if label != first), first)[1] == first[1])


def _acceleration_sign(encoding: Encoding, preview: Preview) -> str | None:
    if max(encoding.acceleration) > 1:
        return f"the header declares an acceleration of {np.prod(encoding.acceleration)}"
    if any(readout.flagged(Flag.CALIBRATION_AND_IMAGING)[0] for readout in _first(preview, _READOUTS_SEEN)):
        return "some are flagged as reference lines"
    lines = [int(readout.idx["kspace_encode_step_1"][0]) for readout in _first(preview, _READOUTS_SEEN)]
    strides = set(np.abs(np.diff(lines)).tolist())
    return f"they step by {min(strides)}" if len(strides) == 1 and 1 < min(strides) <= 8 else None


def _undersampling_sign(encoding: Encoding, preview: Preview) -> str | None:
    if encoding.trajectory not in _RADIAL:
        return "the header declares an acceleration" if max(encoding.acceleration) > 1 else None
    depth, size = encoding.recon.shape[0], max(encoding.recon.shape)
    spherical = depth > 1 and encoding.limits["kspace_encode_step_2"].size == 1
    needed = np.pi / 2 * size * (depth if spherical else 1)
    declared = encoding.limits["kspace_encode_step_1"].size * encoding.limits["segment"].size
    views, first = 0, None
    for readout in _first(preview, 64 * _MOST_READOUTS_SEEN):
        repetition, *rest = readout.idx[["repetition", "slice", "contrast", "phase", "set", "kspace_encode_step_2"]][
            0
        ].item()
        first = first or (repetition, rest)
        if repetition != first[0]:
            break
        views += rest == first[1]
        if views * _PARALLEL_UNDERSAMPLING > needed:
            return None
        if views == declared > 1 or readout.flagged(Flag.LAST_IN_REPETITION, Flag.LAST_IN_SLICE)[0]:
            break
    return f"a frame has {views} of the {needed:.0f} spokes that it needs"
