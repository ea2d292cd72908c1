import numpy as np
import pytest
from PIL import Image as Picture

from mrdnode.core import DataError
from mrdnode.node import reconstruct
from support.commands import mrdnode
from support.fids import SINGLETS, fid, voxel
from support.scans import xsd

WATER = (4.7, 30, 8)
BASELINE = [(1.3, 3, 35), (2.05, 1.2, 30), (2.3, 0.8, 30), (3.0, 0.5, 30), (3.7, 1.5, 40), (2.4, 0.2, 8)]
CARBON = [(171, 1, 8), (183.2, 0.4, 8), (179.4, 0.1, 8), (176.6, 0.15, 8), (161, 0.1, 8)]


def levels(result):
    return {image.meta["Metabolite"]: image.data.item() for image in result.images if "Metabolite" in image.meta}


def told(result, name):
    return np.array([float(image.meta[name]) for image in result.series()])


def test_levels_widths_and_snr_over_a_baseline():
    result = voxel(fid([*SINGLETS, WATER, *BASELINE])).reconstruct()
    assert levels(result) == pytest.approx({"NAA": 1, "Cr": 0.7, "Cho": 0.4}, rel=0.12)
    assert told(result, "LineWidth_Hz") == pytest.approx(6, abs=0.6)
    noise = np.fft.fft(voxel(np.zeros(512)).items[0].data).real.std()
    assert told(result, "SNR")[0] == pytest.approx(np.abs(fid(SINGLETS[:1])).sum() / noise, rel=0.25)
    assert not result.warnings


@pytest.mark.slow
def test_the_uncertainty_is_the_scatter_of_repeated_scans():
    result = voxel(*[fid(SINGLETS, 256)] * 24, noise=0.1).reconstruct()
    found, stated = (told(result, name).reshape(-1, 3) for name in ("Level", "Uncertainty"))
    assert np.sqrt(np.mean(((found - [1, 0.7, 0.4]) / stated) ** 2)) == pytest.approx(1, abs=0.3)


def test_a_peak_that_is_not_there_has_no_level_and_no_ratio():
    result = voxel(fid([*SINGLETS[:2], WATER])).reconstruct()
    assert list(levels(result)) == ["NAA", "Cr"]
    assert [image.meta["Ratio"] for image in result.series(450)] == ["NAA/Cr"]
    assert "no level is reported for Cho" in " ".join(result.notes)


def test_a_peak_of_one_repetition_keeps_its_place_in_all():
    cho = voxel(fid(SINGLETS[:2]), fid(SINGLETS)).reconstruct().series()[2::3]
    assert [image.data.item() for image in cho] == [0, pytest.approx(0.4, rel=0.1)]


def test_noise_has_no_peaks():
    result = voxel(*np.zeros((6, 256))).reconstruct()
    assert not levels(result)
    assert "no level is reported for NAA, Cr, Cho" in result.warnings[0]


def test_split_lines_are_warned_of():
    split = [(ppm + side, level, 3) for ppm, level, _ in SINGLETS for side in (-0.07, 0.07)]
    assert "poor shim" in voxel(fid(split)).reconstruct().warnings[0]


@pytest.mark.parametrize(("turned", "sign"), [(np.asarray, "standard"), (np.conj, "reversed")])
def test_the_peaks_settle_the_sign_and_a_parameter_overrides_it(turned, sign):
    scan = voxel(turned(fid([*SINGLETS, WATER, *BASELINE])))
    result, wrong = scan.reconstruct(), scan.reconstruct(peaks__mirror=sign == "standard")
    assert f"frequency is {sign}, as the known peaks show" in " ".join(result.notes)
    assert levels(result)["NAA"] == pytest.approx(1, rel=0.12)
    assert "as set (peaks.mirror)" in " ".join(wrong.notes)
    assert not levels(wrong)


@pytest.mark.parametrize("named_by", ["frequency", "user parameter", "nothing"])
def test_the_table_follows_the_nucleus(named_by):
    """At 3 T bicarbonate lies where NAA would, and alanine where choline would under the other sign."""
    scan = voxel(fid(CARBON, mhz=32.124, carrier=171), noise=0.01)
    scan.header.acquisitionSystemInformation = xsd.acquisitionSystemInformationType(systemFieldStrength_T=3)
    if named_by == "frequency":
        scan.header.experimentalConditions.H1resonanceFrequency_Hz = 32_124_000
    if named_by == "user parameter":
        entry = xsd.userParameterStringType(name="ResonantNucleus", value="C13")
        scan.header.userParameters = xsd.userParametersType(userParameterString=[entry])
    result = scan.reconstruct()
    assert levels(result)["Lactate"] == pytest.approx(0.4, rel=0.1)
    assert bool(result.warnings) == (named_by == "nothing")


def test_a_nucleus_without_a_table_is_refused():
    scan = voxel(fid(SINGLETS))
    scan.header.acquisitionSystemInformation = xsd.acquisitionSystemInformationType(systemFieldStrength_T=7)
    scan.header.experimentalConditions.H1resonanceFrequency_Hz = 78_830_000
    with pytest.raises(DataError, match=r"11\.26 MHz/T"):
        scan.reconstruct()


def test_a_real_brain(data):
    result = reconstruct(data / "real" / "press-brain.h5")
    assert result.series(450)[1].data.item() == pytest.approx(0.56, rel=0.1)
    assert not result.warnings


@pytest.mark.slow
def test_a_real_water_reference_says_what_it_is(data, tmp_path):
    said = mrdnode("recon", data / "siemens" / "single-voxel.dat", "-o", tmp_path / "water.png").err
    assert "no level is reported for NAA, Cr, Cho" in said
    assert "The strongest line is water" in said
    with Picture.open(tmp_path / "water.png") as picture:
        assert picture.width > 600


@pytest.mark.parametrize("chain", ["spectroscopy", "csi", "spectroscopic-imaging", "water-fat"])
def test_real_carbon_images_give_no_metabolites(data, chain):
    with pytest.raises(DataError):
        reconstruct(data / "real" / "carbon-13-kt.h5", chain)
