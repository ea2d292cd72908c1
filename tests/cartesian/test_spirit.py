import numpy as np
import pytest

from mrdnode.core import DataError
from mrdnode.node import reconstruct
from mrdnode.toolbox.cartesian.spirit_kernel import Inconsistency
from support import phantoms
from support.phantoms import complex_noise, error, scaled_error
from support.scans import RawScan, cartesian_lines, pixels

SHAPE = (60, 45)
LINES, TRUTH = cartesian_lines(SHAPE, 8), phantoms.picture(SHAPE, 8)
Y = np.arange(60)
CENTRE = np.abs(Y - 30) < 8
RANDOM = CENTRE | np.isin(Y, [1, 4, 9, 11, 16, 19, 40, 42, 46, 51, 54, 58])
INSIDE = 0.1 * TRUTH.max() < TRUTH


def scan_of(acquired=RANDOM, noise=0.01, noise_scan=False, gain=1.0, scan=None, lines=LINES, **fields):
    scan, rng = scan or RawScan(SHAPE, step_1=60), np.random.default_rng(sum(fields.values()))
    if noise_scan:
        scan.add_noise(rng, gain * noise, 8)
    for line in np.flatnonzero(acquired):
        scan.add(gain * (lines[line] + noise * complex_noise(rng, *lines[line].shape)), step_1=line, **fields)
    return scan


def error_inside(image):
    return scaled_error(image[INSIDE], TRUTH[INSIDE])


def test_the_operator_is_the_convolution_and_its_adjoint():
    rng = np.random.default_rng(0)
    kernel, images = complex_noise(rng, 2, 2, 3, 3, 3), complex_noise(rng, 2, 4, 5, 6)
    axes = (1, 2, 3)
    kspace = np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(images, axes), axes=axes, norm="ortho"), axes)
    convolved = sum(
        np.tensordot(kernel[..., *tap], np.roll(kspace, 1 - np.array(tap), axes), 1) for tap in np.ndindex(3, 3, 3)
    )
    seen = Inconsistency(kernel, (4, 5, 6))(images[None])
    assert np.vdot(images, seen) == pytest.approx(np.linalg.norm(convolved) ** 2, rel=1e-4)


def test_random_lines_with_and_without_sparsity():
    sparse, linear = (scan_of().reconstruct("spirit", spirit__sparsity=each) for each in (True, False))
    assert sparse.warnings == linear.warnings == []
    assert error_inside(pixels(sparse)[0]) < 0.85 * error_inside(pixels(linear)[0]) < 0.04
    assert pixels(sparse)[0][INSIDE].mean() == pytest.approx(TRUTH[INSIDE].mean(), rel=0.01)


def weight_of(result):
    return float(next(note for note in result.notes if "rounds" in note and "residual" in note).split()[5])


def test_the_weight_follows_the_noise_with_or_without_a_noise_scan_and_not_the_scale():
    measured = weight_of(scan_of(noise_scan=True).reconstruct("spirit"))
    assert measured == pytest.approx(0.01 * 2**0.5 / TRUTH.max(), rel=0.2)
    faint = scan_of(gain=1e-9).reconstruct("spirit", spirit__strength=2)
    assert weight_of(faint) == pytest.approx(2 * measured, rel=0.2)
    assert error_inside(1e9 * pixels(faint)[0]) < 0.04


@pytest.mark.slow
def test_calibration_only_lines_count_in_the_image_with_partial_fourier():
    scan = scan_of(((Y % 3 == 0) | CENTRE) & (Y >= 12), noise=0.002)
    for readout in scan.items:
        if CENTRE[line := readout.idx.kspace_encode_step_1]:
            readout.set_flag(20 if line % 3 else 21)
    result = scan.reconstruct("spirit")
    assert not result.warnings
    assert error(pixels(result), TRUTH) < 0.035


def with_separate_reference(lines):
    scan = scan_of(CENTRE, scan=RawScan(SHAPE, step_1=60).accelerated(2), lines=lines, noise=0.002)
    for readout in scan.items:
        readout.set_flag(20)
    return scan_of(Y % 2 == 0, scan=scan, noise=0.002).reconstruct("spirit")


