"""From a Cartesian k-space to coil images on the recon space."""

import numpy as np

from mrdnode.core import KSpace, Scan, Space
from mrdnode.core.limits import COILS_AT_ONCE
from mrdnode.core.standard import Array
from mrdnode.toolbox.arrays import centred_range
from mrdnode.toolbox.cartesian.partial_fourier import reaches
from mrdnode.toolbox.fourier import to_cropped_image
from mrdnode.toolbox.scratch import is_on_disk

_RIM = 0.9  # of the radius of k-space


def samples_of(kspace: KSpace) -> Array:
    sampled = np.zeros(kspace.data.shape[1:], bool)
    sampled[kspace.lines, kspace.columns] = True
    return sampled


def sampled_box(kspace: KSpace) -> list[range]:
    """The indices from the first to the last that hold data, along z, y and x."""
    z, y = (range(each.min(), each.max() + 1) for each in np.nonzero(kspace.lines))
    return [z, y, range(kspace.data.shape[3])[kspace.columns]]


def comes_again(kspace: KSpace, scan: Scan) -> bool:
    """Whether a slice has more than one image, and so a further use for its calibration."""
    limits = scan.encoding(kspace.encoding_number).limits
    return any(limits[name].size > 1 for name in ("average", "contrast", "phase", "repetition", "set"))


def acceleration_of(lines: Array) -> float:
    """How many lines there should be for each that is there, within the outline of the sampled region."""
    inside = np.zeros_like(lines)
    for axis in (0, 1):
        inside |= np.maximum.accumulate(lines, axis) & np.flip(np.maximum.accumulate(np.flip(lines, axis), axis), axis)
    if len(lines) > 1:  # An elliptical shutter leaves a ragged rim, even after GRAPPA.
        z, y = (2 * centred_range(size) / size for size in lines.shape)
        if not (inside & ~lines)[np.hypot(z[:, None], y) < _RIM].any() and inside.sum() < 1.1 * lines.sum():
            return 1.0
    return float(inside.sum() / lines.sum())


def extent_of(kspace: KSpace, recon: Space) -> list[int]:
    """The matrix to transform: the recon voxel sets its extent, and the encoded field of view its spacing."""
    return [max(round(fov / voxel), 1) for fov, voxel in zip(kspace.fov_mm, recon.voxel_mm, strict=True)]


def coils_in_memory(kspace: KSpace) -> int:
    return COILS_AT_ONCE if is_on_disk(kspace.data) else len(kspace.data)


def coil_images_of(kspace: KSpace, scan: Scan) -> Array:
    """On the recon space, with each pixel where the direction vectors say."""
    sampling = scan.sampling(kspace.encoding_number)
    recon = sampling.encoding.recon
    scan.limits.require_transform(coils_in_memory(kspace), extent_of(kspace, recon), recon.shape)
    return to_cropped_image(kspace.data, extent_of(kspace, recon), recon.shape, sampling.mirrored)


def warn_of_gaps(kspace: KSpace, scan: Scan) -> None:
    acceleration = acceleration_of(kspace.lines)
    if acceleration > 1.2:
        unforeseen = not scan.sampling(kspace.encoding_number).acceleration_sign
        scan.warn(
            f"only 1 in {acceleration:.2g} lines was acquired and no step fills the rest, so the image shows aliasing"
            + "; the header declares no acceleration, but -c grappa may unfold it, or -c cs if it is irregular"
            * unforeseen,
            topic="undersampled",
        )
    elif acceleration > 1:
        scan.warn("some lines inside k-space are missing, which may show as ghosts", topic="gaps")
    elif any(min(reach) < 0 or min(reach) < 0.05 * max(reach) - 1 for reach in reaches(kspace.lines[..., None])):
        scan.warn(
            "the lines stop at or before the centre of k-space, so the image is incomplete; was the scan cut short?"
        )
