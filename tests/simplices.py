"""Nodal and edge elements on triangles and tetrahedra. Every zero of a cell's matrix is stored.

Run as a program, it writes the specimens that ``-precompile`` solves.
"""

from collections.abc import Callable, Sequence
from itertools import combinations, combinations_with_replacement, permutations, product
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import Polynomial

from petsc_fci.driver.problems.specimens import ELEMENTS

# A basis function, given the barycentric coordinates and their gradients: its values, and its gradients or curls.
Shape = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


class Simplices(NamedTuple):
    """A row for each point, and one for the vertices of each cell."""

    points: np.ndarray
    cells: np.ndarray


class Forms(NamedTuple):
    stiffness: sp.csr_matrix
    mass: sp.csr_matrix

    def at(self, squared_wavenumber: complex) -> sp.csr_matrix:
        """Return the stiffness less a multiple of the mass."""
        matrix = self.stiffness.astype(complex)
        matrix.data -= squared_wavenumber * self.mass.data
        return matrix


def box(counts: Sequence[int]) -> Simplices:
    """Return unit squares or cubes, each cut along its diagonal."""
    numbers = np.arange(np.prod(np.add(counts, 1))).reshape(np.add(counts, 1))
    origins = numbers[tuple(slice(count) for count in counts)].reshape(-1, 1)
    strides = np.array(numbers.strides) // numbers.itemsize
    cells = [origins + np.cumsum([0, *path]) for path in permutations(strides)]
    return Simplices(np.indices(numbers.shape, float).reshape(len(counts), -1).T, np.concatenate(cells))


def lagrange(mesh: Simplices, order: int) -> Forms:
    """Return the Laplacian on evenly spaced nodes. A node goes by the vertices whose mean it is."""
    corners = range(mesh.cells.shape[1])

    def shape(node: tuple[int, ...]) -> Shape:
        factors = [_vanishing_before(node.count(corner), order) for corner in corners]

        def evaluate(coordinates: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values = np.array([factor(each) for factor, each in zip(factors, coordinates, strict=True)])
            slopes = [factors[k].deriv()(coordinates[k]) * np.delete(values, k, 0).prod(axis=0) for k in corners]
            derivatives = np.einsum("kq,kcd->cqd", slopes, gradients)
            return np.broadcast_to(values.prod(axis=0)[:, None], (*derivatives.shape[:2], 1)), derivatives

        return evaluate

    nodes = list(combinations_with_replacement(corners, order))
    return _assemble(mesh, order, nodes, [shape(node) for node in nodes])


def _vanishing_before(count: int, order: int) -> Polynomial:
    """Return the polynomial that is one at the node with this index on an edge, and zero at the earlier ones."""
    polynomial = Polynomial([1.0])
    for index in range(count):
        polynomial *= Polynomial([-index, order]) / (index + 1)
    return polynomial


def nedelec(mesh: Simplices, order: int) -> Forms:
    """Return the curl of a curl on tetrahedra: Whitney's functions, times a barycentric coordinate at second order."""

    def shape(first: int, second: int, *factor: int) -> Shape:
        def evaluate(coordinates: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            at, along = coordinates[:, None, :, None], gradients[:, :, None]
            values = at[first] * along[second] - at[second] * along[first]
            curls = np.broadcast_to(2 * np.cross(along[first], along[second]), values.shape)
            for corner in factor:
                values, curls = at[corner] * values, at[corner] * curls + np.cross(along[corner], values)
            return values, curls

        return evaluate

    names: list[tuple[int, ...]] = list(combinations(range(4), 2))
    if order > 1:
        names = [(*edge, corner) for edge, corner in product(names, range(4)) if corner >= edge[0]]
    return _assemble(mesh, order, names, [shape(*name) for name in names])


def _assemble(mesh: Simplices, order: int, names: Sequence[tuple[int, ...]], shapes: Sequence[Shape]) -> Forms:
    """Each function is named by some corners of its cell. Those that are named by the same vertices are one."""
    cells = np.sort(mesh.cells, axis=1)
    _, unknowns = np.unique(cells[:, names].reshape(-1, len(names[0])), axis=0, return_inverse=True)
    unknowns = unknowns.reshape(len(cells), -1)
    rows, columns = (each.ravel() for each in np.broadcast_arrays(unknowns[:, :, None], unknowns[:, None]))

    corners = np.concatenate([np.ones((*cells.shape, 1)), mesh.points[cells]], axis=2)
    gradients = np.linalg.inv(corners)[:, 1:].transpose(2, 0, 1)
    coordinates, weights = _quadrature(mesh.points.shape[1], order + 2)
    roots = np.sqrt(np.outer(np.abs(np.linalg.det(corners)), weights))[:, :, None]

    def gram(functions: Sequence[np.ndarray]) -> sp.csr_matrix:
        samples = np.stack([(roots * each).reshape(len(cells), -1) for each in functions], axis=1)
        return sp.csr_matrix(((samples @ samples.swapaxes(1, 2)).ravel(), (rows, columns)))

    values, derivatives = zip(*(shape(coordinates, gradients) for shape in shapes), strict=True)
    return Forms(gram(derivatives), gram(values))


def _quadrature(dimension: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return barycentric coordinates and weights, from Gauss's rule on a cube that is collapsed onto the simplex."""
    nodes, line_weights = np.polynomial.legendre.leggauss(count)
    coordinates = []
    left = weights = np.ones(count**dimension)
    for index in np.indices((count,) * dimension).reshape(dimension, -1):
        weights = weights * left * line_weights[index] / 2
        coordinates.append(left * (1 + nodes[index]) / 2)
        left = left - coordinates[-1]
    return np.array([*coordinates, left]), weights


def specimens() -> dict[str, sp.csr_matrix]:
    forms = {
        "nodal_1": lagrange(box((6, 6, 6)), 1),
        "nodal_2": lagrange(box((12, 12)), 2),
        "nodal_3": lagrange(box((4, 4, 4)), 3),
        "edge_1": nedelec(box((5, 5, 5)), 1),
        "edge_2": nedelec(box((4, 4, 4)), 2),
    }
    return {name: each.at(0.36 + 0.18j) for name, each in forms.items()}


if __name__ == "__main__":
    for name, matrix in specimens().items():
        sp.save_npz(ELEMENTS / name, matrix)
