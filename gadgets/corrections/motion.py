"""Rigid motion between shots."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field

from mrdnode.core import DataError, Frame, Gadget, Navigators, Scan
from mrdnode.core.standard import Array
from mrdnode.gadgets.common.self_check import Residual
from mrdnode.gadgets.common.states import CYCLES_PER_PIXEL
from mrdnode.gadgets.corrections.frames import samples_of
from mrdnode.gadgets.corrections.shots import (
    Shots,
    navigated_shots,
    navigator_groups,
    navigator_samples,
    shots_of,
    why_data_cannot_tell,
)
from mrdnode.toolbox.coils.calibration import noise_variance
from mrdnode.toolbox.corrections.alignment import Aligned, aligned, still
from mrdnode.toolbox.corrections.navigators import navigated
from mrdnode.toolbox.corrections.rigid import POSE_SIZES, farthest_px, relative_to
from mrdnode.toolbox.corrections.samples import Samples
from mrdnode.toolbox.trajectories.views import Views

_LEAST_MOVE_PX = 0.1
_LEAST_EXPLAINED = 0.3  # of the misfit beyond the noise. Poses fitted to a still scan explain less.
_OVER_CHANCE = 10  # times the noise's power for each number fitted
_MOST_UNEXPLAINED = 0.06  # Rigid motion of several pixels leaves 0.03.
_MOST_UNEXPLAINED_IN_NAVIGATORS = 0.15  # They are compared without coil maps.
_MOST_LEFT = 0.25  # of the power by which the navigators differed
_LONGEST_SHOT = 3  # times the usual one; more means that navigators are missing
_NOT_RIGID = (
    "expect ghosts or streaks, from motion that is not rigid, leaves the slice or falls within a shot "
    "(rigid_motion.shot), from a contrast that changes, or from an inexact trajectory"
)


class _Found(NamedTuple):
    shots: Shots
    poses: Array  # [shot, pose]
    blind_to: str = ""  # what the navigators do not show, in words


class RigidMotion(Gadget):
    """Undo shifts and turns of the object between the shots of each frame, found from navigators or from the data.

    Frames leave with the samples of an object that stayed as in their first shot. One without motion is not changed.
    """

    needs = (CYCLES_PER_PIXEL,)

    source: Literal["auto", "navigators", "data"] = Field(
        "auto",
        description="`auto` starts from navigators if there are any, and refines by the data where they can tell.",
    )
    shot: int | None = Field(
        None,
        ge=1,
        description="Readouts in a shot, without navigators. By default from pauses, `segment` or the order of lines. "
        "Fewer follow quicker motion, less exactly.",
    )

    def process(self, messages: Iterator[Frame | Navigators], scan: Scan) -> Iterator[Frame]:
        navigators: dict[int, list[Navigators]] = defaultdict(list)  # by slice
        leading: dict[int, bool] = {}
        for frame in _after_their_navigators(messages, navigators):
            number, samples = int(frame.idx["slice"][0]), samples_of(frame, scan)
            found, own = None, navigators[number] if self.source != "data" else []
            if own:
                leads = leading.setdefault(number, bool(own[0].numbers[0] < frame.numbers.min()))
                try:
                    shots, groups = navigated_shots(frame, navigator_groups(own), leads)
                    navigators[number] = [block for block in own if block.numbers[-1] >= groups[0].numbers[0]]
                    found = _by_navigators(shots, navigator_samples(groups, samples, scan), scan)
                except DataError as error:
                    if self.source == "navigators":
                        raise
                    scan.warn(f"{error}; the navigators are not used", "navigators")
            elif self.source == "navigators":
                raise DataError(f"slice {number} has no navigators (flag 23); use --set rigid_motion.source=data")
            yield self._corrected(frame, samples, found, scan)

    def _corrected(self, frame: Frame, samples: Samples, found: _Found | None, scan: Scan) -> Frame:
        shots = found.shots if found else shots_of(frame, samples, self.shot)
        obstacle = "source is navigators" if self.source == "navigators" else why_data_cannot_tell(samples, shots)
        if obstacle and not found:
            scan.warn(f"motion is not corrected: without navigators the data cannot show it, since {obstacle}")
            return frame
        if obstacle and found and found.blind_to:
            scan.warn(f"the navigators do not show {found.blind_to}, so such motion is not corrected")
        noise = frame.noise_variance or noise_variance(Views(samples.trajectory, samples.data))
        best, sources = _best_fit(samples, shots, found, not obstacle, noise, scan)
        residual = Residual(best.left, noise, best.signal)
        if residual.unexplained > _MOST_UNEXPLAINED:
            residual.warn(scan, _NOT_RIGID)
        poses = relative_to(best.poses[best.shots], best.poses[best.shots[0]])
        if farthest_px(poses, samples.shape, samples.voxel_mm) <= _LEAST_MOVE_PX:
            scan.note(f"no rigid motion was found in {_in_words(frame, shots)}", "no motion")
            return frame
        shifts_mm, angles_deg = np.hsplit(poses, [samples.trajectory.shape[2]])
        shift_mm, angle_deg = (np.linalg.norm(each, axis=1).max() for each in (shifts_mm, angles_deg))
        scan.note(
            f"corrected motion of up to {shift_mm:.1f} mm and {angle_deg:.1f}° in {_in_words(frame, shots)}, found "
            f"from {' and '.join(sources)}",
            f"motion in slice {frame.idx['slice'][0]}",
        )
        return frame.edited(still(samples, poses, best.maps, best.lag))


def _in_words(frame: Frame, shots: Shots) -> str:
    return f"slice {frame.idx['slice'][0]}, in {shots.total} shots {shots.source}"


def _best_fit(
    samples: Samples, shots: Shots, found: _Found | None, search: bool, noise: float, scan: Scan
) -> tuple[Aligned, list[str]]:
    """No motion, the navigators' or the data's, whichever the data bear out; and where it came from."""
    at_rest = np.zeros((shots.total, POSE_SIZES[samples.trajectory.shape[2]]))
    best, sources = aligned(samples, shots.numbers, at_rest, search=False), []
    if found and farthest_px(found.poses, samples.shape, samples.voxel_mm) > _LEAST_MOVE_PX:
        if _is_better(best, fit := aligned(samples, shots.numbers, found.poses, search=False), noise):
            scan.warn(
                "the motion that the navigators show makes the data fit worse, so it is not used; do they see "
                "other tissue, or is their trajectory in another unit?"
            )
        else:
            best, sources = fit, ["the navigators"]
    if search and _is_better(fit := aligned(samples, shots.numbers, best.poses, loose=shots.loose), best, noise):
        return fit, [*sources, "the data"]
    return best, sources


def _after_their_navigators(
    messages: Iterator[Frame | Navigators], into: dict[int, list[Navigators]]
) -> Iterator[Frame]:
    """A frame's last navigator may follow it, so each waits for the next frame."""
    waiting = None
    for message in messages:
        if isinstance(message, Navigators):
            for part in message.runs(message.idx["slice"]):
                into[int(part.idx["slice"][0])].append(part)
            continue
        if waiting is not None:
            yield waiting
        waiting = message
    if waiting is not None:
        yield waiting


