"""Pulseq files: anybody's played, and ours saved."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Literal

import pypulseq as pp
from pydantic import Field

from mrdnode.emulator.blocks import Block
from mrdnode.emulator.pulseq.events import read_sequence
from mrdnode.emulator.scanner import Scanner
from mrdnode.emulator.sequences.base import Layout, PulseSequence
from mrdnode.emulator.sequences.train import system_of


class PulseqFile(PulseSequence):
    kind: Literal["pulseq"]
    file: Path = Field(description="A `.seq` file, of format 1.2 to 1.5.")
    soft_delays_ms: dict[str, float] = Field(
        {},
        description="Values for the file's soft delays, by name, such as `{TE: 8}`. Others stay as they are written.",
    )
    conjugate: bool | None = Field(
        None,
        description="Store the conjugate of the signal, and turn k round with it. By default only FIDs and scans with "
        "several echo times are, so that a reader finds their frequencies the right way up.",
    )

    def layouts(self) -> None:
        return None

    def blocks(self, scanner: Scanner, seed: int) -> Iterator[Block]:
        return read_sequence(self.file).blocks(self.soft_delays_ms)


def save_sequence(blocks: Iterable[Block], scanner: Scanner, layout: Layout, name: str, path: Path) -> None:
    sequence = pp.Sequence(system_of(scanner), use_block_cache=False)
    for block in blocks:
        events = [*block.gradients, *block.labels, *filter(None, [block.rf, block.adc, block.trigger])]
        if block.duration_s or events:
            sequence.add_block(*events, *([pp.make_delay(block.duration_s)] if block.duration_s else []))
    sequence.set_definition("FOV", [size_mm / 1e3 for size_mm in layout.recon.fov_mm[::-1]])
    sequence.set_definition("Name", name)
    sequence.write(str(path))
