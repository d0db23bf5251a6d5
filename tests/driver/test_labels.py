"""What a file says is honoured, or the file is refused by name."""

import json
import struct
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from gallery import to_petsc, to_vec
from support import PETSc, drive, noise, refused, set_options

from petsc_fci.driver.files.access import UNLIMITED
from petsc_fci.driver.files.labels import metres_per_second
from petsc_fci.driver.files.matrices import read_matrix, read_rhs
from petsc_fci.driver.files.points import read_points
from petsc_fci.driver.medium import Medium
from petsc_fci.driver.settings import read_settings

SPEED = 1500.0 + 7 * np.random.default_rng(0).integers(200, size=(6, 8))
DEPTHS, XS = 10.0 * np.arange(6), 25.0 * np.arange(8)
POINTS = [[10, 120], [45, 30]]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def lines(rows, between=","):
    return "".join(between.join(map(str, row)) + "\n" for row in rows)


def points(text, names=("depth", "x")):
    Path("p.txt").write_text(text)
    return read_points(Path("p.txt"), names).positions


@pytest.mark.parametrize(
    "text",
    [
        "X Position [m],Z Position [m]\n120,10\n30,45\n",
        "sensor_x,sensor_z\n120,10\n30,45\n",
        "range,depth\n120,10\n30,45\n",
        "x / mm;z / cm\n120000;1000\n30000;4500\n",
        "x_mm z_mm\n120000 10000\n30000 45000\n",
        "# units: km\nx,z\n0.12,0.01\n0.03,0.045\n",
        "# positions in cm\n1000 12000\n4500 3000\n",
        "x,z,name\nkm,km,\n0.12,0.01,a\n0.03,0.045,b\n",
        '"x" "z"\n"near shot" 120 10\n"far shot" 30 45\n',
        "km,m\n0.01,120\n0.045,30\n",
        "x,y,z\n120,7,10\n30,7,45\n",
        "0,1\n10.0,120.0\n45.0,30.0\n",
        ",0,1\n0,10,120\n1,45,30\n",
        '"V1" "V2"\n"1" 10 120\n"2" 45 30\n',
        '"x" "z"\n"near" 120 10\n"far" 30 45\n',
        '"","V1","V2"\n"1",10,120\n"2",45,30\n',
        "# my receivers\n10 120\n45 30\n",
        "Receiver positions\n10,120\n45,30\n",
        "# Format: x z\n120 10\n30 45\n",
        "# first depth, and then x\n10 120\n45 30\n",
        "x (cm);z (m)\n12.000;10,0\n3.000;45\n",
        "Units,cm\nx,z\n12000,1000\n3000,4500\n",
        "# units: x km, z km\nx,z\n0.12,0.01\n0.03,0.045\n",
        "x,z,unit\n0.12,0.01,km\n0.03,0.045,km\n",
        "# units: SI\nx,z (m)\n120,10\n30,45\n",
    ],
)
def test_points_are_read_as_they_are_labelled(text):
    assert points(text) == pytest.approx(np.array(POINTS))


@pytest.mark.parametrize(
    "text, words",
    [
        ("across,down\n120,10\n30,45\n", "across, down"),
        ("# u w\n120 10\n30 45\n", "u, w"),
        ("# lon lat\n120 10\n30 45\n", "lon, lat"),
        ("X1,X2\n120,10\n30,45\n", "X1, X2"),
        ("ix,iz\n120,10\n30,45\n", "ix, iz"),
        ("x index,z\n120,10\n30,45\n", "x index"),
        ("x (yd),z (yd)\n120,10\n30,45\n", "yd"),
        ("x,z\nm,ms\n120,10\n30,45\n", "ms"),
        ("x,height\n120,10\n30,45\n", "elevation"),
        ("x,y,z\n120,7,10\n30,8,45\n", "y varies"),
        ("0,1\n10,120\n45,30\n", "data frame"),
        ("id,x,z\na,120,10\nb,30,45\nSum,150,55\n", "line 4"),
        ("10,120,7\n45,30,7\n", "3 columns"),
        ("x,z\n120,10\n(30),45\n", "(30)"),
        ("# x comes first, and then depth\n120 10\n30 45\n", "x, then depth"),
        ("# x, z in km\n0.12,0.01\n0.03,0.045\n", "give each its own"),
        ("# units: yards\nx,z\n120,10\n30,45\n", "yards"),
        ("x,z,unit\n0.12,0.01,km\n30,45,m\n", "km and m"),
        ("name,x,z\na,120,10\nb,30,n/a\n", "line 3, column 3"),
        ("# z positive up\nx,z\n120,10\n30,45\n", "points down"),
    ],
)
def test_points_that_could_be_misread_are_refused(text, words):
    with refused("p.txt", words):
        points(text)


