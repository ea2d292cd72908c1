"""The blocks of a Pulseq file. Their events have the names and units of pypulseq's."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cache, lru_cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from scipy.spatial.transform import Rotation

from mrdnode.core.errors import ChainError, unknown
from mrdnode.core.standard import Array
from mrdnode.emulator.blocks import Block, Event
from mrdnode.emulator.pulseq.text import PulseqText, Row

_US = 1e-6
_OLD_RASTERS_S = {"GradientRasterTime": 10e-6, "RadiofrequencyRasterTime": 1e-6, "BlockDurationRaster": 10e-6}
_LARGEST_FOV_M = 2.0  # Old files give theirs in mm.
_USES = {use[0]: use for use in "excitation refocusing inversion saturation preparation other undefined".split()}  # noqa: SIM905
_LABELS = "LIN PAR ACQ SLC SEG REP AVG SET ECO PHS NAV REV SMS OFF NOISE REF IMA PMC NOPOS NOROT NOSCL NOSLC ONCE TRID"
_INPUT_TRIGGER = 2  # Type 1 is an output, which no spin feels.
_OVERSAMPLED = -1


def read_sequence(path: Path) -> "PulseqSequence":
    try:
        return parsed(path, path.read_bytes())
    except OSError as error:
        raise ChainError(f"cannot read {path}: {error.strerror}") from error


@lru_cache(1)
def parsed(path: Path, content: bytes) -> "PulseqSequence":
    """`content` is part of the key, so that an edited file is read again."""
    return PulseqSequence(PulseqText(path, content))


class PulseqSequence:
    def __init__(self, text: PulseqText) -> None:
        self._text = text
        self._gradient_raster_s, self._rf_raster_s, self._block_raster_s = map(self._raster_s, _OLD_RASTERS_S)
        # Events, and whole blocks, recur.
        self._rf, self._gradient, self._adc = cache(self._rf_of), cache(self._gradient_of), cache(self._adc_of)
        self._envelope = cache(self._envelope_of)
        known: dict[tuple[float, ...], tuple[Block, Row | None]] = {}
        self._blocks = []
        for number, row in enumerate(text.tables["[BLOCKS]"].values(), 1):
            if (key := tuple(row.values.values())) not in known:
                known[key] = self._block_of(row, f"{text.path}:{row.line}, block {number}")
            self._blocks.append(known[key])

    @property
    def fov_mm(self) -> Array | None:
        """(x, y, z), if the file defines it."""
        fov = np.array(self._text.numbers("FOV"))
        if fov.shape != (3,) or fov.min() <= 0:
            return None
        return np.asarray(fov * (1e3 if fov.max() <= _LARGEST_FOV_M else 1))

    def blocks(self, soft_delays_ms: Mapping[str, float]) -> Iterator[Block]:
        """A soft delay that is not named keeps the length that it has in the file."""
        names = {row.word for row in self._text.tables["DELAYS"].values()}
        if strangers := sorted(set(soft_delays_ms) - names):
            raise ChainError(f"sequence.soft_delays_ms: {unknown('soft delay', strangers[0], names)}")
        for block, delay in self._blocks:
            if delay and delay.word in soft_delays_ms:
                wanted_ms = soft_delays_ms[delay.word]
                steps = round((wanted_ms / 1e3 / delay["factor"] + delay["offset"] * _US) / self._block_raster_s)
                if steps < 0:
                    bound = "at least" if delay["factor"] > 0 else "at most"
                    limit_ms = -delay["offset"] * delay["factor"] / 1e3
                    raise self._text.error(
                        delay.line, f"{delay.word} must be {bound} {limit_ms:g} ms, not {wanted_ms:g}"
                    )
                block = replace(block, duration_s=steps * self._block_raster_s)
            yield block

    def _raster_s(self, name: str) -> float:
        stated = self._text.numbers(name)
        if not stated and self._text.minor >= 4:
            raise ChainError(f"{self._text.path} does not define {name}, which its format requires")
        if stated and stated[0] <= 0:
            raise self._text.error(self._text.definitions[name].number, f"{name} must be above zero")
        return stated[0] if stated else _OLD_RASTERS_S[name]

    def _block_of(self, row: Row, origin: str) -> tuple[Block, Row | None]:
        """With its soft delay, if it has one."""
        text = self._text
        lobes = {axis: self._gradient_row(row[f"g{axis}"], row) for axis in "xyz" if row[f"g{axis}"]}
        block = Block(
            row["duration"] * self._block_raster_s,
            [self._gradient(lobe, axis) for axis, lobe in lobes.items()],
            self._rf(text.row("[RF]", row["rf"], row)) if row["rf"] else None,
            self._adc(text.row("[ADC]", row["adc"], row)) if row["adc"] else None,
            origin=origin,
        )
        soft_delay, least_s = None, text.row("[DELAYS]", row["delay"], row)["delay"] * _US if row["delay"] else 0.0
        for name, entry in self._extensions(row):
            if name in ("LABELSET", "LABELINC"):
                if entry.word not in _LABELS.split():
                    raise text.error(entry.line, unknown("label", entry.word, _LABELS.split()))
                label = SimpleNamespace(type=name.lower(), label=entry.word, value=entry["value"])
                # Pulseq applies a block's SETs before its INCs.
                block = replace(block, labels=sorted([*block.labels, label], key=lambda each: each.type != "labelset"))
            elif name == "TRIGGERS":
                least_s = max(least_s, (entry["delay"] + entry["duration"]) * _US)
                block = replace(block, trigger=entry) if entry["type"] == _INPUT_TRIGGER else block
            elif name == "ROTATIONS":
                block = replace(block, gradients=_rotated(block, self._rotation(entry)))
            elif name == "RF_SHIMS":
                magnitudes, phases = np.reshape(entry.rest, (-1, 2)).T
                block = replace(block, rf_shim=tuple(magnitudes * np.exp(1j * phases)))
            elif block.gradients or block.rf or block.adc or not entry["factor"]:
                raise text.error(row.line, "a soft delay needs a block without events, and a factor other than zero")
            else:
                soft_delay = entry
        return block if text.minor >= 4 else replace(block, duration_s=max(least_s, _end_s(block))), soft_delay

    def _extensions(self, user: Row) -> Iterator[tuple[str, Row]]:
        text, number, seen = self._text, user["list"], set()
        while number:
            if number in seen:
                raise text.error(user.line, "the list of extensions runs in a circle")
            seen.add(number)
            user = text.row("[EXTENSIONS]", number, user)
            if not (name := text.extension_names.get(user["type"])):
                raise text.error(user.line, f"it uses extension {user['type']:g}, which the file does not define")
            yield name, text.row(name, user["ref"], user)
            number = user["next"]

    def _rotation(self, row: Row) -> Array:
        quaternion = [row[part] for part in "xyzw"]
        if abs((length := np.linalg.norm(quaternion)) - 1) > 1e-2:
            raise self._text.error(row.line, f"a rotation's quaternion has a length of {length:.3g}, not 1")
        return np.asarray(Rotation.from_quat(quaternion).as_matrix())

    def _times_s(self, row: Row, samples: int, raster_s: float) -> tuple[Array, float]:
        """Of a shape's samples, and its length."""
        if row["time"] == _OVERSAMPLED:
            return np.arange(1, samples + 1) * raster_s / 2, (samples + 1) * raster_s / 2
        if not row["time"]:
            return (np.arange(samples) + 0.5) * raster_s, samples * raster_s
        steps = self._text.shape(row["time"], row, samples)
        if steps[0] < 0 or steps[-1] <= 0 or (np.diff(steps) < 0).any():
            raise self._text.error(row.line, f"its times, shape {row['time']:g}, do not rise")
        return steps * raster_s, float(np.ceil(steps[-1] - 1e-6)) * raster_s

    def _envelope_of(self, amplitude_hz: float, magnitude: float, phase: float) -> Array:
        return np.asarray(amplitude_hz * self._text.shapes[magnitude] * np.exp(2j * np.pi * self._text.shapes[phase]))

    def _rf_of(self, row: Row) -> Event:
        magnitudes = np.abs(self._text.shape(row["magnitude"], row))
        self._text.shape(row["phase"], row, len(magnitudes))
        times_s, length_s = self._times_s(row, len(magnitudes), self._rf_raster_s)
        peak_s = times_s[magnitudes >= 0.99999 * magnitudes.max()]
        if (use := _USES.get(row.word or "u")) is None:
            raise self._text.error(row.line, f"'{row.word}' is not the use of a pulse; these are: {', '.join(_USES)}")
        return SimpleNamespace(
            signal=self._envelope(row["amplitude"], row["magnitude"], row["phase"]),
            t=times_s,
            shape_dur=length_s,
            center=row["centre"] * _US if "centre" in row.values else (peak_s[0] + peak_s[-1]) / 2,
            use=use,
            **_delay_and_offsets(row),
        )

    def _gradient_row(self, number: float, user: Row) -> Row:
        return self._text.row("[GRADIENTS]" if number in self._text.tables["[GRADIENTS]"] else "[TRAP]", number, user)

    def _gradient_of(self, row: Row, channel: str) -> Event:
        common = {"channel": channel, "delay": row["delay"] * _US}
        if "rise" in row.values:
            parts_s = {f"{part}_time": row[part] * _US for part in ("rise", "flat", "fall")}
            return SimpleNamespace(type="trap", amplitude=row["amplitude"], **parts_s, **common)
        waveform = row["amplitude"] * self._text.shape(row["shape"], row)
        times_s, length_s = self._times_s(row, len(waveform), self._gradient_raster_s)
        first, last = row["first"], row["last"]
        if "first" not in row.values:  # Older formats leave the ends to be extrapolated.
            first, last = (1.5 * ends[0] - 0.5 * ends[-1] for ends in (waveform[:2], waveform[::-1][:2]))
        return SimpleNamespace(
            type="grad", waveform=waveform, tt=times_s, shape_dur=length_s, first=first, last=last, **common
        )

    def _adc_of(self, row: Row) -> Event:
        samples = int(row["samples"])
        if not (0 < samples < 2**16 and row["dwell"]):
            raise self._text.error(row.line, f"an ADC of {samples} samples at {row['dwell'] / 1e3:g} µs")
        return SimpleNamespace(
            num_samples=samples,
            dwell=row["dwell"] * 1e-9,
            phase_modulation=self._text.shape(row["phase"], row, samples) if row["phase"] else None,
            **_delay_and_offsets(row),
        )


