"""Cartesian k-space, from readouts to coil images."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from pydantic import Field

from mrdnode.core import Frame, Gadget, Image, KSpace, Scan, Space
from mrdnode.core.standard import Array
from mrdnode.gadgets.averages import by_average, with_averages_joined
from mrdnode.gadgets.placement import warn_of_low_gain, warn_of_shots, warn_of_spokes
from mrdnode.toolbox.arrays import centred_range, resize_centred
from mrdnode.toolbox.fourier import to_image, to_kspace
from mrdnode.toolbox.partial_fourier import is_partial, pocs, reaches

_LEAST_SPAN = 0.5  # of the widest frame's lines; partial Fourier keeps more
_RIM = 0.9  # of the radius of k-space


class FillKspace(Gadget):
    """Place each frame's lines on the encoded matrix by their counters, and average those that repeat.

    Averages that differ in phase, as in diffusion scans, or that take turns at the lines, go on one by one up to `fft`.
    """

    def check(self, scan: Scan) -> None:
        kinds = {scan.sampling(number).kind for number in range(len(scan.header.encoding))}
        if kinds and kinds <= {"radial", "spiral"}:
            scan.warn(f"the header's trajectory is {min(kinds)}, but the readouts are placed as Cartesian lines")

    def process(self, frames: Iterator[Frame], scan: Scan) -> Iterator[KSpace]:
        widest: dict[int, int] = {}  # the most lines that a frame of each encoding space has spanned
        for frame in frames:
            span = int(np.ptp(frame.idx["kspace_encode_step_1"])) + 1
            widest[frame.encoding_number] = max(span, widest.get(frame.encoding_number, 0))
            if span < _LEAST_SPAN * widest[frame.encoding_number]:
                scan.warn(
                    "some frames span far fewer lines than earlier ones, as in a keyhole scan or one that was cut "
                    "short; no lines are shared between frames, so those are blurred"
                )
            if scan.sampling(frame.encoding_number).cartesian:
                warn_of_spokes(frame, scan)
            warn_of_low_gain(frame, scan)
            warn_of_shots(frame, scan)
            yield from by_average(frame, scan)


def samples_of(kspace: KSpace) -> Array:
    sampled = np.zeros(kspace.data.shape[1:], bool)
    sampled[kspace.lines, kspace.columns] = True
    return sampled


def _acceleration(lines: Array) -> float:
    """How many lines there should be for each that is there, within the outline of the sampled region."""
    inside = np.zeros_like(lines)
    for axis in (0, 1):
        inside |= np.maximum.accumulate(lines, axis) & np.flip(np.maximum.accumulate(np.flip(lines, axis), axis), axis)
    if len(lines) > 1:  # An elliptical shutter leaves a ragged rim, even after GRAPPA.
        z, y = (2 * centred_range(size) / size for size in lines.shape)
        if not (inside & ~lines)[np.hypot(z[:, None], y) < _RIM].any() and inside.sum() < 1.1 * lines.sum():
            return 1.0
    return float(inside.sum() / lines.sum())


class PartialFourier(Gadget):
    """Restore the missing side of partial Fourier and asymmetric echo scans, by POCS."""

    iterations: int = Field(6, ge=0, le=100, description="0 leaves the missing side filled with zeros.")

    def process(self, spaces: Iterator[KSpace], scan: Scan) -> Iterator[KSpace]:
        for kspace in spaces:
            sampled = samples_of(kspace)
            if self.iterations and sampled.any() and _acceleration(kspace.lines) == 1 and is_partial(sampled):
                kspace = replace(kspace, data=pocs(kspace.data, sampled, self.iterations))
            yield kspace


class Fft(Gadget):
    """Transform k-space to complex coil images on the recon space."""

    def process(self, spaces: Iterator[KSpace], scan: Scan) -> Iterator[Image]:
        for kspace in with_averages_joined(spaces, scan):
            warn_of_gaps(kspace, scan)
            recon = scan.encoding(kspace.encoding_number).recon
            if any(
                wanted < 0.75 * held
                for wanted, held in zip(extent_of(kspace, recon), kspace.data.shape[1:], strict=True)
            ):
                scan.warn(
                    "the recon space has much larger voxels than were encoded, so outer k-space is left out; "
                    "if the image is squashed, encodedSpace is oversampled in its matrix but not its field of view"
                )
            yield Image.from_readouts(coil_images_of(kspace, scan), kspace.headers, recon)


def extent_of(kspace: KSpace, recon: Space) -> list[int]:
    """The matrix to transform: the recon voxel sets its extent, and the encoded field of view its spacing."""
    return [max(round(fov / voxel), 1) for fov, voxel in zip(kspace.fov_mm, recon.voxel_mm, strict=True)]


def coil_images_of(kspace: KSpace, scan: Scan) -> Array:
    """On the recon space, with each pixel where the direction vectors say."""
    sampling = scan.sampling(kspace.encoding_number)
    recon = sampling.encoding.recon
    shape = extent_of(kspace, recon)
    # The other sign in the exponent mirrors the image through its centre, and keeps its phase.
    images = (to_kspace if sampling.mirrored else to_image)(resize_centred(kspace.data, shape), (1, 2, 3))
    images *= math.sqrt(math.prod(shape) / kspace.data[0].size)
    return resize_centred(images, recon.shape)


def warn_of_gaps(kspace: KSpace, scan: Scan) -> None:
    acceleration = _acceleration(kspace.lines)
    if acceleration > 1.2:
        unforeseen = not scan.sampling(kspace.encoding_number).acceleration_sign
        scan.warn(
            f"only 1 in {acceleration:.2g} lines was acquired and no step fills the rest, so the image shows aliasing"
            + "; the header declares no acceleration, but -c grappa may unfold it" * unforeseen,
            topic="undersampled",
        )
    elif acceleration > 1:
        scan.warn("some lines inside k-space are missing, which may show as ghosts", topic="gaps")
    elif any(min(reach) < 0 or min(reach) < 0.05 * max(reach) - 1 for reach in reaches(kspace.lines[..., None])):
        scan.warn(
            "the lines stop at or before the centre of k-space, so the image is incomplete; was the scan cut short?"
        )
