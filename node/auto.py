"""Chooses a chain from the header and the first imaging readouts."""

from collections.abc import Iterator
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from mrdnode.core import Acquisitions, DataError, Encoding, Flag, Message, Sampling, Scan
from mrdnode.core.sampling import READOUTS_SEEN, describe_sampling
from mrdnode.core.vendors import Vendor, is_imaging, kinds_of

_MOST_READOUTS_SEEN = 512
_HYPR_UNDERSAMPLING = 4
_PARALLEL_UNDERSAMPLING = 2.2
_PARALLEL_COILS = 4
_SPECTRAL_ECHOES = 48
_HARMONIC_PASSES = 12


class Choice(NamedTuple):
    chain: str
    reason: str


class Preview:
    """Looks ahead in a stream, no further than it is asked to, and then hands all of it on."""

    def __init__(self, messages: Iterator[Message], vendor: Vendor) -> None:
        self._messages, self._vendor = messages, vendor
        self._seen: list[Message] = []

    def imaging(self) -> Iterator[Acquisitions]:
        """The imaging readouts from the start, one at a time."""
        for message in chain(list(self._seen), self._more()):
            if isinstance(message, Acquisitions) and message.data.size:
                imaging = is_imaging(message, self._vendor)
                yield from (message[row : row + 1] for row in np.flatnonzero(imaging))

    def has_navigators(self) -> bool:
        """Whether there is one to every other readout, at the start."""
        lines = list(_first(self, 4 * READOUTS_SEEN))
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
    if (sampling := _first_sampling(scan, preview)) is None:
        return None
    if sampling.obstacle:
        raise DataError(sampling.obstacle)
    if sampling.kind == "single-voxel":
        return Choice("single-voxel", "the recon space is one voxel")
    if not sampling.cartesian and (echoes := sampling.encoding.limits["contrast"].size) >= _SPECTRAL_ECHOES:
        return Choice("spectroscopic-imaging", f"the readouts carry a trajectory, at {echoes} contrasts")
    if _has_series_and_volume(scan):
        return Choice("fusion", "one encoding space holds a 2D series, and another a 3D volume")
    if sampling.retro_phases:
        return Choice("cine", f"the header asks for {sampling.retro_phases} retrospectively gated phases")
    return _for_lines(sampling, preview) if sampling.cartesian else _for_trajectory(sampling, scan, preview)


def _for_lines(sampling: Sampling, preview: Preview) -> Choice:
    passes, phases = (sampling.encoding.limits[name].size for name in ("repetition", "phase"))
    if phases == 1 and passes >= _HARMONIC_PASSES and preview.has_navigators():
        return Choice("harmonic", f"navigators follow the lines of {passes} ungated passes")
    if sampling.acceleration_sign:
        return Choice("grappa", f"the lines are Cartesian, and {sampling.acceleration_sign}")
    return Choice("cartesian", sampling.reason)


def _for_trajectory(sampling: Sampling, scan: Scan, preview: Preview) -> Choice:
    limits = sampling.encoding.limits
    if sampling.kind == "radial" and (views := _gated_views(sampling.encoding, preview)):
        reason = f"the scan is radial, with cardiac phases, heartbeats and only {views} views a frame"
        if limits["set"].size == 2 and _sets_follow(preview):
            return Choice("gated-hypr-dsa", f"{reason}; of its two sets, the first is taken for a mask")
        return Choice("gated-hypr", reason)
    if sampling.triggered and limits["phase"].size == 1:
        scan.note("the readouts count time from a trigger; to sort them by it, use -c cine or -c gated-hypr")
    if next(preview.imaging()).data.shape[1] >= _PARALLEL_COILS and (sign := _undersampling_sign(sampling, preview)):
        if sampling.kind == "radial" and limits["repetition"].size > 2:
            return Choice("pars", f"the scan is a time series, and {sign}; for a sparse scene try -c hypr")
        return Choice("cg-sense", f"the readouts carry a trajectory, and {sign}")
    return Choice("gridding", sampling.reason)


def _has_series_and_volume(scan: Scan) -> bool:
    """An accelerated series is more likely to come with a 3D reference scan than with an angiogram."""
    if len(scan.header.encoding) != 2:
        return False
    series, volume = sorted(map(scan.encoding, (0, 1)), key=lambda encoding: encoding.recon.shape[0])
    moving = series.limits["repetition"].size > 2 and max(series.acceleration) == 1
    return moving and series.recon.shape[0] == 1 < volume.recon.shape[0]


def choose_kind(scan: Scan, preview: Preview) -> Choice | None:
    if (sampling := _first_sampling(scan, preview)) is None:
        return None
    return Choice("cartesian" if sampling.cartesian else "other", sampling.reason)


def _first_sampling(scan: Scan, preview: Preview) -> Sampling | None:
    """Of the encoding space that the scan begins with."""
    if not (first := list(_first(preview, READOUTS_SEEN))):
        return None
    number = first[0].encoding_number
    return describe_sampling(scan.header, number, [each for each in first if each.encoding_number == number])


def _first(preview: Preview, count: int) -> Iterator[Acquisitions]:
    return islice(preview.imaging(), count)


def _gated_views(encoding: Encoding, preview: Preview) -> int | None:
    """The views in the first frame and partition of a gated radial scan, if they are far too few to grid."""
    phases, beats = (encoding.limits[name].size > 1 for name in ("phase", "repetition"))
    if beats and not phases:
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


def _undersampling_sign(sampling: Sampling, preview: Preview) -> str | None:
    encoding = sampling.encoding
    if sampling.kind != "radial":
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
