"""A method projects its result back onto the data, and tells how the rest compares with the noise."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mrdnode.core import Scan
from mrdnode.core.messages import MetaValue
from mrdnode.core.standard import Array


@dataclass(frozen=True)
class Residual:
    """Mean powers of a complex sample."""

    left: float  # of the data less the model
    noise: float
    data: float

    @classmethod
    def of(cls, data: Array, expected: Array, noise_variance: float) -> Self:
        left, power = (float(np.mean(np.abs(each) ** 2, dtype=float)) for each in (data - expected, data))
        return cls(left, noise_variance, power)

    @property
    def over_noise(self) -> float:
        """In amplitude: near 1 if the model explains all but the noise."""
        return float(np.sqrt(self.left / max(self.noise, 1e-12 * self.data, 1e-300)))

    @property
    def unexplained(self) -> float:
        """The share of the signal's amplitude that is left beyond the noise. It is what shows at a high SNR."""
        return float(np.sqrt(max(self.left - self.noise, 0) / max(self.data - self.noise, self.left, 1e-300)))

    @property
    def meta(self) -> dict[str, MetaValue]:
        return {"ResidualOverNoise": round(self.over_noise, 3), "Unexplained": round(self.unexplained, 4)}

    def warn(self, scan: Scan, cause: str) -> None:
        """`cause` is the likeliest one, with what helps."""
        scan.warn(
            f"the model leaves {self.unexplained:.0%} of the signal unexplained, {self.over_noise:.1f} times the "
            f"noise: {cause}",
            cause,
        )
