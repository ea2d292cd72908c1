import re
from unittest import mock

import numpy as np
import pytest
from emulated import Emulated

from mrdnode.gadgets.pars import synthesis as pars_gadget
from mrdnode.node import reconstruct
from mrdnode.toolbox.pars.frames import Options, Synthesiser
from mrdnode.toolbox.trajectories.gradient_delay import estimate_delays
from mrdnode.toolbox.trajectories.views import Views
from support import phantoms
from support.dynamic import Angiogram
from support.phantoms import correlation, error, scaled_error
from support.scans import RawScan, cartesian_scan, pixels, trajectory_scan

SHAPE = (56, 64)
TRUTH = phantoms.picture(SHAPE, 8, round_kspace=True)
EVEN = phantoms.spokes(np.pi * np.arange(20) / 20, 128)
RADII = np.linspace(0, 1, 1200)


def dense_centred_spiral(arms):
    """Fully sampled near the centre, and three times too sparse at the edge."""
    radii = 0.5 * RADII**0.9
    turns = np.cumsum(np.gradient(radii) * 64 / arms / np.interp(radii, [0.1, 0.2], [0.9, 3]))
    angles = 2 * np.pi * (turns + np.arange(arms)[:, None] / arms)
    return np.stack([radii * np.cos(angles), radii * np.sin(angles)], axis=-1)


TRAJECTORIES = {
    "even": EVEN,
    "full circle, shuffled": np.random.default_rng(0).permutation(phantoms.spokes(2 * np.pi * np.arange(21) / 21, 128)),
    "alternating": EVEN * (-1) ** np.arange(20)[:, None, None],
    "golden angle": phantoms.spokes(1.94161 * np.arange(23), 128),
    "no oversampling": phantoms.spokes(np.pi * np.arange(20) / 20, 64),
    "centre out": phantoms.spokes(2 * np.pi * np.arange(41) / 41, 128)[:, 64:],
    "partial echo": phantoms.spokes(2 * np.pi * np.arange(41) / 41, 128)[:, 44:],
    "spiral": dense_centred_spiral(4),
}


@pytest.mark.parametrize("chain", ["pars", "cg-sense"])
@pytest.mark.parametrize("name", TRAJECTORIES)
def test_aliasing_goes_and_the_intensity_stays(name, chain):
    scan = trajectory_scan(TRAJECTORIES[name], SHAPE, 8, "spiral" if name == "spiral" else "radial")
    result = scan.reconstruct(chain)
    assert not result.warnings
    assert error(pixels(result), TRUTH) < min(0.06, 0.5 * error(pixels(scan.reconstruct("gridding")), TRUTH))


def test_32_spokes_at_128_meet_the_target():
    scan = Emulated("radial", sequence__views=32, subject__lipid=0, receiver__noise=1e-4)
    assert scan.score("pars").nrmse <= 0.03 < 0.15 < scan.score("gridding").nrmse
    assert "auto chose 'cg-sense'" in scan.run()[0].text


@pytest.mark.parametrize(
    "settings",
    [
        {"pars__maps": "composite"},
        {"pars__weighting": "support"},
        {"pars__weighting": "none"},
        {"pars__readouts": 4, "pars__samples": 5, "pars__ridge": 1e-3},
        {"cg_sense__maps": "walsh"},
        {"cg_sense__maps": "espirit"},
    ],
    ids=str,
)
def test_every_option_beats_gridding(settings):
    scan, chain = trajectory_scan(EVEN, SHAPE, 8), "pars" if "pars" in str(settings) else "cg-sense"
    assert error(pixels(scan.reconstruct(chain, **settings)), TRUTH) < 0.5 * error(
        pixels(scan.reconstruct("gridding")), TRUTH
    )


def test_the_formulations_agree_and_interpolation_is_exact_at_the_references():
    views = Views(EVEN.astype(np.float32), phantoms.coil_kspace(EVEN, SHAPE, 4).astype(np.complex64))
    everywhere = Options(radial_acceleration=1, angular_acceleration=1, ridge=1e-2)
    synthesiser = Synthesiser(views, (1, *SHAPE), everywhere._replace(radial_acceleration=9, angular_acceleration=4))
    sparse, solved, from_image = (
        each(views.data)
        for each in (
            synthesiser,
            *(Synthesiser(views, (1, *SHAPE), everywhere._replace(formulation=way)) for way in ("kspace", "image")),
        )
    )
    assert error(solved[20:], from_image[20:]) < 0.01
    assert np.allclose(sparse[20, :, [0, -1]], solved[20, :, [0, -1]], rtol=1e-3)
    assert error(sparse[20:], phantoms.coil_kspace(synthesiser.trajectory[20:], SHAPE, 4) * (sparse[20:] != 0)) < 0.25
    assert np.array_equal(sparse[:20], views.data)
    inside = np.linalg.norm(synthesiser.trajectory[20:], axis=2) * 64 < 20 / np.pi
    assert not sparse[20:].swapaxes(1, 2)[inside].any()


