"""The first step of every chain: works out how the scan is sampled, and tells the kinds of readout apart."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field

from mrdnode.core import (
    Acquisitions,
    Calibration,
    DataError,
    Gadget,
    Navigators,
    Noise,
    PhaseCorrection,
    Readouts,
    Sampling,
    Scan,
)
from mrdnode.core.messages import runs
from mrdnode.core.sampling import READOUTS_SEEN, describe_sampling
from mrdnode.core.user_counters import UserCounters
from mrdnode.core.vendors import IMAGING, LONGEST_BEAT_TICKS, SIEMENS, kinds_of, vendor_of
from mrdnode.gadgets.prepare.stabilisation import PhaseStability

Sorted = Readouts | Noise | Calibration | Navigators | PhaseCorrection

_TYPES: dict[str, tuple[type[Sorted], ...]] = {
    "noise": (Noise,),
    "navigator": (Navigators,),
    "phase correction": (PhaseCorrection,),
    "calibration": (Calibration,),
    "calibration and imaging": (Calibration, Readouts),
    "imaging": (Readouts,),
}
_SIGNS = {"standard": -1, "reversed": +1}


class Route(Gadget):
    """Describe the scan's sampling for the later steps, and sort its readouts by their flags.

    Dummy, feedback, stabilisation and coil-correction readouts are dropped.
    """

    spatial_sign: Literal["auto", "standard", "reversed", "ignore"] = Field(
        "auto",
        description="The wrong one turns the image by 180° in the patient. `standard` is exp(-2πi k·r), and `reversed` "
        "exp(+2πi k·r), which `auto` takes for Siemens. `ignore` leaves any vendor's images as the plain inverse "
        "transform gives them, as Gadgetron does.",
    )
    demodulate: bool = Field(
        False, description="Remove the shift of `position` from samples that the scanner did not demodulate."
    )
    stale_stamps: Literal["zero", "keep"] = Field(
        "zero", description="What becomes of a Siemens `physiology_time_stamp` that is too old to be a trigger time."
    )

    def process(self, blocks: Iterator[Acquisitions], scan: Scan) -> Iterator[Sorted]:
        counters: dict[int, UserCounters] = defaultdict(UserCounters)
        multibands = scan.multibands() if scan.known.separates_slices else {}
        single_band_spaces = {each.reference_space for each in multibands.values()} - set(multibands)
        for block in self._described(_sorted(blocks, self.stale_stamps == "zero", scan), scan):
            if isinstance(block, Readouts) and block.encoding_number in single_band_spaces:
                block = Calibration.join([block])
            if isinstance(block, Readouts | Calibration):
                block = _by_user_counters(block, counters[block.encoding_number], scan)
            yield block

    def _described(self, blocks: Iterator[Sorted], scan: Scan) -> Iterator[Sorted]:
        """Hold the lines of each encoding space back until its first imaging readouts have come."""
        held: dict[int, list[Sorted]] = defaultdict(list)
        first: dict[int, list[Readouts]] = defaultdict(list)
        for block in blocks:
            number = block.encoding_number
            if number in scan.known.samplings or isinstance(block, Noise | Navigators):
                yield block
                continue
            held[number].append(block)
            if isinstance(block, Readouts):
                first[number] += [block[row : row + 1] for row in range(min(len(block), READOUTS_SEEN))]
            if len(first[number]) >= READOUTS_SEEN:
                self._describe(number, first.pop(number)[:READOUTS_SEEN], scan)
                yield from held.pop(number)
        for number, rest in held.items():
            self._describe(number, first[number], scan)
            yield from rest

    def _describe(self, number: int, first: list[Readouts], scan: Scan) -> None:
        sampling = describe_sampling(scan.header, number, first)
        sign = _SIGNS.get(self.spatial_sign, sampling.spatial_sign)
        mirrored = sign > 0 and self.spatial_sign != "ignore"
        sampling = replace(sampling, spatial_sign=sign, mirrored=mirrored, demodulated=not self.demodulate)
        scan.known.samplings[number] = sampling
        if sampling.kind != "single-voxel":
            scan.note(self._sign_in_words(sampling))
        for correction in sampling.corrections:
            scan.note(correction)
        for problem in [sampling.obstacle] if sampling.obstacle else sampling.doubts:
            scan.warn(problem)
        if sampling.multiband and not (sampling.obstacle or scan.known.separates_slices):
            scan.warn(
                f"the scan is multiband, and this chain leaves its {sampling.multiband.factor} slices on top of each "
                "other; use -c multiband"
            )

    def _sign_in_words(self, sampling: Sampling) -> str:
        if sampling.spatial_sign > 0 and not sampling.mirrored:
            return "this chain ignores Siemens' sign in space, so images are turned by 180° against their directions"
        name = "reversed" if sampling.spatial_sign > 0 else "standard"
        source = "as set" if self.spatial_sign in _SIGNS else f"as for {sampling.vendor.name}"
        return f"the sign in space is {name}, {source} (route.spatial_sign)"


def _sorted(blocks: Iterator[Acquisitions], zero_stale_stamps: bool, scan: Scan) -> Iterator[Sorted]:
    counts, zeros, vendor = Counter[str](), 0, vendor_of(scan.header)
    stability = PhaseStability()
    for block in blocks:
        if not block.data.size:
            counts["empty"] += len(block)
            continue
        if vendor == SIEMENS and zero_stale_stamps:
            block = _without_stale_stamps(block)
        names = kinds_of(block, vendor)
        for rows in runs(names):
            name = str(names[rows.start])
            counts[name] += rows.stop - rows.start
            if name == "phase stabilisation":
                stability.add(block[rows], scan)
            if name in _TYPES:
                part = _finite(block[rows])
                zeros += _count_zero_readouts(part) if name in IMAGING else 0
                yield from (kind.join([part]) for kind in _TYPES[name])
    _account_for(counts, zeros, scan)


def _without_stale_stamps(block: Acquisitions) -> Acquisitions:
    stamps = block.headers["physiology_time_stamp"]
    stale = stamps >= LONGEST_BEAT_TICKS
    return block.edited(physiology_time_stamp=np.where(stale, 0, stamps)) if stale.any() else block


def _finite(block: Acquisitions) -> Acquisitions:
    parts = np.ascontiguousarray(block.data).view(np.float32)
    with np.errstate(all="ignore"):
        if np.isfinite(np.dot(parts.ravel(), parts.ravel())):  # Several times quicker, but it may merely overflow.
            return block
    finite = np.asarray(np.isfinite(parts).all(axis=(1, 2)))
    if not finite.all():
        raise DataError("its samples include NaN or infinity", int(block.numbers[finite.argmin()]))
    return block


def _count_zero_readouts(block: Acquisitions) -> int:
    suspects = block.data[~block.data[..., block.data.shape[2] // 2].any(axis=1)]
    return int(np.sum(~suspects.any(axis=(1, 2))))


def _by_user_counters(block: Readouts | Calibration, counters: UserCounters, scan: Scan) -> Readouts | Calibration:
    images = counters.images_of(block)
    if not images.any():
        return block
    limits = scan.encoding(block.encoding_number).limits
    name = "set" if limits["contrast"].maximum else "contrast"
    scan.note(f"some images differ only in idx.user; `{name}` counts them, in the order in which they begin")
    return block.relabelled(**{name: block.idx[name] + images * (limits[name].maximum + 1)})


def _account_for(counts: Counter[str], zeros: int, scan: Scan) -> None:
    imaging = sum(counts[name] for name in IMAGING)
    if set(counts) == {"empty"}:
        raise DataError(f"all {counts['empty']} readouts have no samples: this is a protocol, not a measurement")
    if set(counts) - {"noise"} and not imaging:
        held = ", ".join(f"{count} {name}" for name, count in counts.items())
        raise DataError(f"the scan has no imaging readouts, only these: {held}")
    if zeros == imaging > 0:
        raise DataError(f"the samples of all {imaging} imaging readouts are zero: nothing was received")
    if zeros:
        scan.warn(f"the samples of {zeros} of {imaging} imaging readouts are all zero, and were used as measured")
    if counts["empty"]:
        scan.warn(f"{counts['empty']} readouts have no samples and were left out")
