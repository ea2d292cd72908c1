"""Signals in time from readouts that are FIDs: of a single voxel, or of phase-encoded spectroscopic imaging (CSI)."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from pydantic import Field

from mrdnode.core import Calibration, DataError, Flag, Gadget, Image, Readouts, Sampling, Scan
from mrdnode.core.encoding import STEPS, Limit
from mrdnode.core.sampling import user_numbers
from mrdnode.core.standard import Array
from mrdnode.gadgets.spectroscopy.messages import Signals
from mrdnode.toolbox.spectroscopy import csi
from mrdnode.toolbox.spectroscopy.water_reference import water_level, without_eddy_currents

_VOLUME_COUNTERS = ["slice", "contrast", "repetition", "set"]
_PLACE_COUNTERS = [*STEPS, "segment", "phase"]
_LEAST_SUPPRESSION = 2  # Water that is not this much stronger in the reference than in the scan was not suppressed.


class _Volume:
    """The sum of the FIDs at each value of `_PLACE_COUNTERS`."""

    def __init__(self, header: Array) -> None:
        self.header = header  # of the first
        self.sums: dict[tuple[int, ...], Array] = {}
        self.counts = Counter[tuple[int, ...]]()

    def add(self, place: tuple[int, ...], fid: Array) -> None:
        self.sums[place] = self.sums.get(place, 0) + fid
        self.counts[place] += 1


class Fid(Gadget):
    """Average the FIDs, resolve their phase encoding if they have any, and combine the coils.

    Each slice, contrast, repetition and set is a volume of its own. In CSI, `kspace_encode_step_2` counts along z,
    `kspace_encode_step_1` along y and `segment` along x. Where `segment` stands still, `phase` counts along x, or in a
    single slice `kspace_encode_step_2`.

    A single voxel's reference lines are its water reference: FIDs without water suppression.
    """

    eddy_currents: bool = Field(
        False,
        description="Take the phase of the water reference out of the FID, if the lines are lopsided or have wiggles "
        "beside them. Philips has usually done so already in an SDAT file.",
    )
    keep_weighting: bool = Field(
        False,
        description="In CSI with more averages at the centre of k-space, weigh each point by its averages. The maps "
        "are then smoother, with less noise and less ringing from the scalp.",
    )

    def process(self, blocks: Iterator[Readouts | Calibration], scan: Scan) -> Iterator[Signals]:
        volumes: dict[tuple[int, ...], _Volume] = {}
        references: list[Calibration] = []
        for block in blocks:
            if isinstance(block, Calibration):
                if scan.sampling(block.encoding_number).kind == "single-voxel":
                    references.append(block[~block.flagged(Flag.CALIBRATION_AND_IMAGING)])
                continue
            encoded = _is_phase_encoded(block, scan.sampling(block.encoding_number))
            for row, counters in enumerate(block.idx):
                key = (block.encoding_number, *counters[_VOLUME_COUNTERS].item(), *block.data.shape[1:])
                if key not in volumes:
                    volumes[key] = _Volume(block.headers[row : row + 1].copy())
                volumes[key].add(counters[_PLACE_COUNTERS].item() if encoded else (), block.data[row])
        water = _water_fid(references)
        if water is None and self.eddy_currents:
            raise DataError("fid.eddy_currents needs a single voxel's water reference; give it with --calibration FILE")
        for key in list(volumes):
            signals = self._signals(volumes.pop(key), scan.sampling(key[0]), scan)
            yield signals if water is None else self._referenced(signals, *water, scan)

    def _referenced(self, signals: Signals, water: Array, dwell_s: float, scan: Scan) -> Signals:
        fid, times_s = signals.data.ravel(), signals.times_s
        if len(water) < 8 or not np.isclose(dwell_s, times_s[1] - times_s[0], rtol=1e-3, atol=0):
            raise DataError("the water reference has another dwell time than the scan, or under 8 samples")
        level = water_level(water, times_s[0] + dwell_s * np.arange(len(water)))
        if level < _LEAST_SUPPRESSION * water_level(fid, times_s):
            scan.warn("the water reference is hardly stronger than the scan: is it a scan without water suppression?")
        if self.eddy_currents:
            if len(water) < len(fid):
                raise DataError(f"the water reference has {len(water)} samples, too few to correct {len(fid)}")
            fid = without_eddy_currents(fid, water)
        return replace(signals, data=fid.reshape(signals.data.shape), water_level=level)

    def _signals(self, volume: _Volume, sampling: Sampling, scan: Scan) -> Signals:
        counters, counts = np.array(list(volume.sums)), np.array(list(volume.counts.values()), np.float32)
        fids = np.stack([volume.sums.pop(place) for place in volume.counts])
        fids /= counts.max() if self.keep_weighting else counts[:, None, None]
        if sampling.kind == "single-voxel":
            data = csi.combined_fid(fids[0]).reshape(-1, 1, 1, 1)
        else:
            if np.ptp(counts):
                weighting = "kept, which smooths the maps" if self.keep_weighting else "divided out"
                scan.note(f"the points of k-space differ in their averages; this is {weighting} (fid.keep_weighting)")
            places, extent = _places(dict(zip(_PLACE_COUNTERS, counters.T, strict=True)), sampling, scan)
            grid = np.maximum(extent, sampling.encoding.recon.shape).tolist()
            scan.limits.require_coils(
                fids.shape[1], (fids.shape[2], *grid), "reconSpace.matrixSize and number_of_samples", 1
            )
            data = csi.voxel_signals(fids, places, extent, sampling.encoding.recon.shape, sampling.mirrored)
            volume.header["idx"]["phase"] = 0  # It may have counted x.
        first_s = user_numbers(scan.header.userParameters).get("FirstTime_s", 0)
        times_s = first_s + np.arange(len(data)) * float(volume.header["sample_time_us"][0]) * 1e-6
        return Signals(data, times_s, Image.from_readouts(data[0].copy(), volume.header, sampling.encoding.recon))


def _water_fid(references: list[Calibration]) -> tuple[Array, float] | None:
    """The mean FID and its dwell time. Those of `--calibration`, which count from below 0, go before the scan's own."""
    given = [block for block in references if len(block) and block.numbers[0] < 0]
    if not (blocks := given or [block for block in references if len(block)]):
        return None
    joined = Calibration.join(blocks)
    return csi.combined_fid(joined.data.mean(axis=0)), float(joined.headers["sample_time_us"][0]) * 1e-6


