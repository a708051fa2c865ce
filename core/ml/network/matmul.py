"""The matrix product on which a network spends its time.

It is written in LLVM for one reason: it adds in a fixed order, so results are equal to the bit whatever the
tiles and threads. NumPy's BLAS is nearly as fast, but may round differently with the shape of a matrix.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ...runtime.jit import kernel

# The number of columns of every product is a multiple of this.
COLUMNS = 32

# Six running sums of this many lanes fill the vector registers. The choice does not affect the result.
_LANES = 32 if binding.get_host_cpu_features().get("avx512f") else 16
_VECTOR = ir.VectorType(ir.FloatType(), _LANES)
_DEPTH_IN_CACHE = 192


@intrinsic
def _add_block(_: Any, total: Any, rows: Any, left: Any, starts: Any, across: Any, panel: Any) -> Any:
    """Adds to the lanes at each of the `rows` of flat `total`: a row of `left`, from its start, times `panel`.

    The running sums stay in registers throughout, which Numba's own loops do not achieve.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total, left, panel = (
            context.make_array(signature.args[i])(context, builder, arguments[i]) for i in (0, 2, 5)
        )

        def lanes(array: Any, index: Any) -> Any:
            return builder.bitcast(builder.gep(array.data, [index]), _VECTOR.as_pointer())

        totals = [lanes(total, row) for row in cgutils.unpack_tuple(builder, arguments[1])]
        lines = [builder.gep(left.data, [start]) for start in cgutils.unpack_tuple(builder, arguments[3])]
        sums = [cgutils.alloca_once_value(builder, builder.load(each, align=4)) for each in totals]
        with cgutils.for_range(builder, builder.extract_value(panel.shape, 0)) as loop:
            values = builder.load(lanes(panel, builder.mul(loop.index, loop.index.type(_LANES))), align=4)
            at = builder.mul(loop.index, arguments[4])
            for line, running in zip(lines, sums):
                factor = builder.load(builder.gep(line, [at]))
                first = builder.insert_element(_VECTOR(ir.Undefined), factor, ir.IntType(32)(0))
                factors = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), _LANES)(None))
                product = builder.fmul(values, factors, flags=("contract",))
                builder.store(builder.fadd(builder.load(running), product, flags=("contract",)), running)
        for each, running in zip(totals, sums):
            builder.store(builder.load(running), each, align=4)
        return context.get_dummy_value()

    return types.none(total, rows, left, starts, across, panel), generate


def aligned(shape: tuple[int, ...], values: np.ndarray | float | None = None) -> np.ndarray:
    """A float32 array, of `values` if given, that starts on a cache line, where vectors load fastest."""
    buffer = np.empty(math.prod(shape) + 16, np.float32)
    start = -buffer.ctypes.data % 64 // buffer.itemsize
    array = buffer[start : start + len(buffer) - 16].reshape(shape)
    if values is not None:
        array[...] = values
    return array


def add_matmul(total: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Adds `left @ right` to `total`, and returns it. All are float32; only `left` may have any strides."""
    fits = total.shape == (len(left), right.shape[1]) and left.shape[1] == len(right)
    if not fits or total.shape[1] % COLUMNS or not total.flags.c_contiguous:
        raise ValueError(f"Cannot add the product of {left.shape} and {right.shape} to {total.shape}.")
    down, across = (stride // left.itemsize for stride in left.strides)
    span = (len(left) - 1) * down + (left.shape[1] - 1) * across + 1
    # A flat view, so that one compiled kernel serves every layout.
    flat = np.lib.stride_tricks.as_strided(left, (span,), (left.itemsize,))
    add_product(total, flat, down, across, panels(right))
    return total


def matmul(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return add_matmul(aligned((len(left), right.shape[1]), 0), left, right)


def panels(right: np.ndarray) -> np.ndarray:
    """A (..., depth, column) matrix as (..., panel, depth, lane), in the order in which a product reads it."""
    split = right.reshape(*right.shape[:-1], -1, _LANES).swapaxes(-2, -3)
    return aligned(split.shape, split)


@kernel
def add_product(total: np.ndarray, left: np.ndarray, down: int, across: int, right: np.ndarray) -> None:
    """`left` is flat, with its rows `down` apart and its columns `across`. `right` is in `panels`."""
    last, width = len(total) - 1, total.shape[1]
    for start in range(0, right.shape[1], _DEPTH_IN_CACHE):
        for number in range(len(right)):
            panel = right[number, start : start + _DEPTH_IN_CACHE]
            for row in range(0, len(total), 6):
                # Past the end the last row is repeated, which stores the same sums again.
                rows = _six(row, last, width, number * _LANES)
                _add_block(total, rows, left, _six(row, last, down, start * across), across, panel)


@kernel
def _six(row: int, last: int, step: int, at: int) -> tuple[int, ...]:
    """The flat indices of six rows."""
    return (
        at + step * row,
        at + step * min(row + 1, last),
        at + step * min(row + 2, last),
        at + step * min(row + 3, last),
        at + step * min(row + 4, last),
        at + step * min(row + 5, last),
    )
