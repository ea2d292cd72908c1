"""A head with much water and fat in an uneven field, by a direct Fourier sum at each sample's own time."""

import numpy as np
import pytest

from mrdnode.toolbox.spectroscopy.components import delayed
from mrdnode.toolbox.spectroscopy.lineshapes import lines
from support import phantoms
from support.scans import RawScan, pixels, xsd

SHAPE, FINE, MHZ, DWELL_S = (16, 20), 2, 127.73, 50e-6
TIMES_S, VIEWS, SAMPLES = 3e-3 + 1e-3 * np.arange(128), 4, 40
Y, X = np.meshgrid(*((np.arange(FINE * size) - size) / (FINE * size) for size in SHAPE), indexing="ij")
RADIUS = np.hypot(X / 0.33, Y / 0.31)
BRAIN, SCALP = 1 / (1 + RADIUS**20), np.exp(-(((RADIUS - 1.25) / 0.1) ** 2))
LESION = np.exp(-((np.hypot(X - 0.12, Y + 0.08) / 0.12) ** 4))
FIELD_HZ = 30 * X + 60 * Y**2
COILS = np.array([np.cos(0.8 + X), np.sin(0.8 + X) * np.exp(2j * Y)])
TRUTH = np.array([BRAIN * (1 - 0.7 * LESION), 0.7 * BRAIN, BRAIN * (0.5 + 0.6 * LESION)])
OTHERS = [25 * (BRAIN + SCALP / 2) * np.exp(3j * X * Y), 15 * SCALP]
PPM, RATES_HZ = np.array([2.01, 3.03, 3.2, 4.7, 1.3]), np.array([12, 14, 13, 22, 40])


def head(nod=0.0):
    """It moves by `nod` fields of view, at random between echo times."""
    rng, scan = np.random.default_rng(0), RawScan(SHAPE, "radial", contrast=len(TIMES_S))
    scan.header.sequenceParameters = xsd.sequenceParametersType(TE=list(map(float, 1e3 * TIMES_S)))
    layers = np.array([*TRUTH, *OTHERS])[:, None] * COILS / (FINE**2 * np.sqrt(np.prod(SHAPE)))
    for echo, time_s in enumerate(TIMES_S):
        k = phantoms.spokes(1.94161 * (VIEWS * echo + np.arange(VIEWS)), SAMPLES)
        along_x = np.exp(-2j * np.pi * SHAPE[1] * k[..., :1] * X[0])
        along_y = np.exp(-2j * np.pi * SHAPE[0] * k[..., 1:] * (Y[:, 0] + nod * rng.normal()))
        images = layers * np.exp(2j * np.pi * FIELD_HZ * time_s)
        sums = np.einsum("lcyx,vsx,vsy->vcsl", images, along_x, along_y, optimize=True)
        turns = lines(time_s + DWELL_S * (np.arange(SAMPLES) - SAMPLES // 2), (PPM - 4.7) * MHZ, RATES_HZ)
        data = np.sum(sums * turns, axis=-1) + 0.03 * phantoms.complex_noise(rng, *sums.shape[:3])
        for view in range(VIEWS):
            scan.add(data[view], k[view], contrast=echo, sample_time_us=1e6 * DWELL_S)
    return scan


@pytest.mark.slow
def test_maps_under_water_and_fat_in_an_uneven_field():
    result, truth, inside = head().reconstruct(), TRUTH[:, ::FINE, ::FINE], BRAIN[::FINE, ::FINE] > 0.5
    errors = [phantoms.error(found[inside], true[inside]) for found, true in zip(pixels(result), truth, strict=True)]
    assert max(errors) < 0.12
    assert float(result.series()[0].meta["Unexplained"]) < 0.03
    assert not result.warnings


@pytest.mark.slow
def test_a_head_that_moved_is_warned_of():
    assert "the subject moved" in " ".join(head(nod=0.02).reconstruct().warnings)


def test_time_courses_carry_on_between_and_before_the_echoes():
    poles, delays_s = ([-470, -340, 0], np.array([40, 12, 20])), np.array([-1e-3, 0, 0.4e-3])
    courses = lines(TIMES_S, *poles)
    expected = np.stack([lines(TIMES_S + delay_s, *poles).T for delay_s in delays_s], axis=2)
    assert delayed(courses, TIMES_S, delays_s, courses) == pytest.approx(expected, abs=0.05)
