"""Calls from kernels into C and Fortran, with addresses as integers."""

from collections.abc import Callable, Sequence

from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from dolfinx_hp2l.kernels.compiled import inlined
from dolfinx_hp2l.kernels.matrix import Values


@intrinsic
def call(
    _: Context, function: types.Integer, pointers: types.BaseTuple
) -> tuple[Signature, Callable[..., None]]:
    """Call a function that takes only pointers."""

    def generate(
        _: BaseContext, builder: ir.IRBuilder, __: Signature, arguments: Sequence[ir.Value]
    ) -> None:
        pointer = ir.IntType(8).as_pointer()
        values = [builder.extract_value(arguments[1], i) for i in range(len(pointers))]
        prototype = ir.FunctionType(ir.VoidType(), [pointer] * len(values))
        target = builder.inttoptr(arguments[0], prototype.as_pointer())
        builder.call(target, [builder.inttoptr(value, pointer) for value in values])

    return types.void(function, pointers), generate


@inlined
def address(array: Values, index: int) -> int:
    """Where `array[index]` lies."""
    return array.ctypes.data + index * array.itemsize
