"""GRAPPA and coil combination in one step, in the image domain."""

import math
import threading
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from pydantic import Field

from mrdnode.core import Acquisitions, Gadget, KSpace, Scan
from mrdnode.core.encoding import STEPS
from mrdnode.core.standard import Array
from mrdnode.gadgets.common import roles
from mrdnode.gadgets.common.coil_basis import slice_of
from mrdnode.gadgets.common.kspace import comes_again, sampled_box, warn_of_gaps
from mrdnode.gadgets.common.reference import placed_like, silently_placed
from mrdnode.gadgets.common.states import WITH_REFERENCE
from mrdnode.toolbox.arrays import resize_centred
from mrdnode.toolbox.cartesian import filters, unmixing
from mrdnode.toolbox.cartesian.lattice import Lattice, TooFewLines, find_lattice
from mrdnode.toolbox.coils.channels import divided, root_sum_of_squares
from mrdnode.toolbox.coils.inati import inati
from mrdnode.toolbox.fourier import to_image, to_kspace

_FULL = Lattice(1, 1, 0)


@dataclass(frozen=True)
class _Calibration:
    reference: Acquisitions
    acquired: Lattice
    unfolds: Lattice  # the same, unless that proved impossible
    channels: Array | None  # [virtual coil, coil]
    unmixer: unmixing.Unmixer
    g_factor: Array


@dataclass
class _Kept:
    """What outlasts a calibration. The first slice of an encoding space settles how many coils all of them keep."""

    first_slice: dict[int, tuple[int, int]] = field(default_factory=dict)
    sources: dict[int, int] = field(default_factory=dict)
    targets: dict[int, int] = field(default_factory=dict)
    channels: dict[tuple[int, int], Array] = field(default_factory=dict)  # by slice


class Unmix(Gadget):
    """Unfold and combine the coils by one weight for each coil and pixel, as Gadgetron does. The fastest for a series.

    The weights are GRAPPA's kernel times Inati's sensitivity maps, both from the frame's reference lines. What leaves
    is the k-space of the one combined image, whose smooth phase has gone into the maps.
    """

    needs = (WITH_REFERENCE,)

    unfold: bool = Field(True, description="False only combines the coils, and leaves any aliasing.")
    samples: int = Field(5, ge=1, le=15, description="The kernel's sources along x.")
    lines: int = Field(4, ge=2, le=8, description="Along y. More leave less aliasing, and need more reference lines.")
    partitions: int = Field(4, ge=1, le=8, description="Along z, in a volume.")
    ridge: float = Field(5e-4, gt=0, description="More gives less noise, and leaves more aliasing.")
    equations: float = Field(45, ge=0, description="For each unknown, in a volume: fewer are faster. 0 takes all.")
    pca: bool = Field(True, description="Work on the principal components of the reference, strongest first.")
    update_pca: bool = Field(False, description="Find them anew for each reference, and not once for each slice.")
    source_energy: float = Field(0.002, le=1, description="Drop those below this share of the first one's energy.")
    source_coils: int = Field(0, ge=0, description="Keep so many, whatever their energy.")
    target_energy: float = Field(0.01, le=1, description="The image is made of the leading channels above this share.")
    target_coils: int = Field(0, ge=0, description="Or of so many. Fewer are faster, and may darken the edge.")
    map_width_px: int = Field(7, ge=1, le=31, description="The maps' neighbourhood in a slice; wider is smoother.")
    map_depth_px: int = Field(5, ge=1, le=31, description="The same along z.")
    unit_noise: bool = Field(
        True, description="Scale so that the noise is the g-factor. False keeps the signal's level."
    )
    g_factor: bool = Field(False, description="Also emit the g-factor of each calibration of an accelerated scan.")
    snr: bool = Field(False, description="Also emit each image over its g-factor: in SNR units, after a noise scan.")

    def process(self, spaces: Iterator[KSpace], scan: Scan) -> Iterator[KSpace]:
        calibrations: dict[tuple[int, int], _Calibration] = {}
        kept = _Kept()
        lattices: dict[bytes, tuple[Lattice, tuple[int, int]] | None] = {}
        # Loading the compiled code takes half a second, in which the first frames arrive and their kernel is fitted.
        threading.Thread(target=inati, args=[np.ones((1, 1, 1, 1), np.complex64)]).start()
        for kspace in spaces:
            if (pattern := kspace.lines.tobytes()) not in lattices:
                lattices[pattern] = find_lattice(kspace.lines) if self.unfold else None
            lattice, origin = lattices[pattern] or (_FULL, (0, 0))
            known = calibrations.get(slice_of(kspace))
            fresh = known is None or known.reference is not kspace.reference or known.acquired != lattice
            if known is None or fresh:
                if not comes_again(kspace, scan):
                    calibrations.clear()
                known = calibrations[slice_of(kspace)] = self._calibrated(kspace, lattice, kept, scan)
            if known.unfolds.factor == 1:
                warn_of_gaps(kspace, scan)
            elif fresh and self.g_factor:
                yield replace(_combined(known.g_factor, kspace, scan), role=roles.G_FACTOR)
            image = self._image(kspace, known, origin)
            yield _combined(image, kspace, scan)
            if self.snr:
                snr = divided(image, known.g_factor) if known.unfolds.factor > 1 else image
                yield replace(_combined(snr, kspace, scan), role=roles.SNR)

    def _image(self, kspace: KSpace, known: _Calibration, origin: tuple[int, int]) -> Array:
        z, y = np.meshgrid(*map(np.arange, kspace.lines.shape), indexing="ij")
        lines = kspace.lines & (known.unfolds.classes(z - origin[0], y - origin[1]) == 0)
        samples = kspace.data[:, lines]
        image = known.unmixer(samples if known.channels is None else np.tensordot(known.channels, samples, 1), lines)
        if self.unfold and self.unit_noise and not lines.all():  # So that the noise of whitened data is the g-factor.
            share = lines.mean() * np.ones(samples.shape[2])[kspace.columns].sum() / samples.shape[2]
            image *= np.float32(1 / math.sqrt(share) / known.unfolds.factor)
        return image

    def _calibrated(self, kspace: KSpace, lattice: Lattice, kept: _Kept, scan: Scan) -> _Calibration:
        assert kspace.reference is not None
        reference, lines, box = _cropped_reference(kspace.reference, kspace, scan)
        channels, number = None, kspace.encoding_number
        if self.pca:
            if self.update_pca or slice_of(kspace) not in kept.channels:
                channels, energies = unmixing.principal_channels(reference.reshape(len(reference), -1))
                count = kept.sources.setdefault(number, _leading(energies, self.source_energy, self.source_coils))
                kept.channels[slice_of(kspace)] = channels[:count]
            channels = kept.channels[slice_of(kspace)]
            reference = np.tensordot(channels, reference, 1)
        energies = np.linalg.norm(reference.reshape(len(reference), -1) / (np.abs(reference).max() or 1), axis=1) ** 2
        if kept.first_slice.setdefault(number, slice_of(kspace)) == slice_of(kspace):
            kept.targets[number] = _leading(energies, self.target_energy, self.target_coils)
        targets = min(kept.targets[number], len(reference))
        kernel = self._kernel(reference, lines, targets, lattice, scan) if lattice.factor > 1 else None
        symmetric = lattice.factor == 1 or scan.sampling(number).interleaved_reference
        maps = inati(_low_resolution(reference[:targets], box, kspace, symmetric), self.map_width_px, self.map_depth_px)
        if kernel is None:
            channels = np.eye(len(reference), dtype=np.complex64) if channels is None else channels
            unmixer = unmixing.Unmixer(maps.conj())
            return _Calibration(kspace.reference, lattice, _FULL, channels[: len(maps)], unmixer, np.ones(1))
        if channels is not None and len(channels) == channels.shape[1]:
            # None is dropped, so the kernel can turn to the receiver's channels, in place of every frame to its own.
            kernel, channels = kernel._replace(weights=channels.T @ kernel.weights), None
        weights = unmixing.unmixing_weights(kernel, maps)
        g_factor = root_sum_of_squares(weights) / lattice.factor if self.g_factor or self.snr else np.ones(1)
        return _Calibration(kspace.reference, lattice, lattice, channels, unmixing.Unmixer(weights), g_factor)

    def _kernel(
        self, reference: Array, lines: Array, targets: int, lattice: Lattice, scan: Scan
    ) -> unmixing.Kernel | None:
        if len(reference) == 1:
            scan.warn("GRAPPA needs more than one coil, so the skipped lines stay empty")
            return None
        size = (self.partitions, self.lines, self.samples)
        try:
            return unmixing.fit_kernel(reference, lines, targets, lattice, size, self.ridge, self.equations)
        except TooFewLines:
            scan.warn(
                "the reference lines are too few for GRAPPA's kernel, so the skipped lines stay empty; try -c grappa"
            )
            return None


