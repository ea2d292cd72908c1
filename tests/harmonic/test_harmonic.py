import json

import numpy as np
import pytest
from emulated import Emulated, images_of

from mrdnode.core import DataError
from mrdnode.node.report.score import score
from mrdnode.toolbox.images.metrics import best_scale, moving_nrmse
from support import phantoms
from support.scans import RawScan, pixels

HEART_HZ, BREATH_HZ = 1.213, 0.247
MIDNIGHT = 34_560_000


def chest(time_s, beats=None, breath=None):
    beat = 2 * np.pi * (HEART_HZ * time_s if beats is None else np.interp(time_s, beats, range(len(beats))))
    squeeze = 1 + 0.22 * np.cos(beat) + 0.07 * np.sin(2 * beat)
    breath = np.cos(np.pi * BREATH_HZ * time_s) ** 4 if breath is None else breath
    return [
        ((0, 0, 0), (0.44, 0.4, 0.45), 0.3),
        ((-0.15, -0.08 + 0.015 * breath, 0), (0.12 * squeeze, 0.14 * squeeze, 0.3), 0.7),
        ((0.2, 0.1 + 0.06 * breath, 0.05), (0.13, 0.12, 0.3), 0.5),
    ]


def patient(seed):
    """Breaths of uneven length and depth on a drift, and an uneven heart with one early beat."""
    rng = np.random.default_rng(seed)
    breaths_s, depths = np.cumsum(rng.uniform(2.8, 5.2, 20)) - 6, rng.uniform(0.5, 1.5, 20)
    beats_s = np.cumsum(rng.normal(1, 0.04, 80) / HEART_HZ) - 2
    beats_s[15] -= 0.3

    def scene(time_s):
        turns = np.interp(time_s, breaths_s, range(20))
        return chest(time_s, beats_s, depths[int(turns)] * np.sin(np.pi * turns) ** 4 + time_s / 50 - 0.4)

    return scene


def without_heart(time_s):
    return chest(time_s, beats=[0])


