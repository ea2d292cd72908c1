"""What an operator can set for `mrdnode serve`."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from pydantic import Field, IPvAnyNetwork, model_validator

from mrdnode.core.documents import Document, Location, parse_document, read_document
from mrdnode.core.errors import ChainError
from mrdnode.core.limits import MOST_IMAGE_GB, Limits
from mrdnode.core.settings import Settings, validate

_PREFIX = "MRDNODE_"


class NodeSettings(Settings):
    host: str = Field("127.0.0.1", min_length=1, description="The address to listen on.")
    port: int = Field(9002, ge=0, lt=2**16, description="0 takes any free port.")
    allow: list[IPvAnyNetwork] = Field([], description="If not empty, the only addresses or networks that may connect.")
    tls_certificate: Path | None = Field(
        None, description="The node's certificate, in PEM. With one, only TLS is spoken."
    )
    tls_key: Path | None = Field(None, description="Its key, unless that is in the same file.")
    tls_client_ca: Path | None = Field(None, description="If given, clients need a certificate that it has signed.")
    health_port: int | None = Field(
        None, ge=0, lt=2**16, description="If given, /health and /metrics are served on it."
    )
    workers: int = Field(
        2, ge=1, le=256, description="How many scans run side by side. Further ones are spooled and wait."
    )
    most_connections: int = Field(100, ge=1, le=200, description="Further clients are refused.")
    idle_timeout_s: float = Field(600, gt=0, description="End a scan whose client neither sends nor reads for so long.")
    hang_timeout_s: float = Field(
        60, gt=0, description="End a scan whose gadgets neither move data nor compute for so long."
    )
    busy_timeout_s: float = Field(
        1800, gt=0, description="End a scan whose gadgets compute for so long without moving data."
    )
    most_scan_gb: float = Field(200, gt=0, description="End a scan that sends more.")
    most_image_gb: float = Field(
        MOST_IMAGE_GB, gt=0, description="Refuse a scan if one image's k-space, on all coils, is larger."
    )
    memory_gb: float | None = Field(
        None, gt=0, description="For all running scans together; by default 75% of the machine's or the container's."
    )
    spool_folder: Path | None = Field(None, description="Where input waits; by default the system's temporary folder.")
    noise_folder: Path | None = Field(
        None, description="Where noise scans are kept; by default ~/.local/state/mrdnode/noise on Linux."
    )
    record_folder: Path | None = Field(None, description="If given, every scan's stream is saved there as it arrives.")
    record_gb: float = Field(50, gt=0, description="The oldest recordings are deleted to keep all within this size.")
    scheduler: str | None = Field(
        None, description="A Dask scheduler, for chains with per_slice, per_phase or per_repetition."
    )
    gadget_folders: list[Path] = Field([], description="Folders of Python files with further gadgets.")

    @property
    def limits(self) -> Limits:
        """Of a scan that has the node to itself."""
        return replace(Limits.stated(self.memory_gb), most_image_gb=self.most_image_gb)

    @model_validator(mode="after")
    def _tls_is_whole(self) -> Self:
        if (self.tls_key or self.tls_client_ca) and not self.tls_certificate:
            raise ValueError("tls_key and tls_client_ca need tls_certificate")
        return self


def load_settings(file: Path | None, **flags: Any) -> NodeSettings:
    """The file's settings, under those of the environment, under those of the flags that were given."""
    document = read_document(file) if file else Document("settings")
    saved = validate(NodeSettings, document.value or {}, document.where)
    values = {key: _beside(file, getattr(saved, key)) for key in saved.model_fields_set}
    origins = {}
    for key, field in NodeSettings.model_fields.items():
        if (text := os.environ.get(name := _PREFIX + key.upper())) is not None:
            listed = isinstance(field.default, list) and not text.startswith("[")
            values[key] = text if key == "host" else parse_document(f"[{text}]" if listed else text, name).value
            origins[key] = name
    values |= {key: value for key, value in flags.items() if value not in (None, [])}

    def where(location: Location) -> str:
        return origins.get(str(location[0]), "a flag") if location else "settings"

    return validate(NodeSettings, values, where)


def _beside(file: Path | None, value: Any) -> Any:
    if isinstance(value, list):
        return [_beside(file, item) for item in value]
    try:
        return file.parent / value.expanduser() if file and isinstance(value, Path) else value
    except RuntimeError:
        raise ChainError(f"{file}: there is no home folder for {value}; write the path in full") from None
