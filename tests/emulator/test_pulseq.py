"""Reading Pulseq files, and the counters that their k-space gives."""

import math
import time
from copy import copy
from itertools import product

import numpy as np
import pypulseq as pp
import pytest
from emulated import Emulated, images_of
from hypothesis import given
from hypothesis import strategies as st
from pulseq_cases import BALL
from pypulseq.compress_shape import compress_shape

from mrdnode.core import ChainError, Flag, Image
from mrdnode.emulator.pulseq.events import PulseqSequence
from mrdnode.emulator.pulseq.text import PulseqText
from mrdnode.node.emulation import progress_lines
from mrdnode.node.inputs.pulseq_files import PulseqFile
from support.commands import mrdnode, refusal
from support.phantoms import error
from support.scans import read_images

SYSTEM = pp.Opts(max_grad=38, grad_unit="mT/m", max_slew=145, slew_unit="T/m/s")
QUIET = {"coils": 1, "array": "uniform", "noise": 0}
FILE = """[VERSION]
major 1
minor 5
revision 1
[DEFINITIONS]
BlockDurationRaster 1e-05
GradientRasterTime 1e-05
RadiofrequencyRasterTime 1e-06
[BLOCKS]
1 10 1 0 0 0 0 3
2 100 0 0 0 0 0 2
3 40 0 1 0 0 1 1
[RF]
1 2500 1 2 0 50 0 0 0 0 0 e
[TRAP]
1 100000 100 200 100 0
[ADC]
1 8 25000 100 0 0 0 0 0
[EXTENSIONS]
1 1 1 0
2 2 1 0
3 3 1 0
extension ROTATIONS 1
1 0.866025 0 0 0.5
extension DELAYS 2
1 0 -1000 2 TE
extension RF_SHIMS 3
1 2 1 0 1 0
[SHAPES]
shape_id 1
num_samples 100
1
0
0
97
shape_id 2
num_samples 100
0
0
98
"""


@pytest.fixture
def written(tmp_path):
    def write(old="", new=""):
        assert old in FILE
        (tmp_path / "s.seq").write_text(FILE.replace(old, new))
        return tmp_path / "s.seq"

    return write


def test_a_rotation_turns_x_towards_y(written):
    along_per_mm = (5 + 2.5 * (np.arange(8) + 0.5)) / 1e3
    assert PulseqFile.read(written()).k_per_mm == pytest.approx(np.outer(along_per_mm, [0.5, 0.75**0.5, 0]), abs=1e-6)


def test_an_oversampled_gradient_has_two_samples_to_a_raster_step(written):
    """Its 79 samples are a triangle of 400 µs, whose area grows as t² to its peak."""
    shape = "\n".join(str(1 - abs(step - 40) / 40) for step in range(1, 80))
    file = written("[TRAP]\n1 100000 100 200 100 0", "[GRADIENTS]\n1 100000 0 0 3 -1 0")
    file.write_text(f"{file.read_text()}shape_id 3\nnum_samples 79\n{shape}")
    times_s = 100e-6 + 25e-6 * (np.arange(4) + 0.5)
    assert np.linalg.norm(PulseqFile.read(file).k_per_mm[:4], axis=1) == pytest.approx(100 * times_s**2 / 400e-6)


def test_a_soft_delay_follows_its_setting(written):
    def signal(**settings):
        return np.abs(Emulated(written(), subject=BALL, receiver=QUIET, **settings).readouts.data[0, 0, 0])

    assert signal(sequence__soft_delays_ms={"TE": 44}) / signal() == pytest.approx(math.exp(-20 / 80), rel=1e-3)
    with pytest.raises(ChainError, match=r"s.seq:26: TE must be at least 2 ms, not 1"):
        signal(sequence__soft_delays_ms={"TE": 1})
    with pytest.raises(ChainError, match="unknown soft delay 'TI'"):
        signal(sequence__soft_delays_ms={"TI": 1})


def test_rf_shims_weigh_the_transmit_channels(written):
    def signal(shim, x_mm=0):
        ball = {"kind": "ball", "radius_mm": 3, "centre_mm": [x_mm, 0, 0]}
        return Emulated(written("1 2 1 0 1 0", shim), subject=ball, receiver=QUIET).readouts.data[0, 0, 0]

    whole = signal("1 2 1 0 1 0")
    assert signal("1 2 0.5 1 0.5 1") / whole == pytest.approx(math.sqrt(0.5) * np.exp(-1j), abs=0.005)
    assert abs(signal("1 2 1 0 1 3.14159") / whole) < 0.01
    assert abs(signal("1 2 1 0 1 3.14159", 50) / whole) == pytest.approx(math.sin(math.pi / 6), rel=0.02)


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("minor 5", "minor 6", ":1: the format is 1.6"),
        ("extension ROTATIONS", "extension WOBBLE", ":23: the extension WOBBLE cannot be played"),
        ("[BLOCKS]", "RequiredExtensions WOBBLE\n[BLOCKS]", ":9: the extension WOBBLE cannot be played"),
        ("0 0 1 1\n[RF]", "0 0 7 1\n[RF]", ":12: it uses entry 7 of [ADC]"),
        ("2500 1 2", "2500 1 9", ":14: it uses shape 9"),
        ("200 100 0", "200 100", ":16: 5 values, where [TRAP] has 6"),
        ("100 200", "100 -200", ":16: 'flat' in [TRAP] is negative"),
        ("1 1 1 0", "1 1 1 1", ":20: the list of extensions runs in a circle"),
        ("0.866025", "2", ":24: a rotation's quaternion"),
        ("0\n98\n", "", ":36: shape 2 does not unpack to its 100 samples"),
        ("3 40", "3 20", ":12, block 3: the x gradient ends at 400 µs"),
        ("[TRAP]", "[TRAPS]", ":15: '[TRAPS]' is not a section"),
    ],
)
def test_a_damaged_file_is_named_with_its_line(written, tmp_path, old, new, named):
    assert f"s.seq{named}" in refusal("scan", written(old, new), "-o", tmp_path / "raw.h5")


