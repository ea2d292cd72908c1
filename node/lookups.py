"""What `info`, `chains` and `gadgets` print."""

import inspect
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import yaml
from pydantic_core import to_jsonable_python

from mrdnode.core import Acquisitions, ChainError, DataError, Gadget, Image, Scan, Space, Waveform
from mrdnode.core.documents import Shelf
from mrdnode.core.errors import unknown
from mrdnode.core.gadget import signature_of
from mrdnode.core.settings import Settings, choices
from mrdnode.core.standard import WaveformId
from mrdnode.formats.sources import Source
from mrdnode.gadgets.routing import kinds_of
from mrdnode.node.catalogue import Catalogue
from mrdnode.node.pipeline import Pipeline


def table(rows: Sequence[tuple[str, str]]) -> str:
    width = max((len(name) for name, _ in rows), default=0)
    return "\n".join(f"{name:{width}}  {text}" for name, text in rows)


def list_shelf(shelf: Shelf) -> str:
    return table([(name, shelf.stock(name).value["description"]) for name in shelf.names()])


def show_chain(pipeline: Pipeline) -> str:
    """The chain with its includes and defaults written out, as a file to start from."""
    if pipeline.automatic:
        return f"auto chooses among: {', '.join(pipeline.chains)}"
    return "\n---\n".join(
        f"# {branch}\n" * (len(pipeline.chains) > 1)
        + as_yaml({"description": chain.description, "steps": [step.as_written() for step in chain.steps]})
        for branch, chain in pipeline.chains.items()
    )


def as_yaml(document: Any) -> str:
    return yaml.safe_dump(document, sort_keys=False, default_flow_style=None, width=110).rstrip()


def list_gadgets(catalogue: Catalogue) -> str:
    return table([(name, _documentation(catalogue[name]).partition("\n")[0]) for name in catalogue])


def show_gadget(name: str, catalogue: Catalogue) -> str:
    """As Markdown, which reads well in a terminal and makes the reference page."""
    if name not in catalogue:
        raise ChainError(unknown("gadget", name, catalogue))
    gadget = catalogue[name]
    takes, makes = (", ".join(kind.__name__ for kind in kinds) for kinds in signature_of(gadget))
    lines = [f"## {name}", "", _documentation(gadget), "", f"Takes {takes}. Makes {makes}.", ""]
    return "\n".join([*lines, *show_keys(gadget)]).rstrip()


def show_keys(model: type[Settings], but: Collection[str] = ()) -> Iterator[str]:
    for key, field in model.model_fields.items():
        if key not in but:
            value = field.get_default(call_default_factory=True)
            default = "required" if field.is_required() else f"default {_inline(to_jsonable_python(value))}"
            options = f"; one of {', '.join(words)}" if (words := choices(field.annotation)) else ""
            yield f"- `{key}` ({default}{options}): {field.description or ''}".rstrip(": ")


def _inline(value: Any) -> str:
    return yaml.safe_dump([value], default_flow_style=True).strip()[1:-1]


def _documentation(gadget: type[Gadget]) -> str:
    return inspect.cleandoc(gadget.__doc__ or "")


def show_file(source: Source) -> str:
    return table([("file", source.name), *(_header_rows(source) if source.xml else []), *_content_rows(source)])


def _header_rows(source: Source) -> Iterator[tuple[str, str]]:
    header, warning = source.header()
    if system := header.acquisitionSystemInformation:
        field = system.systemFieldStrength_T and f"{system.systemFieldStrength_T:.3g} T"
        if parts := [part for part in (system.systemVendor, system.systemModel, field) if part]:
            yield "system", " ".join(parts)
    if header.measurementInformation and header.measurementInformation.protocolName:
        yield "protocol", header.measurementInformation.protocolName
    for number in range(len(header.encoding)):
        with suppress(DataError):  # The warning says what is wrong with it.
            encoding = Scan(header).encoding(number)
            factor = f", acceleration {_by(encoding.acceleration)}" if max(encoding.acceleration) > 1 else ""
            yield f"encoding {number}", encoding.trajectory + factor
            yield "  encoded", _space(encoding.encoded)
            yield "  recon", _space(encoding.recon)
    if warning:
        yield "warning", warning


def _content_rows(source: Source) -> Iterator[tuple[str, str]]:
    readouts: Counter[tuple[str, str]] = Counter()
    counters: dict[str, set[int]] = defaultdict(set)
    waveforms: Counter[int] = Counter()
    images: Counter[tuple[int, str]] = Counter()
    for message in source.messages:
        if isinstance(message, Acquisitions):
            columns = "" if message.trajectory is None else f", {message.trajectory.shape[2]}-column trajectory"
            shape = f"{message.data.shape[1]} channels × {message.data.shape[2]} samples{columns}"
            readouts.update((kind, shape) for kind in kinds_of(message).tolist())
            for counter in (message.idx.dtype.names or ())[:-1]:
                counters[counter].update(np.unique(message.idx[counter]).tolist())
        elif isinstance(message, Waveform):
            waveforms[int(message.header["waveform_id"])] += message.data.shape[1]
        elif isinstance(message, Image):
            channels = f" × {len(message.data)} channels" if len(message.data) > 1 else ""
            description = f" ({message.meta['SeriesDescription']})" if "SeriesDescription" in message.meta else ""
            images[message.series, f"{_by(message.data.shape[1:])}{channels}, {message.data.dtype}{description}"] += 1
    for (kind, shape), count in readouts.items():
        yield "readouts", f"{count} {kind}: {shape}"
    if used := [f"{name} {min(values)}..{max(values)}" for name, values in counters.items() if max(values)]:
        yield "counters", ", ".join(used)
    for number, samples in sorted(waveforms.items()):
        name = f" ({WaveformId(number).name.lower()})" if number in list(WaveformId) else ""
        yield f"waveform {number}", f"{samples} samples{name}"
    for (series, layout), count in sorted(images.items()):
        yield f"series {series}", f"{count} image{'s' * (count > 1)} of {layout}"


def _by(values: Sequence[float]) -> str:
    return " × ".join(f"{value:.4g}" for value in reversed(values))


def _space(space: Space) -> str:
    return f"{_by(space.shape)} over {_by(space.fov_mm)} mm"
