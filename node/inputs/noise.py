"""Noise scans that were measured apart from the scan that they whiten."""

from collections.abc import Iterable
from typing import Any

from mrdnode.core import Acquisitions, Flag, Message

_MOST_BYTES = 64 * 2**20


class NoiseTap:
    """Keeps the noise readouts of the messages that pass through it."""

    def __init__(self) -> None:
        self.blocks: list[Acquisitions] = []
        self._size = 0

    def add(self, message: Message) -> Message:
        if isinstance(message, Acquisitions) and self._size < _MOST_BYTES and message.flagged(Flag.NOISE).any():
            self.blocks.append(message[message.flagged(Flag.NOISE)])
            self._size += self.blocks[-1].nbytes
        return message


def in_coil_order(blocks: Iterable[Acquisitions], theirs: Any, ours: Any) -> list[Acquisitions]:
    """Noise readouts under one header, with the channels of another where both name their coils."""
    had, wanted = (
        [label.coilName for label in header.acquisitionSystemInformation.coilLabel]
        if header.acquisitionSystemInformation
        else []
        for header in (theirs, ours)
    )
    named = wanted and len(set(had)) == len(had) and set(wanted) <= set(had)
    return [
        block.edited(block.data[:, [had.index(name) for name in wanted]])
        if named and block.data.shape[1] == len(had)
        else block
        for block in blocks
    ]
