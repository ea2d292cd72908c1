import numpy as np
import pytest
from emulated import Emulated, images_of

from mrdnode.node import reconstruct
from support.echo_steps import HEAD, LEFT, RIGHT, errors, stepped
from support.scans import pixels
from support.water_fat import FAT, Body

WATER_PARTS, FAT_PARTS = [(*HEAD, 1.0), (*LEFT, -1.0), (*RIGHT, -0.5)], [(*LEFT, 1.0), (*RIGHT, 0.5)]


def water_and_fat(times_ms, **options):
    species = {ppm: (ppm, 1e3, [(*part[:2], part[2] * share) for part in FAT_PARTS]) for ppm, share in FAT}
    return stepped({**species, "water": (4.7, 1e3, WATER_PARTS)}, np.array(times_ms), 40, **options)


@pytest.mark.parametrize(("times_ms", "offset_hz"), [([2.0, 2.8, 3.6], 70), ([2.3, 3.45], 0)])
def test_water_and_fat_from_few_echoes(times_ms, offset_hz):
    result = water_and_fat(times_ms, offset_hz=offset_hz).reconstruct("water-fat")
    assert max(errors(result, {"Water": (0, 0, WATER_PARTS), "Fat": (0, 0, FAT_PARTS)})) < 0.1
    if offset_hz:
        assert pixels(result, 480)[0, 8:20, 8:24] == pytest.approx(offset_hz, abs=8)


def test_ill_conditioned_echo_times_are_warned_of():
    assert "ill-conditioned" in water_and_fat([2.3, 2.4, 2.5]).reconstruct("water-fat").warnings[0]


def test_cartesian_water_and_fat_in_an_uneven_field():
    results = Emulated("water-fat", receiver__array="uniform").run("water-fat", peaks__table="water-fat")
    (water, fat), (field,) = ([image.data[0, 0] for image in images_of(results, series)] for series in (0, 480))
    muscle, skin = np.s_[72:78, 46:54], np.s_[86:88, 60:68]
    assert fat[muscle].mean() < 0.05 * water[muscle].mean()
    assert water[skin].mean() < 0.15 * fat[skin].mean()
    assert field[75, 50] == pytest.approx(15 + (0.3 * -14 - 0.2 * 27) * 340 / 128, abs=3)


EVEN_3, UNEVEN_3, UNEVEN_4 = [1.2, 2.0, 2.8], [1.2, 2.1, 3.7], [1.2, 2.1, 3.6, 4.4]
EVEN_6 = [1.1, 2.2, 3.3, 4.4, 5.5, 6.6]


def assert_separated(body, result, mean_error=0.02):
    assert body.fraction_errors(result).max() < 0.5
    assert body.fraction_errors(result).mean() < mean_error
    assert not result.warnings


@pytest.mark.parametrize(
    ("times_ms", "shape", "ppm"),
    [(EVEN_3, (1, 44, 64), 4), (UNEVEN_3, (1, 45, 63), 1.5), (EVEN_6, (1, 44, 64), 1.5), (EVEN_3, (6, 30, 48), 1.5)],
)
def test_no_piece_swaps_in_a_field_wider_than_fats_shift(times_ms, shape, ppm):
    body = Body(shape, ppm)
    result = body.scan(times_ms).reconstruct("water-fat")
    assert_separated(body, result)
    assert np.median(np.abs(pixels(result, 480).reshape(shape) - body.field_hz)[body.tissue]) < 4


def test_iron_does_not_bias_the_fat_fraction_and_noise_is_no_misfit():
    body = Body(liver_r2_hz=350)
    result = body.scan(EVEN_6, noise=0.03).reconstruct("water-fat")
    water, fat = pixels(result)[:, body.rates_hz[0] > 300].mean(axis=1)
    assert fat / (water + fat) == pytest.approx(0.3, abs=0.015)
    assert_separated(body, result, 0.04)
    assert float(result.series()[0].meta["ResidualOverNoise"]) == pytest.approx(1.1, abs=0.15)


@pytest.mark.parametrize(
    ("times_ms", "error", "options"),
    [
        (UNEVEN_3, (0.6, 2, 0.15), {}),
        (UNEVEN_4, (-1.3, -4, 0), {"vendor": "SIEMENS"}),
        (EVEN_6, (0.6, 2, -0.2), {"sign": -1}),
    ],
)
def test_bipolar_echoes_with_a_phase_error_and_fat_displaced_by_half_a_pixel(times_ms, error, options):
    body = Body()
    assert_separated(body, body.scan(times_ms, dwell_us=20, error=error, **options).reconstruct("water-fat"), 0.025)


@pytest.mark.slow
def test_bipolar_echoes_without_flags_are_warned_of_and_can_be_declared():
    body = Body()
    scan = body.scan(EVEN_3, dwell_us=2, error=(0.3, 1, 0), flagged=False)
    assert "separate.bipolar" in scan.reconstruct("water-fat").warnings[0]
    assert body.fraction_errors(scan.reconstruct("water-fat", separate__bipolar=True)).mean() < 0.025


def test_the_sign_in_frequency_is_settled_unless_it_is_set():
    body = Body()
    scan = body.scan(EVEN_3, sign=-1)
    result = scan.reconstruct("water-fat")
    assert_separated(body, result)
    assert [note for note in result.notes if "frequency" in note] == [
        "the sign in frequency is reversed, as the echoes show (peaks.mirror)"
    ]
    assert body.fraction_errors(scan.reconstruct("water-fat", peaks__mirror=False)).mean() > 0.3


def test_water_alone_stays_water_and_settles_no_sign():
    body = Body(ppm=0.5)
    body.fat = 0 * body.fat
    result = body.scan(EVEN_3).reconstruct("water-fat")
    water, fat = pixels(result)[:, body.water[0] > 0.4]
    assert (fat < 0.2 * water).all()
    assert any("do not settle" in note for note in result.notes)
    assert not result.warnings


def test_a_slice_of_noise_is_no_error():
    body = Body((1, 10, 12))
    body.water = body.fat = 0 * body.fat
    assert np.isfinite(pixels(body.scan(EVEN_3, 1, 5, (0, 0, 0)).reconstruct("water-fat"))).all()


def test_a_real_chest_does_not_swap_in_the_back(data):
    result = reconstruct(data / "real" / "water-fat-chest.h5", "water-fat")
    (water, fat), reference = pixels(result), np.load(data / "real" / "water-fat-chest.reference.npy")
    tissue = reference.sum(axis=0) > 0.05 * np.percentile(reference.sum(axis=0), 99)
    assert np.mean(((fat > water) != (reference[1] > reference[0]))[tissue]) < 0.015
    assert not result.warnings
