import numpy as np
import pytest
import scipy.ndimage

from mrdnode.toolbox.hypr import weighting
from mrdnode.toolbox.hypr.composite import Composite
from mrdnode.toolbox.hypr.iterative import iterative
from mrdnode.toolbox.trajectories.views import Views
from support import phantoms
from support.phantoms import error

SHAPE = (1, 20, 26)


def blobs(shape, *levels):
    places = phantoms.cartesian_k(shape) * shape[::-1]
    centres = [(-5, 3, 0), (6, -2, 0), (0, -5, 0)]
    return sum(
        level * np.exp(-np.sum((places - at) ** 2, axis=-1) / 6) for level, at in zip(levels, centres, strict=True)
    )


def views_of(coil_images, k):
    matrix = phantoms.direct_sum(k, coil_images.shape[-k.shape[2] :]) / np.sqrt(coil_images[0].size)
    data = (matrix @ coil_images.reshape(len(coil_images), -1).T).reshape(*k.shape[:2], -1)
    return Views(k.astype(np.float32), data.swapaxes(1, 2).astype(np.complex64))


def test_original_is_equation_2():
    """S_n = P · C_n / Σ C_n along the ray through pixel n, averaged over the views. A ray is a sinc wide."""
    composite, frame, angles = (
        blobs(SHAPE, 1, 1, 0.5) + 0.05,
        blobs(SHAPE, 2, 0.2, 0.5) + 0.05,
        np.arange(5) * 0.6 + 0.1,
    )
    y, x = np.indices(SHAPE[1:]) - np.array([10, 13])[:, None, None]
    literal = np.zeros(SHAPE)
    for angle in angles:
        along = x * np.cos(angle) + y * np.sin(angle)
        for pixel in np.ndindex(SHAPE[1:]):
            ray = np.sinc(along - along[pixel])
            literal[0][pixel] += (frame * ray).sum() * composite[0][pixel] / (composite * ray).sum() / len(angles)
    views = views_of(frame[None], phantoms.spokes(angles, 104))
    assert error(weighting.original(views, Composite(composite[None].astype(np.complex64)), 1e-3), literal) < 2e-3
    assert error(composite, literal) > 0.3


def test_wright_huang_is_the_ratio_of_the_sums():
    composite, frame = blobs(SHAPE, 1, 1, 0.5)[0] + 0.05, blobs(SHAPE, 2, 0.2, 0.5)[0] + 0.05
    both_ways = [image.sum(axis=0) + image.sum(axis=1, keepdims=True) for image in (frame, composite)]
    views = views_of(frame[None, None], phantoms.spokes(np.array([0, np.pi / 2]), 52))
    found = weighting.wright_huang(views, Composite(composite[None, None].astype(np.complex64)), 1e-3)
    assert error(found, composite * both_ways[0] / both_ways[1]) < 5e-3


VARIANTS = {
    "original": lambda views, composite: weighting.original(views, composite, 1e-3),
    "wright-huang": lambda views, composite: weighting.wright_huang(views, composite, 1e-3),
    "local": lambda views, composite: weighting.local(views, views.data / 3, composite, 1e-3, 6, False),
    "iterative": lambda views, composite: iterative([views], composite, 1e-3, 20, slice(None))[0],
}


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("shape", [SHAPE, (10, 20, 26)], ids=["2D", "Radon planes"])
def test_a_static_object_returns_its_composite_whatever_the_phases(variant, shape):
    places = phantoms.cartesian_k(shape)
    maps = np.stack([np.exp(9j * places[..., 0]) * (1 + places[..., 1]), np.exp(1 - 7j * places[..., 1]) / 2])
    composite = Composite((maps * blobs(shape, 1, 0.6, 0.3)).astype(np.complex64))
    k = phantoms.spokes(np.arange(6) * 0.5, 52) if shape[0] == 1 else phantoms.spokes_3d(np.arange(12), 52)
    assert error(VARIANTS[variant](views_of(3 * composite.coil_images, k), composite), 3 * composite.magnitude) < 0.02


def test_complex_hypr_lr_keeps_a_change_of_phase():
    composite = Composite(blobs(SHAPE, 1, 1, 0)[None].astype(np.complex64))
    k = phantoms.spiral(3, 26, 300)
    frame, expected = views_of(blobs(SHAPE, 1j, -0.5, 0)[None], k), views_of(composite.coil_images, k)
    assert error(weighting.local(frame, expected.data, composite, 1e-3, 3, True), blobs(SHAPE, 1j, -0.5, 0)) < 0.05


def test_unnormalised_is_the_composite_times_a_gaussian_blur_of_the_frame():
    composite, frame = blobs(SHAPE, 2, 1, 0.5), blobs(SHAPE, 0.5, 3, 1)
    views = views_of(frame[None], phantoms.spokes(np.arange(40) * np.pi / 40, 52))
    found = weighting.unnormalised(views, Composite(composite[None].astype(np.complex64)), blur_px=4)
    expected = composite / composite.max() * scipy.ndimage.gaussian_filter(frame, (0, 4 / 2.355, 4 / 2.355))
    assert np.abs(found - expected).max() < 0.02 * expected.max()
