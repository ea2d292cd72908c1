import nibabel
import numpy as np
import pytest
from emulated import Emulated, images_of
from nifti_mrs.nifti_mrs import NIFTI_MRS
from nifti_mrs.validator import validate_nifti_mrs
from PIL import Image as Picture

from mrdnode.core import DataError
from support import phantoms
from support.commands import mrdnode
from support.echo_steps import BRAIN, HEAD, LEFT, MHZ, SHAPE, errors, stepped
from support.phantoms import error
from support.scans import RawScan, cartesian_lines, pixels


def test_maps_on_one_scale_without_leaks():
    result = stepped().reconstruct()
    assert max(errors(result)) <= 0.07
    _, cr, cho = pixels(result)
    only_cr, only_cho = np.s_[14:20, 8:14], np.s_[10:13, 21:23]
    assert cho[only_cr].mean() < 0.02 * cr[only_cr].mean()
    assert cr[only_cho].mean() < 0.08 * cho[only_cho].mean()
    assert [image.meta["Ratio"] for image in result.series(450)] == ["NAA/Cr", "Cho/Cr"]
    assert pixels(result, 450)[0, 22, 17] == pytest.approx(1 / 0.7, rel=0.06)
    assert not result.warnings


@pytest.mark.slow
def test_strong_residual_water_lipid_and_a_frequency_error():
    others = {
        "water": (4.68, 0.08, [(*HEAD, 20.0), (*LEFT, 10.0)]),
        "lipid": (1.3, 0.05, [((0, 0.44, 0), (0.2, 0.04, 1), 4.0)]),
    }
    result = stepped(BRAIN | others, offset_hz=13).reconstruct("spectroscopy")
    assert max(errors(result)) <= 0.1
    assert pixels(result, 480)[0, 10:18, 12:20] == pytest.approx(13, abs=1)


@pytest.mark.slow
def test_hypr_wins_in_noise_and_the_published_composite_cancels():
    scan = stepped(noise=0.5)
    default, gridding = (np.mean(errors(scan.reconstruct(spectral_hypr__composite=kind))) for kind in ("bands", "none"))
    assert default < 0.75 * gridding
    published = stepped().reconstruct(spectral_hypr__composite="all-echo")
    assert np.mean(errors(published)) > 0.3
    assert "off-resonant signals cancel" in published.warnings[0]


@pytest.mark.slow
def test_a_volume():
    shape = (12, 14, 16)
    assert (
        max(
            errors(
                stepped(times_ms=2.0 + np.arange(96) * 1.2, views=40, coils=1, shape=shape).reconstruct(),
                BRAIN,
                1,
                shape,
            )
        )
        < 0.15
    )


@pytest.mark.slow
def test_the_emulated_brain():
    scan = Emulated("spectroscopy")
    for found, truth in zip(images_of(scan.run()), scan.truth, strict=True):
        assert found.meta["Metabolite"] == truth.meta["Metabolite"]
        assert phantoms.scaled_error(found.data, truth.data) <= 0.07


@pytest.mark.parametrize(
    ("times_ms", "warning"),
    [
        (np.sort(np.random.default_rng(1).uniform(2, 250, 200)), "unevenly spaced"),
        (2.0 + 1.9 * np.arange(160), "NAA at 2.01 ppm lies outside"),
    ],
)
@pytest.mark.slow
def test_odd_echo_times_are_handled_and_named(times_ms, warning):
    result = stepped(times_ms=times_ms, views=6).reconstruct("spectroscopy")
    assert warning in " ".join(result.warnings)
    assert max(errors(result)) <= 0.1


@pytest.mark.slow
def test_missing_echo_times():
    scan = stepped()
    del scan.items[400:420]
    result = scan.reconstruct()
    assert "5 of 256 echo times" in result.warnings[0]
    assert max(errors(result)) <= 0.08
    del scan.header.sequenceParameters.TE[1:]
    with pytest.raises(DataError, match=r"sequenceParameters\.TE has 1 values"):
        scan.reconstruct()


@pytest.mark.slow
def test_the_other_sign_convention():
    assert max(errors(stepped(mhz=-MHZ).reconstruct())) <= 0.07


