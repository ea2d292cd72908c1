import numpy as np
import pytest
from brukerapi.jcampdx import JCAMPDX

import mrdnode as api
from mrdnode.formats.images.series import patient_affine
from support import phantoms
from support.commands import mrdnode, refusal
from support.vendor_files import copied, correlation, edit, main_images, phantom_kspace


@pytest.fixture
def rare(data, tmp_path):
    return copied(data / "vendors/bruker/rare", tmp_path / "rare")


@pytest.mark.parametrize("name", ["flash", "rare"])
def test_each_slice_is_the_scanners_own_and_in_its_place(data, tmp_path, name):
    folder = data / "vendors/bruker" / name
    visu = JCAMPDX(folder / "pdata/1/visu_pars")
    theirs = np.fromfile(folder / "pdata/1/2dseq", "<i2").reshape(-1, *visu["VisuCoreSize"].value[::-1])
    images = main_images(copied(folder, tmp_path) / "fid")
    assert sorted(int(image.header["slice"]) for image in images) == list(range(len(theirs)))
    for image in images:
        number, pixels, affine = int(image.header["slice"]), image.data[0, 0], patient_affine(image)
        their_axes, our_axes = visu["VisuCoreOrientation"].value[number].reshape(3, 3)[:2], affine[:3, :2].T
        if abs(their_axes[0] @ our_axes[0]) < 1e-3:
            pixels, our_axes = pixels.T, our_axes[::-1]
        assert correlation(pixels, theirs[number]) > 0.995
        assert our_axes * len(pixels) == pytest.approx(their_axes * visu["VisuCoreExtent"].value[:, None], abs=1e-3)
        assert affine[:3, 3] == pytest.approx(visu["VisuCorePosition"].value[number], abs=1e-3)


def write_parameters(path, **values):
    lines = ["##TITLE=Parameter List, ParaVision 360", "##JCAMPDX=4.24"]
    for name, value in values.items():
        text = value if np.isscalar(value) else f"( {np.size(value)} )\n{' '.join(map(str, np.ravel(value)))}"
        lines.append(f"##${name}={text}")
    path.write_text("\n".join([*lines, "##END=", ""]))


def write_job(folder, scans, shape, lines, order=(0,), slices=1, offsets_mm=(0, 0), **method):
    """ParaVision 360's `scans[scan, coil, sample]`, with pixels of 1 mm. `lines` are `[line, (y, z)]`."""
    (1e4 * scans).astype(np.complex64).view(np.float32).astype("<i4").tofile(folder / "rawdata.job0")
    write_parameters(
        folder / "acqp",
        ACQ_dim=len(shape),
        ACQ_dim_desc=["Spatial"] * len(shape),
        ACQ_jobs=f"( 1 )\n({2 * scans.shape[2]}, 1, 0, {len(scans)}, 101, 50000, {len(scans)}, 1, <job0>)",
        ACQ_ScanPipeJobSettings="( 1 )\n(STORE_processed, STORE_32bit_signed, 1)",
        BYTORDA="little",
        ACQ_phase_factor=1,
        ACQ_obj_order=order,
        ACQ_n_echo_images=len(order) // slices,
        NSLICES=slices,
        NR=1,
        SFO1=400.3,
        ACQ_patient_pos="Head_Prone",
        ACQ_read_offset=[0] * slices,
        ACQ_phase1_offset=[offsets_mm[0]] * slices,
        ACQ_slice_offset=offsets_mm[1] + np.arange(slices),
    )
    stock = {
        "Method": "<Bruker:MGE>",
        "PVM_EncNReceivers": scans.shape[1],
        "PVM_Matrix": shape[::-1],
        "PVM_Fov": shape[::-1],
        "PVM_EncMatrix": shape[::-1],
        "PVM_AntiAlias": [1] * len(shape),
        "PVM_SliceThick": 1,
        "PVM_EffSWh": 50_000,
        "PVM_EncGenSteps1": lines[:, 0],
        "PVM_EncGenSteps2": lines[:, 1],
        "PVM_SPackArrNSlices": [slices],
        "PVM_SPackArrGradOrient": np.eye(3),
    }
    write_parameters(folder / "method", **stock | method)
    return folder / "rawdata.job0"


