"""A scan that is being read, and what a format needs to offer one."""

import io
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from mrdnode.core.errors import DataError
from mrdnode.core.messages import Image, Message, Text
from mrdnode.formats.mrd.header import read_header
from mrdnode.formats.mrd.wire import ConfigName, ConfigText


@dataclass
class Source:
    """A scan that is being read. `messages` can be gone through once."""

    name: str
    xml: bytes | None
    messages: Iterator[Message]
    config: ConfigName | ConfigText | None = None
    parameters: str | None = None  # FIRE's JSON
    fraction_read: Callable[[], float | None] = lambda: None
    live: bool = True  # Someone may be waiting for each image; not so with a file.
    remarks: list[Text] = field(default_factory=list)  # for the user; they may come up while reading

    def header(self) -> tuple[Any, str | None]:
        """The repaired `ismrmrdHeader`, and a warning if it needed repair."""
        if self.xml is None:
            if isinstance(next(self.messages, None), Image):
                raise DataError(f"{self.name} holds reconstructed images, not raw data")
            raise DataError(f"{self.name} has no XML header before its data")
        return read_header(self.xml)


class Request(NamedTuple):
    """A regular file that is to be read."""

    path: Path
    file: io.FileIO
    group: str | None  # which of its scans
    partial: bool  # A file that is cut short is no error.
    stack: ExitStack  # holds what must stay open while the scan is read


class Reader(NamedTuple):
    """A format of raw data. Its bytes decide; its `endings` only help to find such files in a folder."""

    endings: tuple[str, ...]
    recognises: Callable[[Path], bool]
    open: Callable[[Request], Source]


def imported_on_use(module: str) -> Callable[[Request], Source]:
    """The `open_scan` of a module in `formats/vendors`, which files of other formats need not wait for."""

    def open_scan(request: Request) -> Source:
        source: Source = import_module(f"mrdnode.formats.vendors.{module}").open_scan(request)
        return source

    return open_scan
