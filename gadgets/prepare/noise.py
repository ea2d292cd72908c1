"""Noise prewhitening."""

from collections.abc import Iterator
from typing import Literal

import numpy as np
from pydantic import Field

from mrdnode.core import Acquisitions, Frame, FrameSeries, Gadget, KSpace, Noise, Scan
from mrdnode.core.messages import Echoes
from mrdnode.core.standard import Array
from mrdnode.gadgets.common.coil_basis import coils_of, first_of, mixed
from mrdnode.toolbox.coils.channels import covariance, noise_bandwidth, triangular, whitening_matrix

Data = Echoes | Frame | FrameSeries | KSpace

_WHITE_VARIANCE = 2.0  # of a complex sample: 1 in each part, as for images in SNR units
_SAMPLES_PER_COIL = 4  # With fewer, the errors in the covariance add more noise than decorrelation removes.


class Prewhiten(Gadget):
    """Decorrelate the channels and scale their noise to a deviation of 1 in each of the real and imaginary parts.

    The noise readouts that come before the first other readout are used. Without any, the data pass unchanged.
    Reference lines and coil maps change with the data.
    """

    enabled: bool = Field(True, description="False leaves the data as they are.")
    noise_bandwidth: float | None = Field(
        None, gt=0, description="Relative receiver noise bandwidth. By default the header's, or else measured."
    )
    method: Literal["symmetric", "cholesky"] = Field(
        "symmetric",
        description="`symmetric` mixes the channels least. `cholesky` mixes each with those before it, as Gadgetron "
        "does. A combined image is the same either way.",
    )
    assumed_bandwidth: float | None = Field(
        None, gt=0, description="In place of a measured bandwidth, where the header has none."
    )

    def process(self, blocks: Iterator[Noise | Data], scan: Scan) -> Iterator[Data]:
        noise: list[Noise] = []
        whiteners: dict[int | bytes, tuple[Array, float] | None] = {}
        for block in blocks:
            if isinstance(block, Noise):
                if not self.enabled:
                    continue
                if not whiteners:
                    noise.append(block)
                elif not noise:
                    scan.warn("the noise readouts came after other data, too late to whiten them")
                continue
            first = first_of(block)
            key = coils_of(first) if first.basis is None else first.basis.tobytes()
            if key not in whiteners:
                whiteners[key] = _whitener(_in_basis(noise, first.basis), coils_of(first), self, scan)
            if not (whitener := whiteners[key]):
                yield block
                continue
            matrix, noise_dwell_us = whitener
            scan.whitened = True
            for part in block.runs(block.headers["sample_time_us"]) if isinstance(block, Echoes) else [block]:
                dwell_us = _dwell_us(first_of(part))
                ratio = dwell_us / noise_dwell_us if dwell_us and noise_dwell_us else 1.0
                yield mixed(part, matrix * ratio**0.5, _WHITE_VARIANCE)


def _in_basis(noise: list[Noise], basis: Array | None) -> list[Noise]:
    """The noise scan as it would be after an earlier compression."""
    if basis is None:
        return noise
    return [mixed(block, basis, None) if coils_of(block) == basis.shape[1] else block for block in noise]


def _dwell_us(block: Acquisitions | KSpace) -> float:
    dwell_us = float(block.headers["sample_time_us"][0])
    return dwell_us if 0 < dwell_us < np.inf else 0.0


def _whitener(noise: list[Noise], coils: int, step: Prewhiten, scan: Scan) -> tuple[Array, float] | None:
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
    scan.known.noise_deviations = tuple(np.sqrt(np.diag(measured).real).tolist())
    if samples.shape[1] < _SAMPLES_PER_COIL * coils:
        scan.warn(f"{samples.shape[1]} noise samples are too few to decorrelate {coils} channels; they are only scaled")
        measured = np.diag(np.diag(measured))
    matrix, system = whitening_matrix(measured), scan.header.acquisitionSystemInformation
    if step.method == "cholesky":
        matrix = triangular(matrix) * (1 - 1 / max(samples.shape[1], 2)) ** 0.5  # Its covariance is over samples - 1.
    declared = max((system and system.relativeReceiverNoiseBandwidth) or 0, 0)
    bandwidth = step.noise_bandwidth or declared or step.assumed_bandwidth or noise_bandwidth(matrix @ samples)
    if step.method == "cholesky" and not dwell_us:
        return matrix, dwell_us  # Gadgetron then leaves the complex noise at a variance of 1.
    return matrix * (2 * bandwidth) ** 0.5, dwell_us
