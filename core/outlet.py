"""The last look at every image before it leaves a chain."""

from collections import Counter
from contextlib import suppress
from typing import Any

import numpy as np

from mrdnode.core.chain import Chain, Fork
from mrdnode.core.errors import DataError
from mrdnode.core.messages import Image, MetaValue

_WINDOW_PERCENTILE = 99.8
_WINDOW_PIXELS = 20_000
_MAPS = {"Metabolite", "Ratio", "Parameter", "PpmStep"}  # Images with one of these are of no one echo time.


def in_branch(image: Image, name: str, series_offset: int) -> Image:
    """An image as it leaves a branch: in a series of its own, which has the branch's name."""
    inner, described = branches_of(image), image.meta.get("SeriesDescription")
    meta: dict[str, MetaValue] = {
        "Branch": [name, *inner],
        "SeriesDescription": f"{name}: {described}" if described else name,
    }
    return image.edited(meta=meta, image_series_index=image.series + series_offset)


def branches_of(image: Image) -> list[str]:
    names = image.meta.get("Branch", [])
    return list(map(str, names)) if isinstance(names, list | tuple) else [str(names)]


class Outlet:
    """Numbers images, adds the meta attributes they lack, and stops those that would harm a client."""

    def __init__(self, chain: Chain, header: Any) -> None:
        self._chain, self._steps = chain, chain.steps
        self._joined = [name for node in chain.nodes if isinstance(node, Fork) and node.join for name in node.branches]
        self._echo_times_ms = header.sequenceParameters.TE if header.sequenceParameters else []
        self._layouts: dict[int, str] = {}
        self.images: Counter[int] = Counter()

    def finish(self, image: Image) -> Image:
        layout = f"{image.data.dtype} {image.data.shape}"
        if self._layouts.setdefault(image.series, layout) != layout:
            raise DataError(
                f"{image.place} is {layout}, but its series began with {self._layouts[image.series]}; "
                "a series holds one shape and type"
            )
        if not np.isfinite(image.data).all():
            raise DataError(f"{image.place} has pixels that are not finite numbers")
        self.images[image.series] += 1
        passed = {*branches_of(image), *self._joined}
        defaults: dict[str, MetaValue] = {
            "DataRole": "Image",
            "SeriesDescription": self._chain.name,
            "Role": image.role.name,
            "ImageProcessingHistory": [step.name for step in self._steps if set(step.branch) <= passed],
            "ImageRowDir": image.header["read_dir"].tolist(),
            "ImageColumnDir": image.header["phase_dir"].tolist(),
            "Keep_image_geometry": 1,
            **_window(image),
        }
        if "GADGETRON_DataRole" in image.meta:
            defaults |= {f"GADGETRON_{name}": defaults[name] for name in ("WindowCenter", "WindowWidth")}
        if self._echo_times_ms and image.header["contrast"] < len(self._echo_times_ms) and not _MAPS & set(image.meta):
            defaults["EchoTime"] = self._echo_times_ms[image.header["contrast"]]
        numbered = image.numbered or "GADGETRON_ImageNumber" in image.meta
        index = int(image.header["image_index"]) if numbered else self.images[image.series]
        return image.edited(meta={**defaults, **image.meta}, image_index=index % 2**16)


def _window(image: Image) -> dict[str, MetaValue]:
    pixels = image.data.ravel()
    pixels = pixels[:: (pixels.size // _WINDOW_PIXELS) | 1]
    pixels = np.abs(pixels) if np.iscomplexobj(pixels) else pixels.astype(float)
    with suppress(ValueError):  # A window is of the rescaled values.
        slope, intercept = image.meta.get("RescaleSlope", 1), image.meta.get("RescaleIntercept", 0)
        pixels = pixels * float(str(slope)) + float(str(intercept))
    low, high = np.percentile(pixels, [100 - _WINDOW_PERCENTILE, _WINDOW_PERCENTILE])
    low = min(low, 0.0)
    width = high - low or float(np.abs(image.data).max()) or 1.0
    if (
        image.data.dtype.kind in "iu" and "RescaleSlope" not in image.meta
    ) or width >= 1000:  # The standard has whole numbers, which small floats cannot use.
        return {"WindowCenter": round(low + width / 2), "WindowWidth": max(round(width), 1)}
    return {"WindowCenter": float(f"{low + width / 2:.5g}"), "WindowWidth": float(f"{width:.5g}")}
