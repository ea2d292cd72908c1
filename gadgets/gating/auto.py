"""When `auto` takes the `cine` chain."""

from mrdnode.core import Sampling, Scan
from mrdnode.core.preview import Choice, Preview


def retro_gated(sampling: Sampling, scan: Scan, preview: Preview) -> Choice | None:
    if sampling.retro_phases:
        return Choice("cine", f"the header asks for {sampling.retro_phases} retrospectively gated phases")
    return None
