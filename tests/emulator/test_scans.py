import json
import subprocess
import time

import nibabel
import numpy as np
import pytest
import scipy.ndimage
from emulated import Emulated
from PIL import Image as Picture

from mrdnode.core import Acquisitions, Flag, Image
from mrdnode.emulator.coils import biot_savart
from mrdnode.emulator.protocol import load_protocol
from mrdnode.emulator.scan import EmulatedScan
from mrdnode.formats.mrd.header import write_header
from support.commands import mrdnode
from support.phantoms import correlation, error
from support.scans import ismrmrd, read_images

SLICE = {"kind": "cartesian", "matrix": [48, 40], "fov_mm": [240, 220], "dwell_us": 8}
VOLUME = {**SLICE, "matrix": [24, 20], "partitions": 16, "thickness_mm": 200}
QUICK = ["--set", f"sequence={SLICE}", "--set", "receiver={coils: 2, noise: 1e-4}", "--set", "subject.lipid=0"]


def main_image(results):
    return next(item for item in results if isinstance(item, Image))


def test_the_field_of_a_loop_on_its_axis():
    turns = np.linspace(0, 2 * np.pi, 200)
    loop = 30 * np.stack([np.zeros(200), np.cos(turns), np.sin(turns)], axis=1)
    field = biot_savart(loop[None], np.array([[40.0, 0, 0]]), 0.0)
    assert field[0, 0] == pytest.approx(2 * np.pi * 30**2 / 50**3, rel=1e-3)


def test_the_noise_scan_has_the_stated_level_and_correlation():
    scan = Emulated("cartesian", sequence=SLICE, receiver={"coils": 32, "noise": 0.01, "noise_correlation": 0.4})
    noise = Acquisitions.join([item for item in scan.messages if isinstance(item, Acquisitions)])
    samples = np.hstack(list(noise[noise.flagged(Flag.NOISE)].data))
    assert samples[0].real.std() == pytest.approx(0.01 * np.sqrt(4 / 5), rel=0.05)
    assert np.abs(np.diag(np.corrcoef(samples), 1)).mean() == pytest.approx(0.4, abs=0.02)


