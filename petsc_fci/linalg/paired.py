"""The layout of a complex system in real form."""

from collections.abc import Sequence
from enum import Enum

import numpy as np
import scipy.sparse as sp

from ..runtime import IS_REAL, Mat, PETSc, Vec
from .layouts import AdaptedMatrix, Layout, Space
from .matrix import FourierMatrix, Matrix, ProductCounter

_ROUNDING = 1e-10  # Of two equal products, relative to the largest in their pair of rows.


class Pairing(Enum):
    """Where the two parts of an unknown are. The names are those of the option."""

    fields = "paired by two fields"
    interleaved = "interleaved"
    local = "blocked within each rank"
    blocked = "blocked over the whole vector"


class Paired(Layout):
    """Unknown ``k`` is ``x[first[k]] + i x[second[k]]``, and likewise its equation.

    The second equation of a pair may have either sign, so the skew form, the symmetric one and Dirichlet rows are all
    the same to it. A swap of rows makes the matrix imaginary, and is turned back. The indices need not be this rank's.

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
        indices = PETSc.IS().createGeneral(side_by_side.astype(PETSc.IntType), comm)
        self._scatter = PETSc.Scatter().create(self._flat, indices, self._pairs, None)
        indices.destroy()
        self._signs = np.ones(len(first))
        self._turn = 1 + 0j
        self._turn_is_known = False

    def destroy(self) -> None:
        for thing in (self._scatter, self._pairs, self._flat):
            thing.destroy()

    def _gathered(self, values: np.ndarray) -> np.ndarray:
        self._flat.setArray(values)
        self._scatter.scatter(self._flat, self._pairs)
        return self._pairs.array_r

    def _scattered(self, pairs: np.ndarray) -> np.ndarray:
        self._pairs.setArray(pairs)
        self._scatter.scatter(self._pairs, self._flat, mode=PETSc.ScatterMode.REVERSE)
        return self._flat.array_r

    def read(self, vec: Vec, space: Space, transposed: bool) -> list[np.ndarray]:
        pairs = self._gathered(vec.array_r)
        real_vectors = [pairs] if IS_REAL else [pairs.real, pairs.imag]
        parts = [np.array(values).view(complex) for values in real_vectors]
        for part in parts:
            if space is Space.EQUATIONS:
                part.imag *= self._signs
                part *= self._turn
            if transposed:  # The transpose of the real form is that of the adjoint.
                np.conjugate(part, out=part)
        return parts

    def write(self, parts: Sequence[np.ndarray], vec: Vec, space: Space, transposed: bool) -> None:
        if transposed:
            parts = [part.conj() for part in parts]
        if space is Space.EQUATIONS:
            parts = [part * self._turn.conjugate() for part in parts]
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
                image = product.times(z) / self._turn
                turned_image = product.times(-1j * z) / self._turn
                found.append([image.real, image.imag, turned_image.real])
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
        fourier = FourierMatrix.of(mat, counter) if IS_REAL else None
        return fourier or super().multiplier(mat, counter)

    def _complex_rows(self, host: Matrix) -> sp.csr_matrix:
        """The first equation of a pair is ``Re(A) x - Im(A) y``. It goes to the rank that has the pair."""
        targets, rows = self._first_equations(host)
        if self.ranks.mpi is not None:
            cuts = np.searchsorted(targets, self.ranges)
            outgoing = [(targets[a:b], rows[a:b]) for a, b in zip(cuts[:-1], cuts[1:], strict=True)]
            arrived_targets, arrived_rows = zip(*self.ranks.mpi.alltoall(outgoing), strict=True)
            rows = sp.vstack(arrived_rows, "csr")[np.argsort(np.concatenate(arrived_targets))]
        if not self._turn_is_known:  # The first matrix decides.
            imaginary = self.ranks.sum(np.abs(rows.data.imag) > np.abs(rows.data.real))
            self._turn = 1j if 2 * imaginary > self.ranks.sum(rows.nnz) else 1 + 0j
            self._turn_is_known = True
        return rows * self._turn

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
