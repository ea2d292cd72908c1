"""Warnings of what a vendor's file does not state. Each names the `--header` options that give it."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

from mrdnode.core.messages import Text


@dataclass(frozen=True, eq=False)
class Unstated(Text):
    keys: tuple[str, ...] = ()  # Once the user has given these, there is nothing to warn of.


def unstated(what: str, options: Mapping[str, str], meanwhile: str = "") -> Unstated:
    """`options` are the keys of `--header`, each with a word that stands for its value."""
    flags = " ".join(f"--header {key}={value}" for key, value in options.items())
    consequence = f", so {meanwhile}" if meanwhile else ""
    return Unstated(f"the file does not state {what}{consequence}; give {flags}", "warning", tuple(options))


def no_field_of_view(axes: str = "xyz") -> Unstated:
    options = {f"encoding.reconSpace.fieldOfView_mm.{axis}": "MM" for axis in axes}
    return unstated("the field of view", options, "a pixel is called 1 mm wide")


def no_echo_times() -> Unstated:
    return unstated("the echo times", {"sequenceParameters.TE": "[MS,...]"})


def no_frequency() -> Unstated:
    return unstated("the resonance frequency", {"experimentalConditions.H1resonanceFrequency_Hz": "HZ"})


def still_open(remarks: Iterable[Text], given: Collection[str]) -> list[Text]:
    """Without the warnings that the `given` keys of `--header` answer."""
    keys = {".".join(name for name in key.split(".") if not name.isdecimal()) for key in given}
    return [remark for remark in remarks if not (isinstance(remark, Unstated) and keys.issuperset(remark.keys))]
