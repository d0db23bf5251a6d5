"""Finite elements on a graded mesh whose vertices have been shaken, from scikit-fem, with every zero stored."""

from functools import cache

import numpy as np
import scipy.sparse as sp
import skfem
from skfem.helpers import curl, ddot, div, dot, grad, sym_grad

from petsc_fci.linalg.creation import create_aij
from petsc_fci.runtime import PETSc


@cache
def mesh_of(*cells):
    """Return tetrahedra or triangles in a box whose first side is 1."""
    axes = [np.linspace(0, 1, count + 1) ** 1.25 * count / cells[0] for count in cells]
    regular = (skfem.MeshTet if len(cells) == 3 else skfem.MeshTri).init_tensor(*axes)
    points = regular.p.copy()
    inner = regular.interior_nodes()
    points[:, inner] += np.random.default_rng(0).uniform(-0.12, 0.12, (len(cells), len(inner))) / cells[0]
    return type(regular)(points, regular.t)


def assembled(basis, volume, surface=None):
    """Return a matrix with the pattern of whole cells."""
    matrix = skfem.BilinearForm(volume, dtype=complex).assemble(basis)
    if surface is not None:
        outlet = basis.boundary(basis.mesh.facets_satisfying(lambda x: x[0] > 0.999))
        matrix = matrix + skfem.BilinearForm(surface, dtype=complex).assemble(outlet)
    return on_pattern(matrix, basis)


def on_pattern(matrix, basis):
    dofs = basis.element_dofs
    rows, columns = (each.ravel() for each in np.broadcast_arrays(dofs[:, None], dofs[None]))
    entries = matrix.tocoo()
    values = np.append(entries.data, np.zeros(len(rows)))
    return sp.csr_matrix((values, (np.append(entries.row, rows), np.append(entries.col, columns))), matrix.shape)


def inlet(basis):
    return basis.get_dofs(lambda x: x[0] < 1e-9).all()


@cache
def acoustics(cells=(8, 5, 4), wavenumber=5.0, layer=0.0):
    """Return a duct on quadratic elements and its basis. It ends in an impedance, or in a PML of some strength."""
    mesh = mesh_of(*cells)
    basis = skfem.Basis(mesh, skfem.ElementTetP2() if len(cells) == 3 else skfem.ElementTriP2())

    def volume(p, q, w):
        s = 1 + 1j * layer * np.maximum(w.x[0] - 0.6, 0) / 0.4
        return s * (dot(grad(p), grad(q)) + (s**-2 - 1) * grad(p)[0] * grad(q)[0] - wavenumber**2 * p * q)

    return assembled(basis, volume, None if layer else lambda p, q, w: -1j * wavenumber * p * q), basis


@cache
def solid(cells=(6, 3, 3)):
    """Return a lossy block of steel on quadratic elements, in SI units, and its basis."""
    basis = skfem.Basis(mesh_of(*cells), skfem.ElementVector(skfem.ElementTetP2()), intorder=3)

    def volume(u, v, w):
        stiffness = 1.1e11 * div(u) * div(v) + 1.6e11 * ddot(sym_grad(u), sym_grad(v))
        return (1 - 0.02j) * stiffness - 7800 * 9e3**2 * dot(u, v)

    return assembled(basis, volume), basis


@cache
def maxwell(cells=(7, 6, 5)):
    """Return a lossy cavity on edge elements, its basis, and the discrete gradient."""
    mesh = mesh_of(*cells)
    basis = skfem.Basis(mesh, skfem.ElementTetN0())
    matrix = assembled(basis, lambda e, v, w: dot(curl(e), curl(v)) - (12 + 3j) * dot(e, v))
    rows = np.tile(np.arange(mesh.nedges), 2)
    return matrix, basis, sp.csr_matrix((np.repeat([-1.0, 1.0], mesh.nedges), (rows, mesh.edges.ravel())))


def linear_inside(basis):
    """Return the embedding of the linear elements in the quadratic ones."""
    mesh = basis.mesh
    rows = np.concatenate([basis.nodal_dofs.ravel(), basis.edge_dofs.ravel(), basis.edge_dofs.ravel()])
    columns = np.concatenate([basis.nodal_dofs.ravel(), *(basis.nodal_dofs[:, end].ravel() for end in mesh.edges)])
    weights = np.where(np.arange(len(rows)) < basis.nodal_dofs.size, 1, 0.5)
    return sp.csr_matrix((weights, (rows, columns)))


def hierarchical(matrix, basis):
    """Return the same elements with hats at the vertices, and small bubbles on the edges."""
    bubbles = -0.3 * sp.identity(basis.N, format="csr")[:, basis.nodal_dofs.size :]
    change = sp.hstack([linear_inside(basis), bubbles])
    return on_pattern(change.T @ matrix @ change, basis)


def constrained(matrix, fixed, how):
    """The ``fixed`` unknowns are ``kept``, ``removed``, zeroed only in their ``rows``, or given a ``penalty``."""
    is_fixed = np.isin(np.arange(matrix.shape[0]), fixed)
    if how == "removed":
        return matrix[~is_fixed][:, ~is_fixed]
    entries = matrix.tocoo(copy=True)
    if how != "penalty":
        entries.data[is_fixed[entries.row] | (is_fixed[entries.col] & (how == "kept"))] = 0
    entries.data[is_fixed[entries.row] & (entries.row == entries.col)] = 1e30 if how == "penalty" else 1
    return entries.tocsr()


def renumbered(matrix, order):
    return matrix[order][:, order].sorted_indices()


def in_real_blocks(matrix):
    """Return the interleaved real form, with every zero stored."""
    re, im = matrix.data.real, matrix.data.imag
    blocks = np.stack([re, -im, im, re], axis=1).reshape(-1, 2, 2)
    return sp.bsr_matrix((blocks, matrix.indices, matrix.indptr), 2 * np.array(matrix.shape)).tocsr()


def to_tall(matrix, comm=PETSc.COMM_WORLD):
    """Return a Mat of any shape, split in a way of its own."""
    matrix = sp.csr_matrix(matrix).sorted_indices()
    cuts = matrix.shape[0] * np.arange(comm.size + 1) ** 2 // comm.size**2
    rows = matrix[cuts[comm.rank] : cuts[comm.rank + 1]]
    return create_aij(rows, ((rows.shape[0], matrix.shape[0]), (None, matrix.shape[1])), comm)
