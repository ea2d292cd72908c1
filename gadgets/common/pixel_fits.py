"""The self-check of a model that is fitted to each pixel of a series of images."""

import numpy as np

from mrdnode.core.standard import Array
from mrdnode.gadgets.common.self_check import Residual

_LAG_PX = 2  # Interpolation and filters tie the noise of direct neighbours together.
_OUTLIER = 5  # times the median square. Cutting edges off there costs the noise a quarter of its power at most.


def residual_in(tissue: Array, signals: Array, residuals: Array) -> Residual:
    """Over the mask `tissue[z, y, x]`, of `signals` and `residuals`, both `[step, z, y, x]`.

    The noise of an image is not known after parallel imaging or HYPR. But a wrong model leaves much the same in
    nearby pixels and noise does not, so the noise is taken from the differences between their residuals.
    """
    if not tissue.any():
        return Residual(0, 0, 0)
    left, data = (float(np.mean(np.abs(each[:, tissue]).astype(float) ** 2)) for each in (residuals, signals))
    pairs = tissue[..., _LAG_PX:] & tissue[..., :-_LAG_PX]
    if not pairs.any():
        return Residual(left, left, data)
    differences = residuals[..., _LAG_PX:][:, pairs] - residuals[..., :-_LAG_PX][:, pairs]
    squares = np.mean(np.abs(differences).astype(float) ** 2, axis=0) / 2
    return Residual(left, float(np.minimum(squares, _OUTLIER * np.median(squares)).mean()), data)
