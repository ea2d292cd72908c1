"""ISMRMRD's headers and samples from twixtools' blocks (MDBs), many at a time."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mrdnode.core.errors import extra
from mrdnode.core.standard import ACQUISITION_HEADER, DIRECTIONS, Array, Flag, bits
from mrdnode.core.vendors import LONGEST_BEAT_TICKS
from mrdnode.formats.vendors.siemens_protocol import Protocol

_FLAGS = {
    "NOISEADJSCAN": Flag.NOISE,
    "PATREFSCAN": Flag.CALIBRATION,
    "PATREFANDIMASCAN": Flag.CALIBRATION_AND_IMAGING,
    "SLICE_ACCEL_REFSCAN": Flag.CALIBRATION,
    "SLICE_ACCEL_PHASCOR": Flag.PHASE_CORRECTION,
    "REFLECT": Flag.REVERSE,
    "PHASCOR": Flag.PHASE_CORRECTION,
    "RTFEEDBACK": Flag.RT_FEEDBACK,
    "HPFEEDBACK": Flag.HP_FEEDBACK,
    "RETRO_DUMMYSCAN": Flag.DUMMY,
    "noname60": Flag.DUMMY,  # No part of the image, according to twixtools.
    "REFPHASESTABSCAN": Flag.PHASE_STABILIZATION_REFERENCE,
    "PHASESTABSCAN": Flag.PHASE_STABILIZATION,
    "FIRSTSCANINSLICE": Flag.FIRST_IN_SLICE,
    "LASTSCANINSLICE": Flag.LAST_IN_SLICE,
    "LASTSCANINMEAS": Flag.LAST_IN_REPETITION,
}
_COUNTERS = ("Lin", "Par", "Ave", "Sli", "Eco", "Phs", "Rep", "Set", "Seg")  # in the order of `idx`


class Run:
    """Readouts of one shape."""

    def __init__(self, blocks: Sequence[Any], protocol: Protocol) -> None:
        self._blocks, self._protocol = blocks, protocol
        self._mdh = np.frombuffer(b"".join(bytes(block.mdh) for block in blocks), np.dtype(type(blocks[0].mdh)))
        self._bit_of = extra("twixtools.mdh_def", "siemens").mask_dict
        low_gain = self.has("RAWDATACORRECTION").any()
        self._gains = protocol.gain_factors(int(self._mdh["UsedChannels"][0])) if low_gain else None

    def has(self, name: str) -> Array:
        """Which readouts carry one of Siemens' flags."""
        return np.asarray(self._mdh["EvalInfoMask"] & np.uint64(1 << self._bit_of[name]) != 0)

    def samples(self) -> Array:
        """`[readout, channel, sample]`."""
        samples = np.array([block.data for block in self._blocks])
        if self._gains is not None:
            samples[self.has("RAWDATACORRECTION")] *= self._gains[:, None]
        samples[self.has("SIGNREV")] *= -1
        return samples

    def _flags(self) -> Array:
        flags = np.bitwise_or.reduce([self.has(name) * bits(flag) for name, flag in _FLAGS.items()])
        # Siemens sets both flags of calibration, where the standard has one or the other.
        spare = np.where(self.has("SLICE_ACCEL_REFSCAN"), bits(Flag.CALIBRATION_AND_IMAGING), bits(Flag.CALIBRATION))
        flags &= ~(self.has("PATREFANDIMASCAN") * spare)
        if self._gains is None:  # As siemens_to_ismrmrd marks the lines that it leaves uncorrected.
            flags |= self.has("RAWDATACORRECTION") * bits(Flag.SURFACE_COIL_CORRECTION)
        return np.asarray(flags)

    def headers(self) -> Array:
        mdh, protocol, headers = self._mdh, self._protocol, np.zeros(len(self._mdh), ACQUISITION_HEADER)
        noise, place = self.has("NOISEADJSCAN"), mdh["SliceData"]
        noise_dwell_us = protocol.noise_dwell_us(int(mdh["SamplesInScan"][0])) if noise.any() else 0
        phase_dir, read_dir, slice_dir = _axes(place["Quaternion"].astype(float))
        fields = {
            "version": 1,
            "flags": self._flags(),
            "measurement_uid": mdh["MeasUID"].astype(np.uint32),
            "scan_counter": mdh["ScanCounter"],
            "acquisition_time_stamp": mdh["TimeStamp"],
            "number_of_samples": mdh["SamplesInScan"],
            "available_channels": mdh["UsedChannels"],
            "active_channels": mdh["UsedChannels"],
            "discard_pre": mdh["CutOff"]["Pre"],
            "discard_post": mdh["CutOff"]["Post"],
            "center_sample": mdh["CenterCol"],
            "sample_time_us": np.where(noise, noise_dwell_us, protocol.dwell_us),
            "position": np.transpose([place["SlicePos"][axis] for axis in ("Sag", "Cor", "Tra")]),
            **dict(zip(DIRECTIONS, (read_dir, phase_dir, slice_dir), strict=True)),
        }
        for name, value in fields.items():
            headers[name] = value
        headers["physiology_time_stamp"][:, 0] = mdh["PMUTimeStamp"] * (mdh["PMUTimeStamp"] < LONGEST_BEAT_TICKS)
        counters = headers["idx"]
        for ours, theirs in zip((counters.dtype.names or ())[:-1], _COUNTERS, strict=True):
            counters[ours] = mdh["Counter"][theirs]
        loops = [mdh["Counter"][f"Id{letter}"] for letter in "abcde"]
        counters["user"][:, :7] = np.transpose([*loops, mdh["CenterLin"], mdh["CenterPar"]])
        return headers


def _axes(quaternions: Array) -> Array:
    """The phase, read and slice directions, each `[readout, axis]`: the columns of the quaternions' rotations."""
    w, x, y, z = quaternions.T
    cross = np.array([[0 * w, -z, y], [z, 0 * w, -x], [-y, x, 0 * w]]).transpose(2, 0, 1)
    return np.asarray(np.eye(3) + 2 * w[:, None, None] * cross + 2 * cross @ cross).transpose(2, 0, 1)
