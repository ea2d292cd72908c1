"""Emulated scans held in memory, for benchmarks and tests. In settings, `a__b=c` stands for `--set a.b=c`."""

import io
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from mrdnode.core import Acquisitions, Flag, Image, Message, Waveform
from mrdnode.emulator.protocol import load_protocol
from mrdnode.emulator.scan import EmulatedScan
from mrdnode.formats.mrd import wire
from mrdnode.formats.mrd.header import write_header
from mrdnode.formats.sources import open_source
from mrdnode.node.catalogue import Catalogue
from mrdnode.node.pipeline import Pipeline
from mrdnode.node.report.score import Score, score


def dotted(settings: dict[str, Any]) -> dict[str, Any]:
    return {key.replace("__", "."): value for key, value in settings.items()}


def images_of(results: Sequence[Message], series: int = 0) -> list[Image]:
    return [item for item in results if isinstance(item, Image) and item.series == series]


class Emulated:
    def __init__(self, protocol: str | Path, seed: int = 0, **settings: Any) -> None:
        self.scan = EmulatedScan(load_protocol(str(protocol), dotted(settings)), "emulated", seed)
        self.header = self.scan.header
        self.messages = list(self.scan.messages())

    @cached_property
    def truth(self) -> list[Image]:
        return list(self.scan.truth())

    @property
    def readouts(self) -> Acquisitions:
        """All but the noise scan, as one block."""
        blocks = [item[~item.flagged(Flag.NOISE)] for item in self.messages if isinstance(item, Acquisitions)]
        return Acquisitions.join([block for block in blocks if len(block)])

    def waveforms(self, number: int) -> list[Waveform]:
        return [item for item in self.messages if isinstance(item, Waveform) and item.header["waveform_id"] == number]

    def with_header(self, messages: Sequence[Message] | None = None) -> list[Message]:
        return [wire.HeaderXml(write_header(self.header)), *(self.messages if messages is None else messages)]

    def stream(self, messages: Sequence[Message] | None = None) -> bytes:
        return b"".join(map(wire.encode, self.with_header(messages))) + wire.CLOSE

    def run(self, chain: str = "auto", messages: Sequence[Message] | None = None, **settings: Any) -> list[Message]:
        """The images and texts that a chain makes of the scan, or of other `messages` under its header."""
        with open_source(io.BytesIO(self.stream(messages))) as source:
            return list(Pipeline.named(chain, Catalogue(), dotted(settings), Path()).start(source)[1])

    def score(self, chain: str = "auto", **settings: Any) -> Score:
        return score(self.run(chain, **settings), self.truth)
