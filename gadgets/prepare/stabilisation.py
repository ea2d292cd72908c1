"""Phase-stabilisation echoes, which repeat one readout to measure how the phase wanders from line to line."""

import numpy as np

from mrdnode.core import Acquisitions, Flag, Scan
from mrdnode.core.standard import Array

_MOST_WANDER_RAD = 0.5  # from the first echo; then ghosts reach about a tenth of the signal
_LEAST_LIKENESS = 0.7  # Below this correlation an echo is noise, or phase encoded, and its phase says nothing.


class PhaseStability:
    """Warns if the echoes of an image show more wander than it can bear."""

    def __init__(self) -> None:
        self._first: dict[tuple[int, ...], tuple[int, Array]] = {}  # the repetition, and its first echo

    def add(self, echoes: Acquisitions, scan: Scan) -> None:
        # The reference echo is taken at another time after the excitation.
        echoes = echoes[~echoes.flagged(Flag.PHASE_STABILIZATION_REFERENCE)]
        for idx, echo in zip(echoes.idx, echoes.data.astype(complex), strict=True):
            *image, repetition = idx[["slice", "contrast", "phase", "set", "repetition"]].item()
            known, first = self._first.setdefault(tuple(image), (repetition, echo))
            if known != repetition or first.shape != echo.shape:
                self._first[tuple(image)] = (repetition, echo)
                continue
            overlap = np.vdot(first, echo)
            alike = abs(overlap) > _LEAST_LIKENESS * np.linalg.norm(first) * np.linalg.norm(echo)
            if alike and abs(np.angle(overlap)) > _MOST_WANDER_RAD:
                scan.warn(
                    "the phase-stabilisation echoes show that the phase wanders from line to line, and no stock "
                    "chain takes that out, so expect ghosts along the phase-encoding direction"
                )