def _is_better(fit: Aligned, than: Aligned, noise: float) -> bool:
    # One coil's own estimate of the noise is far too high, but no fit leaves much less than the noise.
    gain, noise = than.left - fit.left, min(noise, 1.5 * fit.left)
    return gain > _LEAST_EXPLAINED * (than.left - noise) and gain * fit.cells > _OVER_CHANCE * noise * fit.poses.size


def _by_navigators(shots: Shots, navigators: Samples, scan: Scan) -> _Found:
    lengths = np.bincount(shots.numbers)
    if lengths.max() > _LONGEST_SHOT * np.median(lengths):
        scan.warn(
            f"too few navigators: one stands for {lengths.max()} readouts, and most for {np.median(lengths):.0f}; "
            "motion among those is not corrected",
            "few navigators",
        )
    fit, noise = navigated(navigators), 2 * noise_variance(Views(navigators.trajectory, navigators.data))
    residual = Residual(fit.left, noise, fit.signal)
    if residual.unexplained > _MOST_UNEXPLAINED_IN_NAVIGATORS and fit.left - noise > _MOST_LEFT * (fit.before - noise):
        residual.warn(scan, "the navigators change in a way that is not rigid, or in a direction that they do not show")
    dimensions = navigators.trajectory.shape[2]
    blind_to = [f"shifts along {axis}" for axis, seen in zip("xyz", fit.seen[:dimensions], strict=False) if not seen]
    blind_to += ["turns" if not fit.seen[dimensions:].any() else "all turns"] * (not fit.seen[dimensions:].all())
    return _Found(shots, fit.poses, " or ".join(blind_to))
