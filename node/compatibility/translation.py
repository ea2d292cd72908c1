"""Turns Gadgetron's gadgets into steps of ours, by the tables in `config/compatibility/`."""

import copy
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

from mrdnode.core import ChainError
from mrdnode.core.documents import Document, Library, parse_document
from mrdnode.core.gadget import Catalogue
from mrdnode.core.loader import SCAN_KINDS, step_names
from mrdnode.core.standard import IMAGE_COUNTERS
from mrdnode.node.compatibility.gadgetron_xml import Gadgets, gadgets_in

NOISE_ONLY = Document("noise", {"description": "Keeps a noise scan for later scans.", "steps": []})

_EXTRACTS = ("extract_magnitude", "extract_real", "extract_imag", "extract_phase")


@cache
def _table(name: str) -> Any:
    return Library("table", "mrdnode.config.compatibility").stock(name).value


def names() -> list[str]:
    return [*_table("configs"), *_table("fire")]


def named(name: str, catalogue: Catalogue) -> Document:
    if name in _table("fire"):
        return Document(name, _table("fire")[name])
    return _translated(name, _stock_gadgets(name), catalogue)


def from_xml(raw: bytes, name: str, catalogue: Catalogue) -> Document:
    return _translated(name, gadgets_in(raw, name), catalogue)


def _stock_gadgets(name: str) -> Gadgets:
    """A config is a list of gadgets, or is `like` another one with some of them changed, left `without`, or added."""
    config = _table("configs")[name]
    base = _stock_gadgets(config["like"]) if "like" in config else []
    own = {f"{kind}Gadget": properties for kind, properties in config.get("gadgets", {}).items()}
    dropped = [f"{kind}Gadget" for kind in config.get("without", [])]
    kept = [(kind, {**properties, **own.pop(kind, {})}) for kind, properties in base if kind not in dropped]
    return [*kept, *own.items()]


def _translated(name: str, gadgets: Gadgets, catalogue: Catalogue) -> Document:
    known = _table("gadgets")["gadgets"]
    if lacking := [kind for kind, _ in gadgets if kind not in known]:
        raise ChainError(f"{name}: there is no equivalent of Gadgetron's {', '.join(dict.fromkeys(lacking))}")
    steps: list[Any] = []
    settings, warnings, stated = dict(_table("gadgets")["set"]), [], {}
    for kind, written in gadgets:
        entry = copy.deepcopy(known[kind])
        properties = stated[kind] = _with_defaults(written, entry, name)
        own: list[Any] = [{step: {}} if isinstance(step, str) else step for step in entry.get("steps", [])]
        steps += own
        settings |= entry.get("set", {})
        for key, value in _parameters(properties, entry.get("properties", {})):
            (settings if "." in key else next(iter(own[-1].values())))[key] = value
        warnings += _ignored(kind, properties, entry)
    if not steps:
        if settings["prewhiten.enabled"]:
            return NOISE_ONLY
        raise ChainError(f"{name} has no gadget that makes images")
    if "include" not in steps[0]:
        steps.insert(0, "given_images")
    chain = {"description": f"In place of Gadgetron's {name}.", "steps": steps, "warnings": warnings}
    present = step_names(Document(name, chain), catalogue, None, SCAN_KINDS[0])
    settings |= _derived(stated)
    return Document(
        name, chain | {"set": {key: value for key, value in settings.items() if key.split(".")[0] in present}}
    )


def _with_defaults(written: Mapping[str, Any], entry: Mapping[str, Any], config: str) -> dict[str, Any]:
    """Properties as numbers, truth values and words. One that is left empty has Gadgetron's default."""
    values = dict(entry.get("defaults", {}))
    for key, text in written.items():
        if text != "":
            try:
                value = parse_document(text, f"{config}: {key}").value if isinstance(text, str) else text
            except ChainError:
                value = text
            values[key] = value if isinstance(value, bool | int | float) else text
    if isinstance(mask := values.pop("extract_mask", None), int):
        values |= {key: True for bit, key in enumerate(_EXTRACTS) if mask >> bit & 1}
    return values


def _parameters(properties: Mapping[str, Any], keys: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """`keys` gives the property that each of our parameters takes; or a list of them, for one along x, y and z."""
    for key, source in keys.items():
        if isinstance(source, list):
            yield key, [value.lower() if isinstance(value := properties[each], str) else value for each in source]
        elif isinstance(source, dict):
            yield key, dict(_parameters(properties, source))
        elif source in properties:
            yield key, properties[source]


def _ignored(kind: str, properties: Mapping[str, Any], entry: Mapping[str, Any]) -> list[str]:
    """A warning for each property that asks for something that we do not do."""
    handled = {*_leaves(entry.get("properties", {})), *entry.get("handled", []), *_table("gadgets")["inert"]}
    only = entry.get("only", {})
    return [
        f"{kind}'s property {key} = {value} is not honoured"
        + (f"; the images are as for {' or '.join(map(str, only[key]))}" if key in only else "")
        for key, value in properties.items()
        if (str(value).lower() not in [str(each).lower() for each in only[key]] if key in only else key not in handled)
    ]


def _leaves(tree: Any) -> list[str]:
    if isinstance(tree, str):
        return [tree]
    return [leaf for branch in (tree.values() if isinstance(tree, dict) else tree) for leaf in _leaves(branch)]


def _derived(stated: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """The settings that follow from several properties together, such as which images share a calibration."""
    trigger, buffer, reference, eigen, recon, reduction = (
        stated.get(f"{kind}Gadget", {})
        for kind in (
            "AcquisitionAccumulateTrigger",
            "BucketToBuffer",
            "GenericReconCartesianReferencePrep",
            "GenericReconEigenChannel",
            "GenericReconCartesianGrappa",
            "CoilReduction",
        )
    )
    batch, n, s = (
        _counter(trigger, "trigger_dimension"),
        _counter(buffer, "N_dimension"),
        _counter(buffer, "S_dimension"),
    )
    averaged = [name for name, key in ((n, "N"), (s, "S")) if reference.get(f"average_all_ref_{key}", key == "N")]
    settings: dict[str, Any] = {
        "sort_frames.batch": batch,
        "sort_frames.by": _counter(trigger, "sorting_dimension"),
        "reference_lines.pool": [name for name in averaged if name and name != batch],
        "reference_lines.once": not reference.get("prepare_ref_always", True),
        "noise_deviation.over": n or "repetition",
        "gadgetron_series.g_factor": True,
        "gadgetron_series.snr": True,
    }
    if not eigen.get("upstream_coil_compression", True):
        settings |= {"grappa.source_energy": 0, "grappa.source_coils": 0}
    if not recon.get("downstream_coil_compression", True):
        settings |= {"grappa.target_energy": 0, "grappa.target_coils": 0}
    if (scaling := stated.get("GenericReconImageArrayScalingGadget")) and scaling["scalingFactor"] <= 0:
        settings |= {"scale.constant": False, "scale.factor": 1}
    if epi := stated.get("EPICorrGadget"):
        settings["correct_epi.drift"] = epi["B0CorrectionMode"] != "none"
        settings["correct_epi.degree"] = 4 if epi["OEPhaseCorrectionMode"] == "polynomial" else 1
    if reduction:
        settings["compress_coils.method"] = "pca-centre" if "PCACoilGadget" in stated else "first"
    return settings


def _counter(properties: Mapping[str, Any], key: str) -> str | None:
    name = str(properties.get(key, "")).lower()
    return name if name in IMAGE_COUNTERS else None
