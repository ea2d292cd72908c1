"""Faults that users can mend. Each message names the cause in a line or two."""

from collections.abc import Iterable
from difflib import get_close_matches
from importlib import import_module
from typing import Any


class MrdnodeError(Exception):
    """The data, the chain or the peer was at fault."""

    step: str | None = None  # the step of a chain that the message names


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


def describe(error: BaseException) -> str:
    """Any failure as text for a user, without a traceback."""
    if isinstance(error, MrdnodeError):
        return str(error)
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
