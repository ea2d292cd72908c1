"""Subtraction of a mask scan, acquired before the contrast agent."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import Field

from mrdnode.core import Acquisitions, DataError, Flag, Frame, FrameSeries, Gadget, Scan, Waveform
from mrdnode.core.standard import TICK_MS, Array, elapsed_ms
from mrdnode.formats.sources import open_source
from mrdnode.gadgets.common.states import CYCLES_PER_PIXEL
from mrdnode.gadgets.common.views import views_of
from mrdnode.toolbox.hypr.mask_fit import fit_mask
from mrdnode.toolbox.hypr.subtraction import mask_image, partners, share_at_skin
from mrdnode.toolbox.trajectories.views import Views, resample

_DAY_TICKS = round(86_400_000 / TICK_MS)
_FRAMES_AT_ONCE = 32  # They share one mask image, where it has to be made.
_MOST_SHARE_AT_SKIN = 0.3  # Good subtractions stay under 0.2; from 0.4 on the skin is as bright as a vessel.
_LEAST_SHIFT_PX = 0.3  # worth a note
_PAUSE_TICKS = round(60_000 / TICK_MS)


class EarlierMask(Gadget):
    """Play an earlier raw file as `set` 0 ahead of the scan, which becomes `set` 1. Without a file, change nothing.

    The file's noise readouts whiten both scans. Of a file with several sets, the first is taken.
    """

    file: Path | None = Field(None, description="The mask scan, in any format that `recon` reads.")

    def process(self, messages: Iterator[Acquisitions | Waveform], scan: Scan) -> Iterator[Acquisitions | Waveform]:
        if self.file is None:
            yield from messages
            return
        held = []
        for message in messages:
            held.append(message)
            if isinstance(message, Acquisitions) and (imaging := message[~message.flagged(Flag.NOISE)]):
                yield from _earlier(self.file, int(imaging.headers["acquisition_time_stamp"][0]), scan)
                break
        for message in chain(held, messages):
            if isinstance(message, Acquisitions) and scan.encoding().limits["set"].size > 1:
                message = message[message.idx["set"] > 0]
            yield message.relabelled(set=1) if isinstance(message, Acquisitions) else message


def _earlier(file: Path, now: int, scan: Scan) -> Iterator[Acquisitions | Waveform]:
    """The file's clock is moved so that its scan ends a minute before `now`."""
    with open_source(file) as source:
        ours, theirs = scan.encoding().recon, Scan(source.header()[0]).encoding().recon
        if ours != theirs:
            raise DataError(
                f"the mask in {file} is {theirs.shape} over {theirs.fov_mm} mm, "
                f"but the scan is {ours.shape} over {ours.fov_mm} mm"
            )
        messages = list(source.messages)
    blocks = [message for message in messages if isinstance(message, Acquisitions)]
    if not blocks:
        raise DataError(f"{file} holds no readouts to use as a mask")
    end = blocks[-1].headers["acquisition_time_stamp"][-1]
    clocked = any(block.headers["acquisition_time_stamp"].any() for block in blocks)

    def moved(stamps: Array) -> Array:
        return (elapsed_ms(stamps, end) / TICK_MS + now - _PAUSE_TICKS) % _DAY_TICKS if clocked else stamps

    for message in messages:
        if isinstance(message, Acquisitions):
            block = message[message.idx["set"] == 0]
            yield block.edited(acquisition_time_stamp=moved(block.headers["acquisition_time_stamp"]))
        elif isinstance(message, Waveform):
            header = message.header.copy()
            header["time_stamp"] = moved(header["time_stamp"])
            yield Waveform(message.data, header)


class SubtractMask(Gadget):
    """Subtract the mask scan (`set` 0) from every later set, on complex k-space and by cardiac phase."""

    needs = (CYCLES_PER_PIXEL,)

    method: Literal["views", "images"] = Field(
        "views",
        description="`views` subtracts the mask's views at the same angle, and projects the mask image where there "
        "are none. `images` always projects it, which adds less noise but leaves more of the still tissue.",
    )
    fit: bool = Field(
        True,
        description="First fit the mask's shift, drift, brightness in each beat and coil mix to the contrast scan, "
        "which clears the skin's edges. Turn it off for plain subtraction, or if nearly all tissue enhances.",
    )

    def process(self, all_series: Iterator[FrameSeries], scan: Scan) -> Iterator[FrameSeries]:
        masks: dict[tuple[int, ...], dict[int, Frame]] = {}
        subtracted = False
        for series in all_series:
            first = series.frames[0]
            number, contrast, phase, scan_set = first.idx[["slice", "contrast", "phase", "set"]][0].item()
            phases = masks.setdefault((first.encoding_number, number, contrast), {})
            if scan_set == 0:
                phases[phase] = series.all_views()
                continue
            if not phases:
                raise DataError(f"slice {number} has no mask (idx.set 0); name one with --set earlier_mask.file=FILE")
            nearest = min(phases, key=lambda other: abs(other - phase))
            if nearest != phase:
                scan.warn(f"the mask lacks phase {phase}, so phase {nearest} stands in for it")
            subtracted = True
            expected = _mask_on_views(phases[nearest], series.all_views(), self.method, scan)
            yield FrameSeries(_less(series, self._matched(expected, series, scan)))
        if masks and not subtracted:
            raise DataError(
                "every readout has idx.set 0, so there is no mask and contrast pair; "
                "name a mask with --set earlier_mask.file=FILE, or use -c gated-hypr"
            )

    def _matched(self, mask: Array, series: FrameSeries, scan: Scan) -> Array:
        contrast = views_of(series.all_views(), scan)
        frames = np.repeat(np.arange(len(series.frames)), [len(frame) for frame in series.frames])
        if self.fit:
            mask, shift_px = fit_mask(mask, contrast, frames)
            if (distance_px := np.linalg.norm(shift_px)) > _LEAST_SHIFT_PX:
                scan.note(f"the mask was moved by {distance_px:.1f} pixels to meet the contrast scan", topic="shift")
        shape = scan.encoding(series.frames[0].encoding_number).recon.shape
        if (share := share_at_skin(mask, contrast, shape)) > _MOST_SHARE_AT_SKIN:
            scan.warn(
                f"the mask moved too far between the breath-holds: {share:.0%} of the subtracted signal is skin "
                "that did not cancel, and other edges may pass for vessels; repeat the mask, or use -c gated-hypr",
                "mask moved",
            )
        return mask


