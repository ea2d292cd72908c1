"""Each method on the realistic setting of its stock protocol, beside the plain transform."""

import sys
from collections.abc import Sequence
from typing import Any

from measure import finish, heading, row, target

from bench_hypr import subtracted
from emulated import Emulated, images_of
from figures import draw

from mrdnode.core import Message, Text
from mrdnode.core.standard import Array
from mrdnode.formats.images.pictures import magnitudes
from mrdnode.formats.images.series import in_playing_order
from mrdnode.node.report.score import score
from mrdnode.toolbox.images.metrics import best_scale

# The truth has no chemical-shift displacement, which would hide the methods' own errors.
_FAT_IN_PLACE: dict[str, Any] = {"subject__fat_ppm": 4.7}
_GATED = {"sequence__matrix": 128, "sequence__gating__phases": 2, "receiver__coils": 6, **_FAT_IN_PLACE}
# The chain, its protocol, and the changes to that.
METHODS: dict[str, tuple[str, dict[str, Any]]] = {
    "gated-hypr-dsa": ("gated-dsa", _GATED),
    "pars": ("radial", {"sequence__views": 34, **_FAT_IN_PLACE}),
    "spectroscopy": ("spectroscopy", {}),
    "harmonic": ("free-breathing", _FAT_IN_PLACE),
    "fusion": ("projections", {}),
}


def without_the_method(chain: str, scan: Emulated) -> list[Message] | None:
    match chain:
        case "gated-hypr-dsa":
            return scan.run("gridding", subtracted(scan, scan.messages))
        case "pars":
            return scan.run("gridding")
        case "spectroscopy":
            return scan.run("spectroscopy", spectral_hypr__composite="none")
        case "harmonic":
            return scan.run("cartesian")
    return None  # Only fusion makes volumes of projections.


def compared(chain: str) -> dict[str, Array] | None:
    protocol, changes = METHODS[chain]
    scan = Emulated(protocol, realistic=True, **changes)
    results, plain = scan.run(chain), without_the_method(chain, scan)
    ours = score(results, scan.truth)
    row(chain, f"{ours.nrmse:.3f}")
    for warning in (each.text for each in results if isinstance(each, Text) and each.level == "warning"):
        row("  warns", warning)
    if plain is None:
        return None
    plain_nrmse = score(plain, scan.truth).nrmse
    target(f"  over the plain transform's {plain_nrmse:.3f}", ours.nrmse / plain_nrmse, at_most=1)
    if chain not in ("gated-hypr-dsa", "pars"):
        return None
    series: dict[str, Sequence[Message]] = {"gridding": plain, chain: results, "truth": scan.truth}
    frames = {title: magnitudes(in_playing_order(images_of(each))) for title, each in series.items()}
    shown = len(frames["truth"]) // 3
    return {title: each[shown, 0] * best_scale(each, frames["truth"]) for title, each in frames.items()}


if __name__ == "__main__":
    heading("The methods on realistic scans: NRMSE")
    wanted = [name for name in sys.argv[1:] if name in METHODS] or list(METHODS)
    draw("patients", [panels for chain in wanted if (panels := compared(chain))])
    finish()
