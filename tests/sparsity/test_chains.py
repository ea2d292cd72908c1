import numpy as np
import pytest
from emulated import Emulated, images_of

from mrdnode import reconstruct
from mrdnode.core import DataError, Waveform
from mrdnode.toolbox.images.metrics import nrmse
from mrdnode.toolbox.sparsity import recovery
from support import phantoms
from support.phantoms import complex_noise, error
from support.scans import RawScan, cartesian_lines, pixels, trajectory_scan

SHAPE, COILS, NOISE = (60, 48), 6, 0.01
LINES, TRUTH = cartesian_lines(SHAPE, COILS), phantoms.picture(SHAPE, COILS)


def some_lines(count, centre=12, seed=0, size=60):
    others = [line for line in range(size) if not -centre / 2 <= line - size // 2 < centre / 2]
    chosen = np.random.default_rng(seed).choice(others, count - centre, replace=False)
    return sorted(set(range(size)) - set(others) | set(chosen.tolist()))


def thinned(lines, kspace=LINES, shape=SHAPE, noise=NOISE):
    scan, rng = RawScan(shape, step_1=shape[0]), np.random.default_rng(1)
    for line in lines:
        scan.add(kspace[line] + noise * complex_noise(rng, *kspace[line].shape), step_1=line)
    return scan


def test_auto_takes_cs_for_random_lines_and_needs_no_tuning():
    scan = thinned(some_lines(26))
    result = scan.reconstruct()
    assert "auto chose 'cs'" in result.notes[0]
    assert not result.warnings
    assert error(pixels(result), TRUTH) < min(0.06, 0.4 * error(pixels(scan.reconstruct("cartesian")), TRUTH))
    assert 0.5 < float(result[0].meta["ResidualOverNoise"]) < 2


def test_auto_leaves_whole_and_regular_scans_in_any_order_alone():
    order = np.random.default_rng(0).permutation(60).tolist()
    assert "auto chose 'cartesian'" in thinned(order).reconstruct().notes[0]
    regular = thinned([line for line in order if line % 2 == 0 or 20 <= line < 40]).accelerated(2, mode="embedded")
    assert "auto chose 'grappa'" in regular.reconstruct().notes[0]


def test_the_weight_follows_the_noise_and_the_strength_but_not_the_scale():
    def weight(noise, gain=1, **settings):
        result = thinned(some_lines(30), gain * LINES, noise=gain * noise).reconstruct("cs", **settings)
        return float(result[0].meta["SparsityWeight"])

    assert weight(0.06) / weight(0.03) == pytest.approx(2, rel=0.15)
    assert weight(0.03, cs__strength=3) / weight(0.03, 1e-9) == pytest.approx(3, rel=0.01)


def test_a_siemens_scan_is_turned_as_by_the_other_chains():
    scan = thinned(some_lines(34)).made_by("Siemens")
    assert error(pixels(scan.reconstruct("cs")), pixels(thinned(range(60)).made_by("Siemens").reconstruct())) < 0.06


def test_a_volume_is_solved_by_readout_position():
    shape = (20, 24, 8)
    # The test coils vary along x and y, so the volume is turned to have them vary along y and z.
    lines, truth = cartesian_lines(shape[::-1], 6).transpose(3, 1, 2, 0), phantoms.picture(shape[::-1], 6).T
    scan, rng = RawScan(shape, step_1=24, step_2=20), np.random.default_rng(0)
    for z, y in np.ndindex(20, 24):
        if rng.random() < 0.35 or (5 <= z < 15 and 7 <= y < 17):
            scan.add(lines[z, y] + 0.003 * complex_noise(rng, 6, 8), step_1=y, step_2=z)
    assert error(pixels(scan.reconstruct()), truth) < 0.5 * error(pixels(scan.reconstruct("cartesian")), truth)


def test_an_object_that_folds_over_takes_two_sets_of_maps():
    folded, shape = cartesian_lines((96, 48), 8)[::2], (48, 48)
    whole = pixels(thinned(range(48), folded, shape, 0).reconstruct("cartesian"))
    result = thinned(some_lines(32, 20, size=48), folded, shape, 0.002).reconstruct("cs")
    assert any("two sets" in note for note in result.notes)
    assert error(pixels(result), whole) < 0.06


def test_missing_calibration_is_named():
    with pytest.raises(DataError, match="too little for coil maps"):
        thinned(sorted({*some_lines(24, 2)} - {28, 31})).reconstruct("cs")


def test_a_solver_that_has_not_settled_warns(monkeypatch):
    monkeypatch.setattr(recovery, "_MOST_ROUNDS", 10)
    assert "still changing" in " ".join(thinned(some_lines(26)).reconstruct("cs").warnings)


def test_reference_lines_of_other_coils_are_warned_of():
    scan = RawScan(SHAPE, step_1=60).accelerated(2)
    for line in range(18, 42):
        scan.add(LINES[line, ::-1], flags=[20], step_1=line)
    scan.items += thinned(some_lines(30, 4)).items
    assert "unexplained" in " ".join(scan.reconstruct("cs").warnings)


def test_spokes():
    shape = (56, 56)
    scan, truth = (
        trajectory_scan(phantoms.spokes(np.pi * np.arange(18) / 18, 112), shape, 6),
        phantoms.picture(shape, 6),
    )
    result = scan.reconstruct("cs")
    assert not result.warnings
    assert error(pixels(result), truth) < 0.4 * error(pixels(scan.reconstruct("gridding")), truth)


def test_a_cartesian_series_gains_from_its_neighbours_in_time():
    changing, frames = cartesian_lines(SHAPE, COILS, parts=phantoms.ASYMMETRIC[-1:]), 8
    scan, rng, truth = RawScan(SHAPE, step_1=60, repetition=frames), np.random.default_rng(0), []
    for frame, level in enumerate(np.sin(np.linspace(0, 3, frames)) ** 2):
        kspace = LINES + 2 * level * changing
        truth.append(pixels(thinned(range(60), kspace, noise=0).reconstruct("cartesian"))[0])
        for line in some_lines(16, 10, frame):
            scan.add(kspace[line] + NOISE * complex_noise(rng, COILS, 48), step_1=line, repetition=frame)
    result = scan.reconstruct()
    assert "auto chose 'cs-dynamic'" in result.notes[0]
    assert not result.warnings
    assert error(pixels(result), truth) < 0.6 * error(pixels(scan.reconstruct("cs")), truth)


@pytest.mark.slow
def test_spokes_are_sorted_by_their_own_breath():
    spokes = {"kind": "radial", "matrix": 64, "fov_mm": 320, "order": "golden", "views": 400, "tr_ms": 40}
    scan = Emulated("free-breathing", sequence=spokes, subject__heart_motion=0)
    states = images_of(scan.run("xd-grasp", [each for each in scan.messages if not isinstance(each, Waveform)]))
    out, breathed_in = (scan.scan.truth_at(round((36_000 + time_s) / 0.0025)) for time_s in (2.9, 0.95))
    errors = np.array([[nrmse(states[at].data[0], truth) for truth in (out, breathed_in)] for at in (0, -1)])
    assert errors[0, 0] < 0.5 * errors[0, 1]
    assert errors[1, 1] < 0.5 * errors[1, 0]


@pytest.mark.slow
def test_a_real_poisson_disc_scan(data):
    result = reconstruct(data / "real" / "poisson-brain.h5")
    assert not result.warnings
    assert nrmse(pixels(result).squeeze(), np.abs(np.load(data / "real" / "poisson-brain.reference.npy"))) < 0.05
