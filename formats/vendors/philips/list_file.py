"""A Philips `.list`: general facts, and then one line for each vector of samples in the `.data`."""

import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from mrdnode.core.errors import DataError
from mrdnode.core.standard import Array
from mrdnode.formats.vendors.raw_file import not_covered
from mrdnode.formats.vendors.recognition import PHILIPS_LIST

_FACT = re.compile(r"\.\s+(\d+)\s+(\d+)\s+(\d+)\s+(.+?)\s*:\s*([-+.\deE\s]+)$")
_NEEDED_COLUMNS = {"mix", "dyn", "card", "echo", "loca", "chan", "extr1", "extr2", "ky", "kz", "aver", "sign", "size"}
_LINES_AT_ONCE = 4096
_TAIL_BYTES = 2**20  # holds the last vector, and the remarks on each location after it


class ListFile:
    def __init__(self, path: Path) -> None:
        self.path, self._lines_before = path, 0
        self._facts: dict[str, dict[tuple[int, ...], list[float]]] = {}  # by name, and by mix, echo and location
        columns: list[str] = []
        with path.open(encoding="latin-1") as lines:
            if PHILIPS_LIST.decode() not in lines.readline(200):
                raise DataError(f"{path} is not the description of a Philips .data file")
            for self._lines_before, line in enumerate(lines, 1):
                if fact := _FACT.match(line):
                    place = tuple(map(int, fact.groups()[:3]))
                    self._facts.setdefault(fact[4], {})[place] = [float(word) for word in fact[5].split()]
                elif line.startswith("# typ"):
                    columns = line.split()[2:]
                elif _is_vector(line):
                    break
            else:
                raise DataError(f"{path} lists no samples; is it cut short?")
        if "kx" in columns or "t_range" in self._facts:
            raise not_covered(path, "Philips spectroscopy as .data")
        if not set(columns) >= _NEEDED_COLUMNS:
            raise not_covered(path, "a list of images (.cpx) or of other data than k-space lines")
        numbers = [(f"spare{at}" if name == "n.a." else name, np.int64) for at, name in enumerate(columns)]
        self._record = np.dtype([("type", "S3"), *numbers])

    def values(self, name: str, default: float | None = None) -> list[list[float]]:
        """All that are given, for whichever echo or location."""
        if name not in self._facts and default is None:
            raise DataError(f"{self.path} does not give {name}")
        return list(self._facts[name].values()) if name in self._facts else [[default or 0]]

    def most(self, name: str, default: float | None = None) -> float:
        return max(each[0] for each in self.values(name, default))

    def range_of(self, name: str, mix: int = 0, echo: int = 0, location: int = 0) -> tuple[int, int]:
        """Its first and last value. What is not given for a location or an echo is as for the first."""
        self.values(name)
        given = self._facts[name]
        places = (mix, echo, location), (mix, echo, 0), (mix, 0, 0), min(given)
        start, end = next(given[place] for place in places if place in given)
        return int(start), int(end)

    def data_bytes(self) -> int:
        """Where the last vector ends."""
        with self.path.open("rb") as file:
            file.seek(max(self.path.stat().st_size - _TAIL_BYTES, 0))
            tail = file.read().decode("latin-1")
        if "END OF DATA VECTOR INDEX" not in tail:
            raise DataError(f"{self.path} is cut short: its index of vectors has no end")
        last = self._parsed([next(line for line in reversed(tail.splitlines()) if _is_vector(line))])[0]
        return int(last["offset"] + last["size"])

    def vectors(self) -> Iterator[Array]:
        """Records by the names of the columns, and `type`; some thousand at a time."""
        with self.path.open(encoding="latin-1") as file:
            lines = filter(_is_vector, islice(file, self._lines_before, None))
            while some := list(islice(lines, _LINES_AT_ONCE)):
                yield self._parsed(some)

    def _parsed(self, lines: list[str]) -> Array:
        try:
            return np.loadtxt(lines, self._record, ndmin=1)
        except ValueError as error:
            raise DataError(f"{self.path} has a damaged line in its index of vectors") from error


def _is_vector(line: str) -> bool:
    return line[:1] == " " and not line.isspace()
