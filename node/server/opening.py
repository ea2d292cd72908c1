"""The start of a connection, which the listener reads itself: queries, the config, and the header."""

import os
from collections.abc import Callable
from importlib.metadata import version
from typing import NamedTuple

from mrdnode.core import DataError, Message
from mrdnode.formats.mrd import wire
from mrdnode.node.server.errands import replies_to
from mrdnode.node.server.noise_store import NoiseStore

_AFTER_HEADER = (wire.Id.TEXT, wire.Id.QUERY)
_OPENING = (wire.Id.CONFIG_NAME, wire.Id.CONFIG_TEXT, wire.Id.HEADER, wire.Id.ARRAY, *_AFTER_HEADER)
_GADGETRON_VERSION = "4.7.2"  # whose protocol we speak; scanners compare it with the one that they need


def answer(query: wire.Query) -> wire.Response:
    ours = f"mrdnode {version('mrdnode')}"
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 0
    absent = (
        "info::python",
        "info::matlab",
        "info::cuda",
        "cuda::devices",
        "cuda::driver",
        "cuda::runtime",
        "cuda::memory",
        "cuda::capabilities",
    )
    answers = {"version": _GADGETRON_VERSION, "build": ours, "info": ours, "info::memory": str(memory)} | dict.fromkeys(
        absent, "0"
    )
    known = {"ismrmrd::version": version("ismrmrd"), "mrdnode::version": version("mrdnode")}
    known |= {f"gadgetron::{name}": text for name, text in answers.items()}
    return wire.Response(query.tag, known.get(query.text, "Unknown query"))


class Opening(NamedTuple):
    xml: bytes
    answered: int  # queries


def read_opening(
    decoder: wire.Decoder, store: NoiseStore, records: bool, reply: Callable[[Message], None]
) -> Opening | None:
    """Reads a scan up to its data. A connection without one gets its answers, and gives nothing."""
    messages = iter(decoder)
    xml, answered = None, 0
    while (kind := decoder.next_id()) in (_OPENING if xml is None else _AFTER_HEADER):
        match message := next(messages):
            case wire.Query():
                reply(answer(message))
                answered += 1
            case wire.ConfigName() | wire.ConfigText():
                for each in replies_to(message, store, records):
                    reply(each)
            case wire.HeaderXml():
                xml = message.xml
    if xml is not None:
        return Opening(xml, answered)
    if kind != wire.Id.CLOSE:
        if kind not in list(wire.Id):
            next(messages)
        raise DataError("the client's stream has no XML header before its data")
    return None
