"""Warnings of what a vendor's file does not state. Each names the `--header` options that give it."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from mrdnode.core.messages import Text
from mrdnode.core.sampling import user_numbers
from mrdnode.core.standard import DIRECTIONS
from mrdnode.formats.mrd.header import header_as_written, read_header, write_header
from mrdnode.formats.source import Source

PLACE_UNKNOWN = "PlaceUnknown"  # A user parameter, by which an export knows that it must claim no place.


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
    warning = unstated("the field of view", options, "a pixel is called 1 mm wide")
    return replace(warning, keys=warning.keys[:2])  # A slice's thickness alone is left to the header's repair.


def no_echo_times() -> Unstated:
    return unstated("the echo times", {"sequenceParameters.TE": "[MS,...]"})


def no_directions() -> Unstated:
    options = dict.fromkeys((*DIRECTIONS, "position"), "[LEFT,BACK,HEAD]")
    return unstated("where the images lie in the patient", options, "their directions and position mean nothing")


def no_frequency() -> Unstated:
    return unstated("the resonance frequency", {"experimentalConditions.H1resonanceFrequency_Hz": "HZ"})


def still_open(remarks: Iterable[Text], given: Collection[str]) -> list[Text]:
    """Without the warnings that the `given` keys of `--header` answer."""
    keys = {".".join(name for name in key.split(".") if not name.isdecimal()) for key in given}
    return [remark for remark in remarks if not (isinstance(remark, Unstated) and keys.issuperset(remark.keys))]


def is_unplaced(header: Any) -> bool:
    return bool(header and user_numbers(header.userParameters).get(PLACE_UNKNOWN))


def take_answers(source: Source, given: Collection[str]) -> None:
    """Once the `given` keys of `--header` are in the XML: drop the warnings that they answer, and what follows."""
    remaining = still_open(source.remarks, given)
    answered = {remark.keys for remark in source.remarks if isinstance(remark, Unstated) and remark not in remaining}
    source.remarks[:] = remaining
    if not (answered and source.xml):
        return
    header = header_as_written(source.xml)[0]
    if no_field_of_view().keys in answered:
        written, repaired = (
            each.encoding[0].encodedSpace.fieldOfView_mm for each in (header, read_header(source.xml)[0])
        )
        written.x, written.y = repaired.x, repaired.y
        written.z = repaired.z if header.encoding[0].reconSpace.fieldOfView_mm.z else written.z
    if no_directions().keys in answered and (user := header.userParameters):
        user.userParameterLong = [each for each in user.userParameterLong if each.name != PLACE_UNKNOWN]
    source.xml = write_header(header)
