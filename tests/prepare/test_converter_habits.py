import numpy as np
import pytest

from mrdnode.core import DataError
from mrdnode.node import reconstruct
from support import phantoms
from support.scans import RawScan, cartesian_lines, cartesian_scan, pixels, xsd

SHAPE = (40, 32)
LINES, TRUTH = cartesian_lines(SHAPE, 2), phantoms.picture(SHAPE, 2)


@pytest.mark.parametrize(
    ("name", "original", "most"),
    [
        ("converted-gre.h5", "gre.dat", 1e-4),
        ("converted-raw-data-correction.h5", "gre.dat", 1e-4),
        ("converted-partial-fourier.h5", "gre.dat", 0.06),
        ("converted-epi.h5", "epi.dat", 1e-4),
        ("converted-epi-default-stylesheet.h5", "epi.dat", 1e-4),
    ],
)
def test_a_converted_file_gives_the_picture_of_its_original(data, name, original, most):
    result = reconstruct(data / "siemens" / name)
    assert phantoms.scaled_error(pixels(result), pixels(reconstruct(data / "twix" / original))) < most
    assert not result.warnings
    assert not any(result[0].physiology_time_stamp)


def test_the_centre_partition_in_the_user_counters():
    shape = (16, 20, 24)
    lines, stated, declared = cartesian_lines(shape), *(RawScan(shape, step_1=20, step_2=(0, 11, at)) for at in (8, 4))
    for z, y in np.ndindex(12, 20):
        stated.add(lines[z + 4, y], step_2=z, step_1=y, user=[0] * 5 + [10, 4])
        declared.add(lines[z + 4, y], step_2=z, step_1=y)
    result = stated.reconstruct()
    assert np.array_equal(pixels(result), pixels(declared.reconstruct()))
    assert not result.warnings


