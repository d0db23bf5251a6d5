"""The driver's wavefields against the wave equation itself."""

import numpy as np
import pytest
import scipy.io
from scipy.special import hankel1, jv
from support import data_file, drive, error_of

SPEED, FREQUENCY = 2000.0, 20.0
K = 2 * np.pi * FREQUENCY / SPEED  # The wavelength is 100 m.
GRIDS = {"fd": "-ppw 20", "spectral": "-ppw 4", "pml": ""}
ROUGHLY = "-ksp_rtol 1e-3"  # For the large problems. It is still well below the error of their grids.


def green(points, source, k=K):
    r = np.linalg.norm(np.subtract(points, source), axis=-1)
    return 0.25j * hankel1(0, k * r) if len(source) == 2 else np.exp(1j * k * r) / (4 * np.pi * r)


def two_layers(points, source, interface, speed, density):
    """Sum plane waves, on a path below the branch points. The lower layer has these multiples of the upper's."""
    t = np.linspace(0, 6, 60001)[1::2]
    kx, step = K * (t - 2e-3j * np.tanh(20 * t)), K * 2e-4 * (1 - 0.04j / np.cosh(20 * t) ** 2)
    above, below = np.sqrt(K**2 - kx**2), np.sqrt((K / speed) ** 2 - kx**2)
    reflection, values = (density * above - below) / (density * above + below), []
    for point in points:
        offset, beyond = np.linalg.norm(point[1:] - source[1:]), point[0] - interface
        along = np.cos(kx * offset) / (2 * np.pi) if len(source) == 2 else kx * jv(0, kx * offset) / (4 * np.pi)
        on = (1 + reflection) * np.exp(1j * below * beyond) if beyond > 0 else reflection * np.exp(-1j * above * beyond)
        total = np.sum(1j * along * on * np.exp(1j * above * (interface - source[0])) / above * step)
        values.append(total + (beyond <= 0) * green(point, source))
    return np.array(values)


def listed(points):
    return ",".join(map(str, np.ravel(points)))


@pytest.fixture
def record(tmp_path, monkeypatch):
    """Return the receiver values, by source."""
    monkeypatch.chdir(tmp_path)

    def solve(speed, sources, receivers, options=""):
        np.save("model.npy", speed)
        survey = f"-sources {listed(sources)} -receivers {listed(receivers)} -receiver_output r.csv"
        assert drive(f"-velocity model.npy -spacing 25 -frequency {FREQUENCY} {survey} {options}") == 0
        return (np.loadtxt("r.csv", delimiter=",", skiprows=1, ndmin=2)[:, -2:] @ [1, 1j]).reshape(len(sources), -1)

    return solve


def worst(found, exact):
    return np.abs(found / exact - 1).max()


@pytest.mark.parametrize("options", ["", "-problem spectral", "-problem spectral -ppw 4"])
@pytest.mark.parametrize("source", [(1003.0, 77.0), (0.0, 0.0)], ids=["interior", "corner"])
def test_twenty_wavelengths_in_every_direction_and_along_the_edges(options, source, record):
    random = np.random.default_rng(0)
    edges = [(depth, x) for depth in (0, 7, 2000) for x in (300, 1111, 1700)] + [(0, 2000), (2000, 0), (900, 2000)]
    receivers = np.array([*edges, *random.uniform(0, 2000, (60, 2))])
    distances = np.linalg.norm(receivers - source, axis=1)
    receivers = receivers[(distances >= 100) & (distances <= 2000)]
    assert worst(record(np.full((81, 81), SPEED), [source], receivers, options), green(receivers, source)) < 0.03


@pytest.mark.parametrize("free_surface", [False, True])
def test_a_thin_slab_in_3d(free_surface, record):
    source, receivers = np.array([21.0, 0, 13]), np.array([(50, 0, 300), (33, 75, 800), (60, 40, 2000), (75, 0, 1990)])
    exact = green(receivers, source) - free_surface * green(receivers, source * [-1, 1, 1])
    found = record(np.full((4, 4, 81), SPEED), [source], receivers, f"-free_surface {free_surface} -ksp_rtol 1e-4")
    assert worst(found, exact) < 0.03


