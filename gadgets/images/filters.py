"""Filters and transforms of finished images, slice by slice."""

from collections.abc import Iterator
from typing import Literal

import numpy as np
from pydantic import Field

from mrdnode.core import Gadget, Image, Scan
from mrdnode.toolbox.fourier import to_kspace
from mrdnode.toolbox.images.denoising import non_local_bayes, non_local_means


class Denoise(Gadget):
    """Remove noise from the main images, real or complex, by comparing patches of 5 × 5 pixels nearby."""

    method: Literal["non_local_bayes", "non_local_means"] = Field(
        "non_local_bayes", description="The first filters groups of like patches; the second averages their centres."
    )
    noise: float = Field(1, gt=0, description="The noise's deviation in the image. More removes more, and detail too.")
    search_px: int = Field(
        25,
        ge=2,
        le=64,
        description="Where patches are sought: the width for `non_local_bayes`, and the radius for `non_local_means`.",
    )

    def process(self, images: Iterator[Image], scan: Scan) -> Iterator[Image]:
        method = non_local_bayes if self.method == "non_local_bayes" else non_local_means
        for image in images:
            if image.is_main:
                planes = image.data.reshape(-1, *image.data.shape[2:]).astype(np.result_type(image.data, np.float32))
                cleaned = np.stack([method(plane, self.noise, self.search_px) for plane in planes])
                image = image.edited(cleaned.reshape(image.data.shape))
            yield image


class ImageFft(Gadget):
    """Turn each slice of a complex image into its k-space, by the centred, unitary transform."""

    def process(self, images: Iterator[Image], scan: Scan) -> Iterator[Image]:
        for image in images:
            if np.iscomplexobj(image.data):
                yield image.edited(to_kspace(image.data.astype(np.complex64), (2, 3)))
            else:
                scan.warn("image_fft transforms only complex images, so the real ones have passed unchanged")
                yield image
