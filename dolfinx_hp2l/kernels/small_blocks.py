"""Arithmetic on small real blocks, stored by rows, whose shape is known at compile time.

A block is named by its array, or its `registers`, and its number in that.
"""

from collections.abc import Callable, Sequence

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic
from numpy.typing import NDArray

from dolfinx_hp2l.kernels.simd import Intrinsic

Reals = NDArray[np.float64]

_DOUBLE, _LANE = ir.DoubleType(), ir.IntType(32)
_FLAGS = ("contract", "reassoc")


@intrinsic
def registers(_: Context, height: types.BaseTuple, width: types.BaseTuple) -> Intrinsic:
    """A block of zeros that the compiler may keep out of memory."""

    def generate(_: BaseContext, builder: ir.IRBuilder, *__: object) -> ir.Value:
        zeros = ir.Constant(ir.ArrayType(_DOUBLE, len(height) * len(width)), None)
        return builder.bitcast(cgutils.alloca_once_value(builder, zeros), _DOUBLE.as_pointer())

    return types.CPointer(types.float64)(height, width), generate


def _adding(terms: Callable[..., list[ir.Value]], *shapes: tuple[int, int]) -> Callable[..., None]:
    """Code that adds `terms(builder, A, B)` to the rows of C. Blocks are lists of row vectors."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, kinds: Signature, values: Sequence[ir.Value]
    ) -> None:
        addresses = []
        for index, (height, width) in enumerate(shapes):
            kind, (data, number) = kinds.args[2 * index + 1], values[2 * index + 1 :][:2]
            if isinstance(kind, types.Array):
                data = context.make_array(kind)(context, builder, data).data
            first = builder.gep(data, [builder.mul(number, number.type(height * width))])
            rows = [builder.gep(first, [number.type(i * width)]) for i in range(height)]
            pointer = ir.VectorType(_DOUBLE, width).as_pointer()
            addresses.append([builder.bitcast(row, pointer) for row in rows])
        A, B = ([builder.load(row, align=8) for row in rows] for rows in addresses[1:])
        for row, term in zip(addresses[0], terms(builder, A, B), strict=True):
            total = builder.fadd(builder.load(row, align=8), term, flags=_FLAGS)
            builder.store(total, row, align=8)

    return generate


@intrinsic
def add_product(
    _: Context,
    shape: types.BaseTuple,
    C: types.Type,
    c: types.Integer,
    A: types.Type,
    a: types.Integer,
    B: types.Type,
    b: types.Integer,
) -> Intrinsic:
    """`C[c] += A[a] B[b]`. The shape is the height of A, its width, and the width of B."""
    height, inner, width = map(len, shape)

    def terms(builder: ir.IRBuilder, left: list[ir.Value], right: list[ir.Value]) -> list[ir.Value]:
        sums = []
        for row in left:
            lanes = [ir.Constant(ir.VectorType(_LANE, width), [k] * width) for k in range(inner)]
            total, *others = (
                builder.fmul(builder.shuffle_vector(row, row, lane), other, flags=_FLAGS)
                for lane, other in zip(lanes, right, strict=True)
            )
            for other in others:
                total = builder.fadd(total, other, flags=_FLAGS)
            sums.append(total)
        return sums

    code = _adding(terms, (height, width), (height, inner), (inner, width))
    return types.none(shape, C, types.intp, A, types.intp, B, types.intp), code


@intrinsic
def add_scaled_columns(
    _: Context,
    shape: types.BaseTuple,
    C: types.Type,
    c: types.Integer,
    A: types.Type,
    a: types.Integer,
    x: types.Type,
    b: types.Integer,
) -> Intrinsic:
    """`C[c] += A[a] diag(x[b])`, so that the sums of the rows gain `A[a] x[b]`."""
    height, width = map(len, shape)

    def terms(builder: ir.IRBuilder, left: list[ir.Value], right: list[ir.Value]) -> list[ir.Value]:
        return [builder.fmul(row, right[0], flags=_FLAGS) for row in left]

    code = _adding(terms, (height, width), (height, width), (1, width))
    return types.none(shape, C, types.intp, A, types.intp, x, types.intp), code
