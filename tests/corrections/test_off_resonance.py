import re
from functools import cache
from pathlib import Path

import nibabel
import numpy as np
import pytest

from mrdnode.core import DataError
from mrdnode.toolbox.corrections import OffResonance
from mrdnode.toolbox.operators import Nufft
from support import faults, phantoms
from support.faults import said, share_left
from support.scans import PIXEL_MM, cartesian_scan, pixels

SHAPE, SQUARE, COILS = (48, 40), (48, 48), 4
MANUAL = Path(__file__).parents[2] / "docs" / "corrections.md"
slow = pytest.mark.slow


@cache
def spiral(peak_hz, echo_times_ms=(0,), sign=-1, arms=4):
    k = phantoms.spiral(4, 48, 800)[:: 4 // arms]
    scan = faults.Faulty(SQUARE, "spiral", echo_times_ms=echo_times_ms, step_1=arms, contrast=len(echo_times_ms))
    for contrast, echo_ms in enumerate(echo_times_ms):
        for arm, path in enumerate(k):
            data = faults.signal(path, SQUARE, COILS, echo_ms / 1e3 + 20e-6 * np.arange(800), peak_hz, sign=sign)
            scan.add(data, path, step_1=arm, contrast=contrast, center_sample=0, sample_time_us=20)
    return scan.made_by("Siemens") if sign > 0 else scan


@cache
def epi(peak_hz, echo_times_ms=(20,), sign=-1, shots=1, correction_echoes=False, spacing_ms=(0.6,)):
    k, lines = phantoms.cartesian_k(SHAPE), SHAPE[0]
    timing = {"echo_times_ms": echo_times_ms, "echo_spacing_ms": spacing_ms}
    scan = faults.Faulty(SHAPE, "epi", **timing, step_1=lines, contrast=len(echo_times_ms))

    def add(line, time_ms, backwards, flags=(), **counters):
        path = k[line, ::-1] if backwards else k[line]
        times_s = time_ms / 1e3 + 10e-6 * (np.arange(SHAPE[1]) - SHAPE[1] // 2)
        data = faults.signal(path, SHAPE, COILS, times_s, peak_hz, sign=sign)
        scan.add(data, flags=[*flags, *[22] * backwards], step_1=line, sample_time_us=10, **counters)

    for contrast, echo_ms in enumerate(echo_times_ms):
        for shot in range(shots):
            for echo in range(3 * correction_echoes):
                add(lines // 2, 1 + 0.6 * echo, echo % 2, [24])
            for echo, line in enumerate(range(shot, lines, shots)):
                add(line, echo_ms + 0.6 * (line - lines // 2) / shots, echo % 2, contrast=contrast)
    return scan.made_by("Siemens") if sign > 0 else scan


@cache
def gradient_echoes(peak_hz, echo_times_ms=(2, 4, 7), shape=SHAPE):
    scan = faults.Faulty(shape, echo_times_ms=echo_times_ms, step_1=shape[0], contrast=len(echo_times_ms))
    for line, path in enumerate(phantoms.cartesian_k(shape)):
        for contrast, echo_ms in enumerate(echo_times_ms):
            data = faults.signal(path, shape, COILS, echo_ms / 1e3 + 1e-5 * path[:, 0] * shape[1], peak_hz)
            scan.add(data, step_1=line, contrast=contrast, sample_time_us=10)
    return scan


def saved(folder, field_hz):
    np.save(folder / "field.npy", field_hz)
    return str(folder / "field.npy")


def corrected(scan, file=None, **settings):
    settings = {f"off_resonance__{key}": value for key, value in {"file": file, **settings}.items() if value}
    return scan.reconstruct("off-resonance", **settings)


def doubts(result):
    return [warning for warning in result.warnings if "no phase-correction echoes" not in warning]


@pytest.mark.parametrize("shape", [(1, 10, 7), (4, 6, 5)])
@pytest.mark.parametrize("peak_hz", [0, 30, 900])
def test_the_operator_is_the_direct_sum_and_has_its_adjoint(shape, peak_hz):
    rng, grid = np.random.default_rng(0), shape[shape[0] == 1 :]
    k, times_s = rng.uniform(-0.5, 0.5, (3, 50, len(grid))), rng.uniform(-0.002, 0.01, (3, 50))
    field_hz = peak_hz * rng.uniform(-0.3, 1, shape)
    matrix = phantoms.direct_sum(k, grid) * np.exp(2j * np.pi * np.outer(times_s, field_hz)) / np.sqrt(field_hz.size)
    model, image, data = (
        OffResonance(Nufft(k, shape), field_hz, times_s),
        *(phantoms.complex_noise(rng, *size) for size in ((1, *shape), (3, 1, 50))),
    )
    assert phantoms.error(model(image), matrix @ image.ravel()) < 3e-3
    assert np.vdot(data, model(image)) == pytest.approx(np.vdot(model.H(data), image), rel=1e-4)


def test_the_operator_refuses_other_shapes_and_units():
    nufft, times_s = Nufft(np.zeros((2, 5, 2)), (1, 4, 4)), np.arange(5)[None] / 1e3
    field_hz = np.arange(16.0).reshape(1, 4, 4)
    for field, times, cause in (
        (field_hz[0], times_s, "frequencies"),
        (field_hz, times_s.T, "times"),
        (field_hz, 1e3 * times_s, "in seconds"),
    ):
        with pytest.raises(ValueError, match=cause):
            OffResonance(nufft, field, times)


@pytest.mark.parametrize(("in_space", "in_frequency"), [(-1, 1), pytest.param(1, -1, marks=slow)])
def test_a_spiral_is_deblurred_and_settles_its_sign(tmp_path, in_space, in_frequency):
    scan = spiral(100, sign=in_space)
    result = corrected(scan, saved(tmp_path, in_frequency * faults.field_map(SQUARE)))
    assert share_left(result, scan, spiral(0)) < 0.25
    assert said(result.notes, f"frequency is {'standard' if in_frequency > 0 else 'reversed'}, as the data show")
    assert not doubts(result)


@pytest.mark.parametrize("how", [{}, {"sign": 1}, {"shots": 2}, {"correction_echoes": True}], ids=str)
def test_epi_is_straightened(tmp_path, how):
    result = corrected(epi(100, **how), saved(tmp_path, faults.field_map(SHAPE)), frequency_sign="standard")
    assert share_left(result, epi(100, **how), epi(0, **how)) < 0.25
    assert not doubts(result)


@slow
@pytest.mark.parametrize(("make", "echo_times_ms"), [(spiral, (1, 3)), (epi, (20, 22))])
def test_a_scan_of_two_echoes_corrects_itself_and_leaves_a_faultless_one(make, echo_times_ms):
    faulty, faultless = make(100, echo_times_ms), make(0, echo_times_ms)
    result = corrected(faulty)
    assert share_left(result, faulty, faultless) < 0.25
    assert not doubts(result)
    plain = faultless.reconstruct("gridding" if make is spiral else "cartesian")
    assert phantoms.error(pixels(corrected(faultless), 0), pixels(plain)) < 0.01


def test_a_multi_echo_scan_gives_a_map_that_settles_the_sign_of_epi(tmp_path):
    measured = corrected(gradient_echoes(-100))
    tissue = pixels(measured, 0)[0] > 0.3
    assert np.abs(pixels(measured, 480)[0] + faults.field_map(SHAPE))[tissue].mean() < 1
    measured.save(tmp_path / "field.h5")
    result = corrected(epi(100), str(tmp_path / "field.h5"))
    assert share_left(result, epi(100), epi(0)) < 0.25
    assert said(result.notes, "reversed, as the data show")
    assert not doubts(result)


def nifti(folder, centre_mm=0):
    """Coarser than the scan, with its axes swapped and one turned round."""
    first, second = np.meshgrid(np.arange(40), np.arange(36), indexing="ij")
    places_mm = np.stack([50 - 3 * second, 3 * first - 60], axis=-1)
    field_hz = np.repeat(faults.field(places_mm / PIXEL_MM, SQUARE)[..., None], 3, axis=2)
    affine = np.array([[0, 3, 0, -50], [-3, 0, 0, 60], [0, 0, 4, centre_mm - 4], [0, 0, 0, 1]], float)
    nibabel.Nifti1Image(field_hz, affine).to_filename(folder / "field.nii")
    return str(folder / "field.nii")


@slow
def test_a_map_of_another_geometry_is_placed_in_the_patient(tmp_path):
    assert share_left(corrected(spiral(100), nifti(tmp_path)), spiral(100), spiral(0)) < 0.25
    with pytest.raises(DataError, match="covers 0% of the tissue"):
        corrected(spiral(100), nifti(tmp_path, centre_mm=30))


@slow
@pytest.mark.parametrize("outside", [0, np.nan])
def test_a_masked_map_is_continued(tmp_path, outside):
    field_hz = np.where(pixels(epi(0).reconstruct("cartesian"))[0] > 0.3, faults.field_map(SHAPE), outside)
    assert share_left(corrected(epi(100), saved(tmp_path, field_hz)), epi(100), epi(0)) < 0.25


@slow
@pytest.mark.parametrize(
    ("change", "settings", "cause"),
    [
        (lambda field: 2 * np.pi * field, {}, "rad/s"),
        (lambda field: field / 127.7, {}, "ppm"),
        (lambda field: -field, {"frequency_sign": "standard"}, "the other sign"),
        (lambda field: field.T, {}, "transposed"),
    ],
)
def test_a_wrong_map_gets_a_warning(tmp_path, change, settings, cause):
    assert said(corrected(spiral(100), saved(tmp_path, change(faults.field_map(SQUARE))), **settings).warnings, cause)


@slow
def test_doubts_are_named(tmp_path):
    assert said(corrected(epi(100), saved(tmp_path, faults.field_map(SHAPE))).warnings, "do not settle the sign")
    assert said(corrected(spiral(100, arms=2), saved(tmp_path, faults.field_map(SQUARE))).warnings, "'coil_maps'")
    assert said(corrected(gradient_echoes(100, (2, 9))).warnings, "the map wraps")
    mislabelled = gradient_echoes.__wrapped__(100)
    mislabelled.header.sequenceParameters.TE = [2, 5, 7]
    assert said(corrected(mislabelled).warnings, "miss one frequency")


def test_what_cannot_be_corrected_is_refused(tmp_path):
    field_hz = faults.field_map(SHAPE)
    for scan, field, cause in (
        (epi(100), field_hz.T, r"needs \(1, 48, 40\)"),
        (epi(100), field_hz * 1j, "real numbers"),
        (epi(100), field_hz * np.nan, "no finite"),
        (epi(100), field_hz * 40, "is it in Hz"),
        (epi(100, spacing_ms=()), field_hz, "echo_spacing_ms"),
        (cartesian_scan(SHAPE), field_hz, "sample_time_us"),
    ):
        with pytest.raises(DataError, match=cause):
            corrected(scan, saved(tmp_path, field))
    with pytest.raises(DataError, match="fewer than two echo times"):
        corrected(epi(100))
    with pytest.raises(DataError, match="absent"):
        corrected(epi(100), str(tmp_path / "absent.h5"))
    epi(0).reconstruct("cartesian").save(tmp_path / "images.h5")
    with pytest.raises(DataError, match="main images"):
        corrected(epi(100), str(tmp_path / "images.h5"))


@slow
def test_accelerated_epi_by_the_chain_in_the_manual(tmp_path):
    (chain := tmp_path / "chain.yaml").write_text(re.search(r"```yaml\n(.*?)```", MANUAL.read_text(), re.DOTALL)[1])
    k, images = phantoms.cartesian_k(SHAPE), []
    for peak_hz, mapped_hz in ((0, 0), (200, 0), (200, 200)):
        scan = faults.Faulty(SHAPE, "epi", 0.003, echo_spacing_ms=[0.6], step_1=48).accelerated(2)
        for line in range(12, 36):
            scan.add(faults.signal(k[line], SHAPE, COILS), flags=[20], step_1=line)
        for line in range(0, 48, 2):
            scan.add(faults.signal(k[line], SHAPE, COILS, 0.3e-3 * (line - 24), peak_hz), step_1=line)
        saved(tmp_path, faults.field_map(SHAPE, mapped_hz))
        images.append(pixels(scan.reconstruct(chain), 0))
    assert phantoms.error(images[2], images[0]) < 0.25 * phantoms.error(images[1], images[0])


def test_each_slice_gets_its_own_map(tmp_path):
    scan = faults.Faulty(SHAPE, "epi", 0, echo_spacing_ms=[0.6], step_1=48, slice=2)
    for number, peak_hz in enumerate((100, -60)):
        for line, path in enumerate(phantoms.cartesian_k(SHAPE)):
            data = faults.signal(path, SHAPE, COILS, 0.6e-3 * (line - 24), peak_hz)
            scan.add(data, step_1=line, slice=number, position=(0, 0, 5 * number))
    result = corrected(scan, saved(tmp_path, [faults.field_map(SHAPE, peak_hz) for peak_hz in (100, -60)]))
    assert phantoms.error(pixels(result), np.repeat(faults.uncorrected(epi(0)), 2, axis=0)) < 0.05
