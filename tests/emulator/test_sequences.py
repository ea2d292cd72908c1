import numpy as np
import pypulseq as pp
import pytest
from emulated import Emulated

from mrdnode.core import ChainError, Flag
from mrdnode.emulator import PROTOCOLS
from mrdnode.emulator.protocol import load_protocol
from mrdnode.emulator.records import GRADIENT_WAVEFORM_ID, RF_WAVEFORM_ID, SIGNED_ZERO
from support.commands import mrdnode, refusal
from support.phantoms import correlation
from support.scans import read_images

BALL = {"subject": {"kind": "ball"}, "receiver": {"coils": 1, "noise": 0}}
SMALL = {
    "partial echo": {"kind": "radial", "matrix": 16, "views": 5, "frames": 2, "echo_fraction": 0.7, "rf_centre": 0.7},
    "golden stack": {
        "kind": "radial",
        "matrix": 16,
        "views": 3,
        "order": "golden",
        "partitions": 3,
        "thickness_mm": 60,
    },
    "3D, stepped": {"kind": "radial-3d", "matrix": 8, "views": 6, "echo_steps": 2},
}


@pytest.mark.parametrize("name", PROTOCOLS.names())
def test_every_stock_protocol_fits_its_scanner(name):
    protocol = load_protocol(name)
    assert any(block.adc for block in protocol.sequence.blocks(protocol.scanner, 0))


@pytest.mark.parametrize("name", SMALL)
def test_the_stored_trajectory_is_pypulseqs_of_the_saved_sequence(tmp_path, name):
    settings = {**SMALL[name], "dummies": 1, "dwell_us": 10}
    mrdnode("scan", "radial", "--seq", tmp_path / "s.seq", "--set", f"sequence={settings}")
    sequence = pp.Sequence()
    sequence.read(str(tmp_path / "s.seq"))
    assert sequence.check_timing()[0]
    scan = Emulated("radial", sequence=settings, **BALL)
    stored = scan.readouts.trajectory
    cycles = sequence.calculate_kspace()[0].T * scan.scan.setup.layouts[0].recon.voxel_mm[::-1] / 1e3
    cycles *= -1 if "echo_steps" in settings else 1  # Those samples are stored conjugated.
    assert np.abs(stored.reshape(-1, stored.shape[2]) - cycles[:, : stored.shape[2]]).max() < 1e-3
    assert np.linalg.norm(stored, axis=2).max() > 0.46


def test_the_abc_schedule_has_the_centre_in_every_beat_and_the_sides_in_turn():
    sequence = {"kind": "radial", "matrix": 8, "views": 2, "partitions": 3, "schedule": "abc", "thickness_mm": 60}
    idx = Emulated(
        "radial", sequence={**sequence, "frames": 3, "gating": {"phases": 1}, "dwell_us": 10}, **BALL
    ).readouts.idx
    assert [set(idx["kspace_encode_step_2"][idx["repetition"] == beat]) for beat in range(3)] == [
        {0, 1},
        {1, 2},
        {0, 1},
    ]


def cartesian(**sequence):
    return Emulated("cartesian", sequence={"kind": "cartesian", "matrix": [8, 12], "dwell_us": 10, **sequence}, **BALL)


def test_line_orders():
    def lines(order):
        return cartesian(frames=2, order=order).readouts.idx["kspace_encode_step_1"].reshape(2, 12).tolist()

    up = list(range(12))
    assert (lines("linear"), lines("zigzag")) == ([up, up], [up, up[::-1]])
    first, second = lines("random")
    assert sorted(first) == sorted(second) == up != first != second


def test_reference_lines_and_navigators_carry_their_flags():
    scan = cartesian(acceleration=[3, 1], reference_lines=4, navigators="cycling")
    block = scan.readouts
    lines = block.idx["kspace_encode_step_1"]
    assert lines[block.flagged(Flag.CALIBRATION)].tolist() == [4, 5, 7]
    assert lines[block.flagged(Flag.CALIBRATION_AND_IMAGING)].tolist() == [6]
    assert lines[block.flagged(Flag.NAVIGATOR)].tolist() == [5, 6, 7, 5, 6, 7, 5]
    assert np.flatnonzero(block.flagged(Flag.LAST_IN_MEASUREMENT)).tolist() == [len(block) - 1]
    assert scan.header.encoding[0].parallelImaging.accelerationFactor.kspace_encoding_step_1 == 3


