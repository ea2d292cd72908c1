"""SDAT, .rda and NIfTI-MRS: a real pair, files of the nifti-mrs package, and files built from the formats' rules."""

import shutil

import numpy as np
import pytest

from mrdnode import reconstruct
from mrdnode.core import Acquisitions, Flag
from mrdnode.formats.sources import open_source
from support import fids, phantoms
from support.commands import mrdnode, refusal

create = pytest.importorskip("nifti_mrs.create_nmrs")

LEVELS = [level for _, level, _ in fids.SINGLETS]
WATER = fids.fid([(4.7, 1000, 7)])
# In RAS, with voxels of 10 × 20 × 30 mm whose first axis points to the front.
AFFINE = np.array([[0, -20, 0, 5], [10, 0, 0, -6], [0, 0, 30, 7], [0, 0, 0, 1.0]])


def noisy(signal, seed=0):
    return signal + 0.01 * phantoms.complex_noise(np.random.default_rng(seed), *signal.shape)


def read(path):
    with open_source(path) as source:
        return source.header()[0], Acquisitions.join(list(source.messages)), [each.text for each in source.remarks]


def levels(result):
    return np.array([image.data.squeeze() for image in result.series(0)])


def nifti_mrs(path, ours, tags=(), affine=AFFINE, mhz=fids.MHZ, nucleus="1H", **fields):
    """The package takes the sign that we use, and stores the conjugate."""
    ours = ours.astype(np.complex64)
    file = create.gen_nifti_mrs(ours, fids.DWELL_S, mhz, nucleus, affine, [*tags, None, None, None][:3])
    for name, value in fields.items():
        file.add_hdr_field(name, value)
    file.save(path)
    return path


def rda(path, voxels, **changes):
    """Of `voxels[y, x, time]`, 20 mm along the rows and 40 mm along the columns."""
    entries = {
        "PatientName": "Müller^Jo",
        "PatientBirthDate": "19610203",
        "DwellTime": 1000,
        "MRFrequency": "127,73",
        "Nucleus": "1H",
        "VectorSize": voxels.shape[2],
        **{f"CSIMatrixSize[{axis}]": size for axis, size in enumerate((*voxels.shape[1::-1], 1))},
        "SliceThickness": 15,
        "PixelSpacingRow": 40,
        "PixelSpacingCol": 20,
        "PositionVector[0]": 10,
        "PositionVector[1]": -20,
        "RowVector[0]": -1,
        "ColumnVector[1]": 1,
    }
    lines = [">>> Begin of header <<<", *(f"{key}: {value}" for key, value in (entries | changes).items())]
    path.write_bytes("\r\n".join([*lines, ">>> End of header <<<", ""]).encode("latin-1") + voxels.conj().tobytes())
    return path


@pytest.fixture
def press(data, tmp_path):
    """A copy of the real pair, with names in mixed case."""
    for name in ("press_act.SDAT", "PRESS_ACT.spar", "Press_Ref.sdat", "press_ref.SPAR"):
        shutil.copyfile(data / "vendors" / "philips" / name.lower(), tmp_path / name)
    return tmp_path / "press_act.SDAT"


def edit(spar, old, new):
    text = spar.read_text()
    assert old in text
    spar.write_text(text.replace(old, new))


def test_an_sdat_has_the_samples_of_another_converter_after_its_water_reference(data, press):
    header, readouts, _ = read(press)
    assert readouts.flagged(Flag.CALIBRATION).tolist() == [True, False]
    np.testing.assert_allclose(readouts.data[1:], read(data / "real" / "press-brain.h5")[1].data, rtol=1e-6)
    assert readouts.headers["position"][1] == pytest.approx([-6.689, 30.431, 33.870], abs=1e-3)
    assert readouts.headers["slice_dir"][1] == pytest.approx([0, np.sin(np.radians(4.5056)), 0.99691], abs=1e-4)
    assert (header.sequenceParameters.TE, header.measurementInformation.patientPosition.value) == ([35], "HFS")
    assert np.array_equal(read(press.with_name("PRESS_ACT.spar"))[1].data, readouts.data)


@pytest.mark.slow
def test_an_sdat_gives_the_same_levels_and_their_share_of_water(data, press):
    result = reconstruct(press)
    assert levels(result) == pytest.approx(levels(reconstruct(data / "real" / "press-brain.h5")), rel=1e-4)
    # Three protons of NAA at about 12 mM, against two of water at about 36 M.
    assert float(result.series(0)[0].meta["LevelOverWater"]) == pytest.approx(5e-4, rel=0.3)
    assert not result.warnings


