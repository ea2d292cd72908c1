"""Opens an output, which appears whole or not at all."""

import gzip
import io
import os
import re
import secrets
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Protocol

from mrdnode.core.errors import MrdnodeError, unknown
from mrdnode.core.messages import Message
from mrdnode.formats import wire
from mrdnode.formats.dicom import DicomWriter
from mrdnode.formats.hdf5_writer import Hdf5Writer
from mrdnode.formats.nifti import NiftiWriter
from mrdnode.formats.npy import NpyWriter
from mrdnode.formats.pictures import GifWriter, PngWriter

Write = Callable[[Message], None]


class Writer(Protocol):
    def write(self, message: Message) -> None: ...

    def finish(self) -> None: ...

    def abandon(self) -> None: ...


class StreamWriter:
    """An abandoned stream has no close message, so its reader knows that it is not whole."""

    def __init__(self, target: Path | int) -> None:
        self._file: io.BufferedIOBase
        if isinstance(target, Path) and target.suffix.lower() == ".gz":
            self._file = gzip.GzipFile(target, "wb", compresslevel=1)
        else:
            self._file = io.BufferedWriter(io.FileIO(target, "w", closefd=isinstance(target, Path)))

    def write(self, message: Message) -> None:
        self._file.write(wire.encode(message))
        self._file.flush()

    def finish(self) -> None:
        self._file.write(wire.CLOSE)
        self._file.close()

    def abandon(self) -> None:
        self._file.close()


WRITERS: dict[str, Callable[[Path], Writer]] = {
    "h5": Hdf5Writer,
    "stream": StreamWriter,
    "png": PngWriter,
    "gif": GifWriter,
    "nii": NiftiWriter,
    "npy": NpyWriter,
    "dicom": DicomWriter,
}
_ENDINGS = {
    "hdf5": "h5",
    "mrd": "h5",
    "ismrmrd": "h5",
    "bin": "stream",
    "dcm": "dicom",
    **{name: name for name in WRITERS},
}


def format_of(target: str | Path, chosen: str | None = None) -> str:
    if chosen is not None:
        if chosen.lower() not in WRITERS:
            raise MrdnodeError(unknown("format", chosen, WRITERS))
        if str(target) == "-" and chosen.lower() != "stream":
            raise MrdnodeError(f"standard output carries a message stream, not {chosen}; name a file")
        return chosen.lower()
    ending = (
        "stream"
        if str(target) == "-"
        else Path(re.sub(r"(?i)(\.nii|\.stream|\.bin)\.gz$", r"\1", str(target))).suffix.lower().lstrip(".")
    )
    if ending not in _ENDINGS:
        raise MrdnodeError(f"the ending of {target} names no format; use .{', .'.join(sorted(_ENDINGS))}")
    return _ENDINGS[ending]


@contextmanager
def open_sink(target: str | Path, chosen_format: str | None = None, *, force: bool = False) -> Iterator[Write]:
    """Open a file, or `-` for a stream on standard output."""
    kind = format_of(target, chosen_format)
    if str(target) == "-":
        if os.isatty(1):
            raise MrdnodeError("a message stream is binary; redirect standard output, or name a file")
        with _finishing(StreamWriter(1)) as write:
            yield write
    else:
        whole = _whole_folder if kind == "dicom" else whole_file
        with whole(Path(target), force=force) as path, _finishing(WRITERS[kind](path)) as write:
            yield write


@contextmanager
def _finishing(writer: Writer) -> Iterator[Write]:
    try:
        yield writer.write
    except BaseException:
        with suppress(Exception):  # The first failure is the one to report.
            writer.abandon()
        raise
    writer.finish()


@contextmanager
def whole_file(target: Path, *, force: bool = False) -> Iterator[Path]:
    """A scratch path that becomes `target` if the block succeeds."""
    if target.exists() and not target.is_file():
        raise MrdnodeError(f"{target} is not a regular file; name a file to write")
    if target.exists() and target.stat().st_size and not force:
        raise MrdnodeError(f"{target} exists; give --force to replace it")
    real = target.resolve()
    scratch = real.with_name(f".{real.stem[:64]}-{secrets.token_hex(4)}.partial{real.suffix}")
    try:
        real.parent.mkdir(parents=True, exist_ok=True)
        scratch.touch()
    except OSError as error:
        raise MrdnodeError(f"cannot write {target}: {error.strerror}") from error
    try:
        yield scratch
        scratch.replace(real)
    finally:
        scratch.unlink(missing_ok=True)


@contextmanager
def _whole_folder(target: Path, *, force: bool) -> Iterator[Path]:
    """A scratch folder that becomes `target`; or whose one file does, if the target is named like such a file."""
    held = list(target.iterdir()) if target.is_dir() else [target] * target.exists()
    if held and not force:
        raise MrdnodeError(f"{target} exists; give --force to replace it")
    if any(path.suffix.lower() != ".dcm" or path.is_dir() for path in held):
        raise MrdnodeError(f"{target} is more than .dcm files, so it is not replaced; name a new folder")
    real = target.resolve()
    scratch = real.with_name(f".{real.stem[:64]}-{secrets.token_hex(4)}.partial")
    try:
        (scratch / "new").mkdir(parents=True)
    except OSError as error:
        raise MrdnodeError(f"cannot write {target}: {error.strerror}") from error
    try:
        yield scratch / "new"
        files = list((scratch / "new").iterdir())
        if real.exists():
            real.rename(scratch / "old")
        (files[0] if len(files) == 1 and real.suffix.lower() == ".dcm" else scratch / "new").rename(real)
    finally:
        shutil.rmtree(scratch)
