"""The properties of Gadgetron's gadgets: the parameters that they become, and warnings of those that become none."""

from collections.abc import Iterator, Mapping
from typing import Any

from mrdnode.core import ChainError
from mrdnode.core.documents import parse_document
from mrdnode.core.standard import IMAGE_COUNTERS
from mrdnode.node.compatibility.stock import table

Properties = Mapping[str, Any]

_GENERIC_METHODS = ("FFT", "Grappa", "Spirit", "NonLinearSpirit2DT")
_EXTRACTS = ("extract_magnitude", "extract_real", "extract_imag", "extract_phase")


def with_defaults(written: Properties, entry: Mapping[str, Any], config: str) -> dict[str, Any]:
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


def parameters(properties: Properties, keys: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """`keys` gives the property that each of our parameters takes; or a list of them, as for one along x, y and z."""
    for key, source in keys.items():
        if isinstance(source, list):
            yield key, [value.lower() if isinstance(value := properties[each], str) else value for each in source]
        elif isinstance(source, dict):
            yield key, dict(parameters(properties, source))
        elif source in properties:
            yield key, properties[source]


def ignored(kind: str, properties: Properties, entry: Mapping[str, Any]) -> list[str]:
    """A warning for each property that asks for something that we do not do."""
    handled = {*_leaves(entry.get("properties", {})), *entry.get("handled", []), *table("gadgets")["inert"]}
    only = entry.get("only", {})
    return [
        f"{kind}'s property {key} = {value} is not honoured"
        + (f"; the images are as for {' or '.join(map(str, only[key]))}" if key in only else "")
        for key, value in properties.items()
        if (_plain(value) not in map(_plain, only[key]) if key in only else key not in handled)
    ]


def _plain(value: Any) -> Any:
    return value.lower() if isinstance(value, str) else value


def _leaves(tree: Any) -> list[str]:
    if isinstance(tree, str):
        return [tree]
    return [leaf for branch in (tree.values() if isinstance(tree, dict) else tree) for leaf in _leaves(branch)]


def derived(stated: Mapping[str, Properties]) -> dict[str, Any]:
    """The settings that follow from the properties of several gadgets together, which are given by class."""
    trigger = stated.get("AcquisitionAccumulateTriggerGadget", {})
    settings: dict[str, Any] = {
        "sort_frames.batch": counter(trigger, "trigger_dimension"),
        "sort_frames.by": counter(trigger, "sorting_dimension"),
        "noise_deviation.over": counter(stated.get("BucketToBufferGadget", {}), "N_dimension") or "repetition",
    }
    if any(f"GenericReconCartesian{kind}Gadget" in stated for kind in _GENERIC_METHODS):
        settings |= _calibration(stated)
    if "GenericReconCartesianNonLinearSpirit2DTGadget" in stated:
        settings["spirit.over"] = counter(stated.get("BucketToBufferGadget", {}), "N_dimension")
    if (scaling := stated.get("GenericReconImageArrayScalingGadget")) and _is_off(scaling["scalingFactor"]):
        settings |= {"scale.constant": False, "scale.factor": 1}
    if epi := stated.get("EPICorrGadget"):
        settings["correct_epi.drift"] = epi["B0CorrectionMode"] != "none"
        settings["correct_epi.degree"] = 4 if epi["OEPhaseCorrectionMode"] == "polynomial" else 1
    if "CoilReductionGadget" in stated:
        settings["compress_coils.method"] = "pca-centre" if "PCACoilGadget" in stated else "first"
    if gridding := stated.get("CPUGriddingReconGadget") or stated.get("GriddingReconGadget"):
        settings["grid.iterations"] = gridding["iteration_max"] if gridding["iterate"] else 0
        # On a CPU its images are hundreds of times brighter, and fill 16 bits at an SNR under 10.
        clips = "FloatToUShortGadget" in stated or "FloatToShortGadget" in stated
        if "CPUGriddingReconGadget" in stated and not (clips or gridding["iterate"]):
            settings["grid.scale"] = "gadgetron-cpu"
    return settings


def _is_off(factor: Any) -> bool:
    return isinstance(factor, int | float) and factor <= 0


def _calibration(stated: Mapping[str, Properties]) -> dict[str, Any]:
    """Which images share one, and on how many coils."""
    trigger, buffer, reference, eigen, recon = (
        stated.get(f"{kind}Gadget", {})
        for kind in (
            "AcquisitionAccumulateTrigger",
            "BucketToBuffer",
            "GenericReconCartesianReferencePrep",
            "GenericReconEigenChannel",
            "GenericReconCartesianGrappa",
        )
    )
    averaged = [
        counter(buffer, f"{axis}_dimension") for axis in "NS" if reference.get(f"average_all_ref_{axis}", axis == "N")
    ]
    pool = [name for name in averaged if name and name != counter(trigger, "trigger_dimension")]
    # Maps take their reference's phase out of the image, so Dixon's echoes must all have the same ones.
    for_dixon = "FatWaterGadget" in stated and "contrast" not in pool
    settings: dict[str, Any] = {
        "reference_lines.pool": pool,
        "reference_lines.once": for_dixon or not reference.get("prepare_ref_always", True),
    }
    if not eigen.get("upstream_coil_compression", True):
        settings |= {"grappa.source_energy": 0, "grappa.source_coils": 0}
    if not recon.get("downstream_coil_compression", True):
        settings |= {"grappa.target_energy": 0, "grappa.target_coils": 0}
    return settings


def counter(properties: Properties, key: str) -> str | None:
    name = str(properties.get(key, "")).lower()
    return name if name in IMAGE_COUNTERS else None
