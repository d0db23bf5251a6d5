"""Wave problems on unstructured, graded meshes, from gmsh and a complex DOLFINx. Rows grow about as ``n`` cubed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import gmsh
import numpy as np
import scipy.sparse as sp
import ufl
from mpi4py import MPI

from dolfinx import fem, mesh  # isort: skip
from dolfinx.fem.petsc import discrete_gradient, interpolation_matrix  # isort: skip
from dolfinx.io.gmsh import model_to_mesh  # isort: skip

_ROUNDING = 1e-12
_GROWTH = 0.35  # Of the cells' size, with the distance from where they are finest.


class Case(NamedTuple):
    """``spaces`` are what a host can supply, by the name under which it would compose them."""

    matrix: sp.csr_matrix
    load: np.ndarray
    spaces: dict[str, sp.csr_matrix]


def _meshed(build: Callable[[Any], Any], size: float, focus: tuple[float, ...], dimension: int = 3) -> Any:
    """Mesh a shape with cells of a size, which shrink to a quarter of it around a point."""
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Verbosity", 0)
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        build(gmsh.model.occ)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(dimension, [entity[1] for entity in gmsh.model.getEntities(dimension)])
        field = gmsh.model.mesh.field
        distance = "+".join(f"({axis}-({at}))^2" for axis, at in zip("xyz", focus, strict=True))
        field.setString(field.add("MathEval", 1), "F", f"Min({size}, {size / 4} + {_GROWTH} * Sqrt({distance}))")
        field.setAsBackgroundMesh(1)
        gmsh.model.mesh.generate(dimension)
        return model_to_mesh(gmsh.model, MPI.COMM_SELF, 0, gdim=dimension).mesh
    finally:
        gmsh.finalize()


def _plane(domain: Any, axis: int, at: float) -> np.ndarray:
    return mesh.locate_entities_boundary(domain, domain.topology.dim - 1, lambda x: np.isclose(x[axis], at))


def _over(domain: Any, faces: np.ndarray) -> Any:
    tags = mesh.meshtags(domain, domain.topology.dim - 1, np.sort(faces), 1)
    return ufl.ds(1, domain=domain, subdomain_data=tags)


def _case(space: Any, a: Any, load: Any, fixed: np.ndarray | None = None) -> Case:
    conditions = []
    vector = fem.assemble_vector(fem.form(load)).array.copy()
    if fixed is not None:
        unknowns = fem.locate_dofs_topological(space, space.mesh.topology.dim - 1, fixed)
        conditions.append(fem.dirichletbc(fem.Function(space), unknowns))
        conditions[0].set(vector)
    matrix = fem.assemble_matrix(fem.form(a), conditions).to_scipy().tocsr().copy()
    return Case(matrix, vector, {})


def _in_scipy(mat: Any) -> sp.csr_matrix:
    mat.assemble()
    starts, columns, values = mat.getValuesCSR()
    return sp.csr_matrix((values, columns, starts), mat.getSize())


def _source(domain: Any, centre: tuple[float, ...], radius: float) -> Any:
    offset = ufl.SpatialCoordinate(domain) - ufl.as_vector(centre)
    return ufl.exp(-ufl.dot(offset, offset) / radius**2)


def _sound(domain: Any, order: int, k: float, absorbing: Any, admittance: float, source: Any) -> Case:
    space = fem.functionspace(domain, ("Lagrange", order))
    p, q = ufl.TrialFunction(space), ufl.TestFunction(space)
    a = ufl.inner(ufl.grad(p), ufl.grad(q)) * ufl.dx - k**2 * ufl.inner(p, q) * ufl.dx
    return _case(space, a - 1j * k * admittance * ufl.inner(p, q) * absorbing, ufl.inner(source, q) * ufl.dx)


def cabin(n: int, order: int = 2, wavenumber: float | None = None) -> Case:
    """A car's cabin with two seats, hard but for its carpet, at ten cells a wavelength."""

    def build(occ: Any) -> None:
        seats = [(3, occ.addBox(x, 0.15, 0, 0.25, 1.1, 0.7)) for x in (0.7, 1.5)]
        occ.cut([(3, occ.addWedge(0, 0, 0, 2.6, 1.4, 1.2, ltx=2.0))], seats)

    domain = _meshed(build, 1 / n, (0.2, 0.2, 0.3))
    return _sound(
        domain,
        order,
        wavenumber or 2 * np.pi * n / 10,
        _over(domain, _plane(domain, 2, 0)),
        0.1,
        _source(domain, (0.2, 0.2, 0.3), 1 / n),
    )