class SubtractBaseline(Gadget):
    """Subtract a mask from each slice of a 2D series, on complex k-space. Volumes pass unchanged.

    The mask is `set` 0 of a scan with two sets, or else the first `frames`. It yields no image itself.
    """

    frames: int = Field(0, ge=0, description="How many repetitions were acquired before the contrast agent arrived.")

    def process(self, frames: Iterator[Frame], scan: Scan) -> Iterator[Frame]:
        masks: dict[tuple[int, int], list[Frame]] = defaultdict(list)
        waiting: dict[tuple[int, int], list[Frame]] = defaultdict(list)
        for frame in frames:
            encoding, key = scan.encoding(frame.encoding_number), (frame.encoding_number, int(frame.idx["slice"][0]))
            by_set = encoding.limits["set"].size == 2 and not self.frames
            if encoding.recon.shape[0] > 1 or not (by_set or self.frames):
                yield frame
            elif frame.idx["set"][0] == 0 if by_set else len(masks[key]) < self.frames:
                scan.note(
                    "the first set is subtracted as a mask" if by_set else "the first frames are subtracted as a mask"
                )
                masks[key].append(frame)
            elif not masks[key]:
                raise DataError(f"slice {key[1]} has no mask (idx.set 0) before its series")
            elif frame.trajectory is None:
                yield _less_lines(frame, Frame.join(masks[key]))
            else:
                waiting[key].append(frame)
                if len(waiting[key]) == _FRAMES_AT_ONCE:
                    yield from _subtracted(Frame.join(masks[key]), FrameSeries(waiting.pop(key)), "views", scan)
        for key, rest in waiting.items():
            yield from _subtracted(Frame.join(masks[key]), FrameSeries(rest), "views", scan)


def _less_lines(frame: Frame, mask: Frame) -> Frame:
    alike = frame.idx["kspace_encode_step_1"][:, None] == mask.idx["kspace_encode_step_1"]
    if not alike.any(axis=1).all():
        raise DataError("the mask lacks some of its lines")
    return frame.edited(
        frame.data - np.tensordot((alike / alike.sum(axis=1, keepdims=True)).astype(np.float32), mask.data, 1)
    )


def _subtracted(mask: Frame, series: FrameSeries, method: str, scan: Scan) -> list[Frame]:
    return _less(series, _mask_on_views(mask, series.all_views(), method, scan))


def _mask_on_views(mask_frame: Frame, views: Frame, method: str, scan: Scan) -> Array:
    mask, contrast = views_of(mask_frame, scan), views_of(views, scan)
    if mask.data.shape[1] != contrast.data.shape[1]:
        raise DataError(f"the mask has {mask.data.shape[1]} channels, the scan {contrast.data.shape[1]}")
    if np.abs(mask_frame.headers["position"][0] - views.headers["position"][0]).max() > 0.5:
        scan.warn("the mask was acquired at another position, so still tissue will not cancel")
    expected, paired = np.zeros_like(contrast.data), np.zeros(len(views), bool)
    for view, rows in enumerate(partners(mask, contrast.trajectory) if method == "views" else []):
        if rows:
            expected[view], paired[view] = mask.data[rows].mean(axis=0), True
    if not paired.all():
        if method == "views":
            scan.note("some views have no partner in the mask, so the mask image is projected onto them")
        if np.linalg.norm(_mean_direction(mask) - _mean_direction(contrast)) > 0.4:
            scan.warn("the mask's spokes run in other directions, so fat and other off-resonant tissue will not cancel")
        image = mask_image(mask, scan.encoding(views.encoding_number).recon.shape, views.maps)
        (expected[~paired],) = resample(image, [contrast.trajectory[~paired]])
    return expected


def _less(series: FrameSeries, mask: Array) -> list[Frame]:
    views = series.all_views()
    difference, ends = views.edited(views.data - mask), np.cumsum([len(frame) for frame in series.frames])
    return [difference[end - len(frame) : end] for frame, end in zip(series.frames, ends, strict=True)]


def _mean_direction(views: Views) -> Array:
    chords = views.trajectory[:, -1] - views.trajectory[:, 0]
    return np.asarray(chords.mean(axis=0) / np.linalg.norm(chords, axis=1).mean())
