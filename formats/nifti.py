"""NIfTI: the spectra as NIfTI-MRS if there are any, and otherwise the main series."""

import gzip
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mrdnode.core.errors import DataError
from mrdnode.core.messages import Image
from mrdnode.core.standard import Array, elapsed_ms
from mrdnode.formats.pictures import magnitudes
from mrdnode.formats.series import MainSeriesWriter, by_depth, patient_affine
from mrdnode.formats.spectra import by_volume, is_spectra, number

_MRS_EXTENSION = 44


class NiftiWriter(MainSeriesWriter):
    def __init__(self, path: Path) -> None:
        super().__init__()
        self._path = path

    def _rank(self, image: Image) -> int:
        return -1 if is_spectra(image) else image.series

    def finish(self) -> None:
        import nibabel

        images = by_depth(self._series())
        affine = np.diag([-1, -1, 1, 1]) @ _stacked_affine(images)
        slices = len({int(image.header["slice"]) for image in images})
        volumes = (
            [_fids(parts) for parts in by_volume(images)]
            if is_spectra(images[0])
            else list(magnitudes(images)[:, None])
        )
        if len(volumes) % slices or (slices > 1 and volumes[0].shape[1] > 1):
            raise DataError("the slices of the series do not make whole volumes, as NIfTI needs; write .h5")
        data = np.stack([np.concatenate(volumes[at : at + slices], axis=1) for at in range(0, len(volumes), slices)]).T
        file: Any = nibabel.Nifti2Image(data if data.shape[4] > 1 else data[..., 0], affine)
        if is_spectra(images[0]):
            _describe_spectra(file, images[0])
        else:
            file = nibabel.Nifti1Image(data[:, :, :, 0] if data.shape[4] > 1 else data[..., 0, 0], affine)
            stamps = [int(image.header["acquisition_time_stamp"]) for image in images[::slices]]
            file.header["pixdim"][4] = (
                max(float(elapsed_ms(stamps[-1], stamps[0])) / 1e3 / max(len(stamps) - 1, 1), 0) or 1
            )
        file.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", self._provenance.encode()))
        file.set_qform(affine, "scanner")
        file.set_sform(affine, "scanner")
        file.header.set_xyzt_units("mm", "sec")
        with gzip.open(self._path, "wb", 1) if self._path.suffix.lower() == ".gz" else self._path.open("wb") as stream:
            file.to_stream(stream)


def _stacked_affine(images: Sequence[Image]) -> Array:
    """Slices become the third axis, if they lie evenly along one."""
    affines = list({int(image.header["slice"]): patient_affine(image) for image in images}.values())
    steps_mm = np.diff([affine[:3, 3] for affine in affines], axis=0)
    if len(steps_mm) and steps_mm.any():
        if np.ptp(steps_mm, axis=0).max() > 0.1 or np.ptp(affines, axis=0)[:3, :3].max() > 1e-3:
            raise DataError("the slices are not parallel and evenly spaced, as NIfTI needs; write .h5")
        affines[0][:3, 2] = steps_mm[0]
    return affines[0]


def _fids(parts: Sequence[Image]) -> Array:
    """`[time, z, y, x]` from the first echo on. In NIfTI-MRS a higher ppm turns backwards."""
    spectra, first = np.concatenate([part.data for part in parts]), parts[0]
    hz = (np.arange(len(spectra)) - len(spectra) // 2) * number(first, "PpmStep") * number(first, "LarmorMHz")
    delay = np.exp(2j * np.pi * hz * number(first, "FirstTime_s")).astype(np.complex64)[:, None, None]
    for z in range(spectra.shape[1]):
        spectra[:, z] = np.fft.ifft(np.fft.ifftshift(spectra[:, z] * delay, 0), axis=0).conj()
    return spectra


def _describe_spectra(file: Any, first: Image) -> None:
    import nibabel

    mhz = number(first, "LarmorMHz")
    width_hz = number(first, "PpmStep") * mhz * file.shape[3]
    file.header["pixdim"][4], file.header["intent_name"] = 1 / width_hz, b"mrs_v0_11"
    fields = {
        "SpectrometerFrequency": [mhz],
        "ResonantNucleus": [first.meta["Nucleus"]],
        "SpecFreqChemShift": number(first, "CarrierPpm"),
        "AcquisitionStartTime": number(first, "FirstTime_s"),
        **({"dim_5": "DIM_DYN"} if len(file.shape) > 4 else {}),
    }
    file.header.extensions.append(nibabel.nifti1.Nifti1Extension(_MRS_EXTENSION, json.dumps(fields).encode()))
