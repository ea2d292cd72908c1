"""Checks a file in one pass. HDF5 is read here, as our lenient reader would stop at or hide its faults."""

import io
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mrdnode.conformance.findings import Findings
from mrdnode.conformance.messages import MessageChecks
from mrdnode.conformance.streams import check_stream
from mrdnode.core.errors import DataError, MrdnodeError
from mrdnode.core.messages import Acquisitions, Image, Waveform, runs
from mrdnode.core.standard import ACQUISITION_HEADER, IMAGE_HEADER, PIXEL_TYPES, WAVEFORM_HEADER, Array
from mrdnode.formats.mrd import wire
from mrdnode.formats.mrd.hdf5_reader import DAMAGE, by_name, find_group, image_series, text_of
from mrdnode.formats.mrd.meta import read_meta
from mrdnode.formats.mrd.streams import stream_bytes
from mrdnode.formats.sources import is_translated, open_source

_BLOCK_BYTES = 8 * 2**20


def check_file(name: str, findings: Findings, group: str | None = None, schema: Path | None = None) -> None:
    if name != "-" and is_translated(Path(name)):
        _check_translated(name, group, findings, schema)
        return
    with ExitStack() as stack:
        file = stack.enter_context(io.FileIO(0, closefd=False) if name == "-" else io.FileIO(name))
        if name != "-" and Path(name).is_file() and h5py.is_hdf5(name):
            try:
                _check_hdf5(stack.enter_context(h5py.File(name, "r", locking=False)), name, group, findings, schema)
            except DAMAGE as error:
                findings.add("file.damaged", "the file", error)
            return
        try:
            stream = stream_bytes(file, "it")
        except DataError as error:
            findings.add("file.format", "byte 0", error)
            return
        check_stream(wire.Decoder(stream.readinto, "it"), findings, schema)


def _check_translated(name: str, group: str | None, findings: Findings, schema: Path | None) -> None:
    """A vendor's file, as `convert` would write it."""
    checks = MessageChecks(findings, stream=False, schema=schema)
    try:
        with open_source(name, group) as source:
            for message in chain([wire.HeaderXml(source.xml or b"")], source.messages):
                checks.add(message)
    except DataError as error:
        findings.add("file.format", "the file", error)
        return
    checks.finish()


def _check_hdf5(file: h5py.File, name: str, wanted: str | None, findings: Findings, schema: Path | None) -> None:
    try:
        group = (
            file["dataset"]
            if wanted is None and isinstance(file.get("dataset"), h5py.Group)
            else find_group(file, name, wanted)
        )
    except DataError as error:
        if wanted is not None or "--group" in str(error):
            raise MrdnodeError(str(error)) from error
        findings.add("file.format", "/", error)
        return
    checks, xml = MessageChecks(findings, stream=False, schema=schema), group.get("xml")
    if group.name != "/dataset":
        findings.add("file.group", "/", group.name)
    if xml is None:
        findings.add("file.no-header" if "data" in group else "file.images-alone", group.name, "no xml")
    elif not (isinstance(xml, h5py.Dataset) and xml.size == 1 and h5py.check_string_dtype(xml.dtype)):
        findings.add("file.type", xml.name, "not one string", subject="xml")
    else:
        checks.add(wire.HeaderXml(text_of(np.ravel(xml[()])[0])))
    if _is_table(data := group.get("data"), ACQUISITION_HEADER, {"traj": "<f4", "data": "<f4"}, findings):
        for start, rows in _blocks(data):
            for block in _acquisitions(rows, start, findings):
                checks.add(block)
    if _is_table(waveforms := group.get("waveforms"), WAVEFORM_HEADER, {"data": "<u4"}, findings):
        for start, rows in _blocks(waveforms):
            for number, (header, values) in enumerate(
                zip(by_name(rows["head"], WAVEFORM_HEADER), rows["data"], strict=True), start
            ):
                if values.size != int(header["channels"]) * int(header["number_of_samples"]):
                    findings.add(
                        "waveform.size",
                        f"waveform {number}",
                        f"{values.size} for {header['channels']} × {header['number_of_samples']}",
                    )
                checks.add(Waveform(values, header))
    for series in image_series(group):
        for image in _images(series, findings):
            checks.add(image)
    checks.finish()
    if not (checks.readouts.count or checks.images or findings.of("error")):
        findings.add("file.empty", group.name, "no readout and no image")


