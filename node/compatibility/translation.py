"""Turns Gadgetron's gadgets into steps of ours, by the table `config/compatibility/gadgets.yaml`."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

from mrdnode.core import ChainError
from mrdnode.core.documents import Document
from mrdnode.core.gadget import Catalogue
from mrdnode.core.loader import GROUPS, SCAN_KINDS, step_names
from mrdnode.node.compatibility.gadgetron_xml import Part, every_part, parts_in
from mrdnode.node.compatibility.properties import Properties, counter, derived, ignored, parameters, with_defaults
from mrdnode.node.compatibility.stock import stock_parts, table, why_refused

_GATHERING = ("frames", "sort_frames")  # The steps up to these need the whole scan, and so are never shared out.


class WithoutImages(Document):
    """A config whose work is the node's own: to keep a noise scan, to record, or to answer."""


def named(name: str, catalogue: Catalogue) -> Document:
    if name in table("fire"):
        return Document(name, table("fire")[name])
    if reason := why_refused(name):
        raise ChainError(f"Gadgetron's {name} does not run here: {reason}")
    return _translated(name, stock_parts(name), catalogue)


def from_xml(raw: bytes, name: str, catalogue: Catalogue) -> Document:
    return _translated(name, parts_in(raw, name), catalogue)


def _translated(name: str, parts: Sequence[Part], catalogue: Catalogue) -> Document:
    known, kinds = table("gadgets")["gadgets"], [part.kind for part in every_part(parts)]
    if lacking := [kind for kind in kinds if kind not in known]:
        raise ChainError(f"{name}: there is no equivalent of Gadgetron's {', '.join(dict.fromkeys(lacking))}")
    translation = _Translation(name)
    steps = translation.steps(parts)
    if not steps:
        purposes = {known[kind].get("alone") for kind in kinds}
        if not kinds or "no images" in purposes:
            return WithoutImages(name, {"warnings": translation.warnings})
        if "given images" not in purposes:
            raise ChainError(f"{name} has no gadget that makes images")
    if not steps or "include" not in steps[0]:
        steps.insert(0, {"given_images": {"keep_index": True}})
    chain = {"description": f"In place of Gadgetron's {name}.", "steps": steps, "warnings": translation.warnings}
    present = step_names(Document(name, chain), catalogue, None, SCAN_KINDS[0])
    settings = translation.settings | derived(translation.stated)
    return Document(
        name, chain | {"set": {key: value for key, value in settings.items() if key.split(".")[0] in present}}
    )


@dataclass
class _Step:
    name: str
    values: Any
    group: str | None = None  # such as `per_slice`


@dataclass
class _Translation:
    config: str
    settings: dict[str, Any] = field(default_factory=lambda: dict(table("gadgets")["set"]))
    warnings: list[str] = field(default_factory=list)
    stated: dict[str, Properties] = field(default_factory=dict)  # by class

    def steps(self, stream: Sequence[Part]) -> list[Any]:
        """As a chain file has them."""
        steps: list[_Step] = []
        self._extend(steps, stream)
        entries: list[Any] = []
        for group, members in groupby(steps, lambda step: step.group):
            written = [{step.name: step.values} for step in members]
            entries += [{group: written}] if group else written
        return entries

    def _extend(self, steps: list[_Step], stream: Sequence[Part]) -> None:
        for part in stream:
            entry = copy.deepcopy(table("gadgets")["gadgets"][part.kind])
            properties = self.stated[part.kind] = with_defaults(part.properties, entry, self.config)
            start = len(steps)
            if "join" in entry:
                steps += self._fork(part, entry["join"])
            else:
                for inner in part.streams.values():
                    self._extend(steps, inner)
            if entry.get("shares_out"):
                _share_out(steps[start:], self._group(properties))
            own = _steps_of(entry.get("steps", []))
            self.settings |= entry.get("set", {})
            for key, value in parameters(properties, entry.get("properties", {})):
                (self.settings if "." in key else own[-1].values)[key] = value
            self.warnings += ignored(part.kind, properties, entry)
            _insert(steps, own, entry.get("before"))
            steps += _steps_of(entry.get("then", []))

    def _fork(self, merge: Part, join: dict[str, list[str]]) -> list[_Step]:
        gadget, keys = join.popitem()
        if sorted(merge.streams) != sorted(keys):
            raise ChainError(f"{self.config}: {merge.kind} merges the streams {' and '.join(keys)}")
        return [_Step("branches", {key: self.steps(merge.streams[key]) for key in keys}), _Step("join", gadget)]

    def _group(self, distributor: Properties) -> str:
        """A distributor of buffers hands out whatever the trigger has gathered."""
        trigger = self.stated.get("AcquisitionAccumulateTriggerGadget", {})
        wanted = f"per_{counter(distributor, 'parallel_dimension') or counter(trigger, 'trigger_dimension')}"
        return wanted if wanted in GROUPS else "per_slice"


def _steps_of(entries: Sequence[Any]) -> list[_Step]:
    return [_Step(entry, {}) if isinstance(entry, str) else _Step(*next(iter(entry.items()))) for entry in entries]


def _share_out(steps: Sequence[_Step], group: str) -> None:
    for step in reversed(steps):
        if step.name in (*_GATHERING, "include", "join"):
            return
        step.group = group


def _insert(steps: list[_Step], own: Sequence[_Step], before: str | None) -> None:
    place = next((place for place, step in enumerate(steps) if step.name == before), len(steps))
    steps[place:place] = own