def test_the_seed_alone_decides_the_samples():
    first, again, other = (Emulated("cine", seed, sequence=SLICE).stream() for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize(
    "settings",
    [
        {"sequence": {**SLICE, "slices": 2}},
        {"sequence": VOLUME},
        {"sequence": {"kind": "radial", "matrix": 48, "fov_mm": 240, "views": 80}},
        {"sequence": {"kind": "radial-3d", "matrix": 20, "fov_mm": 240, "views": 700, "dwell_us": 8}},
        {"sequence": {**SLICE, "fov_mm": [320, 240]}, "subject": {"kind": "chest", "heart_motion": 0, "fat_ppm": 4.7}},
    ],
    ids=["slices", "volume", "radial", "radial-3d", "chest"],
)
def test_a_fully_sampled_scan_gives_its_truth(settings):
    settings = {"subject": {"kind": "brain", "lipid": 0}, "receiver": {"coils": 3, "noise": 1e-5}, **settings}
    result = Emulated("cartesian", **settings).score()
    assert result.nrmse < 0.04
    assert result.missing == 0


def test_an_oblique_off_centre_scan_puts_a_ball_where_it_is():
    centre_mm = np.array([30, -20, 25])
    placement = {"centre_mm": [10, 5, 20], "rotation_deg": [20, -15, 40]}
    subject = {"kind": "ball", "centre_mm": centre_mm.tolist(), "radius_mm": 35}
    scan = Emulated("cartesian", sequence=VOLUME, subject=subject, placement=placement, receiver={"array": "uniform"})
    image = main_image(scan.run())
    pixels, header = image.data[0], image.header
    offsets = (
        np.array(scipy.ndimage.center_of_mass(pixels * (pixels > 0.1 * pixels.max()))) - np.array(pixels.shape) // 2
    )
    axes = np.array([header[name] for name in ("read_dir", "phase_dir", "slice_dir")])
    found_mm = header["position"] + (offsets[::-1] * header["field_of_view"] / header["matrix_size"]) @ axes
    assert found_mm == pytest.approx(centre_mm, abs=1)


def test_a_gradient_delay_moves_the_echo_and_a_b0_offset_turns_it():
    def line(**imperfections):
        settings = {"subject": {"kind": "ball"}, "receiver": {"coils": 1, "noise": 0}, "imperfections": imperfections}
        return Emulated("cartesian", sequence=SLICE, **settings).readouts.data[20, 0]

    plain, late, turned = line(), line(gradient_delay_us=[8, 0, 0]), line(b0_offset_hz=50)
    assert error(late[1:], plain[:-1]) < 1e-3
    assert np.diff(np.angle(turned / plain))[46:50] == pytest.approx(-2 * np.pi * 50 * 8e-6, rel=0.01)


def test_projections_see_a_ball_from_each_angle():
    sequence = {"kind": "projections", "angles_deg": [0, 90], "matrix": 32, "fov_mm": 160, "views": 50, "dwell_us": 8}
    subject = {"kind": "ball", "centre_mm": [30, 10, -40], "radius_mm": 15}
    results = Emulated("radial", sequence=sequence, subject=subject, receiver={"noise": 0}).run("gridding")
    images = [item for item in results if isinstance(item, Image)]
    assert len(images) == 2
    for image in images:
        y, x = (np.array(scipy.ndimage.center_of_mass(image.data[0, 0] > 0.3 * image.data.max())) - 16) * 5
        assert [x, y] == pytest.approx(
            [image.header[axis] @ [30, 10, -40] for axis in ("read_dir", "phase_dir")], abs=3
        )


def test_a_users_nifti_volume_keeps_its_orientation(tmp_path):
    volume = np.zeros((20, 24, 16), np.float32)
    volume[13:17, 4:10, 9:13] = 1  # right, posterior, superior
    nibabel.save(nibabel.Nifti1Image(volume, np.diag([8, 8, 8, 1])), tmp_path / "v.nii.gz")
    scan = Emulated("cartesian", sequence=VOLUME, subject={"kind": "image", "file": str(tmp_path / "v.nii.gz")})
    pixels = main_image(scan.run()).data[0]
    centre = np.array(scipy.ndimage.center_of_mass(pixels > 0.4 * pixels.max())) - [8, 10, 12]
    assert centre * [12.5, 11, 10] == pytest.approx([20, 44, -36], abs=7)


@pytest.mark.slow
def test_a_users_cine_series_beats(data):
    path = data / "anatomy" / "rat-heart-cine.npy"
    frames = np.load(path)
    size = frames.shape[1]
    sequence = {"kind": "cartesian", "matrix": [size, size], "fov_mm": [1.5 * size] * 2, "tr_ms": 6}
    scan = Emulated(
        "cartesian",
        sequence=sequence,
        subject={"kind": "image", "file": str(path)},
        receiver={"array": "uniform", "coils": 1},
    )
    assert correlation(main_image(scan.truth).data, frames.mean(axis=0)) > 0.95


@pytest.mark.slow
def test_arteries_fill_before_veins():
    sequence = {
        "kind": "radial",
        "matrix": 48,
        "fov_mm": 200,
        "thickness_mm": 140,
        "views": 40,
        "tr_ms": 20,
        "frames": 24,
    }
    truth = Emulated("golden-angle", sequence=sequence, receiver={"coils": 1}).truth
    frames, labels = np.stack([item.data for item in truth if item.series == 0]), truth[1]
    peaks = {
        name: frames[:, labels.data == 1 + labels.meta["Regions"].index(name)].mean(axis=1).argmax()
        for name in ("artery 1", "vein 1")
    }
    assert 3 < peaks["artery 1"] < peaks["vein 1"] - 5


def test_realtime_gives_the_same_samples_and_none_early():
    protocol = load_protocol("cartesian", {"sequence": {**SLICE, "tr_ms": 10, "dummies": 1}})
    arrivals = [
        (time.monotonic(), item)
        for item in EmulatedScan(protocol, "a").messages(realtime=True)
        if isinstance(item, Acquisitions)
    ]
    assert arrivals[-1][0] - arrivals[-40][0] > 0.38
    flat_out = [item for item in EmulatedScan(protocol, "a").messages() if isinstance(item, Acquisitions)]
    assert np.array_equal(Acquisitions.join([item for _, item in arrivals]).data, Acquisitions.join(flat_out).data)


@pytest.mark.slow
def test_scan_to_a_file_and_a_server_with_truth_plot_and_score(tmp_path, node, tool):
    raw, truth, images, plot = (tmp_path / name for name in ("raw.h5", "truth.h5", "images.h5", "plot.png"))
    mrdnode("scan", "cartesian", *QUICK, "-o", raw, "--truth", truth, "--plot", plot, "--to", node, "--images", images)
    mrdnode("recon", raw, "-o", tmp_path / "again.h5")
    assert np.array_equal(read_images(images)[0].data, read_images(tmp_path / "again.h5")[0].data)
    result = json.loads(mrdnode("score", images, truth, "--json").out)
    assert result["nrmse"] < 0.03 < 0.9 < result["ssim"]
    with Picture.open(plot) as picture:
        assert np.std(picture) > 10
    with ismrmrd.Dataset(str(raw), mode="r") as file:
        assert file.read_acquisition(16).data.shape == (2, 96)
        assert file.read_waveform(0).data.shape == (5, 40)


def test_the_header_validates(tool):
    header = Emulated("accelerated", sequence={**SLICE, "acceleration": [2, 1]}).header
    command = [tool("xmllint"), "--noout", "--schema", tool("/usr/share/ismrmrd/schema/ismrmrd.xsd"), "-"]
    assert subprocess.run(command, input=write_header(header)).returncode == 0
