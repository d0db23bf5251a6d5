"""What a file's header says of its numbers is honoured, or the file is refused with the remedy."""

import struct
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import segyio
from support import PETSc, drive, refused

from petsc_fci.driver.files.matrices import read_matrix, read_rhs
from petsc_fci.driver.files.points import read_points
from petsc_fci.driver.files.velocity import ModelLayout, read_model, read_velocity

SPEED = 1600.0 + np.add.outer(50 * np.arange(14), 4 * np.arange(22))


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(text, name="a.mtx"):
    Path(name).write_text(text)
    return Path(name)


def speeds(name, **layout):
    return read_velocity(Path(name), ModelLayout(**layout))


def test_fortran_drops_the_letter_of_a_long_exponent():
    path = written("%%MatrixMarket matrix array complex general\n3 1\n0.25-101 -1.5+102\n-2.D-003 1e+100\n-100 -200\n")
    assert read_rhs(path, None, 3).tolist() == [[0.25e-101 - 1.5e102j, -2e-3 + 1e100j, -100 - 200j]]


@pytest.mark.parametrize(
    "text, words",
    [
        ("coordinate real general\n2 2 1\n1 1 4 7\n", "1 entries of 4 numbers"),
        ("array real general\n2 2\n1 0\n2 0\n3 0\n4 0\n", "correct the banner"),
        ("coordinate complex general\n2 2 1\n1 1 4\n", "correct the banner"),
        ("coordinate real general\n2 2 1\n1 1 4\n2 2 5\n", "it has 2 entries"),
        ("coordinate integer general\n2 2 1\n1 1 0.5\n", "make it say real"),
        ("coordinate complex hermitian\n2 2 2\n2 1 4 1\n1 2 4 -1\n", "both triangles"),
        ("coordinate complex hermitian\n2 2 1\n1 1 4 1\n", "diagonal"),
        ("array complex hermitian\n2 2\n1 0\n2 1\n3 1\n", "diagonal"),
        ("coordinate real skew-symmetric\n2 2 2\n1 1 4\n2 1 3\n", "diagonal"),
    ],
)
def test_entries_that_contradict_the_banner(text, words):
    with refused("a.mtx", words):
        read_matrix(written(f"%%MatrixMarket matrix {text}"), None)


def test_either_triangle_of_a_symmetric_matrix_will_do():
    path = written("%%MatrixMarket matrix coordinate integer symmetric\n2 2 2\n1 2 7\n2 2 1e3\n")
    assert read_matrix(path, None).toarray().tolist() == [[0, 7], [7, 1000]]


def test_harwell_boeing_is_named():
    scipy.io.hb_write("a.rua", sp.csc_matrix(np.eye(3) + 1))
    with refused("Harwell-Boeing", "Matrix Market"):
        read_matrix(Path("a.rua"), None)


def saved_by_petsc(*things):
    viewer = PETSc.Viewer().createBinary("a.dat", "w", comm=PETSc.COMM_SELF)
    for thing in things:
        thing.view(viewer)
    viewer.destroy()
    return Path("a.dat")


def symmetric(block):
    entries = sp.csr_matrix(sp.kron(sp.diags([-1, 3.1, -1], [-1, 0, 1], (6, 6)), np.eye(block) + 0.3))
    csr = entries.indptr, entries.indices, entries.data
    mat = PETSc.Mat().createAIJ(entries.shape, bsize=block, csr=csr, comm=PETSc.COMM_SELF)
    mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return entries, mat


@pytest.mark.parametrize("block", [1, 3])
def test_half_a_matrix_is_not_solved(block):
    entries, mat = symmetric(block)
    path = saved_by_petsc(mat.convert("sbaij"))
    is_whole = path.stat().st_size > 16 * entries.nnz + 4 * entries.nnz
    if is_whole:  # Some versions of PETSc convert it first.
        assert abs(read_matrix(path, None) - entries).max() == 0
        return
    with refused("upper triangle", "MatConvert"):
        read_matrix(path, None)


def test_index_sets_may_stand_around_a_matrix():
    entries, mat = symmetric(1)
    indices = PETSc.IS().createGeneral([4, 0, 2], comm=PETSc.COMM_SELF)
    b = mat.getDiagonal()
    path = saved_by_petsc(indices, mat, indices, b, indices)
    assert abs(read_matrix(path, None) - entries).max() == 0
    assert read_rhs(path, None, 6) == pytest.approx(np.full((1, 6), 3.1 * 1.3))


def netcdf(values, **attributes):
    with scipy.io.netcdf_file("a.nc", "w") as file:
        for name, length in zip("zx", values.shape, strict=True):
            file.createDimension(name, length)
        variable = file.createVariable("vp", values.dtype, ("z", "x"))
        variable[:] = values
        for name, value in attributes.items():
            setattr(variable, name, value)
    return "a.nc"


