"""Radial scans at stepped echo times, of species with closed-form k-space."""

import numpy as np

from support import phantoms
from support.phantoms import error
from support.scans import RawScan, xsd

SHAPE, MHZ = (28, 32), 127.73
HEAD, LEFT, RIGHT = (
    ((0, 0, 0), (0.36, 0.4, 0.4)),
    ((-0.15, 0.1, 0), (0.12, 0.14, 0.2)),
    ((0.17, -0.1, 0), (0.1, 0.15, 0.2)),
)
# ppm, T2 in s, and parts. Cho is on one side only, and Cr has a hole on the other.
BRAIN = {
    "NAA": (2.01, 0.2, [(*HEAD, 1.0), (*LEFT, -0.6)]),
    "Cr": (3.03, 0.12, [(*HEAD, 0.7), (*RIGHT, -0.7)]),
    "Cho": (3.20, 0.16, [(*RIGHT, 0.9)]),
}
TIMES_MS = 2.0 + np.arange(256)


def stepped(
    species=BRAIN, times_ms=TIMES_MS, views=4, noise=0.0, coils=2, offset_hz=0.0, mhz=MHZ, carrier=4.7, shape=SHAPE
):
    rng, scan = np.random.default_rng(0), RawScan(shape, "radial", contrast=len(times_ms))
    scan.header.sequenceParameters = xsd.sequenceParametersType(TE=list(map(float, times_ms)))
    numbers = np.arange(len(times_ms) * views).reshape(-1, views)
    k = phantoms.spokes(1.94161 * numbers, 64) if len(shape) == 2 else phantoms.spokes_3d(numbers, 2 * max(shape))
    data = sum(
        phantoms.coil_kspace(k, shape, coils, parts)
        * np.exp((2j * np.pi * ((ppm - carrier) * mhz + offset_hz) - 1 / t2_s) * times_ms / 1e3 + 0.9j)[
            :, None, None, None
        ]
        for ppm, t2_s, parts in species.values()
    )
    data = data + noise * phantoms.complex_noise(rng, *data.shape)
    for echo, view in np.ndindex(numbers.shape):
        scan.add(data[echo, view], k[echo, view], contrast=echo)
    return scan


def errors(result, species=BRAIN, coils=2, shape=SHAPE):
    """With no scale factor at all."""
    maps = {image.meta["Metabolite"]: image.data for image in result.series()}
    assert list(maps) == list(species)
    return [error(maps[name], phantoms.picture(shape, coils, parts, True)) for name, (_, _, parts) in species.items()]
