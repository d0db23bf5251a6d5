"""Explicit short vectors for Numba.

The kernels state their vector width instead of relying on the auto-vectoriser, which gives up on a loop over many
shifted views of one array. LLVM splits a vector into whatever registers the CPU has. A width is passed as a tuple of
that length, which makes it part of a kernel's signature. Loads and stores check no bounds.
"""

import math
from typing import Any

import numpy as np

from .jit import LazyModule, compiler, inlined, intrinsic

ir = LazyModule("llvmlite.ir")
types = LazyModule("numba.core.types")
cgutils = LazyModule("numba.core.cgutils")

LINE_BYTES = 64
_CACHE_SETS = 64  # Of a first-level cache. Addresses this many lines apart compete for one set.
_STAGGER_LINES = 5  # Odd, so that successive rows start in different sets until all have been used.
_ALIGNMENT = 4  # Bytes. A vector may start at any single-precision entry.
_HALF_BITS = 16

# Added to every single-precision source, which is scaled to a largest entry near 1. It keeps the fields ahead of a
# wavefront from becoming denormal, where arithmetic is many times slower, and lies far below the rounding error.
FLOOR = {np.dtype(np.float32): np.float32(1e-20), np.dtype(np.float64): np.float64(0)}

Width = tuple[int, ...]


def width_of(lanes: int) -> Width:
    """Return the width of a vector with a given number of lanes."""
    return (0,) * lanes


def vector_width(dtype: Any) -> Width:
    """Return the width of a register with AVX-512, and otherwise that of one with AVX2."""
    return width_of(compiler.VECTOR_BYTES // np.dtype(dtype).itemsize)


def aligned_zeros(rows: int, length: int, dtype: Any) -> np.ndarray:
    """Return zeros of at least this shape, with rows that start on cache lines but fall in different cache sets."""
    per_line = LINE_BYTES // np.dtype(dtype).itemsize
    rounds = math.ceil(length / (_CACHE_SETS * per_line))
    length = (rounds * _CACHE_SETS + _STAGGER_LINES) * per_line
    raw = np.zeros(rows * length + per_line, dtype)
    start = -raw.ctypes.data % LINE_BYTES // raw.itemsize
    return raw[start : start + rows * length].reshape(rows, length)


def _evens_first(count: int) -> list[int]:
    return [*range(0, count, 2), *range(1, count, 2)]


def data_of(context: Any, builder: Any, array_type: Any, array: Any) -> Any:
    """Return the pointer to an array's first entry."""
    return cgutils.create_struct_proxy(array_type)(context, builder, array).data


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any, lanes: Any) -> Any:
    data = data_of(context, builder, array_type, array)
    return builder.bitcast(builder.gep(data, [index]), context.get_value_type(lanes).as_pointer())


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order))


@intrinsic
def item(_: Any, sequence: Any, index: Any) -> Any:
    """Return an entry of a tuple or of a contiguous array, for use in an inner loop.

    Numba indexes a tuple by a switch, which LLVM may turn into a jump table instead of unrolling the loop. A step of a
    stencil then takes twice as long. This chooses the entry without a branch.
    """

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        entries, position = values
        if isinstance(sequence, types.Array):
            return builder.load(builder.gep(data_of(context, builder, sequence, entries), [position]))
        chosen, *others = cgutils.unpack_tuple(builder, entries)
        for k, entry in enumerate(others, 1):
            chosen = builder.select(builder.icmp_signed("==", position, position.type(k)), entry, chosen)
        return chosen

    return sequence.dtype(sequence, types.intp), build


@intrinsic
def load(_: Any, array: Any, index: Any, width: Any) -> Any:
    """Return the entries of a contiguous array from a flat index on."""
    lanes = compiler.Lanes(array.dtype, len(width))

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, array, values[0], values[1], lanes)
        return builder.load(address, align=_ALIGNMENT)

    return lanes(array, types.intp, width), build