@given(st.integers(0, len(FILE.split(" ")) - 1), st.sampled_from(["", "0", "-1", "3", "1e9", "0.5", "x", "\n", "nan"]))
def test_any_damage_is_read_or_refused(place, word):
    words = FILE.split(" ")
    words[place] = word + words[place][len(words[place].split("\n")[0]) :]
    try:
        blocks = list(PulseqSequence(PulseqText("s.seq", " ".join(words).encode())).blocks({}))
    except ChainError as problem:
        assert str(problem).startswith("s.seq")  # noqa: PT017
    else:
        assert all(block.duration_s >= 0 for block in blocks)


@given(st.lists(st.tuples(st.integers(-3, 3), st.integers(1, 6)), min_size=1, max_size=12))
def test_shapes_unpack_as_pypulseq_packed_them(runs):
    shape = np.cumsum(np.repeat(*zip(*runs, strict=True))).astype(float)
    stored = "\n".join(map(str, compress_shape(shape).data))
    text = PulseqText("s.seq", f"{FILE}shape_id 3\nnum_samples {len(shape)}\n{stored}".encode())
    assert text.shapes[3] == pytest.approx(shape, abs=1e-5)


def lobes(**areas):
    return [pp.make_trapezoid(axis, area=area, duration=1e-3, system=SYSTEM) for axis, area in areas.items() if area]


def unlabelled(path, lines, echoes=1, slices_mm=(0,), step=0, orientations=("xyz",)):
    """A gradient echo of 24 × 16 pixels in 192 × 160 mm. `step` lines lie between its echoes."""
    sequence = pp.Sequence(SYSTEM)
    rf, select, rephase = pp.make_sinc_pulse(
        0.2, duration=1e-3, slice_thickness=5e-3, apodization=0.5, system=SYSTEM, return_gz=True
    )
    for (read_axis, phase_axis, slice_axis), line, place_mm in product(orientations, lines, slices_mm):
        read = pp.make_trapezoid(read_axis, flat_area=125, flat_time=0.96e-3, system=SYSTEM)
        rf, select = copy(rf), copy(select)
        rf.freq_offset, select.channel = select.amplitude * place_mm / 1e3, slice_axis
        sequence.add_block(rf, select)
        sequence.add_block(*lobes(**{read_axis: -read.area / 2, phase_axis: line * 6.25, slice_axis: rephase.area}))
        for echo in range(echoes):
            sequence.add_block(pp.scale_grad(read, (-1) ** echo), pp.make_adc(24, dwell=40e-6, delay=read.rise_time))
            sequence.add_block(pp.make_delay(2e-4), *lobes(**{phase_axis: 6.25 * step * (echo > 2)}))
        sequence.add_block(pp.make_delay(5), *lobes(**{slice_axis: 1000}))
    sequence.set_definition("FOV", [0.192, 0.16, 0.005])
    sequence.write(str(path))
    return path


def test_slices_frames_and_lines_without_labels(tmp_path):
    order = [0, 3, -8, 5, -1, 7, 1, -4, 2, -7, 6, -2, 4, -6, -3, -5]
    scan = Emulated(unlabelled(tmp_path / "s.seq", order * 2, slices_mm=(10, -10)), subject=BALL, receiver=QUIET)
    idx = scan.readouts.idx
    assert idx["kspace_encode_step_1"][:32:2].tolist() == [line + 8 for line in order]
    assert (idx["slice"].tolist(), idx["repetition"].tolist()) == ([1, 0] * 32, [0] * 32 + [1] * 32)
    assert scan.readouts.headers["position"][:2, 2] == pytest.approx([10, -10], abs=0.05)
    assert scan.score().nrmse < 0.02


@pytest.mark.slow
def test_a_localiser_shows_the_ball_in_each_plane(tmp_path):
    file = unlabelled(tmp_path / "s.seq", range(-8, 8), slices_mm=[8], orientations=["xyz", "yzx", "xzy"])
    images = [item for item in Emulated(file, subject=BALL, receiver=QUIET).run() if isinstance(item, Image)]
    assert np.abs([image.header["slice_dir"] for image in images]).argmax(axis=1).tolist() == [2, 0, 1]
    for image in images:
        header, pixels = image.header, image.data[0, 0]
        y, x = np.average(np.indices(pixels.shape).reshape(2, -1), 1, pixels.ravel() ** 2) - [8, 12]
        found_mm = header["position"] + 8 * x * header["read_dir"] + 10 * y * header["phase_dir"]
        assert found_mm == pytest.approx(np.where(header["slice_dir"], 8, BALL["centre_mm"]), abs=1)