def test_a_line_of_points_is_no_header_and_no_total():
    assert len(points("0,1\n0,2\n0,3\n")) == 3
    assert len(points("0,0\n0,100\n0,200\n0,300\n")) == 4
    assert len(points("x,z\n120,10\n30,45\n150,55\n")) == 3


def test_a_frames_index_is_no_third_coordinate():
    with refused("2 columns"):
        points(",0,1\n0,10,120\n1,45,30\n", ("depth", "y", "x"))


def test_points_in_arrays():
    np.save("plain.npy", POINTS)
    np.save("named.npy", np.array([(x, z) for z, x in POINTS], [("x", "f4"), ("depth", "f8")]))
    scipy.io.savemat("p.mat", {"receivers": POINTS})
    with h5py.File("columns.h5", "w") as file:
        file["points"] = 100 * np.fliplr(POINTS)
        file["points"].attrs.update(columns=["x", "z"], units="cm")
    with h5py.File("fields.h5", "w") as file:
        file["points"] = np.load("named.npy")
    for name in ("plain.npy", "named.npy", "p.mat", "columns.h5", "fields.h5"):
        assert read_points(Path(name), ["depth", "x"]).positions.tolist() == POINTS


@pytest.mark.parametrize(
    "text, size",
    [
        ("feet/second", 0.3048),
        ("m s-1", 1),
        ("m.s^-1", 1),
        ("ms-1", 1),
        ("KM/SEC", 1e3),
        ("mm/us", 1e3),
        ("fps", 0.3048),
    ]
    + [("metres per second", 1), ("kft/s", 304.8), ("s/m", None), ("kg/m3", None), ("m/s2", None)],
)
def test_units_of_speed(text, size):
    assert metres_per_second(text) == pytest.approx(size)


def medium(options):
    set_options(f"-frequency 5 -velocity {options}")
    return Medium(read_settings(), UNLIMITED)


def netcdf(name, values, *axes, **attributes):
    with scipy.io.netcdf_file(name, "w") as file:
        for label, coordinates, marks in axes:
            file.createDimension(label, len(coordinates))
            variable = file.createVariable(label, "f8", (label,))
            variable[:] = coordinates
            for key, value in marks.items():
                setattr(variable, key, value)
        variable = file.createVariable("c", "f8", [label for label, _, _ in axes])
        variable[:] = values
        for key, value in attributes.items():
            setattr(variable, key, value)
    return name


def text(content):
    Path("m.csv").write_text(content)
    return "m.csv"


def listing(head, z=DEPTHS, x=XS, speed=SPEED, more=()):
    return text(head + "\n" + lines((x[j], *more, z[i], speed[i, j]) for i, j in np.ndindex(speed.shape)))


def rsf(keys, speed=SPEED):
    Path("m.rsf").write_bytes(f"n1=6 n2=8 {keys}\n\x0c\x0c\x04".encode() + speed.T.astype("=f4").tobytes())
    return "m.rsf"


def nexus():
    with h5py.File("m.h5", "w") as file:
        file["c"], file["x"], file["z"] = SPEED.T, XS, DEPTHS
        file["c"].attrs["axes"] = ["x", "z"]
    return "m.h5"


def workspace(name, **variables):
    if name.endswith(".h5"):
        with h5py.File(name, "w") as file:
            file.update(variables)
    elif name.endswith(".npz"):
        np.savez(name, **variables)
    else:
        scipy.io.savemat(name, variables)
    return name


def with_global(name, **attributes):
    with scipy.io.netcdf_file(name, "a") as file:
        for key, value in attributes.items():
            setattr(file, key, value)
    return name


def dimensions(*names):
    with scipy.io.netcdf_file("m.nc", "w") as file:
        for name, length in zip(names, SPEED.T.shape, strict=True):
            file.createDimension(name, length)
        file.createVariable("c", "f8", names)[:] = SPEED.T
    return "m.nc"


