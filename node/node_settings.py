"""What an operator can set for `mrdnode serve`."""

from pathlib import Path
from typing import Any

from pydantic import Field

from mrdnode.core.documents import Document, read_document
from mrdnode.core.settings import Settings, validate


class NodeSettings(Settings):
    host: str = Field("127.0.0.1", min_length=1, description="The address to listen on.")
    port: int = Field(9002, ge=0, lt=2**16, description="0 takes any free port.")
    idle_timeout_s: float = Field(600, gt=0, description="End a scan whose client neither sends nor reads for so long.")
    gadget_folders: list[Path] = Field([], description="Folders of Python files with further gadgets.")


def load_settings(file: Path | None, **flags: Any) -> NodeSettings:
    """The file's settings, under those of the flags that were given."""
    document = read_document(file) if file else Document("settings")
    settings = validate(NodeSettings, document.value or {}, document.where)
    folders = [file.parent / folder for folder in settings.gadget_folders] if file else []
    given = {name: value for name, value in flags.items() if value not in (None, [])}
    return settings.model_copy(update={"gadget_folders": folders, **given})
