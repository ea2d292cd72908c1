"""GRAPPA, with its g-factor map and images in SNR units."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache, partial

import numpy as np
from pydantic import Field

from mrdnode.core import Calibration, Gadget, Image, KSpace, Scan
from mrdnode.core.standard import Array
from mrdnode.gadgets.common import roles
from mrdnode.gadgets.common.kspace import coil_images_of, comes_again, extent_of, samples_of
from mrdnode.gadgets.common.reference import contrast_and_set, is_embedded, merged, newest_lines, placed_like
from mrdnode.toolbox.arrays import mirrored, resize_centred
from mrdnode.toolbox.cartesian import grappa
from mrdnode.toolbox.cartesian.lattice import Lattice, TooFewLines, find_lattice, outline
from mrdnode.toolbox.coils.channels import divided
from mrdnode.toolbox.coils.sensitivities import combine, enlarged, resampled, unit_length
from mrdnode.toolbox.scratch import is_on_disk

_MOST_FRAMES_POOLED = 32  # that wait for reference lines; interleaved ones are complete after R frames
_GAIN_PX = 48  # The g-factor is smooth, so it is found on a small matrix.
_MOST_MISFIT = 0.3  # Sound scans have under 0.05, and R = 4 on eight noisy coils 0.25.


@dataclass
class _Slice:
    references: list[Calibration] = field(default_factory=list)
    waiting: list[KSpace] = field(default_factory=list)
    kernel: grappa.Grappa | None = None
    checked: grappa.Grappa | None = None  # the last kernel that was tried on a frame
    extras: tuple[Callable[[], Array], Array | None] | None = None  # the maps and the noise gain of that kernel
    given_maps: Array | None = None  # that those rest on
    calibrated_up_to: int = -1  # the last reference readout that the kernel has seen


class Grappa(Gadget):
    """Fill in the lines that a Cartesian scan skipped, in 2D or 3D, with or without a CAIPIRINHA shift.

    Reference lines (ACS) may be embedded (flagged or not), separate, or interleaved over the first frames. A slice is
    calibrated again when new flagged ones arrive. Without any, or with one coil, the lines stay empty, with a warning.
    """

    in_pieces = True

    lines: int = Field(
        4, ge=2, le=6, description="Source lines along y, if the ACS lines allow; 2 in 3D. More leave less aliasing."
    )
    samples: int = Field(5, ge=1, le=9, description="Source samples along x; at most 3 in 3D.")
    ridge: float = Field(
        1e-5, gt=0, description="Regularisation of the weights. More gives less noise, and leaves more aliasing."
    )
    noise_units: bool = Field(False, description="Scale so that the noise of whitened data is the g-factor.")
    extras: bool = Field(
        True, description="Also emit the g-factor (series 200) and, after a noise scan, images in SNR units (250)."
    )

    def process(self, messages: Iterator[KSpace | Calibration], scan: Scan) -> Iterator[KSpace | Image]:
        slices: dict[tuple[int, int], _Slice] = defaultdict(_Slice)
        for message in messages:
            state = slices[message.encoding_number, int(message.headers["idx"]["slice"][0])]
            if isinstance(message, KSpace):
                state.waiting.append(message)
                yield from self._release(state, scan, at_end=len(state.waiting) >= _MOST_FRAMES_POOLED)
            else:
                for part in message.runs(message.idx["slice"]):
                    slices[part.encoding_number, int(part.idx["slice"][0])].references.append(part)
        for (number, index), state in list(slices.items()):
            if state.waiting and not state.references and number == 0:
                # Some scanners put separate reference lines in an encoding space of their own.
                state.references = slices[1, index].references if not slices[1, index].kernel else []
            yield from self._release(state, scan, at_end=True)

    def _release(self, state: _Slice, scan: Scan, at_end: bool) -> Iterator[KSpace | Image]:
        while state.waiting:
            kspace = state.waiting[0]
            lattice, origin = find_lattice(kspace.lines) or (Lattice(1, 1, 0), (0, 0))
            if lattice.factor > 1 and len(kspace.data) == 1:
                scan.warn("GRAPPA needs more than one coil, so the skipped lines stay empty")
            elif lattice.factor > 1:
                if (ready := self._calibrated(state, lattice, scan, at_end)) and state.kernel:
                    del state.waiting[0], kspace  # It may be large.
                    data, lines = state.kernel(ready.data, ready.lines, ready.columns, origin)
                    if state.checked is not state.kernel:
                        state.checked, state.extras = state.kernel, None
                        _warn_of_misfit(state.kernel.misfit(data, ready.lines, origin), scan)
                    filled = replace(ready, data=data, lines=lines)
                    yield self._scaled(filled, ready.lines, scan)
                    yield from self._extras(filled, ready.lines, state, scan)
                    continue
                if not at_end:
                    return
                scan.warn("the scan has too few reference lines to calibrate GRAPPA, so the skipped lines stay empty")
            kspace = state.waiting.pop(0)
            yield self._scaled(kspace, kspace.lines, scan)
            if lattice.factor == 1 and (kspace.lines == outline(kspace.lines)).all():
                yield from self._extras(kspace, kspace.lines, _Slice(), scan)

    def _scaled(self, kspace: KSpace, acquired: Array, scan: Scan) -> KSpace:
        if not self.noise_units:
            return kspace
        scan.limits.require(kspace.data.shape, "grappa.noise_units, on the whole of k-space,", copies=1)
        gain = (acquired.sum() / kspace.lines.sum() / samples_of(kspace).mean()) ** 0.5
        return replace(kspace, data=kspace.data * np.float32(gain))

    def _calibrated(self, state: _Slice, lattice: Lattice, scan: Scan, at_end: bool) -> KSpace | None:
        """The first waiting frame with its embedded reference lines, once `state` has a kernel for it."""
        kspace = state.waiting[0]
        # Later reference lines may have overtaken the frame; using them would make the result depend on timing.
        until = np.inf if at_end else max(frame.numbers.max() for frame in state.waiting)
        flagged = newest_lines([block[block.numbers <= until] for block in state.references], kspace)
        reference = placed_like(flagged, kspace, scan) if flagged else None
        if reference and flagged:
            state.references = [
                Calibration.join([flagged]),
                *(b[b.numbers > until] for b in state.references if b.numbers.max() > until),
            ]
            if is_embedded(flagged, kspace, scan) and not kspace.average:  # They may be another average's.
                kspace = merged([kspace, reference])
        news = flagged is not None and flagged.numbers.max() > state.calibrated_up_to
        if state.kernel and state.kernel.lattice == lattice and not news:
            return kspace
        alike = [
            frame for frame in state.waiting[1:] if contrast_and_set(frame.headers) == contrast_and_set(kspace.headers)
        ]
        for source in filter(None, [reference, kspace, merged([kspace, *alike]) if alike else None]):
            samples = self.samples if len(source.lines) == 1 else min(self.samples, 3)
            data = source.data[..., _symmetric(source)]
            samples = min(samples | 1, (data.shape[3] // 2) | 1)
            try:
                state.kernel = grappa.Grappa(data, source.lines, lattice, self.lines, samples, self.ridge)
            except TooFewLines:
                continue
            state.calibrated_up_to = int(flagged.numbers.max()) if flagged else -1
            return kspace
        return kspace if state.kernel and state.kernel.lattice == lattice else None

    def _extras(self, kspace: KSpace, acquired: Array, state: _Slice, scan: Scan) -> Iterator[Image]:
        kernel = state.kernel
        if not (self.extras and (kernel or scan.whitened)) or (kspace.average and kspace.average.rank):
            return
        recon = scan.encoding(kspace.encoding_number).recon
        if state.extras is None or kspace.maps is not state.given_maps:
            state.extras, state.given_maps = _maps_and_gain(kspace, kernel, scan), kspace.maps
        maps, gain = state.extras
        if not comes_again(kspace, scan):
            state.extras = None
        variance = np.ones(recon.shape, np.float32)
        if kernel and gain is not None:
            factor = kernel.lattice.factor
            share = acquired.sum() / kspace.lines.sum()
            filled = float(np.clip((1 - share) * factor / (factor - 1), 0, 1))
            variance = (1 - filled + filled * gain).astype(np.float32)
            g_factor = np.sqrt(variance * share, dtype=np.float32)
            yield Image.from_readouts(g_factor, kspace.headers, recon, roles.G_FACTOR, SeriesDescription="g-factor")
        if not scan.whitened:
            scan.note("there is no noise scan, so there are no images in SNR units")
            return
        if kspace.average:
            scan.note("the averages are unfolded one by one, so there are no images in SNR units")
            return
        images = coil_images_of(kspace, scan)
        variance *= resize_centred(samples_of(kspace), extent_of(kspace, recon)).sum() / kspace.data[0].size
        snr = divided(combine(images, maps()), np.sqrt(variance))
        yield Image.from_readouts(snr, kspace.headers, recon, roles.SNR, SeriesDescription="SNR units")


def _maps_and_gain(
    kspace: KSpace, kernel: grappa.Grappa | None, scan: Scan
) -> tuple[Callable[[], Array], Array | None]:
    """On the recon space: the given sensitivity maps, or else estimated ones; and the kernel's gain in noise."""
    sampling, given = scan.sampling(kspace.encoding_number), kspace.maps
    recon, turned = sampling.encoding.recon, mirrored if sampling.mirrored else np.asarray
    fractions = [wanted / held for wanted, held in zip(recon.fov_mm, kspace.fov_mm, strict=True)]
    if given is not None:
        small = unit_length(resampled(given, [min(size, _GAIN_PX) for size in recon.shape]))
        gain = resampled(turned(kernel.noise_gain(turned(small), fractions)), recon.shape) if kernel else None
        return lambda: given, gain
    source = (kernel.reference, kernel.lines) if kernel else (kspace.data, kspace.lines)
    coarse = grappa.coarse_maps(*source, 2.0 * scan.whitened)
    gain = resampled(turned(kernel.noise_gain(coarse)), recon.shape, fractions) if kernel else None
    # Only images in SNR units need them at full size.
    return cache(partial(enlarged, turned(coarse), recon.shape, fractions, is_on_disk(kspace.data))), gain


def _warn_of_misfit(misfit: float, scan: Scan) -> None:
    if misfit > _MOST_MISFIT:
        scan.warn(
            f"GRAPPA's weights explain the image's own lines badly ({misfit:.0%} error), so expect aliasing: the "
            "reference lines do not match the image, or the coils are too few for this acceleration",
            "misfit",
        )


def _symmetric(kspace: KSpace) -> slice:
    """The columns that hold data on both sides of the echo."""
    centre = kspace.data.shape[3] // 2
    reach = max(min(centre - kspace.columns.start, kspace.columns.stop - centre), min(8, centre))
    return slice(centre - reach, max(centre + reach, 1))