@pytest.mark.parametrize(
    "dtype, mark, attributes",
    [
        ("f4", 9.96921e36, {}),
        ("i2", -32767, {"add_offset": 40000.0}),
        ("f8", 7000, {"valid_max": 6000.0}),
        ("i2", 3, {"valid_range": np.int16([100, 9000]), "add_offset": 1000.0}),
    ],
)
def test_a_cell_that_netcdf_marks_as_missing(dtype, mark, attributes):
    values = SPEED.astype(dtype)
    assert speeds(netcdf(values, **attributes), units="m/s").values[0, 0] == 1600 + attributes.get("add_offset", 0)
    values[3, 5] = mark
    with refused("(3, 5) is missing"):
        speeds(netcdf(values, **attributes))


def segy(name, cube, weight=0, inlines=None):
    spec = segyio.spec()
    spec.samples, spec.format, spec.tracecount = range(len(cube)), 3, cube[0].size
    with segyio.create(name, spec) as file:
        for number, (inline, crossline) in enumerate(np.ndindex(cube.shape[1:])):
            file.trace[number] = (cube[:, inline, crossline] * 2.0 ** (weight * (number % 2))).astype("i2")
            file.header[number] = {
                segyio.su.iline: inlines[inline] if inlines else 1,
                segyio.su.xline: crossline,
                segyio.TraceField.TraceWeightingFactor: weight * (number % 2),
            }
    return name


@pytest.mark.parametrize("name", ["a.sgy", "a.bin", "a.vel", "a.su"])
def test_segy_is_known_by_its_content_and_weighs_each_trace(name):
    assert (speeds(segy(name, SPEED[:, None], weight=3)).values == SPEED).all()


def test_segy_lines_may_step_by_any_number_but_have_no_gap():
    cube = SPEED[:, :12].reshape(14, 4, 3)
    assert (speeds(segy("a.sgy", cube, inlines=[10, 14, 18, 22])).values == cube).all()
    with refused("gap in its inlines after 14"):
        speeds(segy("a.sgy", cube, inlines=[10, 14, 22, 26]))


def test_segy_lines_are_ordered_by_their_numbers():
    order = np.random.default_rng(0).permutation(22)
    for field in (segyio.su.xline, segyio.su.iline, segyio.su.cdp):
        with segyio.open(segy("a.sgy", SPEED[:, None, order]), "r+", ignore_geometry=True) as file:
            for place, number in enumerate(order):
                file.header[place] = {segyio.su.iline: 3, segyio.su.xline: 3, field: 100 + 2 * number}
        assert (speeds("a.sgy").values == SPEED).all()


@pytest.mark.parametrize("code", ["cp500", "ascii"])
@pytest.mark.parametrize(
    "fields, texts, extensions, trailers",
    [
        ({3500: b"\1\0", 3504: b"\xff\xff"}, 2, 0, 0),
        ({3500: b"\2\0", 3504: b"\0\1", 3506: b"\0\0\0\2"}, 1, 2, 0),
        ({3500: b"\2\1", 3506: b"\0\1\0\5", 3528: b"\0\0\0\2"}, 0, 1, 2),
        ({3500: b"\2\0", 3519: b"\x16", 3528: b"\xff" * 4}, 0, 0, 3),
    ],
)
def test_segy_may_have_more_headers_and_trailers(fields, texts, extensions, trailers, code):
    plain = Path(segy("a.sgy", SPEED[:, None])).read_bytes()
    head = bytearray(plain[:3600])
    for offset, value in fields.items():
        head[offset : offset + len(value)] = value
    stanzas = [text.ljust(3200).encode(code) for text in ("((Survey))", "((SEG: EndText))")]
    traces = np.frombuffer(plain[3600:], np.uint8).reshape(22, -1)
    longer = np.hstack([traces[:, :240], np.ones((22, 240 * extensions), np.uint8), traces[:, 240:]])
    Path("a.vp").write_bytes(head + b"".join(stanzas[2 - texts :]) + longer.tobytes() + stanzas[0] * trailers)
    assert (speeds("a.vp").values == SPEED).all()


@pytest.mark.parametrize("shape", [(24,), (8, 3), (2, 3, 4)])
def test_petscs_complex_vectors_in_hdf5(shape):
    values = np.arange(24) * (1 - 2j)
    with h5py.File("b.h5", "w") as file:
        file["b"] = values.view(float).reshape(*shape, 2)
        file["b"].attrs["complex"] = np.int32(1)
    assert read_rhs(Path("b.h5"), None, 24).tolist() == [values.tolist()]


