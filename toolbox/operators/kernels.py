"""The compiled loops behind `KaiserBesselPlan`.

Grids are `[outer, middle, x, coil]`, with a middle axis of one in 2D. Seen as floats, the taps of one
sample along x are then a single run over all coils, which the compiler turns into vector instructions.
Indices in the inner loops are unsigned, because numba's handling of negative ones prevents that.

Samples pass through a tile, since a coil's samples lie a power of two from the next coil's and would share a cache set.
"""

from typing import Any

import numpy as np

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.threads import inlined, kernel

WIDTH = 5
FRACTIONS = 4096
BAND_ROWS = 16

_TILE = 16


@kernel
def locate(trajectory: Array, grid_shape: Array) -> tuple[Array, Array]:
    """Each sample's first tap and its row in the kernel table, per grid axis."""
    count, dimensions = trajectory.shape
    first = np.zeros((count, 3), np.int32)
    fraction = np.zeros((count, 3), np.uint16)
    for column in range(dimensions):
        axis = 0 if column == dimensions - 1 else 2 - column
        size = grid_shape[axis]
        for sample in range(count):
            edge = (np.float64(trajectory[sample, column]) + 0.5) * size - WIDTH / 2
            tap = int(np.ceil(edge))
            fraction[sample, axis] = int((tap - edge) * FRACTIONS + 0.5)
            first[sample, axis] = tap if 0 <= tap < size else tap % size
    return first, fraction


