"""Gives readouts without a trajectory the spiral that the header describes."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mrdnode.core import DataError, Readouts, Scan
from mrdnode.toolbox.trajectories.spiral import SpiralDesign, interleaves, spiral_arm

_IDENTIFIER = "HargreavesVDS2000"
_POSITIVE = (
    "interleaves",
    "SamplingTime_ns",
    "MaxGradient_G_per_cm",
    "MaxSlewRate_G_per_cm_per_s",
    "krmax_per_cm",
    "FOVCoeff_1_cm",
)


def with_designed_spirals(blocks: Iterator[Readouts], scan: Scan) -> Iterator[tuple[Readouts, bool]]:
    """Each block, and whether its trajectory was computed here, in cycles per pixel. A stored one is left as it is."""
    seen: dict[SpiralDesign, set[int]] = defaultdict(set)
    for block in blocks:
        stored = block.trajectory is not None and block.trajectory.shape[2] > 1 and block.trajectory.any()
        if stored or not (design := _design_of(scan, block.encoding_number)):
            yield block, False
            continue
        scan.note(f"the trajectory is computed from the header's {_IDENTIFIER} design")
        seen[design].update(block.idx["kspace_encode_step_1"].tolist())
        yield _on_spiral(block, design, scan), True
    for design, numbers in seen.items():
        if len(numbers) == 1 < design.interleaves:
            scan.warn(
                f"the spiral has {design.interleaves} interleaves, but idx.kspace_encode_step_1 names only one, "
                "so the image shows aliasing"
            )


def _design_of(scan: Scan, number: int) -> SpiralDesign | None:
    values = scan.sampling(number).design
    description = scan.header.encoding[number].trajectoryDescription
    if not description or description.identifier != _IDENTIFIER:
        return None
    values = scan.sampling(number).design
    count = values.get("fov_coefficients") or sum(name.startswith("FOVCoeff_") for name in values)
    coefficients = [f"FOVCoeff_{order + 1}_cm" for order in range(int(np.clip(count, 1, len(values) + 1)))]
    if missing := [name for name in dict.fromkeys([*_POSITIVE, *coefficients]) if name not in values]:
        raise DataError(f"it carries no trajectory, and the header's {_IDENTIFIER} design lacks {', '.join(missing)}")
    for name in (*_POSITIVE, *coefficients):
        if not math.isfinite(values[name]) or (name in _POSITIVE and values[name] <= 0):
            raise DataError(f"the header's {_IDENTIFIER} design cannot have {name} = {values[name]:g}")
    return SpiralDesign(
        interleaves=int(values["interleaves"]),
        step_s=values["SamplingTime_ns"] * 1e-9,
        gradient_g_per_cm=values["MaxGradient_G_per_cm"],
        slew_g_per_cm_per_s=values["MaxSlewRate_G_per_cm_per_s"],
        edge_per_cm=values["krmax_per_cm"],
        fov_cm=tuple(values[name] for name in coefficients),
    )


def _on_spiral(block: Readouts, design: SpiralDesign, scan: Scan) -> Readouts:
    """The first sample is at k = 0. Those after the arm's end, on the ramp down or the rewinder, are dropped."""
    try:
        length = len(spiral_arm(design))
    except ValueError as error:
        raise DataError(f"the header's {_IDENTIFIER} design cannot be played: {error}") from error
    steps = np.arange(block.data.shape[2]) * _steps_per_sample(block, design, length, scan)
    steps = steps[steps <= length - 1]
    pixel_cm = np.array(scan.encoding(block.encoding_number).recon.voxel_mm[:0:-1]) / 10
    trajectory = (interleaves(design, block.idx["kspace_encode_step_1"], steps) * pixel_cm).astype(np.float32)
    return replace(block, trajectory=trajectory).edited(block.data[..., : len(steps)], trajectory_dimensions=2)


def _steps_per_sample(block: Readouts, design: SpiralDesign, length: int, scan: Scan) -> float:
    """Of a dwell time and a design step that differ, the one that makes the readout as long as the arm holds."""
    dwell_us, step_us = float(block.headers["sample_time_us"][0]), design.step_s * 1e6
    if dwell_us <= 0 or math.isclose(dwell_us, step_us, rel_tol=1e-3):
        return 1.0
    taken_us = min(step_us, dwell_us, key=lambda us: abs(math.log(block.data.shape[2] * us / (length * step_us))))
    scan.warn(
        f"the readouts' dwell time is {dwell_us:g} µs and the spiral's SamplingTime_ns is {step_us:g} µs; "
        f"samples are taken to be {taken_us:g} µs apart, which fits the spiral's length better"
    )
    return taken_us / step_us
