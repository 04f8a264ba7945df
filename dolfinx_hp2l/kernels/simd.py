"""SIMD vectors of four scalars, for kernels.

Rows of blocks are too short for the compiler's own vectorisation, whose remainder loops take most
of the time. These have no remainder: they run past the ends of a row, so arrays that they touch
are allocated with `with_slack`. LLVM maps them to the host's instructions.
"""

from collections.abc import Callable, Sequence

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, models, register_model
from numpy.typing import DTypeLike, NDArray

from dolfinx_hp2l.kernels.compiled import inlined

LANES = 4
_CACHE_LINE_BITS = 512
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_HALF = ir.VectorType(ir.DoubleType(), LANES // 2)
_ZERO = ir.Constant(_VECTOR, [0.0] * LANES)
_INT = ir.IntType(32)
Intrinsic = tuple[Signature, Callable[..., object]]
# A number that is known at compile time, as the length of a tuple.
Count = tuple[int, ...]
ONE, TWO, FOUR = (0,), (0, 0), (0, 0, 0, 0)


def with_slack(size: int, dtype: DTypeLike) -> NDArray[np.inexact]:
    """`size` zeros, with more zeros in memory that vectors may run into: one before, four after."""
    return np.zeros(size + 5 * LANES, dtype=dtype)[LANES : LANES + size]


def aligned_rows(count: int, size: int, dtype: DTypeLike) -> NDArray[np.inexact]:
    """Rows of zeros with room for `size` entries and four more, aligned for vectors."""
    size = (size + 2 * LANES) & -LANES
    zeros = np.zeros(count * size + LANES, dtype=dtype)
    start = -(zeros.ctypes.data // zeros.itemsize) % LANES
    return zeros[start : start + count * size].reshape(count, size)


class Simd(types.Type):
    """A vector of real parts and, if complex, one of imaginary parts."""

    def __init__(self, parts: int) -> None:
        self.parts = parts
        super().__init__(name=f"dolfinx_hp2l.Simd{parts}")


@register_model(Simd)
class _SimdModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, vector: Simd) -> None:
        super().__init__(manager, vector, ir.ArrayType(_VECTOR, vector.parts))


def _vector_of(array: types.Array) -> Simd:
    return Simd(2 if isinstance(array.dtype, types.Complex) else 1)


def _code(emit: Callable[..., object]) -> Callable[..., object]:
    """Adapt `emit(builder, *arguments)`, for which arrays are pointers and vectors are lists."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> object:
        values = []
        for kind, value in zip(signature.args, arguments, strict=True):
            if isinstance(kind, types.Array):
                value = context.make_array(kind)(context, builder, value).data
            elif isinstance(kind, Simd):
                value = [builder.extract_value(value, i) for i in range(kind.parts)]
            values.append(value)
        result = emit(builder, *values)
        return cgutils.pack_array(builder, result) if isinstance(result, list) else result

    return generate


def _shuffle(
    builder: ir.IRBuilder, first: ir.Value, second: ir.Value, lanes: list[int]
) -> ir.Value:
    return builder.shuffle_vector(
        first, second, ir.Constant(ir.VectorType(_INT, len(lanes)), lanes)
    )


def _split(builder: ir.IRBuilder, complex_numbers: ir.Value) -> list[ir.Value]:
    pairs = (complex_numbers, complex_numbers)
    return [_shuffle(builder, *pairs, list(range(i, 2 * LANES, 2))) for i in (0, 1)]


def _lanes_and(
    builder: ir.IRBuilder, lanes: list[int], bound: ir.Value
) -> tuple[ir.Value, ir.Value]:
    """A vector of the numbers `lanes`, and one with `bound` in each of them."""
    numbers = ir.Constant(ir.VectorType(bound.type, len(lanes)), lanes)
    first = builder.insert_element(numbers, bound, _INT(0))
    return numbers, _shuffle(builder, first, numbers, [0] * len(lanes))


def _parts(builder: ir.IRBuilder, scalar: ir.Value) -> list[ir.Value]:
    if isinstance(scalar.type, ir.LiteralStructType):
        return [builder.extract_value(scalar, i) for i in (0, 1)]
    return [scalar]


def _from_scalars(builder: ir.IRBuilder, scalars: list[ir.Value]) -> list[ir.Value]:
    vector = []
    for values in zip(*(_parts(builder, scalar) for scalar in scalars), strict=True):
        part = ir.Constant(_VECTOR, ir.Undefined)
        for lane, value in enumerate(values):
            part = builder.insert_element(part, value, _INT(lane))
        vector.append(part)
    return vector


def _in_memory(
    builder: ir.IRBuilder, array: types.Array, data: ir.Value, index: ir.Value
) -> ir.Value:
    scalar = ir.FloatType() if array.dtype == types.float32 else ir.DoubleType()
    vector = ir.VectorType(scalar, LANES * _vector_of(array).parts)
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


def _by_part(
    builder: ir.IRBuilder, parts: list[ir.Value], scalar: ir.Value
) -> list[tuple[ir.Value, ir.Value]]:
    """Each part of a vector, with the address of that part of a scalar in memory."""
    first = builder.bitcast(scalar, ir.DoubleType().as_pointer())
    return [(part, builder.gep(first, [_INT(i)])) for i, part in enumerate(parts)]


def _pieces(
    builder: ir.IRBuilder,
    node: int,
    array: types.Array,
    data: ir.Value,
    indices: ir.Value,
    at: ir.Value,
) -> list[ir.Value]:
    """The addresses of the entries at `indices[at:]`: of pairs, where a node has two reals left."""
    pieces, lane = [], 0
    while lane < LANES - LANES % node:
        if lane % node == 0:
            index = builder.load(builder.gep(indices, [builder.add(at, at.type(lane))]))
        pieces.append(builder.gep(builder.gep(data, [index]), [_INT(lane % node)]))
        if node - lane % node > 1 and array.dtype == types.float64:
            pieces[-1], lane = builder.bitcast(pieces[-1], _HALF.as_pointer()), lane + 1
        lane += 1
    return pieces


@intrinsic
def load(_: Context, array: types.Array, index: types.Integer) -> Intrinsic:
    """The vector that starts at `array[index]`, in double precision."""

    def emit(builder: ir.IRBuilder, data: ir.Value, at: ir.Value) -> list[ir.Value]:
        raw = builder.load(_in_memory(builder, array, data, at), align=4)
        if _vector_of(array).parts == 2:
            return _split(builder, raw)
        return [builder.fpext(raw, _VECTOR) if array.dtype == types.float32 else raw]

    return _vector_of(array)(array, types.intp), _code(emit)


@intrinsic
def entry(_: Context, array: types.Array, index: types.Integer) -> Intrinsic:
    """`array[index]`, where the index may be in the slack on either side."""

    def emit(builder: ir.IRBuilder, data: ir.Value, at: ir.Value) -> ir.Value:
        return builder.load(builder.gep(data, [at]))

    return array.dtype(array, types.intp), _code(emit)


@intrinsic
def load_first(
    _: Context, array: types.Array, index: types.Integer, count: types.Integer
) -> Intrinsic:
    """A vector of up to `count` entries from `array[index]`, then zeros. Needs no slack."""

    def emit(
        builder: ir.IRBuilder, data: ir.Value, at: ir.Value, count: ir.Value
    ) -> list[ir.Value]:
        parts, address = _vector_of(array).parts, _in_memory(builder, array, data, at)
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

    return _vector_of(array)(array, types.intp, types.intp), _code(emit)


@intrinsic
def load_strided(_: Context, array: types.Array, index: types.Integer) -> Intrinsic:
    """The vector of one lane of four consecutive vectors, from `array[index]`."""

    def emit(builder: ir.IRBuilder, data: ir.Value, at: ir.Value) -> list[ir.Value]:
        places = [builder.add(at, at.type(LANES * lane)) for lane in range(LANES)]
        return _from_scalars(builder, [builder.load(builder.gep(data, [p])) for p in places])

    return _vector_of(array)(array, types.intp), _code(emit)


@intrinsic
def store(_: Context, array: types.Array, index: types.Integer, vector: Simd) -> Intrinsic:
    """Write a vector at `array[index]`."""

    def emit(builder: ir.IRBuilder, data: ir.Value, at: ir.Value, parts: list[ir.Value]) -> None:
        raw = parts[0]
        if len(parts) == 2:
            raw = _shuffle(builder, parts[0], parts[1], [0, 4, 1, 5, 2, 6, 3, 7])
        elif array.dtype == types.float32:
            raw = builder.fptrunc(raw, ir.VectorType(ir.FloatType(), LANES))
        builder.store(raw, _in_memory(builder, array, data, at), align=4)

    return types.none(array, types.intp, _vector_of(array)), _code(emit)


@intrinsic
def store_first(
    _: Context, array: types.Array, index: types.Integer, count: types.Integer, vector: Simd
) -> Intrinsic:
    """Write the first `count` lanes of a vector, at least one, at `array[index]`."""

    def emit(
        builder: ir.IRBuilder, data: ir.Value, at: ir.Value, count: ir.Value, parts: list[ir.Value]
    ) -> None:
        # Masked stores are slow. Here the lanes left out go first, to where the first one will.
        for lane in reversed(range(LANES)):
            wanted = builder.icmp_signed("<", at.type(lane), count)
            place = builder.select(wanted, builder.add(at, at.type(lane)), at)
            for part, address in _by_part(builder, parts, builder.gep(data, [place])):
                builder.store(builder.extract_element(part, _INT(lane)), address)

    return types.none(array, types.intp, types.intp, _vector_of(array)), _code(emit)


@intrinsic
def gather_nodes(
    _: Context,
    node: types.BaseTuple,
    array: types.Array,
    indices: types.Array,
    index: types.Integer,
) -> Intrinsic:
    """The vector of the entries of `array` at `indices[index:]`, which come node by node.

    The components of a `node` are neighbours, and are read together. After three comes a zero.
    """

    def emit(builder: ir.IRBuilder, _: ir.Value, *where: ir.Value) -> list[ir.Value]:
        pieces = [builder.load(p, align=8) for p in _pieces(builder, len(node), array, *where)]
        if pieces[0].type != _HALF:
            return _from_scalars(builder, [*pieces, pieces[0].type(None)][:LANES])
        if len(node) == 3:
            pieces[1] = builder.insert_element(_HALF(None), pieces[1], _INT(0))
        return [_shuffle(builder, pieces[0], pieces[1], list(range(LANES)))]

    return _vector_of(array)(node, array, indices, types.intp), _code(emit)


@intrinsic
def subtract_at_nodes(
    _: Context,
    node: types.BaseTuple,
    array: types.Array,
    indices: types.Array,
    index: types.Integer,
    vector: Simd,
) -> Intrinsic:
    """Subtract a vector from the entries that `gather_nodes` reads."""

    def emit(builder: ir.IRBuilder, _: ir.Value, *arguments: ir.Value) -> None:
        (*where, parts), lane = arguments, 0
        for piece in _pieces(builder, len(node), array, *where):
            if piece.type.pointee == _HALF:
                terms = [(_shuffle(builder, parts[0], parts[0], [lane, lane + 1]), piece)]
            else:
                scalars = [builder.extract_element(part, _INT(lane)) for part in parts]
                terms = _by_part(builder, scalars, piece)
            for value, place in terms:
                builder.store(builder.fsub(builder.load(place, align=8), value), place, align=8)
            lane += 2 if piece.type.pointee == _HALF else 1

    return types.none(node, array, indices, types.intp, _vector_of(array)), _code(emit)


@inlined
def gather(array: NDArray[np.inexact], indices: NDArray[np.integer], index: int) -> Simd:
    """`gather_nodes` for any four entries."""
    return gather_nodes(ONE, array, indices, index)


@inlined
def scatter_subtract(
    array: NDArray[np.inexact], indices: NDArray[np.integer], index: int, vector: Simd
) -> None:
    """`subtract_at_nodes` for any four entries."""
    subtract_at_nodes(ONE, array, indices, index, vector)


@inlined
def columns_at_once(node: Count) -> int:
    """How many entries `gather_nodes` reads."""
    return LANES - LANES % len(node)


@intrinsic
def prefetch(_: Context, array: types.Array, index: types.Integer) -> Intrinsic:
    """Start to bring `array[index]` into the second-level cache."""

    def emit(builder: ir.IRBuilder, data: ir.Value, at: ir.Value) -> None:
        address = builder.bitcast(builder.gep(data, [at]), cgutils.voidptr_t)
        prototype = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, prototype, "llvm.prefetch.p0")
        builder.call(function, [address, _INT(0), _INT(2), _INT(1)])

    return types.none(array, types.intp), _code(emit)


@intrinsic
def per_line(_: Context, array: types.Array) -> Intrinsic:
    """The number of entries of an array in a cache line, as a constant."""
    count = _CACHE_LINE_BITS // array.dtype.bitwidth
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, count)


@intrinsic
def advanced(_: Context, index: types.Integer, step: types.Integer) -> Intrinsic:
    """`index + step`, hidden from the compiler, whose unrolling only slows short loops down."""

    def emit(builder: ir.IRBuilder, at: ir.Value, by: ir.Value) -> ir.Value:
        prototype = ir.FunctionType(at.type, [at.type])
        return builder.asm(prototype, "", "=r,0", [builder.add(at, by)], side_effect=False)

    return types.intp(types.intp, types.intp), _code(emit)


@intrinsic
def splat(_: Context, array: types.Array, value: types.Number) -> Intrinsic:
    """A vector, of the kind that `array` holds, with `value` in every lane."""
    scalar = types.complex128 if _vector_of(array).parts == 2 else types.float64

    def emit(builder: ir.IRBuilder, _: ir.Value, value: ir.Value) -> list[ir.Value]:
        return _from_scalars(builder, [value] * LANES)

    return _vector_of(array)(array, scalar), _code(emit)


@intrinsic
def fma(_: Context, a: Simd, b: Simd, c: Simd) -> Intrinsic:
    """`a * b + c`, lane by lane."""

    def emit(
        builder: ir.IRBuilder, x: list[ir.Value], y: list[ir.Value], z: list[ir.Value]
    ) -> list[ir.Value]:
        prototype = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        function = cgutils.get_or_insert_function(builder.module, prototype, "llvm.fmuladd.v4f64")
        vector = [builder.call(function, [x[0], *pair]) for pair in zip(y, z, strict=True)]
        if len(vector) == 1:
            return vector
        terms = [(builder.fneg(x[1]), y[1], vector[0]), (x[1], y[0], vector[1])]
        return [builder.call(function, term) for term in terms]

    return a(a, a, a), _code(emit)


@intrinsic
def subtract(_: Context, a: Simd, b: Simd) -> Intrinsic:
    """`a - b`, lane by lane."""

    def emit(builder: ir.IRBuilder, x: list[ir.Value], y: list[ir.Value]) -> list[ir.Value]:
        return [builder.fsub(*pair) for pair in zip(x, y, strict=True)]

    return a(a, a), _code(emit)


@intrinsic
def magnitude(_: Context, vector: Simd) -> Intrinsic:
    """The absolute value of the real part plus that of the imaginary part, lane by lane."""

    def emit(builder: ir.IRBuilder, parts: list[ir.Value]) -> list[ir.Value]:
        prototype = ir.FunctionType(_VECTOR, [_VECTOR])
        function = cgutils.get_or_insert_function(builder.module, prototype, "llvm.fabs.v4f64")
        sizes = [builder.call(function, [part]) for part in parts]
        return sizes if len(sizes) == 1 else [builder.fadd(*sizes), _ZERO]

    return vector(vector), _code(emit)


@intrinsic
def between(_: Context, vector: Simd, first: types.Integer, end: types.Integer) -> Intrinsic:
    """The vector with zeros in all lanes but those from `first` up to `end`."""

    def emit(builder: ir.IRBuilder, parts: list[ir.Value], *bounds: ir.Value) -> list[ir.Value]:
        low, high = (_lanes_and(builder, list(range(LANES)), bound) for bound in bounds)
        keep = builder.and_(builder.icmp_signed(">=", *low), builder.icmp_signed("<", *high))
        return [builder.select(keep, part, _ZERO) for part in parts]

    return vector(vector, types.intp, types.intp), _code(emit)


@intrinsic
def totals(_: Context, a: Simd, b: Simd, c: Simd, d: Simd) -> Intrinsic:
    """The vector of the sums of the lanes of four vectors."""

    def emit(builder: ir.IRBuilder, *vectors: list[ir.Value]) -> list[ir.Value]:
        def fold(x: ir.Value, y: ir.Value, *picks: list[int]) -> ir.Value:
            return builder.fadd(*(_shuffle(builder, x, y, pick) for pick in picks))

        lanes, halves = ([0, 4, 2, 6], [1, 5, 3, 7]), ([0, 1, 4, 5], [2, 3, 6, 7])
        return [
            fold(fold(w, x, *lanes), fold(y, z, *lanes), *halves)
            for w, x, y, z in zip(*vectors, strict=True)
        ]

    return a(a, a, a, a), _code(emit)


@intrinsic
def lane_sum(_: Context, vector: Simd) -> Intrinsic:
    """The sum of the lanes."""

    def emit(builder: ir.IRBuilder, parts: list[ir.Value]) -> ir.Value:
        sums = []
        for part in parts:
            half = builder.fadd(*(_shuffle(builder, part, part, pick) for pick in ([0, 1], [2, 3])))
            sums.append(builder.fadd(*(builder.extract_element(half, _INT(i)) for i in (0, 1))))
        return sums[0] if len(sums) == 1 else cgutils.make_anonymous_struct(builder, sums)

    return (types.complex128 if vector.parts == 2 else types.float64)(vector), _code(emit)


@inlined
def clear(values: NDArray[np.inexact], start: int, end: int) -> None:
    """Zero `values[start:end]`, up to a whole vector."""
    while start < end:
        store(values, start, splat(values, 0))
        start = advanced(start, LANES)
