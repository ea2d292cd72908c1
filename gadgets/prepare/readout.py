"""Puts the samples of each readout in order."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TypeVar

import numpy as np
from pydantic import Field

from mrdnode.core import Acquisitions, Calibration, DataError, Flag, Gadget, Readouts, Sampling, Scan
from mrdnode.core.encoding import STEPS
from mrdnode.core.messages import Echoes
from mrdnode.core.standard import bits
from mrdnode.gadgets.common.states import CENTRED
from mrdnode.toolbox.arrays import centred_range
from mrdnode.toolbox.fourier import cropped_in_image

Lines = Readouts | Calibration
Block = TypeVar("Block", bound=Acquisitions)


class FlipReversed(Gadget):
    """Turn readouts that are flagged as reversed the right way round."""

    def process(self, blocks: Iterator[Echoes], scan: Scan) -> Iterator[Echoes]:
        forward_centre = None
        for block in blocks:
            for part in block.runs(block.flagged(Flag.REVERSE), block.headers["center_sample"]):
                headers = part.headers
                centre, samples = int(headers["center_sample"][0]), part.data.shape[2]
                if not part.flagged(Flag.REVERSE)[0]:
                    forward_centre = centre
                    yield part
                    continue
                if isinstance(part, Readouts):
                    dwells_us = zip(part.idx["contrast"].tolist(), headers["sample_time_us"].tolist(), strict=True)
                    scan.known.reversed_dwells_us.update(dwells_us)
                # Writers count the centre either as stored or as flipped; the latter matches the forward lines.
                if centre not in (forward_centre, samples // 2, 0) and centre < samples:
                    centre = samples - 1 - centre
                yield _samples(part, slice(None, None, -1)).edited(
                    flags=headers["flags"] & ~bits(Flag.REVERSE),
                    center_sample=centre,
                    discard_pre=headers["discard_post"],
                    discard_post=headers["discard_pre"],
                )


class DiscardSamples(Gadget):
    """Drop the samples that `discard_pre` and `discard_post` mark."""

    def process(self, blocks: Iterator[Echoes], scan: Scan) -> Iterator[Echoes]:
        for block in blocks:
            for part in block.runs(block.headers["discard_pre"], block.headers["discard_post"]):
                pre, post = int(part.headers["discard_pre"][0]), int(part.headers["discard_post"][0])
                samples = part.data.shape[2]
                if pre + post >= samples:
                    raise DataError(f"it discards {pre} + {post} of its {samples} samples", int(part.numbers[0]))
                if pre or post:
                    centres = np.maximum(part.headers["center_sample"].astype(int) - pre, 0)
                    part = _samples(part, slice(pre, samples - post))
                    part = part.edited(center_sample=centres, discard_pre=0, discard_post=0)
                yield part


def _samples(block: Block, samples: slice) -> Block:
    trajectory = None if block.trajectory is None else block.trajectory[:, samples]
    return replace(block, data=block.data[..., samples], trajectory=trajectory)


class AsymmetricEcho(Gadget):
    """Pad Cartesian readouts to the encoded matrix, with the echo in the middle.

    The zeros are marked by `discard_pre` and `discard_post`. A stored trajectory is dropped: counters place a line.
    """

    gives = (CENTRED,)

    def process(self, blocks: Iterator[Lines], scan: Scan) -> Iterator[Lines]:
        for block in blocks:
            sampling = scan.sampling(block.encoding_number)
            if scan.leaves_out(block.encoding_number, cartesian=True):
                continue
            if sampling.kind == "csi":
                scan.warn("the scan is CSI: its readouts run along time and not along x, so use -c csi")
            for part in block.runs(block.headers["center_sample"]):
                samples, centre = part.data.shape[2], int(part.headers["center_sample"][0])
                if not 0 < centre < samples and samples > 1:
                    scan.warn(f"center_sample is {centre}; the echo is taken to be in the middle of the readout")
                    centre = samples // 2
                length = sampling.encoding.encoded.shape[2]
                if 2 * max(centre, samples - 1 - centre) > length + 2:
                    scan.warn(
                        f"readouts of {samples} samples centred on {centre} are cut to the encoded matrix of {length}"
                    )
                elif samples == 1 < length and isinstance(part, Readouts):
                    raise DataError(f"it has one sample, but the encoded matrix has {length}", int(part.numbers[0]))
                pre = length // 2 - centre
                post = length - samples - pre
                data = part.data[..., max(-pre, 0) : samples + min(post, 0)]
                pre, post = max(pre, 0), max(post, 0)
                data = np.pad(data, ((0, 0), (0, 0), (pre, post))) if pre or post else data
                part = replace(part, trajectory=None).edited(
                    data, center_sample=length // 2, discard_pre=pre, discard_post=post, trajectory_dimensions=0
                )
                yield part if sampling.demodulated else _demodulated(part, sampling)


def _demodulated(lines: Lines, sampling: Sampling) -> Lines:
    encoded, samples = sampling.encoding.encoded, lines.data.shape[2]
    k_per_mm = np.zeros((len(lines), samples, 3))
    if not sampling.ramp_sampled:  # Regridding has seen to x.
        k_per_mm[..., 0] = centred_range(samples) / (samples * encoded.voxel_mm[2])
    for axis, step in enumerate(STEPS):
        size = encoded.shape[axis]
        offsets = lines.idx[step].astype(int) - sampling.encoding.limits[step].centre_or(size // 2)
        k_per_mm[..., 2 - axis] = offsets[:, None] / encoded.fov_mm[axis] * (size > 1)
    return lines.shifted_to_centre(-sampling.spatial_sign * k_per_mm)


class RemoveOversampling(Gadget):
    """Crop centred Cartesian readouts to the field of view of the recon space."""

    needs = (CENTRED,)

    zero_padding: bool = Field(
        False, description="Clear what the crop leaks into the padding of an asymmetric echo, as Gadgetron does."
    )

    def process(self, blocks: Iterator[Lines], scan: Scan) -> Iterator[Lines]:
        for block in blocks:
            encoding = scan.encoding(block.encoding_number)
            samples = block.data.shape[2]
            kept = max(round(encoding.recon.fov_mm[2] / encoding.encoded.voxel_mm[2]), 1)
            if kept >= samples:
                yield block
                continue
            data = cropped_in_image(block.data, kept)
            pre = (np.floor if self.zero_padding else np.ceil)(block.headers["discard_pre"] * (kept / samples))
            post = np.floor(block.headers["discard_post"] * (kept / samples))
            if self.zero_padding and (pre.any() or post.any()):
                data *= ((np.arange(kept) >= pre[:, None]) & (np.arange(kept) < kept - post[:, None]))[:, None]
            yield replace(block, trajectory=None).edited(
                data,
                center_sample=kept // 2,
                discard_pre=pre,
                discard_post=post,
                sample_time_us=block.headers["sample_time_us"] * samples / kept,
            )
