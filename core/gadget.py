"""The base class of every step in a chain."""

import inspect
import re
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar, get_args, get_type_hints

from mrdnode.core.errors import ChainError
from mrdnode.core.messages import Message
from mrdnode.core.scan import Scan
from mrdnode.core.settings import Settings

MessageTypes = tuple[type[Message], ...]


@dataclass(frozen=True)
class State:
    """Something that one gadget makes true of the data, and that others rely on.

    A chain that lacks the step is refused when it loads. But where the data may come that way, `shown_by` looks at the
    first message instead, and says whether they did; or `None`, if that message does not tell.
    """

    what: str
    mend: str
    shown_by: Callable[[Message, Scan], bool | None] | None = None

    @property
    def missing(self) -> str:
        return f"{self.what}; {self.mend}"


class Gadget(Settings):
    """Typed parameters with one generator.

    The annotations of `process` say which messages the gadget takes and makes; all others go around it. A gadget that
    joins branches has one iterator for each, before `scan`. Its name in a chain is its class name in snake case.
    """

    needs: ClassVar[tuple[State, ...]] = ()
    gives: ClassVar[tuple[State, ...]] = ()
    spreads: ClassVar[bool] = False  # whether it has a use for `scan.farm`
    in_pieces: ClassVar[bool] = False  # whether it works through data that lie on disk without loading them whole

    @abstractmethod
    def process(self, *inputs_and_scan: Any, **never: Any) -> Iterator[Message]:
        """Turn one scan's messages into others, as `process(self, frames: Iterator[Frame], scan: Scan)`.

        State lives in locals; what follows the loop is the flush.
        """

    def check(self, scan: Scan) -> None:
        """Raise `DataError` if the header already shows that this gadget cannot work."""


Catalogue = Mapping[str, type[Gadget]]


def name_of(gadget: type[Gadget]) -> str:
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "_", gadget.__name__).lower()


def inputs_of(gadget: type[Gadget]) -> tuple[MessageTypes, ...]:
    """The message types of each of a gadget's inputs."""
    return _annotated_types(gadget)[:-1]


@cache
def signature_of(gadget: type[Gadget]) -> tuple[MessageTypes, MessageTypes]:
    """The message types that a gadget takes, and those it makes."""
    *inputs, makes = _annotated_types(gadget)
    return tuple(dict.fromkeys(kind for takes in inputs for kind in takes)), makes


@cache
def _annotated_types(gadget: type[Gadget]) -> tuple[MessageTypes, ...]:
    hints, inputs = get_type_hints(gadget.process), list(inspect.signature(gadget.process).parameters)[1:-1]
    types = tuple(_message_types(hints.get(name)) for name in (*inputs, "return"))
    if not (inputs and all(types)):
        raise ChainError(
            f"gadget '{name_of(gadget)}' must annotate its messages, as in "
            "process(self, frames: Iterator[Frame], scan: Scan) -> Iterator[Image]"
        )
    return types


def _message_types(iterator: Any) -> MessageTypes:
    types = tuple(member for item in get_args(iterator)[:1] for member in get_args(item) or (item,))
    return types if all(isinstance(kind, type) and issubclass(kind, Message) for kind in types) else ()
