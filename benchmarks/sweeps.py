"""Loops around one KSP, on quadratic tetrahedra. The matrix at a wavenumber ``k`` is ``K - k**2 M - ik C``."""

from collections.abc import Iterator
from time import perf_counter
from typing import Any

import gallery
import numpy as np
import scipy.sparse as sp

from petsc_fci.runtime import KSP, Mat

System = tuple[np.ndarray, np.ndarray]  # The values of a matrix, and a right-hand side.


def _unit_cube(cells: int) -> tuple[list[Any], np.ndarray]:
    import skfem

    mesh = skfem.MeshTet.init_tensor(*[np.linspace(0, 1, cells + 1)] * 3)
    basis = skfem.Basis(mesh, skfem.ElementTetP2())
    product = skfem.BilinearForm(lambda u, v, w: u * v)
    stiffness = skfem.BilinearForm(lambda u, v, w: (u.grad * v.grad).sum(axis=0)).assemble(basis)
    walls = product.assemble(skfem.FacetBasis(mesh, basis.elem))
    centre = np.array([0.3, 0.4, 0.45])[:, None, None]
    load = skfem.LinearForm(lambda v, w: np.exp(-((w.x - centre) ** 2).sum(axis=0) * cells**2) * v).assemble(basis)
    return [stiffness, product.assemble(basis), walls], load + 0j


def _on_mesh(name: str, n: int) -> tuple[list[Any], np.ndarray]:
    """Recover the three terms from the matrices at two wavenumbers."""
    import meshes

    first, second = (getattr(meshes, name)(n, wavenumber=k) for k in (1.0, 2.0))
    mass = (first.matrix - second.matrix).real / 3
    return [first.matrix.real + mass, mass, -first.matrix.imag], first.load


class Sweep:
    """``mesh`` is ``cube`` or a builder of meshes.py, and ``admittance`` a factor on what its walls absorb."""

    def __init__(self, mesh: str, n: int, admittance: float) -> None:
        terms, self._load = _unit_cube(n) if mesh == "cube" else _on_mesh(mesh, n)
        self._pattern = sp.csr_matrix(sum(map(abs, terms))).sorted_indices()
        rows, columns = self._pattern.nonzero()
        self._stiffness, self._mass, walls = (np.asarray(term.tocsr()[rows, columns]).ravel() for term in terms)
        self._walls = admittance * walls
        self.rows = len(self._load)

    def _values(self, k: float) -> np.ndarray:
        return self._stiffness - k**2 * self._mass - 1j * k * self._walls

    def systems(self, kind: str, low: float, high: float, count: int) -> Iterator[System]:
        """Yield ``frequencies`` in order, or unrelated ``sources`` or ``matrices``."""
        generator = np.random.default_rng(0)
        for k in np.linspace(low, high, count):
            if kind == "frequencies":
                yield self._values(k), self._load
            else:
                k = high if kind == "sources" else generator.uniform(low, high)
                yield self._values(k), np.eye(1, self.rows, generator.integers(self.rows))[0] + 0j

    def matrix(self) -> Mat:
        return gallery.to_petsc(self._pattern.astype(complex))

    def seconds(self, ksp: KSP, systems: Iterator[System], rtol: float) -> Iterator[float]:
        """Yield the time of each solve, without the assembly. Each must meet the tolerance."""
        mat = ksp.getOperators()[0]
        x = mat.createVecRight()
        ksp.setTolerances(rtol)
        latest = None
        for values, load in systems:
            if latest is None or not np.array_equal(values, latest):
                mat.setValuesCSR(self._pattern.indptr, self._pattern.indices, values)
                mat.assemble()
            latest, b = values, gallery.to_vec(mat, load)
            start = perf_counter()
            ksp.solve(b, x)
            seconds = perf_counter() - start
            if (b - mat * x).norm() > 1.001 * rtol * b.norm():
                raise RuntimeError("a solve has missed its tolerance")
            yield seconds
