"""The problems of the benchmarks, by name."""

from dataclasses import replace
from typing import Any

import gallery
import numpy as np
from maxwell import Maxwell, ball, waveguide, wrapped

from petsc_fci.driver.problems.helmholtz import Helmholtz
from petsc_fci.runtime import Mat, PETSc, Vec


def _shot(matrix: Any, shape: tuple[int, ...]) -> tuple[Any, np.ndarray]:
    return matrix, np.eye(1, matrix.shape[0], np.ravel_multi_index([2 * n // 5 for n in shape], shape))[0] + 0j


def _in_real_form(matrix: Any, load: np.ndarray) -> tuple[Any, np.ndarray]:
    order = np.arange(2 * len(load)).reshape(2, -1).T.ravel()
    return gallery.real_form(matrix, "skew")[order][:, order], load.view(float)


def _cell_by_cell(problem: Maxwell) -> tuple[Any, np.ndarray]:
    order = problem.order(by_cell=True)
    return problem.matrix()[order][:, order], problem.dipole()[order]


OTHERS = {
    "compact": lambda n: _shot(
        gallery.stretched_grid((n,) * 3, [(0, 10), (10, 10), (10, 10)], ppw=5, average=1 / 12), (n,) * 3
    ),
    "bloch": lambda n: _shot(
        gallery.stretched_grid((2 * n, n, n), [(10, 10), (0, 0), (0, 0)], phases=(0, 1j, np.exp(2j))), (2 * n, n, n)
    ),
    **{
        f"yee-{form}": lambda n, form=form: Maxwell.cube(n, form).problem()
        for form in ("stretched", "symmetrised", "uniaxial", "sponge")
    },
    "yee-metal": lambda n: Maxwell.cube(n, eps=ball(-12 + 1.2j), wavelength=40).problem(),
    "yee-graded": lambda n: Maxwell.cube(n, grading=0.6).problem(),
    "yee-resonant": lambda n: Maxwell.cube(n, eps=ball(12)).problem(),
    "yee-vacuum": lambda n: Maxwell.cube(n, eps=ball(1)).problem(),
    "yee-cells": lambda n: _cell_by_cell(Maxwell.cube(n)),
    "yee-waveguide": lambda n: waveguide(n).problem(),
    "yee-wrapped": lambda n: wrapped(n).problem(),
    "first-order": gallery.first_order,
    **{kind: lambda n, kind=kind: gallery.bricks((16 * n, n, n), kind) for kind in ("impedance", "flow", "port")},
    **{kind: lambda n, kind=kind: gallery.bricks((n, n, n), kind) for kind in ("porous", "elastic", "plate")},
    "real-sponge": lambda n: _in_real_form(*_shot(gallery.finite_differences((n,) * 3), (n,) * 3)),
    "real-p2": lambda n: _in_real_form(*gallery.finite_elements(n, 3, 2, n * 7 / 29)),
    "graded": lambda n: gallery.finite_elements(n, 3, 1, 2, grading=3),
}


def build(kind: str, n: int) -> tuple[Mat, Vec]:
    """Return a problem with ``n`` grid points, or ``n`` cells, along each axis."""
    if kind in ("p2", "p2-pml"):
        matrix, load = gallery.finite_elements(n, 3, 2, n * 7 / 29, "pml" if "pml" in kind else "impedance")
        mat = gallery.to_petsc(matrix)
        return mat, gallery.to_vec(mat, load)
    if kind in OTHERS:
        matrix, load = OTHERS[kind](n)
        mat = gallery.to_petsc(matrix)
        return mat, gallery.to_vec(mat, load)
    shape = (n,) * (2 if kind == "fd-2d" else 3)
    problem = Helmholtz.paper("spectral" if kind == "spectral" else "fd", shape, 16 if kind == "layers-fine" else None)
    if kind.startswith("layers"):
        speed = gallery.layers(problem.shape)
        problem = replace(problem, slowness=lambda rows: (speed.min() / speed[rows]) ** 2)
    if kind == "fd-pml":
        mat = gallery.to_petsc(gallery.finite_differences_pml(problem.shape, symmetric=True))
    elif kind == "density":
        mat = gallery.to_petsc(gallery.finite_differences(problem.shape, density=2))
    else:
        mat = problem.matrix(PETSc.COMM_WORLD)
    return mat, problem.centre_source(mat)
