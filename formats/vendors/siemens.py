"""Siemens raw files (.dat), through twixtools.

The samples stay as stored, but for the gain and sign that a readout's own flags ask for.
"""

import contextlib
import io
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mrdnode.core.errors import CutShort, DataError, describe, extra
from mrdnode.core.messages import Acquisitions, Text, Waveform
from mrdnode.core.standard import ACQUISITION_HEADER, Array, Flag, bits
from mrdnode.core.vendors import LONGEST_BEAT_TICKS
from mrdnode.formats.source import Reader, Request, Source
from mrdnode.formats.vendors.siemens_header import header_xml, imaging_of, is_single_voxel
from mrdnode.formats.vendors.siemens_physiology import Physiology, is_physiology
from mrdnode.formats.vendors.siemens_protocol import Protocol, placement

_FLAGS = {
    "NOISEADJSCAN": Flag.NOISE,
    "PATREFSCAN": Flag.CALIBRATION,
    "PATREFANDIMASCAN": Flag.CALIBRATION_AND_IMAGING,
    "SLICE_ACCEL_REFSCAN": Flag.CALIBRATION,
    "SLICE_ACCEL_PHASCOR": Flag.PHASE_CORRECTION,
    "REFLECT": Flag.REVERSE,
    "PHASCOR": Flag.PHASE_CORRECTION,
    "RTFEEDBACK": Flag.RT_FEEDBACK,
    "HPFEEDBACK": Flag.HP_FEEDBACK,
    "RETRO_DUMMYSCAN": Flag.DUMMY,
    "noname60": Flag.DUMMY,  # No part of the image, according to twixtools.
    "REFPHASESTABSCAN": Flag.PHASE_STABILIZATION_REFERENCE,
    "PHASESTABSCAN": Flag.PHASE_STABILIZATION,
    "FIRSTSCANINSLICE": Flag.FIRST_IN_SLICE,
    "LASTSCANINSLICE": Flag.LAST_IN_SLICE,
    "LASTSCANINMEAS": Flag.LAST_IN_REPETITION,
}
_COUNTERS = ("Lin", "Par", "Ave", "Sli", "Eco", "Phs", "Rep", "Set", "Seg")  # in the order of `idx`
_SINUSOIDAL = 4  # of alRegridMode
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
        self._protocol = protocol = _protocol(self._scan)
        rows, seen = [], set()
        with contextlib.suppress(CutShort):  # Told when the readouts get there.
            for block in self._blocks(self._scan):
                if block.is_flag_set("SYNCDATA"):
                    seen.add("SYNCDATA")
                    continue
                rows.append(_header(block, protocol)[0])
                seen |= {name for name in ("SLICE_ACCEL_REFSCAN", "SIGNREV") if block.is_flag_set(name)}
        if not rows:
            raise DataError(f"{path} has no readouts")
        self._headers = headers = np.array(rows, ACQUISITION_HEADER)
        if is_single_voxel(protocol, headers):
            for name, value in placement(protocol.voxel).items():
                headers[name] = value
        if protocol.is_fid(imaging_of(headers)["number_of_samples"].max()):
            _label_fids(headers, protocol)
        self.readouts, self.readouts_read = len(headers), 0
        self.xml = header_xml(
            protocol, headers, has_single_band_reference="SLICE_ACCEL_REFSCAN" in seen, has_waveforms="SYNCDATA" in seen
        )
        self.remarks = [Text(warning, "warning") for warning in self._warnings(negated="SIGNREV" in seen)]

    def __iter__(self) -> Iterator[Acquisitions | Waveform]:
        held: list[Acquisitions] = []
        try:
            for item in self._noise_and_scan():
                if isinstance(item, Waveform):
                    yield item
                    continue
                header, samples = item
                readout = Acquisitions(header, samples[None], None, np.array([self.readouts_read]))
                if held and (len(held) == _BLOCK_READOUTS or held[0].data.shape != readout.data.shape):
                    yield Acquisitions.join(held)
                    held = []
                held.append(readout)
                self.readouts_read += 1
        except CutShort:
            yield from held
            raise
        yield Acquisitions.join(held)

    def _warnings(self, negated: bool) -> Iterator[str]:
        if negated:
            yield "readouts marked SIGNREV were negated, which siemens_to_ismrmrd does not do; look for a ghost"
        if count := np.count_nonzero(self._headers["flags"] & bits(Flag.SURFACE_COIL_CORRECTION)):
            yield (
                f"{count} readouts were taken at low gain (RawDataCorrection), but the protocol has no factors for "
                "their channels; they stay as stored, with flag 29, and the contrast may be wrong"
            )
        if self._protocol.get("Meas.alRegridMode.0") == _SINUSOIDAL:
            yield "the readout gradient is sinusoidal, but is described as a trapezoid; the image may be distorted"

    def _noise_and_scan(self) -> Iterator[tuple[Array, Array] | Waveform]:
        """The header and the samples of each readout, with the waveforms between them."""
        for scan in reversed(self._earlier):
            protocol = _protocol(scan)
            noise = [
                (_header(block, protocol), _samples(block, protocol))
                for block in self._blocks(scan)
                if block.is_flag_set("NOISEADJSCAN") and not block.is_flag_set("SYNCDATA")
            ]
            yield from noise
            if noise:
                break
        physiology = Physiology(self._protocol.get("Dicom.SoftwareVersions", ""), self.remarks)
        headers = iter(self._headers[:, None])
        for block in self._blocks(self._scan):
            if block.is_flag_set("SYNCDATA"):
                yield from physiology.waveforms(block)
            else:
                yield next(headers).copy(), _samples(block, self._protocol)

    def _blocks(self, scan: Any) -> Iterator[Any]:
        """The readouts, and the packets of physiology."""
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
                if not block.is_flag_set("SYNCDATA") or is_physiology(block):
                    yield block


