"""Helmholtz matrices as other people build them, in SciPy's format. The benchmarks and the tests share them."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp

from petsc_fci.driver.problems.assembly import distribute
from petsc_fci.driver.problems.helmholtz import Helmholtz
from petsc_fci.runtime import Comm, Mat, PETSc, Vec


def to_petsc(matrix: Any, comm: Comm = None, local: int | None = None) -> Mat:
    return distribute(sp.csr_matrix(matrix), PETSc.COMM_WORLD if comm is None else comm, local)


def to_vec(mat: Mat, values: np.ndarray) -> Vec:
    vec = mat.createVecLeft()
    vec.array[:] = values[slice(*vec.getOwnershipRange())]
    return vec


def _along(shape: Sequence[int], axis: int, block: Any, others: Sequence[Any] | None = None) -> Any:
    others = others or [sp.identity(length) for length in shape]
    return reduce(sp.kron, [block if k == axis else others[k] for k in range(len(shape))])


def _difference(length: int) -> Any:
    """Return the differences across the ``length + 1`` cell faces, with zeros outside."""
    return sp.diags([-1.0, 1.0], [-1, 0], (length + 1, length))


def finite_differences(shape: Sequence[int], ppw: float = 9, width: int | None = None, density: float = 1) -> Any:
    """Return the paper's matrix. With ``density``, the lower half is that much denser."""
    problem = Helmholtz.paper("fd", shape, ppw, width)
    stiffness = 0
    for axis, length in enumerate(shape):
        faces = [size + (k == axis) for k, size in enumerate(shape)]
        buoyancy = np.where(np.indices(faces)[0] > shape[0] // 2, 1 / density, 1.0).ravel()
        gradient = _along(shape, axis, _difference(length))
        stiffness += gradient.T @ sp.diags(buoyancy) @ gradient
    buoyancy = np.where(np.indices(shape)[0] > shape[0] // 2, 1 / density, 1.0)
    return sp.csr_matrix(stiffness / problem.kh**2 - sp.diags((buoyancy * problem.potential(slice(None))).ravel()))


def _stretch(position: np.ndarray, thickness: float, wavenumber: float) -> np.ndarray:
    """Return the stretching of a quadratic PML inside the unit interval, for a reflection of 1e-4."""
    depth = np.maximum(np.abs(position - 0.5) - (0.5 - thickness), 0) / thickness
    return 1 + 1j * 1.5 * np.log(1e4) / (thickness * wavenumber) * depth**2


def finite_differences_pml(shape: Sequence[int], symmetric: bool, ppw: float = 10, width: int = 8) -> Any:
    kh, blocks, masses = 2 * np.pi / ppw, [], []
    for length in shape:
        nodes, faces = np.arange(1, length + 1) / (length + 1), (np.arange(length + 1) + 0.5) / (length + 1)
        at_nodes, at_faces = (_stretch(x, (width + 1) / (length + 1), kh * (length + 1)) for x in (nodes, faces))
        blocks.append(_difference(length).T @ sp.diags(1 / at_faces) @ _difference(length))
        masses.append(sp.diags(at_nodes))
    mass = reduce(sp.kron, masses)
    slowness = sp.diags(Helmholtz.paper("fd", shape).slowness(slice(None)).ravel())
    matrix = sum(_along(shape, axis, block, masses) for axis, block in enumerate(blocks)) - kh**2 * mass @ slowness
    return sp.csr_matrix(matrix if symmetric else sp.diags(1 / mass.diagonal()) @ matrix)


def finite_elements(
    cells: int, dimension: int, degree: int, wavelengths: float, boundary: str = "impedance", grading: float = 1,
    speed: Callable[[np.ndarray], Any] = lambda x: 1.0, loss: float = 0,
) -> tuple[Any, np.ndarray]:  # fmt: skip
    """Return a scikit-fem matrix on the unit square or cube, and the load of a small source off the centre.

    ``boundary`` is ``impedance``, ``pml`` or ``hard``. Cell sizes follow the power ``grading`` of the position.
    """
    import skfem

    axis, k = np.linspace(0, 1, cells + 1) ** grading, 2 * np.pi * wavelengths
    cell = {2: "Tri", 3: "Tet"}[dimension]
    mesh = getattr(skfem, f"Mesh{cell}").init_tensor(*[axis] * dimension)
    element = getattr(skfem, f"Element{cell}P{degree}")()
    basis = skfem.Basis(mesh, element)

    def volume(u: Any, v: Any, w: Any) -> Any:
        s = _stretch(w.x, 0.15, k) if boundary == "pml" else np.ones((dimension, 1, 1))
        return np.prod(s, axis=0) * (
            (u.grad * v.grad / s**2).sum(axis=0) - (1 + 1j * loss) * (k / speed(w.x)) ** 2 * u * v
        )

    matrix = skfem.BilinearForm(volume, dtype=complex).assemble(basis)
    if boundary == "impedance":
        surface = skfem.BilinearForm(lambda u, v, w: k / speed(w.x) * u * v)
        matrix = matrix - 1j * surface.assemble(skfem.FacetBasis(mesh, element))
    load = skfem.LinearForm(lambda v, w: np.exp(-((w.x - 0.43) ** 2).sum(axis=0) * cells**2) * v).assemble(basis)
    return sp.csr_matrix(matrix), load.astype(complex)


def layers(shape: Sequence[int]) -> np.ndarray:
    """Return speeds in m/s for six gently dipping layers, from 1500 at the top to 4000. Depth is the first axis."""
    depth, *across = np.ix_(*(np.linspace(0, 1, length) for length in shape))
    level = depth + sum(0.04 * np.sin(2 * np.pi * position) for position in across)
    return 1500.0 + 500 * np.clip(np.floor(6 * level), 0, 5)


def to_dense(mat: Mat, values: np.ndarray) -> Mat:
    """Return the columns of an array as a dense Mat that is laid out like ``mat``."""
    block = PETSc.Mat().createDense((mat.getSizes()[0], (None, values.shape[1])), comm=mat.getComm())
    block.setUp()
    block.getDenseArray()[:] = values[slice(*mat.getOwnershipRange())]
    block.assemble()
    return block


def stretched_grid(
    shape: Sequence[int], widths: Sequence[tuple[int, int]], multiplied: bool = False, power: float = 2,
    kappa: float = 1, density: float = 1, phases: Sequence[complex] = (0, 0, 0), ppw: float = 10, average: float = 0,
) -> Any:  # fmt: skip
    """Return a layered medium whose axes end in so many points of PML, then a Dirichlet condition.

    An axis with a Bloch phase is periodic. With ``average``, 1/12 for fourth order, the stencil is compact.
    """
    kh, stiffness, stretches, means = 2 * np.pi / ppw, 0, [], []
    for length, (low, high), phase in zip(shape, widths, phases, strict=False):
        x = np.arange(-0.5, length, 0.5)
        depth = np.maximum((low - x) / (low + 1) * (low > 0), (x - length + 1 + high) / (high + 1) * (high > 0))
        profile = np.maximum(depth, 0) ** power * (depth > 0)
        stretches.append(1 + (kappa - 1 + 4.5j * (power + 1) / (kh * max(low, high, 1))) * profile)
        wrap = sp.eye(length, k=1) + phase * sp.eye(length, k=1 - length)
        means.append(sp.identity(length) * (1 - 2 * average) + average * (wrap + wrap.conj().T))
    rho = 1 + (density - 1) * np.random.default_rng(0).random(shape)
    for axis, (length, s, phase) in enumerate(zip(shape, stretches, phases, strict=False)):
        step = _difference(length).tolil().astype(complex)
        if phase:
            step[-1, 0], step[0, 0] = phase, 0
        gradient, middles = _along(shape, axis, step), _along(shape, axis, sp.diags(1 / s[::2]))
        buoyancy = sp.diags((abs(gradient) @ np.ones(rho.size)) / np.maximum(abs(gradient) @ rho.ravel(), 1e-300))
        line = _along(shape, axis, sp.diags(1 / s[1::2])) @ gradient.conj().T @ buoyancy @ middles @ gradient
        stiffness += _along(shape, axis, sp.identity(length), means) @ line
    speed = layers(shape)
    matrix = stiffness - reduce(sp.kron, means) @ sp.diags((kh * speed.min() / speed).ravel() ** 2 / rho.ravel())
    matrix = sp.csr_matrix(reduce(sp.kron, [sp.diags(s[1::2]) for s in stretches]) @ matrix if multiplied else matrix)
    matrix.eliminate_zeros()
    return matrix


def bricks(cells: Sequence[int], kind: str, ppw: float = 12) -> tuple[Any, np.ndarray]:
    """Return trilinear elements, and a point load. The first axis ends in what ``kind`` names.

    That is an ``impedance``, a ``flow`` at Mach 0.3 with open ends, a ``port`` for one mode, a ``porous`` layer, or a
    steel ``plate``. The plate and its water are in SI units. An ``elastic`` solid has a PML all round.
    """
    k = 2 * np.pi / ppw

    def line(count: int, h: Any = 1.0, weight: Any = 1.0) -> tuple[Any, Any, Any]:
        """Return the stiffness, the mass, and the integrals of ``u' v``."""
        slope, size = sp.diags([-1.0, 1.0], [0, 1], (count, count + 1)), np.ones(count)
        mean, volume = abs(slope) / 2, sp.diags(size * weight * h)
        return (
            slope.T @ sp.diags(size * weight / h) @ slope,
            mean.T @ volume @ mean + slope.T @ volume @ slope / 12,
            mean.T @ slope,
        )

    def term(lines: Sequence[tuple], chosen: dict[int, Any]) -> Any:
        return reduce(sp.kron, [chosen.get(axis, each[1]) for axis, each in enumerate(lines)])

    def laplacian(lines: Sequence[tuple]) -> Any:
        return sum(term(lines, {axis: each[0]}) for axis, each in enumerate(lines))

    def solid(lines: Sequence[tuple], lame: complex, shear: complex, inertia: float) -> Any:
        mixed = [
            [term(lines, {i: lines[i][0]} if i == j else {i: lines[i][2].T, j: lines[j][2]}) for j in range(3)]
            for i in range(3)
        ]
        blocks = sp.bmat([[lame * mixed[i][j] + shear * mixed[j][i] for j in range(3)] for i in range(3)])
        return blocks + sp.block_diag([shear * laplacian(lines) - inertia * term(lines, {})] * 3)

    lines, ends = (
        [line(count) for count in cells],
        [sp.diags(1.0 * (np.arange(cells[0] + 1) == at)) for at in (0, cells[0])],
    )
    matrix = laplacian(lines) - k**2 * term(lines, {})
    if kind == "impedance":
        matrix = matrix - 1j * k * term(lines, {0: ends[1]})
    elif kind == "flow":
        matrix = matrix - term(
            lines, {0: 0.09 * lines[0][0] + 1j * k * (0.3 * (lines[0][2] - lines[0][2].T) + sum(ends))}
        )
    elif kind == "port":
        mode = np.kron(lines[1][1] @ np.cos(np.linspace(0, np.pi, cells[1] + 1)), lines[2][1] @ np.ones(cells[2] + 1))
        matrix = matrix - 2j * k * sp.kron(ends[1], np.outer(mode, mode) / (cells[1] * cells[2]))
    elif kind == "porous":
        wool = np.arange(cells[0]) >= 0.85 * cells[0]
        density, modulus = (
            [line(cells[0], 1.0, np.where(wool, 1 / value, 1)), *lines[1:]] for value in (1.8 + 2.4j, 0.8 - 0.15j)
        )
        matrix = laplacian(density) - k**2 * term(modulus, {})
    elif kind == "elastic":
        matrix = solid([line(n, _stretch((np.arange(n) + 0.5) / n, 0.25, k * n / 1.3)) for n in cells], 1, 1, k**2)
    else:
        h, omega = 0.01, k * 1480 / 0.01
        plate, wet = [line(3, h), *(line(n, h) for n in cells[1:])], sp.eye(4, cells[0] + 1, -3)
        coupling = sp.kron(np.eye(3, 1), term(plate, {0: wet}))
        water = h * (matrix - 1j * k * term(lines, {0: ends[1]}))
        steel = solid(plate, 1.15e11 - 1e9j, 7.7e10 - 8e8j, 7850 * omega**2)
        matrix = sp.bmat([[steel, coupling], [1000 * omega**2 * coupling.T, water]])
    load = np.zeros(matrix.shape[0], complex)
    load[
        np.ravel_multi_index([0 if kind == "plate" else cells[0] // 3, cells[1] // 3, cells[2] // 2], np.add(cells, 1))
    ] = 1
    matrix = sp.csr_matrix(matrix)
    matrix.eliminate_zeros()
    return matrix, load


def first_order(cells: int, ppw: float = 10) -> tuple[Any, np.ndarray]:
    """Return pressure and velocity on a staggered grid, in SI units for water, with a sponge, and a point source."""
    shape, h, omega = (cells,) * 3, 0.01, 2 * np.pi * 1480 / (ppw * 0.01)
    gradient = sp.vstack([_along(shape, axis, _difference(cells)) for axis in range(3)]) / h
    compliance = Helmholtz.paper("fd", shape).potential(slice(None)).ravel() / (1000 * 1480**2)
    matrix = sp.bmat(
        [[-1j * omega * sp.diags(compliance), -gradient.T], [gradient, -1000j * omega * sp.identity(gradient.shape[0])]]
    )
    return sp.csr_matrix(matrix), np.eye(1, matrix.shape[0], np.ravel_multi_index((cells // 2,) * 3, shape))[0] + 0j


def real_form(matrix: Any, form: str) -> Any:
    """Return a complex matrix as 2 x 2 real blocks: ``skew``, ``symmetric``, its rows ``swapped``, or ``conjugate``."""
    re, im = matrix.real, matrix.imag
    blocks = {"skew": [[re, -im], [im, re]], "symmetric": [[re, -im], [-im, -re]], "swapped": [[im, re], [re, -im]]}
    found = sp.bmat(blocks.get(form, [[re, im], [-im, re]]), "csr")
    found.eliminate_zeros()
    return found
