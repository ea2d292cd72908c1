"""The sections of a Pulseq file, formats 1.2 to 1.5, as tables of rows that remember their line.

pypulseq's reader knows neither rotations nor RF shims, names no line, and takes some damaged files for whole ones.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mrdnode.core.errors import ChainError
from mrdnode.core.standard import Array

_OFFSETS = "freq_ppm phase_ppm freq_offset phase_offset"
# The columns after the id, by the first minor version that has them.
_COLUMNS = {
    "[BLOCKS]": {2: "delay rf gx gy gz adc", 3: "delay rf gx gy gz adc list", 4: "duration rf gx gy gz adc list"},
    "[RF]": {
        2: "amplitude magnitude phase delay freq_offset phase_offset",
        4: "amplitude magnitude phase time delay freq_offset phase_offset",
        5: f"amplitude magnitude phase time centre delay {_OFFSETS} word",
    },
    "[GRADIENTS]": {
        2: "amplitude shape delay",
        4: "amplitude shape time delay",
        5: "amplitude first last shape time delay",
    },
    "[TRAP]": {2: "amplitude rise flat fall delay"},
    "[ADC]": {2: "samples dwell delay freq_offset phase_offset", 5: f"samples dwell delay {_OFFSETS} phase"},
    "[DELAYS]": {2: "delay"},
    "[EXTENSIONS]": {2: "type ref next"},
}
_EXTENSION_COLUMNS = {
    "LABELSET": "value word",
    "LABELINC": "value word",
    "TRIGGERS": "type channel delay duration",
    "DELAYS": "number offset factor word",
    "ROTATIONS": "w x y z",
    "RF_SHIMS": "channels",  # and then two for each channel
}
_NEVER_NEGATIVE = ("delay", "duration", "rise", "flat", "fall", "samples", "dwell", "centre")
_MINOR_VERSIONS = range(2, 6)
_LONGEST_SHAPE = 10**7


class _Line(NamedTuple):
    number: int
    words: list[str]


@dataclass(frozen=True, eq=False)
class Row:
    line: int
    values: dict[str, float]
    word: str = ""
    rest: Sequence[float] = ()

    def __getitem__(self, column: str) -> float:
        """A column that the file's format lacks is zero."""
        return self.values.get(column, 0.0)


