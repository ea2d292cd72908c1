"""An output that appears whole or not at all, and what a format needs to offer one."""

import errno
import os
import secrets
import shutil
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Protocol

from mrdnode.core.errors import MrdnodeError
from mrdnode.core.messages import Image, Message, Text
from mrdnode.formats.mrd.wire import DicomFile

Write = Callable[[Message], None]

_NO_ROOM = (errno.ENOSPC, errno.EFBIG, errno.EDQUOT, errno.EROFS)


@dataclass
class Receipt:
    """The number of images that an output holds, and how it differs from what it was given."""

    images: int = 0
    remarks: list[Text] = field(default_factory=list)


class Writer(Protocol):
    def write(self, message: Message) -> None: ...

    def finish(self) -> Receipt | None:
        """A format that holds all that it is given needs no receipt."""

    def abandon(self) -> None: ...


class Sink:
    """Call it with each message. Its receipt is final once the output is closed."""

    def __init__(self, writer: Writer) -> None:
        self._writer, self.receipt = writer, Receipt()

    def __call__(self, message: Message) -> None:
        self._writer.write(message)
        self.receipt.images += isinstance(message, Image | DicomFile)


@contextmanager
def finishing(writer: Writer) -> Iterator[Sink]:
    sink = Sink(writer)
    try:
        yield sink
        sink.receipt = writer.finish() or sink.receipt
    except BaseException:
        with suppress(Exception):  # The first failure is the one to report.
            writer.abandon()
        raise


@contextmanager
def writing(target: object) -> Iterator[None]:
    """Names the place and the cause when a disk is full, in whatever words a library has wrapped that."""
    try:
        yield
    except MrdnodeError:
        raise
    except Exception as error:
        cause: BaseException | None = error
        while cause and getattr(cause, "errno", None) not in _NO_ROOM:
            cause = cause.__cause__ or cause.__context__
        if isinstance(cause, OSError) and cause.errno:
            raise MrdnodeError(f"cannot write {target}: {os.strerror(cause.errno)}") from error
        raise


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
        with writing(target):
            yield scratch
            scratch.replace(real)
    finally:
        scratch.unlink(missing_ok=True)


@contextmanager
def whole_folder(target: Path, *, force: bool) -> Iterator[Path]:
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
        shutil.rmtree(scratch, ignore_errors=True)
        raise MrdnodeError(f"cannot write {target}: {error.strerror}") from error
    try:
        with writing(target):
            yield scratch / "new"
        files = list((scratch / "new").iterdir())
        if real.exists():
            real.rename(scratch / "old")
        (files[0] if len(files) == 1 and real.suffix.lower() == ".dcm" else scratch / "new").rename(real)
    finally:
        shutil.rmtree(scratch)


Opener = Callable[[Path, bool], AbstractContextManager[Sink]]  # of a target, which is replaced only if forced


class Format(NamedTuple):
    """A format of output. `name` is for `--format`."""

    name: str
    endings: tuple[str, ...]
    open: Opener


def one_file(writer: Callable[[Path], Writer]) -> Opener:
    @contextmanager
    def opened(target: Path, force: bool) -> Iterator[Sink]:
        with whole_file(target, force=force) as path, finishing(writer(path)) as sink:
            yield sink

    return opened
