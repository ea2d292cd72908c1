"""Chooses a chain from the header and the first imaging readouts."""

from collections.abc import Callable

from mrdnode.core import DataError, Sampling, Scan
from mrdnode.core.preview import Choice, Preview
from mrdnode.gadgets.cartesian.auto import lines, several_slices
from mrdnode.gadgets.fusion.auto import series_and_volume
from mrdnode.gadgets.gating.auto import retro_gated
from mrdnode.gadgets.harmonic.auto import navigated_passes
from mrdnode.gadgets.hypr.auto import gated_spokes
from mrdnode.gadgets.sparsity.auto import irregular_lines
from mrdnode.gadgets.spectroscopy.auto import spectra
from mrdnode.gadgets.trajectories.auto import any_trajectory

# The first that applies decides, so the special cases come before the general ones.
_RULES: tuple[Callable[[Sampling, Scan, Preview], Choice | None], ...] = (
    several_slices,
    spectra,
    series_and_volume,
    retro_gated,
    navigated_passes,
    irregular_lines,
    lines,
    gated_spokes,
    any_trajectory,
)


def choose_chain(scan: Scan, preview: Preview) -> Choice | None:
    """Nothing for a scan without imaging readouts."""
    if (sampling := preview.sampling(scan.header)) is None:
        return None
    if sampling.obstacle:
        raise DataError(sampling.obstacle)
    return next(filter(None, (rule(sampling, scan, preview) for rule in _RULES)))


def choose_kind(scan: Scan, preview: Preview) -> Choice | None:
    """For a chain that includes other steps for Cartesian scans than for the rest."""
    if (sampling := preview.sampling(scan.header)) is None:
        return None
    return Choice("cartesian" if sampling.cartesian else "other", sampling.reason)
