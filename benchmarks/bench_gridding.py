"""The gridding kernel beside FINUFFT, SigPy and BART, on the same samples."""

import tempfile
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

from measure import THREADS, finish, heading, row, seconds, side_by_side, target

import bart
import finufft
import numpy as np
import sigpy

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.operators.kaiser_bessel import KaiserBesselPlan

VIEWS, SAMPLES, SIZE = 402, 512, 256
MOST_ERROR = 2e-3


class Problem:
    def __init__(self, k: Array, shape: tuple[int, ...], coils: int) -> None:
        rng = np.random.default_rng(0)
        self.k, self.shape, self.coils = k.astype(np.float32), shape, coils
        self.data = rng.standard_normal((len(k), coils, 2 * k.shape[1]), np.float32).view(np.complex64)
        self.by_coil = np.ascontiguousarray(self.data.swapaxes(0, 1)).reshape(coils, -1)
        self._pixels = rng.integers(0, shape, (40, len(shape)))
        points = self.k.reshape(-1, len(shape))
        self._exact = np.array(
            [self.by_coil[0] @ np.exp(2j * np.pi * (points @ (at - np.array(shape) // 2)[::-1])) for at in self._pixels]
        )

    def error(self, images: Array) -> float:
        """Against a direct Fourier sum."""
        found = images.reshape(-1, *self.shape)[0, *self._pixels.T]
        return float(
            np.linalg.norm(found * np.vdot(found, self._exact) / np.vdot(found, found) - self._exact)
            / np.linalg.norm(self._exact)
        )

    def finufft(self, kind: int, eps: float, oversampling: float) -> Callable[[Array], Array]:
        options: dict[str, Any] = {"eps": eps, "dtype": "complex64", "upsampfac": oversampling, "nthreads": THREADS}
        plan = finufft.Plan(kind, self.shape, self.coils, isign=3 - 2 * kind, **options)
        plan.setpts(*np.ascontiguousarray(2 * np.pi * self.k.reshape(-1, len(self.shape)).T[::-1]))
        return partial(plan.execute)


def against_finufft(title: str, problem: Problem, least: float) -> None:
    """FINUFFT counts at its fastest setting that comes within half again of our error."""
    heading(f"Gridding, {title}: error, adjoint, forward")
    nufft = KaiserBesselPlan(problem.k, problem.shape)
    images = nufft.adjoint(problem.data)
    contenders: dict[str, list[Callable[[], Array]]] = {
        "mrdnode": [partial(nufft.adjoint, problem.data), partial(nufft.forward, images)]
    }
    for eps, oversampling in [*product((1e-3, 2e-4), [1.25]), (1e-3, 2)]:
        adjoint, forward = (problem.finufft(kind, eps, oversampling) for kind in (1, 2))
        contenders[f"FINUFFT, {eps:g}, oversampling {oversampling:g}"] = [
            partial(adjoint, problem.by_coil),
            partial(forward, images),
        ]
    errors = np.array([problem.error(pair[0]()) for pair in contenders.values()])
    times_s = np.reshape(
        side_by_side([work for pair in contenders.values() for work in pair], 9 if len(problem.shape) == 2 else 3),
        (-1, 2),
    )
    for name, error, pair_s in zip(contenders, errors, times_s, strict=True):
        row(name, f"{error:.1e}  {pair_s[0] * 1e3:6.1f} ms  {pair_s[1] * 1e3:6.1f} ms")
    target("our error", errors[0], at_most=MOST_ERROR)
    rivals_s = times_s[1:][errors[1:] <= max(1.5 * errors[0], errors[1:].min())].min(axis=0)
    for direction, ratio in zip(("adjoint", "forward"), rivals_s / times_s[0], strict=True):
        target(f"{direction}: FINUFFT's time over ours, at the same accuracy", ratio, at_least=least)
    if problem.coils == 16:
        target(
            "the same at its fastest setting, in the worse direction",
            (times_s[1:].min(axis=0) / times_s[0]).min(),
            at_least=2,
        )


def other_peers(problem: Problem) -> None:
    with tempfile.TemporaryDirectory() as name:
        inputs, output = bart.save_scan(Path(name), problem.k, problem.data, SIZE), Path(name) / "out"

        def with_bart() -> Array:
            bart.run("nufft", "-a", "-d", f"{SIZE}:{SIZE}:1", *inputs, output)
            return bart.load(output)

        coordinates = problem.k.reshape(-1, 2)[:, ::-1] * SIZE
        peers: dict[str, Callable[[], Array]] = {
            "SigPy": partial(
                sigpy.nufft_adjoint, problem.by_coil, coordinates, (problem.coils, SIZE, SIZE), oversamp=1.5
            )
        }
        for title, adjoint in (peers | ({"BART, as a whole process": with_bart} if bart.INSTALLED else {})).items():
            row(title, f"{problem.error(adjoint()):.1e}  {seconds(adjoint, 2) * 1e3:6.1f} ms")


def main() -> None:
    angles, rays = np.pi * np.arange(VIEWS) / VIEWS, np.random.default_rng(0).normal(size=(6000, 1, 3))
    flat = np.fft.fftshift(np.fft.fftfreq(SAMPLES))[:, None] * np.stack([np.cos(angles), np.sin(angles)], 1)[:, None]
    solid = np.fft.fftshift(np.fft.fftfreq(192))[:, None] * rays / np.linalg.norm(rays, axis=2, keepdims=True)
    for coils, least in ((16, 2), (32, 3), (1, 1)):
        against_finufft(
            f"{VIEWS} × {SAMPLES} samples × {coils} coils to {SIZE}²",
            problem := Problem(flat, (SIZE, SIZE), coils),
            least,
        )
        if coils == 16:
            other_peers(problem)
    for coils in (8, 1):
        against_finufft(f"6000 × 192 samples × {coils} coils to 96³", Problem(solid, (96, 96, 96), coils), 1)


if __name__ == "__main__":
    main()
    finish()
