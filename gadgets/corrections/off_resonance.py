"""Off-resonance correction."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import Field

from mrdnode.core import DataError, Frame, Gadget, Image, Scan
from mrdnode.core.standard import Array
from mrdnode.formats.field_maps import read_field_maps
from mrdnode.gadgets.common import roles
from mrdnode.gadgets.common.coil_basis import slice_of
from mrdnode.gadgets.common.states import CYCLES_PER_PIXEL
from mrdnode.gadgets.common.steps import header_values
from mrdnode.gadgets.corrections.frames import (
    affine_of,
    indices_in,
    interpolated,
    is_undersampled,
    maps_of,
    samples_of,
    space_of,
)
from mrdnode.gadgets.corrections.given_field import Placed, placed
from mrdnode.gadgets.corrections.timing import Times, is_lines, sample_times
from mrdnode.toolbox.coils.channels import root_sum_of_squares
from mrdnode.toolbox.corrections import off_resonance
from mrdnode.toolbox.corrections.field_map import blur, measure_field, tissue_of, unlikeness
from mrdnode.toolbox.corrections.samples import Fit, Samples, faultless, finer_across_lines, fitted

_ROUNDS = 3  # The first map is blurred or distorted like its echoes; each further one is measured on corrected echoes.
_NEGLIGIBLE_CYCLES = 0.02  # during a readout; it moves a pixel by as much of its width
_TELLING_CYCLES = 0.25  # With less, the wrong sign does no harm that can be seen.
_MOST_PHASE_ERROR_RAD = 0.1
_CLEARLY = 0.95  # A reading of a map is better than another if its flaw is under this share of the other's.
_UNLIKE = 0.7  # It leaves room for another contrast.


@dataclass(frozen=True)
class _Timed:
    """A frame, ready for any field."""

    frame: Frame
    samples: Samples
    times: Times
    maps: Array | None
    removed_hz: float  # what `correct_epi` has taken out already

    def cycles(self, field_hz: Array) -> float:
        return float(np.abs(field_hz - self.removed_hz).max() * np.ptp(self.times.seconds))

    def fit(self, field_hz: Array, iterations: int = 15) -> Fit:
        if (span := np.ptp(field_hz) * np.ptp(self.times.seconds)) > off_resonance.MOST_CYCLES:
            raise DataError(
                f"the field map runs from {field_hz.min():.4g} to {field_hz.max():.4g}, which is {span:.0f} cycles "
                f"with {self.times.source}, and too many to correct; is it in Hz, and masked to the tissue?"
            )
        model = off_resonance.OffResonance(self.samples.nufft, field_hz - self.removed_hz, self.times.seconds)
        return fitted(self.samples, model, self.maps, iterations)

    def corrected(self, field_hz: Array) -> Frame:
        if self.cycles(field_hz) < _NEGLIGIBLE_CYCLES:
            return self.frame
        fit = self.fit(field_hz)
        mean_hz = np.average(field_hz, weights=root_sum_of_squares(fit.coil_images) ** 2 + 1e-30) - self.removed_hz
        return self.frame.edited(faultless(self.samples, fit, np.exp(2j * np.pi * mean_hz * self.times.seconds)))


class OffResonance(Gadget):
    """Undo the blur of spirals and the distortion of EPI, or those of any other trajectory, by a map of the field.

    Without a `file` the map is measured from the scan's own echoes, and emitted as series 480. Frames leave with the
    samples of a scan on resonance. An undersampled scan needs `coil_maps` first.
    """

    needs = (CYCLES_PER_PIXEL,)

    file: Path | None = Field(
        None,
        description="The field in Hz: ISMRMRD images or NIfTI, placed in the patient, or `.npy` on the recon space.",
    )
    frequency_sign: Literal["auto", "standard", "reversed"] = Field(
        "auto",
        description="For a `file`. `standard` is exp(+2πi f t) in the samples. The wrong one doubles the fault; `auto` "
        "tries both, and warns if the data do not settle it.",
    )
    echo_spacing_ms: float | None = Field(
        None, gt=0, description="From one line of an EPI train to the next, if the header lacks it."
    )
    echo_shifting: bool = Field(
        True, description="Interleaved EPI shots start a fraction of an echo apart. If they do not, turn this off."
    )

    def check(self, scan: Scan) -> None:
        parameters = scan.header.sequenceParameters
        if not self.file and len(set(parameters.TE if parameters else [])) < 2:
            raise DataError(
                "the header has fewer than two echo times, so the scan cannot measure its own field; "
                "give a map in Hz with --set off_resonance.file=..."
            )

    def process(self, frames: Iterator[Frame], scan: Scan) -> Iterator[Frame | Image]:
        yield from self._by_file(frames, self.file, scan) if self.file else self._by_echoes(frames, scan)

    def _timed(self, frame: Frame, scan: Scan) -> _Timed:
        samples = samples_of(frame, scan)
        times = sample_times(frame, samples, scan, self.echo_spacing_ms, self.echo_shifting)
        if frame.maps is None and is_undersampled(frame, samples):
            scan.warn(
                "the frames are undersampled, so aliased signal is corrected by the field of the wrong "
                "place; put 'coil_maps' before 'off_resonance'",
                "aliased field",
            )
        if times.echo_spacing_s:
            samples = finer_across_lines(samples)
        drift_rad = scan.known.first_drifts_rad.get(slice_of(frame), 0)
        removed_hz = drift_rad / (2 * np.pi * times.echo_spacing_s) if times.echo_spacing_s else 0
        return _Timed(frame, samples, times, maps_of(frame, samples, scan), removed_hz)

    def _by_file(self, frames: Iterator[Frame], path: Path, scan: Scan) -> Iterator[Frame]:
        maps, fields = read_field_maps(path), dict[tuple[int, int], Placed]()
        sign = {"standard": 1, "reversed": -1}.get(self.frequency_sign)
        if sign:
            scan.note(f"the sign in frequency is {self.frequency_sign}, as set (off_resonance.frequency_sign)")
        guessed, checked = 0, False
        for frame in frames:
            timed, place = self._timed(frame, scan), slice_of(frame)
            if place not in fields or fields[place].field_hz.shape != timed.samples.shape:
                fields[place] = field = placed(maps, path, frame, timed.samples, scan)
                _note_field(field.field_hz[field.tissue], timed, f"from {path}", scan)
                if timed.cycles(field.field_hz[field.tissue]) > _TELLING_CYCLES:
                    # Lines are displaced but not blurred, so only a picture of the anatomy shows what is right.
                    if (field.anatomy is not None or not is_lines(timed.samples)) and not (checked and sign):
                        sign, checked = _checked_sign(timed, field, sign, path, scan), True
                    guessed += sign is None
                elif not field.labelled and field.field_hz.any():
                    scan.warn(f"the field map in {path} is too weak to change this scan; is it in ppm, kHz or radians?")
            yield timed.corrected((sign or 1) * fields[place].field_hz)
        if guessed and sign is None:
            scan.warn(
                "the data do not settle the sign in frequency, so it is taken to be standard; if the image is worse "
                "than without correction, use --set off_resonance.frequency_sign=reversed"
            )
        elif guessed and sign == -1:
            scan.warn(f"the first {guessed} slices had the wrong sign; use --set off_resonance.frequency_sign=reversed")

    def _by_echoes(self, frames: Iterator[Frame], scan: Scan) -> Iterator[Frame | Image]:
        """Each slice waits for one frame of each echo time."""
        held: dict[tuple[int, int], list[Frame]] = defaultdict(list)
        fields: dict[tuple[int, int], tuple[Array, Array]] = {}  # with their affines

        def released(place: tuple[int, int]) -> Iterator[Frame | Image]:
            if place not in fields:
                echoes = [self._timed(frame, scan) for frame in _first_echoes(held[place])]
                first, recon = echoes[0].frame, scan.encoding(place[0]).recon
                fields[place] = _measured(echoes, scan), affine_of(first, space_of(echoes[0].samples))
                pixels = _on_grid(*fields[place], affine_of(first, recon), recon.shape)
                yield Image.from_readouts(
                    pixels, first.headers, recon, roles.FIELD_MAP, SeriesDescription="field map (Hz)"
                )
            for frame in held.pop(place):
                timed = self._timed(frame, scan)
                yield timed.corrected(
                    _on_grid(*fields[place], affine_of(frame, space_of(timed.samples)), timed.samples.shape)
                )

        for frame in frames:
            held[place := slice_of(frame)].append(frame)
            if place in fields or len(_first_echoes(held[place])) >= len(scan.header.sequenceParameters.TE):
                yield from released(place)
        for place in list(held):
            yield from released(place)


def _on_grid(field_hz: Array, affine: Array, of_grid: Array, shape: tuple[int, ...]) -> Array:
    return interpolated(field_hz, indices_in(affine, of_grid, shape))


def _first_echoes(frames: list[Frame]) -> list[Frame]:
    """One of each contrast, with the first frame's other counters."""
    others = ["phase", "repetition", "set"]
    alike = [frame for frame in frames if frame.idx[others][0] == frames[0].idx[others][0]]
    return list({int(frame.idx["contrast"][0]): frame for frame in alike[::-1]}.values())[::-1]


