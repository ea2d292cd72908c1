"""Cartesian 2D scans in GE P-files. Samples lie by pass, coil, slice, echo and line, with a baseline line first."""

import re
from collections.abc import Iterator
from contextlib import closing

import numpy as np

from mrdnode.core.errors import CutShort, DataError
from mrdnode.core.messages import Acquisitions, Text
from mrdnode.core.standard import Array
from mrdnode.formats.source import Request, Source
from mrdnode.formats.unstated import no_echo_times
from mrdnode.formats.vendors.facts import Facts, readouts, source_of, with_last_flags
from mrdnode.formats.vendors.ge.header import PHeader
from mrdnode.formats.vendors.raw_file import RawFile, as_complex, not_covered

# Bits of the header's fields.
_NOT_COVERED = (
    ("data_format", 0x00E0, "spectroscopy"),
    ("data_format", 0x1800, "echo-planar"),
    ("data_collect_type1", 0x200800, "echo-planar"),
    ("data_collect_type1", 0x0400, "spiral"),
    ("data_collect_type", 0x0040, "3D"),
    ("data_collect_type", 0x0002, "cine"),
    ("dacq_ctrl", 0x0600, "cine"),
    ("data_collect_type", 0x0100, "no-phase-wrap"),
    ("data_collect_type", 0x4000, "POMP"),
    ("v_type", 0x0002, "phase-contrast"),
    ("asset", ~1, "accelerated (ASSET or ARC)"),
)
_UNCHOPPED = 0x0001  # of data_collect_type; without it, every other line is negated
_PARTIAL_LINES, _PARTIAL_ECHO = 0x2010, 0x0800  # of data_collect_type
_REFERENCE_TRAIN = 0x20000  # of data_collect_type1: one echo train without phase encoding follows the lines
_TURNS_EVEN_ECHOES, _TURNS_ODD_ECHOES = 0x000A, 0x0014  # of dacq_ctrl
_OTHER_SEQUENCES = {
    "epi": "echo-planar",
    "sp(i?ra?l|rt)": "spiral",
    "prop|rad": "radial",
    "probe|press|csi": "spectroscopy",
}
_CARTESIAN_SEQUENCES = r"2dfast|gre|fse|memp|spgr|fiesta|flair|2dtof|^se$"

_POSTURES = {1: "S", 2: "P", 4: "DL", 8: "DR"}
# From the magnet's axes, which point right, front and head in one who lies head first on the back, to the patient's.
_TO_PATIENT = {
    "HFS": [[-1, 0, 0], [0, -1, 0], [0, 0, 1]],
    "HFP": [[1, 0, 0], [0, 1, 0], [0, 0, 1]],
    "HFDL": [[0, -1, 0], [1, 0, 0], [0, 0, 1]],
    "HFDR": [[0, 1, 0], [-1, 0, 0], [0, 0, 1]],
}


def _refuse_others(header: PHeader, file: RawFile) -> None:
    name = header.sequence
    kinds = [kind for field, mask, kind in _NOT_COVERED if header[field] & mask]
    kinds += [kind for pattern, kind in _OTHER_SEQUENCES.items() if re.search(pattern, name.lower())]
    if kinds:
        raise not_covered(file.path, f"a GE {kinds[0]} scan ({name})")
    if not re.search(_CARTESIAN_SEQUENCES, name.lower()):
        raise not_covered(file.path, f"of the GE sequence '{name}'")
    if header["dacq_ctrl"] & (_TURNS_ODD_ECHOES | _TURNS_EVEN_ECHOES * (header["nechoes"] > 1)):
        raise not_covered(file.path, f"a GE scan whose echoes are encoded in opposite directions ({name})")


