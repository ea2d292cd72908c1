import numpy as np
import pytest

from support import phantoms
from support.scans import RawScan, pixels

SHAPE = (40, 48)


def epi(shift_steps, phase_rad, noise=0.0):
    """Oversampled lines in both directions, whose samples lie off the trajectory that they carry."""
    rng, scan = np.random.default_rng(0), RawScan(SHAPE, "other")
    for line, k in enumerate(phantoms.cartesian_k((SHAPE[0], 2 * SHAPE[1]))):
        way = (-1) ** line
        true_k = k[::way] + np.array([way * shift_steps / 2 / SHAPE[1], 0])
        data = phantoms.coil_kspace(true_k, SHAPE, 2) * np.exp(0.5j * way * phase_rad)
        scan.add(data + noise * phantoms.complex_noise(rng, *data.shape), k[::way], step_1=line)
    return scan


@pytest.mark.parametrize(("shift_steps", "phase_rad"), [(0.4, 0), (-2.3, 0.9)])
def test_the_ghost_goes_without_reference_echoes(shift_steps, phase_rad):
    scan, truth = epi(shift_steps, phase_rad, noise=0.01), pixels(epi(0, 0).reconstruct())
    plain = scan.reconstruct([{"include": "prepare-radial"}, "frames", "grid", "combine_coils"])
    assert phantoms.error(pixels(plain), truth) > 0.08
    assert phantoms.error(pixels(scan.reconstruct()), truth) < 0.03


@pytest.mark.parametrize("noise", [0, 0.3])
def test_lines_that_agree_are_left_alone(noise):
    assert not any("aligned" in note for note in epi(0, 0, noise).reconstruct().notes)


def test_several_lines_in_one_readout_are_said_to_ghost():
    lines, scan = epi(0, 0).items, RawScan(SHAPE, "other")
    for number, pair in enumerate(zip(lines[::2], lines[1::2], strict=True)):
        scan.add(np.hstack([line.data for line in pair]), np.vstack([line.traj for line in pair]), step_1=number)
    assert "ghost" in " ".join(scan.reconstruct().warnings)
