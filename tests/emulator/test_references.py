"""Against the signals of other simulators, and on other people's files."""

import numpy as np
import pypulseq as pp
import pytest
import scipy.ndimage
from emulated import Emulated, images_of
from pulseq_cases import BALL, REFERENCES, jemris_error, reference_error

from mrdnode.core import Text
from mrdnode.node.inputs.pulseq_files import PulseqFile
from support.phantoms import error

QUIET = {"coils": 1, "array": "uniform", "noise": 0}
IMAGING = ["demo-grappa", "demo-trufi", "koma-gre-jemris12", "koma-spiral14", "pp-epi", "pp-tse"]
SLOW_IMAGING = ["demo-epi-diffusion", "demo-fast-radial", "demo-rfshim", "demo-zte", "koma-epi100", "koma-spiral15"]
SLOW_IMAGING += ["ml-epi-rs", "pp-epi-se", "pp-mprage", "pp-softdelay", "val-gre-3slice"]


@pytest.fixture
def folder(data):
    return data / "pulseq"


def texts(results):
    return " ".join(item.text for item in results if isinstance(item, Text))


@pytest.mark.parametrize("name", REFERENCES)
def test_mrzeros_signal(folder, name):
    assert reference_error(folder / "reference" / f"{name}.npz") < 0.005


def test_jemris_signal(folder):
    assert jemris_error(folder / "reference") < 0.02


@pytest.mark.parametrize("name", IMAGING + [pytest.param(name, marks=pytest.mark.slow) for name in SLOW_IMAGING])
def test_a_public_sequence_shows_the_ball_at_its_place(folder, name):
    receiver = {"coils": 4} if name == "demo-grappa" else {**QUIET, "noise": 1e-5}
    results = Emulated(folder / "public" / f"{name}.seq", subject=BALL, receiver=receiver).run()
    assert not [item.text for item in results if isinstance(item, Text) and item.level != "info"]
    image = images_of(results)[0]
    pixels, header = image.data[0], image.header
    axes = np.array([header[each] for each in ("read_dir", "phase_dir", "slice_dir")])
    voxel_mm = header["field_of_view"].astype(float) / header["matrix_size"]
    bright = pixels > 0.2 * pixels.max()
    offsets = np.array(scipy.ndimage.center_of_mass(bright)) - np.array(pixels.shape) // 2
    wanted_mm, encoded = axes @ (BALL["centre_mm"] - header["position"]), header["matrix_size"] > 1
    assert (offsets[::-1] * voxel_mm)[encoded] == pytest.approx(wanted_mm[encoded], abs=0.3 * voxel_mm[0])
    middle = bright[len(bright) // 2 + round(wanted_mm[2] / voxel_mm[2]) * encoded[2]]
    assert np.sqrt(middle.sum() * voxel_mm[:2].prod() / np.pi) == pytest.approx(36, abs=max(voxel_mm[0], 2))


@pytest.mark.parametrize("name", ["public/tut-fid", "public/tut-press", "faults/press-as-1.5"])
def test_a_spectrum_has_a_resonance_where_it_belongs(folder, name):
    scan = Emulated(folder / f"{name}.seq", subject={**BALL, "ppm": 2.01, "t2_ms": 150}, receiver__coils=2)
    said = texts(scan.run())
    assert "at 2.010 ppm" in said.split("NAA: ")[1][:60]
    assert "reversed" not in said


def test_a_sequence_without_a_pulse_plays_and_makes_no_image(folder):
    results = Emulated(folder / "public" / "koma-rotation-tiny.seq", subject=BALL).run()
    assert "only noise" in texts(results)
    assert not images_of(results)


@pytest.mark.parametrize("name", ["koma-epi100", "koma-spiral14", "ml-epi-rs", "tut-press", "pp-tse"])
@pytest.mark.filterwarnings("ignore")
def test_the_trajectory_is_pypulseqs(folder, name):
    (sequence := pp.Sequence()).read(str(folder / "public" / f"{name}.seq"), detect_rf_use=True)
    ours_per_m = PulseqFile.read(folder / "public" / f"{name}.seq").k_per_mm * 1e3
    assert np.abs(ours_per_m - sequence.calculate_kspace()[0].T).max() < 0.5


@pytest.mark.parametrize(("ppm", "place_mm"), [(1.3, 0), (4.7, -434.3 / 50)])
def test_a_slice_tuned_to_fat(folder, ppm, place_mm):
    scan = Emulated(folder / "faults" / "slice-tuned-fat.seq", subject={"kind": "ball", "ppm": ppm}, receiver=QUIET)
    (image,) = images_of(scan.run())
    profile = image.data.ravel()
    places_mm = (np.arange(64) - 32) * 1.25 * image.header["read_dir"][2] + image.header["position"][2]
    assert np.average(places_mm, weights=profile**2) == pytest.approx(place_mm, abs=0.5)


def test_rf_phase_counts_the_same_in_the_shape_and_in_the_offset(folder):
    shape, offset = (
        Emulated(folder / "faults" / f"phase-in-{name}.seq", subject=BALL, receiver=QUIET).readouts.data
        for name in ("shape", "offset")
    )
    assert error(shape, offset) < 1e-4


@pytest.mark.slow
def test_the_picture_is_the_same_whichever_way_the_line_label_runs(folder):
    up, down = (
        Emulated(folder / "faults" / f"grappa-ky-{way}.seq", receiver__coils=4, subject__fat_ppm=4.7)
        for way in ("up", "down")
    )
    assert error(images_of(down.run())[0].data, images_of(up.run())[0].data) < 0.03
    assert down.score().nrmse < 0.05


def test_format_1_4_gives_the_balls_profile(folder):
    readouts = Emulated(folder / "faults" / "format-1.4.seq", subject={**BALL, "t2_ms": 1e6}, receiver=QUIET).readouts
    k_per_mm = (np.arange(64) - 31.5) * 5e-3
    x = 2 * np.pi * k_per_mm * 36
    ball = 4 * np.pi * 36**3 * (np.sin(x) - x * np.cos(x)) / x**3 * np.exp(-2j * np.pi * k_per_mm * 20)
    assert error(readouts.data[0, 0] * 1e6, ball) < 0.005


def test_diffusion_gradients_attenuate(folder):
    def peak(diffusion):
        subject = {**BALL, "diffusion_mm2_per_s": diffusion}
        return np.abs(
            Emulated(folder / "public" / "demo-epi-diffusion.seq", subject=subject, receiver=QUIET).readouts.data
        ).max()

    (sequence := pp.Sequence()).read(str(folder / "public" / "demo-epi-diffusion.seq"))
    k_adc, _, (excited_s,), (refocused_s,), adc_s = sequence.calculate_kspace()
    times_s = np.linspace(excited_s, adc_s[np.linalg.norm(k_adc, axis=0).argmin()], 20000)
    moment = sequence.get_gradients()[2].antiderivative()
    k_per_mm = (moment(times_s) - moment(excited_s)) / 1e3
    k_per_mm -= 2 * (times_s > refocused_s) * np.interp(refocused_s, times_s, k_per_mm)
    b_value = np.trapezoid((2 * np.pi * k_per_mm) ** 2, times_s)
    assert b_value > 1000
    assert -np.log(peak(1e-3) / peak(0)) / 1e-3 == pytest.approx(b_value, rel=0.005)
