"""SPIRiT, for any pattern of Cartesian lines."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from pydantic import Field

from mrdnode.core import Acquisitions, Calibration, DataError, Gadget, KSpace, Scan
from mrdnode.core.standard import IMAGE_COUNTERS, Array, CounterName
from mrdnode.gadgets.common.coil_basis import slice_of
from mrdnode.gadgets.common.kspace import acceleration_of, samples_of
from mrdnode.gadgets.common.reference import is_embedded, merged, newest_lines, placed_like, silently_placed
from mrdnode.gadgets.common.states import WITH_REFERENCE
from mrdnode.toolbox.arrays import resize_centred
from mrdnode.toolbox.cartesian import spirit
from mrdnode.toolbox.cartesian.lattice import TooFewLines
from mrdnode.toolbox.cartesian.spirit_kernel import fit_kernel
from mrdnode.toolbox.fourier import to_image
from mrdnode.toolbox.sparsity.cartesian import noise_variance

_LEAST_NOISE = 5e-4  # of the brightest pixel. The kernel is no better than this, however quiet the scan.
_FRAMES_AT_ONCE, _OVERLAP = 12, 2  # of a series, and the further ones on each side that only help
_COPIES = 14  # of what is solved at once: the solver's vectors and the differences
_MOST_INCONSISTENT = 0.12  # Sound scans leave under 0.05.
_CENTRE = 24  # samples across
_MOST_TRIAL_ERROR = 0.15
_MOST_ACCELERATION = {"slice": 4, "volume": 9}  # that coils alone unfold


@dataclass
class _Calibration:
    readouts: bytes  # the numbers of the reference lines
    kernel: Array
    centre: Array  # of the reference, [coil, z, y, x]
    lines: Array  # [z, y], those of the centre that it has
    tried: set[bytes] = field(default_factory=set)  # the patterns of lines there


class Spirit(Gadget):
    """Fill in the lines that a Cartesian scan skipped, in any pattern, in 2D or 3D. Acquired samples stay as they are.

    The weights of its penalties follow from the noise, as a noise scan or the data themselves show it. Frames without
    a fully sampled centre wait for the end of the scan, and are calibrated on all of their slice together.
    """

    needs = (WITH_REFERENCE,)

    sparsity: bool = Field(True, description="Also keep the total variation small. False is linear SPIRiT.")
    strength: float = Field(1, gt=0, description="Scales the weights. More gives less noise, and loses faint detail.")
    over: CounterName | None = Field(
        None, description="With `sparsity`, frames along this counter are solved together, and kept alike."
    )
    rounds: int = Field(200, ge=2, description="The most. The solver stops earlier once the image has settled.")
    samples: int = Field(5, ge=1, le=9, description="The kernel's width along x; at most 3 in 3D.")
    lines: int = Field(7, ge=3, le=9, description="Along y, if the reference allows; in 3D at most 5, and along z.")
    ridge: float = Field(3e-3, gt=0, description="Of the kernel. More gives less noise, and leaves more aliasing.")
    like_gadgetron: bool = Field(
        False,
        description="Leave calibration-only lines out of the image, and scale it by √acceleration.",
    )

    def process(self, spaces: Iterator[KSpace], scan: Scan) -> Iterator[KSpace]:
        latest: dict[tuple[int, int], _Calibration] = {}  # by slice
        uncalibrated: dict[tuple[int, int], list[list[KSpace]]] = defaultdict(list)
        for frames in self._series((self._with_embedded(kspace, scan) for kspace in spaces), scan):
            first, where = frames[0], slice_of(frames[0])
            if all(acceleration_of(frame.lines) == 1 for frame in frames):
                yield from (self._scaled(frame, frame) for frame in frames)
                continue
            if len(first.data) == 1:
                raise DataError("SPIRiT needs more than one coil to fill in the skipped lines")
            assert first.reference is not None
            if where not in latest or latest[where].readouts != first.reference.numbers.tobytes():
                try:
                    latest[where] = self._calibrated(first.reference, first, scan)
                except TooFewLines:
                    uncalibrated[where].append(frames)
                    continue
            yield from self._filled(frames, latest[where], scan)
        for waiting in uncalibrated.values():
            pooled = Calibration.join([each.reference for frames in waiting for each in frames if each.reference])
            try:
                calibration = self._calibrated(pooled, waiting[0][0], scan)
            except TooFewLines:
                raise DataError(
                    "SPIRiT has nothing to calibrate on: neither the reference lines nor all frames of the slice "
                    f"together fill enough of the centre of k-space for {len(waiting[0][0].data)} coils"
                ) from None
            for frames in waiting:
                yield from self._filled(frames, calibration, scan)

    def _series(self, spaces: Iterator[KSpace], scan: Scan) -> Iterator[list[KSpace]]:
        """The frames that are solved together, in order."""
        if not (self.sparsity and (over := self.over)):
            yield from ([kspace] for kspace in spaces)
            return
        held: dict[tuple[int, ...], list[KSpace]] = defaultdict(list)

        def in_order(frames: list[KSpace]) -> list[KSpace]:
            return sorted(frames, key=lambda frame: int(frame.headers["idx"][over][0]))

        for kspace in spaces:
            others = (int(kspace.headers["idx"][name][0]) for name in IMAGE_COUNTERS if name != over)
            held[key := (kspace.encoding_number, *kspace.data.shape, *others)].append(kspace)
            if 1 < len(held[key]) == scan.encoding(kspace.encoding_number).limits[over].size:
                yield in_order(held.pop(key))
        yield from map(in_order, held.values())

    def _with_embedded(self, kspace: KSpace, scan: Scan) -> KSpace:
        if self.like_gadgetron or kspace.average or kspace.reference is None:  # They may be another average's.
            return kspace
        flagged = newest_lines([Calibration.join([kspace.reference])], kspace)
        if flagged is None or np.isin(flagged.numbers, kspace.numbers).all() or not is_embedded(flagged, kspace, scan):
            return kspace
        return merged([kspace, placed_like(flagged, kspace, scan)])

    def _calibrated(self, reference: Acquisitions, kspace: KSpace, scan: Scan) -> _Calibration:
        number = kspace.encoding_number
        if scan.sampling(number).separate_reference or reference.encoding_number != number:
            placed = placed_like(reference, kspace, scan)
        else:
            placed = silently_placed(reference, scan, kspace.centre)
            placed = merged([placed, kspace]) if placed.data.shape == kspace.data.shape else placed
        lines = min(self.lines, 5)
        widths = (1, self.lines, self.samples) if len(kspace.lines) == 1 else (lines, lines, min(self.samples, 3))
        kernel = fit_kernel(placed.data, placed.lines, placed.columns, widths, self.ridge)
        block = [min(size, _CENTRE) for size in placed.data.shape[1:]]
        centre, known = resize_centred(placed.data, block), resize_centred(placed.lines, block[:2])
        return _Calibration(reference.numbers.tobytes(), kernel, centre, known)

    def _filled(self, frames: Sequence[KSpace], calibration: _Calibration, scan: Scan) -> Iterator[KSpace]:
        first = frames[0]
        noise, peak = _noise_and_peak(first)
        weight = self.strength * max(noise, _LEAST_NOISE * peak)
        coils, depth, height, width = first.data.shape
        at_once = min(len(frames), _FRAMES_AT_ONCE + 2 * _OVERLAP)
        plane = (height, width if depth == 1 else depth)
        scan.limits.require((2 * coils + _COPIES * at_once, coils, *plane), "SPIRiT on so many coils", copies=1)
        scan.limits.require((at_once, *first.data.shape), "SPIRiT, on the whole of k-space,", copies=4)
        for start in range(0, len(frames), _FRAMES_AT_ONCE):
            before = min(start, _OVERLAP)
            block = frames[start - before : start + _FRAMES_AT_ONCE + _OVERLAP]
            data, lines = np.stack([each.data for each in block]), np.stack([each.lines for each in block])
            found = spirit.fill(data, lines, calibration.kernel, weight or 1, self.sparsity, self.rounds)
            self._report(found, block, noise, weight / (peak or 1), scan)
            self._try_out(calibration, np.asarray(lines.any(axis=0)), weight or 1, scan)
            covered = spirit.covered(lines)
            for frame, filled in list(zip(block, found.kspace, strict=True))[before : before + _FRAMES_AT_ONCE]:
                whole = replace(frame, lines=covered)
                yield self._scaled(replace(whole, data=filled * samples_of(whole)), frame)

    def _try_out(self, calibration: _Calibration, lines: Array, weight: float, scan: Scan) -> None:
        lines = resize_centred(lines, calibration.lines.shape)
        if lines.tobytes() in calibration.tried:
            return
        calibration.tried.add(lines.tobytes())
        error = spirit.trial_error(
            calibration.centre, calibration.lines, lines, calibration.kernel, weight, self.sparsity
        )
        if error > _MOST_TRIAL_ERROR:
            scan.warn(
                f"the coils cannot fill the gaps at the centre of k-space ({error:.0%} error on the reference lines), "
                "so expect aliasing and lost signal; if frames take turns at the lines, give their counter as "
                "spirit.over",
                "centre",
            )

    def _scaled(self, kspace: KSpace, acquired: KSpace) -> KSpace:
        if not self.like_gadgetron or acquired.lines.all():
            return kspace
        return replace(kspace, data=kspace.data * np.float32(samples_of(acquired).mean() ** -0.5))

    def _report(self, found: spirit.Filled, frames: Sequence[KSpace], noise: float, weight: float, scan: Scan) -> None:
        first, power = frames[0], float(np.linalg.norm(found.kspace)) ** 2 or 1
        source = "the data" if first.noise_variance is None else "the noise scan"
        scan.note(
            f"SPIRiT took a weight of {weight:.2g} of the brightest pixel, from {source}; after {found.rounds} rounds "
            f"its first image has a residual of {(found.inconsistent / power) ** 0.5:.1%}",
            "spirit",
        )
        if not found.converged:
            scan.warn(
                f"SPIRiT did not converge in {self.rounds} rounds, so expect aliasing; allow more with spirit.rounds, "
                "unless the lines are too few for these coils"
            )
        beyond_noise = (max(found.inconsistent - found.noise_gain * noise**2, 0) / power) ** 0.5
        if beyond_noise > _MOST_INCONSISTENT:
            scan.warn(
                f"SPIRiT's kernel fits the image's own lines badly ({beyond_noise:.0%} error), so expect aliasing: the "
                "reference lines do not match the image, or the patient moved",
                "misfit",
            )
        coils, kind = len(first.data), "slice" if len(first.lines) == 1 else "volume"
        most = min(coils, _MOST_ACCELERATION[kind]) * (1.5 if self.sparsity else 1) * (2 if len(frames) > 1 else 1)
        if (acceleration := acceleration_of(first.lines)) > most:
            scan.warn(
                f"only 1 in {acceleration:.2g} lines was acquired, which is too few for SPIRiT on a {kind} of {coils} "
                "coils, so expect aliasing and blur",
                "too few lines",
            )


def _noise_and_peak(kspace: KSpace) -> tuple[float, float]:
    """The deviation of a complex sample, and about the brightest pixel."""
    variance = kspace.noise_variance
    if variance is None:
        variance = noise_variance(kspace.data, kspace.lines, kspace.columns)
    else:
        variance *= min(kspace.lines.sum() / len(kspace.headers), 1)  # Lines that repeat were averaged.
    power = sum(np.abs(to_image(coil, (0, 1, 2))) ** 2 for coil in kspace.data)
    return variance**0.5, float(np.max(power)) ** 0.5
