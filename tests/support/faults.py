"""Scans off resonance and in motion, by direct sums over the points of an object that is finer than the pixels."""

from functools import cache

import numpy as np

from support import phantoms
from support.scans import PIXEL_MM, RawScan, pixels, xsd

PARTS = [*phantoms.ASYMMETRIC, ((0.2, 0.22, 0), (0.03, 0.05, 0.2), 0.9), ((-0.2, -0.12, 0), (0.06, 0.02, 0.2), -0.7)]


@cache
def points(shape, fine=1.5):
    """Places `[point, (x, y[, z])]` in pixels, and their complex values, on the scale of a unitary transform."""
    size = np.array(shape[::-1])
    axes = [(np.arange(round(each * fine)) - each * fine / 2 + 0.3) / fine for each in size]
    places = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(size))
    values = sum(
        level * (np.linalg.norm((places / size - centre[: len(size)]) / radii[: len(size)], axis=1) < 1)
        for centre, radii, level in ((np.multiply(c, 0.9), np.multiply(r, 0.9), v) for c, r, v in PARTS)
    )
    x, y = (places / size).T[:2]
    values = values * np.exp(1j * (1.5 * x - 4 * y**2)) / fine ** len(size) / np.sqrt(size.prod())
    return places[values != 0], values[values != 0]


def sensitivities(places, shape, coils):
    """`[coil, point]`, of loops around the object."""
    if coils == 1:
        return np.ones((1, len(places)))
    fractions, angles = places / shape[::-1], 2 * np.pi * np.arange(coils)[:, None] / coils + 0.3
    away = fractions[:, 0] + 1j * fractions[:, 1] - 0.65 * np.exp(1j * angles)
    along = fractions[:, 2] - 0.3 * (-1) ** np.arange(coils)[:, None] if len(shape) == 3 else 0
    return np.exp(1j * np.angle(away)) * 0.2 / (0.1 + np.abs(away) ** 2 + along**2)


def field(places, shape, peak_hz=100):
    """A shim error, and a bump as over a sinus."""
    x, y = np.moveaxis(places / shape[::-1], -1, 0)[:2]
    return peak_hz * (0.15 + 0.6 * x - 0.5 * y + np.exp(-((x + 0.1) ** 2 + (y - 0.2) ** 2) / 0.05) * 0.8)


def field_map(shape, peak_hz=100):
    return field(phantoms.cartesian_k(shape) * shape[::-1], shape, peak_hz)


def moved(places, pose):
    """`pose` is in mm and degrees: (x, y, angle), or (x, y, z) and the angle about z."""
    cos, sin, size = np.cos(np.radians(pose[-1])), np.sin(np.radians(pose[-1])), places.shape[1]
    turn = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])[:size, :size]
    return places @ turn.T + np.divide(pose[:size], PIXEL_MM)


def signal(k, shape, coils, times_s=0, peak_hz=0, move=None, sign=-1, coils_move=False):
    """`[coil, sample]`. `move` gives the places of the points."""
    places, values = points(shape)
    now = move(places) if move else places
    cycles = sign * k @ now.T + (np.reshape(times_s, (-1, 1)) * field(places, shape, peak_hz) if peak_hz else 0)
    radians = (2 * np.pi * cycles).astype(np.float32)
    seen = (values * sensitivities(places if coils_move else now, shape, coils)).astype(np.complex64)
    return seen @ (np.cos(radians) + 1j * np.sin(radians)).T


class Faulty(RawScan):
    """Readouts get noise, the same in each scan, so that two scans differ only by their fault."""

    def __init__(self, shape, trajectory="cartesian", noise=0.01, echo_times_ms=(), echo_spacing_ms=(), **limits):
        super().__init__(shape, trajectory, **limits)
        self.header.sequenceParameters = xsd.sequenceParametersType(
            TE=list(echo_times_ms), echo_spacing=list(echo_spacing_ms)
        )
        self.noise, self.rng = noise, np.random.default_rng(0)

    def add(self, data, trajectory=None, flags=(), **fields):
        axes = {"read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, 1)}
        noisy = data + self.noise * phantoms.complex_noise(self.rng, *data.shape)
        return super().add(noisy, trajectory, flags, **(axes | fields))


def uncorrected(scan):
    cartesian = scan.header.encoding[0].trajectory.value in ("cartesian", "epi")
    return pixels(scan.reconstruct("cartesian" if cartesian else "gridding"))


def share_left(result, faulty, faultless):
    """Of the error that the fault adds to the first image."""
    before, truth = uncorrected(faulty)[0], uncorrected(faultless)[0]
    assert phantoms.error(before, truth) > 0.05
    return phantoms.error(pixels(result, 0)[0], truth) / phantoms.error(before, truth)


def said(lines, words):
    return any(words in line for line in lines)
