"""Files as people save them give the clean result, or a message that names the cause."""

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import segyio
from gallery import finite_differences, to_petsc, to_vec
from support import noise, refused

from petsc_fci.driver.files import velocity
from petsc_fci.driver.files.matrices import read_matrix, read_rhs
from petsc_fci.driver.files.points import read_points
from petsc_fci.driver.files.velocity import ModelLayout
from petsc_fci.runtime import PETSc

SPEED = 1500.5 + 37.25 * np.arange(20).reshape(4, 5)
CUBE = 1500.5 + 37.25 * np.arange(60).reshape(3, 4, 5)
MATRIX = finite_differences((5, 4)) + sp.eye(20, k=3)


def read_velocity(path, layout):
    return velocity.read_velocity(path, layout).values


def table(delimiter=",", cell=str, end="\n"):
    return "".join(delimiter.join(cell(float(value)) for value in row) + end for row in SPEED)


def comma(value):
    return str(value).replace(".", ",")


TEXTS = {
    "csv": table().encode(),
    "spaces": table("   ").encode(),
    "padded": table(", ").encode(),
    "tabs": table("\t").encode(),
    "crlf": table(end="\r\n").encode(),
    "cr": table(end="\r").encode(),
    "bom": table().encode("utf-8-sig"),
    "utf-16": table("\t").encode("utf-16"),
    "utf-16 unmarked": table().encode("utf-16-le"),
    "comments": ("# speeds\n% more\n" + table() + "# end\n").encode(),
    "title": ("Vitesse près de la côte, 2024\n\n" + table()).encode("cp1252"),
    "names": ("a,b,c,d,e\n" + table()).encode(),
    "excel": ("sep=;\n" + table(";", comma, ";\r\n") + ";;;;\r\n").encode(),
    "spaced commas": table(" ", comma).encode(),
    "quoted": table(",", lambda value: f'"{comma(value)}"').encode(),
    "thousands": table(";", lambda value: f"{value:,}".translate(str.maketrans(",.", ".,"))).encode(),
    "grouped": table("\t", lambda value: f"{value:,.2f}".removesuffix(".00")).encode(),
    "fortran": table(" ", lambda value: f"{value:.8E}".replace("E", "D")).encode(),
    "km/s": table(",", lambda value: str(value / 1000)).encode(),
}


@pytest.mark.parametrize("name", TEXTS)
def test_text(name, tmp_path):
    (tmp_path / "model.dat").write_bytes(TEXTS[name])
    assert read_velocity(tmp_path / "model.dat", ModelLayout()) == pytest.approx(SPEED, rel=1e-14)


def write_hdf5(path, speed):
    with h5py.File(path, "w") as file:
        file["group/vp"], file["depths"] = speed.astype(">f4"), np.arange(4)


def write_matlab_73(path, speed):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["vp"] = speed.T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def write_segy(path, speed, endian="big"):
    spec = segyio.spec()
    spec.format, spec.samples, spec.tracecount, spec.endian = 1, range(len(speed)), speed[0].size, endian
    with segyio.create(str(path), spec) as file:
        for k, index in enumerate(np.ndindex(speed.shape[:0:-1])):  # Crossline by crossline.
            file.trace[k] = np.ascontiguousarray(speed[(slice(None), *index[::-1])], np.float32)
            if speed.ndim == 3:
                file.header[k] = {segyio.su.iline: 10 + index[1], segyio.su.xline: 7 + index[0]}


WRITERS = {
    "a.npy": np.save,
    "fortran.npy": lambda path, speed: np.save(path, np.asfortranarray(speed.astype(">f4"))),
    "a.npz": lambda path, speed: np.savez(path, vp=speed, h=10),
    "a.mat": lambda path, speed: scipy.io.savemat(path, {"vp": speed, "h": 10, "note": "text"}),
    "new.mat": write_matlab_73,
    "a.h5": write_hdf5,
    "a.sgy": write_segy,
    "little.SEGY": lambda path, speed: write_segy(path, speed, "little"),
    "little.bin": lambda path, speed: speed.astype("<f4").tofile(path),
    "big@@": lambda path, speed: speed.astype(">f4").tofile(path),
    "flat.txt": lambda path, speed: np.savetxt(path, speed.ravel()),
}


def layout_for(name, speed):
    return ModelLayout(speed.shape if name in ("little.bin", "big@@", "flat.txt") else None)


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("speed", [SPEED, CUBE], ids=["2D", "3D"])
def test_formats(name, speed, tmp_path):
    WRITERS[name](tmp_path / name, speed)
    assert np.array_equal(read_velocity(tmp_path / name, layout_for(name, speed)), speed)