def test_another_writers_user_counters_are_no_centre():
    scan = RawScan(SHAPE, step_1=40)
    for line in range(40):
        scan.add(LINES[line], step_1=line, user=[line // 4, 7, 0, 0, 0, 3])
    result = scan.reconstruct()
    assert phantoms.error(pixels(result), TRUTH) < 1e-5
    assert not result.warnings


@pytest.mark.parametrize("order", ["inner", "outer", "with shots"])
def test_images_that_only_a_user_counter_tells_apart(order):
    scan, pairs = RawScan(SHAPE, step_1=40), list(np.ndindex(40, 3))
    for line, image in sorted(pairs, key=lambda pair: pair[1]) if order == "outer" else pairs:
        scan.add(LINES[line] * (1 + image), step_1=line, user=[line // 8 * (order == "with shots"), 0, 5 * image])
    result = scan.reconstruct()
    assert [image.contrast for image in result] == [0, 1, 2]
    assert phantoms.error(pixels(result), np.multiply.outer([1, 2, 3], TRUTH)) < 1e-5
    assert not result.warnings


def test_lines_at_low_gain_whose_factors_were_dropped():
    scan = RawScan(SHAPE, step_1=40).made_by("SIEMENS")
    for line in range(40):
        low = abs(line - 20) < 4
        scan.add(LINES[line] * (0.2 if low else 1), step_1=line, flags=[29] * low)
    assert "RawDataCorrection" in scan.reconstruct().warnings[0]


@pytest.mark.parametrize("declared", [10, 15])
def test_partial_fourier_whose_encoded_matrix_is_the_acquired_size(declared):
    scan = RawScan(SHAPE, step_1=(0, 29, declared))
    scan.header.encoding[0].encodedSpace.matrixSize.y = 30
    for line in range(30):
        scan.add(LINES[line + 10], step_1=line)
    result = scan.reconstruct()
    assert phantoms.scaled_error(pixels(result), TRUTH) < 0.02
    assert len(result.warnings) == (declared != 10)


def test_an_asymmetric_echo_whose_encoded_matrix_is_the_acquired_size():
    scan = RawScan(SHAPE, step_1=40)
    scan.header.encoding[0].encodedSpace.matrixSize.x = 24
    for line in range(40):
        scan.add(LINES[line, :, 8:], step_1=line, center_sample=8)
    result = scan.reconstruct()
    assert phantoms.scaled_error(pixels(result), TRUTH) < 0.02
    assert not result.warnings


def test_epi_off_centre_along_the_readout_follows_the_vendors_sign():
    times_us = 10 + 4 * (np.arange(64) + 0.5)
    area = times_us - 40 + (np.clip(80 - times_us, 0, None) ** 2 - np.clip(times_us - 196, 0, None) ** 2) / 160
    kx, linear = ((each - each.mean()) / (196 - 100 / 80) for each in (area, times_us))
    ramps = {"rampUpTime": 80, "rampDownTime": 80, "flatTopTime": 116, "acqDelayTime": 10}
    for vendor, sign in (("other", -1), ("SIEMENS", +1)):
        scan = RawScan(SHAPE, "epi", encoded=(40, 64), step_1=40).made_by(vendor)
        scan.header.encoding[0].trajectoryDescription = xsd.trajectoryDescriptionType(
            identifier="ConventionalEPI",
            userParameterLong=[xsd.userParameterLongType(name=name, value=us) for name, us in ramps.items()],
        )
        for line in range(40):
            k = np.column_stack([kx, np.full(64, (line - 20) / 40)])
            samples = phantoms.coil_kspace(-sign * k, SHAPE, 1) * np.exp(sign * 2j * np.pi * 15 * (kx - linear))
            scan.add(samples, step_1=line, sample_time_us=4, position=(30, 0, 0), read_dir=(1, 0, 0))
        assert phantoms.scaled_error(pixels(scan.reconstruct()), phantoms.picture(SHAPE)) < 0.04


def test_samples_that_are_all_zero():
    scan = cartesian_scan()
    scan.items[3].data[:] = 0
    assert "1 of 24 imaging readouts are all zero" in scan.reconstruct().warnings[0]
    for readout in scan.items:
        readout.data[:] = 0
    with pytest.raises(DataError, match="all 24 imaging readouts are zero"):
        scan.reconstruct()


def test_readouts_of_one_sample():
    scan = RawScan(SHAPE, step_1=40).accelerated(2)
    for line in range(0, 40, 2):
        scan.add(LINES[line, :, 16:17], step_1=line)
    with pytest.raises(DataError, match="one sample, but the encoded matrix has 32"):
        scan.reconstruct("grappa")


def test_grappa_on_one_position_along_the_readout():
    shape = (24, 32, 1)
    plane = np.moveaxis(cartesian_lines(shape[:2], 8), 1, 2)[..., None]
    scan = RawScan(shape, step_1=32, step_2=24).accelerated(2, mode="embedded")
    for z, y in np.ndindex(24, 32):
        if y % 2 == 0 or abs(y - 16) < 6:
            scan.add(plane[z, y], step_2=z, step_1=y)
    assert phantoms.error(pixels(scan.reconstruct("grappa")), phantoms.picture(shape[:2], 8)) < 0.05


def test_spokes_that_are_called_cartesian():
    scan = RawScan((64, 64), step_1=64)
    for line, k in enumerate(phantoms.spokes(np.arange(64) * np.pi / 64, 64)):
        scan.add(phantoms.coil_kspace(k, (64, 64), 2), step_1=line)
    assert "--trajectory" in scan.reconstruct().warnings[0]


def test_a_pulseq_scan_without_its_sequence(data):
    with pytest.raises(DataError, match=r"--trajectory FILE\.seq"):
        reconstruct(data / "pulseq-scans" / "radial.dat")


def test_averages_that_the_header_does_not_declare():
    scan = RawScan(SHAPE, step_1=40)
    for average, line in np.ndindex(2, 40):
        scan.add(LINES[line], step_1=line, average=average)
    assert "encodingLimits.average.maximum" in scan.reconstruct().warnings[0]
