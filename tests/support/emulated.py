"""Emulated scans, held in memory."""

import io

from mrdnode.core import Acquisitions, Flag, Waveform
from mrdnode.emulator.protocol import load_protocol
from mrdnode.emulator.scan import EmulatedScan
from mrdnode.formats import wire
from mrdnode.formats.header import write_header
from mrdnode.formats.sources import open_source
from mrdnode.node.catalogue import Catalogue
from mrdnode.node.pipeline import Pipeline
from mrdnode.node.score import score


def dotted(settings):
    return {key.replace("__", "."): value for key, value in settings.items()}


class Emulated:
    """`section__key=value` stands for `--set section.key=value`."""

    def __init__(self, protocol, seed=0, **settings):
        self.scan = EmulatedScan(load_protocol(str(protocol), dotted(settings)), "test", seed)
        self.header = self.scan.header
        self.messages = list(self.scan.messages())
        self._truth = None

    @property
    def truth(self):
        self._truth = self._truth or list(self.scan.truth())
        return self._truth

    @property
    def readouts(self):
        """All but the noise scan, as one block."""
        blocks = [item[~item.flagged(Flag.NOISE)] for item in self.messages if isinstance(item, Acquisitions)]
        return Acquisitions.join([block for block in blocks if len(block)])

    def waveforms(self, number):
        return [item for item in self.messages if isinstance(item, Waveform) and item.header["waveform_id"] == number]

    def stream(self, messages=None):
        messages = [wire.HeaderXml(write_header(self.header)), *(self.messages if messages is None else messages)]
        return b"".join(map(wire.encode, messages)) + wire.CLOSE

    def run(self, chain="auto", messages=None, **settings):
        """The images and texts that a chain makes of it."""
        with open_source(io.BytesIO(self.stream(messages))) as source:
            return list(Pipeline.named(chain, Catalogue(), dotted(settings)).start(source)[1])

    def score(self, chain="auto", **settings):
        return score(self.run(chain, **settings), self.truth)
