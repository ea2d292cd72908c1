"""When each sample of a frame was taken, and in which shot."""

from typing import NamedTuple

import numpy as np

from mrdnode.core import DataError, Frame, Scan
from mrdnode.core.standard import Array
from mrdnode.toolbox.corrections.samples import Samples

_RAMPS = ("rampUpTime", "flatTopTime", "rampDownTime")
_LONGEST_ECHO_SPACING_MS = 5  # No EPI has more; a header that does is in another unit.
_STRAIGHT = 0.05  # of a line's length


class Times(NamedTuple):
    seconds: Array  # [readout, sample or 1], from the centre of k-space
    source: str  # in words
    echo_spacing_s: float | None = None  # of an echo train


def sample_times(frame: Frame, samples: Samples, scan: Scan, echo_spacing_ms: float | None, shifted: bool) -> Times:
    """`shifted` says that interleaved shots start a fraction of an echo apart, so that time runs evenly along ky."""
    if (across := across_lines(samples)) is not None and (echo_spacing_ms or _is_epi(frame, samples, scan)):
        spacing_ms = echo_spacing_ms or _echo_spacing_ms(frame, scan)
        trains = echo_trains(frame, across)
        echoes = np.arange(len(frame)) - np.searchsorted(trains, trains)
        if (within := np.diff(trains) == 0).any():
            step = np.diff(across)[within]
            if shifted and np.ptp(step) < 0.1 * np.abs(step).max():
                echoes = across / step.mean()
            # The time along a line is left out: it moves pixels by a hundredth of what the train does.
            seconds = (echoes - echoes[np.abs(across).argmin()]) * spacing_ms / 1e3
            return Times(seconds[:, None], f"echoes {spacing_ms:.3g} ms apart", spacing_ms / 1e3)
    dwells_us = frame.headers["sample_time_us"].astype(float)
    if not (np.isfinite(dwells_us) & (dwells_us > 0)).all():
        raise DataError("its sample_time_us is not set, so the phase that spins gain during a readout is unknown")
    radii = np.linalg.norm(samples.trajectory[..., :2], axis=2)
    centres = frame.headers["center_sample"].astype(int) if frame.trajectory is None else radii.argmin(axis=1)
    seconds = (np.arange(frame.data.shape[2]) - centres[:, None]) * dwells_us[:, None] / 1e6
    backwards = int(frame.idx["contrast"][0]) in scan.known.reversed_dwells_us
    return Times(-seconds if backwards else seconds, f"samples {dwells_us[0]:.3g} µs apart")


def is_lines(samples: Samples) -> bool:
    return across_lines(samples) is not None


def across_lines(samples: Samples) -> Array | None:
    """Each readout's place along the phase encoding, if all are parallel lines."""
    k = samples.trajectory[..., :2].astype(float)
    along = k[0, -1] - k[0, 0]
    if not (length := np.linalg.norm(along)):
        return None
    across = k @ [-along[1], along[0]] / length
    return np.median(across, axis=1) if np.ptp(across, axis=1).max() < _STRAIGHT * length else None


def _is_epi(frame: Frame, samples: Samples, scan: Scan) -> bool:
    sampling, spans = scan.sampling(frame.encoding_number), samples.trajectory[:, -1] - samples.trajectory[:, 0]
    return (
        sampling.encoding.trajectory == "epi"
        or sampling.kind == "epi"
        or sampling.both_ways
        or bool((spans @ spans[0] < 0).any())
    )


def _echo_spacing_ms(frame: Frame, scan: Scan) -> float:
    design, parameters = scan.sampling(frame.encoding_number).design, scan.header.sequenceParameters
    stated = parameters.echo_spacing if parameters else []
    for spacing_ms in (*stated[:1], sum(design.get(name, 0) for name in _RAMPS) / 1e3):
        if 0 < spacing_ms <= _LONGEST_ECHO_SPACING_MS:
            return float(spacing_ms)
    raise DataError(
        "the scan is EPI, but its header has no usable sequenceParameters.echo_spacing in ms; "
        "give it with --set off_resonance.echo_spacing_ms=..."
    )


def echo_trains(frame: Frame, across: Array) -> Array:
    """Each readout's train, from 0. A new one has another partition or average, or goes back across k-space."""
    steps = np.diff(across)
    turns = steps * np.sign(np.median(steps) if len(steps) else 0) <= 0
    changes = np.any([np.diff(frame.idx[name].astype(int)) for name in ("kspace_encode_step_2", "average")], axis=0)
    return np.concatenate([[0], np.cumsum(turns | changes)])