@pytest.mark.parametrize(
    "speed, layout", [(SPEED / 0.3048, {}), (SPEED / 304.8, {}), (SPEED * 5, {}), (SPEED, {"distance_units": "ft"})]
)
def test_speeds_that_could_be_in_feet(speed, layout):
    np.save("a.npy", speed)
    with refused("a.npy", "-units"):
        speeds("a.npy", **layout)
    assert speeds("a.npy", units="ft/s", **layout).values == pytest.approx(0.3048 * speed)


def test_a_slowness_is_not_taken_for_a_speed():
    np.savez("named.npz", m0=1e6 / SPEED**2)
    np.save("si.npy", 1 / SPEED)
    np.save("bare.npy", 1e6 / SPEED**2)
    np.save("sonic.npy", 304800 / SPEED)
    for name in ("named.npz", "si.npy", "bare.npy", "sonic.npy"):
        with refused("slowness", "-units"):
            speeds(name)
    np.savez("speeds.npz", m=SPEED / 1000)
    assert speeds("speeds.npz").values == pytest.approx(SPEED)


@pytest.mark.parametrize("order", [1, -1])
def test_counts_tell_the_order_of_the_spacing_and_the_origin(order):
    with h5py.File("a.h5", "w") as file:
        file.update(v=SPEED, n=SPEED.shape[::order], d=(5.0, 12.5)[::order], o=(0.0, 300.0)[::order])
    assert [(axis.step, axis.origin) for axis in speeds("a.h5").axes] == [(5, 0), (12.5, 300)]


def test_without_counts_that_order_is_in_doubt(capfd):
    np.savez("a.npz", v=SPEED, d=(5.0, 12.5))
    assert drive("-velocity a.npz -frequency 5") == 2
    assert "either order: give -spacing" in capfd.readouterr().err


@pytest.mark.parametrize("model", [SPEED, np.add.outer(SPEED, 7 * np.arange(9))], ids=["2D", "3D"])
def test_a_shape_the_wrong_way_round(model):
    model.astype("f4").tofile("a.bin")
    assert (speeds("a.bin", shape=model.shape).values == model).all()
    with refused("smoother as -shape " + ",".join(map(str, model.shape))):
        speeds("a.bin", shape=model.shape[::-1])


@pytest.mark.parametrize("seed", range(20))
def test_the_right_shape_of_a_layered_model_is_never_doubted(seed):
    random = np.random.default_rng(seed)
    shape = tuple(random.choice([4, 12, 20, 60, 300], 2).tolist()) + (12,) * (seed % 2)
    log = np.cumsum(random.uniform(0, 40, shape[0]) * (random.random(shape[0]) < random.choice([0.1, 1])))
    model = np.broadcast_to((1500 + log).reshape(-1, *[1] * (len(shape) - 1)), shape)
    model = model + random.choice([0, 5]) * random.random(shape)
    for stored in (model, model.T):
        stored.astype("f4").tofile("a.bin")
        assert speeds("a.bin", shape=stored.shape, byte_order="little").values.shape == stored.shape


def test_a_string_object_beside_a_matlab_array():
    """SciPy cannot write one, so this is the element by hand: flags of class 17, three names, and a matrix."""

    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    scipy.io.savemat("a.mat", {"vp": SPEED})
    saved = Path("a.mat").read_bytes()
    names = b"".join(element(1, name) for name in (b"note", b"MCOS", b"string"))
    Path("a.mat").write_bytes(saved + element(14, element(6, struct.pack("<II", 17, 0)) + names + saved[128:]))
    with refused("string in double quotes", "save the array without it"):
        speeds("a.mat")


def test_a_first_line_that_is_a_count():
    with refused("count, remove it"):
        read_points(written("2\n10 200\n30 400\n"), ["depth", "x"])
    with refused("first line is a count"):
        read_rhs(written("3\n0.5\n0.25\n2\n"), None, 3)


@pytest.mark.parametrize(
    "model, point, header", [(SPEED, "200 30", "x,depth"), (np.dstack([SPEED] * 30), "290 200 30", "x,y,depth")]
)
def test_points_that_would_fit_with_x_first(model, point, header, capfd):
    np.save("a.npy", model)
    assert drive(f"-velocity a.npy -spacing 10 -frequency 5 -receivers {written(point, 'p.txt')}") == 2
    assert f"x first: in a file, add the first line {header}" in capfd.readouterr().err


def test_only_a_quality_may_be_infinite():
    np.save("a.npy", np.where(SPEED < 1800, np.inf, 30))
    assert read_model(Path("a.npy"), ModelLayout(), "quality factors", may_be_infinite=True).values.max() == np.inf
    with refused("positive and finite"):
        read_model(Path("a.npy"), ModelLayout(), "densities")
