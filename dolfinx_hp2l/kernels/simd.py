"""Packs of four scalars in vector registers, for kernels.

Rows of blocks are too short for the compiler's own vectorisation, whose remainder loops take most
of the time. Packs have no remainder: they run past the ends of a row, so arrays that they touch
are allocated with `with_slack`. LLVM maps them to the host's instructions.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model
from numpy.typing import DTypeLike, NDArray

from dolfinx_hp2l.kernels.compiled import inlined

LANES = 4
_CACHE_LINE_BITS = 512
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_ZERO = ir.Constant(_VECTOR, [0.0] * LANES)
_INT = ir.IntType(32)


def with_slack(size: int, dtype: DTypeLike) -> NDArray[Any]:
    """`size` zeros, with more zeros in memory that packs may run into: one before, four after."""
    return np.zeros(size + 5 * LANES, dtype=dtype)[LANES : LANES + size]


def aligned_rows(count: int, size: int, dtype: DTypeLike) -> NDArray[Any]:
    """Rows of zeros with room for `size` entries and a pack, whose packs cross no cache line."""
    size = (size + 2 * LANES) & -LANES
    zeros = np.zeros(count * size + LANES, dtype=dtype)
    start = -(zeros.ctypes.data // zeros.itemsize) % LANES
    return zeros[start : start + count * size].reshape(count, size)


class _Pack(types.Type):
    """A vector of real parts and, if complex, one of imaginary parts."""

    def __init__(self, parts: int) -> None:
        self.parts = parts
        super().__init__(name=f"dolfinx_hp2l.Pack{parts}")


@register_model(_Pack)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, pack: _Pack) -> None:
        super().__init__(manager, pack, ir.ArrayType(_VECTOR, pack.parts))


def _pack_of(array: Any) -> _Pack:
    return _Pack(2 if isinstance(array.dtype, types.Complex) else 1)


def _code(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Adapt `emit(builder, *arguments)`, for which arrays are pointers and packs are lists."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = []
        for kind, value in zip(signature.args, arguments, strict=True):
            if isinstance(kind, types.Array):
                value = context.make_array(kind)(context, builder, value).data
            elif isinstance(kind, _Pack):
                value = [builder.extract_value(value, i) for i in range(kind.parts)]
            values.append(value)
        result = emit(builder, *values)
        return cgutils.pack_array(builder, result) if isinstance(result, list) else result

    return generate


def _shuffle(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(
        first, second, ir.Constant(ir.VectorType(_INT, len(lanes)), lanes)
    )


def _split(builder: Any, complex_numbers: Any) -> list[Any]:
    pairs = (complex_numbers, complex_numbers)
    return [_shuffle(builder, *pairs, list(range(i, 2 * LANES, 2))) for i in (0, 1)]


def _lanes_and(builder: Any, lanes: list[int], bound: Any) -> tuple[Any, Any]:
    """A vector of the numbers `lanes`, and one with `bound` in each of them."""
    numbers = ir.Constant(ir.VectorType(bound.type, len(lanes)), lanes)
    first = builder.insert_element(numbers, bound, _INT(0))
    return numbers, _shuffle(builder, first, numbers, [0] * len(lanes))


def _parts(builder: Any, scalar: Any) -> list[Any]:
    if isinstance(scalar.type, ir.LiteralStructType):
        return [builder.extract_value(scalar, i) for i in (0, 1)]
    return [scalar]


def _from_scalars(builder: Any, scalars: list[Any]) -> list[Any]:
    pack = []
    for values in zip(*(_parts(builder, scalar) for scalar in scalars), strict=True):
        vector = ir.Constant(_VECTOR, ir.Undefined)
        for lane, value in enumerate(values):
            vector = builder.insert_element(vector, value, _INT(lane))
        pack.append(vector)
    return pack


def _in_memory(builder: Any, array: Any, data: Any, index: Any) -> Any:
    scalar = ir.FloatType() if array.dtype == types.float32 else ir.DoubleType()
    vector = ir.VectorType(scalar, LANES * _pack_of(array).parts)
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


def _by_part(builder: Any, parts: list[Any], scalar: Any) -> list[tuple[Any, Any]]:
    """Each part of a pack, with the address of that part of a scalar in memory."""
    first = builder.bitcast(scalar, ir.DoubleType().as_pointer())
    return [(part, builder.gep(first, [_INT(i)])) for i, part in enumerate(parts)]


def _indexed(builder: Any, data: Any, indices: Any, at: Any) -> list[Any]:
    places = [builder.gep(indices, [builder.add(at, at.type(lane))]) for lane in range(LANES)]
    return [builder.gep(data, [builder.load(place)]) for place in places]


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The pack that starts at `array[index]`, in double precision."""

    def emit(builder: Any, data: Any, at: Any) -> list[Any]:
        raw = builder.load(_in_memory(builder, array, data, at), align=4)
        if _pack_of(array).parts == 2:
            return _split(builder, raw)
        return [builder.fpext(raw, _VECTOR) if array.dtype == types.float32 else raw]

    return _pack_of(array)(array, types.intp), _code(emit)


