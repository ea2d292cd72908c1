"""Cartesian scans exported as `.data` and `.list`. The list's own remarks define the transform and the ranges."""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mrdnode.core.encoding import STEPS
from mrdnode.core.errors import DataError, describe
from mrdnode.core.messages import Acquisitions, Text, runs
from mrdnode.core.standard import TICK_MS, Array, Flag, bits
from mrdnode.formats.source import Request, Source
from mrdnode.formats.unstated import PLACE_UNKNOWN, no_directions, no_echo_times, no_field_of_view, no_frequency
from mrdnode.formats.vendors.facts import Facts, in_blocks, readouts, source_of, with_last_flags
from mrdnode.formats.vendors.philips.corrections import CORRECTION_TYPES, Corrections
from mrdnode.formats.vendors.philips.list_file import ListFile
from mrdnode.formats.vendors.raw_file import RawFile, not_covered
from mrdnode.formats.vendors.side_files import side_file

_COUNTS = {
    "repetition": "number_of_dynamic_scans",
    "phase": "number_of_cardiac_phases",
    "contrast": "number_of_echoes",
    "slice": "number_of_locations",
    "average": "number_of_signal_averages",
}
_SET_COUNTS = ("number_of_mixes", "number_of_extra_attribute_1_values", "number_of_extra_attribute_2_values")
_LINE = ["type", "mix", "dyn", "card", "echo", "loca", "extr1", "extr2", "ky", "kz", "aver", "size"]
_PADDING_BYTES = 512  # A .data file is filled up to whole blocks.
_MOST_SAMPLES = 2**16 - 1
_UNVERIFIED_EPI = "the phase correction of Philips EPI is not verified on a real scan; look for a ghost"


class _Axis(NamedTuple):
    """One direction of encoding."""

    pixels: int = 1
    length: int = 1  # of the transform, with oversampling
    first: int = 0  # step
    last: int = 0


class _Window(NamedTuple):
    """The part of the transform that is the image, along (x, y, z)."""

    centres: tuple[int, ...]
    backward: tuple[bool, ...]


def _axes(description: ListFile) -> list[_Axis]:
    path, names = description.path, "xyz"[: int(description.most("number_of_encoding_dimensions"))]
    if len(names) < 2:
        raise not_covered(path, "a Philips scan that is encoded along one axis")
    axes = [_axis(description, name) for name in names]
    if any(axis.first >= 0 < axis.last for axis in axes[:2]):  # Spokes and their samples are counted from 0.
        raise not_covered(path, "a Philips radial or spiral scan")
    if (factor := max(description.most(f"{name.upper()}-direction SENSE factor", 1) for name in names)) > 1:
        raise not_covered(path, f"a Philips SENSE scan (factor {factor:g})")
    for name, (pixels, length, first, last) in zip(names, axes, strict=True):
        if min(pixels, length) < 1 or max(pixels, length, last - first) >= _MOST_SAMPLES:
            raise DataError(f"{path} has k{name} from {first} to {last}, for {pixels} pixels out of {length}")
    return [*axes, _Axis()][:3]


def _axis(description: ListFile, name: str) -> _Axis:
    steps, pixels = np.array(description.values(f"k{name}_range"), int), description.most(f"{name.upper()}-resolution")
    length = round(pixels * description.most(f"k{name}_oversample_factor", 1))
    return _Axis(int(pixels), length, int(steps.min()), int(steps.max()))


