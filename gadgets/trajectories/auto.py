"""When `auto` takes gridding, or parallel imaging on a trajectory."""

import numpy as np

from mrdnode.core import Flag, Sampling, Scan
from mrdnode.core.preview import Choice, Preview

_MOST_READOUTS_SEEN = 2**15
_PARALLEL_UNDERSAMPLING = 2.2  # Up to there, gridding's streaks stay in the corners.
_PARALLEL_COILS = 4  # With fewer, CG-SENSE gains too little to pay for its time.
_SERIES_COILS = 2  # PARS is quick, and with any array it removes most of the streaks that flicker in a series.


def any_trajectory(sampling: Sampling, scan: Scan, preview: Preview) -> Choice:
    limits = sampling.encoding.limits
    if sampling.triggered and limits["phase"].size == 1:
        scan.note("the readouts count time from a trigger; to sort them by it, use -c cine or -c gated-hypr")
    series = sampling.kind == "radial" and limits["repetition"].size > 2
    enough_coils = next(preview.imaging()).data.shape[1] >= (_SERIES_COILS if series else _PARALLEL_COILS)
    if enough_coils and (sign := _undersampling_sign(sampling, preview)):
        if series:
            return Choice("pars", f"the scan is a time series, and {sign}; for a sparse scene try -c hypr")
        return Choice("cg-sense", f"the readouts carry a trajectory, and {sign}")
    return Choice("gridding", sampling.reason)


def _undersampling_sign(sampling: Sampling, preview: Preview) -> str | None:
    encoding = sampling.encoding
    if sampling.kind != "radial":
        return "the header declares an acceleration" if max(encoding.acceleration) > 1 else None
    depth, size = encoding.recon.shape[0], max(encoding.recon.shape)
    spherical = depth > 1 and encoding.limits["kspace_encode_step_2"].size == 1
    needed = np.pi / 2 * size * (depth if spherical else 1)
    declared = encoding.limits["kspace_encode_step_1"].size * encoding.limits["segment"].size
    views, first = 0, None
    for readout in preview.first(_MOST_READOUTS_SEEN):
        repetition, *rest = readout.idx[["repetition", "slice", "contrast", "phase", "set", "kspace_encode_step_2"]][
            0
        ].item()
        first = first or (repetition, rest)
        if repetition != first[0]:
            break
        views += rest == first[1]
        if views * _PARALLEL_UNDERSAMPLING > needed:
            return None
        if views == declared > 1 or readout.flagged(Flag.LAST_IN_REPETITION, Flag.LAST_IN_SLICE)[0]:
            break
    return f"a frame has {views} of the {needed:.0f} spokes that it needs"