def _protocol(scan: Any) -> Protocol:
    return Protocol(scan["hdr"], scan["hdr_str"].tobytes().decode("latin-1"), is_vb="raidfile_hdr" not in scan)


def _samples(block: Any, protocol: Protocol) -> Array:
    """`[channel, sample]`."""
    samples: Array = block.data.copy()
    if block.is_flag_set("RAWDATACORRECTION") and (factors := protocol.gain_factors(len(samples))) is not None:
        samples *= factors[:, None]
    return -samples if block.is_flag_set("SIGNREV") else samples


def _flags(block: Any, protocol: Protocol) -> set[Flag]:
    flags = {flag for name, flag in _FLAGS.items() if block.is_flag_set(name)}
    if Flag.CALIBRATION_AND_IMAGING in flags:  # Siemens sets both, where the standard has one or the other.
        flags.discard(Flag.CALIBRATION_AND_IMAGING if block.is_flag_set("SLICE_ACCEL_REFSCAN") else Flag.CALIBRATION)
    if block.is_flag_set("RAWDATACORRECTION") and protocol.gain_factors(block.mdh.UsedChannels) is None:
        flags.add(Flag.SURFACE_COIL_CORRECTION)  # As siemens_to_ismrmrd marks the lines that it leaves uncorrected.
    return flags


def _header(block: Any, protocol: Protocol) -> Array:
    mdh, header = block.mdh, np.zeros(1, ACQUISITION_HEADER)
    flags = _flags(block, protocol)
    where, (phase_dir, read_dir, slice_dir) = mdh.SliceData.SlicePos, _axes(*mdh.SliceData.Quaternion)
    fields = {
        "version": 1,
        "flags": bits(*flags),
        "measurement_uid": mdh.MeasUID % 2**32,
        "scan_counter": mdh.ScanCounter,
        "acquisition_time_stamp": mdh.TimeStamp,
        "physiology_time_stamp": (mdh.PMUTimeStamp if mdh.PMUTimeStamp < LONGEST_BEAT_TICKS else 0, 0, 0),
        "number_of_samples": mdh.SamplesInScan,
        "available_channels": mdh.UsedChannels,
        "active_channels": mdh.UsedChannels,
        "discard_pre": mdh.CutOff.Pre,
        "discard_post": mdh.CutOff.Post,
        "center_sample": mdh.CenterCol,
        "sample_time_us": protocol.noise_dwell_us(int(mdh.SamplesInScan)) if Flag.NOISE in flags else protocol.dwell_us,
        "position": (where.Sag, where.Cor, where.Tra),
        "read_dir": read_dir,
        "phase_dir": phase_dir,
        "slice_dir": slice_dir,
        "idx": (
            *(getattr(mdh.Counter, name) for name in _COUNTERS),
            [getattr(mdh.Counter, f"Id{letter}") for letter in "abcde"] + [mdh.CenterLin, mdh.CenterPar, 0],
        ),
    }
    for name, value in fields.items():
        header[name] = value
    return header


def _label_fids(headers: Array, protocol: Protocol) -> None:
    """Discard what was sampled before the echo and beyond the vector size."""
    spare = np.maximum(headers["number_of_samples"].astype(int) - protocol.fid_samples, 0)
    headers["discard_pre"] = np.minimum(np.maximum(headers["discard_pre"], headers["center_sample"]), spare)
    headers["discard_post"] = spare - headers["discard_pre"]
    counters, fids = headers["idx"], imaging_of(headers)["idx"]
    if not fids["average"].any() and fids["set"].max() + 1 == protocol.get("MeasYaps.lAverages"):
        counters["average"], counters["set"] = counters["set"].copy(), 0  # Many sequences count averages as sets.


def _axes(w: float, x: float, y: float, z: float) -> Array:
    """The phase, read and slice directions: the columns of the quaternion's rotation."""
    cross = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    return np.asarray((np.eye(3) + 2 * w * cross + 2 * cross @ cross).T)


def _source(request: Request) -> Source:
    reader = SiemensReader(request.path, request.group)
    return Source(
        str(request.path),
        reader.xml,
        iter(reader),
        fraction_read=lambda: min(reader.readouts_read / reader.readouts, 1),
        live=False,
        remarks=reader.remarks,
    )


READER = Reader((".dat",), is_siemens, _source)
