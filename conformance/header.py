"""The XML header: its structure, and whether its values can be meant."""

import math
from pathlib import Path
from typing import Any

from mrdnode.conformance.findings import Findings
from mrdnode.conformance.schema import check_against, check_structure
from mrdnode.core.errors import DataError
from mrdnode.core.standard import PROTON_HZ_PER_T
from mrdnode.formats.mrd.header import header_as_written


def check_header(raw: bytes, findings: Findings, schema: Path | None = None) -> Any:
    """As much of the `ismrmrdHeader` as can be read, if any."""
    if raw.endswith(b"\0") and not raw.startswith(b"\xff\xfe"):
        findings.add("header.nul", "the header", f"{len(raw) - len(raw := raw.rstrip(bytes(1)))} NUL")
    check_structure(raw, findings)
    if schema:
        check_against(schema, raw, findings)
    try:
        header = header_as_written(raw)[0]
    except DataError:
        return None
    for number, encoding in enumerate(header.encoding):
        _check_spaces(encoding, f"encoding {number}", findings)
        _check_limits(encoding, f"encoding {number}", findings)
    _check_units(header, findings)
    for cited in header.measurementInformation.measurementDependency if header.measurementInformation else ():
        findings.add("header.dependency", "measurementDependency", f"{cited.dependencyType} {cited.measurementID}")
    return header


def _check_spaces(encoding: Any, place: str, findings: Findings) -> None:
    for name in ("encodedSpace", "reconSpace"):
        matrix, fov = (tuple(vars(part).values()) for part in vars(getattr(encoding, name)).values())
        if not min(matrix):
            findings.add("header.matrix", f"{place}, {name}", matrix)
        if not (min(fov[:2]) >= 1 and fov[2] > 0 and max(fov) <= 5000):
            findings.add("header.field-of-view", f"{place}, {name}", f"{fov} mm")
    encoded, recon = encoding.encodedSpace.fieldOfView_mm, encoding.reconSpace.fieldOfView_mm
    if encoding.trajectory.value == "cartesian" and (recon.x > 1.05 * encoded.x > 0 or recon.y > 1.05 * encoded.y > 0):
        findings.add("header.field-of-view", place, f"{recon.x:g} × {recon.y:g} mm from {encoded.x:g} × {encoded.y:g}")


def _check_limits(encoding: Any, place: str, findings: Findings) -> None:
    for name, limit in vars(encoding.encodingLimits).items():
        if limit is None:
            continue
        where, found = f"{place}, {name}", f"{limit.minimum} to {limit.maximum}, centre {limit.center}"
        axis = {"kspace_encoding_step_1": "y", "kspace_encoding_step_2": "z"}.get(name)
        if limit.minimum > limit.maximum:
            findings.add("header.limits", where, found, subject=where)
        elif axis and encoding.trajectory.value in ("cartesian", "epi"):
            size, span = getattr(encoding.encodedSpace.matrixSize, axis), limit.maximum - limit.minimum + 1
            if not limit.minimum <= limit.center <= limit.maximum:
                findings.add("header.centre", where, found, subject=where)
            if not 0.9 * size <= span <= size:
                findings.add(
                    "header.matrix" if span > size else "header.coverage",
                    where,
                    f"{found}, in a matrix of {size}",
                    subject=where,
                )


def _check_units(header: Any, findings: Findings) -> None:
    frequency_hz, system = header.experimentalConditions.H1resonanceFrequency_Hz, header.acquisitionSystemInformation
    field_t = system and system.systemFieldStrength_T
    if not 1e4 <= frequency_hz <= 1.5e9 or (
        field_t and not math.isclose(frequency_hz, field_t * PROTON_HZ_PER_T, rel_tol=0.1)
    ):
        findings.add(
            "header.frequency",
            "H1resonanceFrequency_Hz",
            f"{frequency_hz} Hz" + (f" at {field_t:g} T" if field_t else ""),
        )
    for name, least_ms, most_ms in (("TR", 0.5, 1e5), ("TE", 0, 1e4)) if header.sequenceParameters else ():
        for time_ms in getattr(header.sequenceParameters, name):
            if not least_ms <= time_ms <= most_ms:
                findings.add("header.timing", f"sequenceParameters.{name}", f"{time_ms:g} ms", subject=name)
