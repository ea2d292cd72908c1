"""What a scan means, worked out once from its header and its first imaging readouts. `auto` and the gadgets read it."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from mrdnode.core.encoding import STEPS, Encoding, Space, read_encoding
from mrdnode.core.messages import Acquisitions
from mrdnode.core.standard import IMAGE_COUNTERS, Flag
from mrdnode.core.vendors import LONGEST_BEAT_TICKS, SIEMENS, USER_CENTRES, Vendor, vendor_of

Kind = Literal["cartesian", "epi", "single-voxel", "csi", "radial", "spiral", "other"]

READOUTS_SEEN = 4  # Enough to show the step between lines and both directions of an echo train.
IN_CYCLES_PER_PIXEL = "cycles_per_pixel"  # As the identifier of a trajectoryDescription, it states the unit.

_KIND_OF_TRAJECTORY: dict[str, Kind] = {"radial": "radial", "goldenangle": "radial", "spiral": "spiral"}
_MOST_ACCELERATION = 8
_LEAST_CAIPI_SHIFT = 1 / 32  # of the field of view; a smaller one would serve nothing
_SLOWEST_IMAGING_DWELL_US = 100  # A spectrum's 10 kHz; with a readout gradient the bandwidth is far higher.


@dataclass(frozen=True)
class Multiband:
    """Slices that are excited together, as the header declares them."""

    factor: int
    offsets_mm: tuple[float, ...]  # of each band from the first; none if the header's spacing does not tell
    shifts: tuple[float, ...]  # what `deltaKz` may mean: from band to band, as fractions of the field of view
    reference_space: int  # the encoding space of the single-band scans


@dataclass(frozen=True)
class Sampling:
    """How one encoding space is sampled."""

    encoding: Encoding  # with the centre of k-space, and the readout's length, as the readouts have them
    kind: Kind
    reason: str  # for `kind`, in words
    design: Mapping[str, float]  # the numbers in the header's trajectoryDescription, such as the ramps of EPI
    vendor: Vendor
    spatial_sign: int  # as in `Vendor`
    mirrored: bool  # Images are turned through their centre, so that they lie where their direction vectors say.
    demodulated: bool  # The scanner has taken the shift of `position` out of the samples.
    acceleration_sign: str | None  # what shows that Cartesian lines were skipped, in words
    triggered: bool  # `physiology_time_stamp` counts from a recent heartbeat.
    retro_phases: int  # how many cardiac phases a retrospectively gated cine asks for; else 0
    separate_reference: bool = False  # The reference lines (ACS) are a scan of their own, and no part of an image.
    interleaved_reference: bool = False  # Frames take turns at the lines, and together are their own reference.
    both_ways: bool = False  # Lines of one image are read in opposite directions.
    unit_stated: bool = False  # The trajectory is known to be in cycles per recon pixel.
    multiband: Multiband | None = None
    corrections: Sequence[str] = ()  # where the readouts overrule the header, in words
    doubts: Sequence[str] = ()  # why the images may be wrong
    obstacle: str | None = None  # why no stock chain can give a right image

    @property
    def cartesian(self) -> bool:
        """Whether counters place the readouts, and not a trajectory."""
        return self.kind in ("cartesian", "epi", "single-voxel", "csi")

    @property
    def ramp_sampled(self) -> bool:
        """Whether the header describes trapezoidal readout gradients, with samples on their ramps."""
        return self.cartesian and bool(self.design.get("rampUpTime") and self.design.get("flatTopTime"))


def describe_sampling(header: Any, number: int, first: Sequence[Acquisitions]) -> Sampling:
    """`first` are the first `READOUTS_SEEN` imaging readouts of encoding space `number`, one to a block; or fewer."""
    encoding, vendor = read_encoding(header, number), vendor_of(header)
    description = header.encoding[number].trajectoryDescription
    sequence = (header.sequenceParameters and header.sequenceParameters.sequence_type) or ""
    kind, reason = _by_trajectory(encoding, first)
    if kind == "cartesian":
        kind = _cartesian_kind(encoding, description.identifier if description else "", sequence, first)
    encoding, corrections = _with_stated_centres(encoding, kind, vendor, first)
    stamps = [readout.headers["physiology_time_stamp"][0, 0] for readout in first]
    mode = _calibration_mode(header.encoding[number].parallelImaging)
    sampling = Sampling(
        encoding,
        kind,
        reason,
        design=user_numbers(description),
        vendor=vendor,
        spatial_sign=vendor.spatial_sign,
        mirrored=vendor.spatial_sign > 0,
        demodulated=True,
        acceleration_sign=_acceleration_sign(encoding, first),
        triggered=0 < max(stamps, default=0) < LONGEST_BEAT_TICKS,
        retro_phases=max(int(user_numbers(header.userParameters).get("RetroGatedImages", 0)), 0),
        separate_reference=mode in ("separate", "external"),
        interleaved_reference=mode == "interleaved",
        both_ways=_reads_both_ways(first),
        unit_stated=bool(description and description.identifier == IN_CYCLES_PER_PIXEL),
        multiband=_multiband(header.encoding[number].parallelImaging),
        corrections=corrections,
    )
    sampling = _with_reservations(sampling, header.encoding[number].parallelImaging, sequence, first)
    forward = [readout for readout in first if not readout.flagged(Flag.REVERSE)[0]] or first
    if forward and sampling.cartesian and not (sampling.ramp_sampled or kind in ("single-voxel", "csi")):
        return _with_readout_length(sampling, forward[0])
    return sampling


def user_numbers(section: Any) -> dict[str, float]:
    """The numeric user parameters of a part of the header, by name."""
    entries = [*section.userParameterLong, *section.userParameterDouble] if section else []
    return {entry.name: float(entry.value) for entry in entries}


def _by_trajectory(encoding: Encoding, first: Sequence[Acquisitions]) -> tuple[Kind, str]:
    declared = encoding.trajectory
    stored = [each.trajectory[0] for each in first if each.trajectory is not None and each.trajectory.shape[2] > 1]
    if not stored or (declared != "spiral" and not any(each.any() for each in stored)):
        undeclared: Kind = "other" if declared == "other" and not first else "cartesian"
        kind = _KIND_OF_TRAJECTORY.get(declared, undeclared)
        return kind, f"the header's trajectory is '{declared}' and the readouts carry none"
    if declared == "cartesian" and _along_x(first):
        return "cartesian", "the header's trajectory is 'cartesian', so the counters place each line"
    return _KIND_OF_TRAJECTORY.get(declared, "other"), f"the readouts carry a trajectory ('{declared}' in the header)"


def _along_x(first: Sequence[Acquisitions]) -> bool:
    """Whether the stored trajectories agree that these are Cartesian lines, all in the flagged direction."""
    directions = set()
    for readout in first:
        if readout.trajectory is not None and readout.trajectory.shape[2] > 1:
            kx, ky = readout.trajectory[0, :, :2].T
            if np.ptp(ky) > 1e-3 * np.ptp(kx):
                return False
            directions.add(bool(kx[-1] > kx[0]) ^ bool(readout.flagged(Flag.REVERSE)[0]))
    return len(directions) < 2


def _cartesian_kind(encoding: Encoding, identifier: str, sequence: str, first: Sequence[Acquisitions]) -> Kind:
    if encoding.recon.shape == (1, 1, 1):
        return "single-voxel"
    # The converter's default stylesheet calls EPI `cartesian`.
    if encoding.trajectory == "epi" or identifier == "ConventionalEPI":
        return "epi"
    if re.search(r"(?i)chemical.?shift|\b(csi|mrsi)\b", sequence) or (first and _is_fid(first[0], encoding)):
        return "csi"
    return "cartesian"


def _calibration_mode(parallel: Any) -> str:
    return str(parallel.calibrationMode.value) if parallel and parallel.calibrationMode else ""


def _reads_both_ways(first: Sequence[Acquisitions]) -> bool:
    ways = {(readout.idx[list(IMAGE_COUNTERS)][0].item(), readout.flagged(Flag.REVERSE)[0]) for readout in first}
    return len(ways) > len({image for image, _ in ways})


def _is_fid(readout: Acquisitions, encoding: Encoding) -> bool:
    header, samples = readout.headers[0], readout.data.shape[2]
    slow = header["sample_time_us"] >= _SLOWEST_IMAGING_DWELL_US
    return bool(slow and samples >= 4 * encoding.encoded.shape[2] and header["center_sample"] < samples // 8)


def _with_stated_centres(
    encoding: Encoding, kind: Kind, vendor: Vendor, first: Sequence[Acquisitions]
) -> tuple[Encoding, list[str]]:
    """Siemens' converter writes half the nominal matrix as the centre, and the true one into `idx.user`.

    Other writers may keep anything there, so theirs is believed only if the lines fit the matrix around it.
    """
    limits, corrections = dict(encoding.limits), []
    for axis in (0, 1) if kind in ("cartesian", "epi") else (0,):
        step, size = STEPS[axis], encoding.encoded.shape[axis]
        limit, stated = limits[step], {int(readout.idx["user"][0, USER_CENTRES[axis]]) for readout in first}
        if len(stated) != 1 or not limit.minimum < (centre := stated.pop()) <= limit.maximum:
            continue
        fits = max(centre - limit.minimum, limit.maximum - centre) <= size // 2
        if (vendor == SIEMENS or fits) and centre != limit.centre:
            limits[step] = limit._replace(centre=centre)
            corrections.append(
                f"k = 0 is at {step} {centre}, as idx.user[{USER_CENTRES[axis]}] says; the header has {limit.centre}"
            )
    return replace(encoding, limits=limits), corrections


def _with_readout_length(sampling: Sampling, readout: Acquisitions) -> Sampling:
    """Make the encoded space span the k-space of a Cartesian readout, where the header clearly does not."""
    header, encoded, recon = readout.headers[0], sampling.encoding.encoded, sampling.encoding.recon
    samples = readout.data.shape[2] - int(header["discard_pre"]) - int(header["discard_post"])
    centre = int(header["center_sample"]) - int(header["discard_pre"])
    centre = centre if 0 < centre < samples else samples // 2
    span, declared = 2 * max(centre, samples - 1 - centre), encoded.shape[2]
    oversampling = encoded.fov_mm[2] / recon.fov_mm[2] if recon.fov_mm[2] else 1
    found = f"readouts have {samples} samples for an encoded matrix of {declared}"
    if samples == declared and span > declared + 4:  # The header counts only what an asymmetric echo acquired.
        length, fov_mm, doubts = 2 * max(centre, samples - centre), encoded.fov_mm[2], []
    elif span >= 1.75 * declared:
        length = round(span / declared) * declared
        fov_mm, doubts = length * encoded.voxel_mm[2], [f"{found}; taken as oversampling"]
    elif oversampling > 1.5 and samples == recon.shape[2] == round(declared / oversampling) >= span - 1:
        length = samples
        fov_mm, doubts = samples * encoded.voxel_mm[2], [f"{found}; taken as not oversampled"]
    elif sampling.encoding.limits["segment"].size > 1 and 1 < span < 0.45 * declared:
        problem = f"{found}; if the scan is readout-segmented (RESOLVE), no stock chain joins its segments"
        return replace(sampling, doubts=[*sampling.doubts, problem])
    else:
        return sampling
    space = Space((*encoded.shape[:2], length), (*encoded.fov_mm[:2], fov_mm))
    return replace(sampling, encoding=replace(sampling.encoding, encoded=space), doubts=[*sampling.doubts, *doubts])


def _acceleration_sign(encoding: Encoding, first: Sequence[Acquisitions]) -> str | None:
    if max(encoding.acceleration) > 1:
        return f"the header declares an acceleration of {np.prod(encoding.acceleration)}"
    if any(readout.flagged(Flag.CALIBRATION_AND_IMAGING)[0] for readout in first):
        return "some are flagged as reference lines"
    strides = set(np.abs(np.diff([int(readout.idx[STEPS[1]][0]) for readout in first])).tolist())
    return f"they step by {min(strides)}" if len(strides) == 1 and 1 < min(strides) <= _MOST_ACCELERATION else None


def _multiband(parallel: Any) -> Multiband | None:
    if not (parallel and (declared := parallel.multiband) and (factor := declared.multiband_factor) > 1):
        return None
    # `dZ` is one spacing for all, or each gap, or the place of each band.
    spacings = [float(each) for each in declared.spacing[0].dZ] if declared.spacing else []
    gaps = np.abs(np.diff(spacings) if len(spacings) == factor and len(set(spacings)) > 1 else spacings)
    gaps = np.resize(gaps, factor - 1) if gaps.size and gaps.all() and np.isfinite(gaps).all() else gaps[:0]
    # The standard gives `deltaKz` no unit: it may be a fraction, its inverse, or in cycles or radians per mm or m.
    delta = abs(float(declared.deltaKz or 0))
    per_length = [delta * gap / unit for gap in gaps[:1].tolist() for unit in (1, 2 * np.pi, 1e3, 2e3 * np.pi)]
    readings = [delta, 1 / delta, *per_length] if 0 < delta < np.inf else []
    shifts = tuple(each for each in readings if _LEAST_CAIPI_SHIFT <= each < 1)
    offsets_mm = (0.0, *np.cumsum(gaps).tolist()) if gaps.size else ()
    return Multiband(factor, offsets_mm, shifts, int(declared.calibration_encoding or 0))


def _inseparable(sampling: Sampling, declared: Any) -> str | None:
    if sampling.kind not in ("cartesian", "epi"):
        return "any but Cartesian lines"
    if sampling.encoding.encoded.shape[0] > 1:
        return "slabs that are encoded in 3D"
    if declared.calibration and declared.calibration.value == "full3D":
        return "them by a 3D reference scan (full3D)"
    return "those of a retrospectively gated cine" if sampling.retro_phases else None


def _with_reservations(sampling: Sampling, parallel: Any, sequence: str, first: Sequence[Acquisitions]) -> Sampling:
    """Name the kinds of scan that would give a picture, but not the right one."""
    if sampling.multiband and (case := _inseparable(sampling, parallel.multiband)):
        factor = sampling.multiband.factor
        problem = f"the scan is multiband, with {factor} slices in each readout, and no stock chain separates {case}"
        return replace(sampling, obstacle=problem)
    if sequence == "Pulseq" and sampling.cartesian and first:
        problem = (
            "the scan was run from Pulseq, so the protocol's matrix and trajectory are placeholders; "
            "give the sequence with --trajectory FILE.seq"
        )
        (_, lines, samples), counted = sampling.encoding.encoded.shape, sampling.encoding.limits[STEPS[1]].size
        plausible = first[0].data.shape[2] == samples and counted <= lines
        return replace(sampling, doubts=[problem]) if plausible else replace(sampling, obstacle=problem)
    return sampling
