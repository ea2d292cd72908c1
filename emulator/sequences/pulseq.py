"""Pulseq files: anybody's played, and ours saved."""

import re
import warnings
from collections.abc import Iterable, Iterator
from functools import lru_cache
from pathlib import Path
from typing import Literal

import numpy as np
import pypulseq as pp
from pydantic import Field

from mrdnode.core.errors import ChainError, describe
from mrdnode.emulator.blocks import Block, Event
from mrdnode.emulator.scanner import Scanner
from mrdnode.emulator.sequences.base import Layout, PulseSequence
from mrdnode.emulator.sequences.train import system_of


class PulseqFile(PulseSequence):
    kind: Literal["pulseq"]
    file: Path = Field(description="A `.seq` file.")

    def layouts(self) -> None:
        return None

    def fov_mm(self) -> tuple[float, ...] | None:
        """(z, y, x), if the file defines it."""
        fov = self._sequence().definitions.get("FOV")
        if np.shape(fov) != (3,) or not np.issubdtype(np.asarray(fov).dtype, np.number) or min(fov) <= 0:
            return None
        return tuple(float(size) * (1e3 if max(fov) < 2 else 1) for size in fov[::-1])  # Old files give mm.

    def _sequence(self) -> Event:
        try:
            return _read(self.file, self.file.read_bytes())
        except OSError as error:
            raise ChainError(f"cannot read {self.file}: {error.strerror}") from error

    def blocks(self, scanner: Scanner, seed: int) -> Iterator[Block]:
        sequence = self._sequence()
        for number in sequence.block_events:
            try:
                events = sequence.get_block(number)
            except KeyError as error:
                raise ChainError(
                    f"{self.file}: block {number} uses event or shape {error}, which is not defined"
                ) from error
            except Exception as error:
                raise ChainError(f"{self.file}: block {number} is broken ({describe(error)})") from error
            triggers = (getattr(events, "trigger", None) or {}).values()
            yield Block(
                float(events.block_duration),
                [gradient for gradient in (events.gx, events.gy, events.gz) if gradient],
                events.rf,
                events.adc,
                list((getattr(events, "label", None) or {}).values()),
                next((trigger for trigger in triggers if trigger.type == "trigger"), None),
            )


@lru_cache(1)
def _read(file: Path, content: bytes) -> Event:
    """`content` is part of the key, so that an edited file is read again."""
    _check_text(file, content)
    sequence = pp.Sequence(use_block_cache=False)
    try:
        with warnings.catch_warnings(action="ignore"):
            sequence.read(str(file), detect_rf_use=True, remove_duplicates=False)
    except KeyError as error:
        raise ChainError(f"{file} uses event or shape {error}, which it does not define") from error
    except Exception as error:
        raise ChainError(f"{file} is a broken Pulseq file ({describe(error)})") from error
    return sequence


def _check_text(file: Path, content: bytes) -> None:
    """pypulseq's own errors give no line, and it takes some damaged files for whole ones."""
    lines = content.decode(errors="replace").splitlines()
    for section in ("[VERSION]", "[BLOCKS]"):
        if section not in map(str.strip, lines):
            raise ChainError(f"{file} is not a Pulseq file: it has no {section} section")
    section, columns = "", 0
    for number, line in enumerate(lines, 1):
        words = line.split()
        if line.startswith("["):
            section, columns = line.strip(), 0
        elif words and not line.startswith("#") and section in ("[BLOCKS]", "[TRAP]", "[ADC]", "[RF]", "[GRADIENTS]"):
            columns = columns or len(words)
            if len(words) != columns:
                raise ChainError(f"{file}:{number}: {len(words)} values, where other lines of {section} have {columns}")
            for word in words[: -1 if section == "[RF]" else None]:
                if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", word):
                    raise ChainError(f"{file}:{number}: '{word}' in {section} is not a number")


def save_sequence(blocks: Iterable[Block], scanner: Scanner, layout: Layout, name: str, path: Path) -> None:
    sequence = pp.Sequence(system_of(scanner), use_block_cache=False)
    for block in blocks:
        events = [*block.gradients, *block.labels, *filter(None, [block.rf, block.adc, block.trigger])]
        if block.duration_s or events:
            sequence.add_block(*events, *([pp.make_delay(block.duration_s)] if block.duration_s else []))
    sequence.set_definition("FOV", [size_mm / 1e3 for size_mm in layout.recon.fov_mm[::-1]])
    sequence.set_definition("Name", name)
    sequence.write(str(path))