@pytest.mark.parametrize(
    ("table", "gamma", "carrier", "peaks", "step_ms"),
    [("31P", 17.235, 0, {"PCr": 0, "Pi": 4.9}, 0.5), ("13C", 10.708, 171, {"Pyruvate": 171, "Lactate": 183.2}, 1)],
)
@pytest.mark.slow
def test_other_nuclei(table, gamma, carrier, peaks, step_ms):
    species = {
        name: (ppm, 0.1, parts) for (name, ppm), (_, _, parts) in zip(peaks.items(), BRAIN.values(), strict=False)
    }
    scan = stepped(species, 1 + step_ms * np.arange(128), 8, mhz=3 * gamma, carrier=carrier)
    maps = pixels(scan.reconstruct(peaks__table=table))
    assert error(maps, [phantoms.picture(SHAPE, 2, parts, True) for _, _, parts in species.values()]) < 0.07


@pytest.fixture
def press(data, tmp_path):
    arrays, scan = np.load(data / "spectra" / "brain-press-3t.npz"), RawScan((1, 1))
    scan.header.experimentalConditions.H1resonanceFrequency_Hz = int(arrays["larmor_hz"])
    for average in range(2):
        scan.add(
            np.outer([1, 0.5j], arrays["fid"]),
            sample_time_us=1e6 / arrays["bandwidth_hz"],
            average=average,
            center_sample=0,
        )
    return scan


def test_a_real_fid(press):
    result = press.reconstruct()
    assert [float(image.meta["ChemicalShift_ppm"]) for image in result.series()] == pytest.approx(
        [2.01, 3.03, 3.2], abs=0.02
    )
    (spectrum,) = result.series(400)
    ppm = float(spectrum.meta["FirstPpm"]) + float(spectrum.meta["PpmStep"]) * np.arange(spectrum.channels)
    real = spectrum.data.real.ravel()
    for at in (2.01, 3.03, 3.2):
        assert ppm[np.argmax(real * (np.abs(ppm - at) < 0.08))] == pytest.approx(at, abs=0.02)
    assert ppm[real.argmax()] == pytest.approx(2.01, abs=0.02)


def test_a_single_voxels_images_conform(press, tmp_path):
    mrdnode("recon", press.save(tmp_path / "raw"), "-o", tmp_path / "out.h5", "-c", "single-voxel")
    assert "0 errors, 0 warnings" in mrdnode("check", tmp_path / "out.h5", "--strict").out


@pytest.mark.slow
def test_nifti_mrs_loads_in_its_own_package_and_the_picture_is_drawn(press, tmp_path):
    for number, scan in enumerate((press, stepped())):
        options = ["--set=spectral_hypr.composite=none"] * number
        mrdnode("recon", scan.save(tmp_path / "raw"), "-o", tmp_path / f"{number}.nii.gz", *options)
        mrdnode("recon", tmp_path / "raw", "-o", tmp_path / f"{number}.png", *options)
        file = NIFTI_MRS(str(tmp_path / f"{number}.nii.gz"))
        validate_nifti_mrs(file)
        fid = file[:][file.shape[0] // 2, file.shape[1] * 3 // 4, 0]
        ppm = 4.7 + np.fft.fftfreq(len(fid), file.dwelltime) / file.spectrometer_frequency[0]
        assert ppm[np.abs(np.fft.fft(fid)).argmax()] == pytest.approx(2.01, abs=0.02)
        with Picture.open(tmp_path / f"{number}.png") as picture:
            assert picture.width > 600
    assert file.shape == (32, 28, 1, 512)


def test_a_plain_series_as_nifti_keeps_its_place_in_the_patient(tmp_path):
    scan, axes = (
        RawScan(SHAPE, step_1=28, slice=2),
        {"read_dir": (0, 0.6, 0.8), "phase_dir": (1, 0, 0), "slice_dir": (0, 0.8, -0.6)},
    )
    for number in range(2):
        for line, values in enumerate(
            cartesian_lines(SHAPE, 1, parts=[((0.25, -0.25, 0), (0.02, 0.02, 1), 1 + number)])
        ):
            scan.add(values, step_1=line, slice=number, position=(5, 8 * number, 30 - 6 * number), **axes)
    mrdnode("recon", scan.save(tmp_path / "raw"), "-o", tmp_path / "out.nii")
    file = nibabel.load(tmp_path / "out.nii")
    voxel = np.unravel_index(file.get_fdata().argmax(), file.shape)
    assert (file.affine @ [*voxel, 1])[:3] * [-1, -1, 1] == pytest.approx(
        [5 - 14, 8 + 16 * 0.6, 24 + 16 * 0.8], abs=0.01
    )
