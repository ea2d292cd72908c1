"""Iterative SENSE."""

import math
from collections.abc import Callable, Iterator
from typing import Literal

import numpy as np
from pydantic import Field

from mrdnode.core import Frame, Gadget, Image, Scan
from mrdnode.core.standard import Array
from mrdnode.gadgets.common.misfit import check_fit
from mrdnode.gadgets.common.states import CYCLES_PER_PIXEL
from mrdnode.gadgets.common.views import tissue_extent, views_of, whole_views
from mrdnode.toolbox.arrays import resize_centred
from mrdnode.toolbox.coils import sensitivities
from mrdnode.toolbox.coils.calibration import (
    LEAST_RADIUS_CYCLES,
    MAPS_RADIUS,
    centre_images,
    noise_variance,
    nyquist_radius,
)
from mrdnode.toolbox.trajectories import sense

_MAPS: dict[str, Callable[[Array], Array]] = {
    "ratio": sensitivities.unit_length,
    "walsh": sensitivities.walsh,
    "espirit": sensitivities.espirit,
}


class CgSense(Gadget):
    """Reconstruct each frame by conjugate gradients, with the maps of `coil_maps`, or else from its own centre.

    Tissue beyond the field of view is modelled where spokes show it. The step warns if its image misses the data.
    """

    needs = (CYCLES_PER_PIXEL,)

    iterations: int = Field(15, ge=1, le=500, description="More give sharper and noisier images.")
    maps: Literal["ratio", "walsh", "espirit"] = Field(
        "ratio",
        description="Without `coil_maps`. `ratio` divides low-resolution coil images by their root sum of squares.",
    )
    damping: float = Field(
        1,
        ge=0,
        description="Scales the pull towards a low-resolution image, which follows from the noise. More gives less "
        "noise and more blur.",
    )
    smoothing: float = Field(
        1,
        ge=0,
        le=100,
        description="Scales total variation, which follows from the noise. More flattens noise and faint texture, but "
        "not edges; 0 is plain, linear CG-SENSE.",
    )
    complex: bool = Field(False, description="Emit complex images. Their phase is against the strongest virtual coil.")

    def process(self, frames: Iterator[Frame], scan: Scan) -> Iterator[Image]:
        solver, radius = None, 0.0
        modes: dict[tuple[int, int], Array] = {}
        for frame in frames:
            recon, views = scan.encoding(frame.encoding_number).recon, views_of(whole_views(frame, scan), scan)
            noise = noise_variance(views)
            shape = tissue_extent(views, recon.shape, noise, scan)
            size = max(shape)
            if solver is None or not solver.gridder.fits(views.trajectory, shape):
                solver, radius = sense.CgSense(views.trajectory, shape), nyquist_radius(views.trajectory, size)
            if views.data.shape[1] == 1:
                scan.warn("with one coil, CG-SENSE cannot remove aliasing; this is a plain least-squares image")
            elif frame.maps is None and radius * size < LEAST_RADIUS_CYCLES:
                scan.warn("too few readouts cross the centre of k-space to give good coil maps; expect aliasing")
            low = centre_images(views, shape, MAPS_RADIUS * max(radius, LEAST_RADIUS_CYCLES / size))
            maps = _MAPS[self.maps](low)
            if frame.maps is not None:
                maps = sensitivities.inset(frame.maps, maps)
            guess = sensitivities.combine(low, maps)
            image = solver(views.data, maps, guess, self.iterations, noise, self.damping, self.smoothing)
            residual = check_fit(views, solver.gridder.nufft(maps * image), shape, noise, scan)
            if self.complex and frame.maps is None:
                mode = modes.setdefault((int(frame.idx["slice"][0]), len(maps)), sensitivities.strongest_mode(low))
                image = sensitivities.combine(maps * image, sensitivities.referenced(maps, mode))
            # The transform is unitary, so the same data give a brighter image on a larger matrix.
            image = resize_centred(image, recon.shape) * math.sqrt(math.prod(recon.shape) / math.prod(shape))
            pixels = image if self.complex else np.abs(image)
            yield Image.from_readouts(pixels, frame.headers, recon).edited(meta=residual.meta)
