"""Faults that users can mend. Each message names the cause in a line or two."""

import re
from collections.abc import Iterable
from difflib import get_close_matches
from importlib import import_module
from typing import Any

# Controls, which drive a terminal or break XML; marks that hide or reorder text; and what no encoding holds.
_UNPRINTABLE = re.compile(
    r"[\x00-\x1f\x7f-\x9f\u200b\u200e\u200f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufeff\ufffe\uffff]"
)


class MrdnodeError(Exception):
    """The data, the chain or the peer was at fault."""

    step: str | None = None  # the step of a chain that the message names

    def __str__(self) -> str:
        return printable(super().__str__())  # It may quote a file.


class ChainError(MrdnodeError):
    """A chain, protocol or setting cannot be used as written."""


class DataError(MrdnodeError):
    """The scan cannot be read or reconstructed. `readout` counts from 0 in the order of arrival."""

    def __init__(self, message: str, readout: int | None = None) -> None:
        super().__init__(message)
        self.readout = readout


class CutShort(DataError):
    """The input ends before it should. What came before is sound."""


def unknown(kind: str, name: object, known: Iterable[str], also: Iterable[str] = ()) -> str:
    """Word a failed look-up, with the nearest name or else all of them. Those in `also` are not listed."""
    names = sorted(known)
    nearest = get_close_matches(str(name).lower(), [*names, *also], n=1)
    if nearest:
        return f"unknown {kind} '{name}'; did you mean '{nearest[0]}'?"
    return f"unknown {kind} '{name}'; " + (f"choose from {', '.join(names)}" if names else "there are none")


def printable(text: str, kept: str = "") -> str:
    r"""Text from a file or a peer, with each control character but the `kept` ones spelt out, as in `\x1b`."""
    return _UNPRINTABLE.sub(lambda found: found[0] if found[0] in kept else ascii(found[0])[1:-1], text)


def describe(error: BaseException) -> str:
    """Any failure as text for a user, without a traceback."""
    if isinstance(error, MrdnodeError):
        return str(error)
    return printable(_foreign(error))


def _foreign(error: BaseException) -> str:
    if isinstance(error, MemoryError):
        return f"the scan needs more memory than it may have (memory_gb). {error}".strip()
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return f"{type(error).__name__}: {' '.join(str(error).split())}"


def extra(module: str, name: str) -> Any:
    """Import an optional package, or say which extra brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MrdnodeError(f"this needs {module}; install it with: pip install 'mrdnode[{name}]'") from error


def blamed(step: str, error: BaseException, place: str) -> MrdnodeError:
    """The error with the name of the gadget, unless it has one."""
    if isinstance(error, MrdnodeError) and error.step:
        return error
    readout = error.readout if isinstance(error, DataError) else None
    place = place if readout is None else f"readout {readout}"
    text = f"gadget '{step}'{f' at {place}' if place else ''}: {describe(error)}"
    named = ChainError(text) if isinstance(error, ChainError) else MrdnodeError(text)
    named = DataError(text, readout) if isinstance(error, DataError) else named
    named.step = step
    return named
