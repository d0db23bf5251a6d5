"""The complex system inside a real one: the ways in which its unknowns may pair up, and the layout that results."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..errors import FCIError
from ..runtime import IS_REAL, Mat, PETSc, Vec
from .collectives import Collectives
from .host import SpectralMatrix, create_vec, has_entries, is_aij, local_rows, spectral_context
from .layouts import AdaptedMatrix, Layout, Native, Space, Unpaired, slab
from .matrix import Matrix, ProductCounter
from .sparse import sent_to_owners

_ROUNDING = 1e-10  # Of two equal products, relative to the largest in their pair of rows.

_SCATTER_BYTES = 64  # For each index, about what PETSc takes to set up a scatter.
_PARTS = 2  # Of a complex number.
_SAMPLE = 10_000  # Entries in which a complex matrix usually shows itself, which saves a product.

_NEEDS = {
    "fields": "two index sets, a 2 x 2 nest or a DM with two fields, which share out all unknowns evenly on each rank",
    "interleaved": "an even number of unknowns",
    "local": "an even number of unknowns on each rank",
    "blocked": "an even number of unknowns",
}


class Pairing(Enum):
    """Where the two parts of an unknown are. The names are those of the option."""

    fields = "paired by two fields"
    interleaved = "interleaved"
    local = "blocked within each rank"
    blocked = "blocked over the whole vector"


class Paired(Layout):
    """Unknown ``k`` is ``x[first[k]] + i x[second[k]]``, and likewise its equation.

    The second equation of a pair may have either sign, so the skew form, the symmetric one and Dirichlet rows are all
    the same to it. A swap of rows makes the matrix imaginary, and is rotated back. The indices need not be this rank's.

    Attributes
    ----------
    skew
        Whether most pairs have the form ``[[Re, -Im], [Im, Re]]``.
    """

    paired = True

    def __init__(self, mat: Mat, pairing: Pairing, first: np.ndarray, second: np.ndarray) -> None:
        super().__init__(mat)
        comm = self.ranks.comm
        self.pairing = pairing
        self.skew = True
        self.real_parts = first
        self.ranges = np.cumsum([0, *self.ranks.gather(len(first))])
        self.size = int(self.ranges[-1])
        self._flat = PETSc.Vec().createMPI(mat.getSizes()[0], comm=comm)
        self._pairs = PETSc.Vec().createMPI((2 * len(first), 2 * self.size), comm=comm)
        side_by_side = np.stack([first, second], axis=1).ravel()
        self.ranks.reserve(_SCATTER_BYTES * len(side_by_side))
        indices = PETSc.IS().createGeneral(side_by_side.astype(PETSc.IntType), comm)
        self._scatter = PETSc.Scatter().create(self._flat, indices, self._pairs, None)
        indices.destroy()
        self._signs = np.ones(len(first))
        self._rotate = 1 + 0j
        self._turn_is_known = False

    def destroy(self) -> None:
        for thing in (self._scatter, self._pairs, self._flat):
            thing.destroy()

    def _gathered(self, values: np.ndarray) -> np.ndarray:
        self._flat.setArray(values)
        self.ranks.check()
        self._scatter.scatter(self._flat, self._pairs)
        return self._pairs.array_r

    def _scattered(self, pairs: np.ndarray) -> np.ndarray:
        self._pairs.setArray(pairs)
        self.ranks.check()
        self._scatter.scatter(self._pairs, self._flat, mode=PETSc.ScatterMode.REVERSE)
        return self._flat.array_r

    def read(self, vec: Vec, space: Space, transposed: bool) -> list[np.ndarray]:
        pairs = self._gathered(vec.array_r)
        real_vectors = [pairs] if IS_REAL else [pairs.real, pairs.imag]
        parts = [np.array(values).view(complex) for values in real_vectors]
        for part in parts:
            if space is Space.EQUATIONS:
                part.imag *= self._signs
                part *= self._rotate
            if transposed:  # The transpose of the real form is that of the adjoint.
                np.conjugate(part, out=part)
        return parts

    def write(self, parts: Sequence[np.ndarray], vec: Vec, space: Space, transposed: bool) -> None:
        if transposed:
            parts = [part.conj() for part in parts]
        if space is Space.EQUATIONS:
            parts = [part * self._rotate.conjugate() for part in parts]
            for part in parts:
                part.imag *= self._signs
        pairs = parts[0].view(float)
        if len(parts) > 1:
            pairs = pairs + 1j * parts[1].view(float)
        vec.setArray(self._scattered(pairs))

    def _probe(self, mat: Mat, counter: ProductCounter) -> np.ndarray:
        """Return, for two random vectors: the first equations, the second ones, and what the first say these are."""
        product = AdaptedMatrix(self, mat, counter)
        found = []
        try:
            for seed in (1, 3):
                z = product.noise(seed) + 1j * product.noise(seed + 1)
                image = product.times(z) / self._rotate
                rotated_image = product.times(-1j * z) / self._rotate
                found.append([image.real, image.imag, rotated_image.real])
        finally:
            product.destroy()
        return np.swapaxes(found, 0, 1)

    def _count_misfits(self, probes: np.ndarray, tolerance: float) -> int:
        _, second, implied = probes
        sizes = np.abs(probes).max(axis=(0, 1), initial=0)
        fits = np.abs(second - implied).max(axis=0, initial=0) <= tolerance * sizes
        return int(self.ranks.sum(~fits))

    def adapt(self, mat: Mat, counter: ProductCounter) -> int:
        """Find the sign of each second equation. Return how many pairs are not those of one complex equation."""
        probes = self._probe(mat, counter)
        _, second, implied = probes
        self._signs = np.where((second * implied).sum(axis=0) < 0, -1.0, 1.0)
        second *= self._signs
        self.skew = 2 * self.ranks.sum(self._signs > 0) >= self.size
        form = "skew" if self.skew else "symmetric"
        self.text = f"{self.size} complex unknowns in {form} form, {self.pairing.value}"
        return self._count_misfits(probes, _ROUNDING)

    def misfits(self, mat: Mat, counter: ProductCounter, tolerance: float) -> int:
        """Return how many pairs of another real matrix are no complex equation, with the signs that were found."""
        return self._count_misfits(self._probe(mat, counter), tolerance)

    def multiplier(self, mat: Mat, counter: ProductCounter) -> Matrix:
        spectral = SpectralMatrix.of(mat, counter) if IS_REAL else None
        return spectral or super().multiplier(mat, counter)

    def _complex_rows(self, host: Matrix) -> sp.csr_matrix:
        """The first equation of a pair is ``Re(A) x - Im(A) y``. It goes to the rank that has the pair."""
        targets, rows = self._first_equations(host)
        if self.ranks.mpi is not None:
            rows = sent_to_owners(self.ranks, self.ranges, rows, targets)
        if not self._turn_is_known:  # The first matrix decides.
            imaginary = self.ranks.sum(np.abs(rows.data.imag) > np.abs(rows.data.real))
            self._rotate = 1j if 2 * imaginary > self.ranks.sum(rows.nnz) else 1 + 0j
            self._turn_is_known = True
        return rows * self._rotate

    def _first_equations(self, host: Matrix) -> tuple[np.ndarray, sp.csr_matrix]:
        """Return the pairs whose first equation is on this rank, in order, and those equations as complex rows.

        The label of a real unknown is twice the number of its pair, plus one for the imaginary part.
        """
        own_pairs = 2.0 * self.ranges[self.ranks.rank] + np.arange(2 * len(self._signs))
        labels = self._scattered(own_pairs).real.copy()
        own_labels = labels.astype(np.int64)
        kept = np.flatnonzero(own_labels % 2 == 0)
        kept = kept[np.argsort(own_labels[kept], kind="stable")]
        column_labels = host.extended(labels).astype(np.int64)
        with host.merged_rows() as (starts, columns, values):
            picked = sp.csr_matrix((values, columns, starts), (host.local_size, len(column_labels)))[kept]
        picked_labels = column_labels[picked.indices]
        values = picked.data * np.array([1, -1j])[picked_labels & 1]
        rows = sp.csr_matrix((values, picked_labels >> 1, picked.indptr), (len(kept), self.size))
        rows.sum_duplicates()
        return own_labels[kept] >> 1, rows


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
    x, y = create_vec(mat), create_vec(mat)
    try:
        x.setArray(np.random.default_rng(ranks.rank).random(x.getLocalSize()))
        mat.mult(x, y)
        counter.add()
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
    if IS_REAL and spectral_context(mat):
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