@pytest.mark.slow
@pytest.mark.parametrize("name", ["vendors/philips/press_ref.sdat", "siemens/single-voxel.dat"])
def test_a_real_water_reference_gives_a_spectrum_of_water_and_no_metabolite(data, name):
    result = reconstruct(data / name)
    assert not [image for image in result.images if "Metabolite" in image.meta]
    top = max(result.series(400), key=lambda image: image.data.real.max())
    ppm = float(top.meta["FirstPpm"]) + float(top.meta["PpmStep"]) * top.data.real.argmax()
    assert ppm == pytest.approx(4.7, abs=0.03)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("samples : 2048", "samples : 1024", "is not the scan that PRESS_ACT.spar describes"),
        ("rows : 1", "rows : 2", "cut short"),
        ("sample_frequency : 2000", "", "no number for sample_frequency"),
        ('phase_encoding_enable : "no"', 'phase_encoding_enable : "yes"', "MRSI"),
        ("spec_col_extension :[sec]", "spec_col_extension :[Hz]", "processed spectrum"),
        ("nucleus : 1H", "nucleus : 99X", "nucleus '99X'"),
    ],
)
def test_an_sdat_that_cannot_be_read_gets_the_cause(press, old, new, cause):
    edit(press.with_name("PRESS_ACT.spar"), old, new)
    assert cause in refusal("convert", press, "-o", press.with_name("out.h5"))


def test_side_files_that_are_missing_or_of_another_scan_are_named(press):
    edit(press.with_name("press_ref.SPAR"), "ap_off_center : 30", "ap_off_center : 20")
    _, readouts, remarks = read(press)
    assert len(readouts) == 1
    assert "belongs to another scan" in remarks[0]
    press.with_name("PRESS_ACT.spar").unlink()
    assert "needs press_act.SPAR" in refusal("info", press)


@pytest.mark.parametrize("naa", [(1, 1, 1, 1), (1, 0, 1, 0), (1, 1, 0, 0), (1, -1, 1, -1)])
def test_rows_are_averages_unless_they_take_turns(press, naa):
    rows = np.array(
        [fids.fid([(2.01, level, 6), (3.03, 0.7, 6), (4.7, 30, 8)], 2048, dwell_s=5e-4) for level in naa * 4]
    )
    halves = (4 * noisy(rows)).astype(np.complex64).view("<u2").reshape(-1, 2)
    press.write_bytes(halves[:, ::-1].tobytes())
    edit(press.with_name("PRESS_ACT.spar"), "rows : 1", "rows : 16")
    if len(set(naa)) > 1:
        assert "spectral editing" in refusal("info", press)
    else:
        assert read(press)[1].idx["average"][1:].tolist() == list(range(16))


def test_an_rda_gives_its_levels_where_its_voxel_lies(tmp_path):
    result = reconstruct(
        rda(tmp_path / "scan", noisy(fids.fid(fids.SINGLETS))[None, None]), settings={"peaks.mirror": False}
    )
    assert levels(result) == pytest.approx(LEVELS, rel=0.03)
    image = result.series(0)[0]
    assert (list(image.position), list(image.field_of_view), list(image.read_dir)) == (
        [0, 0, 0],
        [20, 40, 15],
        [-1, 0, 0],
    )


def test_personal_fields_are_read_and_anonymize_drops_them(tmp_path):
    path = rda(tmp_path / "in.rda", fids.fid(fids.SINGLETS)[None, None], Nucleus="31P")
    subject = read(path)[0].subjectInformation
    assert (subject.patientName, str(subject.patientBirthdate)) == ("Müller^Jo", "1961-02-03")
    mrdnode("check", path)
    mrdnode("convert", path, "-o", tmp_path / "out.h5", "--anonymize")
    header = read(tmp_path / "out.h5")[0]
    assert header.subjectInformation is None
    assert header.userParameters.userParameterString[0].value == "31P"


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rda", "nifti", "nifti of Siemens"])
def test_each_voxel_of_spectroscopic_imaging_keeps_its_place(tmp_path, kind):
    weights = np.random.default_rng(1).uniform(0.5, 1.5, (5, 6))
    voxels = noisy(weights[..., None] * fids.fid(fids.SINGLETS, 256))
    if kind == "rda":
        path, middle_mm = rda(tmp_path / "in.rda", voxels), [10 - 3.5 * 20, -20 + 2.5 * 40, 0]
    else:
        vendor = {"Manufacturer": "Siemens"} if "Siemens" in kind else {}
        path, middle_mm = nifti_mrs(tmp_path / "in.nii", voxels.swapaxes(0, 1)[:, :, None], **vendor), [35, -24, 7]
    result = reconstruct(path, settings={"peaks.mirror": False})
    np.testing.assert_allclose(levels(result)[0], weights, rtol=0.05)
    assert list(result.series(0)[0].position) == pytest.approx(middle_mm)