def test_a_volume_off_centre_is_centred_and_placed(tmp_path):
    shape, (phase_mm, slice_mm) = (8, 12, 16), (3, 2)
    lines = np.stack(np.meshgrid(np.arange(12) - 6, np.arange(8) - 4), axis=-1).reshape(-1, 2)
    # The image's y runs against the phase gradient, and its z along the slice gradient.
    moved = np.exp(-2j * np.pi * lines @ [-phase_mm / 12, slice_mm / 8])
    scans = phantom_kspace(shape, 2).reshape(-1, 2, 16) * moved[:, None, None]
    (image,) = main_images(write_job(tmp_path, scans, shape, lines, offsets_mm=(phase_mm, slice_mm)))
    assert correlation(image.data, phantoms.picture(shape, 2)) > 0.999
    assert image.header["position"].tolist() == [0, -phase_mm, slice_mm]


def test_interleaved_slices_and_bipolar_echoes_are_sorted(tmp_path):
    shape, order = (12, 16), np.array([0, 1, 4, 5, 2, 3])
    scans = phantom_kspace(shape, 1)[:, None] * (1 + order)[:, None, None]
    scans[:, 1::2] = scans[:, 1::2, :, ::-1]
    lines = np.outer(np.arange(12) - 6, [1, 0])
    images = main_images(write_job(tmp_path, scans.reshape(-1, 1, 16), shape, lines, order, 3, EchoAcqMode="allEchoes"))
    truth = phantoms.picture(shape)
    assert len(images) == 6
    for image in images:
        level = 1 + 2 * int(image.header["slice"]) + int(image.header["contrast"])
        assert image.data[0, 0] / 1e4 == pytest.approx(level * truth, abs=0.01)


def test_slices_that_are_acquired_one_after_another_are_refused(tmp_path):
    lines = np.outer(np.arange(12) - 6, [1, 0])
    path = write_job(tmp_path, np.ones((24, 1, 16)), (12, 16), lines, (0, 1), 2, Method="<Bruker:FISP>")
    assert "several lines of one slice" in refusal("info", path)


def test_an_accelerated_scan_is_unfolded_by_its_central_lines(tmp_path):
    shape, steps = (48, 32), np.array([step for step in range(-24, 24) if step % 2 == 0 or abs(step) < 8])
    path = write_job(tmp_path, phantom_kspace(shape, 4)[steps + 24], shape, np.outer(steps, [1, 0]), PVM_EncPpi=[1, 2])
    assert correlation(main_images(path)[0].data, phantoms.picture(shape, 4)) > 0.995


@pytest.mark.parametrize(
    ("method", "named"),
    [
        ("Bruker:DtiEpi", "echo-planar"),
        ("Bruker:UTE3D", "radial"),
        ("Bruker:PRESS", "spectroscopy"),
        ("User:x", "User:x"),
    ],
)
def test_other_methods_are_refused_by_name(rare, method, named):
    for name in ("acqp", "method"):
        edit(rare / name, "Bruker:RARE", method)
    assert named in refusal("info", rare / "fid")


def test_a_method_of_the_users_own_is_doubted(rare):
    for name in ("acqp", "method"):
        edit(rare / name, "Bruker:RARE", "User:myRARE")
    assert "User:myRARE is read as the stock method" in api.reconstruct(rare / "fid").warnings[0]


def test_side_files_in_capitals_or_missing_or_of_another_scan(data, rare):
    (rare / "acqp").rename(rare / "ACQP")
    assert "256 imaging" in mrdnode("info", rare / "method").out
    (rare / "method").unlink()
    assert "needs method beside it" in refusal("info", rare / "fid")
    (rare / "method").write_bytes((data / "vendors/bruker/flash/method").read_bytes())
    assert "of different scans" in refusal("info", rare / "fid")


def test_a_file_of_the_wrong_length_is_named(rare):
    samples = (rare / "fid").read_bytes()
    (rare / "fid").write_bytes(samples * 2)
    assert "too long" in refusal("info", rare / "fid")
    (rare / "fid").write_bytes(samples[: 100 * 1024 + 7])
    assert "cut short" in refusal("info", rare / "fid")
    assert "100 imaging" in mrdnode("info", rare / "fid", "--partial").out


def test_the_other_commands_take_it_and_the_protocols_name_can_go(rare, tmp_path):
    assert "0 errors, 0 warnings" in mrdnode("check", rare / "fid").out
    mrdnode("convert", rare / "fid", "-o", tmp_path / "plain.h5")
    mrdnode("convert", rare / "fid", "-o", tmp_path / "anonymous.h5", "--anonymize")
    assert [b"TurboRARE" in (tmp_path / name).read_bytes() for name in ("plain.h5", "anonymous.h5")] == [True, False]
    assert np.array_equal(api.read(tmp_path / "anonymous.h5").data, api.read(rare / "fid").data)