@pytest.mark.parametrize(("refresh", "calibrations"), [(None, 2), (2, 4)])
def test_weights_are_kept_for_each_trajectory_until_refreshed(refresh, calibrations):
    scan = RawScan(SHAPE, "radial", repetition=6)
    for frame in range(6):
        for k in phantoms.spokes(np.pi * (np.arange(20) + frame % 2 / 2) / 20, 128):
            scan.add((1 + frame) * phantoms.coil_kspace(k, SHAPE, 8), k, repetition=frame)
    with mock.patch.object(pars_gadget, "Synthesiser", wraps=Synthesiser) as spy:
        result = scan.reconstruct(pars__refresh=refresh)
    assert spy.call_count == calibrations
    assert error(pixels(result), np.multiply.outer(np.arange(1, 7), TRUTH)) < 0.04


def test_new_spokes_begin_at_the_nyquist_radius():
    k = phantoms.spokes(np.pi * np.arange(32) / 32, 128)
    views = Views(k, phantoms.coil_kspace(k, SHAPE, 4).astype(np.complex64))
    synthesiser = Synthesiser(views, (1, *SHAPE), Options())
    made = synthesiser(views.data)[32:].any(axis=1)
    cycles = np.linalg.norm(synthesiser.trajectory[32:], axis=2) * 64
    assert 32 / np.pi < cycles[made].min() < 32 / np.pi + 0.5


@pytest.mark.parametrize("chain", ["pars", "cg-sense"])
@pytest.mark.parametrize(
    "twist", [0, 0.37, pytest.param(None, marks=pytest.mark.slow)], ids=["stack", "interleaved stack", "3D radial"]
)
def test_volumes(twist, chain):
    shape = (28, 28, 32) if twist is None else (4, 40, 48)
    scan = RawScan(shape, "radial", step_2=1 if twist is None else 4)
    for partition in range(1 if twist is None else 4):
        k = phantoms.spokes_3d(np.arange(150), 64)
        if twist is not None:
            k = phantoms.spokes(np.pi * (np.arange(16) + twist * partition) / 16, 96)
            k = np.dstack([k, np.full((16, 96), (partition - 2) / 4)])
        for spoke, values in zip(k, phantoms.coil_kspace(k, shape, 6), strict=True):
            scan.add(values, spoke, step_2=partition)
    truth = phantoms.picture(shape, 6, round_kspace=twist is None)
    assert error(pixels(scan.reconstruct(chain)), truth) < 0.6 * error(pixels(scan.reconstruct("gridding")), truth)


def test_pars_before_hypr():
    angiogram = Angiogram(beats=8, phases=1, coils=6)
    scan = angiogram.scan(views=14)
    assert angiogram.errors(scan.reconstruct("pars-hypr"))[0] < angiogram.errors(scan.reconstruct("pars"))[0]


@pytest.mark.parametrize("chain", ["pars", "cg-sense"])
@pytest.mark.parametrize(("views", "coils", "warning"), [(20, 1, "one coil"), (3, 4, "centre of k-space")])
def test_what_cannot_be_calibrated_says_so(chain, views, coils, warning):
    result = trajectory_scan(phantoms.spokes(np.pi * np.arange(views) / views, 128), SHAPE, coils).reconstruct(chain)
    assert warning in result.warnings[0]
    assert pixels(result).any()


@pytest.mark.slow
def test_the_real_scan_of_29_spokes(data):
    reference = pixels(reconstruct(data / "raw" / "radial-phantom-69.h5", "cg-sense"))
    for chain, least in (("pars", 0.92), ("cg-sense", 0.95)):
        result = reconstruct(data / "raw" / "radial-phantom-29.h5", chain)
        assert correlation(pixels(result), reference) >= least
        assert not result.warnings
    assert float(re.search(r"delay of ([\d.]+) samples", " ".join(result.notes))[1]) == pytest.approx(0.63, abs=0.1)