def _measured(echoes: list[_Timed], scan: Scan) -> Array:
    if len(echoes) < 2:
        raise DataError("it has one echo (idx.contrast), and a field map needs two; give --set off_resonance.file=...")
    echo_times_ms = header_values(scan, "TE", [int(echo.frame.idx["contrast"][0]) for echo in echoes])
    echo_times_ms, order = np.unique(echo_times_ms, return_index=True)
    shape = echoes[0].samples.shape
    field_hz = np.zeros(shape, np.float32)
    echoes = [replace(echoes[each], samples=replace(echoes[each].samples, shape=shape)) for each in order]
    for _ in range(_ROUNDS):
        images = np.stack([echo.fit(field_hz, iterations=8).coil_images for echo in echoes])
        measured, tissue = measure_field(images, echo_times_ms / 1e3), tissue_of(root_sum_of_squares(images[0]))
        change_hz, field_hz = np.abs(measured.field_hz - field_hz)[tissue], measured.field_hz
        if not tissue.any() or change_hz.max() * np.ptp(echoes[0].times.seconds) < _TELLING_CYCLES:
            break
    _note_field(field_hz[tissue], echoes[0], f"measured from {len(echoes)} echoes", scan)
    if measured.wrapped:
        reach_hz = 500 / np.diff(echo_times_ms).min()
        scan.warn(
            f"the field passes the ±{reach_hz:.0f} Hz that these echoes tell apart, so the map wraps; use closer ones"
        )
    elif measured.unexplained > _MOST_PHASE_ERROR_RAD:
        scan.warn(
            f"the echoes' phases miss one frequency by {measured.unexplained:.2f} rad, so the field map is doubtful; "
            "is there fat, a bipolar readout, or a wrong sequenceParameters.TE?",
            "echo phases",
        )
    return field_hz