@pytest.mark.parametrize("name", WRITERS)
def test_truncated(name, tmp_path):
    WRITERS[name](tmp_path / name, CUBE)
    data = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(data[: len(data) * 4 // 7])
    with refused(name):
        read_velocity(tmp_path / name, layout_for(name, CUBE))


@pytest.mark.parametrize(
    "text, layout, words",
    [
        ("", ModelLayout(), "empty"),
        ("only words\n", ModelLayout(), "no row of numbers"),
        ("1500,1600\n1500\n", ModelLayout(), "line 2 has 1 numbers"),
        ("1500,oops,1700\n1500,1600,1700\n1500,1600,1700\n", ModelLayout(), "line 1, column 2"),
        ("a,b\nn/a,1600\n1500,1600\n1500,1600\n", ModelLayout(), "line 2, column 1"),
        ("1500,1600,1700\n1500,,1700\n", ModelLayout(), "an empty cell"),
        ("1500,#N/A\n1500,#N/A\n", ModelLayout(), "#N/A"),
        ("1500,0\n1500,1600\n", ModelLayout(), "index (0, 1) is 0"),
        ("1500,1600\nnan,1600\n", ModelLayout(), "index (1, 0) is nan"),
        ("1500,1.6\n1500,1600\n", ModelLayout(), "mixing units"),
        ("30,40\n30,40\n", ModelLayout(), "-units"),
        ("1,500;1,600\n1,500;1,600\n", ModelLayout(units="m/s"), "decimals or thousands"),
        ("1500\n1600\n1700\n", ModelLayout(), "-shape"),
        ("1500\n1600\n1700\n", ModelLayout((2, 2)), "not -shape 2,2"),
        ("1500,1600,1700\n1500,1600,1700\n", ModelLayout((3, 2)), "not -shape 3,2"),
    ],
)
def test_bad_text(text, layout, words, tmp_path):
    (tmp_path / "model.csv").write_text(text)
    with refused("model.csv", words):
        read_velocity(tmp_path / "model.csv", layout)


def test_ambiguous_files_ask(tmp_path):
    scipy.io.savemat(tmp_path / "two.mat", {"vp": SPEED, "rho": 2 * SPEED})
    with refused("vp", "rho", "-variable"):
        read_velocity(tmp_path / "two.mat", ModelLayout())
    assert np.array_equal(read_velocity(tmp_path / "two.mat", ModelLayout(variable="vp")), SPEED)
    (tmp_path / "a.bin").write_bytes(b"\x44\xc0\x80\x45" * 4)
    with refused("-byte_order"):
        read_velocity(tmp_path / "a.bin", ModelLayout((2, 2)))
    with refused("-shape"):
        read_velocity(tmp_path / "a.bin", ModelLayout())
    with refused("16 bytes", "takes 24"):
        read_velocity(tmp_path / "a.bin", ModelLayout((2, 3)))


def write_petsc(path, matrix):
    viewer = PETSc.Viewer().createBinary(str(path), "w", comm=PETSc.COMM_SELF)
    mat = to_petsc(matrix, PETSc.COMM_SELF)
    mat.view(viewer)
    to_vec(mat, noise(20)).view(viewer)
    viewer.destroy()


def write_untidy_market(path, matrix):
    scipy.io.mmwrite(path, matrix)
    path.write_bytes(("my export\n" + path.read_text() + "\n\n").replace("\n", "\r\n").encode("utf-8-sig"))


EXPORTS = {
    "a.petsc": write_petsc,
    "a.mtx": scipy.io.mmwrite,
    "untidy.mtx": write_untidy_market,
    "a.npz": sp.save_npz,
    "a.mat": lambda path, matrix: scipy.io.savemat(path, {"K": matrix, "b": noise(20)}),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_matrices(name, tmp_path):
    path = tmp_path / name
    EXPORTS[name](path, MATRIX)
    assert abs(read_matrix(path, None) - MATRIX).max() < 1e-14
    if name in ("a.petsc", "a.mat"):
        assert np.array_equal(read_rhs(path, None, 20), [noise(20)])
    path.write_bytes(path.read_bytes()[:300])
    with refused(name):
        read_matrix(path, None)


@pytest.mark.parametrize("index", [">i4", ">i8"])
def test_petsc_files_of_other_builds(index, tmp_path):
    real = sp.csr_matrix(MATRIX.real)
    header = np.r_[1211216, 20, 20, real.nnz, np.diff(real.indptr), real.indices].astype(index)
    (tmp_path / "a").write_bytes(header.tobytes() + real.data.astype(">f8").tobytes())
    assert (read_matrix(tmp_path / "a", None) != real).nnz == 0


def test_bad_matrices(tmp_path):
    for matrix, words in ((MATRIX[:5], "square"), (MATRIX * np.nan, "NaN")):
        sp.save_npz(tmp_path / "a.npz", matrix)
        with refused("a.npz", words):
            read_matrix(tmp_path / "a.npz", None)
    np.save(tmp_path / "b.npy", np.ones(19))
    with refused("b.npy", "20 rows"):
        read_rhs(tmp_path / "b.npy", None, 20)


def test_points_follow_their_column_names(tmp_path):
    path = tmp_path / "points.csv"
    for text in ("10,200\n30,400\n", "X (m);name;Z (m)\n200,0;a;10\n400;b;30\n"):
        path.write_text(text)
        assert read_points(path, ["depth", "x"]).positions.tolist() == [[10, 200], [30, 400]]
    path.write_text("x,y\n200,10\n")
    with refused("points.csv", "depth, x"):
        read_points(path, ["depth", "x"])
