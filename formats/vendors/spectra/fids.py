"""What the formats of spectroscopy share: FIDs with their voxel become readouts, after those of a water reference."""

import datetime
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mrdnode.core.errors import CutShort, DataError
from mrdnode.core.messages import Acquisitions, Text
from mrdnode.core.standard import DIRECTIONS, Array, Flag, bits, ismrmrd
from mrdnode.core.vendors import vendor_of
from mrdnode.formats.source import Source
from mrdnode.formats.unstated import no_directions, no_field_of_view
from mrdnode.formats.vendors.facts import Facts, in_blocks, readouts, source_of
from mrdnode.formats.vendors.side_files import beside

_MHZ_PER_T = {
    "1H": 42.577,
    "2H": 6.536,
    "3He": 32.434,
    "7Li": 16.546,
    "13C": 10.708,
    "17O": 5.772,
    "19F": 40.078,
    "23Na": 11.262,
    "31P": 17.235,
    "129Xe": 11.777,
}
_MOST_COUNT = 2**16 - 1  # of the samples, channels and counters of a readout
_SPACE_COUNTERS = ("segment", "kspace_encode_step_1", "kspace_encode_step_2")  # along x, y and z, as in CSI
_SAME_VOXEL_MM = 0.5


class Place(NamedTuple):
    """Of the voxels, in the patient's axes (LPS)."""

    position_mm: Array  # of the voxel at `N // 2`
    axes: Array  # [(x, y, z), 3]
    voxel_mm: Array


class Part(NamedTuple):
    """Some FIDs of a file. A line above the carrier turns as exp(+2πi f t)."""

    data: Array  # [FID, coil, sample]; of several voxels, [FID, coil, sample, z, y, x]
    counters: Mapping[str, Array]  # a value for each FID


@dataclass(frozen=True, kw_only=True)
class Fids:
    """A file's own facts. `facts` needs only those that the fields here do not give."""

    path: Path
    facts: Facts
    nucleus: str
    samples: int
    dwell_s: float
    place: Place | None
    parts: Callable[[], Iterator[Part]]
    remarks: Sequence[Text] = field(default_factory=tuple)

    def __post_init__(self) -> None:
        if not (0 < self.dwell_s < 1 and 0 < self.facts.frequency_hz < 1e10):
            raise DataError(f"{self.path} has a dwell time or a spectrometer frequency that cannot be right")
        sizes = (self.samples, self.facts.channels, *self.facts.matrix, *self.facts.counts.values())
        if not all(0 < size <= _MOST_COUNT for size in sizes):
            raise DataError(f"{self.path} must have from 1 to {_MOST_COUNT} samples, coils and FIDs")

    @property
    def is_single_voxel(self) -> bool:
        return max(self.facts.matrix) == 1


def fids_source(fids: Fids, read: Callable[[Path], Fids]) -> Source:
    """`read` opens a further file of the same format, which may be the water reference."""
    remarks = [*fids.remarks, *([] if fids.place else [no_field_of_view(), no_directions()])]
    facts, water = _completed(fids), _water_reference(fids, read, remarks) if fids.is_single_voxel else None

    def blocks() -> Iterator[Acquisitions]:
        count = 0
        for each, flags in [(water, bits(Flag.CALIBRATION)), (fids, bits())]:
            parts = each.parts() if each else iter(())
            for data, counters in parts if fids.is_single_voxel else _phase_encoded(parts, facts):
                yield readouts(data, count, flags=flags, sample_time_us=fids.dwell_s * 1e6, **_placed(fids), **counters)
                count += len(data)

    return source_of(fids.path, facts, _with_an_end(blocks()), int(np.prod(list(facts.counts.values()))), remarks)


def _with_an_end(blocks: Iterator[Acquisitions]) -> Iterator[Acquisitions]:
    """Other servers wait for these flags."""
    held = None
    try:
        for block in blocks:
            yield from [held] if held else []
            held = block
    except CutShort:
        yield from [held] if held else []
        raise
    if held:
        held.headers["flags"][-1] |= bits(Flag.LAST_IN_SLICE, Flag.LAST_IN_MEASUREMENT)
        yield held


