"""Cartesian scans of ParaVision 5, 6, 7 and 360, with pixels where the scanner's own images have them."""

from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mrdnode.core.errors import DataError, describe
from mrdnode.core.messages import Acquisitions, Text
from mrdnode.core.standard import PROTON_HZ_PER_T, Array, Flag, bits
from mrdnode.formats.source import Request, Source
from mrdnode.formats.vendors.bruker.layout import Layout, layout_of, method_doubt
from mrdnode.formats.vendors.bruker.parameters import Parameters
from mrdnode.formats.vendors.facts import Facts, in_blocks, readouts, source_of, with_last_flags
from mrdnode.formats.vendors.raw_file import RawFile, as_complex, not_covered
from mrdnode.formats.vendors.recognition import BRUKER_SAMPLES
from mrdnode.formats.vendors.reference_lines import reference_flags
from mrdnode.formats.vendors.side_files import beside

_TO_PATIENT = np.array([-1, -1, 1])  # ParaVision's axes point right, front and head.
_ENTRIES = {"Head": "HF", "Foot": "FF"}
_POSTURES = {"Supine": "S", "Prone": "P", "Left": "DL", "Right": "DR"}
_UNVERIFIED_VOLUME = "the order of a Bruker volume's partitions is not verified on a real scan; check it with a marker"


class _Slices(NamedTuple):
    """In the patient's axes."""

    positions_mm: Array  # [slice, axis]
    directions: Array  # [slice, (read, phase, slice), axis]
    shifts_mm: Array  # [slice, (y, z)]: the scanner takes an offset out of the samples only along x


