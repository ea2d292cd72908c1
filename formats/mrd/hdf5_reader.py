"""Reads ISMRMRD HDF5 files: read-only, in blocks, and by field name, since writers pad records differently."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import h5py
import numpy as np

from mrdnode.core.errors import CutShort, DataError
from mrdnode.core.messages import Acquisitions, Image, Message, Waveform, runs
from mrdnode.core.standard import ACQUISITION_HEADER, IMAGE_HEADER, WAVEFORM_HEADER, Array, elapsed_ms
from mrdnode.formats.mrd.meta import read_meta
from mrdnode.formats.mrd.wire import BLOCK_FIELDS

_BLOCK_BYTES = 4 * 2**20
_CACHE_BYTES = 2**19
_MOST_ROWS = 1024
DAMAGE = (OSError, KeyError, ValueError, TypeError, IndexError, RuntimeError)


def with_small_cache(file: h5py.File) -> h5py.File:
    """HDF5 caches samples and indices as metadata, and lets that cache grow, though one pass reads nothing twice."""
    config = file.id.get_mdc_config()
    config.set_initial_size, config.initial_size, config.min_size, config.max_size = True, *[_CACHE_BYTES] * 3
    file.id.set_mdc_config(config)
    return file


class Hdf5Reader:
    def __init__(self, file: h5py.File, name: str, group: str | None = None, one_by_one: bool = False) -> None:
        """`one_by_one` is slow, but gets every readout before the place where a file is cut."""
        self._name, self._cut = name, one_by_one
        self._group = find_group(with_small_cache(file), name, group)
        self._rows: Any = self._group["data"] if _holds_readouts(self._group) else ()
        self.readouts = len(self._rows)
        self.readouts_read = 0

    @property
    def xml(self) -> bytes | None:
        dataset = self._group.get("xml")
        if not isinstance(dataset, h5py.Dataset) or not dataset.size:
            return None
        return text_of(np.ravel(dataset[()])[0])

    def __iter__(self) -> Iterator[Message]:
        """Readouts with the waveforms merged in by time, then any images."""
        try:
            waveforms = self._until_damage(self._waveforms()) if self._cut else self._waveforms()
            waiting = next(waveforms, None)
            for block in self._acquisitions():
                now = block.headers["acquisition_time_stamp"][-1]
                while waiting and elapsed_ms(waiting.header["time_stamp"], now) <= 0:
                    yield waiting
                    waiting = next(waveforms, None)
                yield block
            if waiting:
                yield waiting
            yield from waveforms
            yield from self._images()
        except DAMAGE as error:
            raise CutShort(
                f"{self._name} is damaged or cut short after {self.readouts_read} readouts: {error}"
            ) from error

    def _until_damage(self, waveforms: Iterator[Waveform]) -> Iterator[Waveform]:
        with suppress(*DAMAGE):
            yield from waveforms

    def _acquisitions(self) -> Iterator[Acquisitions]:
        count = 1
        while self.readouts_read < self.readouts:
            rows = self._rows[self.readouts_read : self.readouts_read + count]
            headers = by_name(rows["head"], ACQUISITION_HEADER)
            if self._cut and not (headers["number_of_samples"].all() and rows["data"][0][-2:].any()):
                raise ValueError("the rest is missing")
            for run in runs(*(headers[name] for name in BLOCK_FIELDS)):
                yield self._block(headers[run], rows[run])
                self.readouts_read += run.stop - run.start
            row_bytes = max(row.nbytes for row in rows["data"])
            count = min(_BLOCK_BYTES // max(row_bytes, 1) + 1, _MOST_ROWS, 1 if self._cut else 8 * count)

    def _block(self, headers: Array, rows: Array) -> Acquisitions:
        coils, samples, dimensions, _ = (int(headers[name][0]) for name in BLOCK_FIELDS)
        data = self._stacked(rows["data"], 2 * coils * samples, f"{coils} channels × {samples} samples")
        trajectory = None
        if dimensions:
            points = self._stacked(rows["traj"], samples * dimensions, f"a trajectory of {samples} × {dimensions}")
            trajectory = points.reshape(len(rows), samples, dimensions)
        data = data.view(np.complex64).reshape(len(rows), coils, samples)
        return Acquisitions(headers, data, trajectory, self.readouts_read + np.arange(len(rows)))

    def _stacked(self, rows: Array, floats: int, promise: str) -> Array:
        for offset, row in enumerate(rows):
            if row.size != floats:
                number = self.readouts_read + offset
                raise DataError(
                    f"{self._name}: readout {number} declares {promise}, which is {floats} numbers, "
                    f"but holds {row.size}",
                    number,
                )
        return np.concatenate(list(rows), dtype=np.float32)

    def _waveforms(self) -> Iterator[Waveform]:
        dataset = self._group.get("waveforms", ())
        for start in range(0, len(dataset), _MOST_ROWS):
            rows = dataset[start : start + _MOST_ROWS]
            headers = by_name(rows["head"], WAVEFORM_HEADER)
            for index, values in enumerate(rows["data"]):
                header = headers[index, ...]
                yield Waveform(values.reshape(int(header["channels"]), int(header["number_of_samples"])), header)

    def _images(self) -> Iterator[Image]:
        for series in image_series(self._group):
            headers = by_name(series["header"][()], IMAGE_HEADER)
            pixels, attributes = series["data"], series.get("attributes")
            for index in range(len(headers)):
                data = pixels[index]
                if data.dtype.names:
                    data = data["real"] + 1j * data["imag"]
                meta = {} if attributes is None else read_meta(text_of(attributes[index]))
                yield Image(data, headers[index, ...], meta)


def text_of(text: Any) -> bytes:
    return text.encode() if isinstance(text, str) else bytes(text)


def by_name(records: Array, dtype: np.dtype[np.void]) -> Array:
    if records.dtype == dtype:
        return records.copy()
    copied = np.zeros(records.shape, dtype)
    for name in set(dtype.names or ()) & set(records.dtype.names or ()):
        copied[name] = by_name(records[name], dtype[name]) if dtype[name].names else records[name]
    return copied


def _holds_readouts(group: h5py.Group) -> bool:
    data = group.get("data")
    return isinstance(data, h5py.Dataset) and data.ndim == 1 and {"head", "data"} <= set(data.dtype.names or ())


def image_series(group: h5py.Group) -> list[h5py.Group]:
    members = (group.get(name) for name in sorted(group, key=lambda name: (len(name), name)))
    return [item for item in members if isinstance(item, h5py.Group) and "header" in item and "data" in item]


def find_group(file: h5py.File, name: str, wanted: str | None) -> h5py.Group:
    groups = {key: item for key in file if isinstance(item := file.get(key), h5py.Group)}
    if wanted is not None:
        if not isinstance(file.get(wanted), h5py.Group):
            raise DataError(f"{name} has no group '{wanted}'; it has: {', '.join(groups) or 'none'}")
        return file[wanted]
    raw = [key for key, group in groups.items() if _holds_readouts(group)]
    found = raw or [key for key, group in groups.items() if "xml" in group or image_series(group)]
    if "dataset" in found or len(found) == 1:
        return groups["dataset" if "dataset" in found else found[0]]
    if found:
        raise DataError(f"{name} holds several scans ({', '.join(found)}); choose one with --group")
    if "ScanArchive" in name or "DownloadData.xml" in file or {"Header", "Data"} <= set(groups):
        raise DataError(f"{name} is a GE ScanArchive; convert it to ISMRMRD with GE's Orchestra first")
    raise DataError(f"{name} is HDF5 but not ISMRMRD: no group in it holds readouts or images")
