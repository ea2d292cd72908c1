"""The habits of scanners and their converters that the standard leaves open."""

from typing import Any, NamedTuple

import numpy as np

from mrdnode.core.messages import Acquisitions
from mrdnode.core.standard import Array, Flag

# 20 s. The time since the last trigger runs on for hours in a scan that has none.
LONGEST_BEAT_TICKS = 8000
# Where siemens_to_ismrmrd puts, in `idx.user`, the loop counters Ida to Ide and the partition and line at k = 0.
USER_COUNTERS = slice(0, 5)
USER_CENTRES = (6, 5)


class Vendor(NamedTuple):
    name: str
    spatial_sign: int  # The signal is the sum of m(r) exp(sign · 2πi k·r), with r along the direction vectors.


UNKNOWN = Vendor("an unknown vendor", -1)
SIEMENS = Vendor("Siemens", +1)

# In order of precedence: a dummy navigator is a dummy. Siemens' EPI correction echoes are navigators and feedback too.
_FLAGS_OF_KIND = {
    "noise": (Flag.NOISE,),
    "dummy": (Flag.DUMMY,),
    "surface coil correction": (Flag.SURFACE_COIL_CORRECTION,),
    "phase correction": (Flag.PHASE_CORRECTION,),
    "navigator": (Flag.NAVIGATOR,),
    "feedback": (Flag.HP_FEEDBACK, Flag.RT_FEEDBACK),
    "phase stabilisation": (Flag.PHASE_STABILIZATION, Flag.PHASE_STABILIZATION_REFERENCE),
    "calibration and imaging": (Flag.CALIBRATION_AND_IMAGING,),
    "calibration": (Flag.CALIBRATION,),
}
IMAGING = ("imaging", "calibration and imaging")


def vendor_of(header: Any) -> Vendor:
    system = header and header.acquisitionSystemInformation
    return SIEMENS if system and "siemens" in (system.systemVendor or "").lower() else UNKNOWN


def kinds_of(block: Acquisitions, vendor: Vendor = UNKNOWN) -> Array:
    """The name of each readout's kind."""
    flagged = {kind: block.flagged(*flags) for kind, flags in _FLAGS_OF_KIND.items()}
    # Siemens' converter gives that flag to lines taken at low gain. Without a vendor, its centre line gives it away.
    flagged["surface coil correction"] &= (vendor != SIEMENS) & (block.idx["user"][:, USER_CENTRES[1]] == 0)
    return np.select(list(flagged.values()), list(flagged), "imaging")


def is_imaging(block: Acquisitions, vendor: Vendor = UNKNOWN) -> Array:
    return np.isin(kinds_of(block, vendor), IMAGING)