class PulseqText:
    """`tables` has each section's and each extension's rows, by their ids."""

    def __init__(self, path: Path, content: bytes) -> None:
        self.path = path
        sections = self._sections(content.decode("utf-8-sig", errors="replace"))
        self.minor = self._minor_version(sections.pop("[VERSION]"))
        self.definitions = {line.words[0]: line for line in sections.pop("[DEFINITIONS]", [])[1:]}
        self.shapes = self._shapes(sections.pop("[SHAPES]", [])[1:])
        self.extension_names: dict[float, str] = {}
        self.tables: dict[str, dict[float, Row]] = {name: {} for name in (*_COLUMNS, *_EXTENSION_COLUMNS)}
        sections.pop("[SIGNATURE]", None)  # People edit files by hand, so it is not checked.
        if required := self.definitions.get("RequiredExtensions"):
            for name in required.words[1:]:
                self._check_extension(name, required.number)
        for name, (head, *lines) in sections.items():
            if name in _COLUMNS:
                columns = _COLUMNS[name][max(minor for minor in _COLUMNS[name] if minor <= self.minor)]
            elif head.words[0] == "extension" and len(head.words) == 3:
                self._check_extension(name, head.number)
                self.extension_names[self._number(head.words[2], head.number, name)] = name
                columns = _EXTENSION_COLUMNS[name]
            else:
                raise self.error(head.number, f"'{' '.join(head.words)}' is not a section of a Pulseq file")
            self._fill(name, columns.split(), lines)

    def error(self, line: int, problem: str) -> ChainError:
        return ChainError(f"{self.path}:{line}: {problem}")

    def numbers(self, definition: str) -> list[float]:
        line = self.definitions.get(definition)
        return [self._number(word, line.number, definition) for word in line.words[1:]] if line else []

    def row(self, table: str, number: float, user: Row) -> Row:
        if number not in self.tables[table]:
            raise self.error(user.line, f"it uses entry {number:g} of {table}, which the file does not define")
        return self.tables[table][number]

    def shape(self, number: float, user: Row, length: int | None = None) -> Array:
        if number not in self.shapes:
            raise self.error(user.line, f"it uses shape {number:g}, which the file does not define")
        if length not in (None, found := len(self.shapes[number])):
            raise self.error(user.line, f"its shape {number:g} has {found} samples, where {length} are needed")
        return self.shapes[number]

    def _sections(self, text: str) -> dict[str, list[_Line]]:
        """Each with its heading as the first line."""
        lines = [_Line(number, line.split("#")[0].split()) for number, line in enumerate(text.splitlines(), 1)]
        for needed in ("[VERSION]", "[BLOCKS]"):
            if not any(line.words == [needed] for line in lines):
                raise ChainError(f"{self.path} is not a Pulseq file: it has no {needed} section")
        sections: dict[str, list[_Line]] = {}
        current = None
        for line in (line for line in lines if line.words):
            first = line.words[0]
            if first.startswith("[") or first == "extension":
                name = first if first.startswith("[") else line.words[:2][-1]
                if name in sections:
                    raise self.error(line.number, f"{name} comes a second time")
                current = sections[name] = []
            if current is None:
                raise self.error(line.number, f"'{first}' stands before the first section")
            current.append(line)
        return sections

    def _minor_version(self, lines: list[_Line]) -> int:
        parts = {line.words[0]: line.words[-1] for line in lines[1:]}
        major, minor = parts.get("major", "?"), parts.get("minor", "?")
        if major != "1" or minor not in map(str, _MINOR_VERSIONS):
            raise self.error(lines[0].number, f"the format is {major}.{minor}; 1.2 to 1.5 can be played")
        return int(minor)

    def _check_extension(self, name: str, line: int) -> None:
        if name not in _EXTENSION_COLUMNS:
            raise self.error(line, f"the extension {name} cannot be played; these can: {', '.join(_EXTENSION_COLUMNS)}")

    def _number(self, word: str, line: int, place: str) -> float:
        try:
            value = float(word)
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise self.error(line, f"'{word}' in {place} is not a number")
        return value

    def _fill(self, name: str, columns: list[str], lines: list[_Line]) -> None:
        table, worded = self.tables[name], columns[-1] == "word"
        for line, words in lines:
            wanted = 1 + len(columns)
            if name == "RF_SHIMS" and len(words) > 1:
                wanted += 2 * max(int(self._number(words[1], line, name)), 1)
            if name == "DELAYS" and len(words) > wanted:  # A soft delay's name may have spaces.
                words = [*words[: wanted - 1], " ".join(words[wanted - 1 :])]
            if len(words) != wanted:
                raise self.error(line, f"{len(words)} values, where {name} has {wanted} in format 1.{self.minor}")
            number, *numbers = (self._number(word, line, name) for word in words[: wanted - worded])
            values = dict(zip(columns, numbers, strict=False))
            if negative := [column for column in _NEVER_NEGATIVE if values.get(column, 0) < 0]:
                raise self.error(line, f"'{negative[0]}' in {name} is negative")
            if number in table:
                raise self.error(line, f"entry {number:g} of {name} was defined on line {table[number].line} already")
            table[number] = Row(line, values, words[-1] if worded else "", numbers[len(columns) :])

    def _shapes(self, lines: list[_Line]) -> dict[float, Array]:
        starts = [index for index, line in enumerate(lines) if not index or line.words[0] == "shape_id"]
        shapes = {}
        for start, stop in zip(starts, [*starts[1:], len(lines)], strict=False):
            head, samples = lines[start : min(start + 2, stop)], lines[start + 2 : stop]
            if [(line.words[0], len(line.words)) for line in head] != [("shape_id", 2), ("num_samples", 2)]:
                raise self.error(head[0].number, "a shape must begin with shape_id and num_samples")
            number, length = (self._number(line.words[1], line.number, "[SHAPES]") for line in head)
            stored = [self._number(word, line.number, "[SHAPES]") for line in samples for word in line.words]
            shape = np.array(stored) if len(stored) == length and self.minor >= 4 else _decompressed(stored)
            if not 0 < len(shape) == length:
                raise self.error(head[0].number, f"shape {number:g} does not unpack to its {length:g} samples")
            shapes[number] = shape
        return shapes


def _decompressed(stored: list[float]) -> Array:
    """Shapes are stored as differences, and a value that comes twice is followed by how many more times it does."""
    steps, counts, at = [], [], 0
    while at < len(stored):
        run = at + 2 < len(stored) and stored[at] == stored[at + 1]
        steps.append(stored[at])
        counts.append(round(stored[at + 2]) + 2 if run else 1)
        at += 3 if run else 1
    if min(counts, default=0) < 1 or sum(counts) > _LONGEST_SHAPE:
        return np.zeros(0)
    return np.cumsum(np.repeat(steps, counts))
