"""What the driver announces is true: its error, its memory and its progress."""

import json
import re
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import simplices
from scipy.special import hankel1
from support import WORLD, drive, run

from petsc_fci.driver import solve as progress
from petsc_fci.driver.problems import specimens
from petsc_fci.driver.problems.grids import Choices
from petsc_fci.driver.problems.medium import Model
from petsc_fci.driver.problems.survey import Survey
from petsc_fci.linalg import memory


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def solve_of(options):
    assert drive(f"{options} -report r.json") == 0
    return json.loads(Path("r.json").read_text())["solves"][0]


@pytest.mark.parametrize(
    "quality, more, most", [(4, "", 0.04), (8, "", 0.03), (16, "-problem spectral", 0.05), (10, "-ksp_rtol 1e-2", 1)]
)
def test_the_printed_error_holds_with_strong_loss(quality, more, most):
    np.save("m.npy", np.full((11, 86), 3000.0))
    survey = "-sources 200,100 -receivers 200,250:3100:150"
    solve = solve_of(f"-velocity m.npy -spacing 40 -frequency 20 -quality {quality} {survey} {more}")
    exact = 0.25j * hankel1(0, 2 * np.pi * (1 + 0.5j / quality) * np.arange(1, 21))
    assert np.abs(np.array(solve["receivers"]) @ [1, 1j] / exact - 1).max() <= solve["expected_error"] <= most


@pytest.mark.parametrize(
    "more, words", [("-quality 12", "ringing"), ("-quality 6 -ppw 5", "ringing"), ("-frequency 400 -memory 0.2", "GiB")]
)
def test_a_fourier_grid_that_cannot_be_accurate_is_refused(more, words, capfd):
    np.save("m.npy", np.full((61, 86), 3000.0))
    assert drive(f"-velocity m.npy -spacing 40 -frequency 20 -problem spectral {more}") == 2
    assert words in capfd.readouterr().err


def test_too_few_points_for_the_medium_show_in_the_printed_error():
    np.save("m.npy", 1500 + 50 * np.indices((9, 9))[0])
    errors = [solve_of(f"-velocity m.npy -density m.npy -spacing 40 -frequency 9 {more}") for more in ("", "-ppw 5")]
    assert errors[0]["expected_error"] <= 0.03 < errors[1]["expected_error"] / 2


def test_air_over_water_is_nearly_a_free_surface():
    speed = np.where(np.arange(36)[:, None] < 6, 343.0, np.full(40, 1500.0))
    np.save("c.npy", speed)
    np.save("rho.npy", np.where(speed < 400, 1.2, 1000))
    solve = solve_of("-velocity c.npy -density rho.npy -spacing 1 -frequency 50 -sources 15,5 -receivers 30,35")
    k, surface = 2 * np.pi / 30, 5.5
    exact = 0.25j * (hankel1(0, k * np.hypot(15, 30)) - hankel1(0, k * np.hypot(45 - 2 * surface, 30)))
    assert complex(*solve["receivers"][0]) == pytest.approx(exact, rel=solve["expected_error"])
    assert solve["expected_error"] < 0.03


@pytest.mark.parametrize(
    "preset, grid", [("paper_fd", r"fd, grid .* 9\.38"), ("paper_spectral", r"spectral, .* 2\.25")]
)
def test_a_preset_brings_its_own_grid(preset, grid, capfd):
    np.save("m.npy", np.full((8, 9), 1500.0))
    assert drive(f"-velocity m.npy -spacing 20 -frequency 8 -preset {preset} -ksp_rtol 1e-2") == 0
    assert re.search(grid, capfd.readouterr().out)


PEAK = """
import sys
from petsc_fci.__main__ import run
try:
    run()
finally:
    from petsc_fci.linalg.memory import peak_bytes
    print("peak", peak_bytes() / 2**30)
"""
LIMITED = f"import resource\nresource.setrlimit(resource.RLIMIT_AS, (int(1.9 * 2**30),) * 2)\n{PEAK}"


def measured(options, program=PEAK):
    """Return the second of two runs, since compiling takes memory too, and its peak in GiB."""
    np.save("m3.npy", np.linspace(1800, 3000, 20)[:, None, None] * np.ones((25, 30)))
    np.save("m2.npy", np.linspace(1500, 3000, 200)[:, None] * np.ones(500))
    for _ in range(2):
        done = run(sys.executable, "-c", program, *options.split(), cwd=Path.cwd())
    return done, float(re.search(r"peak (\S+)", done.stdout)[1])


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        "-n 90",
        "-n 70 -problem spectral -ksp_rtol 1e-2",
        "-velocity m3.npy -spacing 20 -frequency 4 -density m3.npy -accuracy 0.1 -ksp_rtol 1e-3",
        "-velocity m2.npy -spacing 10 -frequency 10 -pc_fci_route direct",
    ],
)
def test_the_printed_memory_is_true(options):
    done, peak = measured(options)
    assert 0.7 * peak <= float(re.search(r"up to (\S+) GiB", done.stdout)[1]) <= 1.3 * peak


