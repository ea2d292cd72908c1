"""When `auto` takes the `fusion` chain."""

from mrdnode.core import Sampling, Scan
from mrdnode.core.preview import Choice, Preview


def series_and_volume(sampling: Sampling, scan: Scan, preview: Preview) -> Choice | None:
    if len(scan.header.encoding) != 2:
        return None
    series, volume = sorted(map(scan.encoding, (0, 1)), key=lambda encoding: encoding.recon.shape[0])
    # An accelerated series is more likely to come with a 3D reference scan than with an angiogram.
    moving = series.limits["repetition"].size > 2 and max(series.acceleration) == 1
    if moving and series.recon.shape[0] == 1 < volume.recon.shape[0]:
        return Choice("fusion", "one encoding space holds a 2D series, and another a 3D volume")
    return None
