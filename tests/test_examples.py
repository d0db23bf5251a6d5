"""The examples, run small, and the C and Fortran hosts."""

import importlib.util
import os
import re
import sys
from pathlib import Path

import petsc4py
import pytest
from support import ROOT, data_file, run

EXAMPLES = ROOT / "examples"


def numbers(done, label):
    assert done.returncode == 0, done.stdout + done.stderr
    found = [float(number) for number in re.findall(rf"{label} [ <]*([-+.\deE]+)", done.stdout)]
    assert found, done.stdout
    return found


@pytest.mark.parametrize("name", ["minimal", "matrix_free"])
def test_two_flags(name):
    done = run(sys.executable, f"{name}.py", "-options_file", "two_flags.opts", cwd=EXAMPLES)
    assert max(numbers(done, "relative residual")) <= 1e-8


@pytest.mark.slow
def test_maxwell_dipole():
    options = ("-options_file", "two_flags.opts", "-n", 32, "-ksp_view")
    done = run(sys.executable, "maxwell_dipole.py", *options, cwd=EXAMPLES)
    assert "FDTD" in done.stdout
    assert numbers(done, "relative residual")[0] <= 1e-8
    assert numbers(done, "analytic field")[0] < 0.06


@pytest.mark.slow
@pytest.mark.parametrize("name, method", [("elastic_force", "kernel: elastic grid"), ("vti_source", "Kaczmarz")])
def test_seismic_sources(name, method, tmp_path):
    options = ("-options_file", "two_flags.opts", "-n", 44, "-ksp_view", "-plot", tmp_path / "field.png")
    done = run(sys.executable, f"{name}.py", *options, cwd=EXAMPLES)
    assert numbers(done, "relative residual")[0] <= 1e-8
    assert numbers(done, "analytic field")[0] < 0.08
    assert method in done.stdout
    assert (tmp_path / "field.png").exists()


@pytest.mark.real
def test_real_blocks():
    done = run(sys.executable, "real_blocks.py", "-options_file", "two_flags.opts", "-ksp_view", ranks=2, cwd=EXAMPLES)
    assert numbers(done, "relative residual")[0] <= 1e-8
    assert "symmetric form, blocked" in done.stdout


@pytest.mark.slow
def test_sweep_keeps_its_memory_flat(tmp_path):
    options = ["-options_file", "sweep.opts", "-n", 20, "-frequencies", 500, "-plot", tmp_path / "response.png"]
    done = run(sys.executable, "sweep.py", *options, ranks=2, cwd=EXAMPLES)
    assert max(numbers(done, "adjoint mismatch")) < 1e-5
    assert numbers(done, "needed no solve:")[0] > 350
    peaks = numbers(done, "peak memory")
    assert peaks[-1] - peaks[1] < 10
    assert (tmp_path / "response.png").exists()


@pytest.mark.slow
def test_inversion(tmp_path):
    options = ("-options_file", "sweep.opts", "-n", 72, "-steps", 8, "-plot", tmp_path / "model.png")
    done = run(sys.executable, "inversion.py", *options, cwd=EXAMPLES)
    assert numbers(done, "gradient error")[0] < 1e-4
    assert numbers(done, "misfit left")[0] < 0.05
    assert numbers(done, "model error left")[0] < 0.7
    assert (tmp_path / "model.png").exists()


def test_the_papers_method_with_its_parts_chosen():
    done = run(sys.executable, "minimal.py", "-options_file", "contour.opts", cwd=EXAMPLES)
    assert numbers(done, "relative residual")[0] <= 1e-6
    for words in ("ellipse, nodes J = 4", "taylor, q = 3", "type: jacobi", "EPS (fci_rho1_) lanczos, 30 vectors"):
        assert words in done.stdout


@pytest.mark.slow
@pytest.mark.skipif(importlib.util.find_spec("slepc4py") is None, reason="needs slepc4py")
def test_the_papers_tables_and_spectra(tmp_path):
    done = run(sys.executable, EXAMPLES / "paper.py", "-sizes", 24, "-plot", tmp_path / "spectra.png")
    assert max(numbers(done, "by at most")) < 1e-10
    predicted = re.findall(r"(\d+) \((\d+)\)", done.stdout.partition("Table 2")[2].partition("Table 3")[0])
    assert len(predicted) == 20
    assert all(int(ours) == pytest.approx(int(printed), rel=0.06) for ours, printed in predicted)
    assert (tmp_path / "spectra.png").exists()


@pytest.mark.slow
def test_the_inner_solve_saves_iterations_on_every_contour(tmp_path):
    done = run(sys.executable, EXAMPLES / "contour_choices.py", "-n", 18, "-plot", tmp_path / "choices.png")
    iterations = re.findall(r"^-\w+ \w+ +(\d+) +\d+ +(\d+) +\d+$", done.stdout, re.MULTILINE)
    assert len(iterations) == 10, done.stdout + done.stderr
    assert all(int(with_inner) < int(without) for with_inner, without in iterations)
    assert (tmp_path / "choices.png").exists()


