"""From the frequencies of the motion to the image of each."""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field

from mrdnode.core import DataError, Frame, Gadget, Image, Scan, Space
from mrdnode.core.standard import Array
from mrdnode.gadgets.common import roles
from mrdnode.gadgets.common.kspace import coil_images_of, warn_of_gaps
from mrdnode.gadgets.common.placement import kspace_of
from mrdnode.gadgets.common.self_check import Residual
from mrdnode.gadgets.common.states import CYCLES_PER_PIXEL
from mrdnode.gadgets.common.views import trajectory_of
from mrdnode.gadgets.harmonic.messages import Harmonics, MovingFrame
from mrdnode.toolbox.arrays import resize_centred
from mrdnode.toolbox.coils.channels import root_sum_of_squares
from mrdnode.toolbox.fourier import to_image, to_kspace
from mrdnode.toolbox.harmonic import amplitudes
from mrdnode.toolbox.harmonic.amplitudes import Line
from mrdnode.toolbox.harmonic.basis import TemporalBasis
from mrdnode.toolbox.harmonic.lines import neighbouring_spokes, rows_by_label
from mrdnode.toolbox.harmonic.misfit import Misfit
from mrdnode.toolbox.harmonic.model import BREATH_BELOW_HZ
from mrdnode.toolbox.harmonic.subspace_fit import harmonic_images
from mrdnode.toolbox.threads import in_parallel
from mrdnode.toolbox.trajectories.gridding import Gridder

_FEWEST_PASSES = 3  # A constant and one frequency are three unknowns.
_LEAST_SHARE = 1e-4  # of a line's variance, for a term to be kept: 1% in amplitude
_MOST_TERMS_BY_ITERATION = 20  # Each costs two images in every iteration.
_HARMONICS_MAPPED = 3  # get an amplitude map even if aperiodic terms took their place in the fit
# Of a strip's variance in time. Missing so much, a quarter of its motion in amplitude, visibly blurs moving edges.
_MOST_UNEXPLAINED = 0.07
_LEAST_HEARTBEAT = 0.002  # A heart is small beside a breathing chest, yet it is what the scan is for


class _Fitted(NamedTuple):
    basis: TemporalBasis  # the terms that were kept
    images: Array  # [1 + column, coil, z, y, x]
    residual: Residual
    misfit: Misfit


