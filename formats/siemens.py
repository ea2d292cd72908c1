"""Siemens raw files (.dat), through twixtools."""

import contextlib
import io
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mrdnode.core.errors import CutShort, DataError, describe, extra
from mrdnode.core.messages import Acquisitions
from mrdnode.core.standard import ACQUISITION_HEADER, Array, Flag, bits
from mrdnode.formats.siemens_header import header_xml

_FLAGS = {
    "NOISEADJSCAN": Flag.NOISE,
    "PATREFSCAN": Flag.CALIBRATION,
    "PATREFANDIMASCAN": Flag.CALIBRATION_AND_IMAGING,
    "REFLECT": Flag.REVERSE,
    "PHASCOR": Flag.PHASE_CORRECTION,
    "RTFEEDBACK": Flag.RT_FEEDBACK,
    "HPFEEDBACK": Flag.HP_FEEDBACK,
    "RETRO_DUMMYSCAN": Flag.DUMMY,
    "REFPHASESTABSCAN": Flag.PHASE_STABILIZATION_REFERENCE,
    "PHASESTABSCAN": Flag.PHASE_STABILIZATION,
    "FIRSTSCANINSLICE": Flag.FIRST_IN_SLICE,
    "LASTSCANINSLICE": Flag.LAST_IN_SLICE,
    "LASTSCANINMEAS": Flag.LAST_IN_REPETITION,
}
_COUNTERS = ("Lin", "Par", "Ave", "Sli", "Eco", "Phs", "Rep", "Set", "Seg")  # in the order of `idx`
_NOISE_DWELL_US = 5.0
_LONGEST_BEAT_TICKS = 8000  # Without a trigger, the time since one runs on for hours.
_BLOCK_READOUTS = 64


def is_siemens(path: Path) -> bool:
    """By the table of measurements, or in software before VD by the first protocol's name."""
    with path.open("rb") as file:
        start = file.read(24).ljust(24, b"\xff")
    first, count, offset = struct.unpack("<II8xQ", start)
    return bool((first < 10_000 and 0 < count <= 64 and offset == 10_240) or start[8:14] == b"Config")


class SiemensReader:
    """One measurement, by default the last, after the noise readouts of the one before it that has any."""

    def __init__(self, path: Path, measurement: str | None) -> None:
        self._path, self._twixtools = path, extra("twixtools", "siemens")
        try:
            with contextlib.redirect_stdout(io.StringIO()):
                scans = self._twixtools.read_twix(str(path), parse_data=False, parse_geometry=False, verbose=False)
        except Exception as error:
            raise DataError(f"{path} is a damaged or truncated Siemens file: {describe(error)}") from error
        if measurement not in (None, *map(str, range(len(scans)))):
            raise DataError(f"{path} has measurements 0 to {len(scans) - 1}; name one with --group")
        *self._earlier, self._scan = scans[: int(measurement) + 1 if measurement else None]
        headers, centres = [], (0, 0)
        with contextlib.suppress(CutShort):  # Told when the readouts get there.
            for block in self._blocks(self._scan):
                headers.append(self._header(block, self._scan)[0])
                centres = (block.mdh.CenterPar, block.mdh.CenterLin) if block.is_image_scan() else centres
        if not headers:
            raise DataError(f"{path} has no readouts")
        self.readouts, self.readouts_read = len(headers), 0
        self.xml = header_xml(self._scan["hdr"], np.array(headers, ACQUISITION_HEADER), centres)

    def __iter__(self) -> Iterator[Acquisitions]:
        held: list[Acquisitions] = []
        try:
            for scan, block in self._noise_and_scan():
                readout = Acquisitions(
                    self._header(block, scan), block.data[None].copy(), None, np.array([self.readouts_read])
                )
                if held and (len(held) == _BLOCK_READOUTS or held[0].data.shape != readout.data.shape):
                    yield Acquisitions.join(held)
                    held = []
                held.append(readout)
                self.readouts_read += 1
        except CutShort:
            yield from held
            raise
        yield Acquisitions.join(held)

    def _noise_and_scan(self) -> Iterator[tuple[Any, Any]]:
        for scan in reversed(self._earlier):
            found = False
            for block in self._blocks(scan):
                if block.is_flag_set("NOISEADJSCAN"):
                    found = True
                    yield scan, block
            if found:
                break
        yield from ((self._scan, block) for block in self._blocks(self._scan))

    def _blocks(self, scan: Any) -> Iterator[Any]:
        entry, size = scan.get("raidfile_hdr"), self._path.stat().st_size
        place = (0 if entry is None else int(entry["off_"])) + len(scan["hdr_str"])
        with self._path.open("rb") as file:
            while True:
                file.seek(place)
                try:
                    block = self._twixtools.mdb.Mdb(file, entry is not None)
                except ValueError:
                    block = None
                if block and block.is_flag_set("ACQEND"):
                    return
                if (
                    not block
                    or block.dma_len < 128
                    or place + block.dma_len > size
                    or not (block.mdh.SamplesInScan or block.is_flag_set("SYNCDATA"))
                ):
                    raise CutShort(f"{self._path} is cut short or damaged at byte {place}")
                place += int(block.dma_len)
                if not block.is_flag_set("SYNCDATA"):
                    yield block

    def _header(self, block: Any, scan: Any) -> Array:
        mdh, header = block.mdh, np.zeros(1, ACQUISITION_HEADER)
        flags = [flag for name, flag in _FLAGS.items() if block.is_flag_set(name)]
        dwell_ns = scan["hdr"]["MeasYaps"].get("sRXSPEC", {}).get("alDwellTime", [0])[0] or 0
        adjustment = Flag.NOISE in flags and scan is not self._scan
        where, (phase_dir, read_dir, slice_dir) = mdh.SliceData.SlicePos, _axes(*mdh.SliceData.Quaternion)
        fields = {
            "version": 1,
            "flags": bits(*flags),
            "measurement_uid": mdh.MeasUID % 2**32,
            "scan_counter": mdh.ScanCounter,
            "acquisition_time_stamp": mdh.TimeStamp,
            "physiology_time_stamp": (mdh.PMUTimeStamp if mdh.PMUTimeStamp < _LONGEST_BEAT_TICKS else 0, 0, 0),
            "number_of_samples": mdh.SamplesInScan,
            "available_channels": mdh.UsedChannels,
            "active_channels": mdh.UsedChannels,
            "discard_pre": mdh.CutOff.Pre,
            "discard_post": mdh.CutOff.Post,
            "center_sample": mdh.CenterCol,
            "sample_time_us": _NOISE_DWELL_US if adjustment else dwell_ns / 1e3,
            "position": (where.Sag, where.Cor, where.Tra),
            "read_dir": read_dir,
            "phase_dir": phase_dir,
            "slice_dir": slice_dir,
            "idx": (
                *(getattr(mdh.Counter, name) for name in _COUNTERS),
                [getattr(mdh.Counter, f"Id{letter}") for letter in "abcde"] + [0] * 3,
            ),
        }
        for name, value in fields.items():
            header[name] = value
        return header


def _axes(w: float, x: float, y: float, z: float) -> Array:
    """The phase, read and slice directions: the columns of the quaternion's rotation."""
    cross = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    return np.asarray((np.eye(3) + 2 * w * cross + 2 * cross @ cross).T)
