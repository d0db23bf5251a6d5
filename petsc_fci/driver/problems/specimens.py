"""A small matrix of each kind that has kernels of its own, in SciPy's format. Lengths are in cells."""

from collections.abc import Sequence
from functools import reduce
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

_WAVENUMBER = 0.6
_STRETCH = 3j  # At the outer end of a layer.
_DAMPING = 0.5j
_SPOKE = 1e-7
ELEMENTS = Path(__file__).with_name("elements")


def _kron(factors: Sequence[Any]) -> Any:
    return reduce(sp.kron, factors)


def _along(axis: int, line: Any, others: Sequence[Any]) -> Any:
    return _kron([line if k == axis else other for k, other in enumerate(others)])


def _stretching(count: int, layers: bool) -> np.ndarray:
    depth = np.maximum(2 * np.abs(np.linspace(-1, 1, count)) - 1, 0)
    stretch = _STRETCH if layers else 0j
    return 1 + stretch * depth**2


def _mass(layers: bool) -> complex:
    """Without layers, the medium itself absorbs."""
    return 1 + 0j if layers else 1 + _DAMPING


def grid(shape: Sequence[int], layers: bool = False, density: bool = False, phase: complex = 0) -> Any:
    """Return five or seven points, with a PML or with damping. With a Bloch ``phase`` the last axis is periodic."""
    identities = [sp.identity(length) for length in shape]
    matrix = -(_WAVENUMBER**2) * _mass(layers) * _kron(identities)
    for axis, length in enumerate(shape):
        is_periodic = bool(phase) and axis == len(shape) - 1
        stretch = _stretching(2 * length + 1, layers and not is_periodic)
        weights = np.linspace(1, 2 if density else 1, length + 1) / stretch[::2]
        difference = sp.diags([-1.0, 1.0], [-1, 0], (length + 1, length))
        line = sp.diags(1 / stretch[1::2]) @ difference.T @ sp.diags(weights) @ difference
        if is_periodic:
            line = line - sp.diags([phase, np.conj(phase)], [1 - length, length - 1], line.shape)
        matrix = matrix + _along(axis, line, identities)
    return sp.csr_matrix(matrix)


def compact_grid(shape: Sequence[int], layers: bool = False) -> Any:
    """Return nine or 27 points, with damping and perhaps a PML."""
    means = [sp.diags([1 / 12, 10 / 12, 1 / 12], [-1, 0, 1], (length, length)) for length in shape]
    matrix = -(_WAVENUMBER**2) * (_kron(means) + _DAMPING * sp.identity(np.prod(shape)))
    for axis, length in enumerate(shape):
        line = sp.diags(_stretching(length, layers) ** -2) @ sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (length, length))
        matrix = matrix + _along(axis, line, means)
    return sp.csr_matrix(matrix)


def scrambled(matrix: Any) -> Any:
    """Return a matrix in an order that hides its grid."""
    order = np.random.default_rng(0).permutation(matrix.shape[0])
    return matrix[order][:, order]


def ring(size: int) -> Any:
    """Return a cyclic shift, whose eigenvalues surround the origin. Of the iterations, only Kaczmarz's solves it."""
    return sp.csr_matrix(sp.eye(size, k=1) + sp.eye(size, k=1 - size), dtype=complex)


def with_hub(matrix: Any) -> Any:
    """Return a matrix whose first unknown is weakly coupled to all others, as that of a port is to many."""
    spokes = sp.csr_matrix(np.full((1, matrix.shape[0]), _SPOKE))
    spokes.resize(matrix.shape)
    return sp.csr_matrix(matrix + spokes + spokes.T)


def yee(cells: int, layers: bool, metal: bool = False) -> Any:
    """Return the curl of a curl in a box of conductors, with a PML or with damping."""
    stretch = _stretching(2 * cells + 1, layers)
    difference = sp.diags([-1.0, 1.0], [-1, 0], (cells, cells - 1))
    up = sp.diags(1 / stretch[1::2]) @ difference
    down = sp.diags(1 / stretch[2:-1:2]) @ difference.T
    nodes = sp.identity(cells - 1)
    edges = sp.identity(cells)
    curl: list[list[Any]] = [[None] * 3 for _ in range(3)]
    dual: list[list[Any]] = [[None] * 3 for _ in range(3)]
    for face, across, edge in permutations(range(3)):
        sign = 1 if (across - face) % 3 == 1 else -1
        others = [edges if axis == edge else nodes for axis in range(3)]
        curl[face][edge] = sign * _along(across, up, others)
        dual[edge][face] = sign * _along(across, down, others)
    stiffness = sp.bmat(dual) @ sp.bmat(curl)
    permittivity = np.full(stiffness.shape[0], _mass(layers))
    if metal:
        permittivity[len(permittivity) // 2] = -10 + 1j
    return sp.csr_matrix(stiffness - sp.diags(_WAVENUMBER**2 * permittivity))


def elastic(shape: Sequence[int], order: int) -> Any:
    """Return displacements on a staggered grid, of second or fourth order, with a PML."""
    weights = {2: [-1, 1], 4: [1 / 24, -9 / 8, 9 / 8, -1 / 24]}[order]
    identities = [sp.identity(length) for length in shape]
    ups, downs = [], []
    for axis, length in enumerate(shape):
        stretch = _stretching(2 * length, layers=True)
        difference = sp.diags(weights, 1 + np.arange(order) - order // 2, (length, length), dtype=float)
        ups.append(_along(axis, sp.diags(1 / stretch[1::2]) @ difference, identities))
        downs.append(_along(axis, sp.diags(1 / stretch[::2]) @ difference.T, identities))
    blocks = [[2 * up @ down for down in downs] for up in ups]
    for own, axis in np.ndindex(len(shape), len(shape)):
        blocks[own][own] += ups[axis] @ downs[axis] if axis == own else downs[axis] @ ups[axis]
    stiffness = sp.bmat(blocks)
    return sp.csr_matrix(stiffness - _WAVENUMBER**2 * sp.identity(stiffness.shape[0]))


def elements(name: str) -> Any:
    """Return a lossy box of finite elements, as ``tests/simplices.py`` has assembled it."""
    return sp.load_npz(ELEMENTS / f"{name}.npz")
