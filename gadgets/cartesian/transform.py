"""Cartesian k-space, from readouts to coil images."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt

from mrdnode.core import DataError, Frame, Gadget, Image, KSpace, Scan, Space
from mrdnode.core.standard import Array
from mrdnode.gadgets.common import roles
from mrdnode.gadgets.common.averages import by_average, with_averages_joined
from mrdnode.gadgets.common.kspace import (
    acceleration_of,
    coils_in_memory,
    extent_of,
    sampled_box,
    samples_of,
    warn_of_gaps,
)
from mrdnode.gadgets.common.placement import warn_of_low_gain, warn_of_shots, warn_of_spokes
from mrdnode.gadgets.common.states import CENTRED
from mrdnode.toolbox.cartesian import filters
from mrdnode.toolbox.cartesian.partial_fourier import is_partial, magnitude_pocs, pocs
from mrdnode.toolbox.fourier import to_cropped_image
from mrdnode.toolbox.scratch import is_on_disk

_LEAST_SPAN = 0.5  # of the widest frame's lines; partial Fourier keeps more
_LEAST_SHARE_OF_LINES = 0.01


class FillKspace(Gadget):
    """Place each frame's lines on the encoded matrix by their counters, and average those that repeat.

    Averages that differ in phase, as in diffusion scans, or that take turns at the lines, go on one by one up to `fft`.
    """

    needs = (CENTRED,)
    in_pieces = True

    def check(self, scan: Scan) -> None:
        kinds = {scan.sampling(number).kind for number in range(len(scan.header.encoding))}
        if kinds and kinds <= {"radial", "spiral"}:
            scan.warn(f"the header's trajectory is {min(kinds)}, but the readouts are placed as Cartesian lines")

    def process(self, frames: Iterator[Frame], scan: Scan) -> Iterator[KSpace]:
        widest: dict[int, int] = {}  # the most lines that a frame of each encoding space has spanned
        for frame in frames:
            lines = math.prod(scan.encoding(frame.encoding_number).encoded.shape[:2])
            if is_on_disk(frame.data) and len(frame) < _LEAST_SHARE_OF_LINES * lines:
                raise DataError(
                    f"the volume has {len(frame)} of the {lines} lines of encodedSpace.matrixSize, which is too few "
                    "to be worth the disk that it would take; was the scan cut short?"
                )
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


class PartialFourier(Gadget):
    """Deal with the missing side of partial Fourier and asymmetric echo scans."""

    in_pieces = True

    method: Literal["pocs", "magnitude-pocs", "taper"] = Field(
        "pocs",
        description="`pocs` restores it for each coil. `magnitude-pocs` is Gadgetron's form, which keeps more of a "
        "rapid phase. `taper` restores nothing, and blurs in place of ringing.",
    )
    iterations: int = Field(6, ge=0, le=100, description="Of POCS. 0 leaves the missing side filled with zeros.")
    tolerance: float = Field(0.01, ge=0, description="`magnitude-pocs` stops once the image changes by less.")
    blend: tuple[NonNegativeInt, NonNegativeInt, NonNegativeInt] = Field(
        (24, 24, 16), description="It blends measured and estimated samples over so many, along x, y and z."
    )
    taper: tuple[NonNegativeFloat, NonNegativeFloat, NonNegativeFloat] = Field(
        (0.15, 0.15, 0.15), description="Of `taper`: the ramp's share of the axis, along x, y and z."
    )

    def process(self, spaces: Iterator[KSpace], scan: Scan) -> Iterator[KSpace]:
        for kspace in spaces:
            if self.iterations and kspace.role != roles.G_FACTOR and acceleration_of(kspace.lines) == 1:
                kspace = replace(kspace, data=self._mended(kspace, scan))
            yield kspace

    def _mended(self, kspace: KSpace, scan: Scan) -> Array:
        if self.method == "pocs":
            sampled = samples_of(kspace)
            return pocs(kspace.data, sampled, self.iterations) if sampled.any() and is_partial(sampled) else kspace.data
        shape, box = kspace.data.shape[1:], sampled_box(kspace)
        for axis, factor in enumerate(scan.encoding(kspace.encoding_number).acceleration):
            # Sides that differ by no more than the step between lines are as even as they can be.
            if abs(box[axis][0] + box[axis][-1] - 2 * (shape[axis] // 2)) <= factor:
                box[axis] = range(shape[axis])
        if tuple(map(len, box)) == shape:
            return kspace.data
        scan.limits.require(kspace.data.shape, f"partial_fourier.method {self.method}, on all coils at once,")
        if self.method == "taper":
            return np.asarray(kspace.data * filters.outer(list(map(filters.taper, shape, box, self.taper[::-1]))))
        return magnitude_pocs(kspace.data, box, self.iterations, self.tolerance, self.blend[::-1])


class Fft(Gadget):
    """Transform k-space to complex coil images on the recon space."""

    in_pieces = True

    resize: Literal["recon", "gadgetron", "none"] = Field(
        "recon",
        description="`recon` keeps the level of the signal. `gadgetron` has that program's scale, which rises where "
        "k-space is cropped or a volume is padded. `none` keeps the encoded matrix, less the readout's oversampling.",
    )

    def process(self, spaces: Iterator[KSpace], scan: Scan) -> Iterator[Image]:
        for kspace in with_averages_joined(spaces, scan):
            warn_of_gaps(kspace, scan)
            sampling, held = scan.sampling(kspace.encoding_number), kspace.data.shape[1:]
            space = recon = sampling.encoding.recon
            extent, gain = extent_of(kspace, recon), None
            if self.resize == "none":
                columns = min(round(held[2] * recon.fov_mm[2] / kspace.fov_mm[2]), held[2])
                extent, space = list(held), Space((*held[:2], columns), (*kspace.fov_mm[:2], recon.fov_mm[2]))
            elif self.resize == "gadgetron":
                extent, gain = _as_gadgetron_resizes(kspace, recon)
            if any(wanted < 0.75 * size for wanted, size in zip(extent, held, strict=True)):
                scan.warn(
                    "the recon space has much larger voxels than were encoded, so outer k-space is left out; "
                    "if the image is squashed, encodedSpace is oversampled in its matrix but not its field of view"
                )
            scan.limits.require_transform(coils_in_memory(kspace), extent, space.shape)
            pixels = to_cropped_image(kspace.data, extent, space.shape, sampling.mirrored, gain)
            image = Image.from_readouts(pixels, kspace.headers, space, kspace.role, **kspace.meta)
            yield image.with_maps(kspace.maps if space == recon else None)


def _as_gadgetron_resizes(kspace: KSpace, recon: Space) -> tuple[list[int], float]:
    """The matrix to transform, and the gain over a unitary transform."""
    shape, gain = list(kspace.data.shape[1:]), 1.0
    for axis in (1, 0, 2):
        wider = kspace.fov_mm[axis] > recon.fov_mm[axis] + 0.1 and shape[axis] > 1
        size = 2 * round(kspace.fov_mm[axis] / (2 * recon.voxel_mm[axis])) if wider else extent_of(kspace, recon)[axis]
        padded, plane, shape[axis] = size > shape[axis], shape[1] * shape[2], size
        gain *= math.sqrt(math.prod(shape) / plane) if padded else 1
    return shape, gain
