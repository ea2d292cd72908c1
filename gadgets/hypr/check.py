"""Whether HYPR's frames explain the views that they were made of, and whether the scan suits the method."""

import math

import numpy as np

from mrdnode.core import Scan
from mrdnode.core.messages import MetaValue
from mrdnode.core.standard import Array
from mrdnode.gadgets.common.self_check import Residual
from mrdnode.toolbox.hypr.extent import folded_share, tissue_mask
from mrdnode.toolbox.trajectories.gridding import Gridder
from mrdnode.toolbox.trajectories.views import Views

# Good images leave up to 0.26 of the signal, as noise that HYPR LR has filtered out; streaked ones 0.46 or more.
_MOST_UNEXPLAINED, _MOST_OVER_NOISE = 0.4, 1.5
# A bolus leaves up to 0.04 of a series outside its four strongest components. At the limit, the NRMSE is about 0.2.
_COMPONENTS, _MOST_BEYOND_COMPONENTS = 4, 0.12
_MOST_FOLDED = 0.3  # of the profiles' peak, beyond the noise

_DENSE = (
    "the scene is too dense, or moves too much, for HYPR's composite; gate the scan, have the breath held, or take "
    "more views a frame and use -c pars-hypr or -c cg-sense"
)
_OUTSIDE = "tissue outside the field of view streaks the frames; --set hypr.variant=subspace allows for it"
_FOLDED = "tissue outside the field of view folds into the spokes and streaks the frames; oversample the readout"


class Check:
    """Gathers the fits of one series: a single one, or in a stack of stars one for each slice or partition."""

    def __init__(self) -> None:
        self._residuals: list[Residual] = []
        self._strongest: tuple[Views, tuple[int, ...]] | None = None
        self._series_power = self._beyond_components = 0.0

    def add(self, views: Views, expected: Array, noise_variance: float, shape: tuple[int, ...]) -> None:
        """Samples count by their radius, as they do in an image. Otherwise only the centre of k-space would."""
        radii = np.linalg.norm(views.trajectory, axis=2)[:, None]
        roots = np.sqrt(radii / radii.mean())
        residual = Residual.of(views.data * roots, expected * roots, noise_variance)
        if all(residual.data >= other.data for other in self._residuals):
            self._strongest = views, shape
        self._residuals.append(residual)

    def add_components(self, powers: Array) -> None:
        """Of a subspace fit. With enough of them it explains any views, so its residual alone would miss motion."""
        self._series_power += float(powers.sum())
        self._beyond_components += float(np.sort(powers)[:-_COMPONENTS].sum())

    def report(self, scan: Scan) -> dict[str, MetaValue]:
        """Warns by cause, and returns the frames' meta."""
        if self._strongest is None:
            return {}
        views, shape = self._strongest
        residual = Residual(*np.mean([(each.left, each.noise, each.data) for each in self._residuals], 0).tolist())
        beyond = math.sqrt(self._beyond_components / (self._series_power or 1))
        if folded_share(views, residual.noise) > _MOST_FOLDED:
            scan.warn(_FOLDED)
        elif beyond > _MOST_BEYOND_COMPONENTS:
            scan.warn(f"{beyond:.0%} of the series lies outside its {_COMPONENTS} main components: {_DENSE}", _DENSE)
        elif residual.unexplained > _MOST_UNEXPLAINED and residual.over_noise > _MOST_OVER_NOISE:
            tissue = tissue_mask(views, Gridder(views.trajectory, shape).weights, shape, residual.noise)
            residual.warn(scan, _OUTSIDE if tissue.shape != shape and not self._series_power else _DENSE)
        return residual.meta