def test_the_fixed_point_solver_alone():
    done = run(sys.executable, "shifted.py", "-options_file", "shifted.opts", cwd=EXAMPLES)
    assert numbers(done, "relative residual")[0] <= 1e-6
    assert "taylor, q = 3" in done.stdout


@pytest.mark.slow
def test_a_bowl_through_a_skull():
    done = run(sys.executable, EXAMPLES / "skull.py", "--frequency", 120000)
    [focused] = numbers(done, "at the target")
    assert focused == pytest.approx(numbers(done, "by reciprocity")[0], rel=1e-3)
    assert focused > numbers(done, "without the correction")[0]


def test_synthetic_salt_dome():
    done = run(sys.executable, EXAMPLES / "salt_dome.py", "--frequency", 0.5)
    assert max(numbers(done, "true residual")) <= 1e-6
    assert "synthetic" in done.stdout
    assert "1e-04" in done.stdout


def test_salt_section():
    done = run(
        sys.executable, EXAMPLES / "salt_dome.py", "--frequency", 4, "--section", data_file("SEGmodel2Dsalt.dat")
    )
    assert max(numbers(done, "true residual")) <= 1e-6
    assert "synthetic" not in done.stdout


@pytest.mark.skipif(importlib.util.find_spec("dolfinx") is None, reason="needs DOLFINx")
def test_dolfinx():
    assert numbers(run(sys.executable, EXAMPLES / "dolfinx_plane_wave.py", 6, ranks=2), "L2 error")[0] < 0.03


@pytest.mark.skipif(importlib.util.find_spec("dolfinx") is None, reason="needs DOLFINx")
@pytest.mark.slow
def test_edge_elements_of_second_order_with_the_hosts_spaces():
    done = run(sys.executable, EXAMPLES / "dolfinx_maxwell.py", 8, 2, ranks=2)
    assert numbers(done, "L2 error")[0] < 0.02
    assert 0 < int(done.stdout.split()[0]) < 40


@pytest.fixture(scope="module")
def host(tmp_path_factory):
    """Return a function that builds a host against this petsc4py's own PETSc, and runs it."""
    petsc, folder = Path(petsc4py.get_config()["PETSC_DIR"]), tmp_path_factory.mktemp("hosts")
    has_headers = (petsc / "include" / "petscksp.h").exists()
    tools = ["mpicc", "mpifort", "pkg-config"]  # Conda has the wrappers, but no compilers for them to call.
    if not has_headers or any(run("sh", "-c", f"{tool} --version").returncode for tool in tools):
        pytest.skip("needs PETSc's headers and MPI compilers")

    def build_and_run(name, *options, ranks=1):
        built = run("make", f"PETSC_DIR={petsc}", f"OUT={folder}", folder / name, cwd=EXAMPLES)
        assert built.returncode == 0, built.stderr
        words = (folder / name, "-python", "-options_file", "two_flags.opts", *options)
        return run(*words, ranks=ranks, cwd=EXAMPLES, PYTHONPATH=os.pathsep.join([str(ROOT), *sys.path]))

    return build_and_run


@pytest.mark.parametrize("name", ["host_c", "host_fortran"])
def test_compiled_hosts(host, name):
    done = host(name, "-ksp_view", "-pc_fci_route", "wave", "-fci_rho1_eps_ncv", 20, ranks=2)
    assert numbers(done, "relative residual")[0] <= 1e-8
    assert "constant stencil" in done.stdout
    assert "by EPS" in done.stdout


@pytest.mark.real
def test_a_c_host_in_real_numbers(host):
    done = host("real_blocks", "-ksp_view", "-pc_fci_route", "wave", ranks=2)
    assert numbers(done, "relative residual")[0] <= 1e-8
    assert "constant stencil, 5 points" in done.stdout


def test_a_c_host_shows_errors_and_help(host):
    done = host("host_c", "-fci_inner_ksp_type", "gmres", "-ksp_type", "preonly", "-pc_fci_exact", "false", ranks=2)
    assert done.returncode != 0
    assert "use -ksp_type fgmres" in done.stderr
    assert "-pc_fci_separation" in host("host_c", "-help", "-n", 8).stdout


@pytest.mark.skipif(not list(Path("/usr/share").glob("petsc/*/share/petsc/examples")), reason="needs PETSc's examples")
def test_petscs_own_example(host):
    # The tolerance is on the residual, and this cavity magnifies it fifty times.
    done = host("ex11", "-n", 100, "-sigma1", 2000, "-norandom", "-ksp_rtol", 1e-10)
    assert numbers(done, "Norm of error")[0] < 1e-6
