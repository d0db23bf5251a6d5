"""The paper's tables, nodes and theorems."""

import json

import numpy as np
import pytest
from gallery import finite_differences
from support import FLAGS, apply_pc, drive, error_of, noise, solve, to_petsc

from petsc_fci.polynomials import cycle_coefficients
from petsc_fci.routes.contour import coefficients
from petsc_fci.routes.contour.plan import predicted_products
from petsc_fci.spectrum.rectangle import Rectangle

BOX = Rectangle(-1, 2.8, -0.65, 0)
SHIFTS = (1j, 1j / 2, 1j / 4, 1j / 8)


@pytest.mark.parametrize(
    "q, delta, nu", [(1, 0.25, 0.866), (2, 0.688, 0.537), (3, 0.75, 0.530), (4, 0.75, 0.547), (5, 0.938, 0.416)]
)
def test_table_1(q, delta, nu):
    assert cycle_coefficients.taylor(BOX.shifted(1j), q, delta).rate == pytest.approx(nu, abs=0.003)
    tuned = cycle_coefficients.taylor(BOX.shifted(1j), q)
    assert nu - 0.015 <= tuned.rate <= nu + 0.001  # The paper's search is coarser.
    assert tuned.delta == pytest.approx(delta, abs=0.03)


@pytest.mark.parametrize(
    "q, printed",
    list(
        enumerate(
            [(33, 110, 420, 1656), (16, 38, 110, 304), (24, 30, 60, 135), (32, 44, 72, 128), (30, 60, 120, 180)], 1
        )
    ),
)
def test_table_2(q, printed):
    found = [q * cycle_coefficients.taylor(BOX.shifted(z), q).sweeps(0.01) for z in SHIFTS]
    assert found == pytest.approx(printed, abs=max(q, 2))


@pytest.mark.parametrize(
    "z, q, delta, products", [(0.8j, 2, 0.51, 10), (0.4j, 3, 0.91, 18), (0.267j, 3, 0.88, 27), (0.2j, 3, 0.85, 39)]
)
def test_table_4(z, q, delta, products):
    cycle = cycle_coefficients.taylor(Rectangle(-1, 3.55, -0.9, 0).shifted(z))
    assert cycle.degree == q
    assert products - q <= q * cycle.sweeps(0.2) <= products  # A finer delta can save a sweep.
    assert q * cycle_coefficients.taylor(Rectangle(-1, 3.55, -0.9, 0).shifted(z), q, delta).sweeps(
        0.2
    ) == pytest.approx(products, abs=q)
    assert cycle.delta == pytest.approx(delta, abs=0.02)


@pytest.mark.parametrize(
    "n, printed",
    [
        (80, [0.80j, -0.22 + 2.05j, -0.43 + 0.80j, -0.43 - 1.70j, -0.22 - 2.96j, -1.70j]),
        (160, [0.40j, -0.15 + 1.25j, -0.30 + 0.40j, -0.30 - 1.30j, -0.15 - 2.16j, -1.30j]),
        (240, [0.27j, -0.12 + 0.99j, -0.25 + 0.27j, -0.25 - 1.17j, -0.12 - 1.89j, -1.17j]),
        (320, [0.20j, -0.11 + 0.85j, -0.23 + 0.20j, -0.23 - 1.10j, -0.11 - 1.76j, -1.10j]),
    ],
)
def test_printed_nodes(n, printed):
    assert coefficients.ellipse(6, 0.1, 64 / n, 0.904)[0] == pytest.approx(printed, abs=0.008)


def test_table_3_crossover():
    def gain(top, z):
        box = Rectangle(-1, top, 0, 0)
        return predicted_products("taylor", box, z, 0.01) / predicted_products(
            "taylor", box.doubled(), np.sqrt(1 + z) - 1, 0.01
        )

    for z in SHIFTS:
        assert gain(4, z) < 1
        assert gain(64, z) > 1.5
        assert gain(8, z) < gain(16, z) < gain(32, z) < gain(64, z)


