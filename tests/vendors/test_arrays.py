import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest

import mrdnode as api
from support import phantoms
from support.commands import mrdnode, refusal
from support.scans import RawScan, xsd
from support.vendor_files import correlation, main_images, phantom_kspace


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def bart(tool):
    return lambda line: subprocess.run([tool("bart"), *line.split()], check=True, capture_output=True, text=True).stdout


def write_cfl(name, array):
    np.asfortranarray(array, np.complex64).T.tofile(f"{name}.cfl")
    np.savetxt(f"{name}.hdr", [array.shape], "%d", header="Dimensions")


def read_cfl(name):
    sizes = Path(f"{name}.hdr").read_text().splitlines()[1].split()
    return np.fromfile(f"{name}.cfl", np.complex64).reshape([int(size) for size in sizes], order="F")


def test_a_round_trip_keeps_every_sample_of_every_dimension():
    sizes = (5, 6, 3, 2, 1, 2, 2, 1, 1, 1, 2, 2, 1, 3, 2, 1)
    array = np.random.default_rng(0).normal(size=(*sizes, 2)).astype(np.float32).view(np.complex64)[..., 0]
    array[:, 0] = 0
    write_cfl("in", array)
    mrdnode("convert", "in.cfl", "-o", "between.h5")
    mrdnode("convert", "between.h5", "-o", "out.cfl")
    assert np.array_equal(read_cfl("out"), array)


def test_bart_makes_our_image_from_the_k_space_that_we_write(bart, data):
    fid = data / "vendors/bruker/rare/fid"
    mrdnode("convert", fid, "-o", "kspace.cfl")
    mrdnode("recon", fid, "-o", "ours.cfl")
    bart("fft -iu 3 kspace coils")
    bart("rss 8 coils theirs")
    assert float(bart("nrmse theirs ours")) < 1e-4


def test_barts_phantom_is_read_on_a_grid_and_on_spokes(bart):
    for line in ("phantom -k -s 4 -x 32 grid", "fft -i 3 grid coils", "rss 8 coils truth"):
        bart(line)
    truth = np.abs(read_cfl("truth")).squeeze().T
    assert correlation(main_images("grid.hdr")[0].data, truth) > 0.9999
    for line in ("traj -r -x 64 -y 64 wide", "scale 0.5 wide path", "phantom -k -s 4 -t path spokes"):
        bart(line)
    assert "needs their trajectory beside it as spokes_traj.cfl" in refusal("info", "spokes.cfl")
    bart("copy path spokes_traj")
    assert correlation(main_images("spokes.cfl")[0].data, truth) > 0.95
    mrdnode("convert", "spokes.cfl", "-o", "again.cfl")
    assert float(bart("nrmse spokes again")) == 0
    assert float(bart("nrmse spokes_traj again_traj")) < 1e-6


def test_noise_and_reference_lines_survive_a_round_trip(data):
    original = data / "raw/siemens-grappa-r3.h5"
    mrdnode("convert", original, "-o", "scan.cfl")
    mrdnode("convert", "scan.cfl", "-o", "back.h5")
    with h5py.File(original) as before, h5py.File("back.h5") as after:
        samples = [np.concatenate(file["dataset/data"]["data"]) for file in (before, after)]
    assert np.array_equal(*(np.sort(each[each != 0]) for each in samples))


def test_arrays_that_cannot_be_read_give_the_cause(tmp_path):
    write_cfl("maps", np.ones((4, 4, 1, 2, 2)))
    assert "2 entries along dimension 4" in refusal("info", "maps.cfl")
    (tmp_path / "maps.cfl").write_bytes(bytes(100))
    assert "cut short" in refusal("info", "maps.cfl")
    (tmp_path / "maps.hdr").unlink()
    assert "needs maps.hdr beside it" in refusal("info", "maps.cfl")


def test_neither_file_of_an_array_appears_if_one_is_in_the_way(data, tmp_path):
    (tmp_path / "out.hdr").write_text("mine")
    assert "out.hdr exists" in refusal("convert", data / "vendors/bruker/rare/fid", "-o", "out.cfl")
    assert [path.name for path in tmp_path.iterdir()] == ["out.hdr"]


def test_an_array_that_is_named_by_its_header_is_not_replaced():
    write_cfl("in", np.ones((4, 4)))
    assert "is the input" in refusal("recon", "in.hdr", "-o", "in.cfl", "--force")


@pytest.mark.parametrize("is_image", [False, True])
def test_an_image_is_doubted_as_a_k_space(is_image):
    write_cfl("in", phantoms.picture((24, 32)) if is_image else phantom_kspace((24, 32), 1)[:, 0])
    assert ("is it an image" in mrdnode("info", "in.cfl").err) == is_image


def write_fastmri(kspace):
    """As in the knee set, the header's limits are of the lines before padding, and its fields of view are rounded."""
    header = RawScan((40, 32), encoded=(48, 64), step_1=(0, 43, 22)).made_by("SIEMENS").header
    header.encoding[0].encodedSpace.fieldOfView_mm.y *= 1.012
    with h5py.File("knee.h5", "w") as file:
        file["kspace"], file["ismrmrd_header"] = kspace, xsd.ToXML(header)
    return "knee.h5"


@pytest.mark.parametrize("coils", [1, 4])
def test_fastmri_gives_the_crop_that_the_set_has_as_its_reference(coils):
    kspace = phantom_kspace((48, 64), coils).transpose(1, 2, 0)
    slices = np.array([kspace, 2 * kspace])
    result = api.reconstruct(write_fastmri(slices if coils > 1 else slices[:, 0]))
    truth = phantoms.picture((48, 64), coils)[4:44, 16:48]
    assert result.array().data == pytest.approx(np.array([truth, 2 * truth]), abs=1e-3)
    assert "--header read_dir=" in " ".join(result.warnings)


def test_a_masked_fastmri_file_is_unfolded():
    lines = np.arange(48)
    kspace = phantom_kspace((48, 64), 4).transpose(1, 2, 0) * ((lines % 2 == 1) | (abs(lines - 24) < 8))
    assert (
        correlation(main_images(write_fastmri(kspace[None]))[0].data, phantoms.picture((48, 64), 4)[4:44, 16:48])
        > 0.995
    )
