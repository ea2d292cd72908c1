"""Scores images against the emulator's truth."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.interpolate

from mrdnode.core import DataError, Image, Message
from mrdnode.core.standard import elapsed_ms
from mrdnode.formats.images.pictures import magnitudes
from mrdnode.toolbox.images import metrics

_COUNTERS = ("slice", "contrast", "phase", "repetition", "set")
_SPLINE_POINTS = 8


@dataclass(frozen=True)
class Score:
    images: int
    missing: int  # frames of the truth without an image
    nrmse: float
    ssim: float
    curve_error: float | None
    regions: dict[str, float]

    def __str__(self) -> str:
        missing = f" ({self.missing} frames of the truth have no image)" if self.missing else ""
        lines = [
            f"images       {self.images}{missing}",
            f"NRMSE        {self.nrmse:.4f}",
            f"SSIM         {self.ssim:.4f}",
        ]
        if self.regions:
            lines.append(f"curve error  {self.curve_error:.4f} ({max(self.regions, key=self.regions.__getitem__)})")
        return "\n".join(lines)


def score(images: Iterable[Message], truth: Iterable[Message], series: int | None = None) -> Score:
    """Compare one series, by default the main one, with the true frames that have the same counters."""
    key = [image for image in truth if isinstance(image, Image)]
    found = _series([image for image in images if isinstance(image, Image)], series, "IMAGES")
    frames = [image for image in key if "Regions" not in image.meta]
    alike = [image for image in frames if image.data.shape[1:] == found[0].data.shape[1:]]
    if frames and not alike:
        raise DataError(f"the images are {found[0].data.shape[1:]}, but the truth is {frames[0].data.shape[1:]}")
    counts = Counter(image.series for image in alike)
    true = _series(
        alike, min(sorted(counts), key=lambda number: abs(counts[number] - len(found)), default=None), "TRUTH"
    )
    if "Snapshot_ms" in found[0].meta:
        found = list(_at_true_instants(found, true))
    # A counter that never changes in the truth, such as `set` after a subtraction, tells nothing apart.
    counters = [name for name in _COUNTERS if len({int(image.header[name]) for image in true}) > 1]

    def by_counters(series: Iterable[Image]) -> dict[tuple[int, ...], Image]:
        return {tuple(int(image.header[name]) for name in counters): image for image in series}

    found_by, true_by = by_counters(found), by_counters(true)
    shared = sorted(set(found_by) & set(true_by))
    if not shared:
        raise DataError(f"no image has the {', '.join(counters)} of a frame in the truth; are they of one scan?")
    pixels, expected = (np.abs(magnitudes([images[at] for at in shared])) for images in (found_by, true_by))
    if not expected.any():
        raise DataError("the truth is all zero, so errors relative to it mean nothing")
    pixels = pixels * metrics.best_scale(pixels, expected)
    labels = by_counters(image for image in key if "Regions" in image.meta and image.data.shape == true[0].data.shape)
    regions = {}
    if set(shared) <= set(labels):
        names = np.atleast_1d(labels[shared[0]].meta["Regions"])
        errors = metrics.curve_errors(pixels, expected, np.stack([labels[at].data[0] for at in shared]))
        regions = {str(names[label - 1]): error for label, error in errors.items()}
    similarity = np.mean([metrics.ssim(*pair, float(expected.max())) for pair in zip(pixels, expected, strict=True)])
    return Score(
        images=len(shared),
        missing=len(true_by) - len(shared),
        nrmse=metrics.nrmse(pixels, expected),
        ssim=float(similarity),
        curve_error=max(regions.values(), default=None),
        regions=regions,
    )


def _series(images: Sequence[Image], number: int | None, name: str) -> list[Image]:
    numbers = sorted({image.series for image in images})
    if not numbers:
        raise DataError(f"{name} holds no images")
    if number is not None and number not in numbers:
        raise DataError(f"{name} has no series {number}, only {', '.join(map(str, numbers))}")
    return [image for image in images if image.series == (numbers[0] if number is None else number)]


def _at_true_instants(snapshots: Sequence[Image], true: Sequence[Image]) -> Iterator[Image]:
    """By splines through the nearest snapshots of the same slice."""
    for frame in true:
        own = [image for image in snapshots if image.header["slice"] == frame.header["slice"]]
        stamps = np.array([image.header["acquisition_time_stamp"] for image in own], np.int64)
        after_ms = elapsed_ms(stamps, frame.header["acquisition_time_stamp"])
        if len(own) == 1:
            yield frame.edited(own[0].data)
        elif own and after_ms.min() <= 0 <= after_ms.max():
            near = np.sort(np.argsort(np.abs(after_ms))[:_SPLINE_POINTS])
            spline = scipy.interpolate.CubicSpline(after_ms[near], [own[index].data for index in near])
            yield frame.edited(spline(0).astype(np.float32))
