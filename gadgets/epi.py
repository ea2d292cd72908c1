"""Echo-planar imaging."""

from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from typing import TypeVar

import numpy as np

from mrdnode.core import Acquisitions, Calibration, Flag, Gadget, PhaseCorrection, Readouts, Scan
from mrdnode.core.standard import Array, bits
from mrdnode.toolbox import epi
from mrdnode.toolbox.fourier import to_image, to_kspace

Lines = Readouts | Calibration | PhaseCorrection
Block = TypeVar("Block", bound=Acquisitions)

_TIMING = ("rampUpTime", "flatTopTime", "rampDownTime", "acqDelayTime")


class CorrectEpi(Gadget):
    """Regrid samples taken on the ramps, and align reversed lines by each slice's latest phase-correction echoes.

    The ramps are read from the header's `trajectoryDescription`, as Siemens' converter writes it. Other scans pass.
    """

    def process(self, blocks: Iterator[Lines], scan: Scan) -> Iterator[Readouts | Calibration]:
        echoes: dict[tuple[int, int], dict[bool, list[Array]]] = defaultdict(lambda: defaultdict(list))
        phases: dict[tuple[int, int], Array] = {}
        for block in blocks:
            is_epi, backwards = scan.encoding(block.encoding_number).trajectory == "epi", block.flagged(Flag.REVERSE)
            if not (is_epi or echoes or phases or isinstance(block, PhaseCorrection)):
                yield block
                continue
            for part in block.runs(block.idx["slice"], backwards):
                key, backward = (part.encoding_number, int(part.idx["slice"][0])), bool(part.flagged(Flag.REVERSE)[0])
                part = _regridded(part, backward, scan)
                order = slice(None, None, -1 if part.flagged(Flag.REVERSE)[0] else 1)
                if isinstance(part, PhaseCorrection):
                    echoes[key][backward] += list(part.data[..., order])
                    continue
                if len(held := echoes.pop(key, {})) == 2:
                    phases[key] = epi.ghost_phases(np.mean(held[False], axis=0), np.mean(held[True], axis=0))
                if key in phases and len(phases[key]) == part.data.shape[2]:
                    turn = np.exp((0.5j if backward else -0.5j) * phases[key]).astype(np.complex64)
                    part = part.edited(to_kspace(to_image(part.data[..., order], [2]) * turn, [2])[..., order])
                elif is_epi and backward:
                    scan.warn(
                        "this EPI has no phase-correction echoes in both directions, so its ghost is not corrected"
                    )
                yield part


def _regridded(block: Block, backward: bool, scan: Scan) -> Block:
    description = scan.header.encoding[block.encoding_number].trajectoryDescription
    entries = [*description.userParameterLong, *description.userParameterDouble] if description else []
    timing_us = {entry.name: float(entry.value) for entry in entries}
    dwell_us, count = timing_us.get("dwellTime") or float(block.headers["sample_time_us"][0]), block.data.shape[2]
    if block.trajectory is not None or not (
        timing_us.get("rampUpTime") and timing_us.get("flatTopTime") and dwell_us > 0
    ):
        return block
    encoded = scan.encoding(block.encoding_number).encoded
    samples, header = min(encoded.shape[2], count), block.headers[0]
    shift_px = round(float(header["position"] @ header["read_dir"]) / encoded.voxel_mm[2], 3)
    matrix = _matrix(tuple(timing_us.get(name, 0) for name in _TIMING), dwell_us, count, samples, backward, shift_px)
    flags, dwell_us = block.headers["flags"] & ~bits(Flag.REVERSE), dwell_us * count / samples
    return block.edited(
        block.data @ matrix,
        flags=flags,
        center_sample=samples // 2,
        discard_pre=0,
        discard_post=0,
        sample_time_us=dwell_us,
    )


@lru_cache(64)
def _matrix(
    timing_us: tuple[float, ...], dwell_us: float, count: int, samples: int, backward: bool, shift_px: float
) -> Array:
    up, flat, down, delay = timing_us
    delay = delay or max(up + flat + down - count * dwell_us, 0) / 2
    times_us, ends_us = delay + (np.arange(count) + 0.5) * dwell_us, delay + np.array([0, count / 2, count]) * dwell_us
    start, middle, end = epi.trapezoid_moments(ends_us, up, flat, down)
    scale = (-1 if backward else 1) * count / (end - start)
    places = (epi.trapezoid_moments(times_us, up, flat, down) - middle) * scale
    # The scanner shifts the field of view by a constant frequency, which is right on the flat top only.
    missed = np.exp(2j * np.pi * shift_px * (places - (times_us - ends_us[1]) * scale) / count)
    return np.asarray(missed[:, None] * epi.regridding_matrix(places, samples), np.complex64)
