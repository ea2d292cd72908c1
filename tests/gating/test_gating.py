from dataclasses import replace

import numpy as np
import pytest
from emulated import Emulated

from mrdnode.core import Acquisitions, DataError, Image, Text, Waveform
from support import phantoms
from support.scans import RawScan, cartesian_lines, pixels, trajectory_scan

SMALL = {"sequence__matrix": 32, "sequence__frames": 8, "sequence__dwell_us": 8, "receiver__coils": 2}
SHAPE = (16, 20)
QUICK = {"hypr__variant": "original"}  # The sorting is under test, and not HYPR.


def stripped(scan, *, counters=False, stamps=False, marks=False, late=False):
    """The scan's messages, without some of its gating information."""
    messages = []
    for message in scan.messages:
        if isinstance(message, Acquisitions):
            message = message.relabelled(phase=0, repetition=0, kspace_encode_step_1=0) if counters else message
            message = message.edited(physiology_time_stamp=0) if stamps else message
        elif marks:
            header = message.header.copy()
            header["channels"] -= 1
            message = replace(message, data=message.data[:-1], header=header)
        messages.append(message)
    return sorted(messages, key=lambda message: late and isinstance(message, Waveform))


def frames_of(results):
    images = (item for item in results if isinstance(item, Image) and item.series == 0)
    return {(int(image.header["repetition"]), int(image.header["phase"])): image.data for image in images}


def said(results):
    return " ".join(item.text for item in results if isinstance(item, Text))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "beats"),
    [
        ({}, 8),
        ({"sequence__gating": {"phases": 6}, "start_time_s": 86_397}, 8),
        ({"physiology__rr_intervals_ms": [900, 900, 900, 520, 1280, 900, 900, 900, 900]}, 7),
        ({"physiology__rr_intervals_ms": [520, 560, 500, 540, 530]}, 8),
    ],
    ids=["with pauses", "back to back, at midnight", "ectopic", "longer than a beat"],
)
def test_every_source_gives_the_same_frames(settings, beats):
    scan = Emulated("gated-mra", **SMALL, **settings)
    expected = frames_of(scan.run("gated-hypr", **QUICK))
    assert len(expected) == 6 * beats
    scan.header.encoding[0].encodingLimits.phase = None
    for name, without in {
        "physiology_time_stamp": {},
        "trigger channel": {"stamps": True},
        "R waves": {"stamps": True, "marks": True, "late": True},
    }.items():
        results = scan.run("gated-hypr", stripped(scan, counters=True, **without), **QUICK)
        assert name in said(results)
        assert ("1 of 8 heartbeats were rejected" in said(results)) == (beats == 7)
        assert frames_of(results).keys() == expected.keys()
        assert all(np.array_equal(image, expected[key]) for key, image in frames_of(results).items())


def beating(phase):
    return [*phantoms.ASYMMETRIC, ((0.1, 0.1, 0), (0.16 + 0.06 * np.cos(2 * np.pi * phase),) * 3, 2.0)]


def continuous(rr_ticks, radial, stamped=True, breathing=False):
    """A readout every 5 ms."""
    scan, triggers = RawScan(SHAPE, "goldenangle" if radial else "cartesian"), np.cumsum([0, *rr_ticks])
    ticks = np.arange(60, triggers[-1] - 40, 2)
    depths = np.sin(np.pi * np.arange(triggers[-1]) / 1500) ** 4
    for number, tick in enumerate(ticks):
        beat = np.searchsorted(triggers, tick, "right") - 1
        line = number % 4 + 4 * (beat % 4)
        k = phantoms.spokes(1.94161 * number, 40) if radial else phantoms.cartesian_k(SHAPE)[line]
        data = phantoms.coil_kspace(k, SHAPE, 1, beating((tick - triggers[beat]) / rr_ticks[beat]))
        data = data * np.exp(-2j * np.pi * k[:, 1] * 3 * depths[tick] * breathing)
        stamps = {"acquisition_time_stamp": tick, "physiology_time_stamp": [(tick - triggers[beat]) * stamped]}
        scan.add(data, k if radial else None, step_1=0 if radial else line, **stamps)
    if breathing:
        scan.add_waveform([3000 - 2000 * depths], 2, 0, 2500)
    return scan


