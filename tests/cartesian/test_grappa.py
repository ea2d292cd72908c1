import io
import subprocess
import threading
from dataclasses import replace

import h5py
import numpy as np
import pytest
import scipy.ndimage
from emulated import Emulated

from mrdnode.core import Image
from mrdnode.formats.sources import open_source
from mrdnode.node import reconstruct
from mrdnode.node.catalogue import Catalogue
from mrdnode.node.pipeline import Pipeline
from support import phantoms
from support.phantoms import complex_noise, error, scaled_error
from support.scans import RawScan, cartesian_lines, pixels, xsd

SHAPE = (60, 48)
LINES, TRUTH = cartesian_lines(SHAPE, 8), phantoms.picture(SHAPE, 8)


def embedded(factor=3, flagged=True, lines=LINES, scan=None, first=0, **fields):
    scan = scan or RawScan(SHAPE, step_1=60)
    for line in range(first, 60):
        imaging, reference = line % factor == 1, 20 <= line < 40
        if imaging or reference:
            scan.add(lines[line], flags=[21 if imaging else 20] * (reference and flagged), step_1=line, **fields)
    return scan


@pytest.mark.parametrize("flagged", [True, False])
@pytest.mark.parametrize("factor", [2, 3])
def test_embedded_reference_lines(factor, flagged):
    result = embedded(factor, flagged).reconstruct()
    assert "auto chose 'grappa'" in result.notes[0]
    assert not result.warnings
    assert error(pixels(result), TRUTH) < 0.025


def test_with_partial_fourier():
    assert error(pixels(embedded(2, first=14).reconstruct()), TRUTH) < 0.03


@pytest.mark.parametrize("when", ["before", "after", "own numbering"])
def test_separate_reference_lines_of_another_contrast_stay_out_of_the_image(when):
    scan, other = RawScan(SHAPE, step_1=60), cartesian_lines(SHAPE, 8, parts=phantoms.ASYMMETRIC[:1])
    for line in range(18, 42):
        scan.add(5j * other[line], flags=[20], step_1=line - 18 * (when == "own numbering"))
    for line in range(0, 60, 2):
        scan.add(LINES[line], step_1=line)
    scan.items = scan.items[24:] + scan.items[:24] if when == "after" else scan.items
    assert error(pixels(scan.reconstruct()), TRUTH) < 0.03


def test_interleaved_frames_calibrate_each_other():
    scan = RawScan(SHAPE, step_1=60, repetition=5)
    for frame in range(5):
        for line in range(frame % 3, 60, 3):
            scan.add(LINES[line], step_1=line, repetition=frame)
    assert error(pixels(scan.reconstruct()), [TRUTH] * 5) < 0.05


