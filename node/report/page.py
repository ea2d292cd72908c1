"""Puts the page together. Text from the file reaches it only as JSON, and the script shows that as text."""

import base64
import json
import math
import zlib
from collections import defaultdict
from collections.abc import Sequence
from contextlib import closing
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from mrdnode.core import Image, Scan
from mrdnode.core.standard import Array, ImageType, elapsed_ms
from mrdnode.formats.images.pictures import magnitudes
from mrdnode.formats.images.series import COUNTERS, in_playing_order
from mrdnode.formats.images.spectra import by_volume, is_spectra, ppm_axis
from mrdnode.formats.images.spool import Spool
from mrdnode.formats.source import Source
from mrdnode.node.report.raw import RawPlots
from mrdnode.node.report.summary import Summary

_MOST_VALUES = 48 * 2**20  # of a series; browsers fail on pages of much over 500 MB
_LABELS = ("Metabolite", "Ratio", "Frequency_Hz", "Angle_deg", "EchoTime", "Snapshot_ms")


def write_report(source: Source, path: Path) -> None:
    summary, plots = Summary(source), RawPlots()
    series: dict[tuple[object, ...], list[Image]] = defaultdict(list)
    with closing(Spool()) as spool:
        for message in source.messages:
            summary.add(message)
            plots.add(message)
            if isinstance(message, Image) and message.data.size:
                series[message.series, message.data.shape].append(spool.put(message))
        content = {
            "title": Path(source.name).name,
            "rows": summary.rows() + [("warning", remark.text) for remark in source.remarks],
            "xml": (source.xml or b"").rstrip(b"\0").decode(errors="replace"),
            "plots": [(title, _base64(png)) for title, png in plots.pictures(Scan(summary.header))]
            if summary.header
            else [],
            "series": [
                (_spectra if is_spectra(images[0]) else _images)(images, spool) for _, images in sorted(series.items())
            ],
        }
    page, script = (
        files("mrdnode.node.report").joinpath(name).read_text("utf-8") for name in ("page.html", "viewer.js")
    )
    payload = json.dumps(content, allow_nan=False).replace("<", "\\u003c")
    path.write_text(page.replace("/*SCRIPT*/", script).replace("/*CONTENT*/", payload, 1), "utf-8")


def _base64(raw: bytes) -> str:
    return base64.b64encode(raw).decode()


def _packed(values: Array) -> dict[str, Any]:
    """16 bits over the range of the values."""
    values = np.nan_to_num(values.astype(np.float32), posinf=0, neginf=0)
    low, high = min(float(values.min()), 0), float(values.max())
    step = (high - low) / 65_535 or 1.0
    white = max(float(np.percentile(values.ravel()[:: values.size // 100_000 | 1], 99.8)), low + (high - low) / 4)
    levels = np.round((values - low) / step).astype("<u2")
    return {"low": low, "step": step, "white": white, "data": _base64(zlib.compress(levels.tobytes(), 1))}


def _images(images: Sequence[Image], spool: Spool) -> dict[str, Any]:
    first, images = images[0], in_playing_order(images)
    colour = bool(first.header["image_type"] == ImageType.RGB and len(first.data) == 3)
    name = f"{first.series}: {first.meta.get('SeriesDescription', '')}"
    if (stride := math.ceil(len(images) * first.data[0].size / _MOST_VALUES)) > 1:
        longest = max(COUNTERS, key=lambda counter: len({int(image.header[counter]) for image in images}))
        kept = sorted({int(image.header[longest]) for image in images})[::stride]
        images, name = (
            [image for image in images if image.header[longest] in kept],
            f"{name} (one {longest} in {stride})",
        )
    labels = np.array([[image.header[counter] for counter in COUNTERS] for image in images])
    axes = [counter for counter, column in zip(COUNTERS, labels.T, strict=True) if np.ptp(column)]
    places = labels[:, np.ptp(labels, axis=0) > 0]
    if len(np.unique(labels, axis=0)) < len(images):
        axes, places = ["image"], np.arange(len(images))[:, None]
    pixels = [spool.pixels(image) if colour else magnitudes([image.edited(spool.pixels(image))]) for image in images]
    stamps = np.array([image.header["acquisition_time_stamp"] for image in images])
    return (
        _geometry(first)
        | _packed(np.array(pixels))
        | {
            "name": name,
            "colour": colour,
            "axes": axes,
            "places": places.tolist(),
            "times": (elapsed_ms(stamps, stamps[0]) / 1e3).tolist(),
            "labels": [
                ", ".join(f"{key} {image.meta[key]}" for key in _LABELS if key in image.meta) for image in images
            ],
        }
    )


def _spectra(images: Sequence[Image], spool: Spool) -> dict[str, Any]:
    """The real part of the first volume's spectra, as an image for each ppm."""
    parts = by_volume(images)[0]
    stride = math.ceil(len(parts) * parts[0].data.size / _MOST_VALUES)
    ppm, values = ppm_axis(parts)[::stride], np.concatenate([spool.pixels(part).real for part in parts])[::stride]
    return (
        _geometry(parts[0])
        | _packed(values)
        | {
            "name": f"{parts[0].series}: spectra",
            "colour": False,
            "axes": ["point"],
            "places": [[number] for number in range(len(ppm))],
            "ppm": ppm.round(4).tolist(),
            "start": int(values.reshape(len(ppm), -1).sum(axis=1).argmax()),
            "labels": [f"{each:.2f} ppm" for each in ppm],
        }
    )


def _geometry(image: Image) -> dict[str, Any]:
    (width_mm, height_mm, _), shape = image.header["field_of_view"].tolist(), image.data.shape[1:]
    aspect = (
        width_mm / height_mm
        if min(width_mm, height_mm) > 0 and math.isfinite(width_mm + height_mm)
        else shape[2] / shape[1]
    )
    return {"shape": shape, "aspect": aspect}
