"""The files that a run leaves: they replace no input, and the picture shows what it should."""

from pathlib import Path

import h5py
import matplotlib.figure
import numpy as np
import pytest
import scipy.sparse as sp
from gallery import finite_differences
from support import drive, set_options

from petsc_fci.driver.main import main

SPEED = 1500 + 40.0 * np.arange(16)[:, None] + 5 * np.arange(21)
SURVEY = "-spacing 20 -frequency 8"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("model.npy", SPEED)


def deep_path():
    path = Path(*["d" * 100] * 3, "model.npy")
    path.parent.mkdir(parents=True)
    np.save(path, SPEED)
    return path, f"-velocity {path} -output {path}"


def linked():
    Path("link.npy").symlink_to("model.npy")
    return Path("model.npy"), "-velocity model.npy -output link.npy"


def data_of_a_header():
    SPEED.T.astype("f4").tofile("rho@")
    Path("rho.rsf").write_text("n1=16 n2=21 in=rho@")
    return Path("rho@"), "-velocity model.npy -density rho.rsf -report rho@"


def external_storage():
    with h5py.File("m.h5", "w") as file:
        file.create_dataset("vp", data=SPEED, external=[("vp.dat", 0, SPEED.nbytes)])
    return Path("vp.dat"), "-velocity m.h5 -report vp.dat"


def nested_options():
    Path("outer.opts").write_text("-options_file inner.opts # The solver.\n")
    Path("inner.opts").write_text("-ksp_rtol 1e-4\n")
    return Path("inner.opts"), "-velocity model.npy -options_file outer.opts -report inner.opts"


@pytest.mark.parametrize("case", [deep_path, linked, data_of_a_header, external_storage, nested_options])
def test_no_output_replaces_a_file_that_was_read(case, capfd):
    path, options = case()
    before = path.read_bytes()
    set_options(f"{options} {SURVEY}")
    assert main(f"{options} {SURVEY}".split()) == 2
    assert "would overwrite" in capfd.readouterr().err
    assert path.read_bytes() == before


@pytest.fixture
def panels(monkeypatch):
    """Return the function from options to the axes of their picture, by title."""
    figures = []
    save = matplotlib.figure.Figure.savefig
    monkeypatch.setattr(matplotlib.figure.Figure, "savefig", lambda *a, **k: (figures.append(a[0]), save(*a, **k)))

    def draw(options):
        assert drive(f"{options} -plot p.png") == 0
        return {axes.get_title(): axes for axes in figures[-1].axes}

    return draw


def test_a_files_name_is_no_formula(panels):
    sp.save_npz("a$_$.npz", finite_differences((6, 6)))
    assert list(panels("-matrix a$_$.npz")) == ["Convergence"]


def test_a_plot_that_fails_loses_nothing_else(monkeypatch, capfd):
    monkeypatch.setattr(matplotlib.figure.Figure, "savefig", lambda *_, **__: 1 / 0)
    assert drive(f"-velocity model.npy {SURVEY} -plot p.png -report r.json -output u.npy") == 2
    assert "-plot could not be drawn" in capfd.readouterr().err
    assert sorted(path.name for path in Path().iterdir()) == ["model.npy", "r.json", "u.npy"]


def test_a_thin_section_shows_its_peak_and_its_receivers(panels):
    np.save("thin.npy", np.tile(SPEED[:4], 20))
    found = panels(f"-velocity thin.npy {SURVEY} -sources 20,100 -receivers 40,0:8000:40 -output u.npy")
    field = np.load("u.npy")
    assert found["Real part"].images[0].norm.vmax >= field.real.max()
    assert found["Amplitude"].images[0].norm.vmax == pytest.approx(20 * np.log10(np.abs(field).max()))
    assert found["Amplitude"].get_box_aspect() > 0.15
    x, levels = found["Amplitude at the receivers"].lines[0].get_data()
    assert levels == pytest.approx(20 * np.log10(np.abs(field[2, (x // 20).astype(int)])))


def test_a_volume_is_cut_through_the_source_or_the_focus(panels):
    np.save("water.npy", np.full((15, 9, 9), 1500.0))
    survey = "-velocity water.npy -spacing 25 -frequency 15 -ksp_rtol 1e-2"
    assert {"Amplitude at y = 50", "Amplitude at depth = 75"} <= set(panels(f"{survey} -sources 75,50,100"))
    elements = np.array([(0, y, x) for y in range(0, 201, 25) for x in range(0, 201, 25)])
    delays = -np.linalg.norm(elements - [110, 150, 100], axis=1) / 1500
    np.savetxt("array.csv", np.c_[elements, delays], delimiter=",", header="depth,y,x,delay", comments="")
    titles = set(panels(f"{survey} -sources array.csv -sources_together"))
    assert {"Amplitude at depth = 100"} <= titles
    assert {"Amplitude at y = 125", "Amplitude at y = 150"} & titles


@pytest.mark.parametrize("route", ["wave", "contour"])
def test_only_the_contour_route_shows_its_spectrum(route, panels):
    titles = panels(f"-dim 2 -n 30 -pc_fci_route {route}")
    assert any(title.startswith("Spectrum") for title in titles) == (route == "contour")
