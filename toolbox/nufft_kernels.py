"""The compiled loops behind `Nufft`.

Grids are `[outer, middle, x, coil]`, with a middle axis of one in 2D. Seen as floats, the taps of one
sample along x are then a single run over all coils, which the compiler turns into vector instructions.
Indices in the inner loops are unsigned, because numba's handling of negative ones prevents that.
"""

import numpy as np

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.threads import kernel

WIDTH = 5
FRACTIONS = 4096
BAND_ROWS = 16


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
    lanes = np.uint64(2 * coils)
    values = np.empty(2 * coils, np.float32)
    run = np.empty(WIDTH * 2 * coils, np.float32)
    for member in range(len(members)):
        readout, sample = np.uint64(members[member, 0]), np.uint64(members[member, 1])
        index = readout * np.uint64(data.shape[2]) + sample
        for coil in range(coils):
            value = data[readout, coil, sample]
            values[2 * coil] = value.real
            values[2 * coil + 1] = value.imag
        for tap in range(WIDTH):
            weight = weights[readout, sample] * table[fraction[index, 2], tap]
            offset = np.uint64(tap) * lanes
            for lane in range(lanes):
                run[offset + lane] = weight * values[lane]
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
                for lane in range(unwrapped):
                    cells[offset + lane] += weight * run[lane]
                for lane in range(np.uint64(len(run)) - unwrapped):
                    cells[start + lane] += weight * run[unwrapped + lane]


@kernel
def interpolate(
    band: Array, first_row: int, members: Array, first: Array, fraction: Array, table: Array, data: Array
) -> None:
    """Fill in the samples whose first tap lies in `band`, which holds `WIDTH - 1` further rows."""
    _, middle, columns, coils = band.shape
    cells = band.reshape(-1).view(np.float32)
    lanes = np.uint64(2 * coils)
    values = np.empty(2 * coils, np.float32)
    run = np.empty(WIDTH * 2 * coils, np.float32)
    for member in range(len(members)):
        readout, sample = np.uint64(members[member, 0]), np.uint64(members[member, 1])
        index = readout * np.uint64(data.shape[2]) + sample
        row = first[index, 0] - first_row
        if not 0 <= row < BAND_ROWS:
            continue
        run[:] = 0
        column = first[index, 2]
        unwrapped = np.uint64(min(WIDTH, columns - column)) * lanes
        for outer_tap in range(WIDTH):
            for middle_tap in range(min(WIDTH, middle)):
                weight = table[fraction[index, 0], outer_tap]
                line = first[index, 1] + middle_tap
                if middle > 1:
                    weight *= table[fraction[index, 1], middle_tap]
                line = (row + outer_tap) * middle + (line if line < middle else line - middle)
                start = np.uint64(line * columns) * lanes
                offset = start + np.uint64(column) * lanes
                for lane in range(unwrapped):
                    run[lane] += weight * cells[offset + lane]
                for lane in range(np.uint64(len(run)) - unwrapped):
                    run[unwrapped + lane] += weight * cells[start + lane]
        values[:] = 0
        for tap in range(WIDTH):
            weight = table[fraction[index, 2], tap]
            offset = np.uint64(tap) * lanes
            for lane in range(lanes):
                values[lane] += weight * run[offset + lane]
        for coil in range(coils):
            data[readout, coil, sample] = complex(values[2 * coil], values[2 * coil + 1])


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
