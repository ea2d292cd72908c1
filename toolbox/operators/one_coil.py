"""`spread` and `interpolate` for a single coil.

One coil's five taps are ten floats, too few for the compiler to make vector instructions of a loop. So they are one
value here, of a vector type that LLVM fits to the processor's registers.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.operators.kernels import BAND_ROWS, WIDTH
from mrdnode.toolbox.threads import inlined, kernel

_LANES = 2 * WIDTH
_VECTOR = ir.VectorType(ir.FloatType(), _LANES)


class _TapsType(types.Type):
    """The real and imaginary parts of the taps along x, in turn."""


_TAPS = _TapsType("taps")
register_model(_TapsType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    """Callers leave out its first argument."""
    return cast(Callable[..., Any], intrinsic(definition))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Of the vector that starts at `array[index]`, which are the first two arguments."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.bitcast(builder.gep(array.data, [arguments[1]]), _VECTOR.as_pointer())


@_intrinsic
def _load(typing: Any, array: Any, index: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return _TAPS(array, types.intp), code


@_intrinsic
def _store(typing: Any, array: Any, index: Any, taps: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)

    return types.void(array, types.intp, _TAPS), code


@_intrinsic
def _pairs(typing: Any, even: Any, odd: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.Constant(_VECTOR, ir.Undefined)
        for lane in range(_LANES):
            vector = builder.insert_element(vector, arguments[lane % 2], ir.IntType(32)(lane))
        return vector

    return _TAPS(types.float32, types.float32), code


@_intrinsic
def _multiply_add(typing: Any, left: Any, right: Any, total: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fadd(builder.fmul(*arguments[:2], flags=["fast"]), arguments[2], flags=["fast"])

    return _TAPS(_TAPS, _TAPS, _TAPS), code


@_intrinsic
def _doubled(typing: Any, array: Any, index: Any) -> Any:
    """The five floats from `index` on, each for both parts of its tap."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        five = ir.VectorType(ir.FloatType(), WIDTH).as_pointer()
        values = builder.load(builder.bitcast(_address(context, builder, signature, arguments), five), align=4)
        order = ir.VectorType(ir.IntType(32), _LANES)([lane // 2 for lane in range(_LANES)])
        return builder.shuffle_vector(values, values, order)

    return _TAPS(array, types.intp), code


@_intrinsic
def _sums(typing: Any, taps: Any) -> Any:
    """Of the real parts, and of the imaginary ones."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = [builder.extract_element(arguments[0], ir.IntType(32)(lane)) for lane in range(_LANES)]
        sums = [reduce(builder.fadd, lanes[part::2]) for part in range(2)]
        return context.make_tuple(builder, signature.return_type, sums)

    return types.UniTuple(types.float32, 2)(_TAPS), code


@inlined
def _scaled_add(taps: Any, weight: Any, total: Any) -> Any:
    return _multiply_add(taps, _pairs(weight, weight), total)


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
    """As `kernels.spread`."""
    _, middle, columns, _ = band.shape
    # There is room for the taps past the ends of the axes, which are wrapped around afterwards.
    lines = middle + WIDTH if middle > 1 else 1
    padded = np.zeros((BAND_ROWS, lines, columns + WIDTH), np.complex64)
    cells, line_length = padded.reshape(-1), columns + WIDTH
    for member in range(len(members)):
        readout, sample = np.uint64(members[member, 0]), np.uint64(members[member, 1])
        index, weight = readout * np.uint64(data.shape[2]) + sample, weights[readout, sample]
        value = _pairs(data[readout, 0, sample].real * weight, data[readout, 0, sample].imag * weight)
        run = _multiply_add(value, _doubled(table, WIDTH * np.intp(fraction[index, 2])), _pairs(0, 0))
        top, line, column = first[index, 0] - first_row, first[index, 1], first[index, 2]
        down, across = fraction[index, 0], fraction[index, 1]
        for outer_tap in range(WIDTH):
            row = top + outer_tap - (rows if top + first_row + outer_tap >= rows else 0)
            if not 0 <= row < BAND_ROWS:
                continue
            at = (row * lines + line) * line_length + column
            if middle == 1:
                _store(cells, at, _scaled_add(run, table[down, outer_tap], _load(cells, at)))
                continue
            of_row = _scaled_add(run, table[down, outer_tap], _pairs(0, 0))
            for middle_tap in range(WIDTH):
                _store(cells, at, _scaled_add(of_row, table[across, middle_tap], _load(cells, at)))
                at += line_length
    for line in range(middle, lines):
        padded[:, line - middle] += padded[:, line]
    for row in range(BAND_ROWS):
        for line in range(middle):
            source, target = padded[row, line], band[row, line].reshape(-1)
            for column in range(columns):
                target[column] = source[column]
            for column in range(WIDTH):
                target[column] += source[columns + column]


@kernel
def interpolate(
    band: Array, first_row: int, members: Array, first: Array, fraction: Array, table: Array, data: Array
) -> None:
    """As `kernels.interpolate`."""
    _, middle, columns, _ = band.shape
    # Each line is followed by its start, for the taps past its end.
    padded = np.empty((BAND_ROWS + WIDTH - 1, middle, columns + WIDTH), np.complex64)
    cells, line_length = padded.reshape(-1), columns + WIDTH
    for row in range(len(padded)):
        for line in range(middle):
            source, target = band[row, line].reshape(-1), padded[row, line]
            for column in range(columns):
                target[column] = source[column]
            for column in range(WIDTH):
                target[columns + column] = source[column]
    for member in range(len(members)):
        readout, sample = np.uint64(members[member, 0]), np.uint64(members[member, 1])
        index = readout * np.uint64(data.shape[2]) + sample
        top = first[index, 0] - first_row
        if not 0 <= top < BAND_ROWS:
            continue
        total = _pairs(0, 0)
        for middle_tap in range(min(WIDTH, middle)):
            line = first[index, 1] + middle_tap
            at = (top * middle + (line if line < middle else line - middle)) * line_length + first[index, 2]
            down = _pairs(0, 0)
            for outer_tap in range(WIDTH):
                weight = table[fraction[index, 0], outer_tap]
                down = _scaled_add(_load(cells, at + outer_tap * middle * line_length), weight, down)
            weight = table[fraction[index, 1], middle_tap] if middle > 1 else np.float32(1)
            total = _scaled_add(down, weight, total)
        along_x = _doubled(table, WIDTH * np.intp(fraction[index, 2]))
        real, imaginary = _sums(_multiply_add(total, along_x, _pairs(0, 0)))
        data[readout, 0, sample] = complex(real, imaginary)
