"""Scans made elsewhere after public bug reports, and noisy ones of the same kinds."""

import numpy as np
import pytest

from mrdnode.node import reconstruct
from support import phantoms
from support.commands import mrdnode
from support.scans import RawScan, cartesian_lines, pixels, read_images

SHAPE, COILS = (45, 32), 8
LINES, TRUTH = cartesian_lines(SHAPE, COILS), phantoms.picture(SHAPE, COILS)
CASES = {
    "alternate_averages": [],
    "caipi_separate": [],
    "csi": [],
    "dwi_averages": [],
    "epi_drift": [],
    "flair_centre_line": [],
    "haste_centre_line": [],
    "multiband": [],
    "retro_cine": [],
    "spiral_from_header": [],
    "spiral_off_centre": ["--demodulate"],
    "t1_recovery": ["-c", "t1"],
    "star_vibe": ["--trajectory", "golden-angle"],
    "tse_phase_echoes": [],
    "user_counter": [],
}


@pytest.mark.parametrize("name", CASES)
def test_a_reported_scan_matches_its_truth_without_a_warning(data, tmp_path, name):
    said = mrdnode("recon", data / "reported" / f"{name}.h5", "-o", tmp_path / "out.h5", *CASES[name]).err
    truth, images = np.load(data / "reported" / f"{name}.truth.npz"), read_images(tmp_path / "out.h5")
    images.sort(key=lambda image: (image.repetition, image.phase, image.contrast, image.slice))
    known = ~np.isnan(truth["pixels"])
    assert (
        phantoms.scaled_error(np.stack([image.data[0] for image in images])[known], truth["pixels"][known])
        < truth["limit"]
    )
    assert "warning" not in said


def test_a_chain_that_leaves_slices_on_top_of_each_other_warns(data):
    assert "multiband" in reconstruct(data / "reported" / "multiband.h5", "cartesian").warnings[0]


def with_phase(rng, cycles):
    """The lines of the object under a random smooth phase."""
    y, x = np.meshgrid(*((np.arange(size) - size // 2) / size for size in SHAPE), indexing="ij")
    phase = 2 * np.pi * (rng.random() + cycles * np.tensordot(rng.uniform(-1, 1, 3), [x, y, 2 * x * y], 1))
    images = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(LINES, (0, 2)), axes=(0, 2)), (0, 2))
    return np.fft.fftshift(
        np.fft.fft2(np.fft.ifftshift(images * np.exp(1j * phase)[:, None], (0, 2)), axes=(0, 2)), (0, 2)
    )


@pytest.mark.parametrize(("factor", "alternate"), [(1, False), (2, False), (2, True), (3, True)])
def test_noisy_averages_with_phases_of_their_own(factor, alternate):
    rng, scan = np.random.default_rng(3), RawScan(SHAPE, step_1=45, average=3).accelerated(factor)
    for line in range(10, 35) if factor > 1 else ():
        scan.add(LINES[line], step_1=line, flags=[20])
    for average in range(3):
        shot = with_phase(rng, 1.5) + 0.01 * phantoms.complex_noise(rng, *LINES.shape)
        for line in range(average * alternate % factor, 45, factor):
            scan.add(shot[line], step_1=line, average=average)
    result = scan.reconstruct()
    assert phantoms.error(pixels(result), TRUTH) < 0.03
    assert not result.warnings


def test_averages_that_differ_by_noise_alone_get_the_plain_mean():
    rng, scan = np.random.default_rng(4), RawScan(SHAPE, step_1=45, average=4)
    shots = LINES + 2 * phantoms.complex_noise(rng, 4, *LINES.shape)
    for average, line in np.ndindex(4, 45):
        scan.add(shots[average, line], step_1=line, average=average)
    images = np.fft.fftshift(np.fft.ifft2(shots.mean(axis=0), axes=(0, 2), norm="ortho"), (0, 2))
    assert phantoms.error(pixels(scan.reconstruct()), np.linalg.norm(images, axis=1)) < 1e-5


def test_reference_lines_with_the_coils_in_another_order_get_a_warning():
    scan, other = RawScan(SHAPE, step_1=45).accelerated(3), LINES[:, [3, 0, 6, 1, 7, 2, 5, 4]]
    for line in range(10, 35):
        scan.add(other[line], step_1=line, flags=[20])
    for line in range(1, 45, 3):
        scan.add(LINES[line], step_1=line)
    assert "do not match the image" in scan.reconstruct().warnings[0]