@kernel
def sort_into_bands(first: Array, rows: int, samples: int) -> tuple[Array, Array]:
    """The (readout, sample) pairs that touch each band of rows, and where each band's pairs start."""
    bands = rows // BAND_ROWS
    starts = np.zeros(bands + 1, np.int64)
    for row in first[:, 0]:
        starts[row // BAND_ROWS + 1] += 1
        if bands > 1 and row % BAND_ROWS > BAND_ROWS - WIDTH:
            starts[(row // BAND_ROWS + 1) % bands + 1] += 1
    starts = np.cumsum(starts)
    filled = starts[:-1].copy()
    members = np.empty((starts[-1], 2), np.int32)
    for readout in range(len(first) // samples):
        for sample in range(samples):
            row = first[readout * samples + sample, 0]
            band = row // BAND_ROWS
            for _ in range(2 if bands > 1 and row % BAND_ROWS > BAND_ROWS - WIDTH else 1):
                members[filled[band], 0] = readout
                members[filled[band], 1] = sample
                filled[band] += 1
                band = band + 1 if band + 1 < bands else 0
    return members, starts


@inlined
def _column(cells: Array, at: Any, apart: Any, a: float, b: float, c: float, d: float, e: float) -> Any:
    """The five taps of a kernel, written out so that their sum stays in a register."""
    third = at + apart + apart
    return (
        a * cells[at]
        + b * cells[at + apart]
        + c * cells[third]
        + d * cells[third + apart]
        + e * cells[third + apart + apart]
    )


@inlined
def _stretch(members: Array, start: int) -> int:
    """How many members from `start` on are neighbours in one readout, up to a tile of them."""
    count = 1
    while (
        count < _TILE
        and start + count < len(members)
        and members[start + count, 0] == members[start, 0]
        and members[start + count, 1] == members[start, 1] + count
    ):
        count += 1
    return count


@kernel
def spread(
    band: Array,
    first_row: int,
    rows: int,
    members: Array,
    first: Array,
    fraction: Array,
    table: Array,
    data: Array,
    weights: Array,
) -> None:
    """Overwrite `band` with the convolution of the samples in `members`."""
    _, middle, columns, coils = band.shape
    cells = band.reshape(-1).view(np.float32)
    cells[:] = 0
    lanes, whole = np.uint64(2 * coils), np.uint64(WIDTH * 2 * coils)
    tile = np.empty((_TILE, coils), np.complex64)
    values, run = tile.reshape(-1).view(np.float32), np.empty(whole, np.float32)
    member = 0
    while member < len(members):
        readout, sample, count = np.uint64(members[member, 0]), np.uint64(members[member, 1]), _stretch(members, member)
        member += count
        for coil in range(np.uint64(coils)):
            for step in range(np.uint64(count)):
                tile[step, coil] = data[readout, coil, sample + step]
        for step in range(np.uint64(count)):
            index = readout * np.uint64(data.shape[2]) + sample + step
            for tap in range(np.uint64(WIDTH)):
                weight = weights[readout, sample + step] * table[fraction[index, 2], tap]
                for lane in range(lanes):
                    run[tap * lanes + lane] = weight * values[step * lanes + lane]
            column = first[index, 2]
            unwrapped = np.uint64(min(WIDTH, columns - column)) * lanes
            for outer_tap in range(WIDTH):
                row = first[index, 0] + outer_tap
                row = (row if row < rows else row - rows) - first_row
                if not 0 <= row < BAND_ROWS:
                    continue
                for middle_tap in range(min(WIDTH, middle)):
                    weight = table[fraction[index, 0], outer_tap]
                    line = first[index, 1] + middle_tap
                    if middle > 1:
                        weight *= table[fraction[index, 1], middle_tap]
                    start = np.uint64((row * middle + (line if line < middle else line - middle)) * columns) * lanes
                    offset = start + np.uint64(column) * lanes
                    if unwrapped == whole:
                        for lane in range(whole):
                            cells[offset + lane] += weight * run[lane]
                    else:
                        for lane in range(whole):
                            cells[offset + lane if lane < unwrapped else start + lane - unwrapped] += weight * run[lane]


@kernel
def interpolate(
    band: Array,
    first_row: int,
    members: Array,
    first: Array,
    fraction: Array,
    table: Array,
    data: Array,
) -> None:
    """Fill in the samples whose first tap lies in `band`, which holds `WIDTH - 1` further rows."""
    _, middle, columns, coils = band.shape
    cells = band.reshape(-1).view(np.float32)
    lanes, whole = np.uint64(2 * coils), np.uint64(WIDTH * 2 * coils)
    tile = np.empty((_TILE, coils), np.complex64)
    values, run = tile.reshape(-1).view(np.float32), np.empty(whole, np.float32)
    apart = np.uint64(middle * columns) * lanes
    member = 0
    while member < len(members):
        readout, sample, count = np.uint64(members[member, 0]), np.uint64(members[member, 1]), _stretch(members, member)
        index, own = readout * np.uint64(data.shape[2]) + sample, np.uint64(0)
        while own < np.uint64(count) and 0 <= first[index + own, 0] - first_row < BAND_ROWS:
            own += np.uint64(1)
        member += int(np.int64(own)) if own else 1
        for step in range(own):
            row, line, column = first[index + step, 0] - first_row, first[index + step, 1], first[index + step, 2]
            down = fraction[index + step, 0]
            a, b, c, d, e = table[down, 0], table[down, 1], table[down, 2], table[down, 3], table[down, 4]
            unwrapped = np.uint64(min(WIDTH, columns - column)) * lanes
            run[:] = 0
            for middle_tap in range(min(WIDTH, middle)):
                weight = table[fraction[index + step, 1], middle_tap] if middle > 1 else np.float32(1)
                across = line + middle_tap if line + middle_tap < middle else line + middle_tap - middle
                start = np.uint64((row * middle + across) * columns) * lanes
                offset = start + np.uint64(column) * lanes
                if unwrapped == whole:
                    for lane in range(whole):
                        run[lane] += weight * _column(cells, offset + lane, apart, a, b, c, d, e)
                else:
                    for lane in range(whole):
                        cell = offset + lane if lane < unwrapped else start + lane - unwrapped
                        run[lane] += weight * _column(cells, cell, apart, a, b, c, d, e)
            down = fraction[index + step, 2]
            a, b, c, d, e = table[down, 0], table[down, 1], table[down, 2], table[down, 3], table[down, 4]
            for lane in range(lanes):
                values[step * lanes + lane] = _column(run, lane, lanes, a, b, c, d, e)
        for coil in range(np.uint64(coils)):
            for step in range(own):
                data[readout, coil, sample + step] = tile[step, coil]


@kernel
def crop_to_coils(strip: Array, rows: Array, start: int, gain: Array, images: Array) -> None:
    """Copy `strip[rows, pixel, coil]`, times `gain`, into `images[coil, row, start + pixel]`."""
    count = min(strip.shape[1], images.shape[2] - start)
    for coil in range(len(images)):
        for row in range(len(rows)):
            source, scale, target = strip[rows[row]], gain[row, start:], images[coil, row, start:]
            for pixel in range(count):
                value = source[pixel, coil]
                target[pixel] = complex(value.real * scale[pixel], value.imag * scale[pixel])


@kernel
def pad_from_coils(strip: Array, rows: Array, start: int, gain: Array, images: Array) -> None:
    """The adjoint of `crop_to_coils`."""
    strip.reshape(-1)[:] = 0
    count = min(strip.shape[1], images.shape[2] - start)
    for coil in range(len(images)):
        for row in range(len(rows)):
            target, scale, source = strip[rows[row]], gain[row, start:], images[coil, row, start:]
            for pixel in range(count):
                value = source[pixel]
                target[pixel, coil] = complex(value.real * scale[pixel], value.imag * scale[pixel])
