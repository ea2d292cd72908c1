"""The habits of Siemens scanners and their converter: what a reader that takes the file at its word gets wrong."""

from collections import defaultdict
from typing import Any

import numpy as np

from mrdnode.conformance.findings import Findings
from mrdnode.core.encoding import STEPS, read_encoding
from mrdnode.core.errors import DataError
from mrdnode.core.messages import Acquisitions
from mrdnode.core.sampling import READOUTS_SEEN, Sampling, describe_sampling
from mrdnode.core.standard import Array, Flag
from mrdnode.core.user_counters import UserCounters
from mrdnode.core.vendors import LONGEST_BEAT_TICKS, SIEMENS, USER_CENTRES, USER_COUNTERS, is_imaging, vendor_of
from mrdnode.formats.vendors.siemens_protocol import FIXED_NOISE_DWELLS_US, in_scan_noise_dwell_us

_GADGETRON_EPI = ("numSamples", "dwellTime", "numberOfNavigators", "etl")


class Habits:
    """Judges by the description of the sampling that the stock chains use, so the two cannot disagree."""

    def __init__(self, header: Any, findings: Findings) -> None:
        self._header, self._findings, self._vendor = header, findings, vendor_of(header)
        self._first: dict[int, list[Acquisitions]] = defaultdict(list)  # imaging readouts, by encoding space
        self._counters: dict[int, UserCounters] = defaultdict(UserCounters)
        self._noise: Acquisitions | None = None

    def add(self, block: Acquisitions) -> None:
        if self._noise is None and len(noise := block[block.flagged(Flag.NOISE)]):
            self._noise = noise[:1]
        echoes = block.flagged(Flag.PHASE_CORRECTION) & block.flagged(Flag.NAVIGATOR)
        self._report("readout.correction-echo", block[echoes], "flag 23 with flag 24")
        if not len(imaging := block[is_imaging(block, self._vendor)]):
            return
        first = self._first[block.encoding_number]
        first += [imaging[row : row + 1] for row in range(min(len(imaging), READOUTS_SEEN - len(first)))]
        self._report("readout.low-gain", imaging[imaging.flagged(Flag.SURFACE_COIL_CORRECTION)], "flag 29")
        if len(stale := imaging[_ticks_since_trigger(imaging) >= LONGEST_BEAT_TICKS]):
            self._report("readout.ungated", stale, f"{_ticks_since_trigger(stale)[0]} ticks")
        if len(others := imaging[self._counters[block.encoding_number].images_of(imaging) > 0]):
            self._report("readout.user-counters", others, f"idx.user {others.idx['user'][0, USER_COUNTERS].tolist()}")

    def _report(self, rule: str, readouts: Acquisitions, found: str) -> None:
        if len(readouts):
            self._findings.add(rule, f"readout {readouts.numbers[0]}", found, len(readouts))

    def finish(self) -> None:
        for number, first in self._first.items() if self._header else ():
            try:
                sampling = describe_sampling(self._header, number, first)
            except DataError:  # Another rule has named the missing encoding or matrix.
                continue
            self._of_encoding(number, sampling, first[0])
            if sampling.kind == "epi":
                self._of_epi(number, sampling, first[0])
            if self._vendor == SIEMENS and sampling.kind != "single-voxel":
                vendor = self._header.acquisitionSystemInformation.systemVendor
                self._findings.add("header.spatial-sign", "systemVendor", vendor)
                self._of_noise(first[0])

    def _of_encoding(self, number: int, sampling: Sampling, first: Acquisitions) -> None:
        declared = read_encoding(self._header, number).limits
        for step, place in zip(STEPS, USER_CENTRES, strict=True):
            if (centre := sampling.encoding.limits[step].centre) != declared[step].centre:
                found = f"{step} {centre} in idx.user[{place}], {declared[step].centre} in the header"
                self._findings.add("readout.centre-line", f"readout {first.numbers[0]}", found, subject=step)
        parallel = self._header.encoding[number].parallelImaging
        if parallel and parallel.multiband and (factor := parallel.multiband.multiband_factor) > 1:
            self._findings.add("header.multiband", f"encoding {number}", f"{factor} slices at once")

    def _of_epi(self, number: int, sampling: Sampling, first: Acquisitions) -> None:
        if sampling.encoding.trajectory == "cartesian":
            self._findings.add("header.epi-as-cartesian", f"encoding {number}", "a ConventionalEPI description")
        missing = [name for name in _GADGETRON_EPI if name not in sampling.design]
        if missing and first.trajectory is None:
            self._findings.add("header.epi-description", f"encoding {number}", f"no {', '.join(missing)}")

    def _of_noise(self, first: Acquisitions) -> None:
        """A writer that copies the protocol's dwell time to every readout gives it to the noise as well."""
        if self._noise is None or not (samples := self._noise.data.shape[2]):
            return
        dwell_us = float(self._noise.headers["sample_time_us"][0])
        true_us = [in_scan_noise_dwell_us(samples, is_vb=is_vb) for is_vb in (False, True)]
        known = np.isclose(dwell_us, [*true_us, *FIXED_NOISE_DWELLS_US], rtol=0.02).any()
        if dwell_us == first.headers["sample_time_us"][0] and not known:
            self._report("readout.in-scan-noise", self._noise, f"{dwell_us:g} µs, where {true_us[0]:g} is usual")


def _ticks_since_trigger(block: Acquisitions) -> Array:
    return np.asarray(block.headers["physiology_time_stamp"][:, 0])
