"""`--trajectory`: k-space positions for readouts that carry none, from a named order of spokes or a Pulseq file."""

import math
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from mrdnode.core import Acquisitions, ChainError, DataError, Encoding, Flag, Message, Scan
from mrdnode.core.errors import unknown
from mrdnode.core.messages import runs
from mrdnode.core.standard import Array
from mrdnode.core.vendors import IMAGING, kinds_of, vendor_of
from mrdnode.toolbox.trajectories.radial import GOLDEN_ANGLE_RAD, spokes

_ARCS_RAD = {"half-circle": math.pi, "full-circle": 2 * math.pi}
_HEADER_KINDS = {"golden-angle": "goldenangle", **dict.fromkeys(_ARCS_RAD, "radial")}
_SET_COUNT = "--header encoding.encodingLimits.kspace_encoding_step_1.maximum=N, where N is the last spoke's number"
# Readouts may be a few samples longer or shorter than the matrix; an oversampling of 1.25 must still stand out.
_LENGTH_TOLERANCE = 0.12
# An accelerated scan skips its last few spokes. With more missing, the header's count is in doubt.
_LEAST_ARC = 0.85


def parse_trajectory(given: str | os.PathLike[str] | None) -> str | Path | None:
    """The name of an order of spokes, or the absolute path of a Pulseq file."""
    if given is None:
        return None
    if (text := os.fspath(given)) in _HEADER_KINDS:
        return text
    if (path := Path(text)).suffix or path.name != text or path.exists():
        return path.absolute()
    raise ChainError(f"--trajectory takes a Pulseq file or a name: {unknown('trajectory', text, _HEADER_KINDS)}")


def header_kind(trajectory: str | Path) -> str:
    """What the header's `trajectory` element should say."""
    return "other" if isinstance(trajectory, Path) else _HEADER_KINDS[trajectory]


def as_spokes(messages: Iterator[Message], order: str, scan: Scan) -> Iterator[Message]:
    """Imaging and reference readouts become spokes, but for those of a further encoding space of another kind."""
    placer = _SpokePlacer(order, scan)
    for message in messages:
        if not isinstance(message, Acquisitions) or not message.data.size:
            yield message
            continue
        number = message.encoding_number
        radial = number == 0 or scan.encoding(number).trajectory in _HEADER_KINDS.values()
        is_spoke = np.isin(kinds_of(message, vendor_of(scan.header)), (*IMAGING, "calibration")) & radial
        layout = (message.headers[name] for name in ("center_sample", "discard_pre", "discard_post"))
        for rows in runs(is_spoke, message.flagged(Flag.REVERSE), *layout):
            yield placer.placed(message[rows]) if is_spoke[rows.start] else message[rows]
    placer.check_numbers()


class _SpokePlacer:
    """Spoke n = `kspace_encode_step_1` lies at n times an angle, from x towards y."""

    def __init__(self, order: str, scan: Scan) -> None:
        self._order, self._scan = order, scan
        self._numbers: set[int] = set()
        self._forward_centre: int | None = None
        self._centre_out: bool | None = None

    def placed(self, block: Acquisitions) -> Acquisitions:
        """`block` has one direction, centre and count of discarded samples."""
        encoding, numbers = self._scan.encoding(block.encoding_number), block.idx["kspace_encode_step_1"]
        self._numbers.update(numbers.tolist())
        offsets = self._offsets(block)
        kept = offsets[int(block.headers["discard_pre"][0]) : len(offsets) - int(block.headers["discard_post"][0])]
        radii_per_mm = offsets / self._sampled_fov_mm(offsets, kept if len(kept) else offsets, encoding)
        k = spokes(numbers * self._angle_rad(block, encoding), radii_per_mm) * encoding.recon.voxel_mm[:0:-1]
        return replace(block, trajectory=k.astype(np.float32)).edited(trajectory_dimensions=2)

    def check_numbers(self) -> None:
        if len(self._numbers) == 1:
            raise DataError(f"--trajectory {self._order} goes by idx.kspace_encode_step_1, which never changes")
        limit = self._scan.encoding().limits["kspace_encode_step_1"]
        if self._numbers and self._order in _ARCS_RAD:
            first, last = min(self._numbers), max(self._numbers)
            if last - first + 1 < _LEAST_ARC * limit.size:
                self._scan.warn(
                    f"the header counts {limit.size} spokes, but they run only from {first} to {last}; "
                    f"if those make the whole {self._order}, use {_SET_COUNT}"
                )

    def _angle_rad(self, block: Acquisitions, encoding: Encoding) -> float:
        if self._order not in _ARCS_RAD:
            return GOLDEN_ANGLE_RAD
        limit, last = encoding.limits["kspace_encode_step_1"], block.idx["kspace_encode_step_1"].max()
        if last > limit.maximum:
            raise DataError(
                f"--trajectory {self._order} needs the number of spokes, and the header's limits end at "
                f"{limit.maximum}, before spoke {last}; use {_SET_COUNT}"
            )
        return _ARCS_RAD[self._order] / limit.size

    def _offsets(self, block: Acquisitions) -> Array:
        """Each stored sample's distance from the echo, in samples along the spoke's direction."""
        samples, centre = block.data.shape[2], int(block.headers["center_sample"][0])
        backward = block.flagged(Flag.REVERSE)[0]
        if not backward:
            self._forward_centre = centre
        # Writers count a reversed readout's centre either as stored or as flipped; the latter matches forward ones.
        elif centre not in (self._forward_centre, samples // 2, 0):
            centre = samples - 1 - centre
        order = slice(None, None, -1 if backward else 1)
        if centre == 0 and self._centre_out is None:
            self._centre_out = bool(np.linalg.norm(block.data[0, :, order], axis=0).argmax() < samples // 4)
        if not (0 < centre < samples or (centre == 0 and self._centre_out)):
            self._scan.warn(f"center_sample is {centre}; the echo is taken to be in the middle of the readout")
            centre = samples // 2
        return np.arange(-centre, samples - centre)[order]

    def _sampled_fov_mm(self, offsets: Array, kept: Array, encoding: Encoding) -> float:
        """One over the distance between samples.

        Radial headers often leave the readout's oversampling out of encodedSpace, so only its resolution is trusted:
        the longer side of the echo ends at the edge of k-space, with or without its discarded samples.
        """
        matrix, fov_mm = encoding.encoded.shape[2], encoding.encoded.fov_mm[2]
        if matrix == 2 * encoding.recon.shape[2] and math.isclose(fov_mm, encoding.recon.fov_mm[2], rel_tol=0.01):
            self._scan.warn("encodedSpace has twice the recon matrix in the same field of view; taken as oversampling")
            fov_mm *= 2
        spans = [2 * max(-int(each.min()), int(each.max()) + 1) for each in (kept, offsets)]
        for span in spans:
            oversampling = max(round(span / matrix), 0.5)
            if math.isclose(span, oversampling * matrix, rel_tol=_LENGTH_TOLERANCE):
                return fov_mm * oversampling
        self._scan.warn(
            f"spokes span {spans[0]} samples for an encoded matrix of {matrix}, and are taken to end at the edge of "
            "k-space. If the object has the wrong size, correct encodedSpace with --header"
        )
        return fov_mm * spans[0] / matrix
