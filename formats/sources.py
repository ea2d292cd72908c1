"""Opens a scan from a file or a stream, whichever its bytes say it is."""

import io
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

from mrdnode.core.errors import CutShort, DataError
from mrdnode.core.messages import Message, Text
from mrdnode.formats.mrd import hdf5_source, streams
from mrdnode.formats.source import Reader, Request, Source
from mrdnode.formats.vendors import recognition, siemens
from mrdnode.formats.vendors.spectra import recognition as spectra

READERS = (
    recognition.FASTMRI,
    hdf5_source.READER,
    siemens.READER,
    streams.VERSION_2_READER,
    *spectra.READERS,
    *recognition.READERS,
    streams.READER,
)


@contextmanager
def open_source(
    source: str | os.PathLike[str] | BinaryIO, group: str | None = None, *, partial: bool = False
) -> Iterator[Source]:
    """Open a path, `-` for standard input, or a binary stream. If `partial`, one that is cut short is no error."""
    with ExitStack() as stack:
        opened = _opened(source, group, partial, stack)
        if partial:
            opened.messages = _up_to_the_cut(opened.messages, opened.remarks)
        yield opened


def _opened(source: str | os.PathLike[str] | BinaryIO, group: str | None, partial: bool, stack: ExitStack) -> Source:
    if not isinstance(source, str | os.PathLike):
        return streams.sniffed_stream(source, "the stream", None)
    path = Path(source)
    try:
        # Unbuffered, so that a block closes on what has arrived.
        file = stack.enter_context(io.FileIO(0, closefd=False) if source == "-" else io.FileIO(path))
    except OSError as error:
        raise DataError(f"cannot read {path}: {error.strerror}") from error
    if source == "-" or not path.is_file():
        return streams.sniffed_stream(file, "standard input" if source == "-" else str(path), None)
    return _reader_of(path).open(Request(path, file, group, partial, stack))


def _reader_of(path: Path) -> Reader:
    return next(reader for reader in READERS if reader.recognises(path))


def is_translated(path: Path) -> bool:
    """Whether the file is in a format from which we make the header and the readouts."""
    return path.is_file() and _reader_of(path) not in (hdf5_source.READER, streams.READER)


def _up_to_the_cut(messages: Iterator[Message], remarks: list[Text]) -> Iterator[Message]:
    try:
        yield from messages
    except CutShort as error:
        remarks.append(Text(f"{error}; what came before is used", "warning"))
