"""ECG, pulse and breathing from the packets that Siemens' physiology unit (PMU) puts between the readouts.

They are laid out as by siemens_to_ismrmrd: the leads of a signal, and then a channel that marks its triggers.
"""

import contextlib
import io
import re
import struct
from typing import Any

import numpy as np

from mrdnode.core.errors import extra
from mrdnode.core.messages import Text, Waveform
from mrdnode.core.standard import WAVEFORM_HEADER, Array, ismrmrd

# In the order of `waveform_id`: the name, the standard's type, and the unit's channels.
_SIGNALS = (
    ("ECG", "ecg", ("ECG1", "ECG2", "ECG3", "ECG4")),
    ("PULS", "pulse", ("PULS",)),
    ("RESP", "respiratory", ("RESP",)),
    ("EXT1", "other", ("EXT1",)),
    ("EXT2", "other", ("EXT2",)),
)
_VB_HEADER_BYTES = 128
_DURATION_UNIT_US = 100
_FIRST_UNREAD_XA = 61  # Its samples are floats in units that are not published.
_DAMAGED = Text("some packets of ECG, pulse and breathing are damaged, and were left out", "warning")


def waveform_information() -> list[Any]:
    """For the header. What the unit recorded while it learnt the heartbeat, before the scan, has the ids from 5."""
    xsd = ismrmrd.xsd
    return [
        xsd.waveformInformationType(
            waveformName=name,
            waveformType=xsd.waveformInformationTypeWaveformType(kind),
            userParameters=xsd.userParametersType(
                userParameterString=[xsd.userParameterStringType(name="Phase", value=phase)]
            ),
        )
        for phase in ("Acquisition", "Learning")
        for name, kind, _ in _SIGNALS
    ]


def is_physiology(block: Any) -> bool:
    """Of a block flagged SYNCDATA. Sequences keep other things there too."""
    try:
        return bool(_stored(block).hdr.id.startswith(b"PMU"))
    except ValueError:  # It is too short to have a name.
        return False


def _stored(block: Any) -> Any:
    """The packet with its name. In software before VD, twixtools leaves the block's own header in front of it."""
    stored = block.data
    return stored if block.version_is_ve else type(stored)(stored.tobytes()[_VB_HEADER_BYTES:])


class Physiology:
    """Decodes the packets of one measurement. What it cannot decode, it tells in `remarks`."""

    def __init__(self, software: str, remarks: list[Text]) -> None:
        release = re.search(r"XA(\d+)", software)
        self._xa_release, self._remarks = int(release[1]) if release else 0, remarks
        self._pmu = extra("twixtools.pmu", "siemens")

    def waveforms(self, block: Any) -> list[Waveform]:
        if self._xa_release >= _FIRST_UNREAD_XA:
            unread = f"the ECG, pulse and breathing of software XA{self._xa_release} cannot be read"
            self._remark(Text(f"{unread}; gating has only the time stamps and k-space to go by", "warning"))
            return []
        try:
            return self._decoded(_stored(block), block.mdh)
        except (struct.error, ValueError, ArithmeticError):
            self._remark(_DAMAGED)
            return []

    def _remark(self, remark: Text) -> None:
        if all(remark.text != earlier.text for earlier in self._remarks):
            self._remarks.append(remark)

    def _decoded(self, stored: Any, mdh: Any) -> list[Waveform]:
        # twixtools divides the unit's counts by these.
        decode, full_scale = (self._pmu.PMUblockVA, 4095) if self._xa_release else (self._pmu.PMUblock, 4096)
        with contextlib.redirect_stdout(io.StringIO()):
            packet = decode(stored.data, set())
        if not packet.signal:
            raise ValueError("no known channel")
        first_id = len(_SIGNALS) if stored.hdr.id.startswith(b"PMULearnPhase") else 0
        found = []
        for waveform_id, (_, _, channels) in enumerate(_SIGNALS, first_id):
            if names := [name for name in channels if len(packet.signal.get(name, ()))]:
                leads = np.rint(np.stack([packet.signal[name] for name in names]) * full_scale)
                marks = _marks([packet.trigger.get(name, ()) for name in names], leads.shape[1])
                found.append(_waveform(np.vstack([leads, marks]).astype(np.uint32), waveform_id, packet, mdh))
        return found


def _marks(triggers: list[Array], samples: int) -> Array:
    """In XA the triggers are a channel of their own, at a rate of its own."""
    marks = np.zeros(samples)
    for each in filter(len, triggers):
        marks[np.flatnonzero(each) * samples // len(each)] = 1
    return marks


def _waveform(data: Array, waveform_id: int, packet: Any, mdh: Any) -> Waveform:
    header = np.zeros((), WAVEFORM_HEADER)
    header["version"], header["waveform_id"] = 1, waveform_id
    header["measurement_uid"], header["scan_counter"] = mdh.MeasUID % 2**32, mdh.ScanCounter
    header["channels"], header["number_of_samples"] = data.shape
    header["time_stamp"] = packet.timestamp
    header["sample_time_us"] = packet.duration * _DURATION_UNIT_US / data.shape[1]
    return Waveform(data, header)