@intrinsic
def load_twice(_: Any, array: Any, index: Any, width: Any) -> Any:
    """Return half a vector of entries, each repeated: real coefficients for interleaved complex numbers.

    The even entries come first, as from `gather_pairs`, which needs no shuffle across registers.
    """
    lanes = compiler.Lanes(array.dtype, len(width))
    half = compiler.Lanes(array.dtype, len(width) // 2)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, array, values[0], values[1], half)
        entries = builder.load(address, align=_ALIGNMENT)
        return _shuffle(builder, entries, [entry for entry in _evens_first(half.count) for _ in range(2)])

    return lanes(array, types.intp, width), build


def _joined(builder: Any, vectors: list[Any]) -> Any:
    """Return one vector with the lanes of a power of two of them. LLVM keeps each in a register of its own."""
    while len(vectors) > 1:
        count = 2 * vectors[0].type.count
        order = ir.Constant(ir.VectorType(ir.IntType(32), count), list(range(count)))
        vectors = [builder.shuffle_vector(*pair, order) for pair in zip(vectors[::2], vectors[1::2], strict=True)]
    return vectors[0]


def _member_addresses(context: Any, builder: Any, array: Any, values: Any, member: Any, count: int) -> list[Any]:
    """``values`` start with an array, an index and a stride."""
    data, index, stride = values[:3]
    places = [builder.add(index, builder.mul(stride, stride.type(k))) for k in range(count // member.count)]
    return [_address(context, builder, array, data, place, member) for place in places]


@intrinsic
def load_group(_: Any, array: Any, index: Any, stride: Any, width: Any, group_width: Any) -> Any:
    """Return a vector from each of several fields that lie a stride apart, as one that is ``group_width`` wide."""
    member = compiler.Lanes(array.dtype, len(width))

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        addresses = _member_addresses(context, builder, array, values, member, len(group_width))
        return _joined(builder, [builder.load(address, align=_ALIGNMENT) for address in addresses])

    return compiler.Lanes(array.dtype, len(group_width))(array, types.intp, types.intp, width, group_width), build


@intrinsic
def store_group(_: Any, array: Any, index: Any, stride: Any, width: Any, lanes: Any) -> Any:
    """Undo `load_group`."""
    member = compiler.Lanes(array.dtype, len(width))

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        for k, address in enumerate(_member_addresses(context, builder, array, values, member, lanes.count)):
            own_lanes = list(range(k * member.count, (k + 1) * member.count))
            builder.store(_shuffle(builder, values[4], own_lanes), address, align=_ALIGNMENT)
        return context.get_dummy_value()

    return types.void(array, types.intp, types.intp, width, lanes), build


@intrinsic
def load_shared(_: Any, array: Any, index: Any, width: Any, group_width: Any) -> Any:
    """Return a vector of coefficients, repeated for each field of a group. Half precision becomes single."""
    is_half = array.dtype == types.uint16
    stored = compiler.Lanes(array.dtype, len(width))

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = builder.load(_address(context, builder, array, values[0], values[1], stored), align=2)
        if is_half:
            halves = builder.bitcast(vector, ir.VectorType(ir.HalfType(), stored.count))
            vector = builder.fpext(halves, ir.VectorType(ir.FloatType(), stored.count))
        return _joined(builder, [vector] * (len(group_width) // stored.count))

    lanes = compiler.Lanes(types.float32 if is_half else array.dtype, len(group_width))
    return lanes(array, types.intp, width, group_width), build


@intrinsic
def store_shared(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Write a vector of coefficients as `load_shared` reads it."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        stored = compiler.Lanes(array.dtype, lanes.count)
        vector = values[2]
        if array.dtype == types.uint16:
            halves = builder.fptrunc(vector, ir.VectorType(ir.HalfType(), lanes.count))
            vector = builder.bitcast(halves, context.get_value_type(stored))
        builder.store(vector, _address(context, builder, array, values[0], values[1], stored), align=2)
        return context.get_dummy_value()

    return types.void(array, types.intp, lanes), build


def _gatherer(group: int) -> Any:
    """Return an intrinsic that collects groups of entries, at ``base + indices[first:]`` in units of a ``group``.

    It uses plain loads, which are as fast as a gather instruction where there is one.
    """

    def typer(_: Any, array: Any, base: Any, indices: Any, first: Any, width: Any) -> Any:
        lanes = compiler.Lanes(array.dtype, len(width))

        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            # A group is loaded as one item: a floating-point number, if there is one of its size.
            bits = group * array.dtype.bitwidth
            item = {32: ir.FloatType(), 64: ir.DoubleType()}.get(bits, ir.IntType(bits))
            items = builder.bitcast(data_of(context, builder, array, values[0]), item.as_pointer())
            items = builder.gep(items, [values[1]])
            offsets = builder.gep(data_of(context, builder, indices, values[2]), [values[3]])

            word = ir.IntType(64)
            count = lanes.count // group
            order = range(count) if group == 1 else _evens_first(count)
            vector = ir.VectorType(item, count)(ir.Undefined)
            for lane, entry in enumerate(order):
                offset = builder.load(builder.gep(offsets, [word(entry)]))
                address = builder.gep(items, [builder.zext(offset, word)])
                value = builder.load(address, align=_ALIGNMENT)
                vector = builder.insert_element(vector, value, ir.IntType(32)(lane))
            return builder.bitcast(vector, context.get_value_type(lanes))

        return lanes(array, types.intp, indices, types.intp, width), build

    typer.__name__ = f"gather{group}"
    return intrinsic(typer)


gather = _gatherer(1)
gather_pairs = _gatherer(2)


@intrinsic
def in_order(_: Any, lanes: Any) -> Any:
    """Undo the order of `gather_pairs`."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = np.argsort(_evens_first(lanes.count // 2)).tolist()
        return _shuffle(builder, values[0], [2 * pair + part for pair in pairs for part in range(2)])

    return lanes(lanes), build


@intrinsic
def widen(_: Any, lanes: Any) -> Any:
    """Return a vector in double precision."""
    wide = compiler.Lanes(types.float64, lanes.count)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return values[0] if lanes == wide else builder.fpext(values[0], context.get_value_type(wide))

    return wide(lanes), build


@intrinsic
def low_half(_: Any, lanes: Any) -> Any:
    """Return the numbers whose leading bits are the trailing 16 of each lane."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = ir.VectorType(ir.IntType(lanes.dtype.bitwidth), lanes.count)
        shifted = builder.shl(builder.bitcast(values[0], bits), ir.Constant(bits, [_HALF_BITS] * lanes.count))
        return builder.bitcast(shifted, values[0].type)

    return lanes(lanes), build


@intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Write a vector into a contiguous array at a flat index."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, array, values[0], values[1], lanes)
        builder.store(values[2], address, align=_ALIGNMENT)
        return context.get_dummy_value()

    return types.void(array, types.intp, lanes), build


@intrinsic
def splat(_: Any, scalar: Any, width: Any) -> Any:
    """Return a vector with the scalar in every lane."""
    lanes = compiler.Lanes(scalar, len(width))

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        empty = context.get_value_type(lanes)(ir.Undefined)
        first = builder.insert_element(empty, values[0], ir.IntType(32)(0))
        return _shuffle(builder, first, [0] * lanes.count)

    return lanes(scalar, width), build


def _arithmetic(instruction: str) -> Any:
    def typer(_: Any, a: Any, b: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return getattr(builder, instruction)(*values, flags=("contract",))

        return a(a, a), build

    typer.__name__ = instruction
    return intrinsic(typer)


add = _arithmetic("fadd")
sub = _arithmetic("fsub")
mul = _arithmetic("fmul")


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Return ``a * b + c``."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        product = builder.fmul(values[0], values[1], flags=("contract",))
        return builder.fadd(product, values[2], flags=("contract",))

    return a(a, a, a), build


@intrinsic
def times_i(_: Any, lanes: Any) -> Any:
    """Multiply by ``i`` a vector of interleaved real and imaginary parts."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        swapped = _shuffle(builder, values[0], [lane ^ 1 for lane in range(lanes.count)])
        return builder.fmul(swapped, ir.Constant(swapped.type, [-1.0, 1.0] * (lanes.count // 2)))

    return lanes(lanes), build


def _repeater(part: int) -> Any:
    """Return an intrinsic that gives the real (0) or imaginary (1) parts of interleaved complex numbers, each twice."""

    def typer(_: Any, lanes: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return _shuffle(builder, values[0], [lane // 2 * 2 + part for lane in range(lanes.count)])

        return lanes(lanes), build

    typer.__name__ = f"repeat{part}"
    return intrinsic(typer)


_real_parts = _repeater(0)
_imag_parts = _repeater(1)


@inlined
def complex_mul(a: Any, b: Any) -> Any:
    """Multiply two vectors of interleaved complex numbers."""
    return fma(_real_parts(a), b, mul(_imag_parts(a), times_i(b)))


@inlined
def axpy(scalar: Any, x: Any, y: Any, width: Width) -> Any:
    """Return ``scalar x + y``, for a complex scalar given as a pair."""
    total = fma(splat(scalar[1], width), times_i(x), y)
    return fma(splat(scalar[0], width), x, total)
