"""When `auto` takes gated HYPR."""

import numpy as np

from mrdnode.core import Encoding, Sampling, Scan
from mrdnode.core.preview import Choice, Preview

_MOST_READOUTS_SEEN = 512  # more than a heartbeat holds
_HYPR_UNDERSAMPLING = 4  # With more views than that, parallel imaging does well without assuming a sparse scene.


def gated_spokes(sampling: Sampling, scan: Scan, preview: Preview) -> Choice | None:
    if sampling.kind != "radial" or not (views := _gated_views(sampling.encoding, preview)):
        return None
    reason = f"the scan is radial, with cardiac phases, heartbeats and only {views} views a frame"
    if sampling.encoding.limits["set"].size == 2 and _sets_follow(preview):
        return Choice("gated-hypr-dsa", f"{reason}; of its two sets, the first is taken for a mask")
    return Choice("gated-hypr", reason)


def _gated_views(encoding: Encoding, preview: Preview) -> int | None:
    """The views in the first frame and partition of a gated radial scan, if they are far too few to grid."""
    phases, beats = (encoding.limits[name].size > 1 for name in ("phase", "repetition"))
    if beats and not phases:
        return None
    labels = []
    for readout in preview.first(_MOST_READOUTS_SEEN):
        labels.append(
            readout.idx[["repetition", "phase", "slice", "contrast", "set", "kspace_encode_step_2"]][0].item()
        )
        if labels[-1][0] != labels[0][0]:
            break
    if not (beats or (labels[-1][0] != labels[0][0] and len({label[1] for label in labels}) > 1)):
        return None
    views = labels.count(labels[0])
    return views if views * _HYPR_UNDERSAMPLING < np.pi / 2 * max(encoding.recon.shape) else None


def _sets_follow(preview: Preview) -> bool:
    """Whether the first heartbeat has one set only, unlike a scan whose sets are flow encodings."""
    labels = (readout.idx[["repetition", "set"]][0].item() for readout in preview.first(_MOST_READOUTS_SEEN))
    first = next(labels)
    return bool(next((label for label in labels if label != first), first)[1] == first[1])
