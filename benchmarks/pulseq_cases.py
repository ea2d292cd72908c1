"""The emulator on the objects for which other simulators' signals are stored, for its benchmark and its tests."""

from pathlib import Path
from typing import Any

import numpy as np
from emulated import Emulated

from mrdnode.core.standard import Array

REFERENCES = ("flash", "flash-csf", "tse", "tse-csf", "bssfp", "bssfp-50hz", "shift-direction")
BALL = {"kind": "ball", "radius_mm": 36, "centre_mm": [20, -12, 5]}

_FLAT_COIL = {"coils": 1, "array": "uniform", "noise": 0}


def misfit(signal: Array, reference: Array, *, any_scale: bool = False) -> float:
    """The complex error, after one constant phase."""
    overlap = np.vdot(signal, reference)
    factor = overlap / (np.vdot(signal, signal).real if any_scale else abs(overlap))
    return float(np.linalg.norm(factor * signal - reference) / np.linalg.norm(reference))


def reference_error(file: Path) -> float:
    """Against MRzero's signal of a ball, which is in mm³ of magnetisation."""
    with np.load(file) as stored:
        ball: dict[str, Any] = {key: stored[key].tolist() for key in ("radius_mm", "centre_mm", "t1_ms", "t2_ms")}
        scan = Emulated(
            file.with_name(str(stored["sequence"])),
            subject={"kind": "ball", **ball},
            receiver=_FLAT_COIL,
            imperfections__b0_offset_hz=float(stored["b0_hz"]),
        )
        recon = scan.scan.setup.layouts[0].recon
        return misfit(
            scan.readouts.data[:, 0] * np.prod(recon.voxel_mm) * np.prod(recon.shape) ** 0.5, stored["signal"]
        )


def jemris_error(folder: Path) -> float:
    signals = [
        Emulated(
            folder / "jemris-epi.seq",
            subject={"kind": "image", "file": str(folder / f"jemris-{part}.nii.gz"), "t1_ms": ms, "t2_ms": ms},
            receiver=_FLAT_COIL,
            placement__centre_mm=[0.5, 0.5, 0],
            imperfections__b0_offset_hz=offset_hz,
        ).readouts.data[:, 0]
        for part, ms, offset_hz in (("outer", 100, 0), ("inner", 50, 31.831))
    ]
    with np.load(folder / "jemris-epi.npz") as stored:
        return misfit(signals[0] + signals[1], stored["signal"], any_scale=True)
