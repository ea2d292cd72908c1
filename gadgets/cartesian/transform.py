"""Cartesian k-space, from readouts to coil images."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from pydantic import Field

from mrdnode.core import Frame, Gadget, Image, KSpace, Scan
from mrdnode.gadgets.common.averages import by_average, with_averages_joined
from mrdnode.gadgets.common.kspace import acceleration_of, coil_images_of, extent_of, samples_of, warn_of_gaps
from mrdnode.gadgets.common.placement import warn_of_low_gain, warn_of_shots, warn_of_spokes
from mrdnode.gadgets.common.states import CENTRED
from mrdnode.toolbox.cartesian.partial_fourier import is_partial, pocs

_LEAST_SPAN = 0.5  # of the widest frame's lines; partial Fourier keeps more


class FillKspace(Gadget):
    """Place each frame's lines on the encoded matrix by their counters, and average those that repeat.

    Averages that differ in phase, as in diffusion scans, or that take turns at the lines, go on one by one up to `fft`.
    """

    needs = (CENTRED,)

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


class PartialFourier(Gadget):
    """Restore the missing side of partial Fourier and asymmetric echo scans, by POCS."""

    iterations: int = Field(6, ge=0, le=100, description="0 leaves the missing side filled with zeros.")

    def process(self, spaces: Iterator[KSpace], scan: Scan) -> Iterator[KSpace]:
        for kspace in spaces:
            sampled = samples_of(kspace)
            if self.iterations and sampled.any() and acceleration_of(kspace.lines) == 1 and is_partial(sampled):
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
            yield Image.from_readouts(coil_images_of(kspace, scan), kspace.headers, recon).with_maps(kspace.maps)
