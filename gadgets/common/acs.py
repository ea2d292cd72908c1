"""The fully sampled centre of k-space (the ACS region) of a slice, as low-resolution coil images."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mrdnode.core import Calibration, Frame, KSpace, Scan
from mrdnode.core.standard import Array
from mrdnode.gadgets.common.reference import merged, newest_lines, placed_like, silently_placed
from mrdnode.gadgets.common.views import frames_as_views, whole_views
from mrdnode.toolbox.arrays import mirrored, resize_centred
from mrdnode.toolbox.coils.calibration import LEAST_RADIUS_CYCLES, acs_shape, nyquist_radius
from mrdnode.toolbox.fourier import to_kspace
from mrdnode.toolbox.hypr.stack import is_stack
from mrdnode.toolbox.trajectories.views import Views


class Acs(NamedTuple):
    kspace: Array  # [coil, kz, ky, kx], without gaps, and with the sign of the output images
    fractions: Sequence[float]  # (z, y, x), the part of its field of view that the recon space covers
    width: float  # the samples across its narrowest side that were really measured


def acs_of(frames: Sequence[Frame | KSpace], references: Sequence[Calibration], scan: Scan, size: int) -> Acs:
    """Of frames of one slice together, at most `size` samples wide."""
    on_trajectory = [frame for frame in frames if isinstance(frame, Frame) and frame.trajectory is not None]
    if on_trajectory and not scan.sampling(frames[0].encoding_number).cartesian:
        return _of_trajectory(on_trajectory, scan, size)
    spaces = [frame if isinstance(frame, KSpace) else silently_placed(frame, scan) for frame in frames]
    return _of_lines([each for each in spaces if each.data.shape == spaces[0].data.shape], references, scan, size)


def _of_trajectory(frames: Sequence[Frame], scan: Scan, size: int) -> Acs:
    shape = scan.encoding(frames[0].encoding_number).recon.shape
    views = Views.join(frames_as_views([whole_views(frame, scan) for frame in frames], scan))
    k, stack = views.trajectory, is_stack(views.trajectory, shape[0])
    if stack:  # Its partitions are Cartesian, so only the plane limits the region.
        k = k[np.abs(k[:, 0, 2]) == np.abs(k[:, 0, 2]).min(), :, :2]
    longest = max(shape[-k.shape[2] :])
    width = min(2 * nyquist_radius(k, longest) * longest, size)
    block = [min(max(round(width * side / longest), round(2 * LEAST_RADIUS_CYCLES)), side) for side in shape]
    if stack:
        block[0] = min(shape[0], size)
    return Acs(resize_centred(to_kspace(views.gridded(shape), (1, 2, 3)), block), (1, 1, 1), width)


def _of_lines(spaces: Sequence[KSpace], references: Sequence[Calibration], scan: Scan, size: int) -> Acs:
    """From the reference lines or the frames' own, whichever have the wider centre."""
    sampling, sources = scan.sampling(spaces[0].encoding_number), [merged(spaces)]
    if flagged := newest_lines(references, spaces[0]):
        reference = placed_like(flagged, spaces[0], scan)
        sources = [reference if sampling.separate_reference else merged([reference, *spaces]), *sources]
    shapes = [acs_shape(source.lines, source.columns, source.data.shape[3], size) for source in sources]
    best = int(np.argmax(np.prod(shapes, axis=1)))
    source, shape = sources[best], shapes[best]
    kspace = resize_centred(source.data, shape)
    if sampling.mirrored:
        # The first line of an even block has no partner across k = 0, unless the block is the whole axis.
        odd = [
            kept - (kept % 2 == 0 and kept < whole) for kept, whole in zip(shape, source.data.shape[1:], strict=True)
        ]
        kspace = mirrored(resize_centred(kspace, odd))
    fractions = [wanted / held for wanted, held in zip(sampling.encoding.recon.fov_mm, source.fov_mm, strict=True)]
    cut_short = [kept for kept, whole in zip(shape, source.data.shape[1:], strict=True) if kept < whole - 1]
    return Acs(kspace, fractions, min(cut_short, default=size))