def antenna(n: int, order: int = 2, wavenumber: float | None = None) -> Case:
    """A hard cone in an open ball, at ten unknowns a wavelength."""

    def build(occ: Any) -> None:
        occ.cut([(3, occ.addSphere(0, 0, 0, 1))], [(3, occ.addCone(0, 0, -0.4, 0, 0, 0.7, 0.3, 0.03))])

    domain = _meshed(build, order / n, (0, 0, 0.3))
    outer = mesh.locate_entities_boundary(domain, 2, lambda x: np.isclose(np.linalg.norm(x, axis=0), 1))
    k = wavenumber or 2 * np.pi * n / 10
    return _sound(domain, order, k, _over(domain, outer), 1, _source(domain, (0, 0, 0.45), 1 / n))


def harbour(n: int, wavenumber: float | None = None) -> Case:
    """A basin behind a mole, in 2D, open on one side, at eight cells a wavelength."""

    def build(occ: Any) -> None:
        occ.cut([(2, occ.addRectangle(0, 0, 0, 2, 1))], [(2, occ.addRectangle(0.8, 0, 0, 0.05, 0.7))])

    domain = _meshed(build, 1 / n, (0.82, 0.7, 0), dimension=2)
    k = wavenumber or 2 * np.pi * n / 8
    return _sound(domain, 2, k, _over(domain, _plane(domain, 0, 0)), 1, _source(domain, (0.3, 0.5), 1 / n))


def flange(n: int) -> Case:
    """An aluminium pipe on a clamped flange, shaken at 8 kHz, on quadratic elements, in SI units."""

    def build(occ: Any) -> None:
        body, _ = occ.fuse(
            [(3, occ.addCylinder(0, 0, 0, 0, 0, 0.02, 0.09))], [(3, occ.addCylinder(0, 0, 0, 0, 0, 0.2, 0.05))]
        )
        occ.cut(body, [(3, occ.addCylinder(0, 0, 0, 0, 0, 0.2, 0.03))])

    domain = _meshed(build, 0.1 / n, (0.05, 0, 0.02))
    space = fem.functionspace(domain, ("Lagrange", 2, (3,)))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    stress = 5.1e10 * ufl.div(u) * ufl.Identity(3) + 2.6e10 * (ufl.grad(u) + ufl.grad(u).T)
    a = ((1 - 0.01j) * ufl.inner(stress, ufl.grad(v)) - 2700 * (2 * np.pi * 8000) ** 2 * ufl.inner(u, v)) * ufl.dx
    load = ufl.inner(ufl.as_vector([1e5, 0, 2e4]), v) * _over(domain, _plane(domain, 2, 0.2))
    case = _case(space, a, load, _plane(domain, 2, 0))
    linear = _in_scipy(interpolation_matrix(fem.functionspace(domain, ("Lagrange", 1, (3,))), space))
    return case._replace(spaces={"linear": linear})


