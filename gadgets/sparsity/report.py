"""What compressed sensing tells the user, while it works and afterwards."""

import time
from collections.abc import Sequence
from statistics import median

from mrdnode.core import Scan
from mrdnode.core.messages import MetaValue
from mrdnode.gadgets.common.self_check import Residual
from mrdnode.toolbox.sparsity.recovery import Recovered

_PROGRESS_EVERY_S = 15.0
_MOST_ACCELERATION_PER_COIL = 8  # Sparsity and the coils together seldom bridge more, in a single image.


class Report:
    def __init__(self, scan: Scan, strength: float) -> None:
        self._scan, self._strength, self._said_s = scan, strength, time.monotonic()

    def progress(self, done: str) -> None:
        """A short run says nothing."""
        if time.monotonic() - self._said_s > _PROGRESS_EVERY_S:
            self._said_s = time.monotonic()
            self._scan.note(f"compressed sensing has done {done}")

    def check_samples(self, acceleration: float, coils: int) -> None:
        if acceleration > _MOST_ACCELERATION_PER_COIL * coils**0.5:
            self._scan.warn(
                f"there is 1 sample for {acceleration:.0f} pixels, too few for compressed sensing with {coils} coils: "
                "expect blur, and detail that is not there",
                "too few samples",
            )

    def finish(self, parts: Sequence[Recovered], residual: Residual) -> dict[str, MetaValue]:
        """Returns the images' meta."""
        rounds, weight = max(part.rounds for part in parts), self._strength * median(part.noise for part in parts)
        self._scan.note(
            f"compressed sensing took a weight of {weight:.2%} of the brightest pixel, from the noise; after {rounds} "
            f"rounds the residual is {residual.over_noise:.2g} times the noise",
            "sparse",
        )
        if not all(part.converged for part in parts):
            self._scan.warn(
                f"compressed sensing was still changing after {rounds} rounds, so some aliasing is left; the samples "
                "may be too few, or the strength too low",
                "unconverged",
            )
        return {**residual.meta, "SparsityWeight": round(weight, 5), "Rounds": rounds}
