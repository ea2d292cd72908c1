"""Compressed sensing of frames on a trajectory."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from mrdnode.core import Frame, Image, Scan
from mrdnode.gadgets.common.misfit import check_fit
from mrdnode.gadgets.common.views import frames_as_views, tissue_extent, whole_views
from mrdnode.gadgets.sparsity.report import Report
from mrdnode.toolbox.arrays import resize_centred
from mrdnode.toolbox.coils import sensitivities
from mrdnode.toolbox.coils.calibration import (
    LEAST_RADIUS_CYCLES,
    MAPS_RADIUS,
    centre_images,
    noise_variance,
    nyquist_radius,
)
from mrdnode.toolbox.sparsity.trajectory import solve
from mrdnode.toolbox.trajectories.views import Views

_MOST_MAPS_CYCLES = 16  # per field of view; finer maps would take up noise
_COPIES = 12  # of a frame's image that the solver holds, with its wavelets


def images_of(frames: Sequence[Frame], strength: float, scan: Scan) -> Iterator[Image]:
    recon, report = scan.encoding(frames[0].encoding_number).recon, Report(scan, strength)
    series = frames_as_views([whole_views(frame, scan) for frame in frames], scan)
    views = Views.join(series)
    noise = noise_variance(views)
    shape = tissue_extent(views, recon.shape, noise, scan)
    scan.limits.require(
        (len(frames), *shape), f"compressed sensing of {len(frames)} frames", _COPIES * (1 + (shape[0] > 1))
    )
    size, coils = max(shape), views.data.shape[1]
    report.check_samples(math.prod(recon.shape) / views.data[:, 0].size, coils)
    cycles = nyquist_radius(views.trajectory, size) * size
    if coils > 1 and frames[0].maps is None and cycles < LEAST_RADIUS_CYCLES:
        scan.warn("too few readouts cross the centre of k-space to give good coil maps; expect aliasing")
    low = centre_images(views, shape, np.clip(MAPS_RADIUS * cycles, LEAST_RADIUS_CYCLES, _MOST_MAPS_CYCLES) / size)
    maps = sensitivities.unit_length(low)
    if frames[0].maps is not None:
        maps = sensitivities.inset(sensitivities.with_phase_of(resize_centred(low, recon.shape), frames[0].maps), maps)
    start = sensitivities.combine(low, maps)
    found, expected = solve(series, maps, start, noise, strength, lambda rounds: report.progress(f"{rounds} rounds"))
    meta = report.finish([found], check_fit(views, expected, shape, noise, scan))
    # The transform is unitary, so the same data give a brighter image on a larger matrix.
    pixels = np.abs(resize_centred(found.images, recon.shape)) * math.sqrt(math.prod(recon.shape) / math.prod(shape))
    for frame, image in zip(frames, pixels, strict=True):
        yield Image.from_readouts(image, frame.headers, recon).edited(meta=meta)
