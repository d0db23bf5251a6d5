"""python -m petsc_fci."""

import json
import shutil
import sys

import matplotlib.image
import numpy as np
import pytest
import scipy.sparse as sp
from gallery import finite_differences
from support import ROOT, data_file, drive, error_of, noise, run

import petsc_fci
from petsc_fci.driver import compare

DRIVER = (sys.executable, "-m", "petsc_fci")
SPEED = 1500 + 40.0 * np.arange(16)[:, None] + 5 * np.arange(21)


@pytest.fixture
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("model.npy", SPEED)
    return "-velocity model.npy -spacing 20 -frequency 8"


def report():
    with open("r.json") as file:
        return json.load(file)


@pytest.mark.parametrize(
    "solver", ["", "-pc_type ilu", "-ksp_type bcgs -pc_type none", "-ksp_type preonly -pc_type lu"]
)
def test_report(solver, model, capfd):
    assert drive(f"-n 14,12,10 -ksp_rtol 1e-7 -report r.json {solver or '-fci_shifted_ksp_poly_degree 50'}") == 0
    found = report()
    assert found["unknowns"] == 1680
    assert found["relative_residual"] <= 1e-7
    assert found["converged"]
    assert found["setup_seconds"] > 0
    assert found["solve_seconds"] > 0
    assert (found["setup_products"] > 0) == (not solver)
    each = {"": 51, "-ksp_type bcgs -pc_type none": 2}.get(solver, 1)
    assert found["operator_products"] == pytest.approx(each * found["iterations"], abs=3)  # Recomputed residuals.
    assert "converged in" in capfd.readouterr().out


def test_counts_the_products_of_the_fixed_point_solver(model):
    solver = "-ksp_type python -ksp_python_type petsc_fci.Polynomial -ksp_poly_type leapfrog -ksp_poly_degree 70"
    assert drive(f"-n 16 {solver} -report r.json") == 0
    assert report()["operator_products"] == 71 * report()["iterations"]


def test_frequencies_sources_and_outputs(model):
    several = f"{model} -frequency 6,8 -ksp_rtol 1e-9 -sources 40,100,100,200,60,300 -receivers 200,40"
    assert drive(f"{several} -output all.npy -report r.json -plot p.png") == 0
    assert drive(f"{model} -ksp_rtol 1e-9 -sources 100,200 -output one.npy") == 0
    fields = np.load("all.npy")
    assert fields.shape == (2, 3, 16, 21)
    assert error_of(fields[1, 1], np.load("one.npy")) < 1e-6
    assert complex(*report()["solves"][4]["receivers"][0]) == pytest.approx(fields[1, 1, 10, 2])
    assert matplotlib.image.imread("p.png")[..., :3].std() > 0.1


def test_depth_axis_units_and_vtk(model, tmp_path):
    np.save("turned.npy", SPEED.T / 1000)
    assert drive(f"{model} -spacing 20,25 -ksp_rtol 1e-9 -output a.npy") == 0
    assert drive(f"{model} -velocity turned.npy -depth_axis last -spacing 25,20 -ksp_rtol 1e-9 -output b.vtk") == 0
    data = (tmp_path / "b.vtk").read_bytes()
    assert b"DIMENSIONS 21 1 16\nORIGIN 0 0 0\nSPACING 25 1 20\nPOINT_DATA 336" in data
    real = np.frombuffer(data.partition(b"SCALARS real double 1\nLOOKUP_TABLE default\n")[2], ">f8", 336)
    assert error_of(real.reshape(16, 21), np.load("a.npy").real) < 1e-6


@pytest.mark.parametrize("options", ["-problem fd -ppw 5", "-frequency 30 -resample false", "-frequency 20"])
def test_warns_of_a_coarse_grid(options, model, capfd):
    assert drive(f"{model} {options}") == 0
    assert "too coarse" in capfd.readouterr().err


def test_matrix_and_comparison(model, capfd):
    matrix, columns = finite_differences((20, 20)), noise(800).reshape(400, 2)
    sp.save_npz("a.npz", matrix)
    np.save("b.npy", columns)
    assert drive("-matrix a.npz -rhs b.npy -compare -output x.npy -report r.json -plot p.png") == 0
    assert error_of(matrix @ np.load("x.npy")[0].T, columns) <= 1e-5
    runs = report()["comparison"]
    assert len(runs) == 8
    assert runs[-1]["solver"].startswith("LU")
    assert all(run["relative_residual"] <= 1.01e-5 for run in runs)
    assert "BiCGStab, ILU(0)" in capfd.readouterr().out


def test_a_long_lu_is_predicted_and_not_run(model, monkeypatch, capfd):
    monkeypatch.setattr(compare, "_LONGEST_LU_SECONDS", 0)
    assert drive("-n 12 -compare -report r.json") == 0
    lu = report()["comparison"][-1]
    assert (lu["predicted"], lu["converged"], lu["relative_residual"]) == (True, False, None)
    assert lu["seconds"] > 0
    assert "predicted" in capfd.readouterr().out


def test_version():
    done = run(*DRIVER, "-version")
    assert done.returncode == 0
    assert done.stdout.startswith(f"petsc_fci {petsc_fci.__version__}, on PETSc 3.")
    assert done.stdout.count("\n") == 1


