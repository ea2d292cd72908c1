import itertools

import numpy as np
import pytest

from mrdnode.core import DataError
from mrdnode.node import reconstruct
from support import phantoms
from support.phantoms import complex_noise, error
from support.scans import RawScan, cartesian_lines, cartesian_scan, pixels

SHAPE = (24, 32)


@pytest.mark.parametrize("shape", [SHAPE, (21, 15)])
def test_the_image_is_the_centred_unitary_transform(shape):
    result = cartesian_scan(shape).reconstruct()
    assert error(pixels(result), phantoms.picture(shape, 2)) < 1e-5
    assert result[0].data.dtype == np.float32
    assert tuple(result[0].field_of_view) == (2 * shape[1], 2 * shape[0], 2)
    assert not result.warnings
    assert "auto chose 'cartesian'" in result.notes[0]


def test_a_shuffled_oversampled_volume_without_flags():
    shape = (10, 12, 16)
    scan, lines = RawScan(shape, encoded=(10, 12, 32), step_1=12, step_2=10), cartesian_lines(shape, 2, 2)
    for z, y in np.random.default_rng(0).permutation(list(np.ndindex(10, 12))).tolist():
        scan.add(lines[z, y], step_1=y, step_2=z)
    assert error(pixels(scan.reconstruct()), phantoms.picture(shape, 2)) < 0.01


def test_phase_oversampling_is_cropped():
    scan = RawScan(SHAPE, encoded=(36, 32), step_1=36)
    for line, data in enumerate(phantoms.coil_kspace(phantoms.cartesian_k((36, 32)), SHAPE, 1)):
        scan.add(data / np.sqrt(1.5), step_1=line)
    wide = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift([item.data[0] for item in scan.items]), norm="ortho"))
    assert error(pixels(scan.reconstruct()), np.abs(wide[6:30])) < 1e-5


def test_counters_keep_images_apart_and_averages_join():
    scan = RawScan(SHAPE, step_1=24, slice=2, contrast=2, repetition=2, average=2)
    lines = cartesian_lines(SHAPE)
    for repetition, average, line, number, contrast in np.ndindex(2, 2, 24, 2, 2):
        level = 1 + number + 2 * contrast + 4 * repetition + (-1) ** average / 2
        counters = {"slice": number, "contrast": contrast, "repetition": repetition, "average": average}
        geometry = {
            "position": (0, 5, 9 * number),
            "read_dir": (0, 1, 0),
            "phase_dir": (0, 0, 1),
            "slice_dir": (1, 0, 0),
        }
        scan.add(level * lines[line], flags=[8] * (line == 23), step_1=line, **counters, **geometry)
    result = scan.reconstruct()
    assert len(result) == 8
    for image in result:
        level = 1 + image.slice + 2 * image.contrast + 4 * image.repetition
        assert error(image.data, level * phantoms.picture(SHAPE)) < 1e-5
        assert (tuple(image.position), tuple(image.read_dir)) == ((0, 5, 9 * image.slice), (0, 1, 0))


def test_reversed_and_discarded_samples():
    scan = RawScan(SHAPE, step_1=24)
    for line, data in enumerate(cartesian_lines(SHAPE)):
        padded = np.pad(data, ((0, 0), (3, 1)), constant_values=99)
        if line % 2:
            scan.add(padded[:, ::-1], flags=[22], step_1=line, discard_pre=1, discard_post=3, center_sample=16)
        else:
            scan.add(padded, step_1=line, discard_pre=3, discard_post=1, center_sample=19)
    assert error(pixels(scan.reconstruct()), phantoms.picture(SHAPE)) < 1e-5


@pytest.mark.parametrize(("lines_left_out", "samples_left_out"), [(15, 0), (0, 20)])
def test_partial_fourier_and_asymmetric_echo_beat_zero_filling(lines_left_out, samples_left_out):
    shape = (48, 64)
    scan = RawScan(shape, step_1=(0, 47 - lines_left_out, 24 - lines_left_out))
    for line, data in enumerate(cartesian_lines(shape)[lines_left_out:]):
        scan.add(data[:, samples_left_out:] * np.exp(0.7j), step_1=line, center_sample=32 - samples_left_out)
    restored, zero_filled = (
        error(pixels(scan.reconstruct(partial_fourier__iterations=count)), phantoms.picture(shape)) for count in (6, 0)
    )
    assert restored < 0.4 * zero_filled < 0.04


@pytest.mark.parametrize("flag", [20, 23, 24, 26, 27, 28, 29, 30, 31])
def test_readouts_that_are_not_for_imaging_stay_out_of_the_image(flag):
    scan = cartesian_scan()
    scan.add(np.full((2, 32), 100), flags=[flag], step_1=12)
    scan.items.insert(5, scan.items.pop())
    assert error(pixels(scan.reconstruct()), phantoms.picture(SHAPE, 2)) < 1e-5