@pytest.mark.parametrize(
    "tags",
    [("DIM_COIL", "DIM_DYN", "DIM_EDIT"), ("DIM_EDIT", "DIM_COIL", "DIM_DYN"), ("DIM_DYN", "DIM_EDIT", "DIM_COIL")],
)
def test_the_further_axes_of_nifti_mrs_count_in_any_order(tmp_path, tags):
    named = ["DIM_COIL", "DIM_DYN", "DIM_EDIT"]
    ours = phantoms.complex_noise(np.random.default_rng(0), 16, 3, 4, 2).astype(np.complex64)
    stored = ours.transpose(0, *(1 + named.index(tag) for tag in tags))[None, None, None]
    _, readouts, remarks = read(nifti_mrs(tmp_path / "in.nii.gz", stored, tags))
    assert len(readouts) == 8
    for samples, idx in zip(readouts.data, readouts.idx, strict=True):
        assert np.array_equal(samples.T, ours[:, :, idx["average"], idx["set"]])
    assert any("editing conditions" in remark for remark in remarks)


def test_a_water_reference_gives_the_share_of_water_and_undoes_eddy_currents(tmp_path):
    eddy = np.exp(2j * np.exp(-np.arange(512) / 40))
    scan = nifti_mrs(tmp_path / "sub-1_svs.nii.gz", noisy(eddy * fids.fid(fids.SINGLETS))[None, None, None])
    water = nifti_mrs(tmp_path / "water.nii.gz", noisy(eddy * WATER)[None, None, None])
    settings = {"fid.eddy_currents": True, "peaks.mirror": False}
    given = reconstruct(scan, calibration=water, settings=settings)
    water.rename(tmp_path / "sub-1_mrsref.nii.gz")
    for result in (given, reconstruct(scan, settings=settings)):
        shares = [float(image.meta["LevelOverWater"]) for image in result.series(0)]
        assert shares == pytest.approx(np.array(LEVELS) / 1000, rel=0.03)
    assert levels(reconstruct(scan)) != pytest.approx(LEVELS, rel=0.03)


def test_the_stated_carrier_is_used_and_an_unstated_place_is_said(tmp_path):
    signal = noisy(fids.fid(fids.SINGLETS, carrier=3.0))[None, None, None]
    result = reconstruct(nifti_mrs(tmp_path / "in.nii", signal, affine=None, SpecFreqChemShift=4.5, RxOffset=-1.5))
    assert levels(result) == pytest.approx(LEVELS, rel=0.03)
    assert "--header encoding.reconSpace.fieldOfView_mm.x" in " ".join(result.warnings)


@pytest.mark.slow
def test_our_own_export_is_read_again(tmp_path):
    raw = fids.voxel(fids.fid(fids.SINGLETS)).save(tmp_path / "raw.h5")
    mrdnode("recon", raw, "-o", tmp_path / "out.nii.gz", "--set", "spectra.broadening_hz=0")
    assert levels(reconstruct(tmp_path / "out.nii.gz")) == pytest.approx(LEVELS, rel=0.05)


def test_what_is_cut_short_or_not_covered_is_named(tmp_path):
    pair = np.stack([noisy(WATER)] * 2, axis=1)[None, None, None]
    cases = {
        "ISIS": nifti_mrs(tmp_path / "isis.nii", pair, ["DIM_ISIS"]),
        "k-space": nifti_mrs(tmp_path / "k.nii", pair, ["DIM_DYN"], kSpace=[True, True, False]),
        "in 3D": rda(tmp_path / "3d.rda", WATER[None, None], **{"CSIMatrixSize[2]": 2}),
    }
    for cause, path in cases.items():
        assert cause in refusal("convert", path, "-o", tmp_path / "out.h5")
    whole = [nifti_mrs(tmp_path / name, pair, ["DIM_DYN"]) for name in ("cut.nii", "zipped.nii.gz")]
    for path in [*whole, rda(tmp_path / "cut.rda", WATER[None, None])]:
        path.write_bytes(path.read_bytes()[:-100])
        assert "cut short" in refusal("convert", path, "-o", tmp_path / "out.h5")
