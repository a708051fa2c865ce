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
from numba.extending import intrinsic, models, register_model

from ...runtime.jit import kernel

# The number of columns of every product is a multiple of this.
COLUMNS = 32

# Six running sums of this many lanes fill the vector registers. The choice does not affect the result.
_LANES = 32 if binding.get_host_cpu_features().get("avx512f") else 16
_VECTOR = ir.VectorType(ir.FloatType(), _LANES)
_DEPTH_IN_CACHE = 192


class _Lanes(types.Type):
    """Neighbouring float32 values held in registers, which Numba's own loops do not achieve."""


_lanes = _Lanes("crownwise_lanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    first = cgutils.get_item_pointer(context, builder, signature.args[0], array, arguments[1:3])
    return builder.bitcast(first, _VECTOR.as_pointer())


@intrinsic
def _load(_: Any, array: Any, row: Any, col: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return _lanes(array, types.intp, types.intp), generate


@intrinsic
def _store(_: Any, array: Any, row: Any, col: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[3], _address(context, builder, signature, arguments), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, types.intp, _lanes), generate


@intrinsic
def _multiply_add(_: Any, total: Any, values: Any, factor: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(_VECTOR(ir.Undefined), arguments[2], ir.IntType(32)(0))
        factors = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), _LANES)(None))
        product = builder.fmul(arguments[1], factors, flags=("contract",))
        return builder.fadd(arguments[0], product, flags=("contract",))

    return _lanes(_lanes, _lanes, types.float32), generate


def aligned(shape: tuple[int, ...], values: np.ndarray | float) -> np.ndarray:
    """A float32 array of `values` that starts on a cache line, where vectors load fastest."""
    buffer = np.empty(math.prod(shape) + 16, np.float32)
    start = -buffer.ctypes.data % 64 // buffer.itemsize
    array = buffer[start : start + len(buffer) - 16].reshape(shape)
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
    _add_matmul(total, flat, down, across, np.ascontiguousarray(right))
    return total


def matmul(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return add_matmul(aligned((len(left), right.shape[1]), 0), left, right)


@kernel
def _add_matmul(total: np.ndarray, left: np.ndarray, down: int, across: int, right: np.ndarray) -> None:
    last = len(total) - 1
    for start in range(0, len(right), _DEPTH_IN_CACHE):
        for col in range(0, total.shape[1], _LANES):
            for r0 in range(0, len(total), 6):
                # Past the end the last row is repeated, which stores the same sums again.
                r1, r2, r3 = min(r0 + 1, last), min(r0 + 2, last), min(r0 + 3, last)
                r4, r5 = min(r0 + 4, last), min(r0 + 5, last)
                s0, s1, s2 = _load(total, r0, col), _load(total, r1, col), _load(total, r2, col)
                s3, s4, s5 = _load(total, r3, col), _load(total, r4, col), _load(total, r5, col)
                for k in range(start, min(start + _DEPTH_IN_CACHE, len(right))):
                    values, at = _load(right, k, col), k * across
                    s0 = _multiply_add(s0, values, left[np.uintp(r0 * down + at)])
                    s1 = _multiply_add(s1, values, left[np.uintp(r1 * down + at)])
                    s2 = _multiply_add(s2, values, left[np.uintp(r2 * down + at)])
                    s3 = _multiply_add(s3, values, left[np.uintp(r3 * down + at)])
                    s4 = _multiply_add(s4, values, left[np.uintp(r4 * down + at)])
                    s5 = _multiply_add(s5, values, left[np.uintp(r5 * down + at)])
                _store(total, r0, col, s0)
                _store(total, r1, col, s1)
                _store(total, r2, col, s2)
                _store(total, r3, col, s3)
                _store(total, r4, col, s4)
                _store(total, r5, col, s5)
