"""When `auto` takes the `harmonic` chain."""

from mrdnode.core import Sampling, Scan
from mrdnode.core.preview import Choice, Preview

_FEWEST_PASSES = 12  # A line must be seen more often than the model has terms: five harmonics take eleven.


def navigated_passes(sampling: Sampling, scan: Scan, preview: Preview) -> Choice | None:
    passes, phases = (sampling.encoding.limits[name].size for name in ("repetition", "phase"))
    if sampling.cartesian and phases == 1 and passes >= _FEWEST_PASSES and preview.has_navigators():
        return Choice("harmonic", f"navigators follow the lines of {passes} ungated passes")
    return None
