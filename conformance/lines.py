"""Which Cartesian lines each image got. Only the latest images are remembered, so memory is bounded."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mrdnode.conformance.findings import Findings
from mrdnode.core.standard import Array

_IMAGE = ("slice", "contrast", "phase", "repetition", "set")
_MOST_LINES = 300_000


@dataclass
class _Image:
    first_readout: int
    seen: set[tuple[int, ...]] = field(default_factory=set)  # partition, line, and what else tells repeats apart
    latest: int = -1
    jumps: Counter[int] = field(default_factory=Counter)


class Lines:
    """The phases of a `retro_gated` cine count as one image, since short beats never reach the late ones."""

    def __init__(self, encoding: Any, findings: Findings, *, retro_gated: bool) -> None:
        self._encoding, self._findings = encoding, findings
        self._counters = [name for name in _IMAGE if not (retro_gated and name == "phase")]
        self._images: dict[tuple[int, ...], _Image] = {}
        self._held = 0
        self._sums = np.zeros((3, 3))  # of products of one, the line, and its ky

    def add(self, idx: Array, numbers: Array, ky: Array | None) -> None:
        columns = [idx[name] for name in ("kspace_encode_step_2", "kspace_encode_step_1", "average", "segment")]
        lines = np.column_stack([*columns, idx["phase"], idx["user"]]).tolist()
        for key, line, number in zip(idx[self._counters].tolist(), map(tuple, lines), numbers.tolist(), strict=True):
            image = self._images.get(key) or self._images.setdefault(key, _Image(number))
            if line in image.seen:
                self._findings.add(
                    "readout.repeated-line", f"readout {number}", f"line {line[1]} of partition {line[0]}"
                )
                continue
            image.seen.add(line)
            image.jumps[line[1] - image.latest] += 1
            image.latest, self._held = line[1], self._held + 1
        while self._held > _MOST_LINES and len(self._images) > 1:
            self._close(next(iter(self._images)))
        if ky is not None and np.isfinite(ky).all():
            rows = np.stack([np.ones(len(ky)), columns[1], ky])
            self._sums += rows @ rows.T

    def _close(self, key: tuple[int, ...]) -> None:
        image = self._images.pop(key)
        self._held -= len(image.seen)
        place = f"the image from readout {image.first_readout} on"
        if len(image.seen) > 16 and sum(count for _, count in image.jumps.most_common(4)) < len(image.seen) / 2:
            self._findings.add("readout.line-order", place, f"{len(image.jumps)} different steps")
        lines, limit = (
            np.unique([line[:2] for line in image.seen], axis=0),
            self._encoding.encodingLimits.kspace_encoding_step_1,
        )
        if limit and not np.ptp(lines[:, 0]):  # Partitions may have their corners cut.
            lines = np.array([(lines[0, 0], limit.minimum - 1), *lines, (lines[0, 0], limit.maximum + 1)])
        steps = np.diff(lines[:, 1]) * (np.diff(lines[:, 0]) == 0)
        if (gaps := np.flatnonzero(steps > self._longest_step())).size:
            self._findings.add(
                "readout.missing-lines", place, f"{len(gaps)} gaps, the first from line {lines[gaps[0], 1] + 1}"
            )

    def _longest_step(self) -> int:
        """Between the lines of a partition. CAIPIRINHA may put the acceleration of both axes there."""
        factor = self._encoding.parallelImaging and self._encoding.parallelImaging.accelerationFactor
        return int(max(factor.kspace_encoding_step_1, 1) * max(factor.kspace_encoding_step_2, 1)) if factor else 1

    def finish(self) -> None:
        for key in list(self._images):
            self._close(key)
        count, means = self._sums[0, 0] or 1, self._sums[0, 1:]
        (of_lines, joint), (_, of_ky) = self._sums[1:, 1:] - np.outer(means, means) / count
        if of_lines > 0 and joint <= 0.99 * np.sqrt(of_lines * abs(of_ky)):
            correlation = joint / (np.sqrt(of_lines * abs(of_ky)) or 1)
            self._findings.add(
                "readout.trajectory-lines",
                "all readouts",
                f"a correlation of {correlation:.2f} between ky and the line",
            )
