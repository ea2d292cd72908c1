"""Opens an output, which appears whole or not at all."""

import glob
import gzip
import io
import os
import re
import secrets
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Protocol

from mrdnode.core.errors import MrdnodeError, unknown
from mrdnode.core.messages import Image, Message, Text
from mrdnode.formats.images.dicom import DicomWriter
from mrdnode.formats.images.export import Receipt
from mrdnode.formats.images.nifti import NiftiWriter
from mrdnode.formats.images.npy import NpyWriter
from mrdnode.formats.images.pictures import GifWriter, PngWriter
from mrdnode.formats.mrd import wire
from mrdnode.formats.mrd.hdf5_writer import Hdf5Writer

Write = Callable[[Message], None]


class Writer(Protocol):
    def write(self, message: Message) -> None: ...

    def finish(self) -> Receipt | None:
        """A format that holds all that it is given needs no receipt."""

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


class Sink:
    """Call it with each message. Its receipt is final once the output is closed."""

    def __init__(self, writer: Writer) -> None:
        self._writer, self.receipt = writer, Receipt()

    def __call__(self, message: Message) -> None:
        self._writer.write(message)
        self.receipt.images += isinstance(message, Image)


_ONE_FILE_WRITERS: dict[str, Callable[[Path], Writer]] = {
    "h5": Hdf5Writer,
    "stream": StreamWriter,
    "png": PngWriter,
    "gif": GifWriter,
    "npy": NpyWriter,
}
WRITERS = (*_ONE_FILE_WRITERS, "nii", "dicom")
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
def open_sink(target: str | Path, chosen_format: str | None = None, *, force: bool = False) -> Iterator[Sink]:
    """Open a file, or `-` for a stream on standard output."""
    kind = format_of(target, chosen_format)
    if str(target) == "-":
        if os.isatty(1):
            raise MrdnodeError("a message stream is binary; redirect standard output, or name a file")
        with _finishing(StreamWriter(1)) as sink:
            yield sink
    elif kind == "dicom":
        with _whole_folder(Path(target), force=force) as path, _finishing(DicomWriter(path)) as sink:
            yield sink
    elif kind == "nii":
        with _nifti_files(Path(target), force=force) as sink:
            yield sink
    else:
        with whole_file(Path(target), force=force) as path, _finishing(_ONE_FILE_WRITERS[kind](path)) as sink:
            yield sink


@contextmanager
def _finishing(writer: Writer) -> Iterator[Sink]:
    sink = Sink(writer)
    try:
        yield sink
        sink.receipt = writer.finish() or sink.receipt
    except BaseException:
        with suppress(Exception):  # The first failure is the one to report.
            writer.abandon()
        raise


@contextmanager
def _nifti_files(target: Path, *, force: bool) -> Iterator[Sink]:
    """No file appears until all are written, and `target` appears last."""
    stem = re.sub(r"(?i)(\.nii)?(\.gz)?$", "", target.name)
    ending, written = target.name.removeprefix(stem), set[Path]()
    with ExitStack() as files:

        def beside(label: str) -> tuple[Path, Path]:
            written.add(name := target.with_name(f"{stem}_{label}{ending}"))
            return name, files.enter_context(whole_file(name, force=force))

        with _finishing(NiftiWriter(files.enter_context(whole_file(target, force=force)), beside)) as sink:
            yield sink
    for path in sorted(set(target.parent.glob(f"{glob.escape(stem)}_series[0-9]*{glob.escape(ending)}")) - written):
        sink.receipt.remarks.append(Text(f"{path} was there before, and is not of this result", "warning"))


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
