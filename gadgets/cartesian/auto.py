"""When `auto` takes a Cartesian chain."""

from mrdnode.core import Sampling, Scan
from mrdnode.core.preview import Choice, Preview


def several_slices(sampling: Sampling, scan: Scan, preview: Preview) -> Choice | None:
    # The scan may begin with single-band references in an encoding space of their own.
    factors = [multiband.factor for multiband in scan.multibands().values()]
    return Choice("multiband", f"the header declares {factors[0]} slices in each readout") if factors else None


def lines(sampling: Sampling, scan: Scan, preview: Preview) -> Choice | None:
    if not sampling.cartesian:
        return None
    if sampling.acceleration_sign:
        return Choice("grappa", f"the lines are Cartesian, and {sampling.acceleration_sign}")
    return Choice("cartesian", sampling.reason)