@pytest.mark.parametrize("coils", [1, 8])
@pytest.mark.parametrize("name", ["even", "alternating", "golden angle", "no oversampling", "partial echo"])
@pytest.mark.parametrize("delays", [(0, 0), (0.7, 0.7), (-1.3, -0.4)])
def test_gradient_delays_are_found_and_perfect_data_left_alone(name, coils, delays):
    nominal = TRAJECTORIES[name]
    true = nominal - (nominal[:, 1:2] - nominal[:, :1]) * delays
    values = phantoms.coil_kspace(true, SHAPE, coils)
    values = values + 2e-3 * phantoms.complex_noise(np.random.default_rng(0), *values.shape)
    assert estimate_delays(nominal, values) == pytest.approx(np.diag(delays), abs=0.1 if any(delays) else 0)


@pytest.mark.parametrize("dimensions", [2, 3])
def test_delays_are_found_when_the_spokes_turn_slowly(dimensions):
    shape, k = SHAPE, phantoms.spokes(np.pi * np.arange(400) / 400, 64)
    if dimensions == 3:
        shape, k = (28, 28, 32), phantoms.spokes_3d(np.arange(1200), 40)
        k = k[np.argsort(k[:, 0, 2])]
    delays = np.array([0.9, 0.3] if dimensions == 2 else [0.6] * 3)
    values = phantoms.coil_kspace(k - (k[:, 1:2] - k[:, :1]) * delays, shape, 1)
    assert estimate_delays(k, values) == pytest.approx(np.diag(delays), abs=0.1)


def test_the_delay_of_a_real_scan_in_linear_order(data):
    pytest.importorskip("twixtools")
    folder = data / "pulseq-scans"
    result = reconstruct(folder / "radial.dat", trajectory=folder / "radial.seq")
    assert (
        correlation(np.roll(pixels(result)[0, ::-1, ::-1], 1, (0, 1)), np.load(folder / "radial.cartesian.npy")) > 0.98
    )
    assert not result.warnings


def test_auto_takes_pars_for_a_real_perfusion_series_of_three_coils(data):
    result = reconstruct(data / "real" / "radial-perfusion.h5")
    middle = np.s_[:, 72:216, 72:216]
    assert correlation(pixels(result)[middle], np.load(data / "real" / "radial-perfusion.reference.npy")[middle]) > 0.97
    assert not result.warnings


def test_the_emulators_delays_are_corrected_in_plain_gridding():
    scan = Emulated(
        "radial",
        sequence={"kind": "radial", "matrix": 48, "fov_mm": 220, "views": 89, "order": "golden"},
        subject__lipid=0,
        imperfections={"gradient_delay_us": [3, 6, 0]},
        receiver={"coils": 4, "noise": 1e-4},
    )
    found, known, ignored = (
        scan.score("gridding", **setting).nrmse
        for setting in ({}, *({"gradient_delay__samples": samples} for samples in ([0.75, 1.5], 0)))
    )
    assert found < 1.1 * known < ignored / 2.5


@pytest.mark.parametrize("method", ["walsh", "espirit"])
def test_combining_by_maps_keeps_the_magnitude_and_differences_of_phase(method):
    scan, second = cartesian_scan(SHAPE, 6), cartesian_scan(SHAPE, 6)
    for readout in second.items:
        readout.data[:] *= np.exp(0.8j)
        readout.idx.contrast = 1
    scan.items += second.items
    first, later = pixels(scan.reconstruct(combine_coils__method=method, combine_coils__complex=True))
    assert scaled_error(np.abs(first), phantoms.picture(SHAPE, 6)) < 0.02
    assert error(later, first * np.exp(0.8j)) < 1e-3


@pytest.mark.parametrize(
    "options",
    [{}, *(pytest.param({f"pars__{way}_acceleration": 1}, marks=pytest.mark.slow) for way in ("radial", "angular"))],
)
def test_no_system_is_singular_with_a_bright_rim_and_no_noise(options):
    shape, rim = (128, 128), [((0, 0, 0), (0.345, 0.46, 1), 1), ((0, -0.01, 0), (0.33, 0.437, 1), -0.8)]
    scan = RawScan(shape, "radial")
    for k in phantoms.spokes(np.pi * np.arange(48) / 48, 256):
        scan.add(phantoms.coil_kspace(k, shape, 8, rim), k)
    assert error(pixels(scan.reconstruct("pars", **options)), phantoms.picture(shape, 8, rim, True)) < 0.025