@pytest.mark.slow
def test_a_conjugated_scan_is_read_with_its_file_and_the_reversed_sign(tmp_path):
    file = unlabelled(tmp_path / "s.seq", range(-7, 8))
    raw, images = tmp_path / "raw.h5", tmp_path / "images.h5"
    mrdnode("scan", file, "-o", raw, "--set=sequence.conjugate=true", "--set", f"subject={BALL}")
    mrdnode("recon", raw, "-o", images, "--trajectory", file, "--set=route.spatial_sign=reversed")
    pixels = read_images(images)[0].data[0, 0]
    y, x = np.argwhere(pixels > 0.3 * pixels.max()).mean(axis=0) - np.array(pixels.shape) // 2
    assert [8 * x, 160 / 15 * y] == pytest.approx([20, -12], abs=3)


def test_reference_lines_without_labels(tmp_path):
    scan = Emulated(unlabelled(tmp_path / "s.seq", sorted({*range(-12, 12, 2), -3, -1, 1, 3})), subject=BALL)
    lines = scan.readouts.idx["kspace_encode_step_1"] - 12.0
    assert lines[scan.readouts.flagged(Flag.CALIBRATION)].tolist() == [-3, -1, 1, 3]
    assert lines[scan.readouts.flagged(Flag.CALIBRATION_AND_IMAGING)].tolist() == [-4, -2, 0, 2, 4]
    assert scan.score().nrmse < 0.05


def test_the_echoes_before_an_epi_train_are_for_phase_correction(tmp_path):
    scan = Emulated(unlabelled(tmp_path / "s.seq", [-8], echoes=19, step=1), subject=BALL, receiver=QUIET)
    assert scan.readouts.flagged(Flag.PHASE_CORRECTION).tolist() == [True] * 3 + [False] * 16
    assert scan.readouts.flagged(Flag.REVERSE).tolist() == [False, True] * 9 + [False]
    assert scan.score().nrmse < 0.1


def test_the_stock_chain_finds_water_and_fat_in_an_unlabelled_echo_train(tmp_path):
    file = unlabelled(tmp_path / "s.seq", range(-8, 8), echoes=4)
    scan = Emulated(file, receiver__coils=2, scanner="1.5T", placement__rotation_deg=[0, 0, 90])
    assert scan.readouts.idx["contrast"][:5].tolist() == [0, 1, 2, 3, 0]
    results = scan.run("water-fat")
    water, fat = (image.data[0, 0] for image in images_of(results))
    assert fat[5:11, 6:18].mean() < 0.1 * water[5:11, 6:18].mean()
    assert fat[[1, 15], 9:15].mean() > 3 * fat[5:11, 6:18].mean()
    assert not any("frequency is reversed" in getattr(item, "text", "") for item in results)


def test_conjugating_turns_k_round_and_leaves_the_picture(tmp_path):
    file = unlabelled(tmp_path / "s.seq", range(-7, 8))
    plain, turned = (Emulated(file, subject=BALL, receiver=QUIET, sequence__conjugate=each) for each in (False, True))
    assert np.array_equal(turned.readouts.data, plain.readouts.data.conj())
    assert np.array_equal(turned.readouts.trajectory, -plain.readouts.trajectory)
    assert error(images_of(turned.run())[0].data, images_of(plain.run())[0].data) < 1e-4


@pytest.mark.slow
def test_phase_encoded_fids_are_csi(tmp_path):
    sequence = pp.Sequence(SYSTEM)
    for y, x in np.ndindex(6, 8):
        sequence.add_block(pp.make_block_pulse(0.5, duration=1e-4))
        sequence.add_block(pp.make_delay(1e-3), *lobes(x=(x - 4) * 6.25, y=(y - 3) / 0.12))
        sequence.add_block(pp.make_adc(256, dwell=5e-4), pp.make_delay(5))
    sequence.set_definition("FOV", [0.16, 0.12, 0.1])
    sequence.write(str(tmp_path / "s.seq"))
    ball = {"kind": "ball", "radius_mm": 12, "centre_mm": [40, -20, 0], "ppm": 2.01}
    naa = images_of(Emulated(tmp_path / "s.seq", subject=ball, receiver__coils=2).run())[0]
    assert naa.meta["Metabolite"] in ("NAA", ["NAA"])
    assert np.unravel_index(naa.data.argmax(), (6, 8)) == (2, 6)


def test_a_long_run_logs_its_progress_and_the_time_left(capsys):
    asked = []
    with progress_lines("Scanning", lambda: asked.append(1) or 0.25, every_s=0.001):
        while not asked:
            time.sleep(0.001)
    assert capsys.readouterr().err.startswith("Scanning: 25% done, about ")