@pytest.mark.slow
def test_a_wait_for_compilation_is_announced_once(tmp_path):
    shutil.copytree(ROOT / "petsc_fci", tmp_path / "petsc_fci", ignore=shutil.ignore_patterns("__pycache__"))
    runs = [run(*DRIVER, "-dim", 2, "-n", 80, "-pc_fci_route", "wave", cwd=tmp_path) for _ in range(2)]
    assert [done.stdout.count("happens only once") for done in runs] == [1, 0]


@pytest.mark.parametrize(
    "options, words",
    [
        ("-velocity missing.npy", "missing.npy: No such file"),
        ("-sources 10,500", "outside the model"),
        ("-receivers -1,5", "outside the model"),
        ("-sources 1,2,3", "2 coordinates"),
        ("-sources 0,20 -free_surface", "cancels"),
        ("-spacing 1,2,3", "-spacing"),
        ("-frequency 0", "-frequency"),
        ("-frequency 1e6", "GiB"),
        ("-frequency 1e300", "GiB"),
        ("-memory 0.0001", "GiB"),
        ("-shape 21,16", "-shape 21,16"),
        ("-n 30", "does not go with"),
        ("-rhs b.npy", "needs -matrix"),
        ("-output nowhere/a.npy", "cannot be written"),
        ("-output a.txt", "must end in"),
        ("-output model.npy", "overwrite"),
        ("-report a.png -plot a.png", "overwrite"),
        ("-report .", "cannot be written"),
        ("-pc_fci_nodes 0", "-pc_fci_nodes"),
        ("-ksp_type nonsense", "nonsense"),
    ],
)
def test_bad_input_gives_one_line(options, words, model, tmp_path, capfd):
    assert drive(f"{model} -report r.json {options}") == 2
    said = capfd.readouterr()
    assert said.err.count("\n") == 1
    assert words in said.err
    assert "converged" not in said.out
    assert [path.name for path in tmp_path.iterdir()] == ["model.npy"]
    assert np.array_equal(np.load("model.npy"), SPEED)


def test_tight_memory_takes_the_lean_solve(model, capfd):
    assert drive("-problem spectral -n 40 -ksp_rtol 1e-9 -memory 0.0125 -ksp_view -report r.json") == 0
    assert "preonly" in capfd.readouterr().out
    assert report()["relative_residual"] <= 1e-9
    assert len(report()["solves"][0]["history"]) == report()["iterations"] + 1 > 3


def test_a_failed_solve_keeps_the_old_output(model, tmp_path, capfd):
    (tmp_path / "u.npy").write_text("earlier")
    assert drive(f"{model} -pc_fci_route wave -ksp_max_it 1 -output u.npy -report r.json") == 1
    assert "did not converge" in capfd.readouterr().err
    assert (tmp_path / "u.npy").read_text() == "earlier"
    assert report()["converged"] is False


@pytest.mark.parametrize("method", ["fd", "spectral"])
@pytest.mark.slow
def test_two_ranks_give_the_same_field(method, model, tmp_path):
    options = f"{model} -problem {method} -free_surface -ksp_rtol 1e-9 -receivers 100,100"
    assert drive(f"{options} -output one.npy") == 0
    done = run(*DRIVER, *options.split(), "-output", "two.npy", ranks=2, cwd=tmp_path)
    assert done.returncode == 0
    assert error_of(np.load("two.npy"), np.load("one.npy")) < 1e-6


def test_an_error_on_one_rank_ends_both():
    done = run(*DRIVER, "-n", 8, "-output", "/nowhere/u.npy", ranks=2, timeout=60)
    assert done.returncode != 0
    assert done.stderr.count("cannot be written") == 1


def test_help_monitor_and_log():
    listed = run(*DRIVER, "-help").stdout
    assert listed.index("-velocity") < min(listed.index("-pc_fci_contour"), 1000)
    assert all(option in listed for option in ("-velocity", "-pc_fci_contour", "-ksp_poly_delta"))
    done = run(*DRIVER, "-n", 16, "-pc_fci_route", "wave", "-pc_fci_monitor", "-log_view", "-snes_rtol", 3)
    assert all(word in done.stdout for word in ("FCI 1: wave route", "FCISetUp", "FCIApply", "FCIPolynomial"))
    assert "nothing used -snes_rtol:" in done.stderr


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.slow
def test_marmousi(ranks, model, tmp_path, capfd):
    (tmp_path / "marmousi.mat").symlink_to(data_file("marmousi_dz10.mat"))
    options = "-velocity marmousi.mat -problem fd -spacing 10 -frequency 7.5 -ksp_rtol 1e-6 -report r.json -ksp_view"
    options += " -pc_fci_route wave"
    if ranks == 1:
        status = drive(options)
        printed = capfd.readouterr().out
    else:
        done = run(*DRIVER, *options.split(), ranks=ranks, cwd=tmp_path)
        status = done.returncode
        printed = done.stdout
    assert status == 0
    assert "kernel: constant stencil" in printed
    assert report()["relative_residual"] <= 1e-6
    assert report()["operator_products"] < 7_500
