"""Sources with amplitudes, phases and delays, alone and together."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.special import hankel1
from support import drive

POSITIONS = np.array([(30.0, 110), (42, 205), (25, 290)])
RECEIVERS = np.array([(400.0, 50), (330, 380)])
FREQUENCIES = np.array([16.0, 20.0])
AMPLITUDES, PHASES, DELAYS = np.array([1, -2.5, 0.5]), np.array([0.0, 1.2, -3.0]), np.array([0.0, 0.004, 0.011])
SURVEY = "-velocity c.npy -spacing 25 -frequency 16,20 -receivers 400,50,330,380 -sources s.csv -report r.json"


@pytest.fixture(autouse=True)
def water(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("c.npy", np.full((17, 17), 2000.0))


def save_sources(titles, *columns):
    np.savetxt("s.csv", np.column_stack([POSITIONS, *columns]), delimiter=",", header=f"depth,x,{titles}", comments="")


def solves(options=""):
    assert drive(f"{SURVEY} {options}") == 0
    return json.loads(Path("r.json").read_text())["solves"]


def analytic():
    """Return the fields by frequency, source and receiver."""
    omega = 2 * np.pi * FREQUENCIES[:, None, None]
    distances = np.linalg.norm(POSITIONS[:, None] - RECEIVERS, axis=2)
    strengths = AMPLITUDES[:, None] * np.exp(1j * (PHASES[:, None] + omega * DELAYS[:, None]))
    return strengths * 0.25j * hankel1(0, omega / 2000 * distances)


def test_each_source_alone_has_its_strength():
    save_sources("Amplitude,phase_deg,delay (ms)", AMPLITUDES, np.degrees(PHASES), 1000 * DELAYS)
    found = np.array([each["receivers"] for each in solves()]) @ [1, 1j]
    assert found == pytest.approx(analytic().reshape(6, 2), rel=0.02)


@pytest.mark.parametrize("problem", ["pml", "spectral"])
def test_sources_together_are_one_solve(problem):
    save_sources("weight,phase,delay", AMPLITUDES, PHASES, DELAYS)
    report = solves(f"-sources_together -problem {problem} -output u.npy -plot u.png")
    found = np.array([each["receivers"] for each in report]) @ [1, 1j]
    assert np.abs(found - analytic().sum(axis=1)).max() < 0.02 * np.abs(analytic()).max()
    assert report[0]["sources"] == POSITIONS.tolist()
    assert np.load("u.npy").shape == (2, 1, 17, 17)


@pytest.mark.parametrize(
    "title, values, words",
    [
        ("phase", [0, 90, 180], "phase (rad) or phase (deg)"),
        ("amplitude (dB)", [0, -6, -12], "give a plain factor"),
        ("delay (samples)", [0, 1, 2], "none of s, ms and us"),
        ("amplitude", [1, np.nan, 1], "s.csv"),
    ],
)
def test_a_drive_that_is_in_doubt_is_refused(title, values, words, capfd):
    save_sources(title, values)
    assert drive(SURVEY) == 2
    assert words in capfd.readouterr().err
