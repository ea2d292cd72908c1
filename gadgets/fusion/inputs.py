"""Steps that make a scan ready for `fuse`."""

from collections.abc import Iterator

import numpy as np

from mrdnode.core import Acquisitions, DataError, Flag, Frame, Gadget, Image, Scan
from mrdnode.core.standard import DIRECTIONS
from mrdnode.gadgets.fusion.messages import RawInput


class RequireDirections(Gadget):
    """Refuse imaging readouts without direction vectors, which other chains would take for transverse."""

    def process(self, blocks: Iterator[Acquisitions], scan: Scan) -> Iterator[Acquisitions]:
        for block in blocks:
            given = np.sum([block.headers[name].any(axis=1) for name in DIRECTIONS], axis=0)
            if (lacking := (given < 2) & ~block.flagged(Flag.NOISE, Flag.DUMMY, Flag.NAVIGATOR)).any():
                raise DataError(
                    "it has no direction vectors, so its place in the patient is unknown",
                    int(block.numbers[lacking.argmax()]),
                )
            yield block


class KeepRaw(Gadget):
    """Send `fuse` a copy of the 2D frames and of the volume's coil images, which its rule `fit` needs."""

    def process(self, messages: Iterator[Frame | Image], scan: Scan) -> Iterator[Frame | Image | RawInput]:
        for message in messages:
            if isinstance(message, Frame) or (message.is_main and message.data.shape[1] > 1):
                yield RawInput(message)
            yield message
