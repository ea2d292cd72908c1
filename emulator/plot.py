"""A picture of a protocol: its sequence diagram, trajectory and physiology."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mrdnode.emulator.player import Played
from mrdnode.emulator.scanner import GAMMA_HZ_PER_T
from mrdnode.emulator.setup import Setup

_READOUTS_DRAWN = 256
_BLOCKS_DRAWN = 400
_SECONDS_DRAWN = 60.0


def plot_protocol(setup: Setup, title: str, path: Path) -> None:
    figure = Figure(figsize=(13, 8), layout="constrained")
    rows = [[name, "k"] for name in ("rf", "x", "y", "z")] + [["ecg", "ecg"], ["breath", "breath"]]
    axes = figure.subplot_mosaic(rows, width_ratios=[2, 1])  # type: ignore[arg-type]
    figure.suptitle(title)
    _draw_diagram(_first_repetitions(setup), axes)
    _draw_trajectory(setup, axes["k"])
    _draw_physiology(setup, axes["ecg"], axes["breath"])
    figure.savefig(path, dpi=100)


def _first_repetitions(setup: Setup) -> list[Played]:
    """Two repetition times, from the excitation before the first readout."""
    shown: list[Played] = []
    excitations_left = None
    for played in setup.timeline(setup.new_physiology()):
        if played.pulse and played.pulse.use == "excitation":
            if excitations_left == 0:
                break
            shown, excitations_left = ([], None) if excitations_left is None else (shown, excitations_left - 1)
        if played.readout and played.readout.is_imaging and excitations_left is None:
            excitations_left = 1
        shown.append(played)
        if excitations_left is not None and len(shown) > _BLOCKS_DRAWN:
            break
    return shown


def _draw_diagram(shown: list[Played], axes: dict[str, Axes]) -> None:
    for played in shown:
        block, start_ms = played.block, (played.start_s - shown[0].start_s) * 1e3
        for axis, times_s, amplitudes in block.corners:
            axes["xyz"[axis]].fill_between(
                start_ms + times_s * 1e3, amplitudes / GAMMA_HZ_PER_T * 1e3, color=f"C{axis}"
            )
        if rf := block.rf:
            signed_ut = np.abs(rf.signal) * np.where(rf.signal.real < 0, -1, 1) / GAMMA_HZ_PER_T * 1e6
            axes["rf"].fill_between(start_ms + (rf.delay + rf.t) * 1e3, signed_ut, color="C3")
        if block.adc:
            axes["rf"].axvspan(*(start_ms + block.sample_times_s[[0, -1]] * 1e3), color="0.85")
    for name, label in {"rf": "RF (µT), ADC", "x": "Gx (mT/m)", "y": "Gy (mT/m)", "z": "Gz (mT/m)"}.items():
        axes[name].set(ylabel=label, xlim=(0, (shown[-1].end_s - shown[0].start_s) * 1e3))
        axes[name].axhline(0, color="0.5", linewidth=0.5)
    axes["z"].set_xlabel("time (ms)")


def _draw_trajectory(setup: Setup, axes: Axes) -> None:
    examples = setup.survey.examples
    for readout in examples[:: len(examples) // _READOUTS_DRAWN + 1]:
        axes.plot(*readout.view.stored(readout.k_per_m)[:, :2].T, linewidth=0.6)
    axes.set(title="first frame", xlabel="kx (1/m)", ylabel="ky (1/m)", aspect="equal")


def _draw_physiology(setup: Setup, ecg: Axes, breath: Axes) -> None:
    physiology, end_s = setup.new_physiology(), min(setup.survey.duration_s, _SECONDS_DRAWN)
    readouts_s = []
    for played in setup.timeline(physiology):
        if played.start_s > end_s:
            break
        if played.readout:
            readouts_s.append(played.readout.echo_s)
    times_s = np.linspace(0, end_s, round(end_s * 400) + 2)
    ecg.plot(times_s, physiology.ecg_mv(times_s)[1], linewidth=0.7)
    triggers_s = [beat.time_s for beat in physiology.beats_between(0, end_s) if beat.detected]
    ecg.plot(triggers_s, np.full(len(triggers_s), 1.7), "v", color="C3", markersize=4)
    ecg.set(ylabel="ECG (mV), triggers", xlim=(0, end_s))
    breath.vlines(readouts_s, -0.25, -0.1, color="0.5", linewidth=0.3)
    breath.plot(times_s[::8], [physiology.breath(time_s) for time_s in times_s[::8]])
    breath.set(ylabel="breath, readouts", xlabel="time (s)", xlim=(0, end_s))
