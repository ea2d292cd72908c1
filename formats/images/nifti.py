"""NIfTI: the spectra as NIfTI-MRS if there are any, and otherwise the main series. Other series go beside it."""

import glob
import gzip
import json
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from mrdnode.core.errors import DataError
from mrdnode.core.messages import Image, Text
from mrdnode.core.standard import Array, ImageType, elapsed_ms
from mrdnode.formats.images.export import Export, counted
from mrdnode.formats.images.series import COUNTERS, by_depth, patient_affine
from mrdnode.formats.images.spectra import by_volume, is_spectra, number
from mrdnode.formats.images.spool import Spool
from mrdnode.formats.images.stated import quantity_of, rescaled, texts, trigger_times_ms
from mrdnode.formats.sink import Format, Receipt, Sink, finishing, whole_file
from mrdnode.formats.unstated import is_unplaced

_MRS_EXTENSION = 44
_LPS_TO_RAS = np.diag([-1, -1, 1, 1])
_SAME_PLACE_MM, _SAME_STEP_MM = 0.1, 1e-3

Volume = list[Image]  # slices in their order, or one 3D image
Beside = Callable[[str], tuple[Path, Path]]  # from a label to a further output's name, and the path to write it at


class NiftiWriter(Export):
    def __init__(self, path: Path, beside: Beside) -> None:
        super().__init__()
        self._path, self._beside, self._spool = path, beside, Spool()
        self._files: dict[object, list[Image]] = defaultdict(list)

    def _add(self, image: Image) -> None:
        if image.header["image_type"] == ImageType.RGB:
            self._leave_out([image], "colour is not written to NIfTI")
        elif is_spectra(image):
            self._files[image.series].append(self._spool.put(image))
        else:
            alike = (image.series, int(image.header["image_type"]), image.data.shape[1:])
            self._files[alike].append(self._spool.put(rescaled(self._real(image))))

    def abandon(self) -> None:
        self._spool.close()

    def finish(self) -> Receipt:
        if not self._files:
            raise self._nothing_to_write()
        main, *others = sorted(self._files.values(), key=lambda images: (not is_spectra(images[0]), images[0].series))
        try:
            volumes = _volumes(main)
            self._save(self._file(volumes, main), self._path)
        except DataError as error:
            raise DataError(f"{error}; write .h5 or DICOM") from error
        if _moves(volumes):
            self._remark(Text("the images move or turn, but NIfTI has room for the first one's place only", "warning"))
        files = Counter([main[0].series])
        for images in others:
            series = images[0].series
            files[series] += 1
            self._write_beside(images, f"series{series}" + f"_{files[series]}" * (files[series] > 1))
        self._spool.close()
        self._remark_on_table()
        return self._receipt(len(main))

    def _write_beside(self, images: Sequence[Image], label: str) -> None:
        try:
            if _moves(volumes := _volumes(images)):
                raise DataError("the images move or turn, and a NIfTI file has one place")
            file = self._file(volumes, images)
        except DataError as error:
            self._leave_out(images, str(error))
            return
        name, path = self._beside(label)
        self._save(file, path)
        self._remark(Text(f"wrote {counted(len(images), 'image')} of series {images[0].series} to {name}"))

    def _file(self, volumes: Sequence[Volume], images: Sequence[Image]) -> Any:
        import nibabel

        affine, first = _LPS_TO_RAS @ _stacked_affine(volumes[0]), volumes[0][0]
        if is_spectra(first):
            stretches = {parts[0]: parts for parts in by_volume(images)}
            data = _stacked(volumes, lambda image: _fids([self._loaded(part) for part in stretches[image]]))
            file: Any = nibabel.Nifti2Image(data if len(volumes) > 1 else data[..., 0], affine)
            _describe_spectra(file, first)
            file.header.set_xyzt_units("mm", "sec")
        else:
            data = _stacked(volumes, self._spool.pixels)[:, :, :, 0]
            file = nibabel.Nifti1Image(data if len(volumes) > 1 else data[..., 0], affine, dtype=data.dtype)
            self._describe_fourth_axis(file, [volume[0] for volume in volumes])
        names = dict.fromkeys(
            quantity_of(volume[0]) or "_".join(texts(volume[0], "SeriesDescription")) for volume in volumes
        )
        file.header["descrip"] = ", ".join(names).encode("ascii", "replace")[:79]
        file.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", self._provenance.encode()))
        axes = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
        # A qform cannot shear, so it would misplace slices that are staggered within their plane.
        frame = "unknown" if is_unplaced(self._header) else "scanner"
        file.set_qform(affine, frame if np.allclose(axes.T @ axes, np.eye(3), atol=1e-3) else "unknown")
        file.set_sform(affine, frame)
        return file

    def _loaded(self, stand_in: Image) -> Image:
        return stand_in.edited(self._spool.pixels(stand_in))

    def _describe_fourth_axis(self, file: Any, frames: Sequence[Image]) -> None:
        """It has a unit only where it is time."""
        varied = [name for name in COUNTERS[:-1] if len({int(frame.header[name]) for frame in frames}) > 1]
        stamps, span_ms = [int(frame.header["acquisition_time_stamp"]) for frame in frames], 0.0
        if varied == ["phase"] and (triggers_ms := trigger_times_ms(frames)):
            span_ms = triggers_ms[-1] - triggers_ms[0]
        elif len(varied) < 2 and not {"set", "contrast"} & set(varied):
            span_ms = float(elapsed_ms(stamps[-1], stamps[0]))
        elif len(varied) > 1:
            order = ", then ".join(varied[::-1])
            self._remark(Text(f"the fourth axis of series {frames[0].series} runs through {order}"))
        file.header["pixdim"][4] = span_ms / 1e3 / (len(frames) - 1) if span_ms > 0 else 1
        file.header.set_xyzt_units("mm", "sec" if span_ms > 0 or len(frames) == 1 else "unknown")

    @staticmethod
    def _save(file: Any, path: Path) -> None:
        with gzip.open(path, "wb", 1) if path.suffix.lower() == ".gz" else path.open("wb") as stream:
            file.to_stream(stream)