@pytest.mark.slow
def test_a_limit_holds_for_the_choice_of_route_too():
    options = "-velocity m2.npy -spacing 10 -frequency 8 -density m2.npy -ksp_rtol 1e-2 -ksp_view"
    done, peak = measured(f"{options} -memory 0.4")
    assert done.returncode == 0
    assert peak <= 0.4
    assert "route: wave" in done.stdout


@pytest.mark.slow
def test_under_ulimit_a_problem_is_solved_or_refused():
    done, _ = measured("-n 200", LIMITED)
    assert done.returncode == 2
    assert "GiB of memory" in done.stderr


@pytest.mark.parametrize("controller, name", [("", "memory.max"), ("memory", "memory.limit_in_bytes")])
def test_the_limit_of_an_enclosing_control_group(controller, name, tmp_path, monkeypatch):
    job = tmp_path / controller / "batch" / "job"
    (job / "step").mkdir(parents=True)
    (job / "step" / name).write_text("max\n")
    (job / name).write_text(f"{memory.resident_bytes() + 2**27}\n")
    (tmp_path / "own").write_text(f"4:cpu,cpuacct:/\n0:{controller}:/batch/job/step\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIPS", tmp_path / "own")
    assert memory.free_bytes(WORLD) == pytest.approx(2**27, rel=0.1)


@pytest.mark.parametrize("method, density", [("pml", False), ("pml", True), ("fd", False), ("spectral", False)])
def test_resampling_a_longer_line_takes_memory_in_proportion(method, density):
    peaks = []
    for length in (800, 4000):
        speed = 1500 + np.random.default_rng(0).random((3, length))
        survey = Survey(Model(speed, (10.0, 10.0), speed if density else None), 20, Choices(method, ppw=6, width=4))
        tracemalloc.start()
        mat = survey.problem.matrix(WORLD.comm)
        survey.sample(mat.createVecRight(), survey.model.axes)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 6 * peaks[0]


@pytest.mark.parametrize("as_bar", [False, True])
def test_progress_shows_the_residual_and_the_time_left(as_bar, monkeypatch, capfd):
    clock = iter([0, 10, 20])
    monkeypatch.setattr(progress, "perf_counter", lambda: next(clock, 25))
    monkeypatch.setattr(progress, "_FIRST_SECONDS", 0.01)
    solve = progress.ProgressBar(1e-6, as_bar)
    assert "not yet known" in solve.text(1)
    solve.note(1e-2)
    solve.note(1e-3)
    shown = ""
    with solve.shown():
        while not shown:
            time.sleep(0.01)
            shown = capfd.readouterr().out
    shown += capfd.readouterr().out
    assert "residual 1.00e-03 after 25 s, about 25 s left" in shown
    assert "about 110 s left" in solve.text(60)  # The end is overdue by then.
    assert (f"[{'#' * 12:24}]" in shown and "\n" not in shown and shown.endswith("\r\x1b[K")) == as_bar


UNCOMPILED = """
import importlib, pkgutil, sys
sys.argv[0] = "petsc-fci"
import petsc_fci
from petsc_fci.linalg.jit import Kernel
from petsc_fci.driver.main import main
from petsc_fci.runtime import PETSc
PETSc.Options().setValue("precompile", True)
assert main() == 0
for found in pkgutil.walk_packages(petsc_fci.__path__, "petsc_fci."):
    for name, kernel in vars(importlib.import_module(found.name)).items():
        if isinstance(kernel, Kernel) and not kernel.compiled.signatures:
            print("not loaded:", name)
"""


@pytest.mark.slow
def test_precompile_reaches_every_kernel():
    done = run(sys.executable, "-c", UNCOMPILED, timeout=900)
    only_from_kernels_or_on_ranks = {"box_of", "locate", "slot_of", "_dot", "_axpy", "add_runs", "lower_from_ghosts"}
    assert done.returncode == 0, done.stderr
    assert not done.stderr, done.stderr
    assert set(re.findall(r"not loaded: (\w+)", done.stdout)) <= only_from_kernels_or_on_ranks


def test_the_stored_specimens_are_those_of_the_assembler():
    for name, matrix in simplices.specimens().items():
        stored = specimens.elements(name)
        assert (stored.indices == matrix.indices).all()
        assert abs(stored - matrix).max() < 1e-12


def test_samples_overwrite_nothing(capfd):
    Path("matrix.npz").write_text("mine")
    assert drive("-samples") == 2
    assert "matrix.npz" in capfd.readouterr().err
    assert Path("matrix.npz").read_text() == "mine"
    assert not Path("model.npy").exists()