def _completed(fids: Fids) -> Facts:
    nucleus = next((name for name in _MHZ_PER_T if name.lower() == fids.nucleus.lower()), None)
    if nucleus is None:
        raise DataError(f"{fids.path} is of the nucleus '{fids.nucleus}'; these are known: {', '.join(_MHZ_PER_T)}")
    facts = fids.facts
    encoded = {} if fids.is_single_voxel else dict(zip(_SPACE_COUNTERS, facts.matrix, strict=True))
    return replace(
        facts,
        fov_mm=(fids.place.voxel_mm * facts.matrix).tolist() if fids.place else (0, 0, 0),
        counts={**facts.counts, **encoded},
        centres={name: size // 2 for name, size in encoded.items()},
        # The true field, by which the frequency is known to be the observed nucleus's and not the proton's.
        field_t=round(facts.frequency_hz / 1e6 / _MHZ_PER_T[nucleus], 4),
        sequence_type="SingleVoxelSpectroscopy" if fids.is_single_voxel else "ChemicalShiftImaging",
        user={**facts.user, "nucleus": nucleus},
    )


def _placed(fids: Fids) -> dict[str, Any]:
    if fids.place is None:
        return {}
    return {"position": fids.place.position_mm, **dict(zip(DIRECTIONS, fids.place.axes, strict=True))}


def _phase_encoded(parts: Iterator[Part], facts: Facts) -> Iterator[Part]:
    """These formats hold voxels, and readouts are of k-space. The chain undoes this transform, by the same sign."""
    transform = np.fft.ifftn if vendor_of(facts.header()).spatial_sign > 0 else np.fft.fftn
    steps, space = np.indices(facts.matrix[::-1]).reshape(3, -1)[::-1], (-3, -2, -1)
    for data, counters in parts:
        for number, voxels in enumerate(data):
            kspace = np.fft.fftshift(transform(np.fft.ifftshift(voxels, space), axes=space, norm="ortho"), space)
            points = np.moveaxis(kspace.reshape(*voxels.shape[:2], -1), 2, 0)
            own = {name: values[number] for name, values in counters.items()}
            for rows in in_blocks(len(points), points[0].nbytes):
                yield Part(points[rows], own | dict(zip(_SPACE_COUNTERS, steps[:, rows], strict=True)))


def _water_reference(fids: Fids, read: Callable[[Path], Fids], remarks: list[Text]) -> Fids | None:
    if not (path := beside(fids.path, *_reference_names(fids.path.name))):
        return None
    try:
        water = read(path)
        difference = _difference(fids, water)
    except DataError as error:
        remarks.append(Text(f"the water reference was not used: {error}", "warning"))
        return None
    if difference:
        remarks.append(Text(f"{path} belongs to another scan, and was not used: {difference}", "warning"))
        return None
    remarks.append(Text(f"the water reference is {path.name}"))
    return water


def _reference_names(name: str) -> list[str]:
    """As Philips names it, as BIDS does, and as spec2nii does."""
    names = [
        re.sub(r"(?i)^(.*[-_])act(?![a-z])", r"\1ref", name),
        re.sub(r"(?i)_svs\.", "_mrsref.", name),
        re.sub(r"(?i)\.\w+(\.gz)?$", r"_ref\g<0>", name),
    ]
    return [each for each in names if each != name]


def _difference(fids: Fids, water: Fids) -> str | None:
    if water.nucleus != fids.nucleus or abs(water.facts.frequency_hz / fids.facts.frequency_hz - 1) > 1e-5:
        return "its frequency differs"
    if not np.isclose(water.dwell_s, fids.dwell_s, rtol=1e-3, atol=0):
        return "its dwell time differs"
    ours, theirs = (np.hstack([*map(np.ravel, each.place)]) if each.place else np.zeros(15) for each in (fids, water))
    if not water.is_single_voxel or not np.allclose(ours, theirs, atol=_SAME_VOXEL_MM):
        return "its voxel lies elsewhere"
    return None


class Entries:
    """The `key: value` lines of a header in text."""

    def __init__(self, raw: bytes, path: Path) -> None:
        try:
            text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8")
        except UnicodeDecodeError:
            text = raw.decode("latin-1")
        lines = (line.partition(":") for line in text.splitlines())
        self._values, self._path = {key.strip(): value.strip().strip('"') for key, _, value in lines}, path

    def text(self, key: str) -> str:
        return self._values.get(key, "")

    def number(self, key: str, default: float | None = None) -> float:
        if not self.text(key) and default is not None:
            return default
        with suppress(ValueError):
            if np.isfinite(value := float(self.text(key).replace(",", "."))):  # Some consoles write decimal commas.
                return value
        raise DataError(f"{self._path} has no number for {key}; is it cut short?")

    def numbers(self, *keys: str) -> Array:
        return np.array([self.number(key) for key in keys])


def require_size(path: Path, found: int, expected: int, stated_by: str) -> None:
    sizes = f"it has {found} bytes of samples, not {expected}"
    if found < expected:
        raise CutShort(f"{path} is cut short, or is not the scan that {stated_by} describes: {sizes}")
    if found > expected:
        raise DataError(f"{path} is not the scan that {stated_by} describes: {sizes}")


def subject(name: object, identifier: object, born: object) -> dict[str, Any]:
    """For `Facts.subject`. The date is its digits, with any marks between them."""
    fields: dict[str, Any] = {"patientName": name and str(name), "patientID": identifier and str(identifier)}
    with suppress(ValueError):
        fields["patientBirthdate"] = datetime.datetime.strptime(re.sub(r"\D", "", str(born))[:8], "%Y%m%d").date()
    return {key: value for key, value in fields.items() if value}


def patient_position(words: str) -> str | None:
    """From DICOM's letters, or from Philips' words."""
    initials = "".join(word[0] for word in re.findall(r"[a-z]+", words.lower())).upper()
    known = {member.value for member in ismrmrd.xsd.patientPositionType}
    return next((each for each in (words.strip(), initials) if each in known), None)