class HarmonicFit(Gadget):
    """Fit the amplitude of each frequency at the true sample times. The maps leave as series 700, from 0 Hz up.

    Terms that the data do not support are dropped. Spokes that never repeat are fitted in the image, by iteration.
    """

    needs = (CYCLES_PER_PIXEL,)

    domain: Literal["r-t", "k-t"] = Field(
        "r-t",
        description="`r-t` gives each strip along a Cartesian readout its own frequencies, which keeps noise out of "
        "still tissue; `k-t` gives one set to all, and is quicker.",
    )
    regions: int = Field(
        12,
        ge=1,
        le=64,
        description="How many strips `r-t` has. More follow the anatomy better, but each has less data to learn from.",
    )
    terms: int | None = Field(
        None,
        ge=0,
        description="Keep at most so many frequencies. Fewer give less noise and more blur. By default, what the "
        "passes allow.",
    )

    def process(self, frames: Iterator[MovingFrame], scan: Scan) -> Iterator[Harmonics | Image]:
        for frame in frames:
            recon = scan.encoding(frame.encoding_number).recon
            lines = _repeated_lines(frame, scan)
            passes = int(np.median([len(line.rows) for line in lines]))
            if frame.trajectory is not None and passes < _FEWEST_PASSES and len(frame.temporal_basis):
                fitted = self._by_iteration(frame, recon, scan)
            else:
                if frame.maps is not None:
                    scan.note("the harmonic fit works coil by coil on this scan, and does not use the coil maps")
                fitted = self._by_lines(frame, self._supported(frame, lines, passes, scan), lines, recon, scan)
            _check(frame, fitted, scan)
            yield Harmonics(
                fitted.images, fitted.basis, frame.headers, frame.times_s, frame.tick_ms, recon, fitted.residual
            )
            yield from _amplitude_maps(frame, fitted, recon)

    def _most_terms(self, basis: TemporalBasis, passes: float, allowed: int, scan: Scan) -> int:
        if len(basis) and passes < _FEWEST_PASSES:
            raise DataError(
                f"k-space is covered {passes:.2g} times, and a model of motion needs {_FEWEST_PASSES} or more"
            )
        if self.terms is None and allowed < min(len(basis.model), 5 * len(basis.model.cycles)):
            scan.warn(f"{passes:.0f} passes allow only {allowed} frequencies, so moving edges are blurred")
        return allowed if self.terms is None else self.terms

    def _supported(self, frame: MovingFrame, lines: Sequence[Line], passes: int, scan: Scan) -> TemporalBasis:
        basis = frame.temporal_basis
        # Damping settles what a line leaves open, and a strip uses only some of the terms.
        most = self._most_terms(basis, passes, int((0.7 if passes < 20 else 1) * (passes - 1)), scan)
        if not len(basis):
            return basis
        (start,) = _starts(frame, basis, [slice(None)], scan)
        priors = amplitudes.learn(basis(frame.times_s), frame.data, lines, start, joint=False)
        basis = basis.only(amplitudes.worth_keeping(list(priors.values()), most, _LEAST_SHARE))
        _note_kept(basis, scan)
        model = basis.model
        if aliases := model.aliases([frame.times_s[line.rows] for line in lines[:: len(lines) // 8 + 1]]):
            hz = [*model.frequencies_hz, 0]
            pairs = [f"{hz[a]:.3f} with {-hz[b] if a == b else hz[b]:.3f} Hz" for a, b in sorted(aliases, key=max)[:4]]
            serious = any(max(model.complexity[list(pair)] * (np.array(pair) >= 0)) <= 3 for pair in aliases)
            (scan.warn if serious else scan.note)(
                f"the order of the lines aliases {', '.join(pairs)}; they are shared out by their power in the motion "
                "signal, which a random order would avoid",
                "aliases",
            )
        return basis

    def _by_lines(
        self, frame: MovingFrame, basis: TemporalBasis, lines: Sequence[Line], recon: Space, scan: Scan
    ) -> _Fitted:
        local, samples = self.domain == "r-t" and frame.trajectory is None, frame.data.shape[2]
        columns, data = basis(frame.times_s), to_image(frame.data, [2]) if local else frame.data
        strips = [
            slice(part[0], part[-1] + 1)
            for part in np.array_split(range(samples), min(self.regions, samples) if local else 1)
        ]
        found = np.empty((1 + columns.shape[1], len(lines), *data.shape[1:]), np.complex64)
        residuals = np.empty_like(data)
        for strip, start in zip(strips, _starts(frame, basis, strips, scan), strict=True):
            priors = amplitudes.learn(columns, data[..., strip], lines, start)
            found[..., strip], residuals[..., strip] = amplitudes.fit(columns, data[..., strip], lines, priors)
        profiles, residuals = (each if local else to_image(each, [2]) for each in (data, residuals))
        misfit = Misfit.of(profiles, residuals, _power(data), frame.times_s, lines)
        residual = Residual(_power(residuals), misfit.noise_variance, _power(data))
        once = Frame.join([frame])[np.array([line.rows[0] for line in lines])]
        if frame.trajectory is not None:
            images = list(map(Gridder(trajectory_of(once, scan), recon.shape), found))
        else:
            warn_of_gaps(placed := kspace_of(once, scan), scan)
            images = in_parallel(
                lambda part: coil_images_of(
                    kspace_of(once.edited(to_kspace(part, [2]) if local else part), scan, placed.centre), scan
                ),
                list(found),
            )
        return _Fitted(basis, np.stack(images), residual, misfit)

    def _by_iteration(self, frame: MovingFrame, recon: Space, scan: Scan) -> _Fitted:
        passes = len(frame) / (max(recon.shape) * recon.shape[0])
        most = self._most_terms(frame.temporal_basis, passes, min(int(0.4 * passes), _MOST_TERMS_BY_ITERATION), scan)
        (start,) = _starts(frame, frame.temporal_basis, [slice(None)], scan)
        kept = np.sort(np.argsort(-start, kind="stable")[:most])
        basis, trajectory = frame.temporal_basis.only(kept), trajectory_of(frame, scan)
        _note_kept(basis, scan)
        fit = harmonic_images(
            Gridder(trajectory, recon.shape), frame.data, basis(frame.times_s), start[kept], frame.maps
        )
        # What neighbours have in common is no motion, but an error of the coil maps or of the trajectory.
        changes, residuals = (to_image(each, [2]) for each in (fit.changes, fit.residuals))
        misfit = Misfit.of(
            changes, residuals, _power(frame.data), frame.times_s, neighbouring_spokes(trajectory, passes)
        )
        residual = Residual(_power(fit.residuals), misfit.noise_variance, _power(frame.data))
        return _Fitted(basis, fit.images[:, None], residual, misfit)


def _repeated_lines(frame: Frame, scan: Scan) -> list[Line]:
    if frame.trajectory is None:
        encoding = scan.encoding(frame.encoding_number)
        steps, sizes = ("kspace_encode_step_2", "kspace_encode_step_1"), encoding.encoded.shape[:2]
        keys = np.column_stack(
            [
                (frame.idx[step].astype(int) - encoding.limits[step].centre_or(size // 2)) / size * (size > 1)
                for step, size in zip(steps, sizes, strict=True)
            ]
        )
    else:
        keys = np.round(frame.trajectory[:, [0, -1]].reshape(len(frame), -1), 4) + 0.0
    places, labels = np.unique(keys, axis=0, return_inverse=True)
    radii = np.linalg.norm(places, axis=1) * (frame.trajectory is None)
    return list(map(Line, rows_by_label(labels.ravel()), radii))


def _power(samples: Array) -> float:
    return float(np.mean(np.abs(samples) ** 2, dtype=float))


def _note_kept(basis: TemporalBasis, scan: Scan) -> None:
    others = f" and {len(basis.aperiodic)} aperiodic terms" * bool(len(basis.aperiodic))
    scan.note(f"{len(basis.model)} frequencies{others} are kept, up to {basis.highest_hz:.2f} Hz", "kept")


def _check(frame: MovingFrame, fitted: _Fitted, scan: Scan) -> None:
    misfit, rates_hz = fitted.misfit, [cycle.frequency_hz for cycle in frame.temporal_basis.model.cycles]
    if misfit.heart_hz and misfit.heart_share > _LEAST_HEARTBEAT and max(rates_hz, default=0) < BREATH_BELOW_HZ:
        given = ",".join(f"{hz:.3f}" for hz in [misfit.heart_hz, *rates_hz][:2])
        fitted.residual.warn(
            scan,
            f"no heartbeat was found in the motion signal, but the lines beat at {misfit.heart_hz:.2f} Hz, so the "
            "heart is blurred; try --set motion_model.source=waveforms, or "
            f"motion_model.fundamentals_hz=[{given}]",
        )
    elif misfit.share > _MOST_UNEXPLAINED:
        fitted.residual.warn(
            scan,
            "some motion does not show in the motion signal, or is too varied for so few passes, so moving edges are "
            "blurred or ghosted",
        )


def _amplitude_maps(frame: MovingFrame, fitted: _Fitted, recon: Space) -> Iterator[Image]:
    model, images = fitted.basis.model, fitted.images
    if len(fitted.basis.aperiodic):
        found = frame.temporal_basis.model
        kept = np.isin(found.frequencies_hz, model.frequencies_hz)
        model = found.only(np.flatnonzero(kept | (found.complexity <= _HARMONICS_MAPPED)))
        images = fitted.basis.amplitudes_in(model, images, frame.times_s)
    terms = [images[0], *images[1:].reshape(len(model), 2 * images.shape[1], *recon.shape)]
    frequencies_hz = [0.0, *model.frequencies_hz]
    for number, term in enumerate(np.argsort(frequencies_hz, kind="stable")):
        pixels = root_sum_of_squares(terms[term])
        meta = {"SeriesDescription": "amplitudes", "Frequency_Hz": round(frequencies_hz[term], 5)}
        yield Image.from_readouts(pixels, frame.headers[:1], recon, roles.AMPLITUDES, **meta).edited(repetition=number)


def _starts(frame: MovingFrame, basis: TemporalBasis, strips: Sequence[slice], scan: Scan) -> list[Array]:
    """The power of each term in the navigators: in each strip, if they are read out like the lines."""
    echoes, times_s, samples = frame.navigators, frame.navigator_times_s, frame.data.shape[2]
    if echoes is None or not len(basis) or len(echoes) < 4 * len(basis):
        return [basis.starting_variances()] * len(strips)
    overall = basis.starting_variances(times_s, echoes.data)
    alike = echoes.data.shape[2] in (samples, scan.encoding(frame.encoding_number).encoded.shape[2])
    if len(strips) == 1 or not (alike and np.allclose(echoes.headers["read_dir"][0], frame.headers["read_dir"][0])):
        return [overall] * len(strips)
    profiles = resize_centred(to_image(echoes.data, [2]), [samples])
    return [basis.starting_variances(times_s, profiles[..., strip]) + 0.02 * overall for strip in strips]