@intrinsic
def entry(_: Any, array: Any, index: Any) -> Any:
    """`array[index]`, where the index may be in the slack on either side."""

    def emit(builder: Any, data: Any, at: Any) -> Any:
        return builder.load(builder.gep(data, [at]))

    return array.dtype(array, types.intp), _code(emit)


@intrinsic
def load_first(_: Any, array: Any, index: Any, count: Any) -> Any:
    """A pack of up to `count` entries from `array[index]`, then zeros. Needs no slack."""

    def emit(builder: Any, data: Any, at: Any, count: Any) -> list[Any]:
        parts, address = _pack_of(array).parts, _in_memory(builder, array, data, at)
        lanes = [lane for lane in range(LANES) for _ in range(parts)]
        wanted = builder.icmp_signed("<", *_lanes_and(builder, lanes, count))
        kind = address.type.pointee
        arguments = [address, _INT(4), wanted, ir.Constant(kind, [0.0] * kind.count)]
        prototype = ir.FunctionType(kind, [argument.type for argument in arguments])
        name = f"llvm.masked.load.v{kind.count}f64.p0"
        raw = builder.call(
            cgutils.get_or_insert_function(builder.module, prototype, name), arguments
        )
        return _split(builder, raw) if parts == 2 else [raw]

    return _pack_of(array)(array, types.intp, types.intp), _code(emit)


@intrinsic
def load_strided(_: Any, array: Any, index: Any) -> Any:
    """The pack of one lane of four consecutive packs, from `array[index]`."""

    def emit(builder: Any, data: Any, at: Any) -> list[Any]:
        places = [builder.add(at, at.type(LANES * lane)) for lane in range(LANES)]
        return _from_scalars(builder, [builder.load(builder.gep(data, [p])) for p in places])

    return _pack_of(array)(array, types.intp), _code(emit)


@intrinsic
def store(_: Any, array: Any, index: Any, pack: Any) -> Any:
    """Write a pack at `array[index]`."""

    def emit(builder: Any, data: Any, at: Any, parts: list[Any]) -> None:
        raw = parts[0]
        if len(parts) == 2:
            raw = _shuffle(builder, parts[0], parts[1], [0, 4, 1, 5, 2, 6, 3, 7])
        elif array.dtype == types.float32:
            raw = builder.fptrunc(raw, ir.VectorType(ir.FloatType(), LANES))
        builder.store(raw, _in_memory(builder, array, data, at), align=4)

    return types.none(array, types.intp, _pack_of(array)), _code(emit)


@intrinsic
def store_first(_: Any, array: Any, index: Any, count: Any, pack: Any) -> Any:
    """Write the first `count` lanes of a pack, at least one, at `array[index]`."""

    def emit(builder: Any, data: Any, at: Any, count: Any, parts: list[Any]) -> None:
        # Masked stores are slow. Here the lanes left out go first, to where the first one will.
        for lane in reversed(range(LANES)):
            wanted = builder.icmp_signed("<", at.type(lane), count)
            place = builder.select(wanted, builder.add(at, at.type(lane)), at)
            for part, address in _by_part(builder, parts, builder.gep(data, [place])):
                builder.store(builder.extract_element(part, _INT(lane)), address)

    return types.none(array, types.intp, types.intp, _pack_of(array)), _code(emit)


@intrinsic
def gather(_: Any, array: Any, indices: Any, index: Any) -> Any:
    """The pack of the entries of `array` at `indices[index:]`."""

    def emit(builder: Any, *where: Any) -> list[Any]:
        return _from_scalars(builder, [builder.load(p) for p in _indexed(builder, *where)])

    return _pack_of(array)(array, indices, types.intp), _code(emit)


