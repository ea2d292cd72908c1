"""Tells the kinds of readout apart."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from mrdnode.core import (
    Acquisitions,
    Calibration,
    DataError,
    Flag,
    Gadget,
    Navigators,
    Noise,
    PhaseCorrection,
    Readouts,
    Scan,
)
from mrdnode.core.messages import runs
from mrdnode.core.standard import Array

# In order of precedence: a dummy navigator is a dummy.
_KINDS: dict[str, tuple[tuple[Flag, ...], type[Acquisitions] | None]] = {
    "noise": ((Flag.NOISE,), Noise),
    "dummy": ((Flag.DUMMY,), None),
    "surface coil correction": ((Flag.SURFACE_COIL_CORRECTION,), None),
    "navigator": ((Flag.NAVIGATOR,), Navigators),
    "phase correction": ((Flag.PHASE_CORRECTION,), PhaseCorrection),
    "feedback": ((Flag.HP_FEEDBACK, Flag.RT_FEEDBACK), None),
    "phase stabilisation": ((Flag.PHASE_STABILIZATION, Flag.PHASE_STABILIZATION_REFERENCE), None),
    "calibration and imaging": ((Flag.CALIBRATION_AND_IMAGING,), Readouts),
    "calibration": ((Flag.CALIBRATION,), Calibration),
}
IMAGING = ("imaging", "calibration and imaging")


class Route(Gadget):
    """Sort readouts by their flags, and drop dummy, feedback, stabilisation and coil-correction ones."""

    def process(
        self, blocks: Iterator[Acquisitions], scan: Scan
    ) -> Iterator[Readouts | Noise | Calibration | Navigators | PhaseCorrection]:
        counts: Counter[str] = Counter()
        for block in blocks:
            if not block.data.size:
                counts["empty"] += len(block)
                continue
            names = kinds_of(block)
            for rows in runs(names):
                name = str(names[rows.start])
                counts[name] += rows.stop - rows.start
                if kind := _KINDS.get(name, ((), Readouts))[1]:
                    part = _finite(block[rows])
                    if name == "calibration and imaging":
                        yield Calibration.join([part])
                    yield kind.join([part])  # type: ignore[misc]
        _account_for(counts, scan)


def kinds_of(block: Acquisitions) -> Array:
    """The name of each readout's kind."""
    return np.select([block.flagged(*flags) for flags, _ in _KINDS.values()], list(_KINDS), "imaging")


def _finite(block: Acquisitions) -> Acquisitions:
    finite = np.asarray(np.isfinite(np.ascontiguousarray(block.data).view(np.float32)).all(axis=(1, 2)))
    if not finite.all():
        raise DataError("its samples include NaN or infinity", int(block.numbers[finite.argmin()]))
    return block


def _account_for(counts: Counter[str], scan: Scan) -> None:
    if set(counts) == {"empty"}:
        raise DataError(f"all {counts['empty']} readouts have no samples: this is a protocol, not a measurement")
    if set(counts) - {"noise"} and not any(counts[name] for name in IMAGING):
        held = ", ".join(f"{count} {name}" for name, count in counts.items())
        raise DataError(f"the scan has no imaging readouts, only these: {held}")
    if counts["empty"]:
        scan.warn(f"{counts['empty']} readouts have no samples and were left out")
