"""The driver's wavefields against the wave equation itself."""

import numpy as np
import pytest
from scipy.special import hankel1
from support import drive, error_of

SPEED, FREQUENCY = 2000.0, 10.0
K = 2 * np.pi * FREQUENCY / SPEED
GRIDS = {"fd": "-ppw 20", "spectral": "-ppw 4"}


def green(points, source):
    r = np.linalg.norm(points - source, axis=-1)
    return 0.25j * hankel1(0, K * r) if len(source) == 2 else np.exp(1j * K * r) / (4 * np.pi * r)


def listed(points):
    return ",".join(map(str, np.ravel(points)))


def record(folder, speed, sources, receivers, options):
    """Return the receiver values, by source."""
    np.save(folder / "model.npy", speed)
    survey = f"-sources {listed(sources)} -receivers {listed(receivers)} -receiver_output {folder}/r.csv"
    assert (
        drive(f"-velocity {folder}/model.npy -spacing 25 -frequency {FREQUENCY} -ksp_rtol 1e-8 {survey} {options}") == 0
    )
    return (np.loadtxt(folder / "r.csv", delimiter=",", skiprows=1)[:, -2:] @ [1, 1j]).reshape(len(sources), -1)


@pytest.mark.parametrize("method", GRIDS)
@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("free_surface", [False, True])
def test_a_uniform_medium_gives_the_greens_function(method, dimension, free_surface, tmp_path):
    source = np.array([63.0, 71.0, 58.0])[:dimension]
    receivers = np.random.default_rng(0).uniform(190, 270, (6, dimension))
    options = f"-problem {method} {GRIDS[method]} -free_surface {free_surface}"
    found = record(tmp_path, np.full((12,) * dimension, SPEED), [source], receivers, options)[0]
    image = green(receivers, source * [-1, 1, 1][:dimension]) if free_surface else 0
    assert error_of(found, green(receivers, source) - image) < 0.04


@pytest.mark.parametrize("method", GRIDS)
@pytest.mark.parametrize("free_surface", [False, True])
def test_source_and_receiver_can_swap(method, free_surface, tmp_path):
    speed, points = np.random.default_rng(1).uniform(1500, 4000, (20, 30)), [[12.0, 101.0], [433.0, 640.0]]
    values = record(tmp_path, speed, points, points, f"-problem {method} -free_surface {free_surface}")
    assert values[0, 1] == pytest.approx(values[1, 0], rel=1e-6)


def test_the_discretisations_agree_in_a_varying_medium_on_the_models_grid(tmp_path):
    depth, x = np.mgrid[0:1:31j, 0:1:21j]
    np.save(tmp_path / "model.npy", 2000 + 900 * depth + 300 * np.sin(3 * x))
    for method, grid in GRIDS.items():
        options = f"-spacing 20,35 -frequency {FREQUENCY} -sources 110,333 -problem {method} {grid}"
        assert drive(f"-velocity {tmp_path}/model.npy {options} -output {tmp_path}/{method}.npy") == 0
    fd, spectral = (np.load(tmp_path / f"{method}.npy") for method in GRIDS)
    assert fd.shape == (31, 21) and error_of(fd[15:], spectral[15:]) < 0.04