@intrinsic
def scatter_subtract(_: Any, array: Any, indices: Any, index: Any, pack: Any) -> Any:
    """Subtract a pack from the entries of `array` at `indices[index:]`."""

    def emit(builder: Any, data: Any, places: Any, at: Any, parts: list[Any]) -> None:
        for lane, scalar in enumerate(_indexed(builder, data, places, at)):
            for part, place in _by_part(builder, parts, scalar):
                value = builder.extract_element(part, _INT(lane))
                builder.store(builder.fsub(builder.load(place), value), place)

    return types.none(array, indices, types.intp, _pack_of(array)), _code(emit)


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to bring `array[index]` into the second-level cache."""

    def emit(builder: Any, data: Any, at: Any) -> None:
        address = builder.bitcast(builder.gep(data, [at]), cgutils.voidptr_t)
        prototype = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, prototype, "llvm.prefetch.p0")
        builder.call(function, [address, _INT(0), _INT(2), _INT(1)])

    return types.none(array, types.intp), _code(emit)


@intrinsic
def per_line(_: Any, array: Any) -> Any:
    """The number of entries of an array in a cache line, as a constant."""
    count = _CACHE_LINE_BITS // array.dtype.bitwidth
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, count)


@intrinsic
def advanced(_: Any, index: Any, step: Any) -> Any:
    """`index + step`, hidden from the compiler, whose unrolling only slows short loops down."""

    def emit(builder: Any, at: Any, by: Any) -> Any:
        prototype = ir.FunctionType(at.type, [at.type])
        return builder.asm(prototype, "", "=r,0", [builder.add(at, by)], side_effect=False)

    return types.intp(types.intp, types.intp), _code(emit)


@intrinsic
def splat(_: Any, array: Any, value: Any) -> Any:
    """A pack, of the kind that `array` holds, with `value` in every lane."""
    scalar = types.complex128 if _pack_of(array).parts == 2 else types.float64

    def emit(builder: Any, _: Any, value: Any) -> list[Any]:
        return _from_scalars(builder, [value] * LANES)

    return _pack_of(array)(array, scalar), _code(emit)


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """`a * b + c`, lane by lane."""

    def emit(builder: Any, x: list[Any], y: list[Any], z: list[Any]) -> list[Any]:
        prototype = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        function = cgutils.get_or_insert_function(builder.module, prototype, "llvm.fmuladd.v4f64")
        pack = [builder.call(function, [x[0], *pair]) for pair in zip(y, z, strict=True)]
        if len(pack) == 1:
            return pack
        terms = [(builder.fneg(x[1]), y[1], pack[0]), (x[1], y[0], pack[1])]
        return [builder.call(function, term) for term in terms]

    return a(a, a, a), _code(emit)


@intrinsic
def subtract(_: Any, a: Any, b: Any) -> Any:
    """`a - b`, lane by lane."""

    def emit(builder: Any, x: list[Any], y: list[Any]) -> list[Any]:
        return [builder.fsub(*pair) for pair in zip(x, y, strict=True)]

    return a(a, a), _code(emit)


@intrinsic
def magnitude(_: Any, pack: Any) -> Any:
    """The absolute value of the real part plus that of the imaginary part, lane by lane."""

    def emit(builder: Any, parts: list[Any]) -> list[Any]:
        prototype = ir.FunctionType(_VECTOR, [_VECTOR])
        function = cgutils.get_or_insert_function(builder.module, prototype, "llvm.fabs.v4f64")
        sizes = [builder.call(function, [part]) for part in parts]
        return sizes if len(sizes) == 1 else [builder.fadd(*sizes), _ZERO]

    return pack(pack), _code(emit)


@intrinsic
def between(_: Any, pack: Any, first: Any, end: Any) -> Any:
    """The pack with zeros in all lanes but those from `first` up to `end`."""

    def emit(builder: Any, parts: list[Any], *bounds: Any) -> list[Any]:
        low, high = (_lanes_and(builder, list(range(LANES)), bound) for bound in bounds)
        keep = builder.and_(builder.icmp_signed(">=", *low), builder.icmp_signed("<", *high))
        return [builder.select(keep, part, _ZERO) for part in parts]

    return pack(pack, types.intp, types.intp), _code(emit)


@intrinsic
def totals(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The pack of the sums of the lanes of four packs."""

    def emit(builder: Any, *packs: list[Any]) -> list[Any]:
        def fold(x: Any, y: Any, *picks: list[int]) -> Any:
            return builder.fadd(*(_shuffle(builder, x, y, pick) for pick in picks))

        lanes, halves = ([0, 4, 2, 6], [1, 5, 3, 7]), ([0, 1, 4, 5], [2, 3, 6, 7])
        return [
            fold(fold(w, x, *lanes), fold(y, z, *lanes), *halves)
            for w, x, y, z in zip(*packs, strict=True)
        ]

    return a(a, a, a, a), _code(emit)


@intrinsic
def lane_sum(_: Any, pack: Any) -> Any:
    """The sum of the lanes."""

    def emit(builder: Any, parts: list[Any]) -> Any:
        sums = []
        for part in parts:
            half = builder.fadd(*(_shuffle(builder, part, part, pick) for pick in ([0, 1], [2, 3])))
            sums.append(builder.fadd(*(builder.extract_element(half, _INT(i)) for i in (0, 1))))
        return sums[0] if len(sums) == 1 else cgutils.make_anonymous_struct(builder, sums)

    return (types.complex128 if pack.parts == 2 else types.float64)(pack), _code(emit)


@inlined
def clear(values: NDArray[Any], start: int, end: int) -> None:
    """Zero `values[start:end]`, up to a whole pack."""
    while start < end:
        store(values, start, splat(values, 0))
        start = advanced(start, LANES)
