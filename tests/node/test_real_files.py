import subprocess

import finufft
import h5py
import numpy as np
import pytest

from mrdnode.node import reconstruct
from support.commands import mrdnode, refusal
from support.phantoms import correlation, scaled_error
from support.scans import pixels, read_images

RAW = [
    "siemens-grappa-r3.h5",
    "lowfield-3d.mrd",
    "radial-phantom-29.h5",
    "radial-phantom-69.h5",
    "jemris-spiral.h5",
    "koma-epi.mrd",
]


@pytest.mark.slow
@pytest.mark.parametrize("name", RAW)
def test_replay_and_server_give_the_same_pixels_in_files_that_ismrmrd_opens(data, node, tmp_path, name):
    mrdnode("recon", data / "raw" / name, "-o", tmp_path / "replay.h5")
    mrdnode("send", data / "raw" / name, "-o", tmp_path / "served.h5", "--to", node)
    (replayed,), (served,) = read_images(tmp_path / "replay.h5"), read_images(tmp_path / "served.h5")
    assert np.array_equal(replayed.data, served.data)
    assert replayed.data.dtype == np.float32


def test_the_spiral_matches_its_authors_image(data):
    with h5py.File(data / "not-raw" / "jemris-spiral-images.h5", "r") as file:
        theirs = file["images/image_1/data"][0]
    assert correlation(pixels(reconstruct(data / "raw" / "jemris-spiral.h5")), theirs) >= 0.99


def stored_readouts(path):
    """Counters, trajectory and samples, straight from h5py."""
    with h5py.File(path, "r") as file:
        rows = file["dataset/data"][:]
    samples = rows["head"]["number_of_samples"][0]
    k, values = (np.stack(rows[name]) for name in ("traj", "data"))
    return rows["head"]["idx"], k.reshape(len(k), samples, -1), values.view(np.complex64).reshape(len(k), -1, samples)


def test_the_low_field_volume_is_the_transform_of_its_lines_by_their_counters(data):
    idx, _, values = stored_readouts(data / "raw" / "lowfield-3d.mrd")
    z, y = idx["kspace_encode_step_2"], idx["kspace_encode_step_1"]
    kspace = np.zeros((z.max() + 1, y.max() + 1, values.shape[2]), complex)
    kspace[z, y] = values[:, 0]
    expected = np.abs(np.fft.fftshift(np.fft.ifftn(kspace)))
    assert correlation(pixels(reconstruct(data / "raw" / "lowfield-3d.mrd")), expected) > 0.999


def test_the_simulated_epi_matches_finufft_on_its_trajectory(data):
    _, k, values = stored_readouts(data / "raw" / "koma-epi.mrd")
    image = pixels(reconstruct(data / "raw" / "koma-epi.mrd"))[0]
    kx, ky = 2 * np.pi * k.reshape(-1, k.shape[2]).T[:2].astype(float)
    expected = finufft.nufft2d1(ky.copy(), kx.copy(), values.ravel().astype(complex), image.shape)
    assert correlation(image, np.abs(expected)) > 0.98


def test_undersampled_lines_through_the_plain_chain_say_why_they_alias(data):
    assert "aliasing" in " ".join(reconstruct(data / "raw" / "siemens-grappa-r3.h5", "cartesian").warnings)


def test_the_reference_generators_phantom_comes_back(tool, tmp_path):
    path = tmp_path / "generated.h5"
    generator = tool("ismrmrd_generate_cartesian_shepp_logan")
    subprocess.run([generator, "-m", "64", "-c", "4", "-n", "0", "-o", path], check=True, capture_output=True)
    with h5py.File(path, "r") as file:
        phantom, maps = (file["dataset"][name][0].view(np.complex64) for name in ("phantom", "csm"))
    assert scaled_error(pixels(reconstruct(path)), np.linalg.norm(maps * phantom, axis=0)) < 1e-4


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("jemris-spiral-images.h5", "images"),
        ("gadgetron-images.h5", "reconstructed images, not raw data"),
        ("protocol-only.h5", "no samples"),
    ],
)
def test_files_that_are_not_raw_data_are_named(data, tmp_path, name, cause):
    assert cause in refusal("recon", data / "not-raw" / name, "-o", tmp_path / "out.h5")
    assert not list(tmp_path.iterdir())
