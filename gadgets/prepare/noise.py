"""Noise prewhitening."""

from collections.abc import Iterator

import numpy as np
from pydantic import Field

from mrdnode.core import Acquisitions, Gadget, Noise, Scan
from mrdnode.core.messages import Echoes
from mrdnode.core.standard import Array
from mrdnode.toolbox.coils.channels import covariance, noise_bandwidth, whitening_matrix

_SAMPLES_PER_COIL = 4


class Prewhiten(Gadget):
    """Decorrelate the channels and scale their noise to a deviation of 1 in each of the real and imaginary parts.

    The noise readouts that come before the first other readout are used. Without any, the data pass unchanged.
    """

    enabled: bool = Field(True, description="False leaves the data as they are.")
    noise_bandwidth: float | None = Field(
        None, gt=0, description="Relative receiver noise bandwidth. By default the header's, or else measured."
    )

    def process(self, blocks: Iterator[Noise | Echoes], scan: Scan) -> Iterator[Echoes]:
        noise: list[Noise] = []
        whiteners: dict[int, tuple[Array, float] | None] = {}
        for block in blocks:
            if isinstance(block, Noise):
                if not self.enabled:
                    continue
                if not whiteners:
                    noise.append(block)
                elif not noise:
                    scan.warn("the noise readouts came after other data, too late to whiten them")
                continue
            coils = block.data.shape[1]
            if coils not in whiteners:
                whiteners[coils] = _whitener(noise, coils, self.noise_bandwidth, scan)
            if not (whitener := whiteners[coils]):
                yield block
                continue
            matrix, noise_dwell_us = whitener
            scan.whitened = True
            for part in block.runs(block.headers["sample_time_us"]):
                dwell_us = _dwell_us(part)
                ratio = dwell_us / noise_dwell_us if dwell_us and noise_dwell_us else 1.0
                yield part.edited((matrix * ratio**0.5) @ part.data)


def _dwell_us(block: Acquisitions) -> float:
    dwell_us = float(block.headers["sample_time_us"][0])
    return dwell_us if 0 < dwell_us < np.inf else 0.0


def _whitener(noise: list[Noise], coils: int, bandwidth: float | None, scan: Scan) -> tuple[Array, float] | None:
    """The whitening matrix, and the dwell time at which it holds."""
    matching = [block for block in noise if block.data.shape[1] == coils]
    if not matching:
        if noise:
            scan.warn(f"the noise scan has {noise[0].data.shape[1]} channels, so data with {coils} are not whitened")
        return None
    dwell_us = _dwell_us(matching[0])
    samples = np.concatenate(
        [
            readout * ((_dwell_us(part) / dwell_us) ** 0.5 if dwell_us and _dwell_us(part) else 1)
            for block in matching
            for part in block.runs(block.headers["sample_time_us"])
            for readout in part.data
        ],
        axis=1,
    )
    if not samples.any():
        scan.warn("the noise readouts are all zero, so the data are not whitened")
        return None
    measured = covariance(samples[None])
    if samples.shape[1] < _SAMPLES_PER_COIL * coils:
        scan.warn(f"{samples.shape[1]} noise samples are too few to decorrelate {coils} channels; they are only scaled")
        measured = np.diag(np.diag(measured))
    matrix, system = whitening_matrix(measured), scan.header.acquisitionSystemInformation
    declared = max((system and system.relativeReceiverNoiseBandwidth) or 0, 0)
    return matrix * (2 * (bandwidth or declared or noise_bandwidth(matrix @ samples))) ** 0.5, dwell_us
