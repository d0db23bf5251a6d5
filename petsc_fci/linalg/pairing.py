"""Find the complex system in a real one: list the ways in which its unknowns may pair up, and test each."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import FCIError
from ..routes.fourier.fft import slab
from ..routes.fourier.matrix import fourier_context
from ..runtime import IS_REAL, Mat, PETSc
from .aij import has_entries, is_aij, local_rows
from .collectives import Collectives
from .layouts import Layout, Native, Unpaired
from .matrix import ProductCounter
from .paired import Paired, Pairing

_PARTS = 2  # Of a complex number.
_SAMPLE = 10_000  # Entries in which a complex matrix usually shows itself, which saves a product.

_NEEDS = {
    "fields": "two index sets, a 2 x 2 nest or a DM with two fields, which share out all unknowns evenly on each rank",
    "interleaved": "an even number of unknowns",
    "local": "an even number of unknowns on each rank",
    "blocked": "an even number of unknowns",
}


@dataclass(frozen=True)
class PairingHints:
    """The layout that is ``wanted``, the ``flag`` that named it, and where two fields may be found."""

    wanted: str = "auto"
    flag: str = ""
    fields: Sequence[Any] = ()
    dm: Any = None
    pmat: Mat | None = None


def is_real(mat: Mat, counter: ProductCounter) -> bool:
    """Return whether a matrix has only real entries."""
    if IS_REAL:
        return True
    ranks = Collectives(mat.getComm())
    if is_aij(mat):
        with local_rows(mat) as rows:
            stride = len(rows.own.values) // _SAMPLE | 1  # Odd, so that it does not keep to one of two fields.
            if ranks.any(rows.own.values[::stride].imag):
                return False
    x, y = mat.createVecs()
    try:
        x.setArray(np.random.default_rng(ranks.rank).random(x.getLocalSize()))
        mat.mult(x, y)
        counter.products += 1
        return not ranks.any(y.array_r.imag)
    finally:
        x.destroy()
        y.destroy()


def _indices(index_set: Any) -> np.ndarray:
    return np.array(index_set.getIndices() if isinstance(index_set, PETSc.IS) else index_set, np.int64)


def _fields_of_dm(dm: Any) -> list[np.ndarray]:
    try:
        _, index_sets, parts = dm.createFieldDecomposition()
    except PETSc.Error:  # A DM need not have fields.
        return []
    indices = [_indices(each) for each in index_sets]
    for thing in filter(None, [*parts, *index_sets]):
        thing.destroy()
    return indices


def _fields(mat: Mat, hints: PairingHints) -> Iterator[list[np.ndarray]]:
    """Yield the indices of fields: those given, or composed on a matrix, or of a nest, or of a DM."""
    mats = [mat] if hints.pmat is None or hints.pmat.handle == mat.handle else [hints.pmat, mat]
    yield [_indices(each) for each in hints.fields]
    for carrier in mats:
        composed = [carrier.query(name) for name in ("fci_real", "fci_imag")]
        yield [_indices(each) for each in composed if each]
        if carrier.getType() == "nest":
            yield [_indices(each) for each in carrier.getNestISs()[1]]
    for dm in filter(None, (hints.dm, mat.getDM())):
        yield _fields_of_dm(dm)


def _candidates(mat: Mat, hints: PairingHints) -> Iterator[tuple[Pairing, np.ndarray, np.ndarray]]:
    """Yield the pairings that the sizes allow, with the indices of the real and of the imaginary parts."""
    ranks = Collectives(mat.getComm())
    size = mat.getSize()[0]
    first, end = mat.getOwnershipRange()
    for fields in _fields(mat, hints):
        if len(fields) == _PARTS:
            real, imag = fields
            both = np.concatenate(fields)
            covering = ranks.all((both >= 0) & (both < size)) and ranks.sum(len(both)) == size
            if covering and ranks.all(len(real) == len(imag)):
                yield Pairing.fields, real, imag
    if size % 2:
        return
    points = np.arange((first + 1) // 2, (end + 1) // 2)
    yield Pairing.interleaved, 2 * points, 2 * points + 1
    differs_from_blocked = ranks.size > 1 or hints.wanted == "local"
    if differs_from_blocked and ranks.all((end - first) % 2 == 0):
        middle = (first + end) // 2
        yield Pairing.local, np.arange(first, middle), np.arange(middle, end)
    own = slab(size // 2, ranks.size, ranks.rank)
    points = np.arange(own.start, own.stop)
    yield Pairing.blocked, points, size // 2 + points


def plain_layout(mat: Mat) -> Layout:
    return Unpaired(mat) if IS_REAL else Native(mat)


def _wanted(mat: Mat, hints: PairingHints, counter: ProductCounter) -> str:
    """Return the layout to look for."""
    if IS_REAL and fourier_context(mat):
        return "interleaved"
    wanted = "fields" if len(hints.fields) and hints.wanted == "auto" else hints.wanted
    if IS_REAL or wanted == "plain":
        return wanted
    if wanted == "auto":
        return wanted if has_entries(mat) and is_real(mat, counter) else "plain"
    if not is_real(mat, counter):
        raise FCIError(f"{hints.flag} {wanted} is for a real matrix, and this one has complex entries")
    return wanted


def find_layout(mat: Mat, hints: PairingHints, counter: ProductCounter) -> Layout:
    """Return the layout that is wanted, or else the first that the matrix fits."""
    wanted = _wanted(mat, hints, counter)
    if wanted == "plain":
        return plain_layout(mat)
    misfits = 0
    for pairing, real, imag in _candidates(mat, hints):
        if wanted in ("auto", pairing.name):
            layout = Paired(mat, pairing, real, imag)
            misfits = layout.adapt(mat, counter)
            if not misfits:
                return layout
            layout.destroy()
    if wanted == "auto":
        return plain_layout(mat)
    if not misfits:
        raise FCIError(f"{hints.flag} {wanted} needs {_NEEDS[wanted]}")
    raise FCIError(
        f"{hints.flag} {wanted} does not fit the matrix: "
        f"{misfits} of {mat.getSize()[0] // 2} pairs of rows are no complex equation"
    )
