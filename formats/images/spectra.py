"""Spectra in images: put together again, and drawn beside their maps."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mrdnode.core.messages import Image
from mrdnode.core.standard import Array

_VOLUME_COUNTERS = ["slice", "phase", "repetition", "set"]


def is_spectra(image: Image) -> bool:
    return "PpmStep" in image.meta


def number(image: Image, name: str) -> float:
    return float(str(image.meta[name]))


def by_volume(images: Sequence[Image]) -> list[list[Image]]:
    """The stretches of each volume's spectra, in order."""
    volumes: dict[object, list[Image]] = {}
    for image in images:
        parts = volumes.setdefault(image.header[_VOLUME_COUNTERS].item(), [])
        parts.append(image)
    return [sorted(parts, key=lambda image: number(image, "FirstPpm")) for parts in volumes.values()]


def ppm_axis(parts: Sequence[Image]) -> Array:
    return number(parts[0], "FirstPpm") + number(parts[0], "PpmStep") * np.arange(sum(len(part.data) for part in parts))


def draw_spectra(maps: Sequence[Image], spectra: Sequence[Image], path: Path, comment: str) -> list[Image]:
    """Of the first volume: the middle of each map, and under them the spectrum of the voxel where each is largest.

    Returns the images that were drawn.
    """
    from matplotlib.figure import Figure

    parts = by_volume(spectra)[0]
    maps = [image for image in maps if image.header[_VOLUME_COUNTERS] == parts[0].header[_VOLUME_COUNTERS]]
    ppm, middle, single = ppm_axis(parts), parts[0].data.shape[1] // 2, parts[0].data[0].size == 1
    figure = Figure(figsize=(max(3 * len(maps), 8), 4 if single else 6), layout="constrained")
    grid = figure.add_gridspec(1 if single else 2, len(maps) or 1)
    plot, top = figure.add_subplot(grid[-1, :]), max((image.data.max() for image in maps), default=0)
    peaks_ppm = [number(image, "ChemicalShift_ppm") for image in maps]
    low, high = min(peaks_ppm or ppm), max(peaks_ppm or ppm)
    margin = 0.7 * (high - low or 2)
    shown = (ppm > low - margin) & (ppm < high + margin)
    shown |= not shown.any()
    if not maps:  # No peak was found, so all of the spectrum is of interest.
        plot.plot(ppm, np.concatenate([np.abs(part.data[:, 0, 0, 0]) for part in parts]), linewidth=1)
    for column, (image, at_ppm) in enumerate(zip(maps, peaks_ppm, strict=True)):
        plane, name = image.data[0, middle], str(image.meta["Metabolite"])
        y, x = np.unravel_index(plane.argmax(), plane.shape)
        if not single:
            axes = figure.add_subplot(grid[0, column], title=name, xticks=[], yticks=[])
            axes.imshow(plane, cmap="gray", vmin=0, vmax=top)
            axes.plot(x, y, "+", color=f"C{column % 10}")
        if not (single and column):
            plot.plot(
                ppm[shown], np.concatenate([part.data[:, middle, y, x].real for part in parts])[shown], linewidth=1
            )
        plot.annotate(name, (at_ppm, 1), xycoords=("data", "axes fraction"), ha="center", va="bottom")
    plot.set(xlabel="ppm", yticks=[], xlim=ppm[shown][[-1, 0]])
    figure.savefig(path, format="png", dpi=90, metadata={"Comment": comment})
    return [*maps, *parts]