class _Scan:
    def __init__(self, parameters: Parameters, path: Path) -> None:
        self._parameters = parameters
        self.layout = layout = layout_of(parameters, path)
        self.volume = parameters.integer("ACQ_dim") == 3
        self._slices = _slices(parameters, layout, self.volume)
        self._gains = np.broadcast_to(parameters.numbers("PVM_EncChanScaling", 1), layout.channels).astype(np.float32)
        self._first = layout.steps.min(axis=0)
        self._echo = _echo_sample(parameters, layout.samples)
        self._bipolar = parameters.text("EchoAcqMode", "") == "allEchoes"
        self._dwell_us = 1e6 / parameters.numbers("PVM_EffSWh")[0]
        self._encoded_fov_mm = self._fov_mm() * self._of_three("PVM_AntiAlias", 1)
        sampled = np.zeros(np.ptp(layout.steps, axis=0)[::-1] + 1, bool)
        sampled[*(layout.steps - self._first).T[::-1]] = True
        self._flags = reference_flags(sampled, (-self._first[1], -self._first[0]))
        self.facts = self._facts()

    def _of_three(self, name: str, along_z: float) -> Array:
        return np.append(self._parameters.numbers(name), along_z)[:3]

    def _fov_mm(self) -> Array:
        return self._of_three("PVM_Fov", self._parameters.numbers("PVM_SliceThick")[0])

    def _facts(self) -> Facts:
        parameters, layout = self._parameters, self.layout
        lines, partitions = (2 * np.maximum(-self._first, layout.steps.max(axis=0) + 1)).tolist()
        samples = 2 * max(self._echo, layout.samples - self._echo)
        entry, _, posture = parameters.text("ACQ_patient_pos").partition("_")
        nucleus, frequency_hz = parameters.text("NUC1", "1H"), parameters.numbers("SFO1")[0] * 1e6
        older = [1, parameters.integer("PVM_EncPpiAccel1", 1), parameters.integer("PVM_EncPpiAccel2", 1)]
        acceleration = np.append(parameters.integers("PVM_EncPpi", older), 1)
        steps = ("kspace_encode_step_1", "kspace_encode_step_2")
        images = {"slice": layout.slices, "contrast": layout.echoes, "phase": layout.frames}
        return Facts(
            vendor="Bruker",
            matrix=self._of_three("PVM_Matrix", 1).tolist(),
            fov_mm=self._fov_mm().tolist(),
            encoded_matrix=(samples, lines, partitions if self.volume else 1),
            encoded_fov_mm=self._encoded_fov_mm.tolist(),
            counts={
                **dict(zip(steps, self._flags.shape[::-1], strict=True)),
                **images,
                "repetition": layout.repetitions,
            },
            centres=dict(zip(steps, (-self._first).tolist(), strict=True)),
            acceleration=(acceleration[1], acceleration[2] if self.volume else 1),
            channels=layout.channels,
            frequency_hz=frequency_hz,
            field_t=round(float(frequency_hz) / PROTON_HZ_PER_T, 3) if nucleus == "1H" else None,
            protocol=parameters.text("ACQ_protocol_name", "") or None,
            patient_position=_ENTRIES[entry] + _POSTURES[posture],
            sequence_type=parameters.text("Method").rpartition(":")[2],
            tr_ms=parameters.numbers("ACQ_repetition_time", []).tolist(),
            te_ms=parameters.numbers("ACQ_echo_time", []).tolist(),
            user={} if nucleus == "1H" else {"nucleus": nucleus},
        )

    def block(self, file: RawFile, scans: range) -> Acquisitions:
        layout = self.layout
        words = file.read(
            scans.start * layout.scan_bytes, (len(scans), layout.scan_bytes // layout.word.itemsize), layout.word
        )
        data = as_complex(words[:, : 2 * layout.channels * layout.samples]).reshape(len(scans), layout.channels, -1)
        steps, images = layout.counters(scans)
        turns = (steps * self._slices.shifts_mm[images["slice"]] / self._encoded_fov_mm[1:]).sum(axis=1)
        data *= (np.exp(-2j * np.pi * turns)[:, None] * self._gains).astype(np.complex64)[..., None]
        line, partition = (steps - self._first).T
        backward = self._bipolar & (images["contrast"] % 2 == 1)
        read_dir, phase_dir, slice_dir = self._slices.directions[images["slice"]].swapaxes(0, 1)
        return readouts(
            data,
            scans.start,
            flags=self._flags[partition, line] | backward * bits(Flag.REVERSE),
            center_sample=self._echo,
            sample_time_us=self._dwell_us,
            position=self._slices.positions_mm[images["slice"]],
            read_dir=read_dir,
            phase_dir=phase_dir,
            slice_dir=slice_dir,
            kspace_encode_step_1=line,
            kspace_encode_step_2=partition,
            **images,
        )


def _echo_sample(parameters: Parameters, samples: int) -> int:
    if len(percent := parameters.numbers("PVM_EchoPosition", [])):
        return round(float(percent[0]) / 100 * samples)
    return parameters.integer("PVM_EncPftOverscans", samples // 2)


def _slices(parameters: Parameters, layout: Layout, volume: bool) -> _Slices:
    """The inverse transform runs against each encoding gradient, as the scanner's `2dseq` does.

    The packages' orientations are in the subject's axes in every version, where ACQ_grad_matrix is not.
    """
    packages = parameters.numbers("PVM_SPackArrGradOrient").reshape(-1, 3, 3)
    gradients = np.repeat(packages, parameters.integers("PVM_SPackArrNSlices"), axis=0) * _TO_PATIENT
    read_mm, phase_mm, slice_mm = (
        np.broadcast_to(parameters.numbers(f"ACQ_{axis}_offset"), layout.slices) for axis in ("read", "phase1", "slice")
    )
    positions_mm = np.einsum("as,sap->sp", [read_mm, phase_mm, slice_mm], gradients)
    shifts_mm = np.zeros((layout.slices, 2))
    shifts_mm[:, 0] = parameters.numbers("PVM_EffPhase1Offset", phase_mm)
    if volume:  # Partitions are encoded against the slice gradient.
        shifts_mm[:, 1] = parameters.numbers("PVM_EffPhase2Offset", -slice_mm)
    along_slice = (shifts_mm[:, 1] * slice_mm > 0).any()
    return _Slices(positions_mm, gradients * np.array([-1, -1, -1 if along_slice else 1])[:, None], shifts_mm)


def _samples_file(path: Path) -> Path:
    found = path if BRUKER_SAMPLES.fullmatch(path.name) else beside(path, "fid", "rawdata.job0", "ser")
    if found is None:
        raise DataError(f"{path} holds parameters, and there is no fid or rawdata.job0 beside it")
    if found.name.lower() not in ("fid", "ser", "rawdata.job0"):
        raise not_covered(found, "a further job of a Bruker scan, such as its navigator")
    return found


def open_scan(request: Request) -> Source:
    path = _samples_file(request.path)
    parameters = Parameters(path)
    try:
        doubt, scan = method_doubt(parameters, path), _Scan(parameters, path)
    except (ValueError, TypeError, LookupError, ArithmeticError) as error:
        raise DataError(f"acqp and method beside {path} are damaged or do not fit: {describe(error)}") from error
    file, layout = request.stack.enter_context(closing(RawFile(path))), scan.layout
    expected = layout.count * layout.scan_bytes
    if file.size > expected or (file.size < expected and not request.partial):
        raise file.misfit(expected, "acqp")

    def blocks() -> Iterator[Acquisitions]:
        for scans in in_blocks(file.size // layout.scan_bytes, 8 * layout.channels * layout.samples):
            yield scan.block(file, scans)
        if file.size < expected:
            raise file.misfit(expected, "acqp")

    remarks = [Text(doubt, "warning")] if doubt else []
    remarks += [Text(_UNVERIFIED_VOLUME)] * scan.volume
    return source_of(path, scan.facts, with_last_flags(blocks(), len(layout.steps)), layout.count, remarks)
