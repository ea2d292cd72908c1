"""Protocols: everything about one emulated scan, read from YAML."""

from collections.abc import Mapping
from copy import deepcopy
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field
from scipy.spatial.transform import Rotation

from mrdnode.core.documents import Document, Location
from mrdnode.core.errors import ChainError
from mrdnode.core.settings import Settings, validate
from mrdnode.core.standard import Array
from mrdnode.emulator import PROTOCOLS, SCANNERS
from mrdnode.emulator.coils import Receiver
from mrdnode.emulator.physiology import PhysiologySettings
from mrdnode.emulator.scanner import Scanner
from mrdnode.emulator.sequences.cartesian import Cartesian
from mrdnode.emulator.sequences.projections import Projections
from mrdnode.emulator.sequences.pulseq import PulseqFile
from mrdnode.emulator.sequences.radial import Radial, Radial3d
from mrdnode.emulator.subjects.brain import Ball, Brain
from mrdnode.emulator.subjects.chest import Chest
from mrdnode.emulator.subjects.head import Head
from mrdnode.emulator.subjects.images import ImageFile
from mrdnode.emulator.subjects.maps import Maps
from mrdnode.emulator.subjects.thorax import Thorax
from mrdnode.emulator.subjects.tubes import Tubes
from mrdnode.emulator.subjects.vessels import Vessels

Vector = tuple[float, float, float]

_LIKE_A_PATIENT = {
    "physiology.rr_variation": 0.05,
    "physiology.ectopic_beats": 0.02,
    "physiology.breath_variation": 0.1,
    "physiology.breath_hold_mismatch": 0.3,
}


class Placement(Settings):
    centre_mm: Vector = Field((0, 0, 0), description="Of the field of view, in patient coordinates.")
    rotation_deg: Vector = Field((0, 0, 0), description="From transverse: about the patient's x, then y, then z.")

    @property
    def axes(self) -> Array:
        """Rows: the gradient axes in patient coordinates."""
        return np.asarray(Rotation.from_euler("xyz", self.rotation_deg, degrees=True).as_matrix().T)


class Imperfections(Settings):
    gradient_delay_us: Vector = Field((0, 0, 0), description="How late each gradient axis is during readouts.")
    b0_offset_hz: float = Field(0, description="How far water is above the carrier.")
    b0_gradient_hz_per_mm: Vector = Field((0, 0, 0), description="A shim error along each gradient axis.")


class Protocol(Settings):
    description: str = ""
    scanner: Scanner
    sequence: Annotated[Radial | Radial3d | Cartesian | Projections | PulseqFile, Field(discriminator="kind")]
    subject: Annotated[
        Chest | Thorax | Brain | Head | Vessels | ImageFile | Maps | Tubes | Ball, Field(discriminator="kind")
    ]
    engine: Literal["fast", "bloch"] = Field("fast", description="Steady-state signals, or phase graphs.")
    phase_states: int | None = Field(
        None, ge=4, description="The most states that `bloch` follows. By default 32 to 1,024, fewer for more spins."
    )
    receiver: Receiver = Receiver()
    physiology: PhysiologySettings = PhysiologySettings()
    placement: Placement = Placement()
    imperfections: Imperfections = Imperfections()
    realistic: bool = Field(
        False, description="Be like a patient's scan: uneven heart, breath and breath-holds, and `when_realistic`."
    )
    when_realistic: dict[str, Any] = Field({}, description="What `realistic` changes besides, by dotted keys.")
    start_time_s: float = Field(36_000, ge=0, lt=86_400, description="The time of day at which the scan starts.")
    sequence_waveforms: bool = Field(False, description="Also send the gradients and the RF as waveforms.")


def load_protocol(name: str, settings: Mapping[str, Any] | None = None) -> Protocol:
    """A stock protocol, a YAML file or a `.seq` file. `settings` maps dotted keys to values."""
    if name.lower().endswith(".seq"):
        sequence = {"kind": "pulseq", "file": name}
        document = Document(name, {"sequence": sequence, "subject": {"kind": "brain"}, "engine": "bloch"})
        folder = Path()
    else:
        path = PROTOCOLS.file(name, Path())
        document, folder = PROTOCOLS.open(name, Path()), path.parent if path else Path()
    if not isinstance(document.value, dict):
        raise document.error((), "a protocol is 'key: value' pairs, with a sequence and a subject")
    values: dict[str, Any] = {"scanner": "3T", **document.value}
    _locate_files(values, folder)
    settings = dict(settings or {})
    if settings.get("realistic", values.get("realistic")) and isinstance(own := values.get("when_realistic", {}), dict):
        for key, value in (_LIKE_A_PATIENT | own).items():
            _override(values, str(key).split("."), deepcopy(value))
    origins: dict[Location, str] = {}

    def where(location: Location) -> str:
        overridden = (origins[location[:size]] for size in range(len(location), 0, -1) if location[:size] in origins)
        return next(overridden, document.where(location))

    _open_scanner(values, folder, where(("scanner",)))
    # Sections, and then their kinds, are set before the keys within them.
    for key, value in sorted(settings.items(), key=lambda item: (item[0].count("."), not item[0].endswith(".kind"))):
        origins[tuple(key.split("."))] = f"--set {key}"
        _override(values, key.split("."), deepcopy(value))
        _open_scanner(values, Path(), f"--set {key}")
    for section in values.values():
        if isinstance(section, dict) and isinstance(section.get("kind"), str):
            section["kind"] = section["kind"].lower()
    return validate(Protocol, values, where)


def _locate_files(values: dict[str, Any], folder: Path) -> None:
    """Those that a protocol names lie beside it."""
    for section in (each for each in values.values() if isinstance(each, dict)):
        for key, value in section.items():
            if isinstance(value, str) and (key == "file" or value.lower().endswith((".nii", ".nii.gz"))):
                section[key] = str(folder / value)


def _open_scanner(values: dict[str, Any], folder: Path, where: str) -> None:
    if isinstance(name := values["scanner"], str):
        try:
            document = SCANNERS.open(
                {stock.lower(): stock for stock in SCANNERS.names()}.get(name.lower(), name), folder
            )
        except ChainError as error:
            raise ChainError(f"{where}: {error}") from error
        values["scanner"] = validate(Scanner, document.value, document.where).model_dump()


def _override(values: dict[str, Any], path: list[str], value: Any) -> None:
    for key in path[:-1]:
        if not isinstance(values.get(key), dict):
            values[key] = {}
        values = values[key]
    if path[-1] == "kind" and str(value).lower() != str(values.get("kind")).lower():
        values.clear()  # The other keys belonged to the kind that was there.
    values[path[-1]] = value