def test_the_header_has_the_times_that_were_played():
    parameters = cartesian(te_ms=4, tr_ms=20, echo_steps=3, echo_step_ms=2, flip_deg=25).header.sequenceParameters
    assert (parameters.TR, parameters.flipAngle_deg) == ([20], [25])
    assert pytest.approx([4, 6, 8], abs=0.01) == parameters.TE


def test_water_suppression_spares_the_metabolites():
    def signal(ppm, suppress):
        sequence = {"kind": "radial-3d", "matrix": 8, "views": 1, "tr_ms": 2000, "water_suppression": suppress}
        settings = {**BALL, "subject": {"kind": "ball", "ppm": ppm}, "engine": "bloch"}
        return np.abs(
            Emulated("radial", sequence={**sequence, "dummies": 1, "dwell_us": 10}, **settings).readouts.data
        ).max()

    assert signal(4.7, True) < 0.15 * signal(4.7, False)
    assert signal(3.2, True) > 0.95 * signal(3.2, False)


def test_gradient_and_rf_waveforms_go_out_on_request():
    scan = Emulated("radial", sequence=SMALL["partial echo"] | {"dwell_us": 10}, sequence_waveforms=True, **BALL)
    pulse_nt = scan.waveforms(RF_WAVEFORM_ID)[0].data.astype(float) - SIGNED_ZERO
    assert np.hypot(*pulse_nt.sum(axis=1)) * 1e-9 * 42.576e6 * 10e-6 * 360 == pytest.approx(15, rel=0.01)
    read_ut_per_m = 1e3 / (2 * 320 * 10e-6) / 42.576
    peaks = [np.abs(item.data[0].astype(float) - SIGNED_ZERO).max() for item in scan.waveforms(GRADIENT_WAVEFORM_ID)]
    assert round(read_ut_per_m) in peaks


@pytest.mark.parametrize(
    ("setting", "named"),
    [
        ("sequence.tr_ms=1", "sequence.tr_ms: 1 is too short"),
        ("sequence.te_ms=0.1", "sequence.te_ms: 0.1 is too short"),
        ("sequence.dwell_us=0.2", "dwell_us: 0.2 .* mT/m; the scanner allows 80"),
        ("sequence.thickness_mm=0.1", "thickness_mm: 0.1 .* mT/m"),
        ("sequence.dwell_us=4.03", "4.03 µs, off the scanner's raster"),
        ("receiver.coils=33", "receiver.coils: .* not 33"),
        ("sequence.veiws=3", "did you mean 'views'"),
        ("scanner=7T", "unknown scanner '7T'"),
    ],
)
def test_a_protocol_beyond_the_limits_names_the_value(setting, named):
    key, value = setting.split("=")
    with pytest.raises(ChainError, match=named):
        Emulated("radial", **{key: value if key == "scanner" else float(value)})


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        (" 5      89285.7", " 5      8928570", "block 5: the x gradient reaches 209.7 mT/m"),
        (" 5      89285.7  20", " 5      89285.7  10", "slews at 209.7 T/m/s"),
        (" 5      89285.7", " 5      8x285.7", "'8x285.7' in [TRAP] is not a number"),
        ("  3 100   0   2", "  3 100   0 999", "999"),
        ("  5 324", "  5 100", "after its block"),
        ("[BLOCKS]", "", "no [BLOCKS] section"),
    ],
)
def test_a_broken_pulseq_file_names_the_value(data, tmp_path, old, new, named):
    (tmp_path / "s.seq").write_text((data / "pulseq" / "gre-labelled.seq").read_text().replace(old, new))
    assert named in refusal("scan", tmp_path / "s.seq", "-o", tmp_path / "raw.h5")
    assert not (tmp_path / "raw.h5").exists()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gre-labelled", "radial-gre"])
def test_other_peoples_sequences_give_a_recognisable_image(data, tmp_path, name):
    raw, truth, images = (tmp_path / f"{stem}.h5" for stem in ("raw", "truth", "images"))
    mrdnode("scan", data / "pulseq" / f"{name}.seq", "-o", raw, "--truth", truth)
    mrdnode("recon", raw, "-o", images)
    assert correlation(read_images(images)[0].data, read_images(truth)[0].data) > 0.85