def cine_error(result, radial):
    truth = [phantoms.picture(SHAPE, 1, beating((image.phase + 0.5) / len(result)), radial) for image in result]
    return phantoms.error(pixels(result), truth)


@pytest.mark.parametrize("radial", [True, False])
def test_retrospective_cine_stretches_each_beat_and_rejects_the_odd_ones(radial):
    result = continuous([300, 360, 280, 330, 170, 520, 340, 300, 320, 310], radial).reconstruct(
        "cine", gating_sort__phases=12
    )
    assert [image.phase for image in result] == list(range(12))
    assert result.warnings == ["2 of 10 heartbeats were rejected as arrhythmic or incomplete, with 22% of the readouts"]
    assert cine_error(result, radial) < 0.06


def test_a_cartesian_phase_that_lacks_lines_borrows_them():
    result = continuous([300, 310, 290, 300, 300], False).reconstruct("cine", gating_sort__phases=60)
    assert not result.warnings
    assert cine_error(result, False) < 0.04


def test_the_centre_of_k_space_gates_when_there_is_nothing_else():
    result = continuous([300, 330, 290, 320, 310, 340, 300, 320, 310, 300], True, stamped=False).reconstruct("cine")
    assert "centre of k-space" in result.notes[-1]
    assert cine_error(result, True) < 0.07


def test_respiratory_gating_keeps_the_end_of_expiration():
    scan = continuous([300, 330, 290, 320] * 4, True, breathing=True)
    free, gated = (
        scan.reconstruct("cine", gating_sort__phases=8, gating_sort__breath_acceptance=part) for part in (1, 0.4)
    )
    assert cine_error(gated, True) < 0.4 * cine_error(free, True)


