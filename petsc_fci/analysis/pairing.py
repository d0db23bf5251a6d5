"""Find the complex system in a real one: list the ways in which its unknowns may pair up, and test each."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ..errors import FCIError
from ..linalg.aij import has_entries, is_aij, local_rows
from ..linalg.collectives import Collectives
from ..linalg.fft import slab
from ..linalg.fourier import fourier_context
from ..linalg.layouts import Layout, Native, Paired, Unpaired
from ..runtime import IS_REAL, Mat, PETSc

_TEXTS = {
    "fields": "paired by two fields",
    "interleaved": "interleaved",
    "local": "blocked within each rank",
    "blocked": "blocked over the whole vector",
}


def _may_be_real(mat: Mat, ranks: Collectives) -> bool:
    """Return whether a matrix in a complex PETSc has only real entries. A sample is enough to show that it has not."""
    if is_aij(mat):
        with local_rows(mat) as rows:
            if ranks.any(rows.own.values[:: len(rows.own.values) // 20_000 * 2 + 1].imag):
                return False
    x, y = mat.createVecs()
    x.setArray(np.random.default_rng(ranks.rank).random(x.getLocalSize()))
    mat.mult(x, y)
    real = not ranks.any(y.array_r.imag)
    x.destroy()
    y.destroy()
    return real


def _fields(mat: Mat, given: Sequence[Any], dms: Sequence[Any]) -> Iterator[list[np.ndarray]]:
    """Yield the indices of two fields: those given, or composed on the matrix, or of a nest, or of a DM."""
    composed = [mat.query(name) for name in ("fci_real", "fci_imag")]
    for sets in (given, composed if all(composed) else (), mat.getNestISs()[1] if mat.getType() == "nest" else ()):
        if len(sets) == 2:
            yield [np.array(each.getIndices() if isinstance(each, PETSc.IS) else each, np.int64) for each in sets]
    for dm in filter(None, dms):
        sets = []
        with suppress(PETSc.Error):  # A DM need not have fields.
            _, sets, parts = dm.createFieldDecomposition()
            for part in filter(None, parts):
                part.destroy()
        indices = [each.getIndices().astype(np.int64) for each in sets]
        for each in sets:
            each.destroy()
        if len(indices) == 2:
            yield indices


def _candidates(
    mat: Mat, ranks: Collectives, given: Sequence[Any], dms: Sequence[Any]
) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    size, (first, end) = mat.getSize()[0], mat.getOwnershipRange()
    for real, imag in _fields(mat, given, dms):
        both = np.concatenate([real, imag])
        in_range = ranks.all((both >= 0) & (both < size)) and ranks.sum(len(both)) == size
        if ranks.all(len(real) == len(imag)) and in_range:
            yield "fields", real, imag
    if size % 2:
        return
    points = np.arange((first + 1) // 2, (end + 1) // 2)
    yield "interleaved", 2 * points, 2 * points + 1
    if ranks.all((end - first) % 2 == 0):
        yield "local", np.arange(first, (first + end) // 2), np.arange((first + end) // 2, end)
    own = slab(size // 2, ranks.size, ranks.rank)
    yield "blocked", np.arange(own.start, own.stop), size // 2 + np.arange(own.start, own.stop)


def find_layout(mat: Mat, wanted: str = "auto", flag: str = "", fields: Sequence[Any] = (), dm: Any = None) -> Layout:
    """Return the layout that is ``wanted``, which the option ``flag`` named, or the first that the matrix fits."""
    ranks, wanted = Collectives(mat.getComm()), "fields" if len(fields) and wanted == "auto" else wanted
    if IS_REAL and fourier_context(mat):
        wanted = "interleaved"
    if wanted == "plain" or (wanted == "auto" and not IS_REAL and not (has_entries(mat) and _may_be_real(mat, ranks))):
        return Unpaired(mat) if IS_REAL else Native(mat)
    if wanted != "auto" and not IS_REAL and not _may_be_real(mat, ranks):
        raise FCIError(f"{flag} {wanted} is for a real matrix, and this one has complex entries")
    problem = (
        "needs two index sets, a 2 x 2 nest or a DM with two fields, which share out all unknowns evenly on each rank"
    )
    problem = (
        problem if wanted == "fields" else "needs an even number of unknowns" + " on each rank" * (wanted == "local")
    )
    for name, real, imag in _candidates(mat, ranks, fields, (dm, mat.getDM())):
        if wanted in ("auto", name) and not (wanted == "auto" and name == "local" and ranks.size == 1):
            layout = Paired(mat, _TEXTS[name], real, imag)
            if not (misfits := layout.misfits(mat, adapt=True)):
                return layout
            layout.destroy()
            problem = (
                f"does not fit the matrix: {misfits} of {mat.getSize()[0] // 2} pairs of rows are no complex equation"
            )
    if wanted != "auto":
        raise FCIError(f"{flag} {wanted} {problem}")
    return Unpaired(mat) if IS_REAL else Native(mat)
