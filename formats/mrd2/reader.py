"""The binary stream of MRD version 2, of any release, as the messages of version 1."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, BinaryIO

import numpy as np

from mrdnode.core.errors import CutShort, DataError, describe
from mrdnode.core.messages import Acquisitions, Image, Message, MetaValue, Text, Waveform
from mrdnode.core.standard import ACQUISITION_HEADER, IMAGE_COUNTERS, IMAGE_HEADER, WAVEFORM_HEADER, Array, ImageType
from mrdnode.formats.mrd.header import read_header
from mrdnode.formats.mrd2.header import NS_PER_MS, header_xml, ns_per_tick
from mrdnode.formats.mrd2.yardl import Protocol
from mrdnode.formats.source import Source

Record = Mapping[str, Any]

_BLOCK_BYTES, _BLOCK_READOUTS = 2**21, 256
_COUNTERS = ("kspaceEncodeStep1", "kspaceEncodeStep2", *IMAGE_COUNTERS, "segment")  # in the order of `idx`
_PLACEMENT = ("position", "readDir", "phaseDir", "sliceDir", "patientTablePosition")
_HALF_RECONSTRUCTED = ("acquisitionbucket", "recondata", "imagearray")
_IMAGE_TYPES = {"imag": ImageType.IMAGINARY, **{kind.name.lower(): kind for kind in ImageType}}


def version_2_source(file: BinaryIO, name: str, *, live: bool) -> Source:
    protocol = Protocol(file, name)
    if protocol.name != "Mrd":
        raise DataError(f"{name} holds the Yardl protocol {protocol.name}, and not a scan of MRD version 2")
    header = protocol.value("header")
    source = Source(name, header and header_xml(header), iter(()), live=live)
    source.messages = _Translator(source).messages(protocol.items("data"))
    return source


class _Translator:
    def __init__(self, source: Source) -> None:
        self._source, self._readouts = source, 0
        self._tick_ns = ns_per_tick(source.xml and read_header(source.xml)[0])

    def messages(self, items: Iterator[tuple[str, Record]]) -> Iterator[Message]:
        try:
            for tag, values in self._runs(items):
                yield from self._translated(tag, values)
        except (LookupError, TypeError, ValueError, OverflowError) as error:
            raise DataError(
                f"{self._source.name} has an item that version 1 cannot hold, after {self._readouts} readouts: "
                f"{describe(error)}"
            ) from error

    def _runs(self, items: Iterator[tuple[str, Record]]) -> Iterator[tuple[str, list[Record]]]:
        """Readouts that make one block come together, unless someone may be waiting for them."""
        held: list[Record] = []
        layout = None
        try:
            for tag, value in items:
                is_readout = tag.lower() == "acquisition"
                earlier, layout = layout, _layout(value) if is_readout else None
                if held and (layout != earlier or _is_full(held)):
                    yield "acquisition", held
                    held = []
                if is_readout and not self._source.live:
                    held.append(value)
                else:
                    yield tag, [value]
        except CutShort:
            yield from [("acquisition", held)] if held else []
            raise
        yield from [("acquisition", held)] if held else []

    def _translated(self, tag: str, values: list[Record]) -> Iterator[Message]:
        kind = tag.lower()  # Its case differs between releases.
        if kind == "acquisition":
            yield self._block(values)
        elif kind in _HALF_RECONSTRUCTED:
            raise DataError(f"{self._source.name} holds {tag}, which is a stage within another reconstruction")
        elif kind.startswith("waveform"):
            yield self._waveform(values[0])
        elif kind.startswith("image"):
            yield self._image(values[0])
        else:
            self._remark(Text(f"items of the type {tag} have no place in version 1, and were left out"))

    def _remark(self, remark: Text) -> None:
        if all(remark.text != earlier.text for earlier in self._source.remarks):
            self._source.remarks.append(remark)

    def _ticks(self, ns: int | None) -> int:
        if ns and self._tick_ns == NS_PER_MS and ns % NS_PER_MS:
            doubt = "Siemens' time stamps are read as MRD's converter writes them, a tick to the ms, but these are not"
            self._remark(Text(f"{doubt} whole ms; times may come out 2.5 times too long", "warning"))
        return ((ns or 0) + self._tick_ns // 2) // self._tick_ns % 2**32

    def _stamps(self, head: Record) -> tuple[int, list[int]]:
        """The time of day, and the times since the triggers."""
        if "acquisitionTimeStampNs" not in head:
            return head["acquisitionTimeStamp"] or 0, _fitted(head["physiologyTimeStamp"], 3)
        since_triggers = [self._ticks(ns) for ns in head["physiologyTimeStampNs"]]
        return self._ticks(head["acquisitionTimeStampNs"]), _fitted(since_triggers, 3)

    def _block(self, values: Sequence[Record]) -> Acquisitions:
        data = np.array([value["data"] for value in values])
        trajectory = _trajectory(np.array([value["trajectory"] for value in values]), data.shape[2])
        shape = (*data.shape[1:], 0 if trajectory is None else trajectory.shape[2])
        headers = np.array([self._readout(_head(value), *shape) for value in values], ACQUISITION_HEADER)
        if any(value["phase"].any() for value in values if value.get("phase") is not None):
            self._remark(Text("the readouts carry a phase for each sample, which was not applied", "warning"))
        self._readouts += len(values)
        return Acquisitions(headers, data, trajectory, np.arange(self._readouts - len(values), self._readouts))

    def _readout(self, head: Record, coils: int, samples: int, dimensions: int) -> tuple[Any, ...]:
        """The fields of `ACQUISITION_HEADER`, in their order."""
        idx = head["idx"]
        return (
            1,
            head["flags"],
            head["measurementUid"],
            head["scanCounter"] or 0,
            *self._stamps(head),
            samples,
            coils,  # available
            coils,
            0,  # the channel mask
            *[head[name] or 0 for name in ("discardPre", "discardPost", "centerSample", "encodingSpaceRef")],
            dimensions,
            _dwell_us(head),
            *[head[name] for name in _PLACEMENT],
            (*[idx[name] or 0 for name in _COUNTERS], _fitted(idx["user"], 8)),
            _fitted(head["userInt"], 8),
            _fitted(head["userFloat"], 8),
        )

    def _waveform(self, value: Record) -> Waveform:
        header = np.zeros((), WAVEFORM_HEADER)
        fields = {
            "version": 1,
            "flags": value["flags"],
            "measurement_uid": value["measurementUid"],
            "scan_counter": value["scanCounter"],
            "time_stamp": value["timeStamp"] if "timeStamp" in value else self._ticks(value["timeStampNs"]),
            "channels": value["data"].shape[0],
            "number_of_samples": value["data"].shape[1],
            "sample_time_us": _dwell_us(value),
            "waveform_id": value["waveformId"],
        }
        for name, field in fields.items():
            header[name] = field
        return Waveform(value["data"], header)

    def _image(self, value: Record) -> Image:
        head, meta = _head(value), {name: _meta_value(values) for name, values in value["meta"].items()}
        counters: dict[str, Any] = {name: head[name] or 0 for name in IMAGE_COUNTERS}
        stamp, since_triggers = self._stamps(head)
        return Image(value["data"], np.zeros((), IMAGE_HEADER), meta).edited(
            version=1,
            flags=head["flags"],
            measurement_uid=head["measurementUid"],
            field_of_view=head["fieldOfView"],
            position=head["position"],
            read_dir=head["colDir"],
            phase_dir=head["lineDir"],
            slice_dir=head["sliceDir"],
            patient_table_position=head["patientTablePosition"],
            acquisition_time_stamp=stamp,
            physiology_time_stamp=since_triggers,
            image_type=_IMAGE_TYPES.get(head["imageType"], 0),
            image_index=head["imageIndex"] or 0,
            image_series_index=head["imageSeriesIndex"] or 0,
            user_int=_fitted(head["userInt"], 8),
            user_float=_fitted(head["userFloat"], 8),
            **counters,
        )


def _head(value: Record) -> Record:
    """Release 2.0 has the header's fields beside the data."""
    head: Record = value.get("head", value)
    return head


