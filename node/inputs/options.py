"""The options of reading, and the stream that they make of a file."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from mrdnode.core import Acquisitions, ChainError, DataError, Flag, Image, Message, Scan, Text
from mrdnode.core.errors import unknown
from mrdnode.core.standard import DIRECTIONS, IMAGE_COUNTERS, Array, bits
from mrdnode.core.vendors import is_imaging
from mrdnode.formats.mrd.header_edits import overridden
from mrdnode.formats.source import Source
from mrdnode.formats.sources import open_source
from mrdnode.formats.unstated import take_answers
from mrdnode.node.inputs.noise import in_coil_order
from mrdnode.node.inputs.placement import PLACEMENT_KEYS, placed
from mrdnode.node.inputs.pulseq_files import PulseqFile
from mrdnode.node.inputs.trajectories import as_spokes, header_kind

_SELECTORS = (*IMAGE_COUNTERS, "segment", "encoding", "flag")


@dataclass(frozen=True)
class Inputs:
    group: str | None = None
    partial: bool = False
    noise: Path | None = None
    calibration: Path | None = None
    header: Mapping[str, Any] = field(default_factory=dict)
    trajectory: str | Path | None = None  # as `parse_trajectory` gives it
    only: Sequence[str] = ()
    without: Sequence[str] = ()

    @property
    def files(self) -> list[Path]:
        return [path for path in (self.noise, self.calibration, self.trajectory) if isinstance(path, Path)]

    @property
    def as_flags(self) -> str:
        flags = [
            f"--{name} {value.name if isinstance(value, Path) else value}"
            for name in ("group", "noise", "calibration", "trajectory")
            if (value := getattr(self, name))
        ]
        flags += [f"--header {key}={value}" for key, value in self.header.items()]
        flags += [f"--{name} {rule}" for name in ("only", "without") for rule in getattr(self, name)]
        return " ".join(flags + ["--partial"] * self.partial)

    @contextmanager
    def open(self, name: str | os.PathLike[str] | BinaryIO) -> Iterator[Source]:
        rules = [
            (*parse_rule(text), wanted)
            for wanted, texts in ((True, self.only), (False, self.without))
            for text in texts
        ]
        with open_source(name, self.group, partial=self.partial) as source:
            yield self.applied(source, rules)

    def applied(self, source: Source, rules: Sequence[tuple[str, list[int], bool]]) -> Source:
        changes = {"encoding.trajectory": header_kind(self.trajectory)} if self.trajectory else {}
        elements = {key: value for key, value in self.header.items() if key not in PLACEMENT_KEYS}
        if len(elements) < len(self.header):
            source.messages = placed(source.messages, self.header)
        if changes or elements:
            source.xml = overridden(source.xml or b"<ismrmrdHeader/>", {**changes, **elements})
        take_answers(source, self.header)
        sequence = PulseqFile.read(self.trajectory) if isinstance(self.trajectory, Path) else None
        if sequence and source.xml:
            encoding = Scan(source.header()[0]).encoding()
            sequence = sequence.for_scan(encoding)
            changes = sequence.header_changes(encoding.recon)
            source.xml = overridden(source.xml, {**changes, **elements})
        if self.trajectory:
            scan = Scan(source.header()[0], lambda level, text: source.remarks.append(Text(text, level)))
            messages = source.messages
            source.messages = (
                sequence.placed(messages, scan) if sequence else as_spokes(messages, str(self.trajectory), scan)
            )
        if rules:
            source.messages = _selected(source.messages, rules)
        for path, calibrates in ((self.calibration, True), (self.noise, False)):
            if path:
                source.messages = _preceded(source.messages, _borrowed(path, source.header()[0], calibrates), path)
        return source


def parse_rule(text: str) -> tuple[str, list[int]]:
    name, _, values = text.replace(" ", "").lower().partition("=")
    if name not in _SELECTORS:
        raise ChainError(f"{text}: {unknown('counter', name, _SELECTORS)}")
    if not re.fullmatch(r"\d{1,5}(-\d{1,5})?(,\d{1,5}(-\d{1,5})?)*", values):
        raise ChainError(f"{text}: write numbers and ranges, as in {name}=0,2-5")
    ends = [list(map(int, part.split("-"))) for part in values.split(",")]
    numbers = [number for pair in ends for number in range(pair[0], pair[-1] + 1)]
    if name == "flag" and not set(numbers) <= set(range(1, 65)):
        raise ChainError(f"{text}: flags are numbered 1 to 64")
    return name, numbers


def _selected(messages: Iterator[Message], rules: Sequence[tuple[str, list[int], bool]]) -> Iterator[Message]:
    """Noise readouts have no counters to go by, so only `--without flag=19` drops them."""
    found = False
    for message in messages:
        if isinstance(message, Acquisitions):
            noise, kept = message.flagged(Flag.NOISE), np.ones(len(message), bool)
            for name, numbers, wanted in rules:
                kept &= (_matches(message, name, numbers) == wanted) | (noise & (wanted or name != "flag"))
            found |= bool((kept & ~noise).any() or (kept.any() and ("flag", [19], True) in rules))
            yield from [message[kept]] if kept.any() else []
        elif isinstance(message, Image):
            if all(
                (message.header[name] in numbers) == wanted for name, numbers, wanted in rules if name in IMAGE_COUNTERS
            ):
                found = True
                yield message
        else:
            yield message
    if not found:
        raise DataError("--only and --without leave no readout; `mrdnode info` shows the counters")


def _matches(block: Acquisitions, name: str, numbers: list[int]) -> Array:
    if name == "flag":
        return np.asarray(block.headers["flags"] & np.uint64(sum(1 << (number - 1) for number in set(numbers))) != 0)
    return np.isin(block.headers["encoding_space_ref"] if name == "encoding" else block.idx[name], numbers)


def _preceded(messages: Iterator[Message], borrowed: list[Acquisitions], path: Path) -> Iterator[Message]:
    """The borrowed readouts must fit the scan's first imaging ones."""
    yield from borrowed
    for message in messages:
        if isinstance(message, Acquisitions) and len(own := message[is_imaging(message)]):
            if (coils := own.data.shape[1]) not in (theirs := {block.data.shape[1] for block in borrowed}):
                raise DataError(f"{path} has {max(theirs)} channels, but the scan has {coils}")
            apart = max(np.abs(own.headers[name][0] - borrowed[0].headers[name][0]).max() for name in DIRECTIONS)
            if apart > 0.02 and borrowed[0].flagged(Flag.CALIBRATION)[0]:
                raise DataError(f"the reference lines in {path} have other direction vectors than the scan")
            yield from chain([message], messages)
            return
        yield message


