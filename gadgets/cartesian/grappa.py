"""GRAPPA, with its g-factor map and images in SNR units."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from pydantic import Field

from mrdnode.core import Calibration, Gadget, Image, KSpace, Scan
from mrdnode.core.standard import Array
from mrdnode.core.vendors import USER_CENTRES
from mrdnode.gadgets.common import roles
from mrdnode.gadgets.common.kspace import coil_images_of, extent_of, samples_of
from mrdnode.gadgets.common.placement import kspace_of
from mrdnode.toolbox.arrays import mirrored, resize_centred
from mrdnode.toolbox.cartesian import grappa
from mrdnode.toolbox.coils.sensitivities import combine, resampled, unit_length

_MOST_FRAMES_POOLED = 32
_MOST_MISFIT = 0.3  # Sound scans have under 0.05, and R = 4 on eight noisy coils 0.25.


@dataclass
class _Slice:
    references: list[Calibration] = field(default_factory=list)
    waiting: list[KSpace] = field(default_factory=list)
    kernel: grappa.Grappa | None = None
    checked: grappa.Grappa | None = None  # the last kernel that was tried on a frame
    calibrated_up_to: int = -1  # the last reference readout that the kernel has seen


class Grappa(Gadget):
    """Fill in the lines that a Cartesian scan skipped, in 2D or 3D, with or without a CAIPIRINHA shift.

    Reference lines may be embedded (flagged or not), separate, or interleaved over the first frames. A slice is
    calibrated again when new flagged ones arrive. Without any, or with one coil, the lines stay empty, with a warning.
    """

    lines: int = Field(4, ge=2, le=6, description="Source lines along y, if the reference lines allow; 2 in 3D.")
    samples: int = Field(5, ge=1, le=9, description="Source samples along x; at most 3 in 3D.")
    ridge: float = Field(1e-5, gt=0, description="Tikhonov's factor over the mean diagonal.")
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
            lattice, origin = grappa.find_lattice(kspace.lines) or (grappa.Lattice(1, 1, 0), (0, 0))
            if lattice.factor > 1 and len(kspace.data) == 1:
                scan.warn("GRAPPA needs more than one coil, so the skipped lines stay empty")
            elif lattice.factor > 1:
                if (ready := self._calibrated(state, lattice, scan, at_end)) and state.kernel:
                    state.waiting.pop(0)
                    data, lines = state.kernel(ready.data, ready.lines, ready.columns, origin)
                    if state.checked is not state.kernel:
                        state.checked = state.kernel
                        _warn_of_misfit(state.kernel.misfit(data, ready.lines, origin), scan)
                    filled = replace(ready, data=data, lines=lines)
                    yield self._scaled(filled, ready.lines)
                    yield from self._extras(filled, ready.lines, state.kernel, scan)
                    continue
                if not at_end:
                    return
                scan.warn("the scan has too few reference lines to calibrate GRAPPA, so the skipped lines stay empty")
            kspace = state.waiting.pop(0)
            yield self._scaled(kspace, kspace.lines)
            if lattice.factor == 1 and (kspace.lines == grappa.outline(kspace.lines)).all():
                yield from self._extras(kspace, kspace.lines, None, scan)

    def _scaled(self, kspace: KSpace, acquired: Array) -> KSpace:
        if not self.noise_units:
            return kspace
        gain = (acquired.sum() / kspace.lines.sum() / samples_of(kspace).mean()) ** 0.5
        return replace(kspace, data=kspace.data * np.float32(gain))

    def _calibrated(self, state: _Slice, lattice: grappa.Lattice, scan: Scan, at_end: bool) -> KSpace | None:
        """The first waiting frame with its embedded reference lines, once `state` has a kernel for it."""
        kspace = state.waiting[0]
        # Later reference lines may have overtaken the frame; using them would make the result depend on timing.
        until = np.inf if at_end else max(frame.numbers.max() for frame in state.waiting)
        flagged = _newest([block[block.numbers <= until] for block in state.references], kspace)
        reference = _placed(flagged, kspace, scan) if flagged else None
        if reference and flagged:
            state.references = [
                Calibration.join([flagged]),
                *(b[b.numbers > until] for b in state.references if b.numbers.max() > until),
            ]
            if _is_embedded(flagged, kspace, scan) and not kspace.average:  # They may be another average's.
                kspace = _merged([kspace, reference])
        news = flagged is not None and flagged.numbers.max() > state.calibrated_up_to
        if state.kernel and state.kernel.lattice == lattice and not news:
            return kspace
        alike = [frame for frame in state.waiting[1:] if _labels(frame.headers) == _labels(kspace.headers)]
        for source in filter(None, [reference, kspace, _merged([kspace, *alike]) if alike else None]):
            samples = self.samples if len(source.lines) == 1 else min(self.samples, 3)
            data = source.data[..., _symmetric(source)]
            samples = min(samples | 1, (data.shape[3] // 2) | 1)
            try:
                state.kernel = grappa.Grappa(data, source.lines, lattice, self.lines, samples, self.ridge)
            except grappa.TooFewLines:
                continue
            state.calibrated_up_to = int(flagged.numbers.max()) if flagged else -1
            return kspace
        return kspace if state.kernel and state.kernel.lattice == lattice else None

    def _extras(self, kspace: KSpace, acquired: Array, kernel: grappa.Grappa | None, scan: Scan) -> Iterator[Image]:
        if not (self.extras and (kernel or scan.whitened)) or (kspace.average and kspace.average.rank):
            return
        recon = scan.encoding(kspace.encoding_number).recon
        fractions = [wanted / held for wanted, held in zip(recon.fov_mm, kspace.fov_mm, strict=True)]
        source = (kernel.reference, kernel.lines) if kernel else (kspace.data, kspace.lines)
        coarse, variance = grappa.coarse_maps(*source, 2.0 * scan.whitened), np.ones(recon.shape, np.float32)
        turned = mirrored if scan.sampling(kspace.encoding_number).mirrored else np.asarray
        if kernel:
            gain, factor = turned(kernel.noise_gain(coarse)), kernel.lattice.factor
            share = acquired.sum() / kspace.lines.sum()
            filled = float(np.clip((1 - share) * factor / (factor - 1), 0, 1))
            variance = (1 - filled + filled * resampled(gain, recon.shape, fractions)).astype(np.float32)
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
        snr = combine(images, unit_length(resampled(turned(coarse), recon.shape, fractions))) / np.sqrt(variance)
        yield Image.from_readouts(snr, kspace.headers, recon, roles.SNR, SeriesDescription="SNR units")


def _warn_of_misfit(misfit: float, scan: Scan) -> None:
    if misfit > _MOST_MISFIT:
        scan.warn(
            f"GRAPPA's weights explain the image's own lines badly ({misfit:.0%} error), so expect aliasing: the "
            "reference lines do not match the image, or the coils are too few for this acceleration",
            "misfit",
        )


def _labels(headers: Array) -> tuple[int, ...]:
    return tuple(headers["idx"][["contrast", "set"]][0].item())


def _newest(blocks: Sequence[Calibration], kspace: KSpace) -> Calibration | None:
    """Of each reference line, the latest that has the frame's channels; by preference, of its contrast and set."""
    blocks = [block for block in blocks if len(block) and block.data.shape[1] == len(kspace.data)]
    if not blocks:
        return None
    joined = Calibration.join(blocks)
    same = np.all([joined.idx[name] == kspace.headers["idx"][name][0] for name in ("contrast", "set")], axis=0)
    joined = joined[np.lexsort([-joined.numbers, ~same])]
    lines = joined.idx["kspace_encode_step_2"].astype(int) * 2**16 + joined.idx["kspace_encode_step_1"]
    return joined[np.unique(lines, return_index=True)[1]]


