"""The base class of every step in a chain."""

import inspect
import re
from abc import abstractmethod
from collections.abc import Iterator
from functools import cache
from typing import Any, get_args, get_type_hints

from mrdnode.core.errors import ChainError
from mrdnode.core.messages import Message
from mrdnode.core.scan import Scan
from mrdnode.core.settings import Settings

MessageTypes = tuple[type[Message], ...]


class Gadget(Settings):
    """Typed parameters with one generator.

    The annotations of `process` say which messages the gadget takes and makes; all others go around it.
    Its name in a chain is its class name in snake case.
    """

    @abstractmethod
    def process(self, messages: Iterator[Any], scan: Scan, /) -> Iterator[Message]:
        """Turn one scan's messages into others. State lives in locals; what follows the loop is the flush."""

    def check(self, scan: Scan) -> None:
        """Raise `DataError` if the header already shows that this gadget cannot work."""


def name_of(gadget: type[Gadget]) -> str:
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "_", gadget.__name__).lower()


@cache
def signature_of(gadget: type[Gadget]) -> tuple[MessageTypes, MessageTypes]:
    """The message types that a gadget takes, and those it makes."""
    hints = get_type_hints(gadget.process)
    parameters = list(inspect.signature(gadget.process).parameters)
    takes = _message_types(hints.get(parameters[1])) if len(parameters) == 3 else ()
    makes = _message_types(hints.get("return"))
    if not (takes and makes):
        raise ChainError(
            f"gadget '{name_of(gadget)}' must annotate its messages, as in "
            "process(self, frames: Iterator[Frame], scan: Scan) -> Iterator[Image]"
        )
    return takes, makes


def _message_types(iterator: Any) -> MessageTypes:
    types = tuple(member for item in get_args(iterator)[:1] for member in get_args(item) or (item,))
    return types if all(isinstance(kind, type) and issubclass(kind, Message) for kind in types) else ()
