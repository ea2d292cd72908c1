"""Cartesian k-space, from readouts to coil images."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from pydantic import Field

from mrdnode.core import Acquisitions, Encoding, Frame, Gadget, Image, KSpace, Scan, Space
from mrdnode.core.standard import Array
from mrdnode.gadgets.readout import require_centred
from mrdnode.toolbox.arrays import resize_centred
from mrdnode.toolbox.fourier import to_image
from mrdnode.toolbox.partial_fourier import is_partial, pocs, reaches

_STEPS = ("kspace_encode_step_2", "kspace_encode_step_1")


class FillKspace(Gadget):
    """Place each frame's lines on the encoded matrix by their counters, and average those that repeat."""

    def check(self, scan: Scan) -> None:
        kinds = {encoding.trajectory.value for encoding in scan.header.encoding}
        if kinds & {"radial", "goldenangle", "spiral"} == kinds != set():
            scan.warn(f"the header's trajectory is {min(kinds)}, but the readouts are placed as Cartesian lines")

    def process(self, frames: Iterator[Frame], scan: Scan) -> Iterator[KSpace]:
        for frame in frames:
            yield kspace_of(frame, scan)


def kspace_of(frame: Acquisitions, scan: Scan) -> KSpace:
    require_centred(frame)
    encoding = scan.encoding(frame.encoding_number)
    (z, depth), (y, height) = (_positions(frame, axis, encoding, scan) for axis in (0, 1))
    _, coils, samples = frame.data.shape
    data = np.zeros((coils, depth, height, samples), np.complex64)
    hits = np.zeros((depth, height), np.float32)
    np.add.at(hits, (z, y), 1)
    for partition, line, readout in zip(z, y, frame.data, strict=True):
        data[:, partition, line] += readout / hits[partition, line]
    if hits.max() > len(np.unique(frame.idx["average"])):
        scan.warn("some lines were acquired more than once with the same counters; they are averaged")
    columns = slice(int(frame.headers["discard_pre"].max()), samples - int(frame.headers["discard_post"].max()))
    fov_z_mm = encoding.encoded.fov_mm[0] if depth > 1 else encoding.recon.fov_mm[0]
    fov_mm = (fov_z_mm, encoding.encoded.fov_mm[1], samples * encoding.encoded.voxel_mm[2])
    return KSpace(data, hits > 0, columns, fov_mm, frame.headers, frame.numbers)


def _positions(frame: Acquisitions, axis: int, encoding: Encoding, scan: Scan) -> tuple[Array, int]:
    """Each readout's index along z or y, and the length of that axis."""
    steps, size = frame.idx[_STEPS[axis]].astype(int), encoding.encoded.shape[axis]
    if axis == 0 and encoding.recon.shape[0] == 1 and np.ptp(steps) == 0:
        return np.zeros_like(steps), 1
    limit = encoding.limits[_STEPS[axis]]
    centre = limit.centre_or(size // 2)
    if (
        limit.centre != centre
        and size // 2 < np.ptp(steps) + np.diff(np.unique(steps), prepend=-1).max() - 1 < size - 1 - size // 16
    ):
        brightest = int(np.bincount(steps, np.abs(frame.data).max(axis=(1, 2)) ** 2).argmax())
        if abs(brightest - centre) > 1:
            scan.warn(f"the header gives no centre for {_STEPS[axis]}; the strongest line is taken for it")
            centre = brightest
    offsets = steps - centre
    indices = offsets + size // 2
    if indices.min() >= 0 and indices.max() < size:
        return indices, size
    problem = f"{_STEPS[axis]} runs from {steps.min()} to {steps.max()}, outside the encoded matrix of {size}"
    if np.ptp(steps) < size:
        scan.warn(f"{problem} around its declared centre; the lines are shifted to fit", topic=_STEPS[axis])
        return indices - min(indices.min(), 0) - max(indices.max() - size + 1, 0), size
    scan.warn(f"{problem}; the lines beyond the recon matrix are left out", topic=_STEPS[axis])
    size = int(2 * max(-offsets.min(), offsets.max() + 1))
    return offsets + size // 2, size


def samples_of(kspace: KSpace) -> Array:
    sampled = np.zeros(kspace.data.shape[1:], bool)
    sampled[kspace.lines, kspace.columns] = True
    return sampled


def _acceleration(lines: Array) -> float:
    """How many lines there should be for each that is there, within the outline of the sampled region."""
    inside = np.zeros_like(lines)
    for axis in (0, 1):
        inside |= np.maximum.accumulate(lines, axis) & np.flip(np.maximum.accumulate(np.flip(lines, axis), axis), axis)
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
        for kspace in spaces:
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
            yield Image.from_readouts(coil_images_of(kspace, recon), kspace.headers, recon)


def extent_of(kspace: KSpace, recon: Space) -> list[int]:
    """The matrix to transform: the recon voxel sets its extent, and the encoded field of view its spacing."""
    return [max(round(fov / voxel), 1) for fov, voxel in zip(kspace.fov_mm, recon.voxel_mm, strict=True)]


def coil_images_of(kspace: KSpace, recon: Space) -> Array:
    shape = extent_of(kspace, recon)
    images = to_image(resize_centred(kspace.data, shape), (1, 2, 3))
    images *= math.sqrt(math.prod(shape) / kspace.data[0].size)
    return resize_centred(images, recon.shape)


def warn_of_gaps(kspace: KSpace, scan: Scan) -> None:
    acceleration = _acceleration(kspace.lines)
    if acceleration > 1.2:
        scan.warn(
            f"only 1 in {acceleration:.2g} lines was acquired and no step fills the rest, so the image shows aliasing",
            topic="undersampled",
        )
    elif acceleration > 1:
        scan.warn("some lines inside k-space are missing, which may show as ghosts", topic="gaps")
    elif any(min(reach) < 0 or min(reach) < 0.05 * max(reach) - 1 for reach in reaches(kspace.lines[..., None])):
        scan.warn(
            "the lines stop at or before the centre of k-space, so the image is incomplete; was the scan cut short?"
        )