def _blocks(dataset: h5py.Dataset) -> Iterator[tuple[int, Array]]:
    start, count = 0, 1
    while start < len(dataset):
        rows = dataset[start : start + count]
        yield start, rows
        start, count = (
            start + count,
            min(_BLOCK_BYTES // max(1, *(row.nbytes for row in rows["data"])) + 1, 8 * count, 1024),
        )


def _is_table(dataset: Any, header: np.dtype[np.void], payloads: dict[str, str], findings: Findings) -> bool:
    """Whether its rows can be read."""
    if dataset is None:
        return False
    if not (
        isinstance(dataset, h5py.Dataset)
        and dataset.ndim == 1
        and {"head", *payloads} <= set(dataset.dtype.names or ())
    ):
        findings.add("file.type", dataset.name, f"not a list of head, {', '.join(payloads)}", subject=dataset.name)
        return False
    kinds = {name: h5py.check_vlen_dtype(dataset.dtype[name]) for name in payloads}
    for name, kind in kinds.items():
        if kind is None or kind != np.dtype(payloads[name]):
            findings.add("file.type", f"{dataset.name}.{name}", kind or "a fixed length", subject=dataset.name + name)
    return _has_fields(dataset.dtype["head"], header, f"{dataset.name}.head", findings) and all(
        kind is not None for kind in kinds.values()
    )


def _has_fields(found: np.dtype[Any], wanted: np.dtype[Any], place: str, findings: Findings) -> bool:
    whole = True
    for name in wanted.names or ():
        if name not in (found.names or ()) or found[name].shape != wanted[name].shape:
            findings.add("file.type", place, f"no {name} of shape {wanted[name].shape}", subject=place + name)
            whole = False
        elif wanted[name].names:
            whole &= _has_fields(found[name], wanted[name], f"{place}.{name}", findings)
        elif found[name].base.str[1:] != wanted[name].base.str[1:]:
            findings.add(
                "file.type", f"{place}.{name}", f"{found[name].base}, not {wanted[name].base}", subject=place + name
            )
    if whole and found != wanted:
        findings.add("file.padding", place, f"{found.itemsize} bytes, where the library has {wanted.itemsize}")
    return whole


def _acquisitions(rows: Array, start: int, findings: Findings) -> Iterator[Acquisitions]:
    """A run whose payload does not fit its headers goes on without one."""
    headers = by_name(rows["head"], ACQUISITION_HEADER)
    sizes = [np.array([values.size for values in rows[name]]) for name in ("data", "traj")]
    for run in runs(*(headers[name] for name in wire.BLOCK_FIELDS), *sizes):
        coils, samples, columns, _ = (int(headers[name][run.start]) for name in wire.BLOCK_FIELDS)
        numbers, (floats, points) = start + np.arange(run.start, run.stop), (int(each[run.start]) for each in sizes)
        if (floats, points) != (2 * coils * samples, samples * columns):
            found = f"{floats} and {points} numbers, for {coils} channels × {samples} samples and {columns} dimensions"
            findings.add("readout.size", f"readout {numbers[0]}", found, len(numbers))
            yield Acquisitions(headers[run], np.zeros((len(numbers), 0, 0)), None, numbers)
            continue
        data, trajectory = (np.stack(list(rows[name][run])) for name in ("data", "traj"))
        yield Acquisitions(
            headers[run],
            data[:, None],
            trajectory.reshape(len(numbers), samples, columns) if columns else None,
            numbers,
        )


def _images(series: h5py.Group, findings: Findings) -> Iterator[Image]:
    headers, pixels, attributes = series["header"], series["data"], series.get("attributes", ())
    if not _has_fields(headers.dtype, IMAGE_HEADER, headers.name, findings):
        return
    if not len(headers) == len(pixels) == len(attributes):
        findings.add(
            "file.lengths", series.name, f"{len(headers)} headers, {len(pixels)} images, {len(attributes)} attributes"
        )
    for index in range(min(len(headers), len(pixels))):
        header, data = by_name(headers[index : index + 1], IMAGE_HEADER)[0, ...], pixels[index]
        data = data["real"] + 1j * data["imag"] if data.dtype.names else data
        declared = (
            PIXEL_TYPES.get(int(header["data_type"]), "no type"),
            (int(header["channels"]), *header["matrix_size"][::-1].tolist()),
        )
        if (str(data.dtype), data.shape) != (str(declared[0]), declared[1]):
            findings.add(
                "file.lengths",
                f"{series.name}, image {index}",
                f"{data.dtype} {data.shape} under a header of {declared[0]} {declared[1]}",
                subject="shape",
            )
        yield Image(data, header, read_meta(text_of(attributes[index])) if index < len(attributes) else {})
