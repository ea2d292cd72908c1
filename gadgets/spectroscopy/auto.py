"""When `auto` takes a spectroscopy chain."""

from mrdnode.core import Sampling, Scan
from mrdnode.core.preview import Choice, Preview

_FEWEST_ECHOES = 48  # Multi-echo imaging has far fewer, and a spectrum needs more.


def spectra(sampling: Sampling, scan: Scan, preview: Preview) -> Choice | None:
    if sampling.kind == "single-voxel":
        return Choice("single-voxel", "the recon space is one voxel")
    if sampling.kind == "csi":
        return Choice("csi", "the readouts are phase-encoded FIDs")
    if not sampling.cartesian and (echoes := sampling.encoding.limits["contrast"].size) >= _FEWEST_ECHOES:
        return Choice("spectroscopic-imaging", f"the readouts carry a trajectory, at {echoes} contrasts")
    return None