def _volumes(images: Sequence[Image]) -> list[Volume]:
    """In playing order. Some programs count nothing, so a slice is known by its place as well as by its number."""
    if is_spectra(images[0]):
        images = [parts[0] for parts in by_volume(images)]
    volumes: dict[object, Volume] = defaultdict(list)
    repeats: Counter[object] = Counter()
    for image in by_depth(images):
        counters = tuple(int(image.header[name]) for name in COUNTERS)
        place = (counters, *image.header["position"].round(2).tolist())
        volumes[counters[:-1], repeats[place]].append(image)
        repeats[place] += 1
    if len({tuple(sorted(int(image.header["slice"]) for image in each)) for each in volumes.values()}) > 1:
        raise DataError("the slices of the series do not make whole volumes, as NIfTI needs")
    return list(volumes.values())


def _stacked(volumes: Sequence[Volume], pixels: Callable[[Image], Array]) -> Array:
    """`[x, y, z, channel, volume]`"""
    return np.stack([np.concatenate([pixels(image) for image in volume], axis=1) for volume in volumes]).T


def _stacked_affine(volume: Volume) -> Array:
    """Slices become the third axis, if they lie evenly along one."""
    affines = np.array([patient_affine(image) for image in volume])
    if len(volume) == 1:
        return np.asarray(affines[0])
    if volume[0].data.shape[1] > 1:
        raise DataError("the series has several slabs, and NIfTI has room for one")
    steps_mm = np.diff(affines[:, :3, 3], axis=0)
    if np.ptp(steps_mm, axis=0).max() > _SAME_PLACE_MM or np.ptp(affines, axis=0)[:3, :2].max() > _SAME_STEP_MM:
        raise DataError("the slices are not parallel and evenly spaced, as NIfTI needs")
    if steps_mm.any():  # Slices without positions are stacked by their thickness.
        affines[0, :3, 2] = steps_mm.mean(axis=0)
    if abs(np.linalg.det(affines[0])) < 1e-9:
        raise DataError("the slices lie side by side in one plane, and NIfTI needs a stack")
    return np.asarray(affines[0])


def _moves(volumes: Sequence[Volume]) -> bool:
    spread = np.ptp([[patient_affine(image) for image in volume] for volume in volumes], axis=0)
    return bool(spread[..., 3].max() > _SAME_PLACE_MM or spread[..., :3].max() > _SAME_STEP_MM)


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


@contextmanager
def _nifti_files(target: Path, force: bool) -> Iterator[Sink]:
    """No file appears until all are written, and `target` appears last."""
    stem = re.sub(r"(?i)(\.nii)?(\.gz)?$", "", target.name)
    ending, written = target.name.removeprefix(stem), set[Path]()
    with ExitStack() as files:

        def beside(label: str) -> tuple[Path, Path]:
            written.add(name := target.with_name(f"{stem}_{label}{ending}"))
            return name, files.enter_context(whole_file(name, force=force))

        with finishing(NiftiWriter(files.enter_context(whole_file(target, force=force)), beside)) as sink:
            yield sink
    for path in sorted(set(target.parent.glob(f"{glob.escape(stem)}_series[0-9]*{glob.escape(ending)}")) - written):
        sink.receipt.remarks.append(Text(f"{path} was there before, and is not of this result", "warning"))


FORMAT = Format("nii", (".nii", ".nii.gz"), _nifti_files)
