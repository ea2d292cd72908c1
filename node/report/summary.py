"""What a file holds, for `info` and the report."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from mrdnode.core import Acquisitions, DataError, Image, Message, Scan, Waveform
from mrdnode.core.standard import WaveformId
from mrdnode.core.vendors import kinds_of, vendor_of
from mrdnode.formats.mrd.header_edits import provenance_of
from mrdnode.formats.source import Source


class Summary:
    def __init__(self, source: Source) -> None:
        self._name = source.name
        read: tuple[Any, str | None] = source.header() if source.xml else (None, None)
        self.header, self._warning = read
        self._readouts: Counter[tuple[str, int, int, int]] = Counter()
        self._counters: dict[str, set[int]] = defaultdict(set)
        self._waveforms: Counter[int] = Counter()
        self._images: Counter[tuple[int, tuple[int, ...], str, str]] = Counter()

    def add(self, message: Message) -> None:
        if isinstance(message, Acquisitions):
            columns, (_, coils, samples) = (
                0 if message.trajectory is None else message.trajectory.shape[2],
                message.data.shape,
            )
            kinds = kinds_of(message, vendor_of(self.header)).tolist()
            self._readouts.update((kind, coils, samples, columns) for kind in kinds)
            for counter in (message.idx.dtype.names or ())[:-1]:
                self._counters[counter].update(np.unique(message.idx[counter]).tolist())
        elif isinstance(message, Waveform):
            self._waveforms[int(message.header["waveform_id"])] += message.data.shape[1]
        elif isinstance(message, Image):
            self._images[
                message.series,
                message.data.shape,
                str(message.data.dtype),
                str(message.meta.get("SeriesDescription", "")),
            ] += 1

    def as_dict(self) -> dict[str, Any]:
        """Sizes are along (x, y, z)."""
        system, measurement = (
            getattr(self.header, name, None) for name in ("acquisitionSystemInformation", "measurementInformation")
        )
        made = provenance_of(self.header)
        return {
            "file": self._name,
            "system": {
                "vendor": system.systemVendor,
                "model": system.systemModel,
                "field_t": system.systemFieldStrength_T,
            }
            if system
            else {},
            "protocol": measurement and measurement.protocolName,
            "encodings": list(self._encodings()),
            "warning": self._warning,
            "readouts": [
                {"kind": kind, "count": count, "channels": coils, "samples": samples, "trajectory_columns": columns}
                for (kind, coils, samples, columns), count in self._readouts.items()
            ],
            "counters": {name: [min(values), max(values)] for name, values in self._counters.items() if max(values)},
            "waveforms": [{"id": number, "samples": samples} for number, samples in sorted(self._waveforms.items())],
            "series": [
                {
                    "number": number,
                    "images": count,
                    "matrix": shape[:0:-1],
                    "channels": shape[0],
                    "type": kind,
                    "description": text,
                }
                for (number, shape, kind, text), count in sorted(self._images.items())
            ],
            "made_by": made.get("mrdnode_version"),
            "chain": made.get("mrdnode_chain"),
        }

    def _encodings(self) -> Iterator[dict[str, Any]]:
        for number in range(len(self.header.encoding) if self.header else 0):
            with suppress(DataError):  # The warning says what is wrong with it.
                encoding = Scan(self.header).encoding(number)
                spaces = {"encoded": encoding.encoded, "recon": encoding.recon}
                sizes = {
                    name: {"matrix": space.shape[::-1], "fov_mm": space.fov_mm[::-1]} for name, space in spaces.items()
                }
                yield {
                    "number": number,
                    "trajectory": encoding.trajectory,
                    "acceleration": encoding.acceleration[::-1],
                    **sizes,
                }

    def rows(self) -> list[tuple[str, str]]:
        return [(name, text) for name, text in _rows(self.as_dict()) if text]


def _rows(found: dict[str, Any]) -> Iterator[tuple[str, str]]:
    system = found["system"]
    yield "file", found["file"]
    yield (
        "system",
        " ".join(
            filter(
                None,
                [system.get("vendor"), system.get("model"), system.get("field_t") and f"{system['field_t']:.3g} T"],
            )
        ),
    )
    yield "protocol", found["protocol"]
    for encoding in found["encodings"]:
        factor = f", acceleration {_by(encoding['acceleration'])}" if max(encoding["acceleration"]) > 1 else ""
        yield f"encoding {encoding['number']}", encoding["trajectory"] + factor
        for name in ("encoded", "recon"):
            yield f"  {name}", f"{_by(encoding[name]['matrix'])} over {_by(encoding[name]['fov_mm'])} mm"
    yield "warning", found["warning"]
    for each in found["readouts"]:
        columns = f", {each['trajectory_columns']}-column trajectory" * bool(each["trajectory_columns"])
        yield (
            "readouts",
            f"{each['count']} {each['kind']}: {each['channels']} channels × {each['samples']} samples{columns}",
        )
    yield "counters", ", ".join(f"{name} {low}..{high}" for name, (low, high) in found["counters"].items())
    for each in found["waveforms"]:
        name = f" ({WaveformId(each['id']).name.lower()})" if each["id"] in list(WaveformId) else ""
        yield f"waveform {each['id']}", f"{each['samples']} samples{name}"
    for each in found["series"]:
        layout = _by(each["matrix"]) + f" × {each['channels']} channels" * (each["channels"] > 1)
        description = f" ({each['description']})" * bool(each["description"])
        yield (
            f"series {each['number']}",
            f"{each['images']} image{'s' * (each['images'] > 1)} of {layout}, {each['type']}{description}",
        )
    yield "made by", found["made_by"] and f"mrdnode {found['made_by']}; --chain prints its chain"


def _by(values: Sequence[float]) -> str:
    return " × ".join(f"{value:.5g}" for value in values)