class _Scan:
    def __init__(self, description: ListFile) -> None:
        self._list, self._axes = description, _axes(description)
        self._sets = [int(description.most(name, 1)) for name in _SET_COUNTS]
        self._corrections, self._number = Corrections(), 0
        self._window = cache(self._window_of)
        self._left_out: Counter[str] = Counter()
        imaging = (vectors[vectors["type"] == b"STD"] for vectors in self._whole_lines())
        opening = next(filter(len, imaging), None)
        if opening is None:
            raise DataError(f"{description.path} lists no imaging lines (STD)")
        self.facts = self._facts(channels=int(np.diff([*_line_starts(opening), len(opening)])[0]))

    def _facts(self, channels: int) -> Facts:
        steps = dict(zip(STEPS[::-1], self._axes[1:], strict=True))
        counts = {counter: int(self._list.most(name, 1)) for counter, name in _COUNTS.items()}
        counts |= {step: axis.last - axis.first + 1 for step, axis in steps.items()}
        return Facts(
            vendor="Philips",
            matrix=[axis.pixels for axis in self._axes],
            encoded_matrix=[axis.length for axis in self._axes],
            counts={**counts, "set": math.prod(self._sets)},
            centres={step: -axis.first for step, axis in steps.items()},
            channels=channels,
            user={PLACE_UNKNOWN: 1},
        )

    def _window_of(self, *place: int) -> _Window:
        ranges = [
            self._list.range_of(f"{name}_range", *place) if axis.length > 1 else (0, 0)
            for name, axis in zip("XYZ", self._axes, strict=True)
        ]
        centres = (start + int(np.sign(end - start)) * ((abs(end - start) + 1) // 2) for start, end in ranges)
        return _Window(tuple(centres), tuple(end < start for start, end in ranges))

    def _whole_lines(self) -> Iterator[Array]:
        """The list's vectors, in pieces that never part the channels of a line."""
        held = None
        for vectors in self._list.vectors():
            vectors = vectors if held is None else np.concatenate([held, vectors])
            whole, held = np.split(vectors, [_line_starts(vectors)[-1]])
            yield from [whole] if len(whole) else []
        yield from [] if held is None else [held]

    def blocks(self, file: RawFile, remarks: list[Text]) -> Iterator[Acquisitions]:
        for vectors in self._whole_lines():
            if (vectors["size"] % 8).any() or vectors["size"].min() <= 0 or vectors["offset"].min() < 0:
                raise DataError(f"{self._list.path} lists a vector of an impossible size or offset")
            for run in (vectors[rows] for rows in runs(vectors["type"], vectors["size"])):
                kind = bytes(run["type"][0])
                if kind in CORRECTION_TYPES:
                    self._add_corrections(file, run)
                elif kind in (b"STD", b"NOI"):
                    yield from self._readouts(file, run)
                else:
                    self._left_out[kind.decode()] += len(run)
        remarks += [Text(f"left out {count} vectors of type {kind}") for kind, count in self._left_out.items()]
        remarks += [Text(_UNVERIFIED_EPI, "warning")] * self._corrections.has(b"PHX")

    def _add_corrections(self, file: RawFile, run: Array) -> None:
        for record, values in zip(run, _samples(file, run), strict=True):
            place = record[["mix", "echo", "loca"]].item()
            first, last = self._list.range_of("kx_range", *place[:2])
            x_range = self._list.range_of("X_range", *place)
            self._corrections.add(record, values, x_range, self._axes[0].length, last - first + 1)

    def _readouts(self, file: RawFile, run: Array) -> Iterator[Acquisitions]:
        channels = self.facts.channels
        if len(run) % channels or (np.diff([*_line_starts(run), len(run)]) != channels).any():
            raise not_covered(
                self._list.path, f"a scan whose lines do not all have {channels} channels, one after another"
            )
        lines = run.reshape(-1, channels)
        line_bytes = channels * int(run["size"][0])
        present = int(np.sum(lines["offset"].max(axis=1) + run["size"][0] <= file.size))
        for rows in in_blocks(present, line_bytes):
            records = lines[rows.start : rows.stop]
            data = _samples(file, records.ravel()).reshape(len(rows), channels, -1)
            if records["type"][0, 0] == b"NOI":
                yield readouts(data[..., :_MOST_SAMPLES], self._number, flags=bits(Flag.NOISE))
            else:
                yield self._imaging(data, records)
            self._number += len(rows)
        if present < len(lines):
            raise file.misfit(self._list.data_bytes(), self._list.path.name)

    def _imaging(self, data: Array, records: Array) -> Acquisitions:
        (x, y, z), lines, samples = self._axes, records[:, 0], data.shape[2]
        places = lines[["mix", "echo", "loca"]].tolist()
        kx_ranges = {place: self._list.range_of("kx_range", *place[:2]) for place in set(places)}
        first_kx, last_kx = np.array([kx_ranges[place] for place in places]).T
        if (last_kx - first_kx + 1 != samples).any():
            raise not_covered(self._list.path, f"a scan whose lines of {samples} samples do not span its kx_range")
        if self._corrections:
            data = self._corrections.applied(data, records)
        centres, backward = map(np.array, zip(*(self._window(*place) for place in places), strict=True))
        # The ranges count in a forward transform, so an inverse one has the image around minus their centre.
        if centres[:, 0].any():
            kx = first_kx[:, None] + np.arange(samples)
            data *= np.exp(-2j * np.pi * kx * centres[:, :1] / x.length).astype(np.complex64)[:, None]
        if centres[:, 1:].any():
            turns = lines["ky"] * centres[:, 1] / y.length + lines["kz"] * centres[:, 2] / z.length
            data *= np.exp(-2j * np.pi * turns).astype(np.complex64)[:, None, None]
        if backward[:, 1:].any():
            raise not_covered(self._list.path, "a scan whose Y_range or Z_range runs backwards")
        if samples % 2 == 0 and (symmetric := backward[:, 0] & (first_kx == -samples // 2)).any():
            data[symmetric] = np.roll(data[symmetric], -1, axis=2)  # Once flipped, k = 0 is then where it was.
        if 2 * samples == 2 * x.pixels == x.length:  # That length would be taken for a line without oversampling.
            data = np.pad(data, ((0, 0), (0, 0), (1, 1)))
            first_kx = first_kx - 1
        sets = lines["mix"], lines["extr1"], lines["extr2"]
        return readouts(
            data,
            self._number,
            flags=backward[:, 0] * bits(Flag.REVERSE),
            center_sample=-first_kx,
            physiology_time_stamp=np.outer(np.maximum(lines["rtop"], 0) / TICK_MS, [1, 0, 0]),
            kspace_encode_step_1=lines["ky"] - y.first,
            kspace_encode_step_2=lines["kz"] - z.first,
            average=lines["aver"],
            slice=lines["loca"],
            contrast=lines["echo"],
            phase=lines["card"],
            repetition=lines["dyn"],
            set=(sets[0] * self._sets[1] + sets[1]) * self._sets[2] + sets[2],
        )


def _line_starts(vectors: Array) -> Array:
    """A line's channels follow each other in rising order. Noise has nothing else that is sure to be the same."""
    other_line = (vectors[_LINE][1:] != vectors[_LINE][:-1]) & (vectors["type"][1:] != b"NOI")
    other_type = vectors["type"][1:] != vectors["type"][:-1]
    return np.flatnonzero([True, *(other_line | other_type | (np.diff(vectors["chan"]) <= 0))])


def _samples(file: RawFile, vectors: Array) -> Array:
    """`[vector, sample]`, of vectors of one size."""
    size, offsets = int(vectors["size"][0]), vectors["offset"]
    adjoining = runs(offsets - size * np.arange(len(offsets)))
    parts = [file.read(int(offsets[rows.start]), (rows.stop - rows.start, size // 8), "<c8") for rows in adjoining]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _files(path: Path) -> tuple[Path, Path]:
    if path.suffix.lower() == ".data":
        return path, side_file(path, f"{path.stem}.list", "the order of its lines")
    return side_file(path, f"{path.stem}.data", "its samples"), path


def open_scan(request: Request) -> Source:
    path, list_path = _files(request.path)
    try:
        description = ListFile(list_path)
        expected, scan = description.data_bytes(), _Scan(description)
    except (ValueError, LookupError, ArithmeticError) as error:
        raise DataError(f"{list_path} is damaged: {describe(error)}") from error
    file, facts = request.stack.enter_context(closing(RawFile(path))), scan.facts
    if file.size >= expected + _PADDING_BYTES or (file.size < expected and not request.partial):
        raise file.misfit(expected, list_path.name)
    unknown = [no_field_of_view(), no_directions()]
    unknown += [no_echo_times(), no_frequency()] * (facts.counts["contrast"] > 1)

    def blocks() -> Iterator[Acquisitions]:
        per_image = math.prod(facts.counts[name] for name in (*STEPS, "average"))
        yield from with_last_flags(scan.blocks(file, source.remarks), per_image)

    source = source_of(path, facts, blocks(), math.prod(facts.counts.values()), unknown)
    return source
