"""Siemens raw files (.dat), through twixtools.

The samples stay as stored, but for the gain and sign that a readout's own flags ask for.
"""

import contextlib
import io
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from mrdnode.core.errors import CutShort, DataError, describe, extra
from mrdnode.core.messages import Acquisitions, Text, Waveform
from mrdnode.core.standard import ACQUISITION_HEADER, Array, Flag, bits
from mrdnode.formats.source import Reader, Request, Source
from mrdnode.formats.vendors.siemens_header import header_xml, imaging_of, is_single_voxel
from mrdnode.formats.vendors.siemens_physiology import Physiology, is_physiology
from mrdnode.formats.vendors.siemens_protocol import Protocol, placement
from mrdnode.formats.vendors.siemens_readouts import Run

_SINUSOIDAL = 4  # of alRegridMode
_BLOCK_READOUTS = 64
# What the XML header needs of every readout, and so all that is held for the whole scan.
_OUTLINE_FIELDS = ["flags", "measurement_uid", "number_of_samples", "active_channels", "idx"]
_OUTLINE = np.dtype([(name, ACQUISITION_HEADER[name]) for name in _OUTLINE_FIELDS])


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
        parts, seen = [], set()
        with contextlib.suppress(CutShort):  # Told when the readouts get there.
            for run in self._runs(self._scan, protocol):
                if isinstance(run, Run):
                    parts.append(run.headers()[_OUTLINE_FIELDS].astype(_OUTLINE))
                    seen |= {name for name in ("SLICE_ACCEL_REFSCAN", "SIGNREV") if run.has(name).any()}
                else:
                    seen.add("SYNCDATA")
        if not parts:
            raise DataError(f"{path} has no readouts")
        self._outline = headers = np.concatenate(parts)
        parts.clear()
        self._voxel = placement(protocol.voxel) if is_single_voxel(protocol, headers) else {}
        self._fids = protocol.is_fid(imaging_of(headers)["number_of_samples"].max())
        if self._fids:
            _count_averages(headers, protocol)
        self.readouts, self.readouts_read = len(headers), 0
        self.xml = header_xml(
            protocol, headers, has_single_band_reference="SLICE_ACCEL_REFSCAN" in seen, has_waveforms="SYNCDATA" in seen
        )
        self.remarks = [Text(warning, "warning") for warning in self._warnings(negated="SIGNREV" in seen)]

    def __iter__(self) -> Iterator[Acquisitions | Waveform]:
        for headers, samples in self._earlier_noise():
            yield self._numbered(headers, samples)
        physiology, done = Physiology(self._protocol.get("Dicom.SoftwareVersions", ""), self.remarks), 0
        for run in self._runs(self._scan, self._protocol):
            if not isinstance(run, Run):
                yield from physiology.waveforms(run)
                continue
            headers = run.headers()
            headers["idx"], done = self._outline["idx"][done : done + len(headers)], done + len(headers)
            for name, value in self._voxel.items():
                headers[name] = value
            if self._fids:
                _trim_fids(headers, self._protocol)
            yield self._numbered(headers, run.samples())

    def _numbered(self, headers: Array, samples: Array) -> Acquisitions:
        numbers = self.readouts_read + np.arange(len(headers))
        self.readouts_read += len(headers)
        return Acquisitions(headers, samples, None, numbers)

    def _warnings(self, negated: bool) -> Iterator[str]:
        if negated:
            yield "readouts marked SIGNREV were negated, which siemens_to_ismrmrd does not do; look for a ghost"
        if count := np.count_nonzero(self._outline["flags"] & bits(Flag.SURFACE_COIL_CORRECTION)):
            yield (
                f"{count} readouts were taken at low gain (RawDataCorrection), but the protocol has no factors for "
                "their channels; they stay as stored, with flag 29, and the contrast may be wrong"
            )
        if self._protocol.get("Meas.alRegridMode.0") == _SINUSOIDAL:
            yield "the readout gradient is sinusoidal, but is described as a trapezoid; the image may be distorted"

    def _earlier_noise(self) -> list[tuple[Array, Array]]:
        """Its headers and samples."""
        for scan in reversed(self._earlier):
            runs = (run for run in self._runs(scan, _protocol(scan)) if isinstance(run, Run))
            noisy = ((run, run.has("NOISEADJSCAN")) for run in runs)
            if noise := [(run.headers()[rows], run.samples()[rows]) for run, rows in noisy if rows.any()]:
                return noise
        return []

    def _runs(self, scan: Any, protocol: Protocol) -> Iterator[Any]:
        """Each `Run` of readouts, and each packet of physiology as twixtools has it."""
        held: list[Any] = []
        with self._path.open("rb") as file:  # A block reads its samples from it when they are asked for.
            try:
                for block in self._blocks(scan, file):
                    if block.is_flag_set("SYNCDATA"):
                        yield block
                        continue
                    if held and (len(held) == _BLOCK_READOUTS or _shape(held[0]) != _shape(block)):
                        yield Run(held, protocol)
                        held = []
                    held.append(block)
            except CutShort:
                yield from [Run(held, protocol)] if held else []
                raise
            yield from [Run(held, protocol)] if held else []

    def _blocks(self, scan: Any, file: BinaryIO) -> Iterator[Any]:
        """The readouts, and the packets of physiology."""
        entry, size = scan.get("raidfile_hdr"), self._path.stat().st_size
        place = (0 if entry is None else int(entry["off_"])) + len(scan["hdr_str"])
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
                or (length := int(block.dma_len)) < 128
                or place + length > size
                or not (block.mdh.SamplesInScan or block.is_flag_set("SYNCDATA"))
            ):
                raise CutShort(f"{self._path} is cut short or damaged at byte {place}")
            place += length
            if not block.is_flag_set("SYNCDATA") or is_physiology(block):
                yield block


def _protocol(scan: Any) -> Protocol:
    return Protocol(scan["hdr"], scan["hdr_str"].tobytes().decode("latin-1"), is_vb="raidfile_hdr" not in scan)


def _shape(block: Any) -> tuple[int, int]:
    return block.mdh.UsedChannels, block.mdh.SamplesInScan


def _trim_fids(headers: Array, protocol: Protocol) -> None:
    """Discard what was sampled before the echo and beyond the vector size."""
    spare = np.maximum(headers["number_of_samples"].astype(int) - protocol.fid_samples, 0)
    headers["discard_pre"] = np.minimum(np.maximum(headers["discard_pre"], headers["center_sample"]), spare)
    headers["discard_post"] = spare - headers["discard_pre"]


def _count_averages(headers: Array, protocol: Protocol) -> None:
    """Many sequences count an FID's averages as sets."""
    counters, fids = headers["idx"], imaging_of(headers)["idx"]
    if not fids["average"].any() and fids["set"].max() + 1 == protocol.get("MeasYaps.lAverages"):
        counters["average"], counters["set"] = counters["set"].copy(), 0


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
