"""NumPy's ``.npy`` and ``.npz``, and the sparse matrices that SciPy keeps in the latter."""

import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np
import scipy.sparse as sp

from ...errors import FCIError
from .beside import telling
from .limit import Limit
from .volume import Volume
from .wanted import Wanted

_SPARSE_MEMBERS = frozenset({"format", "data", "shape"})


def _declared_shape(file: IO[bytes]) -> tuple[int, ...]:
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, _ = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, _ = np.lib.format.read_array_header_2_0(file)
    return shape


def read_npy(path: Path, limit: Limit) -> np.ndarray:
    with path.open("rb") as file:
        limit.check(_declared_shape(file))
    return np.load(path, mmap_mode="r", allow_pickle=False)


def read_npz(path: Path, wanted: Wanted) -> Volume:
    shapes = {}
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            if not name.endswith(".npy"):
                raise FCIError("it is an archive, but not NumPy's: unpack it, or save a spreadsheet as CSV")
            with archive.open(name) as member:
                shapes[name.removesuffix(".npy")] = _declared_shape(member)
    with np.load(path, allow_pickle=False) as arrays:
        if _SPARSE_MEMBERS.issubset(shapes):
            wanted.limit.check(shapes["shape"])
            rows = int(arrays["shape"].max())
            entries = max(math.prod(shape) for shape in shapes.values())
            wanted.limit.check_sparse(rows, entries)
            return Volume(sp.load_npz(path))
        key = wanted.pick(shapes)

        def load(name: str) -> np.ndarray:
            wanted.limit.check(shapes[name])
            return arrays[name]

        return Volume(load(key), beside=telling(shapes, load))
