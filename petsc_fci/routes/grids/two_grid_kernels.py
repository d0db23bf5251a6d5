"""The kernels of the two-grid route: Richardson steps on five or seven points, and the transfers between the grids.

A complex array is a real row and then an imaginary one. ``flags`` has bit ``axis`` for each vector of points whose
couplings along that axis are in the tables, and not the constant weight.

The padding has no diagonal, so the steps would magnify anything in it. It must be exactly zero, and no floor is added.
"""

from typing import Any, NamedTuple

import numpy as np

from ...linalg.jit import inlined, kernel, reduction
from ...linalg.row_kernels import Csr
from ...linalg.schedule_kernels import next_task
from ...linalg.simd import Width, add, fma, load, mul, splat, store, sub
from ...linalg.threads import Span

# The first of two rows of the fields, after the iterate at even and at odd steps.
SOURCE_ROW = 4
DIAGONAL_ROW = 6
FIELD_ROWS = 8

TABLE_ROWS = 4  # The lower coupling, and the upper.

_PIECE = 4096  # Entries of a line. A dozen such pieces stay in the second-level cache.
_GROUP = 4  # Lines that are added up in one pass.


class FineOperator(NamedTuple):
    """``tables`` is by axis, row and position. Along y and z each value fills a vector."""

    flags: np.ndarray
    weights: tuple
    tables: np.ndarray


@inlined
def _complex(array: np.ndarray, at: int, gap: int, width: Width) -> tuple[Any, Any]:
    return load(array, at, width), load(array, at + gap, width)


@inlined
def _add_product(a: tuple[Any, Any], b: tuple[Any, Any], total: tuple[Any, Any]) -> tuple[Any, Any]:
    return sub(fma(a[0], b[0], total[0]), mul(a[1], b[1])), fma(a[1], b[0], fma(a[0], b[1], total[1]))


@inlined
def _add_axis(
    axis: int,
    fields: np.ndarray,
    u: int,
    i: int,
    jump: int,
    position: int,
    flags: int,
    star: FineOperator,
    bands: np.ndarray | None,
    total: tuple[Any, Any],
    width: Width,
) -> tuple[Any, Any]:
    """Add the two neighbours along an axis, times their couplings."""
    length = fields.shape[1]
    below = _complex(fields, u + i - jump, length, width)
    above = _complex(fields, u + i + jump, length, width)
    if bands is not None:
        lower, upper = _complex(bands, 2 * axis * length + i, length, width)
        below = (mul(lower, below[0]), mul(lower, below[1]))
        above = (mul(upper, above[0]), mul(upper, above[1]))
    if flags >> axis & 1:
        span = star.tables.shape[2]
        entry = axis * TABLE_ROWS * span + position
        total = _add_product(_complex(star.tables, entry, span, width), below, total)
        return _add_product(_complex(star.tables, entry + 2 * span, span, width), above, total)
    weight = splat(star.weights[axis], width)
    return fma(weight, add(below[0], above[0]), total[0]), fma(weight, add(below[1], above[1]), total[1])


@kernel
def richardson_steps(
    schedule: np.ndarray,
    first_step: int,
    strides: tuple[int, int],
    jumps: tuple[int, int],
    factors: np.ndarray,
    fields: np.ndarray,
    star: FineOperator,
    bands: np.ndarray | None,
    width: Width,
) -> None:
    """Take steps on the ranges of lines in a `Wavefront`'s schedule. Step ``n`` reads the iterate ``n % 2``.

    It writes the other one, as ``keep u + c (f - A u)``, where ``factors[n]`` is ``keep`` and the two parts of ``c``.
    ``bands`` has a real factor for each coupling.
    """
    line, plane = strides
    lanes = len(width)
    length = fields.shape[1]
    zero = splat(np.float32(0), width)
    for task in range(len(schedule)):
        in_pass, z, first, end, _ = next_task(schedule, task)
        step = first_step + in_pass
        u = (step & 1) * 2 * length
        v = 2 * length - u
        keep = splat(factors[step, 0], width)
        c = (splat(factors[step, 1], width), splat(factors[step, 2], width))
        for y in range(first, end):
            for x in range(0, line, lanes):
                i = z * plane + y * line + x
                flags = star.flags[np.uint64(i) // np.uint64(lanes)]
                centre = _complex(fields, u + i, length, width)
                diagonal = _complex(fields, DIAGONAL_ROW * length + i, length, width)
                total = _add_product(diagonal, centre, (zero, zero))
                total = _add_axis(0, fields, u, i, 1, x, flags, star, bands, total, width)
                total = _add_axis(1, fields, u, i, jumps[0], y * lanes, flags, star, bands, total, width)
                total = _add_axis(2, fields, u, i, jumps[1], z * lanes, flags, star, bands, total, width)

                source = _complex(fields, SOURCE_ROW * length + i, length, width)
                residual = (sub(source[0], total[0]), sub(source[1], total[1]))
                real, imag = _add_product(c, residual, (mul(keep, centre[0]), mul(keep, centre[1])))
                store(fields, v + i, real)
                store(fields, v + length + i, imag)


@inlined
def _add_lines(matrix: Csr, row: int, lines: np.ndarray, start: int, out: np.ndarray) -> None:
    """``out += matrix[row] @ lines``, from a ``start`` on. The row's length is a multiple of `_GROUP`."""
    values = matrix.values
    for k in range(matrix.starts[row], matrix.starts[row + 1], _GROUP):
        a, b, c, d = values[k], values[k + 1], values[k + 2], values[k + 3]
        first = lines[matrix.columns[k], start:]
        second = lines[matrix.columns[k + 1], start:]
        third = lines[matrix.columns[k + 2], start:]
        fourth = lines[matrix.columns[k + 3], start:]
        for i in range(len(out)):
            out[i] += a * first[i] + b * second[i] + c * third[i] + d * fourth[i]


@reduction
def add_across(span: Span, matrix: Csr, source: np.ndarray, out: np.ndarray) -> None:
    """``out[p] += matrix @ source[p]``, for a span of its rows.

    Long lines go a piece at a time, which later rows find still in cache.
    """
    for plane in range(len(source)):
        for start in range(0, source.shape[2], _PIECE):
            for row in range(span[0], span[1]):
                _add_lines(matrix, row, source[plane], start, out[plane, row, start : start + _PIECE])


@reduction
def box_squares(grid: np.ndarray, low: np.ndarray, high: np.ndarray) -> float:
    """Return the sum of the squares in a box, whose corners are (x, y, z)."""
    total = 0.0
    for z in range(low[2], high[2]):
        for y in range(low[1], high[1]):
            line = grid[z, y, low[0] : high[0]]
            part = np.float32(0)
            for i in range(len(line)):
                part += line[i] * line[i]
            total += float(part)
    return total


def padded(matrix: np.ndarray) -> Csr:
    """Return the nonzeros of a matrix in single precision, with zeros that fill each row up to whole groups."""
    rows, nonzero_columns = np.nonzero(matrix)
    lengths = np.bincount(rows, minlength=len(matrix))
    ends = np.cumsum(lengths)
    starts = np.append(0, np.cumsum(-(-lengths // _GROUP) * _GROUP))
    places = np.arange(len(rows)) + (starts[:-1] - ends + lengths)[rows]
    last = nonzero_columns[ends[lengths > 0] - 1]
    columns = np.repeat(last, np.diff(starts)[lengths > 0]).astype(np.uint32)
    values = np.zeros(starts[-1], np.float32)
    columns[places] = nonzero_columns
    values[places] = matrix[rows, nonzero_columns]
    return Csr(starts, columns, values)