def _note_field(in_tissue_hz: Array, timed: _Timed, source: str, scan: Scan) -> None:
    if in_tissue_hz.size:
        scan.note(
            f"the field, {source}, runs from {in_tissue_hz.min():.0f} to {in_tissue_hz.max():.0f} Hz in the first "
            f"slice: up to {timed.cycles(in_tissue_hz):.2g} cycles, with {timed.times.source}",
            "field",
        )


def _checked_sign(timed: _Timed, field: Placed, sign: int | None, path: Path, scan: Scan) -> int | None:
    """Hold the map against the data, beside its other readings. `None` if the sign stays open."""

    def flaw(field_hz: Array) -> float:
        magnitudes = root_sum_of_squares(timed.fit(field_hz, iterations=5).coil_images)
        return blur(magnitudes) if field.anatomy is None else unlikeness(magnitudes, field.anatomy)

    flaws = {factor: flaw(factor * field.field_hz) for factor in (1, -1, 0)}
    best = sign or min((1, -1), key=flaws.__getitem__)
    others = {"with the other sign in frequency": flaws[-best]}
    if not field.labelled:
        in_hz = field.field_hz / (2 * np.pi)
        others["divided by 2π; is it in rad/s and not in Hz?"] = min(flaw(in_hz), flaw(-in_hz))
        turned = [np.flip(field.field_hz, axes) for axes in (1, 2, (1, 2))]
        turned += [field.field_hz.swapaxes(1, 2)] * (in_hz.shape[1] == in_hz.shape[2])
        others["flipped or transposed; is it oriented like the images?"] = min(flaw(best * each) for each in turned)
    other = min(others, key=others.__getitem__)
    if others[other] < _CLEARLY * min(flaws[best], flaws[0]):
        scan.warn(f"the field map in {path} fits the data better {other}")
    elif flaws[0] < _CLEARLY * flaws[best] or (field.anatomy is not None and flaws[best] > _UNLIKE):
        scan.warn(f"the data speak against the field map in {path}; is it of another subject, slice, shim or unit?")
    if sign or flaws[best] > _CLEARLY * flaws[-best]:
        return sign
    name = "standard" if best > 0 else "reversed"
    scan.note(f"the sign in frequency is {name}, as the data show (off_resonance.frequency_sign)")
    return best