def test_whitening_gives_unit_noise_in_every_channel_whatever_the_dwell_time(tmp_path):
    rng, scan = np.random.default_rng(0), RawScan((64, 64), step_1=64)
    mixing = complex_noise(rng, 4, 4) * 1e-6
    for _ in range(64):
        scan.add(mixing @ complex_noise(rng, 4, 256), flags=[19], sample_time_us=2)
    for line in range(64):
        scan.add(mixing @ complex_noise(rng, 4, 64) / 2, step_1=line, sample_time_us=8)
    (tmp_path / "c.yaml").write_text("steps: [include: prepare-cartesian, frames, fill_kspace, fft]")
    coils = scan.reconstruct(tmp_path / "c.yaml", prewhiten__noise_bandwidth=1)[0].data.reshape(4, -1)
    assert np.cov(coils) == pytest.approx(2 * np.eye(4), abs=0.12)


def test_coil_compression_keeps_the_signal_of_redundant_channels():
    scan, mixing = RawScan(SHAPE, step_1=24), np.linalg.qr(complex_noise(np.random.default_rng(0), 6, 2))[0]
    for line, data in enumerate(cartesian_lines(SHAPE, 2)):
        scan.add(mixing @ data, step_1=line)
    result = scan.reconstruct(compress_coils__coils=2)
    assert error(pixels(result), phantoms.picture(SHAPE, 2)) < 1e-4
    assert "2 of 6 coils keep 100.0%" in result.notes[-1]


@pytest.mark.parametrize(
    ("kept", "warning"),
    [(range(0, 24, 2), "aliasing"), (range(10), "cut short"), ([*range(5), *range(6, 24)], "missing")],
)
def test_missing_lines_are_never_silent(kept, warning):
    scan = cartesian_scan()
    scan.items = [scan.items[line] for line in kept]
    assert warning in " ".join(scan.reconstruct("cartesian").warnings)


def test_nan_names_its_readout():
    scan = cartesian_scan()
    scan.items[9].data[1, 3] = np.nan
    with pytest.raises(DataError, match=r"gadget 'route' at readout 9: .*NaN"):
        scan.reconstruct()


def test_a_noise_scan_alone_is_no_error():
    scan = RawScan(SHAPE)
    scan.add_noise(np.random.default_rng(0), 1, 2)
    result = scan.reconstruct()
    assert (len(result), result.notes) == (0, ["the scan holds only noise, so there is no image"])


def test_headers_without_limits_still_give_one_image_per_repetition():
    scan, lines = RawScan(SHAPE), cartesian_lines(SHAPE)
    for repetition, line in itertools.product(range(3), range(24)):
        scan.add(lines[line] * (1 + repetition), step_1=line, repetition=repetition)
    assert error(pixels(scan.reconstruct()), np.multiply.outer([1, 2, 3], phantoms.picture(SHAPE))) < 1e-5


@pytest.mark.parametrize("inner", [True, False])
def test_averages_that_the_header_does_not_declare_make_one_image(tmp_path, inner):
    scan, lines = RawScan(SHAPE, step_1=24), cartesian_lines(SHAPE)
    for line, average in sorted(np.ndindex(24, 2), key=lambda pair: pair[not inner]):
        scan.add(lines[line] + (-1) ** average, step_1=line, average=average)
    assert error(pixels(reconstruct(scan.save(tmp_path / "raw"))), phantoms.picture(SHAPE)) < 1e-5
    assert error(pixels(scan.reconstruct())[-1], phantoms.picture(SHAPE)) < 1e-5


def test_partial_fourier_without_a_declared_centre():
    scan = RawScan((48, 32))
    for line, data in enumerate(cartesian_lines((48, 32))[12:]):
        scan.add(data, step_1=line)
    result = scan.reconstruct()
    assert error(pixels(result), phantoms.picture((48, 32))) < 0.02
    assert "no centre" in result.warnings[0]


def test_slices_counted_in_the_matrix_are_still_slices():
    scan = RawScan((3, *SHAPE), step_1=24, slice=3)
    for number, (line, data) in itertools.product(range(3), enumerate(cartesian_lines(SHAPE))):
        scan.add(data, step_1=line, slice=number)
    assert error(pixels(scan.reconstruct()), [phantoms.picture(SHAPE)] * 3) < 1e-5


def test_positions_that_no_counter_tells_apart_are_named():
    scan = cartesian_scan()
    scan.items[3].position[2] = 10
    assert "differ in position" in scan.reconstruct().warnings[0]