def test_prospective_windows_have_one_length():
    result = continuous([300, 360, 280, 330], True).reconstruct(
        "cine", gating_sort__window_ms=100, gating_sort__phases=5
    )
    assert [image.physiology_time_stamp[0] * 2.5 // 100 for image in result] == [0, 1, 2, 3, 4]


@pytest.mark.slow
def test_the_emulators_segmented_cine_matches_its_truth():
    result = Emulated(
        "cine", sequence__matrix=[64, 48], sequence__frames=6, receiver={"coils": 2, "noise": 1e-5}
    ).score("cine")
    assert (result.images, result.missing) == (16, 0)
    assert result.nrmse < 0.06


@pytest.mark.slow
def test_real_trigger_times_give_their_190_triggers(data):
    scan = RawScan((2, 4))
    for number, ticks in enumerate(np.load(data / "physiology" / "ticks-since-trigger.npy").tolist()):
        scan.add(np.ones((1, 4)), step_1=number % 2, physiology_time_stamp=[ticks])
    assert "190 triggers" in " ".join(scan.reconstruct("cine", gating_sort__phases=2).notes)


def test_no_gating_information_is_an_error_or_a_stated_fallback():
    scan = trajectory_scan(phantoms.spokes(np.arange(40.0), 40), SHAPE)
    with pytest.raises(DataError, match="no gating information"):
        scan.reconstruct("gated-hypr")
    with pytest.raises(DataError, match="no heartbeats in R waves"):
        scan.reconstruct("gated-hypr", gating_sort__source="ecg")
    for number, readout in enumerate(scan.items):
        readout.idx.repetition = number // 10
    result = scan.reconstruct("gated-hypr")
    assert len(result.series()) == 4
    assert "no gating information" in result.warnings[0]


def test_an_empty_phase_is_named():
    scan = RawScan(SHAPE)
    for phase in (0, 2):
        for line, data in enumerate(cartesian_lines(SHAPE)):
            scan.add(data, step_1=line, phase=phase)
    result = scan.reconstruct("cine")
    assert [image.phase for image in result] == [0, 2]
    assert "phase 1 has no readouts" in result.warnings[0]


def test_a_change_of_heart_rate_is_no_arrhythmia():
    result = continuous([300, 310] * 4 + [190, 180] * 3, True).reconstruct("cine", gating_sort__phases=8)
    assert not result.warnings
    assert cine_error(result, True) < 0.06


def test_the_last_counted_phase_borrows_the_lines_of_short_beats():
    scan = RawScan(SHAPE)
    for line, phase in np.ndindex(16, 4):
        if phase < 3 or line % 5 == 0:
            scan.add(cartesian_lines(SHAPE)[line], step_1=line, phase=phase)
    result = scan.reconstruct("cine")
    assert not result.warnings
    assert phantoms.error(pixels(result)[3], phantoms.picture(SHAPE)) < 1e-5


def test_waveforms_need_readouts_with_time_stamps():
    scan = trajectory_scan(phantoms.spokes(np.arange(40.0), 40), SHAPE)
    scan.add_waveform([np.arange(500) % 100], 0, 0, 2500)
    with pytest.raises(DataError, match="no acquisition_time_stamp"):
        scan.reconstruct("cine")


def test_auto_finds_gating_that_the_header_does_not_declare():
    scan = Emulated("gated-mra", **SMALL)
    limits = scan.header.encoding[0].encodingLimits
    limits.phase = limits.repetition = None
    assert "auto chose 'gated-hypr'" in said(scan.run())


def long_trains(rr_ticks, frames, wait_ticks=0):
    """Each train waits for a trigger, and takes `frames` of 10 spokes and 150 ms, each brighter than the last."""
    scan, triggers, tick = RawScan(SHAPE, "radial"), np.cumsum([100, *rr_ticks]), 0
    for train in range(4):
        tick = triggers[np.searchsorted(triggers, tick + 10)] + 4
        for frame, view in np.ndindex(frames, 10):
            k = phantoms.spokes(np.pi * (view + train / 4) / 10, 40)
            since = tick - triggers[np.searchsorted(triggers, tick, "right") - 1]
            stamps = {"acquisition_time_stamp": tick, "physiology_time_stamp": [since]}
            scan.add(phantoms.coil_kspace(k, SHAPE, 1) * (1 + frame), k, step_1=view, **stamps)
            tick += 6 + wait_ticks * (view == 9)
    return scan


@pytest.mark.parametrize(("rr_ticks", "wait_ticks"), [([300] * 12, 0), ([300, 330, 280] * 4, 0), ([340, 370] * 6, 15)])
def test_a_triggered_train_longer_than_a_beat_keeps_its_frames(rr_ticks, wait_ticks):
    result = long_trains(rr_ticks, 8, wait_ticks).reconstruct("cine")
    assert not result.warnings
    assert "runs past the next trigger" in " ".join(result.notes)
    levels = pixels(result).sum(axis=(1, 2))
    assert levels / levels[0] == pytest.approx(np.arange(1, 9), rel=0.01)


def test_a_train_of_many_beats_is_binned_with_a_warning():
    scan = long_trains([300, 330, 280] * 8, 22)
    assert "longer than one R-R" in scan.reconstruct("cine").warnings[0]
    assert not scan.reconstruct("cine", gating_sort__phases=6).warnings


@pytest.mark.parametrize("first_stamp", [9_000_000, 7_900])
def test_the_stamps_of_an_ungated_scan_are_no_trigger_times(first_stamp):
    """Their clock stands still in the scan's pauses, which would look like triggers."""
    scan = trajectory_scan(phantoms.spokes(np.arange(120.0), 40), SHAPE)
    for number, readout in enumerate(scan.items):
        readout.acquisition_time_stamp = 1000 + 4 * number + 200 * (number // 30)
        readout.physiology_time_stamp[0] = first_stamp + 4 * number
    with pytest.raises(DataError, match="no gating information"):
        scan.reconstruct("cine")