@pytest.mark.slow
def test_a_separate_reference_of_another_contrast_stays_out_of_the_image():
    result = with_separate_reference(3 * cartesian_lines(SHAPE, 8, parts=phantoms.ASYMMETRIC[:1]))
    assert not result.warnings
    assert error(pixels(result), TRUTH) < 0.02


def test_a_reference_that_saw_other_coils_gets_a_warning():
    assert "do not match" in " ".join(with_separate_reference(LINES[:, [3, 0, 6, 1, 7, 2, 4, 5]]).warnings)


@pytest.mark.slow
def test_interleaved_frames_calibrate_each_other_and_gain_from_being_solved_together():
    scan, truths = RawScan(SHAPE, step_1=60, repetition=14).accelerated(4, mode="interleaved"), []
    for frame in range(14):
        parts = [*phantoms.ASYMMETRIC, ((0.05, 0.15, 0), (0.1 + 0.04 * np.sin(0.7 * frame),) * 3, 1.0)]
        scan_of(frame % 4 == Y % 4, scan=scan, lines=cartesian_lines(SHAPE, 8, parts=parts), repetition=frame)
        truths.append(phantoms.picture(SHAPE, 8, parts)[INSIDE])
    together = scan.reconstruct("spirit", spirit__over="repetition")
    assert [image.repetition for image in together] == list(range(14))
    assert not together.warnings
    assert max(map(error, pixels(together)[:, INSIDE], truths)) < 0.08


@pytest.mark.slow
def test_a_frame_whose_centre_the_coils_cannot_fill_gets_a_warning():
    scan = RawScan(SHAPE, step_1=60, repetition=4).accelerated(4, mode="interleaved")
    for frame in range(4):
        scan_of(frame == Y % 4, scan=scan, repetition=frame)
    result = scan.reconstruct("spirit", spirit__sparsity=False)
    assert error(pixels(result)[0], TRUTH) > 0.2
    assert "cannot fill the gaps at the centre" in result.warnings[0]


@pytest.mark.parametrize("sparsity", [pytest.param(True, marks=pytest.mark.slow), False])
def test_a_volume(sparsity):
    shape, rng = (18, 28, 11), np.random.default_rng(0)
    scan, lines = RawScan(shape, step_1=28, step_2=18), cartesian_lines(shape, 4)
    for z, y in np.ndindex(shape[:2]):
        if (abs(z - 9) < 5 and abs(y - 14) < 6) or rng.random() < 0.45:
            scan.add(lines[z, y] + 0.002 * complex_noise(rng, 4, 11), step_1=y, step_2=z)
    truth, result = phantoms.picture(shape, 4), scan.reconstruct("spirit", spirit__sparsity=sparsity)
    assert not result.warnings
    assert error(pixels(result), truth) < 0.5 * error(pixels(scan.reconstruct("cartesian")), truth)


@pytest.mark.slow
def test_a_real_poisson_disc_scan(data):
    result = reconstruct(data / "real" / "poisson-brain.h5", "spirit")
    reference = np.abs(np.load(data / "real" / "poisson-brain.reference.npy"))
    head = reference > 0.1 * reference.max()
    assert not result.warnings
    assert scaled_error(pixels(result)[0][head], reference[head]) < 0.03


def test_what_goes_wrong_is_named():
    assert "did not converge in 5 rounds" in scan_of().reconstruct("spirit", spirit__rounds=5).warnings[0]
    few = scan_of(np.isin(Y, [0, 59]) | (np.abs(Y - 30) < 4)).reconstruct("spirit", spirit__rounds=5)
    assert "too few for SPIRiT" in few.warnings[-1]
    with pytest.raises(DataError, match="nothing to calibrate on"):
        scan_of(Y % 2 == 0).reconstruct("spirit")
    with pytest.raises(DataError, match="more than one coil"):
        scan_of(lines=LINES[:, :1]).reconstruct("spirit")


def test_a_fully_sampled_scan_is_left_as_it_is():
    assert error(pixels(scan_of(Y >= 0, noise=0).reconstruct("spirit")), TRUTH) < 1e-5
