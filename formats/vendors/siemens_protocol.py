"""What a Siemens protocol says of a measurement, in plain units."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mrdnode.core.standard import Array

_ADJUSTMENT_DWELL_US = {"AdjCoilSens": 5.0, "AdjQuietCoilSens": 4.0}
_XA_NOISE_DWELL_US = 5.0
FIXED_NOISE_DWELLS_US = (*_ADJUSTMENT_DWELL_US.values(), _XA_NOISE_DWELL_US)
_NUMBER = r"\{\s*([-+.\deE]*)\s*\}\s*"  # An empty cell is zero.
_COIL_ROW = re.compile(r'\{\s*\{\s*"([^"]+)"\s*\}\s*' + 3 * _NUMBER + r"\}")  # element, FFT scale, real, imaginary


@dataclass
class Protocol:
    sections: Any
    """As twixtools parses them."""
    text: str
    is_vb: bool
    """Whether the software is older than VD."""

    def get(self, path: str, default: Any = None) -> Any:
        """The value at a path such as `MeasYaps.sRXSPEC.alDwellTime.0`. The scanner leaves out those that are zero."""
        value = self.sections
        try:
            for key in path.split("."):
                value = value[int(key) if key.isdigit() else key]
        except (LookupError, TypeError):
            return default
        return value or default

    @property
    def is_pulseq(self) -> bool:
        return "pulseq" in self.get("MeasYaps.tSequenceFileName", "").lower()

    @property
    def dwell_us(self) -> float:
        return float(self.get("MeasYaps.sRXSPEC.alDwellTime.0", 0)) / 1e3

    @property
    def readout_oversampling(self) -> float:
        return float(self.get("Dicom.flReadoutOSFactor", 2))

    @property
    def fid_samples(self) -> int:
        """Of a spectroscopy protocol, with oversampling; else 0."""
        return round(int(self.get("MeasYaps.sSpecPara.lVectorSize", 0)) * self.readout_oversampling)

    def is_fid(self, samples: int) -> bool:
        return 0 < self.fid_samples <= samples and not self.is_pulseq

    def noise_dwell_us(self, samples: int) -> float:
        """The file does not hold it. These are the values of siemens_to_ismrmrd, but for spectroscopy."""
        if self.is_fid(samples):  # Its noise is one more FID, without excitation.
            return self.dwell_us
        if "syngo MR XA" in self.get("Dicom.SoftwareVersions", "") or "NXVA" in self.get("Meas.tBaselineString", ""):
            return _XA_NOISE_DWELL_US
        in_scan_us = in_scan_noise_dwell_us(samples, is_vb=self.is_vb)
        return _ADJUSTMENT_DWELL_US.get(self.get("MeasYaps.tProtocolName"), in_scan_us)

    def gain_factors(self, channels: int) -> Array | None:
        """RawDataCorrection `[channel]`: what brings a line taken at low receiver gain to the scale of the others."""
        return next((each for each in self._gain_factors if len(each) == channels and each.all()), None)

    @cached_property
    def _gain_factors(self) -> list[Array]:
        """They stand in two lists, or else in a table with a row for each coil element, in the channels' order."""
        real, imaginary = (
            np.array(str(self.get(f"Meas.dRawDataCorrectionFactor{part}", "")).strip("[]").replace(",", " ").split())
            for part in ("Re", "Im")
        )
        found = []
        if len(real) == len(imaginary) and all(re.fullmatch(r"[-+.\deE]+", word) for word in (*real, *imaginary)):
            found.append(real.astype(float) + 1j * imaginary.astype(float))
        for after in self.text.split('"dRawDataCorrectionFactorIm"')[1:]:
            table = after.partition("<Param")[0]
            rows = {name: complex(float(x or 0), float(y or 0)) for name, _, x, y in _COIL_ROW.findall(table)}
            found.append(np.array(list(rows.values())))
        return [each.astype(np.complex64) for each in found]

    @property
    def voxel(self) -> Any:
        """Single-voxel spectroscopy keeps its place here, and not in the slice. Without a voxel, the slice."""
        has_voxel = self.get("MeasYaps.sSpecPara.sVoI.dThickness")
        return self.get("MeasYaps.sSpecPara.sVoI" if has_voxel else "MeasYaps.sSliceArray.asSlice.0", {})


def in_scan_noise_dwell_us(samples: int, *, is_vb: bool) -> float:
    """The noise readouts of an imaging sequence have 130 Hz a sample, whatever the bandwidth of the image."""
    return 1e6 / 130 / samples if is_vb else 76_800 // samples / 10


def placement(slab: Any) -> dict[str, Array]:
    """The position and directions of a protocol's slice or voxel, by the names of a readout's fields.

    Before its turn in the plane, the phase direction has no part along x in a transverse slice, and none along z in
    the others.
    """
    position, normal = (
        np.array([slab.get(vector, {}).get(axis, 0.0) for axis in ("dSag", "dCor", "dTra")])
        for vector in ("sPosition", "sNormal")
    )
    x, y, z = normal = normal if normal.any() else np.array([0.0, 0.0, 1.0])
    transverse, coronal, sagittal = (0, z, -y), (y, -x, 0), (-y, x, 0)
    phase = np.array((transverse, coronal, sagittal)[np.argmax(np.abs([z, y, x]).round(6))])
    phase, turn = phase / np.linalg.norm(phase), slab.get("dInPlaneRot", 0.0)
    phase = np.cos(turn) * phase - np.sin(turn) * np.cross(normal, phase)
    return {"position": position, "read_dir": np.cross(normal, phase), "phase_dir": phase, "slice_dir": normal}
