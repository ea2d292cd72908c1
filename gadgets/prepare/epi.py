"""Echo-planar imaging."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import TypeVar

import numpy as np
from pydantic import Field

from mrdnode.core import Acquisitions, Calibration, Flag, Gadget, PhaseCorrection, Readouts, Sampling, Scan
from mrdnode.core.standard import IMAGE_COUNTERS, Array, bits
from mrdnode.toolbox.cartesian import epi
from mrdnode.toolbox.fourier import to_image, to_kspace

Lines = Readouts | Calibration | PhaseCorrection
Block = TypeVar("Block", bound=Acquisitions)

_TIMING = ("rampUpTime", "flatTopTime", "rampDownTime", "acqDelayTime")
_SHOT_COUNTERS = ("kspace_encode_step_2", *IMAGE_COUNTERS)


@dataclass
class _Slice:
    """What the latest phase-correction echoes of a slice say, and how far its echo train has come."""

    echoes: list[tuple[bool, Array]] = field(default_factory=list)  # whether read backwards, and the samples in order
    ghost: Array | None = None  # radians along x, by which forward echoes lead
    drift: float = 0  # radians per echo
    shot: tuple[int, ...] = ()  # the counters of the train
    lines: list[int] = field(default_factory=list)  # of the train so far
    backward: bool = False  # the direction of its latest line

    def measure(self, degree: int) -> None:
        echoes, self.echoes = self.echoes, []
        forward, backward = ([data for way, data in echoes if way == wanted] for wanted in (False, True))
        if forward and backward and len({data.shape for _, data in echoes}) == 1:
            self.ghost, self.lines = epi.phase_lead(np.mean(forward, axis=0), np.mean(backward, axis=0), degree), []
            alternating = len(echoes) >= 3 and echoes[0][0] == echoes[2][0] != echoes[1][0]
            self.drift = epi.phase_per_echo(echoes[0][1], echoes[2][1]) if alternating else 0

    def echo_number(self, idx: Array, backward: bool) -> int:
        """Within its train. A new one has other counters, goes back across k-space, or does not change direction,
        as the lines of a gradient-echo reference scan do not.
        """
        shot, line = tuple(int(idx[name]) for name in _SHOT_COUNTERS), int(idx["kspace_encode_step_1"])
        turns_back = len(self.lines) > 1 and (line - self.lines[-1]) * (self.lines[1] - self.lines[0]) <= 0
        if shot != self.shot or turns_back or backward == self.backward:
            self.shot, self.lines = shot, []
        self.lines.append(line)
        self.backward = backward
        return len(self.lines) - 1


class CorrectEpi(Gadget):
    """Regrid samples taken on the ramps, and align reversed lines by each slice's latest phase-correction echoes.

    The ramps are read from the header's `trajectoryDescription`, as Siemens' converter writes it. Other scans pass.
    """

    drift: bool = Field(
        True,
        description="Take out the off-resonance between the first and third correction echo, which would shift the "
        "image along y as the field drifts.",
    )
    degree: int = Field(
        1, ge=1, le=6, description="Of the ghost's phase along x. More follows eddy currents better, and the noise too."
    )
    stretch: bool = Field(False, description="Regrid to Gadgetron's pixels, which are half a pixel off at one edge.")

    def process(self, blocks: Iterator[Lines], scan: Scan) -> Iterator[Readouts | Calibration]:
        slices: dict[tuple[int, int], _Slice] = defaultdict(_Slice)
        for block in blocks:
            sampling = scan.sampling(block.encoding_number)
            if not (sampling.kind == "epi" or slices or isinstance(block, PhaseCorrection)):
                yield block
                continue
            for part in block.runs(block.idx["slice"], block.flagged(Flag.REVERSE)):
                state = slices[place := (part.encoding_number, int(part.idx["slice"][0]))]
                backward = bool(part.flagged(Flag.REVERSE)[0])
                part = _regridded(part, backward, sampling, self.stretch)
                order = slice(None, None, -1 if part.flagged(Flag.REVERSE)[0] else 1)
                if isinstance(part, PhaseCorrection):
                    state.echoes += [(backward, data) for data in part.data[..., order]]
                    continue
                state.measure(self.degree)
                if state.ghost is not None and len(state.ghost) == part.data.shape[2]:
                    turn = np.exp((0.5j if backward else -0.5j) * state.ghost)
                    if self.drift and state.drift:
                        scan.known.first_drifts_rad.setdefault(place, state.drift)
                        echoes = np.array([state.echo_number(idx, backward) for idx in part.idx])
                        turn = turn * np.exp(-1j * state.drift * echoes[:, None, None])
                    profiles = to_image(part.data[..., order], [2]) * turn.astype(np.complex64)
                    part = part.edited(to_kspace(profiles, [2])[..., order])
                elif sampling.kind == "epi" and backward:
                    scan.warn(
                        "this EPI has no phase-correction echoes in both directions, so its ghost is not corrected"
                    )
                yield part


def _regridded(block: Block, backward: bool, sampling: Sampling, stretch: bool) -> Block:
    timing_us = sampling.design
    dwell_us, count = timing_us.get("dwellTime") or float(block.headers["sample_time_us"][0]), block.data.shape[2]
    if not (sampling.ramp_sampled and dwell_us > 0):
        return block
    encoded = sampling.encoding.encoded
    samples, header = min(encoded.shape[2], count), block.headers[0]
    shift_px = round(float(header["position"] @ header["read_dir"]) / encoded.voxel_mm[2], 3)
    timing = tuple(timing_us.get(name, 0) for name in _TIMING)
    matrix = _matrix(timing, dwell_us, count, samples, backward, sampling.spatial_sign * shift_px, sampling.demodulated)
    data = block.data @ matrix
    data = data @ _stretching(samples, sampling.encoding.recon.shape[2]) if stretch else data
    flags, dwell_us = block.headers["flags"] & ~bits(Flag.REVERSE), dwell_us * count / samples
    return block.edited(
        data,
        flags=flags,
        center_sample=samples // 2,
        discard_pre=0,
        discard_post=0,
        sample_time_us=dwell_us,
    )


_stretching = lru_cache(4)(epi.stretching_matrix)


@lru_cache(64)
def _matrix(
    timing_us: tuple[float, ...],
    dwell_us: float,
    count: int,
    samples: int,
    backward: bool,
    shift_px: float,
    demodulated: bool,
) -> Array:
    """`shift_px` is the offset of the image along x, times the sign in space."""
    up, flat, down, delay = timing_us
    delay = delay or max(up + flat + down - count * dwell_us, 0) / 2
    times_us, ends_us = delay + (np.arange(count) + 0.5) * dwell_us, delay + np.array([0, count / 2, count]) * dwell_us
    start, middle, end = epi.trapezoid_moments(ends_us, up, flat, down)
    scale = (-1 if backward else 1) * count / (end - start)
    places = (epi.trapezoid_moments(times_us, up, flat, down) - middle) * scale
    # The scanner shifts the field of view by a constant frequency, which is right on the flat top only.
    missed = np.exp(-2j * np.pi * shift_px * (places - demodulated * (times_us - ends_us[1]) * scale) / count)
    return np.asarray(missed[:, None] * epi.regridding_matrix(places, samples), np.complex64)