def _leading(energies: Array, least_share: float, count: int) -> int:
    if count:
        return min(count, len(energies))
    weak = np.flatnonzero((energies < least_share * energies[0]) & (least_share > 0))
    return int(weak[0]) if len(weak) else len(energies)


def _cropped_reference(reference: Acquisitions, kspace: KSpace, scan: Scan) -> tuple[Array, Array, list[range]]:
    """The samples and the lines within the box that was sampled, and where that lies on the frame's matrix."""
    separate = scan.sampling(kspace.encoding_number).separate_reference
    placed = placed_like(reference, kspace, scan) if separate else silently_placed(reference, scan, kspace.centre)
    box = sampled_box(placed)
    within = tuple(slice(each.start, each.stop) for each in box)
    return placed.data[:, *within].copy(), placed.lines[within[:2]], box


def _low_resolution(reference: Array, box: list[range], kspace: KSpace, symmetric: bool) -> Array:
    """Coil images under a Hann window: over all the reference lines, or the `symmetric` ones around k = 0."""
    shape = kspace.data.shape[1:]
    for axis in (0, 1) if symmetric else ():
        centre = shape[axis] // 2 - box[axis].start
        reach = max(min(centre, len(box[axis]) - centre) - 1, 0)
        reference = np.take(reference, range(centre - reach, centre + reach + 1), axis + 1, mode="clip")
    reference = np.pad(reference, [(0, 0)] * 3 + [(box[2].start, shape[2] - box[2].stop)])
    window = filters.outer([*map(filters.hann, reference.shape[1:3]), filters.symmetric_hann(shape[2], box[2])])
    return to_image(resize_centred(reference * window, shape), (1, 2, 3))


def _combined(image: Array, kspace: KSpace, scan: Scan) -> KSpace:
    """The k-space of a combined image. Its lines are those within the header's limits, or else the outermost ones."""
    limits, spans = scan.encoding(kspace.encoding_number).limits, []
    for step, held, size, centre in zip(
        STEPS, np.nonzero(kspace.lines), kspace.lines.shape, kspace.centre or (0, 0), strict=True
    ):
        limit, shift = limits[step], size // 2 - centre
        declared = [limit.minimum + shift, limit.maximum + shift] if limit.size > 1 else []
        spans.append(slice(max(min([held.min(), *declared]), 0), max([held.max(), *declared]) + 1))
    lines = np.zeros_like(kspace.lines)
    lines[*spans] = True
    data = to_kspace(image.astype(np.complex64, copy=False)[None], (1, 2, 3))
    return replace(kspace, data=data, lines=lines, maps=None, basis=None, reference=None)