@pytest.mark.parametrize("method", ["pml", "spectral"])
def test_a_shallow_survey_under_a_free_surface(method, record):
    source, receivers = (18.0, 60.0), [(depth, x) for depth in (11, 90, 480) for x in range(310, 2000, 240)]
    found = record(np.full((21, 81), SPEED), [source], receivers, f"-free_surface -problem {method}")
    assert worst(found, green(receivers, source) - green(receivers, (-18, 60))) < 0.03


@pytest.mark.parametrize("seed", range(12))
def test_the_field_is_right_from_the_sample_next_to_a_source(seed, record):
    random = np.random.default_rng(seed)
    shape = (9, 8, 21) if seed % 4 == 3 else (31, 41)
    wavelength, quality = random.uniform(150, 1500), random.choice([np.inf, 15])
    free_surface, method = seed % 3 == 0, "spectral" if seed % 5 == 1 else "pml"
    source = random.uniform(5, 170, len(shape))
    samples = 25.0 * np.indices(shape).reshape(len(shape), -1).T
    distances = np.linalg.norm(samples - source, axis=1)
    chosen = (distances >= 25) & (samples[:, 0] > 0)
    receivers = samples[chosen][np.argsort(distances[chosen])[:200:5]] + random.uniform(0, 1e-3)
    receivers = np.minimum(receivers, samples.max(axis=0))
    options = f"-frequency {SPEED / wavelength} -quality {quality} -free_surface {free_surface} -problem {method}"
    (found,) = record(np.full(shape, SPEED), [source], receivers, f"{options} -output u.npy")

    def exact(points):
        k = 2 * np.pi / wavelength * (1 + 0.5j / quality)
        return green(points, source, k) - free_surface * green(points, source * [-1, 1, 1][: len(shape)], k)

    assert worst(found, exact(receivers)) < 0.03
    assert worst(np.load("u.npy").ravel()[chosen], exact(samples[chosen])) < 0.03


@pytest.mark.parametrize("speed, density", [(2, 1), (1.3, 2), (1, 0.5)])
@pytest.mark.parametrize("above", [3, 12])
def test_beside_a_source_over_an_interface(speed, density, above, record):
    lower = np.broadcast_to((np.arange(101) > 60)[:, None], (101, 2))
    np.save("rho.npy", np.where(lower, 1000 * density, 1000))
    source = np.array([60.5 - above, 50])
    receivers = np.array([(depth, x) for depth in (45, 54, 65, 80) for x in (52, 57, 70, 120)])
    found = record(np.where(lower, speed * SPEED, SPEED), [source], receivers, "-spacing 1,150 -density rho.npy")[0]
    assert worst(found, two_layers(receivers, source, 60.5, speed, density)) < 0.03


@pytest.mark.parametrize("options", ["-ppw 9", "-sponge 25", "-resample false", "-problem spectral -sponge 70"])
def test_asking_for_more_gives_no_less(options, record):
    receivers = [(depth, x) for depth in (0, 333) for x in range(210, 2000, 170)]
    assert worst(record(np.full((17, 81), SPEED), [(5, 9)], receivers, options), green(receivers, (5, 9))) < 0.03


@pytest.mark.parametrize("goal", [0.2, 0.003])
def test_the_accuracy_is_met_and_announced(goal, record, capfd):
    receivers = [(depth, x) for depth in (0, 333) for x in range(210, 2000, 170)]
    found = record(np.full((17, 81), SPEED), [(5, 9)], receivers, f"-accuracy {goal}")
    expected = float(capfd.readouterr().out.partition("expected error up to ")[2].partition("%")[0]) / 100
    assert goal / 30 < worst(found, green(receivers, (5, 9))) < expected <= goal


@pytest.mark.parametrize(
    "dimension, speed, density", [(2, 1.5, 1), (2, 0.75, 1), (2, 1, 2.5), (2, 1.4, 1.8), (3, 1.5, 1)]
)
def test_two_layers(dimension, speed, density, record):
    """Where waves interfere there is nearly no field, so errors are relative to the direct wave."""
    length, across = (1900, ()) if dimension == 2 else (300, (20,))
    lower = np.broadcast_to((np.arange(301) > 180).reshape(-1, *[1] * (dimension - 1)), (301, *(2 for _ in across), 2))
    np.save("rho.npy", np.where(lower, 1000 * density, 1000))
    source = np.array([47.0, *across, 10])
    receivers = np.array([(depth, *across, x) for depth in (0, 95, 290) for x in np.linspace(130, length, 7)])
    options = f"-spacing {listed([1, *(40 for _ in across), length])} -density rho.npy {ROUGHLY}"
    found = record(np.where(lower, speed * SPEED, SPEED), [source], receivers, options)[0]
    exact = two_layers(receivers, source, 180.5, speed, density)
    assert np.abs((found - exact) / green(receivers, source)).max() < 0.03