IN_FEET = {"vp": SPEED.T / 0.3048, "x": XS / 1e3, "z": DEPTHS / 1e3, "units": "ft/s", "distance_units": "km"}
X = ("x", XS, {})
GIVEN = " -spacing 10,25"
MODELS = {
    "axis attribute": lambda: netcdf("m.nc", SPEED.T, ("i", XS, {}), ("k", DEPTHS, {"axis": "Z"})),
    "positive down": lambda: netcdf("m.nc", SPEED.T, ("i", XS, {}), ("k", DEPTHS, {"positive": "down"})),
    "the axis that is left": lambda: netcdf("m.nc", SPEED.T, X, ("level", DEPTHS, {})),
    "units in names": lambda: netcdf("m.nc", SPEED.T, ("x_km", XS / 1e3, {}), ("depth_cm", 100 * DEPTHS, {})),
    "feet a second": lambda: netcdf("m.nc", SPEED / 0.3048, ("z", DEPTHS, {}), X, units="feet/second"),
    "listed axes": nexus,
    **{f"beside it in {name}": partial(workspace, name, **IN_FEET) for name in ("m.npz", "m.mat", "m.h5")},
    "in a structure": lambda: workspace("m.mat", model=IN_FEET),
    "a global unit": lambda: with_global(netcdf("m.nc", SPEED / 0.3048, ("z", DEPTHS, {}), X), units="ft/s"),
    "counted dimensions": lambda: dimensions("nx", "nz") + " -spacing 25,10",
    "R's names": lambda: listing("X..m.,Depth..m.,Velocity..ft.s.", speed=SPEED / 0.3048),
    "rows in a remark": lambda: text("# rows: x, columns: depth\n" + lines(SPEED.T)) + " -spacing 25,10",
    "the other unit, as advised": lambda: listing("x,z (cm),c", 100 * DEPTHS) + " -distance_units m",
    "kft": lambda: rsf(f"d1={10 / 304.8} unit1=kft d2={25 / 304.8} unit2=kft") + " -units m/s",
    "an RSF label": lambda: rsf('d1=10 d2=25 label="Velocity (ft/s)"', SPEED / 0.3048),
    "rows in a remark, and a shape": lambda: text("# rows: x\n" + lines(SPEED.T)) + " -spacing 25,10 -shape 8,6",
    "seconds, overridden": lambda: rsf("d1=0.004 label1=Time unit1=s d2=1") + GIVEN,
    "millimetres": lambda: listing("x (mm),z (mm),c (mm/us)", 1e3 * DEPTHS, 1e3 * XS, SPEED / 1e3),
    "a row of units": lambda: listing("x,z,c\nm,m,ft/s", speed=SPEED / 0.3048),
    "a remark": lambda: text("# speeds in ft/s\n" + lines(SPEED / 0.3048)) + GIVEN,
    "a slice": lambda: listing("x,y,z,c", more=[300]),
    "from the bottom": lambda: listing("x,z,c", DEPTHS[::-1], speed=SPEED[::-1]),
    "negative, as advised": lambda: listing("x,z,c", -DEPTHS) + " -depth_axis 0" + GIVEN,
    "grouped": lambda: listing("x,z,c", speed=np.vectorize('"{:,.1f}"'.format)(SPEED)),
    "corner": lambda: text(lines([["x\\z", *DEPTHS], *np.c_[XS, SPEED.T]])),
    "rows are x": lambda: text(lines([["x", *"abcdef"], *np.c_[XS, SPEED.T]])) + " -spacing 25,10",
    "R, no row names": lambda: text(lines([[f"X{k + 1}" for k in range(8)], *SPEED])) + GIVEN,
    "R, a table": lambda: (
        text(lines([[f'"V{k + 1}"' for k in range(8)], *([f'"{k + 1}"', *row] for k, row in enumerate(SPEED))], " "))
        + GIVEN
    ),
    "R, named rows": lambda: (
        text(lines([['""', *"abcdefgh"], *([f'"top{k}"', *row] for k, row in enumerate(SPEED))])) + GIVEN
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_models_are_read_as_they_are_labelled(name):
    model = medium(MODELS[name]()).model
    assert model.speed == pytest.approx(SPEED)
    assert model.spacing == pytest.approx((10, 25))


UP = ("z", 20 - DEPTHS[::-1], {"positive": "up"})
UNSAFE = {
    "points up": lambda: netcdf("m.nc", SPEED[::-1], UP, X),
    "axis z points up": lambda: netcdf("m.nc", SPEED[::-1], UP, X) + " -depth_axis 0" + GIVEN,
    "the deepest": lambda: netcdf("m.nc", SPEED[::-1], ("depth", DEPTHS[::-1], {}), X) + " -depth_axis 0" + GIVEN,
    "may point up": lambda: listing("x,z,c", 10 - DEPTHS),
    "is in s,": lambda: rsf("d1=0.02 unit1=s d2=25"),
    "axis Time": lambda: rsf("d1=0.02 label1=Time d2=25"),
    "fathoms": lambda: listing("x (m),z (fathoms),c"),
    "only some": lambda: rsf("d1=0.01 unit1=km d2=0.025"),
    "us/ft": lambda: netcdf("m.nc", SPEED, ("z", DEPTHS, {}), X, units="us/ft"),
    "ms/m": lambda: text("# slowness (ms/m)\n" + lines(SPEED)) + GIVEN,
    "knots": lambda: text("# units: knots\n" + lines(SPEED)) + GIVEN,
    "level points up": lambda: netcdf("m.nc", SPEED, ("level", DEPTHS, {"long_name": "height above ground"}), X),
    "decreases": lambda: netcdf("m.nc", SPEED, ("z", DEPTHS, {}), ("x", XS[::-1], {})),
    "holds rho": lambda: listing("x,z,rho"),
    "keep one": lambda: netcdf("m.nc", SPEED, ("z_km", DEPTHS, {"units": "m"}), X),
    "holding a header": lambda: text(lines([[8, *(900 + XS)], *np.c_[500 + DEPTHS, SPEED]])) + GIVEN,
    "holds Slowness": lambda: rsf("d1=10 d2=25 label=Slowness"),
    "metres or in feet": lambda: rsf("d1=30 d2=80 unit1=ft unit2=ft"),
    "-distance_units km": lambda: rsf("d1=0.01 d2=0.025"),
    "wavelengths across": lambda: text(lines(SPEED)) + " -spacing 0.01",
    "-density_variable": lambda: listing("x,rho,z,c", more=[2000]) + " -variable c -density m.csv",
    "lay it out": lambda: (
        netcdf("m.nc", SPEED[:, :6], ("z", DEPTHS, {}), ("x", XS[:6], {}))
        + " -density "
        + netcdf("m2.nc", SPEED[:, :6].T, ("x", XS[:6], {}), ("z", DEPTHS, {}))
    ),
}


@pytest.mark.parametrize("words", UNSAFE)
def test_models_that_could_be_misread_are_refused(words):
    options = UNSAFE[words]()
    with refused(" m2.nc" if "m2" in options else options.split()[0], words):
        medium(options)


def test_x_and_y_keep_their_names_from_the_model_to_the_outputs():
    cube = 1500 + 100 * np.random.default_rng(0).random((5, 6, 7))
    axes = [(name, 20.0 * np.arange(length), {}) for name, length in zip("zyx", cube.shape, strict=True)]
    netcdf("zyx.nc", cube, *axes)
    netcdf("xyz.nc", cube.T, *axes[::-1])
    Path("s.csv").write_text("x,y,z\n110,20,30\n")
    Path("r.csv").write_text("x,y,z\n10,50,70\n")
    found = []
    for name in ("zyx", "xyz"):
        outputs = "-receiver_output out.csv -output u.vtk -report r.json"
        assert drive(f"-velocity {name}.nc -frequency 6 -sources s.csv -receivers r.csv {outputs}") == 0
        assert Path("out.csv").read_text().startswith("frequency,source,depth,y,x,real,imag\n6.0,0,70.0,50.0,10.0,")
        assert b"DIMENSIONS 7 6 5" in Path("u.vtk").read_bytes()
        found.append(json.loads(Path("r.json").read_text()))
    assert [report["axes"] for report in found] == [["depth", "y", "x"], ["depth", "x", "y"]]
    assert found[0]["solves"][0]["receivers"][0] == pytest.approx(found[1]["solves"][0]["receivers"][0], rel=1e-3)


@pytest.mark.parametrize(
    "spacing, origin",
    [("10,25", [40, 100]), ("10.001,25", [40, 100]), ("12,25", [0, 100]), ("10,25 -origin 5", [5, 5])],
)
def test_a_spacing_that_repeats_the_files_keeps_its_origin(spacing, origin):
    netcdf("m.nc", SPEED, ("z", DEPTHS + 40, {}), ("x", XS + 100, {}))
    assert medium(f"m.nc -spacing {spacing}").origin.tolist() == origin


def test_a_model_may_be_far_smaller_than_a_wavelength_if_its_unit_is_given():
    for options in (rsf("d1=0.01 d2=0.025 unit1=m unit2=m"), text(lines(SPEED)) + " -spacing 0.01 -distance_units m"):
        assert medium(options).model.spacing[0] == pytest.approx(0.01)


def quad(value):
    """Return the sixteen bytes of a double's value, with the rest of its bits filled as for a third."""
    (bits,) = struct.unpack(">Q", struct.pack(">d", value))
    exponent = (bits >> 52 & 0x7FF) - 1023 + 16383
    filling = 0x555555555555555 * bool(bits & 0xFF)
    return ((bits >> 63 << 127) | exponent << 112 | (bits & (2**52 - 1)) << 60 | filling).to_bytes(16, "big")


@pytest.mark.parametrize("values", [[4, -1, -1], [4e6, -1e6, 2], [1 / 3, 0.7, -2.1], [6, -1, 0.25]])
def test_quadruple_precision_is_told_from_complex_doubles(values):
    head = np.array([1211216, 3, 3, 3, 1, 1, 1, 0, 1, 2], ">i4").tobytes()
    path = Path("a.petsc")
    path.write_bytes(head + b"".join(map(quad, values)))
    with refused("a.petsc", "-scalars quad_real"):
        read_matrix(path, None)
    assert read_matrix(path, None, scalars="quad_real").diagonal() == pytest.approx(values)
    path.write_bytes(head + b"".join(quad(value) + quad(1) for value in values))
    assert read_matrix(path, None).diagonal() == pytest.approx(np.add(values, 1j))
    for imag in (0, 1e-17, 0.3):
        path.write_bytes(head + np.add(values, 1j * imag).astype(">c16").tobytes())
        assert np.array_equal(read_matrix(path, None).diagonal(), np.add(values, 1j * imag))


@pytest.mark.parametrize("form", ["DEFAULT", "ASCII_MATLAB", "ASCII_COMMON"])
def test_the_text_that_vecview_writes(form):
    values = np.r_[noise(4).round(3), 2, -1j, 0]
    viewer = PETSc.Viewer().createASCII("b.txt")
    viewer.pushFormat(getattr(PETSc.Viewer.Format, form))
    to_vec(to_petsc(sp.identity(7)), values).view(viewer)
    viewer.destroy()
    assert read_rhs(Path("b.txt"), None, 7)[0] == pytest.approx(values)
    Path("b.txt").write_text("Vec Object: 2 MPI processes\n  type: mpi\nProcess [0]\n1.\n2.5\nProcess [1]\n-3.\n")
    assert read_rhs(Path("b.txt"), None, 3).tolist() == [[1, 2.5, -3]]


@pytest.mark.parametrize(
    "rest", ["array real general\n%", "array real general\n3 1\n1", "coordinate real general\n3 3"]
)
def test_a_cut_matrix_market_file(rest):
    Path("b.mtx").write_text(f"%%MatrixMarket matrix {rest}\n")
    with refused("b.mtx", "truncated"):
        read_rhs(Path("b.mtx"), None, 3)


@pytest.mark.parametrize("stated, notes", [("m s-1", []), ("km/s", ["-units m/s overrides the file's own, km/s"])])
def test_an_option_that_contradicts_the_files_unit_says_so(stated, notes):
    netcdf("v.nc", SPEED, ("depth", DEPTHS, {}), ("x", XS, {}), units=stated)
    found = medium("v.nc -units m/s")
    assert found.notes == notes
    assert np.array_equal(found.model.speed, SPEED)


@pytest.mark.parametrize(
    "content",
    [
        '"","x"\n"1",1+5i\n"2",2-6i\n"3",7+0i\n',
        ",0\n0,(1+5j)\n1,(2-6j)\n2,(7+0j)\n",
        "1,1+5i\n2,2-6i\n3,7+0i\n",
        ",real,imag\n0,1,5\n1,2,-6\n2,7,0\n",
    ],
)
def test_the_numbers_of_its_rows_are_no_part_of_a_vector(content):
    assert read_rhs(Path(text(content)), None, 3).tolist() == [[1 + 5j, 2 - 6j, 7]]


@pytest.mark.parametrize(
    "content, words",
    [
        ("row,real,imag\n2,1,5\n1,2,-6\n0,7,0\n", "sort them"),
        (",b\n2,1.5\n0,2.5\n1,7.5\n", "sort them"),
        ("   1.0e+03 *\n\n 1.0000\n 2.0000\n 7.0000\n", "factor"),
    ],
)
def test_vectors_that_could_be_misread_are_refused(content, words):
    with refused("m.csv", words):
        read_rhs(Path(text(content)), None, 3)
