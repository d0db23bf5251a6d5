"""Explicit short vectors for Numba.

The kernels state their vector width instead of relying on the auto-vectoriser, which gives up on a loop over many
shifted views of one array. LLVM splits a vector into whatever registers the CPU has. A width is passed as a tuple of
that length, which makes it part of a kernel's signature. Loads and stores check no bounds.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LINE_BYTES = 64
_VECTOR_BYTES = 64 if binding.get_host_cpu_features().get("avx512f") else 32

# Added to every single-precision source, which is scaled to a largest entry near 1. It keeps the fields ahead of a
# wavefront from becoming denormal, where arithmetic is many times slower, and lies far below the rounding error.
FLOOR = {np.dtype(np.float32): np.float32(1e-20), np.dtype(np.float64): np.float64(0)}

Width = tuple[int, ...]


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function on first use and cache the result, unless no cache directory can be written.

    Numba's memory management is off: a kernel cannot allocate, and does not pay atomic reference counts in its loops.
    """
    options |= {"nogil": True, "error_model": "numpy", "_nrt": False}
    try:
        return njit(cache=True, **options)(function)
    except RuntimeError:
        return njit(**options)(function)


def reduction(function: Callable[..., Any]) -> Any:
    """Compile a kernel whose sums may be reordered, which lets LLVM vectorise them."""
    return kernel(function, fastmath={"reassoc", "contract", "nsz"})


def vector_width(dtype: Any) -> Width:
    """Return the width of a register with AVX-512, and otherwise that of one with AVX2."""
    return (0,) * (_VECTOR_BYTES // np.dtype(dtype).itemsize)


def aligned_zeros(rows: int, length: int, dtype: Any) -> np.ndarray:
    """Return zeros of at least this shape, with rows that start on cache lines but fall in different cache sets."""
    per_line = LINE_BYTES // np.dtype(dtype).itemsize
    length = (-(-length // (64 * per_line)) * 64 + 5) * per_line
    raw = np.zeros(rows * length + per_line, dtype)
    start = -raw.ctypes.data % LINE_BYTES // raw.itemsize
    return raw[start : start + rows * length].reshape(rows, length)


class _Lanes(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Lanes({dtype}, {count})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), lanes.count))


def _evens_first(count: int) -> list[int]:
    return [*range(0, count, 2), *range(1, count, 2)]


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any, lanes: _Lanes) -> Any:
    data = cgutils.create_struct_proxy(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), context.get_value_type(lanes).as_pointer())


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order))


@intrinsic
def load(_: Any, array: Any, index: Any, width: Any) -> Any:
    """Return the entries of a contiguous array from a flat index on."""
    lanes = _Lanes(array.dtype, len(width))

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, values[0], values[1], lanes), align=4)

    return lanes(array, types.intp, width), build


