"""Sensitivity maps against the true ones, and their way through chains and files."""

import io

import numpy as np
import pytest

import mrdnode
from mrdnode.core import Calibration, ChainError, DataError, Frame
from mrdnode.toolbox.coils.sensitivities import estimate_maps
from support import phantoms
from support.phantoms import error, scaled_error
from support.scans import RawScan, cartesian_lines, pixels, read_images, trajectory_scan

SHAPE, COILS = (56, 64), 8
PICTURE = phantoms.picture(SHAPE, COILS)
INSIDE = 0.2 * PICTURE.max() < PICTURE
MIXING = np.eye(COILS) + 0.3 * phantoms.complex_noise(np.random.default_rng(1), COILS, COILS)
CARTESIAN, RADIAL = ([{"include": f"prepare-{kind}"}, "frames"] for kind in ("cartesian", "radial"))
UNFOLD = ["fill_kspace", "grappa", "fft", "combine_coils"]
SPOKES = phantoms.spokes(1.94161 * np.arange(24), 128)


def true_maps():
    """The sums of plane waves of `phantoms.coil_kspace`, evaluated at each pixel."""
    steps = np.array([(x, y) for x in (-1, 0, 1) for y in (-1, 0, 1)])
    angles = 2 * np.pi * np.arange(COILS) / COILS + 0.3
    peaks = 0.45 * np.stack([np.cos(angles), np.sin(angles)], axis=1)
    offsets = phantoms.cartesian_k(SHAPE) - peaks[:, None, None]
    maps = np.exp(2j * np.pi * 0.6 * offsets @ steps.T) @ 0.5 ** np.abs(steps).sum(axis=1)
    return (np.exp(1j * angles)[:, None, None] * maps / np.linalg.norm(maps, axis=0))[:, None]


TRUE = true_maps()


def misalignment(maps, truth=TRUE):
    """The root mean square sine of the angle between the two inside the object, whatever their common phase."""
    cosines = np.abs(np.sum(maps.conj() * truth, axis=0)) / np.linalg.norm(truth, axis=0)
    return np.sqrt(np.mean(1 - cosines[0, INSIDE] ** 2))


def accelerated(mode="separate", noise_scan=False, vendor=None, slices=1):
    """Every second line. With a noise scan, signal and noise are mixed between the channels."""
    scan, rng = RawScan(SHAPE, step_1=SHAPE[0], slice=slices).accelerated(2, mode=mode), np.random.default_rng(0)
    mixing = MIXING if noise_scan else np.eye(COILS)
    if vendor:
        scan.made_by(vendor)
    for _ in range(16 * noise_scan):
        scan.add(mixing @ phantoms.complex_noise(rng, COILS, 256) * 1e-3, flags=[19])
    for number in range(slices):
        lines = np.roll(cartesian_lines(SHAPE, COILS), number, axis=1)
        lines = mixing @ (lines + 1e-3 * phantoms.complex_noise(rng, *lines.shape))
        for line in range(18, 38) if mode == "separate" else []:
            scan.add(lines[line], step_1=line, slice=number, flags=[20])
        for line in range(SHAPE[0]):
            reference = mode == "embedded" and 18 <= line < 38
            if reference or line % 2 == 0:
                scan.add(lines[line], step_1=line, slice=number, flags=[21 - line % 2] * reference)
    return scan


def run(scan, steps):
    return mrdnode.run(io.BytesIO(scan.stream()), steps)


def reconstruct(scan, steps):
    return mrdnode.reconstruct(io.BytesIO(scan.stream()), steps)


