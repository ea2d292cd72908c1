"""Maximum intensity projections along any ray in the plane of x and z."""

import math

import numpy as np

from mrdnode.toolbox.arrays import Array


def turned_mips(volume: Array, depth_over_width: float, angles_deg: list[float]) -> Array:
    """`[angle, y, x]` of `volume[z, y, x]`, turned about y. Pixels keep their size; any angle fits.

    Each positive voxel lands in the column nearest to x · cos(angle) - z · sin(angle), and the largest there stays.
    `depth_over_width` is a voxel's size along z over that along x.
    """
    depth, height, width = volume.shape
    columns, copies = math.ceil(math.hypot(width, depth * depth_over_width)) + 3, math.ceil(depth_over_width - 0.01)
    cells = np.flatnonzero(volume.ravel() > 0)
    (z, y, x), values = np.unravel_index(cells, volume.shape), volume.ravel()[cells]
    mips = np.zeros((len(angles_deg), height * columns), volume.dtype)
    for mip, angle in zip(mips, map(math.radians, angles_deg), strict=True):
        for offset in (np.arange(copies) + 0.5) / copies - 0.5:  # Thick slices would leave gaps.
            along = (x - width // 2) * math.cos(angle) - (z - depth // 2 + offset) * depth_over_width * math.sin(angle)
            np.maximum.at(mip, y * columns + np.floor(along + 0.5).astype(int) + columns // 2, values)
    return mips.reshape(-1, height, columns)


def colour_mip(hues: Array, brightness: Array) -> Array:
    """`[(red, green, blue), 1, y, x]` up to 255: the brightest voxel along z, from red at hue 0 to blue at 1."""
    brightest = brightness.argmax(axis=0)[None]
    hue, level = (np.take_along_axis(each, brightest, 0) for each in (hues, brightness / (brightness.max() or 1)))
    ramps = ([1, 1, 0, 0, 0.2], [0, 1, 1, 1, 0.2], [0, 0, 0, 1, 1])
    # The square root keeps faint vessels visible.
    return np.array([255 * np.sqrt(level) * np.interp(hue, np.linspace(0, 1, 5), ramp) for ramp in ramps], np.uint16)