def _is_phase_encoded(block: Readouts, sampling: Sampling) -> bool:
    if sampling.kind not in ("single-voxel", "csi"):
        raise DataError(
            "the readouts are lines of an image and not FIDs, so the scan has no spectra; they need one voxel, "
            "phase-encoded FIDs (CSI), or a trajectory at stepped echo times"
        )
    if not block.headers["sample_time_us"][0] > 0 or block.data.shape[2] < 8:
        raise DataError("an FID needs a dwell time (sample_time_us) and 8 samples or more")
    return sampling.kind == "csi"


def _axes(counters: dict[str, Array], shape: tuple[int, ...]) -> list[str | None]:
    """The counter along z, y and x, for each axis that is encoded."""
    moving = [name for name, values in counters.items() if np.ptp(values)]
    z, y = (name if name in moving and size > 1 else None for name, size in zip(STEPS, shape, strict=False))
    others = [name for name in moving if name not in (z, y)]
    if len(others) != (shape[2] > 1) or (shape[1] > 1 and not y):
        raise DataError(
            f"the FIDs are counted by {' and '.join(moving) or 'nothing'}, which does not fit a CSI matrix of "
            f"{shape[2]} × {shape[1]} × {shape[0]}: x needs idx.segment, y kspace_encode_step_1 and z step_2"
        )
    return [z, y, others[0] if others else None]


def _places(counters: dict[str, Array], sampling: Sampling, scan: Scan) -> tuple[Array, list[int]]:
    """Each FID's steps from k = 0 `[point, (z, y, x)]`, and the matrix whose transform has the recon space's voxel."""
    encoded, recon = sampling.encoding.encoded, sampling.encoding.recon
    names = _axes(counters, recon.shape)
    scan.note("CSI: " + ", ".join(f"{name} counts {axis}" for axis, name in zip("zyx", names, strict=True) if name))
    places, matrix, extent = np.zeros((len(counters["segment"]), 3), int), [1, 1, 1], [1, 1, 1]
    for axis, name in enumerate(names):
        if name:
            values, limit = counters[name], sampling.encoding.limits[name]
            places[:, axis] = values - Limit(values.min(), values.max(), limit.centre).centre_or(0)
            matrix[axis] = max(np.ptp(values) + 1, limit.maximum + 1 - values.min())
            # Siemens' converter doubles x for the readout's oversampling, which in an FID is of time.
            fov_mm = (recon if axis == 2 and encoded.shape[2] > 1.6 * matrix[2] else encoded).fov_mm[axis]
            extent[axis] = max(round(fov_mm / recon.voxel_mm[axis]), 1)
    if share := csi.missing_share(places, matrix):
        scan.warn(f"{share:.0%} of the points inside k-space have no FID and no step fills them, so the maps alias")
    return places, extent
