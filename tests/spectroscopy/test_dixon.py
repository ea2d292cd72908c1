import numpy as np
import pytest
from emulated import Emulated, images_of

from support.echo_steps import HEAD, LEFT, RIGHT, errors, stepped
from support.scans import pixels

FAT = [(0.9, 0.087), (1.3, 0.693), (2.1, 0.128), (2.76, 0.004), (4.31, 0.039), (5.3, 0.048)]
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
