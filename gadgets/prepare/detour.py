"""Lets one chain serve a scan that has both Cartesian and other encoding spaces."""

from collections.abc import Iterator
from dataclasses import dataclass

from mrdnode.core import Frame, Gadget, Message, Readouts, Scan


@dataclass(frozen=True, eq=False)
class Aside(Message):
    block: Readouts | Frame


class SetAside(Gadget):
    """Send readouts and frames that are not Cartesian around the steps up to the next `take_up`."""

    def process(self, blocks: Iterator[Readouts | Frame], scan: Scan) -> Iterator[Readouts | Frame | Aside]:
        for block in blocks:
            yield block if scan.sampling(block.encoding_number).cartesian else Aside(block)


class TakeUp(Gadget):
    """Hand on what `set_aside` sent around."""

    def process(self, messages: Iterator[Aside], scan: Scan) -> Iterator[Readouts | Frame]:
        return (message.block for message in messages)