def _layout(readout: Record) -> tuple[Any, ...]:
    return readout["data"].shape, readout["trajectory"].shape, _head(readout)["encodingSpaceRef"] or 0


def _is_full(held: Sequence[Record]) -> bool:
    return len(held) >= _BLOCK_READOUTS or len(held) * held[0]["data"].nbytes >= _BLOCK_BYTES


def _fitted(values: list[Any], length: int) -> list[Any]:
    return (values + [0] * length)[:length]


def _dwell_us(head: Record) -> float:
    return float((head["sampleTimeNs"] or 0) / 1e3 if "sampleTimeNs" in head else head["sampleTimeUs"] or 0)


def _trajectory(stored: Array, samples: int) -> Array | None:
    """`[readout, sample, axis]`. The standard has the samples last, but its converter in Python has them first."""
    if not stored.size:
        return None
    if samples not in stored.shape[1:]:
        raise ValueError(f"a trajectory of {stored.shape[1:]} for {samples} samples")
    return np.ascontiguousarray(stored.swapaxes(1, 2)) if stored.shape[2] == samples else stored


def _meta_value(values: Sequence[Any]) -> MetaValue:
    """As text, like version 1's. After release 2.0 each comes with the tag of its type."""
    texts = [str(value[1] if isinstance(value, tuple) else value) for value in values]
    return texts[0] if len(texts) == 1 else texts
