"""Non-Cartesian readouts to coil images."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import Literal

import numpy as np
from pydantic import Field

from mrdnode.core import Frame, Gadget, Image, Scan
from mrdnode.core.standard import Array
from mrdnode.gadgets.common import roles
from mrdnode.gadgets.common.coil_basis import slice_of
from mrdnode.gadgets.common.states import CYCLES_PER_PIXEL
from mrdnode.gadgets.common.views import FilledFrame, trajectory_of
from mrdnode.toolbox.coils.channels import divided
from mrdnode.toolbox.coils.sensitivities import combine, walsh
from mrdnode.toolbox.trajectories.density import covered_area, density_weights, spiral_weights
from mrdnode.toolbox.trajectories.gridding import Gridder
from mrdnode.toolbox.trajectories.spokes import as_spokes

_OVERSAMPLING, _WARP = 1.5, 32  # Gadgetron's grid, whose sides are multiples of the second


class Grid(Gadget):
    """Grid each frame, on any 2D or 3D trajectory, to complex coil images on the recon space."""

    needs = (CYCLES_PER_PIXEL,)

    iterations: int = Field(
        0, ge=0, le=500, description="Fit each coil's image to its samples by least squares, in so many steps."
    )
    tolerance: float = Field(1e-5, ge=0, description="The fit stops once its squared residual has shrunk by this.")
    scale: Literal["unitary", "gadgetron-gpu", "gadgetron-cpu"] = Field(
        "unitary",
        description="The others are that program's, with its density weights for the spirals that it designs: "
        "about twice as bright, or some hundred times.",
    )
    replicas: int = Field(
        0, ge=0, le=10_000, description="Map one frame's SNR from so many copies with added noise. 100 give it to 7%."
    )
    snr_frame: int = Field(1, ge=1, description="That frame's number in each slice, from 1.")

    def process(self, frames: Iterator[Frame], scan: Scan) -> Iterator[Image]:
        gridder, gain, counts = None, 1.0, Counter[tuple[int, int]]()
        for frame in frames:
            recon = scan.encoding(frame.encoding_number).recon
            trajectory = trajectory_of(frame, scan)
            if len(frame) == 1 and frame.idx["repetition"][0] == 1 and as_spokes(trajectory):
                scan.warn("each repetition is a single spoke; gather them with --set frames.views=N")
            if gridder is None or not gridder.fits(trajectory, recon.shape):
                if isinstance(frame, FilledFrame):
                    density = frame.density
                elif self.scale != "unitary" and _is_designed_spiral(frame, scan):
                    density = spiral_weights(trajectory)
                else:
                    density = density_weights(trajectory, recon.shape[-trajectory.shape[2] :], signed=True)
                gridder = Gridder(trajectory, recon.shape, density)
                gain = 1 if self.scale == "unitary" else self._gadgetrons_gain(gridder)
            pixels = self._coil_images(gridder, frame.data)
            pixels = pixels if gain == 1 else pixels * np.float32(gain)
            image = Image.from_readouts(pixels, frame.headers, recon).with_maps(frame.maps)
            yield image.edited(meta=frame.meta) if isinstance(frame, FilledFrame) else image
            counts[slice_of(frame)] += 1
            if self.replicas and counts[slice_of(frame)] == self.snr_frame:
                yield Image.from_readouts(self._snr(gridder, frame, pixels, scan), frame.headers, recon, roles.SNR)
        if self.replicas and 0 < max(counts.values(), default=0) < self.snr_frame:
            scan.note(f"there is no SNR map, since the scan ends before frame {self.snr_frame} (grid.snr_frame)")

    def _coil_images(self, gridder: Gridder, data: Array) -> Array:
        if not self.iterations:
            return gridder(data)
        return gridder.least_squares(gridder.nufft, data, self.iterations, math.sqrt(self.tolerance))

    def _gadgetrons_gain(self, gridder: Gridder) -> float:
        """Its density weights sum to the size of its oversampled grid, which its CPU transform does not divide out."""
        cells = math.prod(_WARP * math.ceil(_OVERSAMPLING * size / _WARP) for size in gridder.shape if size > 1)
        gain = math.sqrt(cells / math.prod(gridder.shape)) * (math.sqrt(cells) if self.scale == "gadgetron-cpu" else 1)
        return gain if self.iterations else gain / (covered_area(gridder.trajectory) or 1)

    def _snr(self, gridder: Gridder, frame: Frame, coil_images: Array, scan: Scan) -> Array:
        """The mean over the deviation of pseudo-replicas. Robson et al., MRM 60:895 (2008)."""
        if not scan.whitened:
            scan.warn("without a noise scan the SNR map takes the noise to be 1, so its scale is arbitrary")
        maps, rng = walsh(coil_images), np.random.default_rng(0)
        total, squares = np.zeros((2, *gridder.shape))
        for _ in range(count := max(self.replicas, 2)):
            noise = rng.standard_normal((*frame.data.shape, 2), np.float32).view(np.complex64)[..., 0]
            magnitudes = np.abs(combine(self._coil_images(gridder, frame.data + noise), maps)).astype(float)
            total += magnitudes
            squares += magnitudes**2
        deviation = np.sqrt(np.maximum(squares - total**2 / count, 0) / (count - 1))
        return divided(total / count, deviation).astype(np.float32)


def _is_designed_spiral(frame: Frame, scan: Scan) -> bool:
    description = scan.header.encoding[frame.encoding_number].trajectoryDescription
    flat = scan.encoding(frame.encoding_number).recon.shape[0] == 1
    return bool(flat and description and description.identifier == "HargreavesVDS2000")


class GridVolumes(Gadget):
    """Grid the frames of 3D encoding spaces, and leave 2D ones to later steps."""

    needs = (CYCLES_PER_PIXEL,)

    series_too: bool = Field(False, description="Grid the 2D frames as well, in place of HYPR.")

    def process(self, frames: Iterator[Frame], scan: Scan) -> Iterator[Frame | Image]:
        for frame in frames:
            flat = scan.encoding(frame.encoding_number).recon.shape[0] == 1
            yield from [frame] if flat and not self.series_too else Grid().process(iter([frame]), scan)
