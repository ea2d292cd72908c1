"""`--trajectory FILE.seq`: the k-space, matrix, field of view and counters of a scan that was run from Pulseq."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from mrdnode.core import Acquisitions, ChainError, DataError, Flag, Message, Scan, Space
from mrdnode.core.encoding import Encoding
from mrdnode.core.sampling import IN_CYCLES_PER_PIXEL
from mrdnode.core.standard import Array, bits

if TYPE_CHECKING:
    from mrdnode.node.inputs.pulseq_counters import ImageCounters

_ANY_LARMOR_HZ = 128e6  # The trajectory does not depend on it.
_SAME_SIZE = 0.03  # Trajectories end a sample or two off the edge of k-space.


@dataclass(frozen=True)
class PulseqFile:
    path: Path
    k_per_mm: Array  # [sample, (x, y, z)], of the whole sequence
    fov_mm: Array | None  # (x, y, z), if the file defines it
    labels_noise: bool
    counters: "ImageCounters | None" = None

    @classmethod
    def read(cls, path: Path) -> Self:
        from mrdnode.emulator.physiology import Physiology, PhysiologySettings
        from mrdnode.emulator.player import Readout, play
        from mrdnode.emulator.pulseq.events import read_sequence
        from mrdnode.node.inputs.pulseq_counters import ImageCounters

        paths_per_m, noises = [np.zeros((0, 3))], []

        def noted(readout: Readout) -> Readout:
            noises.append(bool(readout.labels.get("NOISE")))
            paths_per_m.append(readout.k_per_m * (not noises[-1]))
            return readout

        try:
            sequence = read_sequence(path)
            timeline = play(sequence.blocks({}), _ANY_LARMOR_HZ, Physiology(PhysiologySettings(), 0))
            counters = ImageCounters((noted(each.readout) for each in timeline if each.readout), sequence.fov_mm)
        except ChainError as error:
            raise DataError(str(error)) from error
        return cls(path, np.concatenate(paths_per_m) / 1e3, sequence.fov_mm, any(noises), counters)

    def for_scan(self, encoding: Encoding) -> Self:
        """A scan whose header counts its images keeps its own counters."""
        counts_images = any(encoding.limits[name].maximum for name in ("slice", "contrast", "phase", "repetition"))
        return replace(self, counters=None) if counts_images else self

    def header_changes(self, recon: Space) -> dict[str, Any]:
        """As for `--header`. The matrix holds all of the sequence's k-space; a `recon` space that does so stays."""
        changes: dict[str, Any] = {"encoding.trajectoryDescription.identifier": IN_CYCLES_PER_PIXEL}
        changes |= self.counters.header_changes() if self.counters else {}
        theirs = np.array([recon.shape[::-1], recon.fov_mm[::-1]])
        fov_mm = theirs[1].copy() if self.fov_mm is None else self.fov_mm.copy()
        matrix = np.array([_size(cycles) for cycles in (self.k_per_mm * fov_mm).T])
        if matrix.max() == 1:
            raise DataError(f"{self.path} encodes no image; --trajectory does not cover spectroscopy under Pulseq")
        if matrix[2] == 1 == recon.shape[0]:
            fov_mm[2] = recon.fov_mm[0]  # A file's own spans all its slices.
        if (np.abs([matrix, fov_mm] - theirs) <= np.maximum(_SAME_SIZE * theirs, [[1], [0]])).all():
            return changes
        for space in ("encodedSpace", "reconSpace"):
            for axis, size, length_mm in zip("xyz", matrix.tolist(), fov_mm.tolist(), strict=True):
                changes[f"encoding.{space}.matrixSize.{axis}"] = size
                changes[f"encoding.{space}.fieldOfView_mm.{axis}"] = round(length_mm, 3)
        return changes

    def placed(self, messages: Iterator[Message], scan: Scan) -> Iterator[Message]:
        """The sequence's samples go to the readouts in turn. Noise takes none, unless the file labels some as noise."""
        used, total = 0, len(self.k_per_mm)
        for message in messages:
            if not isinstance(message, Acquisitions):
                yield message
                continue
            recon = scan.encoding(message.encoding_number).recon
            for part in message.runs(message.flagged(Flag.NOISE)):
                noise, count = part.flagged(Flag.NOISE)[0], len(part) * part.data.shape[2]
                points, used = self.k_per_mm[used : used + count], used + count * (self.labels_noise or not noise)
                if used > total:
                    raise DataError(f"{self.path} has {total} samples, but the scan has more; is it the same sequence?")
                if count and not noise:
                    part = self.counters.counted(part, used - count) if self.counters else part
                    cycles = (points * recon.voxel_mm[::-1])[:, : 2 + (recon.shape[0] > 1)].astype(np.float32)
                    trajectory = cycles.reshape(len(part), part.data.shape[2], -1)
                    part = replace(part, trajectory=trajectory).edited(
                        flags=part.headers["flags"] & ~bits(Flag.REVERSE), trajectory_dimensions=cycles.shape[1]
                    )
                yield part
        if used < total:
            raise DataError(f"{self.path} has {total} samples, but the scan has {used}; is it the same sequence?")


def _size(cycles: Array) -> int:
    """The pixels along an axis whose samples lie at these cycles per field of view."""
    if not len(cycles) or np.ptp(cycles) < 0.5:
        return 1
    if not np.allclose(cycles, cycles.round(), atol=0.05):
        return 2 * math.ceil(float(np.abs(cycles).max()) - 0.05)
    below, above = round(-float(cycles.min())), round(float(cycles.max()))
    if abs(above - below) <= 1:
        return below + 1 + above
    return 2 * max(below, above + 1)  # Partial Fourier does not show whether the matrix is odd; most are even.