def _delay_and_offsets(row: Row) -> dict[str, float]:
    offsets = {name: row[name] for name in ("freq_offset", "phase_offset", "freq_ppm", "phase_ppm")}
    return {"delay": row["delay"] * _US, **offsets}


def _end_s(block: Block) -> float:
    ends_s = [times_s[-1] for _, times_s, _ in block.corners]
    ends_s += [block.rf.delay + block.rf.shape_dur] if block.rf else []
    ends_s += [block.adc.delay + block.adc.num_samples * block.adc.dwell] if block.adc else []
    return float(max(ends_s, default=0))


def _rotated(block: Block, matrix: Array) -> list[Event]:
    if not block.gradients:
        return []
    times_s = np.unique(np.concatenate([times_s for _, times_s, _ in block.corners]).round(12))
    turned = np.zeros((3, len(times_s)))
    for axis, corners_s, amplitudes in block.corners:
        turned += np.outer(matrix[:, axis], np.interp(times_s, corners_s.round(12), amplitudes, left=0, right=0))
    return [
        SimpleNamespace(type="grad", channel=channel, delay=times_s[0], tt=times_s - times_s[0], waveform=waveform)
        for channel, waveform in zip("xyz", turned, strict=True)
        if np.abs(waveform).max() > 1e-9 * np.abs(turned).max()
    ]