def hierarchical_flange(n: int) -> Case:
    """The same, with hats at the vertices in place of their quadratic functions, and its fixed unknowns removed."""
    matrix, load, spaces = flange(n)
    linear = spaces["linear"].tocoo()
    at_vertex = np.abs(linear.data - 1) < _ROUNDING
    on_edge = np.abs(linear.data - 0.5) < _ROUNDING
    unknown = np.empty(linear.shape[1], int)
    unknown[linear.col[at_vertex]] = linear.row[at_vertex]
    free = np.asarray(abs(matrix).sum(axis=1)).ravel() > np.abs(matrix.diagonal())
    hats = sp.csr_matrix((linear.data[on_edge], (linear.row[on_edge], unknown[linear.col[on_edge]])), matrix.shape)
    change = (sp.identity(len(free)) + hats).tocsc()[:, free]
    return Case((change.T @ matrix @ change).tocsr(), change.T @ load, {})


def _fields(domain: Any, order: int, k: float, permittivity: Any, ports: np.ndarray, source: Any) -> Case:
    """All of the boundary but its ``ports`` is a conductor."""
    space = fem.functionspace(domain, ("N1curl", order))
    e, v, normal = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.FacetNormal(domain)
    a = ufl.inner(ufl.curl(e), ufl.curl(v)) * ufl.dx - k**2 * permittivity * ufl.inner(e, v) * ufl.dx
    a -= 1j * k * ufl.inner(ufl.cross(e, normal), ufl.cross(v, normal)) * _over(domain, ports)
    metal = np.setdiff1d(mesh.exterior_facet_indices(domain.topology), ports).astype(np.int32)
    case = _case(space, a, ufl.inner(ufl.as_vector([0, source, 0]), v) * ufl.dx, metal)
    nodes = fem.functionspace(domain, ("Lagrange", order))
    spaces = {"fci_discrete_gradient": _in_scipy(discrete_gradient(nodes, space))}
    if order > 1:
        spaces["fci_coarse_space"] = _in_scipy(interpolation_matrix(fem.functionspace(domain, ("N1curl", 1)), space))
    return case._replace(spaces=spaces)


def tee(n: int) -> Case:
    """A junction of three rectangular guides with a tuning screw, on edge elements of second order."""

    def build(occ: Any) -> None:
        guides, _ = occ.fuse([(3, occ.addBox(-1.5, 0, 0, 3, 0.5, 1))], [(3, occ.addBox(-0.5, 0, 0, 1, 0.5, 2))])
        occ.cut(guides, [(3, occ.addCylinder(0, 0, 0.4, 0, 0.3, 0, 0.06))])

    domain = _meshed(build, 1 / n, (0, 0.3, 0.4))
    ports = np.concatenate([_plane(domain, 0, -1.5), _plane(domain, 0, 1.5), _plane(domain, 2, 2)])
    return _fields(domain, 2, 4.7, 1.0, ports, _source(domain, (0, 0.25, 1.7), 0.15))


def lens(n: int, wavenumber: float | None = None) -> Case:
    """A graded lens over a conducting plane, in an open dome, on edge elements of first order."""

    def build(occ: Any) -> None:
        occ.addSphere(0, 0, 0, 1, angle1=0)

    domain = _meshed(build, 1 / n, (0.5, 0, 0.2))
    dome = mesh.locate_entities_boundary(domain, 2, lambda x: np.isclose(np.linalg.norm(x, axis=0), 1))
    dome = np.setdiff1d(dome, _plane(domain, 2, 0)).astype(np.int32)
    permittivity = 1 + 2 * _source(domain, (0, 0, 0), 0.4)
    k = wavenumber or 2 * np.pi * n / 20
    return _fields(domain, 1, k, permittivity, dome, _source(domain, (0.5, 0, 0.2), 1 / n))


def linear_cabin(n: int) -> Case:
    return cabin(n, 1)


def fine_linear_cabin(n: int) -> Case:
    return cabin(n, 1, 2 * np.pi * n / 25)


def ringing_cabin(n: int) -> Case:
    """At seven cells a wavelength, where linear elements misplace about a hundred resonances."""
    return cabin(n, wavenumber=7 * n / 8)


def cubic_cabin(n: int) -> Case:
    return cabin(n, 3)