@pytest.mark.parametrize("ppw, form", [(4, "direct"), (14, "doubled")])
def test_form_follows_the_predicted_cost(ppw, form):
    result = solve(finite_differences((80, 80), ppw), f"{FLAGS} -ksp_type fgmres -fci_shifted_ksp_poly_type taylor")
    assert f"form: {form}" in result.view
    assert result.reached(1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_richardson_is_the_optimal_stationary_step(seed):
    rng = np.random.default_rng(seed)
    z = complex(rng.uniform(-1, 2), rng.choice([-1, 1]) * rng.uniform(0.7, 4))
    box = BOX.shifted(z)
    cycle = cycle_coefficients.richardson(box)
    rivals = cycle.steps[0] * (1 + 0.05 * noise(500, seed))
    assert np.abs(1 - rivals[:, None] * box.boundary()).max(axis=1).min() >= cycle.rate - 1e-12
    if abs(z - BOX.vertices.mean()) < abs(BOX.vertices[0] - BOX.vertices.mean()):
        a, b = box.vertices[2:] if z.imag > 0 else box.vertices[:2]
        assert cycle.rate == pytest.approx(abs(a - b) / (abs(a) + abs(b)))


@pytest.mark.parametrize("seed", range(5))
def test_enclosures_hold_for_random_matrices(seed):
    rng, n = np.random.default_rng(seed), 30
    rho1, rho2 = rng.uniform(2, 40), rng.uniform(0.1, 8)

    def semidefinite(norm):
        basis = np.linalg.qr(rng.standard_normal((n, n)))[0]
        return basis * np.r_[0, rng.uniform(0, norm, n - 2), norm] @ basis.T

    stiffness, damping, one = semidefinite(rho1), semidefinite(rho2), np.eye(n)
    box = Rectangle(-1 - 1e-9, rho1 - 1, -rho2, 1e-7)
    assert all(value in box for value in np.linalg.eigvals(stiffness - one - 1j * damping))
    doubled = 1j * np.block([[0 * one, one], [-stiffness, -damping]]) - np.eye(2 * n)
    assert all(value in box.doubled() for value in np.linalg.eigvals(doubled))


@pytest.mark.parametrize("rule, count, error", [("ellipse", 64, 1e-9), ("ellipse", 63, 1e-3), ("rectangle", 64, 2e-3)])
def test_quadrature_gives_the_inverse_outside_the_contour(rule, count, error):
    rng = np.random.default_rng(0)
    nodes, weights, _ = getattr(coefficients, rule)(count, 1.0, 0.1, 0.2)
    size = np.abs(nodes - nodes.mean()).max()
    centre = nodes.mean()
    nodes = nodes - centre  # Put the origin, which is a pole too, well inside.
    values = size * np.r_[0.2 * np.exp(2j * np.pi * rng.random(4)), rng.uniform(2, 5, 8)]
    basis = rng.standard_normal((12, 12))
    matrix, inverse = (
        basis * values @ np.linalg.inv(basis),
        basis * np.r_[np.zeros(4), 1 / values[4:]] @ np.linalg.inv(basis),
    )
    found = sum(c * np.linalg.inv(matrix - z * np.eye(12)) for z, c in zip(nodes, weights / nodes, strict=True))
    assert error_of(found, inverse) < error


@pytest.mark.parametrize("share", ["true", "false"])
@pytest.mark.parametrize("form", ["direct", "doubled"])
def test_application_is_the_quadrature_sum(form, share):
    matrix, n = finite_differences((9, 8), 6).toarray(), 72
    nodes, weights, _ = coefficients.ellipse(4, 0.3, 0.5, 6.6)
    f, one = noise(n), np.eye(n)
    if form == "doubled":
        system, source = (
            1j * np.block([[0 * one, one], [-matrix.real - one, matrix.imag]]) - np.eye(2 * n),
            np.r_[0 * f, f],
        )
    else:
        system, source = matrix, f
    parts = [
        s / z * np.linalg.solve(system - z * np.eye(len(system)), source)[-n:]
        for z, s in zip(nodes, weights, strict=True)
    ]
    rule = " ".join(
        f"-pc_fci_{name} " + ",".join(f"{z.real:.17f}{z.imag:+.17f}i" for z in points)
        for name, points in (("shifts", nodes), ("weights", weights))
    )
    options = f"{FLAGS} {rule} -pc_fci_form {form} -pc_fci_share {share} -pc_fci_scale 1 -pc_fci_inner off"
    found, _ = apply_pc(to_petsc(matrix), f"{options} -fci_shifted_ksp_poly_type taylor -fci_shifted_ksp_rtol 1e-10", f)
    step = np.vdot(sum(parts), found) / np.vdot(sum(parts), sum(parts))
    assert error_of(found, step * sum(parts)) < 1e-8


@pytest.mark.parametrize("problem, printed", [("fd", 341), pytest.param("spectral", 879, marks=pytest.mark.slow)])
def test_presets_match_the_papers_product_counts(problem, printed, tmp_path):
    assert drive(f"-problem {problem} -n 80 -ksp_rtol 1e-3 -preset paper_{problem} -report {tmp_path}/r.json") == 0
    report = json.loads((tmp_path / "r.json").read_text())
    assert report["relative_residual"] <= 1e-3
    assert report["operator_products"] <= 1.15 * printed
