"""Sensitivity maps by power iteration on each pixel's own neighbourhood: Inati et al., ISMRM 2013, p. 2672."""

import numpy as np

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.threads import for_each, inlined, kernel, shares

_POWER_ITERATIONS = 3  # From the local mean, that is enough wherever there is signal.


def inati(coil_images: Array, width_px: int = 7, depth_px: int = 5) -> Array:
    """Maps `[coil, z, y, x]` of unit length, which hold the object's smooth phase too.

    `D[neighbour, coil]` has the pixels of a box around each one, wrapped at the edges. With `v` the leading
    eigenvector of `DᴴD`, the map is `conj(v) · exp(i arg Σ Dv)`.
    """
    _, depth, height, _ = coil_images.shape
    reach, scale = width_px // 2, float(np.abs(coil_images).max()) or 1.0
    # Rows of real and of imaginary parts, so that the loops along x run as vectors.
    rows = np.moveaxis(coil_images, 0, 2)
    parts = np.stack([rows.real, rows.imag], axis=3, dtype=np.float32)
    parts /= scale
    parts = np.pad(parts, [(0, 0)] * 4 + [(reach, reach)], mode="wrap")
    maps = np.empty(coil_images.shape, np.complex64)
    reach_z = depth_px // 2 if depth > 1 else 0
    for_each(lambda run: _map_rows(parts, reach, reach_z, run.start, run.stop, maps), shares(depth * height))
    return maps


@inlined
def _box(columns: Array, width: int, sums: Array) -> None:
    sums[:] = 0
    for part in range(2):
        for offset in range(width):
            source, target = columns[part, offset:], sums[part]
            for x in range(len(target)):
                target[x] += source[x]


@inlined
def _add(values: Array, total: Array) -> None:
    for part in range(2):
        source, target = values[part], total[part]
        for x in range(len(target)):
            target[x] += source[x]


@inlined
def _add_product(left: Array, right: Array, sign: np.float32, total: Array) -> None:
    """`total += left · right` along x; with `left` conjugated if `sign` is -1."""
    a, b, c, d, real, imaginary = left[0], left[1], right[0], right[1], total[0], total[1]
    for x in range(len(real)):
        real[x] += a[x] * c[x] - sign * b[x] * d[x]
    for x in range(len(real)):
        imaginary[x] += a[x] * d[x] + sign * b[x] * c[x]


@inlined
def _normalise(vectors: Array, lengths: Array) -> None:
    lengths[:] = 1e-36
    flat = vectors.reshape(-1, len(lengths))
    for row in range(len(flat)):
        for x in range(len(lengths)):
            lengths[x] += flat[row, x] * flat[row, x]
    for x in range(len(lengths)):
        lengths[x] = 1 / np.sqrt(lengths[x])
    for row in range(len(flat)):
        for x in range(len(lengths)):
            flat[row, x] *= lengths[x]


@kernel
def _map_rows(parts: Array, reach: int, reach_z: int, first: int, last: int, maps: Array) -> None:
    """`parts` is `[z, y, coil, (real, imaginary), padded x]`; rows `first` to `last` count through z and y."""
    (coils, depth, height, width), span = maps.shape, 2 * reach + 1
    columns, lengths = np.empty((2, parts.shape[4]), np.float32), np.empty(width, np.float32)
    # For the last `span` values of y: the products of two coils, and in the last place one coil, summed along z.
    recent = np.empty((coils, coils + 1, span, 2, parts.shape[4]), np.float32)
    gram = np.empty((coils, coils + 1, 2, width), np.float32)  # its upper triangle, with the sums beside it
    phase = np.empty((1, 2, width), np.float32)
    plain, conjugate = np.float32(1), np.float32(-1)
    for row in range(first, last):
        z, y = divmod(row, height)
        for newest in range(y - reach if row == first or y == 0 else y + reach, y + reach + 1):
            for i in range(coils):
                recent[i, i:, newest % span] = 0
                for dz in range(-reach_z, reach_z + 1):
                    line = parts[(z + dz) % depth, newest % height]
                    _add(line[i], recent[i, coils, newest % span])
                    for j in range(i, coils):
                        _add_product(line[i], line[j], conjugate, recent[i, j, newest % span])
        for i in range(coils):
            for j in range(i, coils + 1):
                columns[:] = 0
                for slot in range(span):
                    _add(recent[i, j, (y + slot) % span], columns)
                _box(columns, span, gram[i, j])
        sums = gram[:, coils].copy()
        vector = sums.copy()
        _normalise(vector, lengths)
        for _ in range(_POWER_ITERATIONS):
            before, vector = vector, np.zeros_like(vector)
            for i in range(coils):
                for j in range(coils):
                    _add_product(gram[min(i, j), max(i, j)], before[j], plain if i <= j else conjugate, vector[i])
            _normalise(vector, lengths)
        phase[:] = 0
        for i in range(coils):
            _add_product(sums[i], vector[i], plain, phase[0])
        _normalise(phase, lengths)
        for i in range(coils):
            for x in range(width):
                maps[i, z, y, x] = complex(vector[i, 0, x], -vector[i, 1, x]) * complex(phase[0, 0, x], phase[0, 1, x])
