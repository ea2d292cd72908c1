"""From the frequencies of the motion to the image of each."""

from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np
from pydantic import Field

from mrdnode.core import DataError, Frame, Gadget, Image, Scan, Space
from mrdnode.core.standard import Array
from mrdnode.gadgets.common import roles
from mrdnode.gadgets.common.kspace import coil_images_of, warn_of_gaps
from mrdnode.gadgets.common.placement import kspace_of
from mrdnode.gadgets.common.states import CYCLES_PER_PIXEL
from mrdnode.gadgets.common.views import trajectory_of
from mrdnode.gadgets.harmonic.messages import Harmonics, MovingFrame
from mrdnode.toolbox.arrays import resize_centred
from mrdnode.toolbox.coils.channels import root_sum_of_squares
from mrdnode.toolbox.fourier import to_image, to_kspace
from mrdnode.toolbox.harmonic import amplitudes
from mrdnode.toolbox.harmonic.amplitudes import Line
from mrdnode.toolbox.harmonic.model import Model
from mrdnode.toolbox.harmonic.subspace_fit import harmonic_images
from mrdnode.toolbox.threads import in_parallel
from mrdnode.toolbox.trajectories.gridding import Gridder

_FEWEST_PASSES = 3
_LEAST_SHARE, _MOST_UNEXPLAINED = 1e-4, 0.03
_MOST_TERMS_BY_ITERATION = 20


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
            lines = _lines(frame, scan)
            passes = int(np.median([len(line.rows) for line in lines]))
            if frame.trajectory is not None and passes < _FEWEST_PASSES and len(frame.model):
                model, images = self._by_iteration(frame, recon, scan)
            else:
                model = self._supported(frame, lines, passes, scan)
                if frame.maps is not None:
                    scan.note("the harmonic fit works coil by coil on this scan, and does not use the coil maps")
                images = self._by_lines(frame, model, lines, recon, scan)
            yield Harmonics(images, model, frame.headers, frame.times_s, frame.tick_ms, recon)
            sizes = [images[0], *images[1:].reshape(len(model), 2 * images.shape[1], *recon.shape)]
            for number, (hz, term) in enumerate(
                sorted(zip([0.0, *model.frequencies_hz], range(len(sizes)), strict=True))
            ):
                pixels, meta = (
                    root_sum_of_squares(sizes[term]),
                    {"SeriesDescription": "amplitudes", "Frequency_Hz": round(hz, 5)},
                )
                yield Image.from_readouts(pixels, frame.headers[:1], recon, roles.AMPLITUDES, **meta).edited(
                    repetition=number
                )

    def _most_terms(self, model: Model, passes: float, allowed: int, scan: Scan) -> int:
        if len(model) and passes < _FEWEST_PASSES:
            raise DataError(
                f"k-space is covered {passes:.2g} times, and a model of motion needs {_FEWEST_PASSES} or more"
            )
        if self.terms is None and allowed < min(len(model), 5 * len(model.cycles)):
            scan.warn(f"{passes:.0f} passes allow only {allowed} frequencies, so moving edges are blurred")
        return allowed if self.terms is None else self.terms

    def _supported(self, frame: MovingFrame, lines: Sequence[Line], passes: int, scan: Scan) -> Model:
        model = frame.model
        # Damping settles what a line leaves open, and a strip uses only some of the terms.
        most = self._most_terms(model, passes, int((0.7 if passes < 20 else 1) * (passes - 1)), scan)
        if not len(model):
            return model
        (start,) = _starts(frame, model, [slice(None)], scan)
        priors = amplitudes.learn(model.basis(frame.times_s), frame.data, lines, start, joint=False)
        model = model.only(amplitudes.worth_keeping(list(priors.values()), most, _LEAST_SHARE))
        scan.note(f"{len(model)} frequencies are kept, up to {model.frequencies_hz.max(initial=0):.2f} Hz", "kept")
        if aliases := model.aliases([frame.times_s[line.rows] for line in lines[:: len(lines) // 8 + 1]]):
            hz = [*model.frequencies_hz, 0]
            pairs = [f"{hz[a]:.3f} with {-hz[b] if a == b else hz[b]:.3f} Hz" for a, b in sorted(aliases, key=max)[:4]]
            serious = any(max(model.complexity[list(pair)] * (np.array(pair) >= 0)) <= 3 for pair in aliases)
            (scan.warn if serious else scan.note)(
                f"the order of the lines aliases {', '.join(pairs)}; they are shared out by their power in the motion "
                "signal, which a random order would avoid",
                "aliases",
            )
        return model

    def _by_lines(self, frame: MovingFrame, model: Model, lines: Sequence[Line], recon: Space, scan: Scan) -> Array:
        local, samples = self.domain == "r-t" and frame.trajectory is None, frame.data.shape[2]
        basis, data = model.basis(frame.times_s), to_image(frame.data, [2]) if local else frame.data
        strips = [
            slice(part[0], part[-1] + 1)
            for part in np.array_split(range(samples), min(self.regions, samples) if local else 1)
        ]
        found = np.empty((1 + basis.shape[1], len(lines), *data.shape[1:]), np.complex64)
        for strip, start in zip(strips, _starts(frame, model, strips, scan), strict=True):
            priors = amplitudes.learn(basis, data[..., strip], lines, start)
            found[..., strip] = amplitudes.amplitudes(basis, data[..., strip], lines, priors)
        if (share := amplitudes.unexplained(basis, data, lines, found)) > _MOST_UNEXPLAINED:
            scan.warn(
                f"the model does not explain {share:.0%} of the change in the lines; some motion does not repeat, or "
                "does not show in the motion signal",
                "unexplained",
            )
        once = Frame.join([frame])[np.array([line.rows[0] for line in lines])]
        if frame.trajectory is not None:
            return np.stack(list(map(Gridder(trajectory_of(once, scan), recon.shape), found)))
        warn_of_gaps(placed := kspace_of(once, scan), scan)
        return np.stack(
            in_parallel(
                lambda part: coil_images_of(
                    kspace_of(once.edited(to_kspace(part, [2]) if local else part), scan, placed.centre), scan
                ),
                list(found),
            )
        )

    def _by_iteration(self, frame: MovingFrame, recon: Space, scan: Scan) -> tuple[Model, Array]:
        passes = len(frame) / (max(recon.shape) * recon.shape[0])
        most = self._most_terms(frame.model, passes, min(int(0.4 * passes), _MOST_TERMS_BY_ITERATION), scan)
        (start,) = _starts(frame, frame.model, [slice(None)], scan)
        kept = np.argsort(-start, kind="stable")[:most]
        model = frame.model.only(kept)
        scan.note(f"{len(model)} frequencies are kept, up to {model.frequencies_hz.max(initial=0):.2f} Hz", "kept")
        gridder = Gridder(trajectory_of(frame, scan), recon.shape)
        return model, harmonic_images(gridder, frame.data, model.basis(frame.times_s), start[kept], frame.maps)[:, None]


def _lines(frame: Frame, scan: Scan) -> list[Line]:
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
    places, labels, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    radii = np.linalg.norm(places, axis=1) * (frame.trajectory is None)
    return list(map(Line, np.split(np.argsort(labels.ravel(), kind="stable"), np.cumsum(counts)[:-1]), radii))


def _starts(frame: MovingFrame, model: Model, strips: Sequence[slice], scan: Scan) -> list[Array]:
    """The power of each term in the navigators: in each strip, if they are read out like the lines."""
    echoes = frame.navigators
    if echoes is None or not len(model) or len(echoes) < 4 * len(model):
        return [amplitudes.starting_variances(model, None)] * len(strips)
    basis, samples = model.basis(frame.navigator_times_s), frame.data.shape[2]
    overall = amplitudes.starting_variances(model, amplitudes.term_powers(basis, echoes.data))
    alike = echoes.data.shape[2] in (samples, scan.encoding(frame.encoding_number).encoded.shape[2])
    if len(strips) == 1 or not (alike and np.allclose(echoes.headers["read_dir"][0], frame.headers["read_dir"][0])):
        return [overall] * len(strips)
    profiles = resize_centred(to_image(echoes.data, [2]), [samples])
    return [
        amplitudes.starting_variances(model, amplitudes.term_powers(basis, profiles[..., strip])) + 0.02 * overall
        for strip in strips
    ]
