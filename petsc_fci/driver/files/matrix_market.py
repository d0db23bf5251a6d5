"""Matrix Market files, tidied and checked before SciPy reads them."""

import io
from typing import Any

import scipy.io

from ...errors import FCIError
from .limit import Limit

_BANNER = "%%MatrixMarket"
_DENSE_SIZES = 2  # The rows and the columns,
_SPARSE_SIZES = 3  # and the entries.
_DELETE_NUMBERS = str.maketrans("", "", "0123456789+-.eEdD \t\n")


def is_matrix_market(text: str) -> bool:
    return _BANNER.lower() in text.lower()


def _declared_entries(sizes: list[int], qualifiers: list[str]) -> int:
    if "coordinate" in qualifiers:
        return sizes[-1]
    rows, columns = sizes
    if "general" in qualifiers:
        return rows * columns
    return rows * (rows - 1) // 2 + (0 if "skew-symmetric" in qualifiers else rows)


def read_matrix_market(text: str, limit: Limit) -> Any:
    """Whatever precedes the banner is skipped, and exponents may be Fortran's."""
    start = text.lower().index(_BANNER.lower())
    lines = [line for line in map(str.strip, text[start:].splitlines()) if line]
    qualifiers = lines[0].lower().split()[1:]
    body = "\n".join(line for line in lines[1:] if line[0] not in "%#")
    if "pattern" in qualifiers:
        raise FCIError("it holds only the pattern of a matrix, and no values")
    stray = body.translate(_DELETE_NUMBERS)
    if stray:  # SciPy would stop a number there.
        raise FCIError(f"its entries contain {stray[0]!r}; Matrix Market takes only finite numbers with decimal points")
    size_line = body.partition("\n")[0]
    sizes = [int(word) for word in size_line.split()]
    if len(sizes) != (_SPARSE_SIZES if "coordinate" in qualifiers else _DENSE_SIZES):
        raise FCIError("truncated or damaged: its banner is not followed by its sizes")
    if "coordinate" in qualifiers:
        limit.check_sparse(rows=max(sizes[:2]), entries=sizes[2])
    else:
        limit.check(sizes)
    declared = _declared_entries(sizes, qualifiers)
    if body.count("\n") < declared:  # An older SciPy would wait for the rest for ever.
        raise FCIError(f"truncated: it declares {declared} entries, and has {len(body.splitlines()) - 1}")
    banner = " ".join([_BANNER, *qualifiers])
    body = body.lower().replace("d", "e")
    return scipy.io.mmread(io.BytesIO(f"{banner}\n{body}\n".encode()))
