"""The gridding kernel beside FINUFFT, SigPy and BART, on the same samples."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from measure import THREADS, finish, heading, row, seconds, target

import bart
import finufft
import numpy as np
import sigpy

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.nufft import Nufft

VIEWS, SAMPLES, COILS, SIZE = 402, 512, 16, 256
MOST_ERROR = 2e-3


def main() -> None:
    rng = np.random.default_rng(0)
    angles = np.pi * np.arange(VIEWS) / VIEWS
    radii = (np.arange(SAMPLES) - SAMPLES // 2) / SAMPLES
    k = (radii[:, None] * np.stack([np.cos(angles), np.sin(angles)], axis=1)[:, None]).astype(np.float32)
    data = rng.standard_normal((VIEWS, COILS, 2 * SAMPLES), np.float32).view(np.complex64)
    by_coil = np.ascontiguousarray(data.swapaxes(0, 1)).reshape(COILS, -1)
    y, x = rng.integers(0, SIZE, (2, 100))
    exact = by_coil[0] @ np.exp(2j * np.pi * k.reshape(-1, 2) @ (np.array([x, y]) - SIZE // 2))

    def report(name: str, adjoint: Callable[[], Array], forward: Callable[[], object] | None) -> tuple[float, ...]:
        found = adjoint()[0, y, x]
        found = found * np.vdot(found, exact) / np.vdot(found, found)
        error = float(np.linalg.norm(found - exact) / np.linalg.norm(exact))
        times_s = [seconds(work, 9) for work in (adjoint, forward) if work]
        row(name, f"error {error:.1e}  " + "  ".join(f"{time_s * 1e3:6.1f} ms" for time_s in times_s))
        return (error, *times_s)

    heading(f"Gridding, {VIEWS} × {SAMPLES} samples × {COILS} coils to {SIZE}²: adjoint, forward")
    nufft = Nufft(k, (SIZE, SIZE))
    images = nufft.adjoint(data)
    ours = report("mrdnode", partial(nufft.adjoint, data), partial(nufft.forward, images))
    peers = []
    for oversampling in (1.25, 2.0):
        options: dict[str, Any] = {"eps": 1e-3, "dtype": "complex64", "upsampfac": oversampling, "nthreads": THREADS}
        plans = [finufft.Plan(kind, (SIZE, SIZE), COILS, isign=sign, **options) for kind, sign in ((1, 1), (2, -1))]
        for plan in plans:
            plan.setpts(*(np.ascontiguousarray(2 * np.pi * k[..., axis].ravel()) for axis in (1, 0)))
        name = f"FINUFFT, 1e-3, oversampling {oversampling:g}"
        peers.append(report(name, partial(plans[0].execute, by_coil), partial(plans[1].execute, images)))
    coordinates = k.reshape(-1, 2)[:, ::-1] * SIZE
    report(
        "SigPy",
        partial(sigpy.nufft_adjoint, by_coil, coordinates, images.shape, oversamp=1.5),
        partial(sigpy.nufft, images, coordinates, oversamp=1.5),
    )
    if bart.INSTALLED:
        with tempfile.TemporaryDirectory() as name:
            inputs, output = bart.save_scan(Path(name), k, data, SIZE), Path(name) / "out"

            def with_bart() -> Array:
                bart.run("nufft", "-a", "-d", f"{SIZE}:{SIZE}:1", *inputs, output)
                return bart.load(output)

            report("BART (a whole process)", with_bart, None)
    else:
        row("BART", "not installed")
    target("error against the direct sum", ours[0], at_most=MOST_ERROR)
    for column, direction in ((1, "adjoint"), (2, "forward")):
        fastest_s = min(peer[column] for peer in peers)
        target(f"{direction}: FINUFFT's best time over ours", fastest_s / ours[column], at_least=2)


def against_finufft(title: str, k: Array, shape: tuple[int, ...], coils: int, least: float) -> None:
    heading(f"Gridding, {title}: FINUFFT's best time over ours")
    data = np.random.default_rng(0).standard_normal((len(k), coils, 2 * k.shape[1]), np.float32).view(np.complex64)
    nufft, by_coil = Nufft(k, shape), np.ascontiguousarray(data.swapaxes(0, 1)).reshape(coils, -1)
    images = nufft.adjoint(data)
    for kind, ours, given in ((1, partial(nufft.adjoint, data), by_coil), (2, partial(nufft.forward, images), images)):
        times_s = []
        for oversampling in (1.25, 2.0):
            options: dict[str, Any] = {
                "eps": 1e-3,
                "dtype": "complex64",
                "upsampfac": oversampling,
                "nthreads": THREADS,
            }
            plan = finufft.Plan(kind, shape, coils, isign=3 - 2 * kind, **options)
            plan.setpts(*np.ascontiguousarray(2 * np.pi * k.reshape(-1, len(shape)).T[::-1]))
            times_s.append(seconds(partial(plan.execute, given), 5))
        ours_s = seconds(ours, 9)
        target(f"{'adjoint' if kind == 1 else 'forward'}, {ours_s * 1e3:.1f} ms", min(times_s) / ours_s, at_least=least)


def others() -> None:
    angles = np.pi * np.arange(VIEWS) / VIEWS
    flat = np.fft.fftshift(np.fft.fftfreq(SAMPLES))[:, None] * np.stack([np.cos(angles), np.sin(angles)], 1)[:, None]
    against_finufft("the same with 32 coils", flat.astype(np.float32), (SIZE, SIZE), 32, 3)
    against_finufft("the same with one coil", flat.astype(np.float32), (SIZE, SIZE), 1, 1)
    rays = np.random.default_rng(0).normal(size=(6000, 1, 3))
    solid = np.fft.fftshift(np.fft.fftfreq(192))[:, None] * rays / np.linalg.norm(rays, axis=2, keepdims=True)
    for coils in (8, 1):
        against_finufft(f"6000 spokes to 96³, coils: {coils}", solid.astype(np.float32), (96, 96, 96), coils, 1)


if __name__ == "__main__":
    main()
    others()
    finish()