@intrinsic
def load_twice(_: Any, array: Any, index: Any, width: Any) -> Any:
    """Return half a vector of entries, each repeated: real coefficients for interleaved complex numbers.

    The even entries come first, as from `gather_pairs`, which needs no shuffle across registers.
    """
    lanes, half = _Lanes(array.dtype, len(width)), _Lanes(array.dtype, len(width) // 2)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        entries = builder.load(_address(context, builder, array, values[0], values[1], half), align=4)
        return _shuffle(builder, entries, [entry for entry in _evens_first(half.count) for _ in range(2)])

    return lanes(array, types.intp, width), build


def _gatherer(group: int) -> Any:
    """Return an intrinsic that collects groups of so many entries, at ``base + indices[first:]`` in units of a group.

    It uses plain loads, which are as fast as a gather instruction where there is one.
    """

    def typer(_: Any, array: Any, base: Any, indices: Any, first: Any, width: Any) -> Any:
        lanes = _Lanes(array.dtype, len(width))

        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            item, word = ir.IntType(group * array.dtype.bitwidth), ir.IntType(64)
            data, offsets = (
                cgutils.create_struct_proxy(kind)(context, builder, value).data
                for kind, value in ((array, values[0]), (indices, values[2]))
            )
            item = {32: ir.FloatType(), 64: ir.DoubleType()}.get(item.width, item)
            data, offsets = (
                builder.gep(builder.bitcast(data, item.as_pointer()), [values[1]]),
                builder.gep(offsets, [values[3]]),
            )
            vector = ir.VectorType(item, lanes.count // group)(ir.Undefined)
            for lane, entry in enumerate(range(lanes.count) if group == 1 else _evens_first(lanes.count // 2)):
                offset = builder.zext(builder.load(builder.gep(offsets, [word(entry)])), word)
                vector = builder.insert_element(
                    vector, builder.load(builder.gep(data, [offset]), align=4), ir.IntType(32)(lane)
                )
            return builder.bitcast(vector, context.get_value_type(lanes))

        return lanes(array, types.intp, indices, types.intp, width), build

    typer.__name__ = f"gather{group}"
    return intrinsic(typer)


gather, gather_pairs = _gatherer(1), _gatherer(2)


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
    wide = _Lanes(types.float64, lanes.count)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return values[0] if lanes == wide else builder.fpext(values[0], context.get_value_type(wide))

    return wide(lanes), build


@intrinsic
def low_half(_: Any, lanes: Any) -> Any:
    """Return the numbers whose leading bits are the trailing 16 of each lane."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = ir.VectorType(ir.IntType(lanes.dtype.bitwidth), lanes.count)
        shifted = builder.shl(builder.bitcast(values[0], bits), ir.Constant(bits, [16] * lanes.count))
        return builder.bitcast(shifted, values[0].type)

    return lanes(lanes), build


@intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Write a vector into a contiguous array at a flat index."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, array, values[0], values[1], lanes), align=4)
        return context.get_dummy_value()

    return types.void(array, types.intp, lanes), build


@intrinsic
def splat(_: Any, scalar: Any, width: Any) -> Any:
    """Return a vector with the scalar in every lane."""
    lanes = _Lanes(scalar, len(width))

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = builder.insert_element(context.get_value_type(lanes)(ir.Undefined), values[0], ir.IntType(32)(0))
        return _shuffle(builder, first, [0] * lanes.count)

    return lanes(scalar, width), build


def _arithmetic(instruction: str) -> Any:
    def typer(_: Any, a: Any, b: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return getattr(builder, instruction)(*values, flags=("contract",))

        return a(a, a), build

    typer.__name__ = instruction
    return intrinsic(typer)


add, sub, mul = _arithmetic("fadd"), _arithmetic("fsub"), _arithmetic("fmul")


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Return ``a * b + c``."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.fadd(builder.fmul(values[0], values[1], flags=("contract",)), values[2], flags=("contract",))

    return a(a, a, a), build


@intrinsic
def times_i(_: Any, lanes: Any) -> Any:
    """Multiply by ``i`` a vector of interleaved real and imaginary parts."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        swapped = _shuffle(builder, values[0], [lane ^ 1 for lane in range(lanes.count)])
        return builder.fmul(swapped, ir.Constant(swapped.type, [-1.0, 1.0] * (lanes.count // 2)))

    return lanes(lanes), build


@intrinsic
def _repeat(_: Any, lanes: Any, part: Any) -> Any:
    """Return the real (0) or imaginary (1) parts of interleaved complex numbers, each twice."""
    if not isinstance(part, types.IntegerLiteral):
        return None

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _shuffle(builder, values[0], [lane & ~1 | part.literal_value for lane in range(lanes.count)])

    return lanes(lanes, part), build


@njit(inline="always")
def complex_mul(a: Any, b: Any) -> Any:
    """Multiply two vectors of interleaved complex numbers."""
    return fma(_repeat(a, 0), b, mul(_repeat(a, 1), times_i(b)))


@njit(inline="always")
def axpy(scalar: Any, x: Any, y: Any, width: Width) -> Any:
    """Return ``scalar x + y``, for a complex scalar given as a pair."""
    return fma(splat(scalar[0], width), x, fma(splat(scalar[1], width), times_i(x), y))
