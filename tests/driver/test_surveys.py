"""Surveys and command lines as people write them, and runs that they interrupt."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, drive, error_of, set_options

from petsc_fci.driver.main import main

SPEED = 1500 + 40.0 * np.arange(16)[:, None] + 5 * np.arange(21)
MODEL = "-velocity model.npy -spacing 20 -frequency 8"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("model.npy", SPEED)


def report(options):
    assert drive(f"{options} -report r.json") == 0
    return json.loads(Path("r.json").read_text())


def field(options):
    return np.array([solve["receivers"] for solve in report(options)["solves"]]) @ [1, 1j]


def test_ranges_make_frequencies_and_lines():
    found = report(f"{MODEL} -frequency 3:3.2:0.1,5 -sources 30,100:200:100 -receivers 10,0:400:150,200:0:-200,7")
    assert [(solve["frequency"], solve["source"]) for solve in found["solves"]] == [
        (frequency, [30, x]) for frequency in (3, 3.1, 3.2, 5) for x in (100, 200)
    ]
    assert found["receivers"] == [[10, 0], [10, 150], [10, 300], [200, 7], [0, 7]]


def test_every_frame_gives_the_same_field():
    wanted = field(f"{MODEL} -spacing 20,25 -sources 50,100 -receivers 200,450")
    np.save("feet.npy", SPEED / 0.3048)
    (SPEED / 1000).astype("f4").tofile("vp@")
    Path("vp.rsf").write_text('n1=21 d1=0.025 o1=3 label1=X unit1=km n2=16 d2=0.02 label2=Depth unit2=km in="vp@"')

    def feet(*metres):
        return ",".join(str(value / 0.3048) for value in metres)

    for options in (
        "-velocity model.npy -spacing 20,25 -origin -10,1000 -sources 40,1100 -receivers 190,1450",
        "-velocity model.npy -distance_units km -spacing 0.02,0.025 -sources 0.05,0.1 -receivers 0.2,0.45",
        f"-velocity feet.npy -units ft/s -distance_units ft -spacing {feet(20, 25)} -sources {feet(50, 100)} "
        f"-receivers {feet(200, 450)}",
        "-velocity vp.rsf -sources 50,3100 -receivers 200,3450",
    ):
        assert error_of(field(f"{options} -frequency 8"), wanted) < 1e-3, options


def test_says_what_it_read_before_it_solves(capfd):
    assert drive(f"{MODEL} -origin 0,500 -quality 40 -density 1800 -receivers 0,500:900:100") == 0
    before = capfd.readouterr().out.partition("converged")[0]
    facts = ("16 x 21 samples", "x: 21 from 500 to 900 m, spacing 20", "1500 to 2200 m/s", "Q: 40", "density: 1800")
    assert all(text in before for text in (*facts, "sources: 1", "receivers: 5", "grid", "GiB", "expected error"))


@pytest.mark.parametrize(
    "options, grid",
    [
        ("-problem fd", "fd, grid 68 x 73, 9.38"),
        ("-problem fd -ppw 15", "fd, grid 107 x 115, 15"),
        ("-ppw 15", "pml, grid"),
        ("-sponge 7", "pml, grid"),
        ("-resample false", "pml, grid"),
    ],
)
def test_only_its_name_selects_the_seven_point_stencil(options, grid, capfd):
    assert drive(f"{MODEL} {options}") == 0
    assert grid in capfd.readouterr().out


@pytest.mark.parametrize(
    "line, words",
    [
        (f"{MODEL} 10", "-frequency 8,10"),
        ("model.npy", "-velocity model.npy"),
        ("--matrix a.npz", "mean -matrix"),
        (f"{MODEL} -ksp_rtol=1e-3", "-ksp_rtol 1e-3"),
        (f"{MODEL} -free_surfce", "-free_surface"),
        (f"{MODEL} -free-surface", "-free_surface"),
        (f"{MODEL} -source 60,200", "-sources"),
        (f"{MODEL} -recievers 60,200", "-receivers"),
        (f"{MODEL} -ksp_rtoll 1e-3", "-ksp_rtol"),
        (f"{MODEL} -rtol 1e-3", "-ksp_rtol"),
        (f"{MODEL} -Q 20", "no option -Q"),
        (f"{MODEL} -attenuation 20", "no option -attenuation"),
        (f"{MODEL} -ksp_tolerance 1e-9", "no option -ksp_tolerance"),
        (f"{MODEL} -pc_typ lu", "-pc_type"),
        (f"{MODEL} -frequency 8:3:1", "-frequency"),
        (f"{MODEL} -receivers 5,0:100", "first:last:step"),
        (f"{MODEL} -quality 0", "-quality"),
        (f"{MODEL} -density model.npy -problem fd", "-problem pml"),
    ],
)
def test_slips_are_refused_before_the_solve(line, words, capfd):
    set_options(line.replace("--", "-").removeprefix("model.npy"))
    assert main(line.split()) == 2
    said = capfd.readouterr()
    assert words in said.err
    assert said.err.count("\n") == 1
    assert "converged" not in said.out


def test_options_for_other_solvers_and_programs_are_no_slips(monkeypatch):
    monkeypatch.setenv("PETSC_OPTIONS", "-my_code 3")
    assert report(f"{MODEL} -ksp_type bcgs -ksp_gmres_restart 9 -pc_factor_levels 2 -snes_view -my_code 3")["converged"]


def test_petscs_own_options_are_no_slips():
    options = "-ksp_max_it 50 -ksp_atol 1e-30 -ksp_monitor_true_residual -ksp_view_final_residual -mat_no_inode"
    assert report(f"{MODEL} {options} -ksp_type gmres -pc_type bjacobi -sub_pc_type lu -sub_ksp_rtol 0.1")["converged"]


@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.slow
def test_an_interruption_keeps_what_is_finished(sent):
    Path("u.npy").write_text("earlier")
    words = f"{MODEL} -sources 50,0:400:0.1 -receivers 0,0 -output u.npy -receiver_output r.csv -report r.json"
    with subprocess.Popen(
        [sys.executable, "-u", "-m", "petsc_fci", *words.split()],
        env=os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT), *sys.path])},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        next(line for line in process.stdout if line.startswith("right-hand side 2"))
        process.send_signal(sent)
        said = process.communicate(timeout=60)[1]
    assert process.returncode == 128 + sent
    assert said.count("\n") == 1
    assert sent.name in said
    assert sorted(os.listdir()) == ["model.npy", "r.partial.csv", "r.partial.json", "u.npy", "u.partial.npy"]
    assert Path("u.npy").read_text() == "earlier"
    assert json.loads(Path("r.partial.json").read_text())["interrupted"]
    fields, rows = np.load("u.partial.npy"), np.loadtxt("r.partial.csv", delimiter=",", skiprows=1)
    assert len(fields) >= 2
    assert fields[:2, 0, 0] == pytest.approx(rows[:2, -2:] @ [1, 1j])


@pytest.mark.parametrize("grid", ["", "-resample false -sponge 8"])
def test_close_frequencies_share_a_grid_and_start_from_each_other(grid):
    options = f"-velocity model.npy -spacing 20 -frequency 8:8.6:0.03,12 -receivers 200,300 {grid}"
    shared, apart = (report(f"{options} {more}") for more in ("", "-pc_fci_history 0"))
    assert len({solve["unknowns"] for solve in shared["solves"][:-1]}) == 1
    assert sum(solve["setup_products"] == 0 and solve["operator_products"] < 40 for solve in shared["solves"]) >= 8
    values = [np.array([solve["receivers"][0] for solve in found["solves"]]) @ [1, 1j] for found in (shared, apart)]
    assert np.abs(values[0] / values[1] - 1).max() < (1e-3 if grid else 0.01)