class Passes:
    """Lines of a changing scene, as another program would write them. `navigators(shot)` gives their lines.

    They see the scene too, or else the option `navigated`.
    """

    def __init__(self, scene=chest, shape=(28, 32), passes=60, order="random", navigators=lambda shot: [0], **options):
        self.scene, self.shape, self.coils, self.start = scene, shape, options.get("coils", 2), MIDNIGHT - 3000
        rng, tr_ticks, slices = np.random.default_rng(1), options.get("tr_ticks", 8), options.get("slices", 1)
        k = phantoms.cartesian_k(shape).reshape(-1, shape[-1], len(shape))
        self.scan = RawScan(shape, step_1=shape[-2], step_2=len(k) // shape[-2], repetition=passes, slice=slices)
        centre = np.abs(k[:, 0, 1:]).sum(axis=1).argmin()
        for turn in range(passes):
            lines = {
                "random": rng.permutation(len(k)),
                "linear": range(len(k)),
                "zigzag": range(len(k))[:: (-1) ** turn],
            }
            for shot, line in enumerate(lines[order], turn * len(k)):
                echoes = [(line, ()), *((centre + offset, [23]) for offset in navigators(shot))]
                for number, (at, flags) in ((number, echo) for number in range(slices) for echo in echoes):
                    seen = options.get("navigated", scene) if flags else scene
                    data = (1 + number) * phantoms.coil_kspace(k[at], shape, self.coils, seen(shot * tr_ticks * 2.5e-3))
                    self.scan.add(
                        data + options.get("noise", 0) * phantoms.complex_noise(rng, *data.shape),
                        flags=flags,
                        step_1=at % shape[-2],
                        step_2=at // shape[-2],
                        repetition=turn,
                        slice=number,
                        acquisition_time_stamp=(self.start + shot * tr_ticks) % MIDNIGHT,
                    )

    def error(self, result, round_kspace=False):
        images = result.series()[:: len(result.series()) // 25 + 1]
        times_s = [(image.acquisition_time_stamp - self.start) % MIDNIGHT * 2.5e-3 for image in images]
        truth = np.array(
            [phantoms.picture(self.shape, self.coils, self.scene(time_s), round_kspace) for time_s in times_s]
        )
        found = np.array([image.data.reshape(self.shape) / (1 + image.slice) for image in images])
        assert best_scale(found, truth) == pytest.approx(1, abs=0.03)
        return moving_nrmse(found, truth) if np.ptp(truth, axis=0).any() else phantoms.error(found, truth)


def fundamentals(result):
    return [float(hz) for hz in np.atleast_1d(result.series(750)[0].meta["Fundamentals_Hz"])]


@pytest.fixture(scope="module")
def usual():
    return Passes(noise=0.003)


def test_snapshots_of_another_writers_scan_across_midnight(usual):
    result = usual.scan.reconstruct()
    assert "auto chose 'harmonic'" in result.notes[0]
    assert usual.error(result) < 0.02
    assert fundamentals(result) == pytest.approx([BREATH_HZ, HEART_HZ], abs=1e-3)
    assert not result.warnings
    maps = {round(float(image.meta["Frequency_Hz"]), 2): np.squeeze(image.data) for image in result.series(700)}
    assert maps[1.21][:, :16].sum() > 5 * maps[1.21][:, 16:].sum()
    interval_s = float(result.series()[1].meta["Snapshot_ms"]) / 1e3
    assert 2 * interval_s * max(maps) <= 1
    assert len(result.series()) * interval_s == pytest.approx(60 * 28 * 0.02, abs=0.2)


@pytest.mark.parametrize(
    ("settings", "bound"),
    [
        ({"harmonic_fit__domain": "k-t"}, 0.02),
        ({"motion_model__method": "prediction"}, 0.08),
        pytest.param({"motion_model__method": "refined"}, 0.08, marks=pytest.mark.slow),
        pytest.param({"motion_model__warp": "always"}, 0.02, marks=pytest.mark.slow),
        pytest.param({"motion_model__fundamentals_hz": [HEART_HZ, BREATH_HZ]}, 0.02, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_the_other_ways_to_the_same_snapshots(usual, settings, bound):
    assert usual.error(usual.scan.reconstruct("harmonic", snapshots__interval_ms=700, **settings)) < bound


@pytest.mark.slow
def test_a_patients_uneven_motion_stays_sharp_and_periodic_terms_alone_are_warned_of():
    passes = Passes(patient(0), (20, 24), 50, tr_ticks=12, noise=0.01, coils=4)
    result = passes.scan.reconstruct("harmonic", snapshots__interval_ms=705)  # most lie between two navigators
    assert passes.error(result) < 0.045
    assert not result.warnings
    assert float(result.series()[0].meta["ResidualOverNoise"]) == pytest.approx(1, abs=0.15)
    assert fundamentals(result) == pytest.approx([0.25, HEART_HZ], abs=0.03)
    maps = {float(image.meta["Frequency_Hz"]): np.squeeze(image.data) for image in result.series(700)}
    breath, heart = (maps[round(hz, 5)] for hz in fundamentals(result))
    assert heart[:, :12].sum() > 3 * heart[:, 12:].sum()
    assert breath[:, 12:].max() > breath[:, :12].max()

    published = passes.scan.reconstruct("harmonic", snapshots__interval_ms=705, motion_model__method="prediction")
    assert passes.error(published) > 4 * passes.error(result)
    assert "blurred or ghosted" in published.warnings[0]
    assert float(published.series()[0].meta["ResidualOverNoise"]) > 1.4


@pytest.mark.slow
def test_a_heartbeat_that_the_navigators_miss_is_named_and_the_advice_helps():
    passes = Passes(shape=(16, 20), passes=40, tr_ticks=12, noise=0.01, coils=4, navigated=without_heart)
    (warning,) = passes.scan.reconstruct("harmonic", snapshots__interval_ms=700).warnings
    assert "no heartbeat was found" in warning
    given_hz = json.loads(warning.rpartition("=")[2])
    assert given_hz == pytest.approx([HEART_HZ, BREATH_HZ], abs=0.007)
    advised = passes.scan.reconstruct("harmonic", snapshots__interval_ms=700, motion_model__fundamentals_hz=given_hz)
    assert passes.error(advised) < 0.04
    assert not advised.warnings


def test_a_slice_with_no_heart_in_it_gets_no_warning():
    passes = Passes(without_heart, (16, 20), 30, tr_ticks=12, noise=0.01, coils=4)
    result = passes.scan.reconstruct("harmonic", snapshots__interval_ms=2000)
    assert fundamentals(result) == pytest.approx([BREATH_HZ], abs=0.01)
    assert not result.warnings


@pytest.mark.slow
def test_a_window_at_one_tr(usual):
    result = usual.scan.reconstruct(
        "harmonic", snapshots__interval_ms=20, snapshots__start_s=3, snapshots__duration_s=1
    )
    assert [image.acquisition_time_stamp - usual.start for image in result.series()] == list(range(1200, 1601, 8))


@pytest.mark.parametrize("order", ["linear", "zigzag", "random"])
def test_data_made_from_the_model_are_recovered_to_rounding(order):
    def scene(time_s):
        waves = np.exp(2j * np.pi * np.array([0.31, 1.17, -2.34]) * time_s)
        return [(*part[:2], part[2] * wave) for part, wave in zip(phantoms.ASYMMETRIC, [2, *waves], strict=True)]

    passes = Passes(scene, (12, 16), 40, order, tr_ticks=15)
    assert passes.error(passes.scan.reconstruct("harmonic")) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"navigators": lambda shot: [shot % 3 - 1], "order": "zigzag"},
        {"navigators": lambda shot: [-1, 0, 1], "slices": 2, "passes": 40},
        {"shape": (4, 12, 16), "tr_ticks": 4, "passes": 50},
    ],
    ids=["cycling", "several a TR, two slices", "3D"],
)
def test_layouts(options):
    passes = Passes(**{"shape": (20, 24), "noise": 0.003, **options})
    result = passes.scan.reconstruct("harmonic", snapshots__interval_ms=700)
    assert passes.error(result) < 0.03
    assert not result.warnings


@pytest.mark.slow
def test_the_warp_halves_the_error_of_a_real_heartbeat(data):
    ticks = np.load(data / "physiology" / "ticks-since-trigger.npy").astype(int)
    beats_s = np.cumsum(2.5e-3 * ticks[:-1][np.diff(ticks) < 0][1:]) - 1.5
    passes = Passes(lambda time_s: chest(time_s, beats_s), noise=0.003)
    settings = {"motion_model__aperiodic": "never", "snapshots__interval_ms": 700}
    plain, warped = (
        passes.scan.reconstruct("harmonic", motion_model__warp=warp, **settings) for warp in ("never", "auto")
    )
    assert passes.error(warped) < min(0.03, passes.error(plain) / 2)


@pytest.mark.parametrize(
    "step", [np.pi / 50, pytest.param(1.94161, marks=pytest.mark.slow)], ids=["repeated", "golden"]
)
def test_spokes_are_their_own_navigators(step):
    passes = Passes(passes=0, shape=(28, 28), coils=2)
    scan = RawScan(passes.shape, "radial")
    for shot in range(2200):
        k = phantoms.spokes(np.array(step * (shot % 50 if step < 1 else shot)), 56)
        stamp = (passes.start + 5 * shot) % MIDNIGHT
        scan.add(phantoms.coil_kspace(k, passes.shape, 2, chest(shot / 80)), k, acquisition_time_stamp=stamp)
    result = scan.reconstruct("harmonic", snapshots__interval_ms=700)
    assert passes.error(result, round_kspace=True) < 0.04
    assert not result.warnings
    breath_alone = scan.reconstruct("harmonic", snapshots__interval_ms=9000, motion_model__frequencies_hz=[BREATH_HZ])
    # In a fixed order the lines cannot tell a heart from a breath.
    assert ("does not show in the motion signal" if step < 1 else "the lines beat at 1.2") in breath_alone.warnings[0]


@pytest.mark.slow
def test_the_emulators_waveforms_serve_and_its_truth_scores_by_time():
    scan = Emulated(
        "free-breathing", sequence__matrix=[32, 32], sequence__navigators="none", receiver__coils=1, sequence__tr_ms=20
    )
    results = scan.run("harmonic")
    assert images_of(results, 750)[0].meta["Fundamentals_Hz"] == pytest.approx([15.4 / 60, 71 / 60], abs=0.002)
    assert score(results, scan.truth).nrmse < 0.02


def test_frequencies_that_alias_are_named():
    def scene(time_s):
        return [
            (*part[:2], 2 + np.cos(2 * np.pi * hz * time_s)) for part, hz in zip(chest(0)[1:], (0.3, 1.3), strict=True)
        ]

    result = Passes(scene, (20, 24), 30, "linear", tr_ticks=20).scan.reconstruct("harmonic")
    assert "0.300" in result.warnings[0]
    assert "1.300" in result.warnings[0]


@pytest.mark.parametrize("noise", [0, 0.003])
def test_a_still_object_gives_its_static_image(noise):
    passes = Passes(lambda time_s: chest(0), passes=20, noise=noise)
    result = passes.scan.reconstruct("harmonic")
    assert len(pixels(result)) == 1
    assert passes.error(result) < 1e-6 + noise
    assert not result.warnings


def test_motion_that_the_navigators_cannot_see_is_warned_of():
    result = Passes(coils=1, noise=0.003, shape=(20, 24)).scan.reconstruct("harmonic", snapshots__interval_ms=9000)
    assert "does not show in the motion signal" in result.warnings[0]


def test_too_little_to_go_on():
    with pytest.raises(DataError, match="no motion signal"):
        Passes(passes=4, navigators=lambda shot: []).scan.reconstruct("harmonic")
    with pytest.raises(DataError, match="covered 2 times"):
        Passes(passes=2, tr_ticks=60).scan.reconstruct("harmonic")
    assert "8 passes allow only 4 frequencies" in Passes(passes=8, tr_ticks=20).scan.reconstruct("harmonic").warnings[0]