@pytest.mark.parametrize(("along_z", "along_y", "shift"), [(1, 2, 0), (1, 3, 1), (2, 2, 1)])
def test_volumes_with_and_without_a_caipirinha_shift(along_z, along_y, shift):
    shape = (20, 24, 20)
    # The test coils vary along x and y, so the volume is turned to have them vary along y and z.
    lines, truth = cartesian_lines(shape, 8).transpose(3, 1, 2, 0), phantoms.picture(shape, 8).T
    scan = RawScan(shape, step_1=24, step_2=20)
    for z, y in np.ndindex(20, 24):
        imaging = z % along_z == 0 and (y - z // along_z * shift) % along_y == 0
        if imaging or (4 <= z < 16 and 6 <= y < 18):
            scan.add(lines[z, y], flags=[20] * (not imaging), step_1=y, step_2=z)
    assert error(pixels(scan.reconstruct("grappa")), truth) < 0.04


def noisy(seed, lines):
    rng, scan = np.random.default_rng(seed), RawScan(SHAPE, step_1=60)
    mixing = 0.004 * (np.eye(8) + 0.2 * complex_noise(np.random.default_rng(0), 8, 8))
    for _ in range(32):
        scan.add(mixing @ complex_noise(rng, 8, 256), flags=[19])
    return scan, lines + mixing @ complex_noise(rng, *lines.shape)


@pytest.mark.parametrize("factor", [1, 2, 3])
def test_pure_noise_has_a_deviation_of_one_in_snr_units(factor):
    scan, lines = noisy(1, 0 * LINES)
    if factor == 1:
        for line, values in enumerate(lines):
            scan.add(values, step_1=line)
    else:
        embedded(factor, True, lines, scan)
    snr = pixels(scan.reconstruct("grappa"), 250)
    assert [snr.real.std(), snr.imag.std()] == pytest.approx([1, 1], abs=0.05)


def test_snr_units_and_the_g_factor_match_repeated_scans():
    scan, _ = noisy(0, LINES)
    scan.header.encoding[0].parallelImaging = xsd.parallelImagingType(
        accelerationFactor=xsd.accelerationFactorType(kspace_encoding_step_1=3, kspace_encoding_step_2=1)
    )
    for line in range(15, 45):
        scan.add(noisy(1, LINES)[1][line], flags=[20], step_1=line)
    for frame in range(24):
        lines = noisy(2 + frame, LINES)[1]
        for line in range(0, 60, 3):
            scan.add(lines[line], step_1=line, repetition=frame)
    result, inside = scan.reconstruct(), 0.3 * TRUTH.max() < TRUTH
    deviations = pixels(result, 250).std(axis=0, ddof=1)[inside] / np.sqrt(2)
    assert deviations.mean() == pytest.approx(1, abs=0.05)
    assert deviations.std() < 0.15
    assert error((pixels(result, 200)[0] * np.sqrt(3))[inside], pixels(result).std(axis=0, ddof=1)[inside]) < 0.2


@pytest.mark.parametrize(("coils", "warning"), [(1, "more than one coil"), (8, "too few reference lines")])
def test_what_cannot_be_calibrated_says_so(coils, warning):
    scan = RawScan(SHAPE, step_1=60)
    for line in range(0, 60, 2):
        scan.add(LINES[line, :coils], step_1=line)
    result = scan.reconstruct()
    assert warning in result.warnings[0]
    assert "aliasing" in result.warnings[1]


@pytest.mark.parametrize("options", [["-a", "2"], ["-a", "4"], ["-a", "4", "-w", "24"]], ids=" ".join)
def test_the_reference_generator(tool, tmp_path, options):
    path = tmp_path / "generated.h5"
    command = [tool("ismrmrd_generate_cartesian_shepp_logan"), "-m", "128", "-n", "0.0002", *options, "-o", path]
    subprocess.run(command, check=True, capture_output=True)
    with h5py.File(path, "r") as file:
        phantom, maps = (file["dataset"][name][0].view(np.complex64) for name in ("phantom", "csm"))
    result = reconstruct(path)
    assert not result.warnings
    # A slight blur leaves aliases as they are, but not the last lines of this phantom's unusually wide k-space.
    truth, *images = scipy.ndimage.gaussian_filter([np.linalg.norm(maps * phantom, axis=0), *pixels(result)], (0, 1, 1))
    assert max(scaled_error(image, truth) for image in images) < 0.04


def test_the_siemens_scan_is_free_of_aliasing(data):
    result = reconstruct(data / "raw" / "siemens-grappa-r3.h5")
    image, aliased = pixels(result)[0], pixels(reconstruct(data / "raw" / "siemens-grappa-r3.h5", "cartesian"))[0]
    ghosts = (aliased > 0.25 * aliased.max()) & (image < 0.15 * image.max())
    assert ghosts.mean() > 0.03
    assert image[ghosts].mean() < 0.04 * image.max()
    assert not result.warnings


def test_the_emulated_scan():
    assert Emulated("accelerated").score().nrmse < 0.05


def test_an_interleaved_frame_leaves_with_its_last_line_though_no_flag_ends_it():
    scan = RawScan(SHAPE, step_1=59, phase=6).accelerated(3, mode="interleaved")
    for frame in range(6):
        for line in range(frame % 3, 59, 3):
            scan.add(LINES[line], step_1=line, phase=frame)
    image_came = threading.Event()

    def until_an_image_comes(messages):
        yield from messages
        assert image_came.wait(30)

    with open_source(io.BytesIO(scan.stream())) as source:
        live = replace(source, messages=until_an_image_comes(source.messages), live=True)
        phases = []
        for result in Pipeline.named("grappa", Catalogue()).start(live).results:
            if isinstance(result, Image) and result.is_main:
                phases.append(int(result.header["phase"]))
                if len(phases) == 6:
                    image_came.set()
    assert phases == list(range(6))