class _Scan:
    def __init__(self, header: PHeader, file: RawFile) -> None:
        self._header, self._file = header, file
        self._coils, self._samples = header["stop_rcv"] - header["start_rcv"] + 1, header["frame_size"]
        self._lines = header["da_yres"] - 1 - header["etl"] * bool(header["data_collect_type1"] & _REFERENCE_TRAIN)
        counts = [header[name] for name in ("npasses", "nslices", "nechoes", "rc_xres")]
        sizes_mm = np.array([header.fov_mm, header.thickness_mm, header["phase_scale"]])
        if min(self._coils, self._samples, self._lines, *counts) < 1 or header["point_size"] not in (2, 4):
            raise DataError(f"{file.path} has a damaged header: it describes no samples")
        if not ((sizes_mm > 0) & (sizes_mm < 1e4)).all():
            raise DataError(f"{file.path} has a damaged header: it gives no field of view")
        self._table = header.slice_table()
        self._in_pass = int(self._table["slice_in_pass"].max())
        self._image_bytes = header["da_yres"] * self._samples * 2 * header["point_size"]
        self._check_size()
        self._position = ("FF" if header["entry"] == 2 else "HF") + _POSTURES.get(header["position"], "S")
        self._slices, self._repetitions = _counted_places(self._table["corners"])
        self._centre = self._kspace_centre()
        self.facts = self._facts()

    def _check_size(self) -> None:
        header, file = self._header, self._file
        pass_bytes = self._coils * self._in_pass * header["nechoes"] * self._image_bytes
        expected = header["off_data"] + header["npasses"] * pass_bytes
        if header["npasses"] > 1 and file.size == header["off_data"] + pass_bytes:
            raise not_covered(file.path, f"one of the {header['npasses']} passes of a GE scan")
        if file.size < expected:
            raise CutShort(f"{file.path} is cut short: it has {file.size} bytes, where its header describes {expected}")
        if file.size > expected:
            raise not_covered(file.path, f"a P-file of {file.size} bytes whose slices account for only {expected}")

    def _kspace(self, entry: Array, echo: int) -> Array:
        """`[line, coil, sample]` of one image."""
        header = self._header
        pairs = np.empty((self._lines, self._coils, 2 * self._samples), f"<i{header['point_size']}")
        baseline_bytes = self._image_bytes // header["da_yres"]
        for coil in range(self._coils):
            slab = (int(entry["pass"]) * self._coils + coil) * self._in_pass + int(entry["slice_in_pass"]) - 1
            offset = header["off_data"] + (slab * header["nechoes"] + echo) * self._image_bytes + baseline_bytes
            pairs[:, coil] = self._file.read(offset, pairs[:, coil].shape, pairs.dtype)
        data = as_complex(pairs)
        if not header["data_collect_type"] & _UNCHOPPED:
            data[1::2] *= -1
        return data

    def _kspace_centre(self) -> tuple[int, int]:
        """The line and the sample. The header says that k-space is partial, but not which side is missing."""
        kind, line, sample = self._header["data_collect_type"], self._lines // 2, self._samples // 2
        if kind & (_PARTIAL_LINES | _PARTIAL_ECHO) or self._header["hnover"]:
            power = (np.abs(self._kspace(self._table[len(self._table) // 2], 0)) ** 2).sum(axis=1)
            line = int(power.sum(axis=1).argmax()) if kind & _PARTIAL_LINES or self._header["hnover"] else line
            sample = int(power.sum(axis=0).argmax()) if kind & _PARTIAL_ECHO else sample
        return line, sample

    def _facts(self) -> Facts:
        header, (line, sample) = self._header, self._centre
        frequency_hz, size = header["ps_mps_freq"] / 10, header["rc_xres"]
        rows = max(round(size * header["phase_scale"]), 1)
        fov_mm = (header.fov_mm, header.fov_mm * header["phase_scale"], header.thickness_mm)
        images = {"slice": self._slices.max() + 1, "repetition": self._repetitions.max() + 1}
        return Facts(
            vendor="GE",
            matrix=(size, rows, 1),
            fov_mm=fov_mm,
            encoded_matrix=(2 * max(sample, self._samples - sample), 2 * max(line, self._lines - line), 1),
            encoded_fov_mm=fov_mm,
            counts={"kspace_encode_step_1": self._lines, "contrast": header["nechoes"], **images},
            centres={"kspace_encode_step_1": line},
            channels=self._coils,
            frequency_hz=frequency_hz,
            patient_position=self._position,
            sequence_type=header.sequence,
            tr_ms=[header.tr_ms],
            te_ms=header.te_ms,
            flip_deg=[header.flip_deg],
        )

    def blocks(self) -> Iterator[Acquisitions]:
        number, bandwidth_khz = 0, 2 * self._header.half_bandwidth_khz
        for entry, slab, repetition in zip(self._table, self._slices, self._repetitions, strict=True):
            for echo in range(self._header["nechoes"]):
                data = self._kspace(entry, echo)
                lines = np.flatnonzero(data[:, 0].any(axis=1) | data[:, -1].any(axis=1))  # Others were not acquired.
                if len(lines):
                    yield readouts(
                        data if len(lines) == len(data) else data[lines],
                        number,
                        center_sample=self._centre[1],
                        sample_time_us=1e3 / bandwidth_khz if bandwidth_khz > 0 else 0,
                        kspace_encode_step_1=lines,
                        slice=slab,
                        contrast=echo,
                        repetition=repetition,
                        **_placement(entry["corners"], self._position),
                    )
                number += len(lines)


def _counted_places(corners: Array) -> tuple[Array, Array]:
    """The slice and the repetition of each entry: a place that comes again is a repetition."""
    visits: dict[bytes, list[int]] = {}  # the slice, and how often it has come
    counters = []
    for place in corners.round(2) + 0.0:
        visit = visits.setdefault(place.tobytes(), [len(visits), 0])
        counters.append(tuple(visit))
        visit[1] += 1
    slices, repetitions = np.array(counters).T
    return slices, repetitions


def _placement(corners: Array, position: str) -> dict[str, Array]:
    """The readout runs from the first corner to the second, and the lines from the first to the third."""
    turned_feet_first = np.diag([-1, 1, -1] if position.startswith("FF") else [1, 1, 1])
    first, second, third = corners @ (np.array(_TO_PATIENT[f"HF{position[2:]}"]) @ turned_feet_first).T
    read_dir, phase_dir = (edge / max(np.linalg.norm(edge), 1e-6) for edge in (second - first, third - first))
    directions = {"read_dir": read_dir, "phase_dir": phase_dir, "slice_dir": np.cross(read_dir, phase_dir)}
    return {"position": (second + third) / 2, **directions}


def open_scan(request: Request) -> Source:
    file = request.stack.enter_context(closing(RawFile(request.path)))
    header = PHeader(file)
    _refuse_others(header, file)
    scan = _Scan(header, file)
    facts = scan.facts
    remarks: list[Text] = [] if facts.te_ms else [no_echo_times()]
    if facts.patient_position != "HFS":
        remarks.append(Text("GE's directions are verified only for a patient who lies head first on the back"))
    blocks = with_last_flags(scan.blocks(), facts.counts["kspace_encode_step_1"])
    return source_of(request.path, facts, blocks, int(np.prod(list(facts.counts.values()))), remarks)