def _borrowed(path: Path, header: Any, calibrates: bool) -> list[Acquisitions]:
    """A file's noise and reference readouts. If it `calibrates` and flags none, all its lines are reference lines."""
    with open_source(path) as source:
        theirs, noise, flagged, plain = source.header()[0], [], [], []
        for block in (message for message in source.messages if isinstance(message, Acquisitions)):
            is_noise, is_reference = (
                block.flagged(Flag.NOISE),
                block.flagged(Flag.CALIBRATION, Flag.CALIBRATION_AND_IMAGING),
            )
            noise.append(block[is_noise])
            flagged.append(block[is_reference & ~is_noise])
            plain += [block[~is_noise]] * calibrates
    noise, flagged, plain = ([block for block in blocks if len(block)] for blocks in (noise, flagged, plain))
    marked = [
        block.edited(flags=block.headers["flags"] & ~bits(Flag.CALIBRATION_AND_IMAGING) | bits(Flag.CALIBRATION))
        for block in (flagged or plain if calibrates or not noise else [])
    ]
    if not (marked if calibrates else noise or marked):
        raise DataError(f"{path} has no {'reference lines' if calibrates else 'readouts that are flagged as noise'}")
    ours_mm, theirs_mm = (Scan(each).encoding().encoded.fov_mm[1:] for each in (header, theirs))
    if (calibrates or not noise) and not np.allclose(ours_mm, theirs_mm, rtol=0.02):
        raise DataError(f"{path} encodes a field of view of {theirs_mm[::-1]} mm, but the scan {ours_mm[::-1]}")
    blocks = in_coil_order(marked if calibrates else noise or marked, theirs, header)
    return [replace(block, numbers=block.numbers - 2**31) for block in blocks]
