import numpy as np
import pytest

from support import phantoms
from support.scans import RawScan, pixels, xsd

SHAPE, PHASES, PER_SEGMENT = (24, 20), 14, 6
RR_TICKS = [300, 372, 264, 330, 288, 348]


def beating(place, level=1):
    radius = 0.16 + 0.05 * np.cos(2 * np.pi * place + 1)
    return [*phantoms.ASYMMETRIC, ((0.1, 0.1, 0), (radius,) * 3, 2.0 * level)]


class RetroScan(RawScan):
    def __init__(self, trajectory="cartesian", coils=1, **limits):
        super().__init__(SHAPE, trajectory, **limits)
        asked = xsd.userParameterLongType(name="RetroGatedImages", value=PHASES)
        self.header.userParameters = xsd.userParametersType(userParameterLong=[asked])
        self.coils, self.tick, self.radial = coils, 10_000, trajectory != "cartesian"

    def beat(self, ticks, lines, sets=1, until=1.0, reference=(), **counters):
        """Reads `lines` in turn, a readout every 10 ms, until the next trigger."""
        for number, since in enumerate(range(0, round(ticks * until), 4)):
            phase, turn = divmod(number, len(lines) * sets)
            line, which = lines[turn // sets], turn % sets
            k = phantoms.spokes(1.94161 * line, 40) if self.radial else phantoms.cartesian_k(SHAPE)[line]
            parts = beating(since / ticks, 1 + which + 2 * counters.get("slice", 0))
            self.add(
                phantoms.coil_kspace(k, SHAPE, self.coils, parts),
                k if self.radial else None,
                flags=[20 + (line % 2 == 0)] * (line in reference),
                step_1=line,
                phase=phase,
                set=which,
                acquisition_time_stamp=self.tick + since,
                physiology_time_stamp=[since],
                **counters,
            )
        self.tick += ticks

    def segments(self, lines, rr_ticks=RR_TICKS, size=PER_SEGMENT, **options):
        count = -(-len(lines) // size)
        for number in range(count):
            self.beat(rr_ticks[number % len(rr_ticks)], lines[number::count], **options)
        return self

    def worst_error(self, result):
        truth = (
            phantoms.picture(
                SHAPE, self.coils, beating(each.phase / PHASES, 1 + each.set + 2 * each.slice), self.radial
            )
            for each in result.series()
        )
        return max(map(phantoms.error, pixels(result), truth))


def test_each_line_is_interpolated_in_its_own_beats_time():
    scan = RetroScan(step_1=24).segments(range(24))
    result = scan.reconstruct("cine")
    assert not result.warnings
    assert [image.phase for image in result] == list(range(PHASES))
    assert scan.worst_error(result) < 0.01
    stamps = [image.physiology_time_stamp[0] for image in result]
    assert stamps == pytest.approx(np.arange(PHASES) / PHASES * np.mean(RR_TICKS[:4]), rel=0.02, abs=1)
    assert len(scan.reconstruct("cine", gating_sort__phases=9)) == 9
    assert len(scan.reconstruct("cine", gating_sort__source="counters")) == 16


def test_slices_in_their_own_breath_holds_with_sets_and_averages():
    scan = RetroScan(step_1=24, slice=2, set=2, average=2)
    for number, rate in enumerate([1, 0.85]):
        for average in range(2):
            rr_ticks = [4 * round(ticks * rate / 4) for ticks in RR_TICKS[average:]]
            scan.segments(range(24), rr_ticks, size=3, sets=2, slice=number, average=average)
        scan.tick += 5000
    result = scan.reconstruct("cine")
    assert not result.warnings
    assert len(result) == 4 * PHASES
    assert scan.worst_error(result) < 0.015
    slow, fast = (max(each.physiology_time_stamp[0] for each in result if each.slice == number) for number in (0, 1))
    assert fast / slow == pytest.approx(0.85, abs=0.02)


@pytest.mark.parametrize("separate", [False, True])
def test_accelerated_with_reference_lines(separate):
    scan = RetroScan(coils=6, step_1=24)
    if separate:
        for line in range(4, 20):
            scan.add(phantoms.coil_kspace(phantoms.cartesian_k(SHAPE)[line], SHAPE, 6), flags=[20], step_1=line)
    reference = () if separate else range(6, 18)
    result = scan.segments(sorted({*range(0, 24, 2), *reference}), reference=reference).reconstruct("cine")
    assert not result.warnings
    assert scan.worst_error(result) < 0.05


def test_an_ectopic_beat_is_left_out_if_its_lines_were_read_again():
    scan = RetroScan(step_1=24)
    scan.beat(152, range(0, 24, 4))
    for readout in scan.items:
        readout.data[:] *= 3
    result = scan.segments(range(24), [300, 340, 280, 320]).reconstruct("cine")
    assert ["1 of 5 heartbeats were rejected" in text for text in result.warnings] == [True]
    assert scan.worst_error(result) < 0.01
    once = RetroScan(step_1=24).segments(range(24), [300, 152, 320, 312]).reconstruct("cine")
    assert "6 of 24 lines were not read again" in once.warnings[1]


def test_a_last_beat_that_was_cut_short_is_not_stretched():
    scan = RetroScan(step_1=24).segments(range(24))
    scan.beat(320, range(0, 24, 4), until=0.4)
    result = scan.reconstruct("cine")
    assert not result.warnings
    assert scan.worst_error(result) < 0.015
    del scan.items[: RR_TICKS[0] // 4]
    assert "only part of the cardiac cycle" in scan.reconstruct("cine").warnings[0]


def test_spokes_are_interpolated_if_they_repeat_and_else_binned():
    segmented, running = RetroScan("radial").segments(range(55)), RetroScan("goldenangle")
    for ticks in RR_TICKS * 3:
        running.beat(ticks, range(len(running.items), len(running.items) + 100))
    for scan, word in ((segmented, "interpolated"), (running, "binned")):
        result = scan.reconstruct("cine")
        assert word in " ".join(result.notes)
        assert (len(result), result.warnings) == (PHASES, [])
        assert scan.worst_error(result) < 0.07


def test_without_trigger_times_the_acquired_phases_stay_and_a_warning_says_so():
    scan = RetroScan(step_1=24).segments(range(24), [288])
    for readout in scan.items:
        readout.physiology_time_stamp[0] = 0
    result = scan.reconstruct("cine")
    assert len(result) == 12
    assert "does not show two triggers" in result.warnings[0]
