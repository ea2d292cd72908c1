"""When `auto` takes a Cartesian chain."""

from mrdnode.core import Sampling, Scan
from mrdnode.core.preview import Choice, Preview


def lines(sampling: Sampling, scan: Scan, preview: Preview) -> Choice | None:
    if not sampling.cartesian:
        return None
    if sampling.acceleration_sign:
        return Choice("grappa", f"the lines are Cartesian, and {sampling.acceleration_sign}")
    return Choice("cartesian", sampling.reason)