@pytest.mark.parametrize("method", ["pml", "spectral"])
def test_quality(method, record):
    receivers, speed = [(100, 400), (0, 1000), (190, 1450)], np.full((9, 61), SPEED)
    np.save("q.npy", np.full(speed.shape, 25))
    found, same = (record(speed, [(90, 50)], receivers, f"-quality {q} -problem {method}") for q in (25, "q.npy"))
    assert worst(found, green(receivers, (90, 50), K * (1 + 0.5j / 25))) < 0.03
    assert worst(found, same) < 1e-3


@pytest.mark.parametrize("method", ["fd", "spectral"])
@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("free_surface", [False, True])
def test_the_papers_discretisations_give_the_greens_function(method, dimension, free_surface, record):
    source = np.array([63.0, 71.0, 58.0])[:dimension]
    receivers = np.random.default_rng(0).uniform(190, 270, (6, dimension))
    grid = "-ppw 17" if (method, dimension) == ("fd", 3) else GRIDS[method]
    options = f"-frequency {FREQUENCY / 2} -problem {method} {grid} -free_surface {free_surface} {ROUGHLY}"
    found = record(np.full((12,) * dimension, SPEED), [source], receivers, options)[0]
    image = green(receivers, source * [-1, 1, 1][:dimension], K / 2) if free_surface else 0
    assert error_of(found, green(receivers, source, K / 2) - image) < 0.04


@pytest.mark.parametrize("method", GRIDS)
@pytest.mark.parametrize("free_surface", [False, True])
def test_source_and_receiver_can_swap(method, free_surface, record):
    speed, points = np.random.default_rng(1).uniform(1500, 4000, (20, 30)), [[12.0, 101.0], [433.0, 640.0]]
    values = record(
        speed, points, points, f"-frequency 10 -ksp_rtol 1e-8 -problem {method} -free_surface {free_surface}"
    )
    assert values[0, 1] == pytest.approx(values[1, 0], rel=2e-3 if method == "pml" else 1e-6)


def test_the_discretisations_agree_in_a_varying_medium_on_the_models_grid(tmp_path):
    depth, x = np.mgrid[0:1:31j, 0:1:21j]
    np.save(tmp_path / "model.npy", 2000 + 900 * depth + 300 * np.sin(3 * x))
    for method, grid in GRIDS.items():
        options = f"-spacing 20,35 -frequency 10 -sources 110,333 -problem {method} {grid}"
        assert drive(f"-velocity {tmp_path}/model.npy {options} -output {tmp_path}/{method}.npy") == 0
    fd, spectral, pml = (np.load(tmp_path / f"{method}.npy") for method in GRIDS)
    assert fd.shape == (31, 21)
    assert max(error_of(field[15:], pml[15:]) for field in (fd, spectral)) < 0.04


def test_marmousi_is_reciprocal_and_agrees_with_a_refined_and_padded_run(record):
    (speed,) = (each for each in scipy.io.loadmat(data_file("marmousi_dz10.mat")).values() if np.size(each) > 1000)
    speed = speed[:151]  # The upper half.
    line, options = np.array([(20.0, x) for x in range(0, 9401, 100)]), "-spacing 10 -frequency 5"
    found = record(speed, line[[30, 70]], line, options)
    assert found[0, 70] == pytest.approx(found[1, 30], rel=2e-3)
    padded = np.pad(speed, 60, "edge")
    (fine,) = record(padded, line[[30]], line, f"{options} -origin -600 -problem pml -ppw 12 -sponge 40")
    near = (abs(line[:, 1] - 3000) >= 300) & (abs(line[:, 1] - 3000) <= 6000)
    assert worst(found[0, near], fine[near]) < 0.05
