"""The grey levels that a scanner stores."""

from mrdnode.core import Scan


def top_level(scan: Scan) -> int:
    """The largest pixel: 12 bits, unless the user parameter BitsStored says otherwise."""
    user = scan.header.userParameters
    bits = next((entry.value for entry in (user.userParameterLong if user else []) if entry.name == "BitsStored"), 12)
    return int(2 ** min(max(bits, 1), 15) - 1)
