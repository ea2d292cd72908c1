"""Readouts, against themselves and against the header."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mrdnode.conformance.findings import Findings
from mrdnode.conformance.habits import Habits
from mrdnode.conformance.lines import Lines
from mrdnode.core.messages import Acquisitions
from mrdnode.core.sampling import user_numbers
from mrdnode.core.standard import COMPRESSED, DIRECTIONS, IMAGE_COUNTERS, Array, Flag
from mrdnode.core.vendors import IMAGING, SIEMENS, kinds_of, vendor_of

_UNDEFINED_FLAGS = np.uint64((1 << 52) - (1 << 31))
_COUNTERS = ("kspace_encode_step_1", "kspace_encode_step_2", *IMAGE_COUNTERS, "segment")
_BOTH_ENDS_OF_A_DAY = 2**24  # Ticks or milliseconds: a larger step back is midnight.
_EDGE = 0.52


def goes_back(stamps: Array, before: int) -> Array:
    """Which time stamps are earlier than the one before them."""
    steps = np.diff(stamps.astype(np.int64), prepend=before)
    return np.asarray((steps < 0) & (steps > -_BOTH_ENDS_OF_A_DAY))


def direction_faults(headers: Array) -> tuple[Array, Array]:
    """Which have no direction vectors, and which have others than perpendicular unit vectors."""
    axes = np.nan_to_num(np.stack([headers[name] for name in DIRECTIONS], axis=1), nan=9).clip(-9, 9)
    absent = ~axes.any(axis=(1, 2))
    return absent, ~absent & (np.abs(axes @ axes.swapaxes(1, 2) - np.eye(3)).max(axis=(1, 2)) > 0.01)


def directions_of(header: Array) -> str:
    return ", ".join(f"{name} {tuple(float(f'{value:.3g}') for value in header[name])}" for name in DIRECTIONS)


class ReadoutChecks:
    """`order_rule` is the rule that time stamps out of order break. `header` may be None."""

    def __init__(self, header: Any, findings: Findings, order_rule: str) -> None:
        self.count = 0
        self._header, self._findings, self._order_rule = header, findings, order_rule
        self._vendor, self._habits = vendor_of(header), Habits(header, findings)
        self._retro_gated = bool(header) and user_numbers(header.userParameters).get("RetroGatedImages", 0) > 0
        self._lines: dict[int, Lines] = {}
        self._highest: dict[tuple[int, str], int] = {}
        self._reach: dict[int, float] = {}
        self._channels: dict[int, int] = {}
        self._dwells_us: dict[bool, float] = {}
        self._stamp, self._flagged, self._ended = 0, False, False

    def _report(
        self, block: Acquisitions, rule: str, faulty: ArrayLike, found: Callable[[Any], object], subject: str = ""
    ) -> None:
        if (rows := np.flatnonzero(np.broadcast_to(faulty, len(block)))).size:
            self._findings.add(
                rule, f"readout {block.numbers[rows[0]]}", found(block.headers[rows[0]]), len(rows), subject
            )

    def add(self, block: Acquisitions) -> None:
        self.count += len(block)
        self._flagged |= bool(block.headers["flags"].any())
        self._of_any(block)
        self._habits.add(block)
        if len(noise := block[block.flagged(Flag.NOISE)]):
            self._dwells_us.setdefault(True, float(noise.headers["sample_time_us"][0]))
        if len(echoes := block[~block.flagged(Flag.NOISE)]):
            self._of_echoes(echoes)
        encodings = self._header.encoding if self._header else None
        if encodings and block.encoding_number >= len(encodings):
            self._report(
                block,
                "readout.encoding-space",
                True,
                lambda _: f"{block.encoding_number}, of {len(encodings)} encodings",
            )
        elif encodings and len(imaging := block[np.isin(kinds_of(block, self._vendor), (*IMAGING, "calibration"))]):
            self._of_imaging(imaging, encodings[block.encoding_number])

    def _of_any(self, block: Acquisitions) -> None:
        headers, report = block.headers, partial(self._report, block)
        samples, active = headers["number_of_samples"], headers["active_channels"]
        report("readout.version", headers["version"] != 1, lambda each: each["version"])
        report(
            "readout.empty",
            (samples <= 1) | (active == 0),
            lambda each: f"{each['active_channels']} channels × {each['number_of_samples']} samples",
        )
        report(
            "readout.channels",
            np.logical_or(*channel_faults(headers)),
            lambda each: (
                f"{each['active_channels']} active, {each['available_channels']} available, "
                f"{np.bitwise_count(each['channel_mask']).sum()} in the mask"
            ),
        )
        report(
            "readout.centre",
            (headers["center_sample"] >= samples) & (samples > 0),
            lambda each: f"{each['center_sample']} of {each['number_of_samples']}",
        )
        report(
            "readout.discard",
            (headers["discard_pre"].astype(int) + headers["discard_post"] >= samples) & (samples > 0),
            lambda each: f"{each['discard_pre']} + {each['discard_post']} of {each['number_of_samples']}",
        )
        dwells_us = headers["sample_time_us"]
        report(
            "readout.dwell", ~((dwells_us >= 0.05) & (dwells_us <= 1e4)), lambda each: f"{each['sample_time_us']:g} µs"
        )
        echo = block.flagged(Flag.CALIBRATION, Flag.CALIBRATION_AND_IMAGING, Flag.NAVIGATOR, Flag.PHASE_CORRECTION)
        report(
            "readout.flags", (headers["flags"] & _UNDEFINED_FLAGS != 0) | (block.flagged(Flag.NOISE) & echo), _flags_of
        )
        report(
            "readout.compressed",
            block.flagged(*COMPRESSED),
            _flags_of,
        )
        for name, values in (
            ("samples", block.data),
            ("trajectory", block.trajectory),
            ("position", headers["position"]),
        ):
            if values is not None and values.size:
                faulty = ~np.isfinite(values).reshape(len(block), -1).all(axis=1)
                report("readout.not-finite", faulty, partial(lambda name, _: f"in its {name}", name), name)

    def _of_echoes(self, block: Acquisitions) -> None:
        report, stamps = partial(self._report, block), block.headers["acquisition_time_stamp"]
        absent, skewed = direction_faults(block.headers)
        report("readout.no-directions", absent, directions_of)
        report("readout.directions", skewed, directions_of)
        report(
            self._order_rule,
            goes_back(stamps, self._stamp),
            lambda each: f"a step back to {each['acquisition_time_stamp']}",
        )
        self._stamp = int(stamps[-1])

    def _of_imaging(self, block: Acquisitions, encoding: Any) -> None:
        report, number, system = (
            partial(self._report, block),
            block.encoding_number,
            self._header.acquisitionSystemInformation,
        )
        self._dwells_us.setdefault(False, float(block.headers["sample_time_us"][0]))
        last = np.cumsum(block.flagged(Flag.LAST_IN_MEASUREMENT))
        report(
            "readout.after-last",
            self._ended | (last > block.flagged(Flag.LAST_IN_MEASUREMENT)),
            lambda _: "flag 25 earlier",
        )
        self._ended |= bool(last[-1])
        coils, receivers = int(block.headers["active_channels"][0]), (system and system.receiverChannels) or 2**16
        first = self._channels.setdefault(number, coils)
        report(
            "readout.receivers",
            coils != first or coils > receivers,
            lambda _: f"{coils} channels, against {min(first, receivers)}",
        )
        reference = block.flagged(Flag.CALIBRATION) & ~block.flagged(Flag.CALIBRATION_AND_IMAGING)
        report("readout.reference-only", reference, _flags_of)
        for counter in _COUNTERS:
            if limit := getattr(encoding.encodingLimits, counter.replace("encode", "encoding")):
                values, text = block.idx[counter], f"{counter} {{}}, in limits of {limit.minimum} to {limit.maximum}"
                outside = ((values < limit.minimum) | (values > limit.maximum)) & ~reference
                habit = counter == "segment" and (self._vendor == SIEMENS or encoding.trajectory.value == "epi")
                report(
                    "readout.segment" if habit else "readout.counter",
                    outside,
                    partial(lambda text, counter, each: text.format(each["idx"][counter]), text, counter),
                    counter,
                )
                self._highest[number, counter] = max(self._highest.get((number, counter), 0), int(values.max()))
        self._of_trajectory(block, encoding)
        if encoding.trajectory.value in ("cartesian", "epi") and len(lines := block[~reference]):
            k = lines.trajectory
            ky = k[:, k.shape[1] // 2, 1] if k is not None and k.shape[2] > 1 and k.size and k.any() else None
            if k is not None and ky is not None and lines.headers["center_sample"].all():
                zero = np.abs(k[..., 0]).argmin(axis=1)
                away = (np.abs(zero - lines.headers["center_sample"]) > 1) & (
                    lines.headers["center_sample"] < k.shape[1]
                )
                self._report(
                    lines,
                    "readout.trajectory-lines",
                    away,
                    lambda each: f"kx = 0 at sample {zero[away][0]}, not {each['center_sample']}",
                )
            if number not in self._lines:
                self._lines[number] = Lines(encoding, self._findings, retro_gated=self._retro_gated)
            self._lines[number].add(lines.idx, lines.numbers, ky)

    def _of_trajectory(self, block: Acquisitions, encoding: Any) -> None:
        kind, columns = encoding.trajectory.value, int(block.headers["trajectory_dimensions"][0])
        if not columns:
            needed = kind not in ("cartesian", "epi") and not encoding.trajectoryDescription
            self._report(block, "readout.no-trajectory", needed, lambda _: f"none, in a scan that is {kind}")
            return
        dimensions = 2 + (encoding.encodedSpace.matrixSize.z > 1)
        wrong = not (columns == 1 and kind in ("cartesian", "epi")) and not 2 <= columns <= dimensions
        self._report(block, "readout.trajectory-columns", wrong, lambda _: f"{columns} in {dimensions}D")
        if block.trajectory is not None and block.trajectory.size:
            reach = np.abs(np.nan_to_num(block.trajectory[..., :dimensions], posinf=0, neginf=0)).max(axis=(1, 2))
            self._report(block, "readout.trajectory-range", reach > _EDGE, lambda _: f"up to {reach.max():.4g}")
            self._reach[block.encoding_number] = max(self._reach.get(block.encoding_number, 0), float(reach.max()))

    def finish(self) -> None:
        self._habits.finish()
        for lines in self._lines.values():
            lines.finish()
        for (number, counter), highest in self._highest.items():
            if counter == "phase" and self._retro_gated:  # The limit allows for the longest beat that might come.
                continue
            if counter in IMAGE_COUNTERS and highest < (
                declared := getattr(self._header.encoding[number].encodingLimits, counter).maximum
            ):
                self._findings.add(
                    "readout.missing-images",
                    f"encoding {number}",
                    f"{counter} up to {highest}, of {declared}",
                    subject=counter,
                )
        for number, reach in self._reach.items():
            if reach < 0.2:
                self._findings.add("readout.trajectory-range", f"encoding {number}", f"only up to {reach:.4g}")
        if self.count > 1 and not self._flagged:
            self._findings.add("readout.no-flags", "all readouts", f"{self.count} without any")
        if len(set(self._dwells_us.values())) > 1:
            self._findings.add(
                "readout.noise-dwell",
                "the noise scan",
                f"{self._dwells_us[True]:g} µs against {self._dwells_us[False]:g}",
            )


def _flags_of(header: Any) -> str:
    return "flags " + ", ".join(str(bit + 1) for bit in range(64) if int(header["flags"]) >> bit & 1)


def channel_faults(headers: Array) -> tuple[Array, Array]:
    """Which readouts have too few `available_channels`, and which a `channel_mask` of another count. Zero is unset."""
    active, available = headers["active_channels"], headers["available_channels"]
    masked = np.bitwise_count(headers["channel_mask"]).sum(axis=1)
    return (available > 0) & (available < active), (masked > 0) & (masked != active)
