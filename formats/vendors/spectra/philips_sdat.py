"""Philips' single-voxel spectroscopy: FIDs in an .SDAT file, described by the .SPAR file beside it."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from mrdnode.core.errors import DataError
from mrdnode.core.messages import Text
from mrdnode.core.standard import Array
from mrdnode.formats.source import Request, Source
from mrdnode.formats.vendors.facts import Facts, in_blocks
from mrdnode.formats.vendors.side_files import side_file
from mrdnode.formats.vendors.spectra.fids import (
    Entries,
    Fids,
    Part,
    Place,
    fids_source,
    patient_position,
    require_size,
    subject,
)
from mrdnode.formats.vendors.spectra.recognition import is_spar

_MOST_SPAR_BYTES = 2**20
_AXES = ("lr", "ap", "cc")  # towards the left, the back and the head
_EDITING = re.compile(r"(?i)mega|mpress|gaba|gsh|hermes|hercules|hyper|edit")
_SERIES = ("time_series_enable", "t1_measurement_enable", "t2_measurement_enable")
_ROWS_SEEN, _CYCLE = 64, 4  # Editing takes turns at two or four conditions.
_NAA_PPM, _WATER_PPM = (1.8, 2.2), 4.7


def _from_vax(raw: bytes) -> Array:
    """A VAX float is an IEEE one with its two halves swapped, and four times too large."""
    words = np.frombuffer(raw, "<u4")
    values = (words << 16 | words >> 16).view(np.float32)
    return np.asarray(values * np.float32(0.25)).view(np.complex64)


def _read(path: Path) -> Fids:
    given_spar = is_spar(path)
    sdat = side_file(path, f"{path.stem}.SDAT", "its samples") if given_spar else path
    spar_path = path if given_spar else side_file(path, f"{path.stem}.SPAR", "its sizes and its frequency")
    with spar_path.open("rb") as file:
        spar = Entries(file.read(_MOST_SPAR_BYTES), spar_path)
    samples, rows = int(spar.number("samples")), int(spar.number("rows"))
    if uncovered := _uncovered(spar, rows):
        raise DataError(f"{sdat} is {uncovered}, which this reader does not cover")
    require_size(sdat, sdat.stat().st_size, 8 * samples * rows, spar_path.name)
    counter = "repetition" if any(spar.text(key) == "yes" for key in _SERIES) else "average"

    def parts() -> Iterator[Part]:
        with sdat.open("rb") as file:
            for numbers in in_blocks(rows, 8 * samples):
                data = _from_vax(file.read(8 * samples * len(numbers))).reshape(-1, 1, samples)
                acquired = data.any(axis=(1, 2))  # A reference is padded with zeros to the rows of its scan.
                if acquired.any():
                    yield Part(data[acquired], {counter: np.array(numbers)[acquired]})

    averaged = rows > 1 and counter == "average"
    inversion_ms = spar.number("spectrum_inversion_time", 0)
    fids = Fids(
        path=sdat,
        facts=Facts(
            vendor="Philips",
            matrix=(1, 1, 1),
            counts={counter: rows},
            frequency_hz=spar.number("synthesizer_frequency"),
            protocol=spar.text("scan_id"),
            patient_position=patient_position(f"{spar.text('patient_position')} {spar.text('patient_orientation')}"),
            subject=subject(spar.text("patient_name"), None, spar.text("patient_birth_date")),
            tr_ms=[spar.number("repetition_time", 0)],
            te_ms=[spar.number("echo_time", 0)],
            ti_ms=[inversion_ms] if inversion_ms > 0 else [],
        ),
        nucleus=spar.text("nucleus"),
        samples=samples,
        dwell_s=1 / (spar.number("sample_frequency") or np.inf),
        place=_place(spar),
        parts=parts,
        remarks=[Text(f"the {rows} rows are taken for averages; --only average=… picks some")] if averaged else [],
    )
    if averaged and fids.nucleus == "1H" and _rows_take_turns(fids):
        raise DataError(
            f"the rows of {sdat} take turns at different spectra, as in spectral editing (MEGA-PRESS, HERMES), "
            "which this reader does not cover"
        )
    return fids


def _uncovered(spar: Entries, rows: int) -> str | None:
    """The name of a kind of scan whose FIDs, read as one voxel's, would give a wrong spectrum."""
    kinds = {
        "spectroscopic imaging (MRSI)": spar.text("phase_encoding_enable") == "yes"
        and spar.text("nr_phase_encoding_profiles") != "1",
        "a scan of several voxels": spar.number("volumes", 1) > 1,
        "a processed spectrum": spar.text("spec_col_extension").lower() not in ("", "[sec]")
        or spar.text("spec_data_type") not in ("", "cf"),
        "an echo that was sampled from before its top": spar.number("t0_mu1_direction", 0) > 0,
        f"spectral editing, by its name '{spar.text('scan_id')}'": rows > 1 and _EDITING.search(spar.text("scan_id")),
    }
    return next((name for name, found in kinds.items() if found), None)


def _rows_take_turns(fids: Fids) -> bool:
    """Whether much of NAA's line cancels in the mean. No entry of the SPAR file tells editing from averaging."""
    first = next(fids.parts(), None)
    if first is None or len(first.data) < 2:
        return False
    spectra = np.fft.fft(first.data[:_ROWS_SEEN, 0])
    hz = np.fft.fftfreq(fids.samples, fids.dwell_s)
    ppm = _WATER_PPM + hz / fids.facts.frequency_hz * 1e6
    turns = np.array([spectra[turn::_CYCLE].mean(axis=0) for turn in range(min(_CYCLE, len(spectra)))])
    naa, empty = turns[:, (ppm > _NAA_PPM[0]) & (ppm < _NAA_PPM[1])], turns[:, hz > 0.8 * hz.max()]
    if not naa.size or not empty.size:
        return False
    # About their means, so that the tail of water does not count.
    power, common, noise = naa.var(axis=1).mean(), naa.mean(axis=0).var(), empty.var(axis=1).mean()
    return bool(power > 8 * noise and common < 0.65 * power)


def _place(spar: Entries) -> Place | None:
    """The angulations turn the voxel about its own axes, one after the other, as spec2nii has them."""
    if spar.text("volume_selection_enable") != "yes":
        return None
    position_mm, degrees, size_mm = (
        spar.numbers(*(f"{axis}_{name}" for axis in _AXES)) for name in ("off_center", "angulation", "size")
    )
    return Place(position_mm, Rotation.from_euler("XYZ", degrees, degrees=True).as_matrix().T, size_mm)


def open_scan(request: Request) -> Source:
    return fids_source(_read(request.path), _read)