def acs(width, deviation=0.0):
    kspace = np.moveaxis(cartesian_lines(SHAPE, COILS), 1, 0)[:, None]
    kspace = kspace + deviation * phantoms.complex_noise(np.random.default_rng(0), *kspace.shape)
    return kspace[..., 28 - width // 2 : 28 + width // 2, 32 - width // 2 : 32 + width // 2].astype(np.complex64)


def test_espirit_is_free_of_the_blur_that_a_ratio_has():
    found = {name: misalignment(estimate_maps(acs(16), (1, *SHAPE), name)) for name in ("espirit", "ratio")}
    assert found["espirit"] < min(0.02, 0.5 * found["ratio"])


@pytest.mark.parametrize("method", ["walsh", "espirit"])
def test_eigenvector_maps_bear_noise_better_than_a_ratio(method):
    found, ratio = (misalignment(estimate_maps(acs(48, 0.15), (1, *SHAPE), name)) for name in (method, "ratio"))
    assert found < 0.75 * ratio


@pytest.mark.parametrize("mode", ["separate", "embedded"])
@pytest.mark.parametrize("before", [[], ["fill_kspace"]])
def test_maps_come_from_reference_lines(mode, before):
    messages = run(accelerated(mode), [*CARTESIAN, *before, "coil_maps"])
    assert all(misalignment(message.maps) < 0.02 for message in messages)


def test_maps_come_from_spokes_pooled_over_frames():
    scan = trajectory_scan(SPOKES, SHAPE, COILS)
    frames = run(scan, [RADIAL[0], {"frames": {"views": 4}}, "coil_maps"])
    assert len(frames) == 6
    assert misalignment(frames[0].maps) < 0.05
    assert Frame.join(frames)[2:5].edited().maps is frames[0].maps


def test_maps_are_turned_with_the_images():
    steps = [*CARTESIAN, "coil_maps", *UNFOLD]
    turned = accelerated(vendor="SIEMENS")
    assert misalignment(run(turned, steps[:3])[0].maps) > 0.3
    assert error(pixels(reconstruct(turned, steps), 0), pixels(turned.reconstruct("grappa"), 0)) < 0.02


@pytest.mark.parametrize(
    "order",
    ["prewhiten compress maps", "maps compress prewhiten", "compress maps prewhiten", "prewhiten maps compress"],
)
def test_data_reference_lines_and_maps_change_basis_together(order):
    steps = {"prewhiten": "prewhiten", "compress": {"compress_coils": {"coils": 6}}, "maps": "coil_maps"}
    chain, scan = ["route", "asymmetric_echo", "frames", *map(steps.get, order.split())], accelerated(noise_scan=True)
    *references, frame = run(scan, chain)
    assert (frame.data.shape[1], frame.noise_variance) == (6, 2)
    assert misalignment(frame.maps, np.tensordot(frame.basis @ MIXING, TRUE, 1)) < 0.04
    reference = Calibration.join(references)
    assert error(reference.data[::2], frame.data[9:19]) < 1e-5
    assert not reconstruct(scan, chain + UNFOLD).warnings


def test_true_maps_in_the_receivers_channels_fit_whitened_and_compressed_data(tmp_path):
    np.save(tmp_path / "true.npy", 7 * np.tensordot(MIXING, TRUE, 1)[:, 0])
    steps = [*CARTESIAN, {"compress_coils": {"coils": 6}}, {"coil_maps": {"file": tmp_path / "true.npy"}}]
    result = reconstruct(accelerated(noise_scan=True), [*steps, *UNFOLD[:-1], {"combine_coils": {"complex": True}}])
    image = pixels(result, 0)[0]
    assert not result.warnings
    assert np.abs(np.angle(image[INSIDE])).mean() < 0.02
    assert scaled_error(np.abs(image), PICTURE) < 0.04


@pytest.mark.parametrize("name", ["maps.npy", "maps.h5"])
def test_saved_maps_give_the_same_pixels(tmp_path, name):
    scan, path = accelerated(noise_scan=True, slices=2), tmp_path / name
    saving, supplied = (
        [*CARTESIAN, {"compress_coils": {"coils": 6}}, {"coil_maps": {key: path}}, *UNFOLD] for key in ("save", "file")
    )
    first, second = reconstruct(scan, saving), reconstruct(scan, supplied)
    for series in (0, 200, 250):
        assert error(pixels(second, series), pixels(first, series)) < 1e-5
    saved = np.load(path) if name.endswith("npy") else np.stack([image.data for image in read_images(path)])
    assert saved.shape == (2, COILS, 1, *SHAPE)
    with pytest.raises(DataError, match="exists"):
        reconstruct(scan, saving)


def test_the_g_factor_is_much_the_same_with_given_maps():
    scan = accelerated(noise_scan=True, vendor="SIEMENS")
    given, own = reconstruct(scan, [*CARTESIAN, "coil_maps", *UNFOLD]), scan.reconstruct("grappa")
    inside = pixels(own, 0) > 0.2 * pixels(own, 0).max()
    for series in (200, 250):
        assert 0 < error(np.abs(pixels(given, series)[inside]), np.abs(pixels(own, series)[inside])) < 0.05


def test_raw_data_are_never_overwritten(tmp_path):
    scan = accelerated()
    path = scan.save(tmp_path / "raw.stream")
    with pytest.raises(DataError, match="0 images"):
        run(scan, [*CARTESIAN, {"coil_maps": {"save": path, "overwrite": True}}])
    assert path.read_bytes() == scan.stream()


@pytest.mark.parametrize(
    ("maps", "problem"),
    [
        (TRUE[:6], "8 receiver channels"),
        (TRUE.swapaxes(2, 3), r"need \(8, 1, 56, 64\)"),
        (TRUE[0, 0], r"\[coil, z, y, x\]"),
        (TRUE * np.nan, "NaN"),
        (TRUE * 0, "all zero"),
        (TRUE, "no maps for slice 1"),
    ],
)
def test_maps_that_cannot_fit_are_refused(tmp_path, maps, problem):
    np.save(tmp_path / "maps.npy", maps)
    with pytest.raises(DataError, match=problem):
        run(accelerated(slices=2), [*CARTESIAN, {"coil_maps": {"file": tmp_path / "maps.npy"}}])


@pytest.mark.parametrize("method", [["cg_sense"], ["pars", "grid", "combine_coils"]])
def test_methods_use_supplied_maps_and_wrong_ones_are_doubted(tmp_path, method):
    scan, truth = trajectory_scan(SPOKES, SHAPE, COILS), phantoms.picture(SHAPE, COILS, round_kspace=True)
    results = []
    for maps in (TRUE, TRUE[..., ::-1]):
        np.save(tmp_path / "maps.npy", maps)
        results.append(reconstruct(scan, [*RADIAL, {"coil_maps": {"file": tmp_path / "maps.npy"}}, *method]))
    right, wrong = results
    assert not right.warnings
    assert error(pixels(right), truth) < 0.05 < 0.15 < error(pixels(wrong), truth)
    assert "the coil maps miss" in str(wrong.warnings)


def test_a_chain_without_frames_is_refused():
    with pytest.raises(ChainError, match="'coil_maps' needs Frame"):
        run(accelerated(), [CARTESIAN[0], "coil_maps"])
