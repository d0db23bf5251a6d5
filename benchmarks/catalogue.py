"""Some seventy matrices of all kinds, each of which LU solves in about a second or a few. See regret.py."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import Any

import earth
import gallery
import numpy as np
import scipy.sparse as sp
from elasticity import Elastic
from maxwell import Maxwell, ball, waveguide
from scipy.spatial.distance import cdist

from petsc_fci.driver.problems.helmholtz import Helmholtz

System = tuple[Any, np.ndarray]


def _shot(matrix: Any) -> System:
    """Add a point source that lies on no plane of symmetry."""
    return matrix, np.eye(1, matrix.shape[0], int(0.4321 * matrix.shape[0]))[0] + 0j


def _sponge(*shape: int, **options: Any) -> System:
    return _shot(gallery.finite_differences(shape, **options))


def _pml(*shape: int, **options: Any) -> System:
    return _shot(gallery.stretched_grid(shape, [(7, 7)] * len(shape), **options))


def _mesh(name: str, *arguments: Any) -> System:
    case = getattr(import_module("meshes"), name)(*arguments)  # It needs gmsh and DOLFINx.
    return case.matrix, case.load


def layered(shape: tuple[int, ...], ppw: float) -> System:
    """Return six layers in a sponge, with so many points a wavelength in the slowest."""
    problem = Helmholtz.paper("fd", shape, ppw)
    speed = gallery.layers(shape)
    in_layers = replace(problem, slowness=lambda rows: (speed.min() / speed[rows]) ** 2)
    change = problem.potential(slice(None)) - in_layers.potential(slice(None))
    return _shot(gallery.finite_differences(shape, ppw) + sp.diags(change.ravel()))


def tree(size: int) -> System:
    """Return waves on a network of pipes without loops."""
    children = np.arange(1, size)
    parents = np.random.default_rng(0).integers(children)
    incidence = sp.identity(size, format="csr")[children] - sp.identity(size, format="csr")[parents]
    return _shot(incidence.T @ incidence - (0.4 + 0.002j) * sp.identity(size))


def boundary_integrals(size: int) -> System:
    """Return a dense matrix of the second kind, for points on a sphere."""
    points = np.random.default_rng(0).standard_normal((size, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    distances = np.linalg.norm(points[:, None] - points, axis=2) + np.eye(size)
    return _shot(sp.csr_matrix(np.eye(size) + np.exp(8j * distances) / (size * distances)))


def shuffled(system: System, columns: bool) -> System:
    """Return a system with its equations in a random order, and with ``columns`` its unknowns in the same."""
    matrix, load = system
    order = np.random.default_rng(0).permutation(len(load))
    matrix = sp.csr_matrix(matrix)[order]
    return matrix[:, order] if columns else matrix, load[order]


def modes(count: int, points: int) -> System:
    """Return many uncoupled strips, numbered point by point."""
    strip = gallery.stretched_grid((points, 4), [(5, 5), (0, 0)])
    return _shot(sp.kron(strip, sp.identity(count), "csr"))


def convected(n: int) -> System:
    """Return waves in a swirling flow, which no scaling makes symmetric."""
    matrix = gallery.finite_differences((n,) * 3)
    speed = sp.diags(0.3 * np.sin(0.37 * np.arange(n**3) / n))
    return _shot(matrix + speed @ (sp.eye(n**3, k=1) - sp.eye(n**3, k=-1)))


def control(n: int) -> System:
    """Return the optimality system of a Helmholtz equation, which is a saddle point."""
    state = gallery.finite_differences((n, n))
    weight = 0.01 * sp.identity(n * n)
    return _shot(sp.bmat([[weight, state.conj().T], [state, -weight]], "csr"))


def multipliers(n: int) -> System:
    """Return a box of linear elements, a tenth of whose nodes are tied in pairs by Lagrange multipliers."""
    matrix, load = gallery.finite_elements(n, 3, 1, 2)
    count = len(load) // 20
    nodes = sp.identity(len(load), format="csr")
    ties = nodes[:count] - nodes[-count:]
    return sp.bmat([[matrix, ties.T], [ties, None]], "csr"), np.r_[load, np.zeros(count)]


def fem_bem(n: int) -> System:
    """Return a grid whose outermost points are all coupled, as by boundary elements."""
    points = np.indices((n,) * 3).reshape(3, -1).T
    on_boundary = ((points == 0) | (points == n - 1)).any(axis=1)
    distances = cdist(points[on_boundary], points[on_boundary]) + 0.5
    trace = sp.identity(n**3, format="csr")[on_boundary]
    single_layer = sp.csr_matrix(np.exp(0.7j * distances) / (4 * np.pi * distances))
    return _shot(gallery.finite_differences((n,) * 3, width=0) - 2j * trace.T @ single_layer @ trace)


def condensed(n: int, wavenumber: float = 0.6) -> System:
    """Return the traces of a hybridised discontinuous Galerkin method on cubes, with constants in each cell."""
    stabilisation = -1j * wavenumber
    normals = np.kron(np.eye(3), [[-1], [1]])
    cell = normals @ normals.T + stabilisation * np.eye(6) - stabilisation**2 / (6 * stabilisation - wavenumber**2)
    corners = np.indices((n,) * 3).reshape(3, -1, 1)
    centres = 2 * corners + 1 + normals.T[:, None].astype(int)
    _, faces, sides = np.unique(np.ravel_multi_index(centres, (2 * n + 1,) * 3), False, True, True)
    gather = sp.identity(len(sides), format="csr")[faces.ravel()]
    return _shot(gather.T @ sp.kron(sp.identity(n**3), cell) @ gather + sp.diags(stabilisation * (sides == 1)))


_elements = gallery.finite_elements

CATALOGUE: dict[str, Callable[[], System]] = {
    "sponge": partial(_sponge, 36, 36, 36),
    "sponge, fine": partial(_sponge, 30, 34, 38, ppw=16),
    "sponge, coarse": partial(_sponge, 28, 28, 28, ppw=5),
    "sponge, density": partial(_sponge, 32, 32, 32, density=6),
    "sponge, slab": partial(_sponge, 8, 90, 90),
    "sponge, 2D": partial(_sponge, 300, 340),
    "cavity": partial(_sponge, 30, 31, 32, width=0),
    "cavity, 2D": partial(_sponge, 280, 250, width=0),
    "PML": partial(_pml, 36, 36, 36),
    "PML, multiplied": partial(_pml, 32, 34, 36, multiplied=True, density=3),
    "PML, 2D": partial(_pml, 260, 400),
    "PML, fine": partial(_pml, 32, 32, 32, ppw=30),
    "compact": partial(_pml, 30, 30, 30, ppw=5, average=1 / 12),
    "compact, flat": partial(_pml, 20, 44, 44, ppw=4.5, average=1 / 12),
    "compact, 2D": partial(_pml, 240, 300, ppw=5, average=1 / 12),
    "Bloch": lambda: _shot(gallery.stretched_grid((44, 22, 22), [(9, 9), (0, 0), (0, 0)], phases=(0, 1j, np.exp(2j)))),
    "flow": partial(convected, 32),
    "Yee, stretched": lambda: Maxwell.cube(22).problem(),
    "Yee, uniaxial": lambda: Maxwell.cube(24, "uniaxial").problem(),
    "Yee, sponge": lambda: Maxwell.cube(22, "sponge").problem(),
    "Yee, metal": lambda: Maxwell.cube(22, eps=ball(-12 + 1.2j), wavelength=40).problem(),
    "Yee, resonant": lambda: Maxwell.cube(22, eps=ball(12)).problem(),
    "Yee, low frequency": lambda: Maxwell.cube(20, "sponge", wavelength=2e4).problem(),
    "Yee, guide": lambda: waveguide(20).problem(),
    "Yee, shuffled": lambda: shuffled(Maxwell.cube(22, "uniaxial").problem(), columns=True),
    "first order": partial(gallery.first_order, 26),
    "duct": partial(gallery.bricks, (220, 13, 13), "impedance"),
    "duct, flow": partial(gallery.bricks, (200, 12, 12), "flow"),
    "duct, port": partial(gallery.bricks, (200, 12, 12), "port"),
    "porous room": partial(gallery.bricks, (30, 30, 30), "porous"),
    "solid, PML": partial(gallery.bricks, (20, 20, 20), "elastic"),
    "plate in water": partial(gallery.bricks, (23, 23, 23), "plate"),
    "P1 box": partial(_elements, 32, 3, 1, 3),
    "P1 box, thin cells": partial(_elements, 32, 3, 1, 2, grading=3),
    "P2 box": partial(_elements, 15, 3, 2, 3.5),
    "P2 box, PML": partial(_elements, 15, 3, 2, 3.5, "pml"),
    "P2 box, closed": partial(_elements, 15, 3, 2, 2, "hard", loss=1e-3),
    "P1 square, PML": partial(_elements, 280, 2, 1, 20, "pml"),
    "P3 square": partial(_elements, 80, 2, 3, 20),
    "cabin, P1": partial(_mesh, "linear_cabin", 24),
    "cabin, P2": partial(_mesh, "cabin", 12),
    "cabin, P2, high": partial(_mesh, "cabin", 12, 2, 30.0),
    "cabin, P3": partial(_mesh, "cubic_cabin", 8),
    "cabin, P2, small": partial(_mesh, "cabin", 7),
    "ball, P1": partial(_mesh, "antenna", 22, 1),
    "ball, P2": partial(_mesh, "antenna", 22, 2),
    "ball, P3": partial(_mesh, "antenna", 20, 3),
    "harbour": partial(_mesh, "harbour", 100),
    "flange": partial(_mesh, "flange", 10),
    "flange, hierarchical": partial(_mesh, "hierarchical_flange", 11),
    "flange, small": partial(_mesh, "flange", 5),
    "guides": partial(_mesh, "tee", 9),
    "lens": partial(_mesh, "lens", 15),
    "tree": partial(tree, 150_000),
    "dense": partial(boundary_integrals, 1500),
    "modes": partial(modes, 1000, 24),
    "control": partial(control, 150),
    "shuffled equations": lambda: shuffled(_sponge(26, 26, 26), columns=False),
    "shuffled PML": lambda: shuffled(_pml(32, 32, 32), columns=True),
    "shuffled, 2D": lambda: shuffled(_sponge(250, 250), columns=True),
    "multipliers": partial(multipliers, 26),
    "FEM-BEM": partial(fem_bem, 20),
    "condensed HDG": partial(condensed, 26),
    "lens, low frequency": partial(_mesh, "lens", 14, 0.02),
    "guides, small": partial(_mesh, "tee", 7),
    "layers, fine": partial(layered, (34, 36, 38), 16),
    "layers": partial(layered, (38, 38, 38), 9),
    "earth, slab": lambda: _shot(earth.acoustic((12, 50, 50), layer=5)),
    "earth": lambda: _shot(earth.acoustic((30, 30, 30))),
    "PML, symmetric, flat": lambda: _shot(gallery.finite_differences_pml((24, 44, 44), symmetric=True)),
    "PML, symmetric": lambda: _shot(gallery.finite_differences_pml((36, 36, 36), symmetric=True)),
    "layers, 2D": partial(layered, (280, 320), 9),
    "cabin, P1, fine": partial(_mesh, "fine_linear_cabin", 24),
    "layers, flat": partial(layered, (24, 48, 48), 12),
    "layers, tall": partial(layered, (60, 30, 30), 9),
    "elastic grid, VTI": lambda: Elastic((22, 26, 26), surface=False, thomsen=(0.2, 0.1, 0.1)).problem(),
    "elastic grid": lambda: Elastic((24, 25, 26), form="multiplied").problem(),
    "elastic grid, wide": lambda: Elastic((20, 20, 20), order=4, ppw=6, layer=5, sea=True).problem(),
    "elastic grid, sea": lambda: Elastic((26, 24, 24), sea=True).problem(by_cell=False),
    "elastic grid, wide, 2D": lambda: Elastic((100, 160), order=4, ppw=6, layer=10).problem(),
    "elastic grid, 2D": lambda: Elastic((120, 200), layer=12, sea=True).problem(),
}