def _placed(flagged: Calibration, kspace: KSpace, scan: Scan) -> KSpace:
    """On the frame's matrix. A separate scan may count its lines from its own edge, so it is centred on its peak."""
    silent = Scan(scan.header)  # Warnings are for the image's own lines.
    silent.known = scan.known
    placed = kspace_of(flagged, silent, _own_centre(flagged, kspace))
    data, lines = resize_centred(placed.data, kspace.data.shape[1:]), resize_centred(placed.lines, kspace.lines.shape)
    if not _is_embedded(flagged, kspace, scan):
        peak = np.unravel_index(np.abs(data).sum(axis=(0, 3)).argmax(), lines.shape)
        shifts = [size // 2 - at if abs(size // 2 - at) > 2 else 0 for size, at in zip(lines.shape, peak, strict=True)]
        data, lines = np.roll(data, shifts, (1, 2)), np.roll(lines, shifts, (0, 1))
    margin = (data.shape[3] - placed.data.shape[3]) // 2
    columns = slice(max(placed.columns.start + margin, 0), placed.columns.stop + margin)
    return replace(kspace, data=data, lines=lines, columns=columns)


def _own_centre(flagged: Calibration, kspace: KSpace) -> tuple[int, ...] | None:
    """The frame's, unless the reference lines state another centre than it does."""
    theirs, ours = (headers["idx"]["user"][0, list(USER_CENTRES)] for headers in (flagged.headers, kspace.headers))
    if flagged.encoding_number != kspace.encoding_number:
        return None
    return tuple(theirs.tolist()) if theirs.any() and (theirs != ours).any() else kspace.centre


def _is_embedded(flagged: Calibration, kspace: KSpace, scan: Scan) -> bool:
    """Whether the reference lines were acquired among the frame's own, so that they can be part of the image."""
    parallel = scan.header.encoding[kspace.encoding_number].parallelImaging
    if parallel and parallel.calibrationMode and parallel.calibrationMode.value in ("separate", "external"):
        return False
    counters = ["contrast", "phase", "repetition", "set"]
    own = (flagged.idx[counters] == kspace.headers["idx"][counters][0]).all()
    return bool(own and ((flagged.numbers >= kspace.numbers.min()) & (flagged.numbers <= kspace.numbers.max())).any())


def _merged(spaces: Sequence[KSpace]) -> KSpace:
    """Each line from the first that has it."""
    data, lines = spaces[0].data.copy(), spaces[0].lines.copy()
    for other in spaces[1:]:
        data[:, other.lines & ~lines] = other.data[:, other.lines & ~lines]
        lines |= other.lines
    return replace(spaces[0], data=data, lines=lines)


def _symmetric(kspace: KSpace) -> slice:
    """The columns that hold data on both sides of the echo."""
    centre = kspace.data.shape[3] // 2
    reach = max(min(centre - kspace.columns.start, kspace.columns.stop - centre), min(8, centre))
    return slice(centre - reach, max(centre + reach, 1))
