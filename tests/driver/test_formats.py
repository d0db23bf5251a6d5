"""The files of the field's other programs, and what they say about their axes."""

import gzip
import io
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from gallery import finite_differences
from support import noise, refused

from petsc_fci.driver.files.access import Limit
from petsc_fci.driver.files.matrices import read_matrix, read_rhs
from petsc_fci.driver.files.points import read_points
from petsc_fci.driver.files.velocity import ModelLayout, read_velocity

SPEED = 1480.5 + 12.25 * np.random.default_rng(0).integers(200, size=(5, 7))
DEPTHS, OFFSETS = 100 + 10.0 * np.arange(5), -50 + 12.5 * np.arange(7)
MATRIX, VECTOR = sp.csr_matrix(finite_differences((5, 4))), noise(20).round(3)


def lines(rows, between=","):
    return "".join(between.join(map(str, row)) + "\n" for row in rows)


def netcdf3(path):
    with scipy.io.netcdf_file(path, "w") as file:
        for name, values in (("depth", DEPTHS), ("x", OFFSETS)):
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", (name,))[:] = values
        packed = file.createVariable("vp", "i2", ("depth", "x"))
        packed[:], packed.scale_factor, packed.add_offset = (SPEED - 2000) * 4, 0.25, 2000.0


def netcdf4(path):
    with h5py.File(path, "w") as file:
        file["vp"], file["z"], file["x"] = ((SPEED - 1400) * 4).astype("u2"), DEPTHS, OFFSETS
        file["vp"].attrs.update(scale_factor=[0.25e-3], add_offset=[1.4], units="km s-1", _FillValue=65535)
        for dimension, name in zip(file["vp"].dims, "zx", strict=True):
            file[name].make_scale(name)
            dimension.attach_scale(file[name])


def rsf(path, attached=False):
    data = SPEED.T.astype(">f4").tobytes()
    keys = 'sfspike: n1=99\n\tn1=5 d1=10 o1=100\n\tn2=7 d2=12.5 o2=-50 n3=1\n\tdata_format="xdr_float" '
    path.with_name("data@").write_bytes(data)
    path.write_bytes(keys.encode() + (b'in="stdin"\n\x0c\x0c\x04' + data if attached else b'in="/moved/data@"\n'))


def seismic_unix(path, order):
    head = np.zeros(240, np.uint8)
    head[114:116].view(f"{order}u2")[:], head[180:196].view(f"{order}f4")[:] = 5, (10, 100, 12.5, -50)
    path.write_bytes(b"".join(head.tobytes() + trace.astype(f"{order}f4").tobytes() for trace in SPEED.T))


def points_table(path, head="x,z,vp\n", skip=0, more=()):
    rows = [(x, z, SPEED[i, j], *more) for j, x in enumerate(OFFSETS) for i, z in enumerate(DEPTHS)]
    path.write_text(head + lines(rows[skip:]))


WITH_AXES = {
    "classic.nc": netcdf3,
    "new.nc": netcdf4,
    "a.rsf": rsf,
    "attached.rsf": lambda path: rsf(path, True),
    "little.su": lambda path: seismic_unix(path, "<"),
    "big.su": lambda path: seismic_unix(path, ">"),
    "points.csv": points_table,
    "remarks.csv": lambda path: points_table(path, "line,A,of,survey\nx,z,vp,rock\n", more=["shale"]),
    "frame.csv": lambda path: path.write_text(lines([["", *OFFSETS], *np.c_[DEPTHS, SPEED]])),
}
PLAIN = {
    "octave.mat": lambda path: path.write_text(
        "# Created by Octave\n# name: h\n# type: scalar\n10\n\n\n# name: vp\n# type: matrix\n# rows: 5\n# columns: 7\n"
        + lines(SPEED, " ")
    ),
    "pandas.csv": lambda path: path.write_text(lines([["", *range(7)], *([k, *row] for k, row in enumerate(SPEED))])),
    "no index.csv": lambda path: path.write_text(lines([range(7), *SPEED])),
    "a.csv.gz": lambda path: path.write_bytes(gzip.compress(lines(SPEED).encode())),
    "double.bin": SPEED.tofile,
    "big.f64": SPEED.astype(">f8").tofile,
}


@pytest.mark.parametrize("name", WITH_AXES | PLAIN)
def test_models(name, tmp_path):
    (WITH_AXES | PLAIN)[name](tmp_path / name)
    volume = read_velocity(tmp_path / name, ModelLayout(SPEED.shape if name.endswith((".bin", ".f64")) else None))
    assert volume.values == pytest.approx(SPEED, rel=1e-12)
    frame = [(axis.origin, axis.step) for axis in volume.axes if axis.step]
    assert frame == ([(100, 10), (-50, 12.5)] if name in WITH_AXES else [])


@pytest.mark.parametrize(
    "head, skip, words", [("", 0, "name its columns"), ("x,z,vp\n", 1, "do not fill"), ("x,elev,vp\n", 0, "elevation")]
)
def test_coordinates_are_never_taken_for_speeds(head, skip, words, tmp_path):
    points_table(tmp_path / "a.csv", head, skip)
    with refused("a.csv", words):
        read_velocity(tmp_path / "a.csv", ModelLayout())


def test_a_missing_value_is_no_speed(tmp_path):
    netcdf4(tmp_path / "a.nc")
    with h5py.File(tmp_path / "a.nc", "r+") as file:
        file["vp"][2, 3] = 65535
    with refused("(2, 3) is missing"):
        read_velocity(tmp_path / "a.nc", ModelLayout())


def test_a_long_table_is_read_to_its_end(tmp_path):
    speed = np.random.default_rng(0).uniform(1500, 4000, (300, 40)).round(2)
    for text in ("vp\n" + lines(speed), lines(speed, ";").replace(".", ","), lines(speed, " ") + "# end\n"):
        (tmp_path / "a.txt").write_text(text)
        assert np.array_equal(read_velocity(tmp_path / "a.txt", ModelLayout()).values, speed)
    (tmp_path / "a.txt").write_text(lines(speed) + "1500,x\n")
    with refused("line 301, column 2"):
        read_velocity(tmp_path / "a.txt", ModelLayout())


@pytest.mark.parametrize(
    "text",
    [
        "# x z\n200 10\n400 30\n",
        "% offset, depth\n200 10\n400 30\n",
        "x (m) z (m)\n200 10\n400 30\n",
        "x,z,remark\n200,10,\n400,30,noisy\n",
        "sx,sz\n200,10\n400,30\n",
        "X;Z\nkm;m\n0,2;10\n0,4;30\n",
        ",rec_x_km,RecDepth\n0,0.2,10\n1,0.4,30\n",
        "# shots of line 4\n10 200\n30 400\n",
    ],
)
def test_the_columns_of_points(text, tmp_path):
    (tmp_path / "a.txt").write_text(text)
    assert read_points(tmp_path / "a.txt", ["depth", "x"]).positions.tolist() == [[10, 200], [30, 400]]


@pytest.mark.parametrize("index", [">i4", ">i8"])
@pytest.mark.parametrize("dtype", [">f4", ">f8", ">c8", ">c16"])
def test_every_precision_of_a_petsc_file(index, dtype, tmp_path):
    matrix = MATRIX.copy()
    matrix.data = (matrix.data * noise(matrix.nnz)).view(complex if "c" in dtype else float)[: matrix.nnz]
    head = np.r_[1211216, 20, 20, matrix.nnz, np.diff(matrix.indptr), matrix.indices].astype(index)
    (tmp_path / "a").write_bytes(head.tobytes() + matrix.data.astype(dtype).tobytes())
    assert np.array_equal(read_matrix(tmp_path / "a", None).toarray(), matrix.toarray().astype(dtype))


def test_the_suitesparse_collection(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"Problem": {"title": "a", "A": MATRIX, "Zeros": MATRIX * 2, "b": VECTOR}})
    assert (read_matrix(tmp_path / "a.mat", None) != MATRIX).nnz == 0
    assert np.array_equal(read_rhs(tmp_path / "a.mat", None, 20), [VECTOR])


@pytest.mark.parametrize(
    "head, form",
    [
        ("", " ({0.real:e}{0.imag:+e}j)"),
        ("", "{0.real}{0.imag:+}i"),
        ("", "({0.real}, {0.imag})"),
        ("real,imag\n", "{0.real},{0.imag}"),
        ("row,Re(b),Im(b)\n", "7,{0.real},{0.imag}"),
        ("Im;Re\n", "{0.imag};{0.real}"),
        ("", "{0.real}"),
    ],
)
def test_right_hand_sides_in_text(head, form, tmp_path):
    text = head + "".join(form.format(value) + "\n" for value in VECTOR)
    for each in (text, text if "," in form else text.replace(".", ",")):
        (tmp_path / "b.txt").write_text(each)
        assert np.array_equal(read_rhs(tmp_path / "b.txt", None, 20), [VECTOR if "imag" in form else VECTOR.real])


def huge_npy():
    np.lib.format.write_array_header_1_0(
        file := io.BytesIO(), {"descr": "<f4", "fortran_order": False, "shape": (10**6, 10**6)}
    )
    return file.getvalue()


def huge_npz(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("vp.npy", huge_npy())


def huge_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("vp", (10**6, 10**6), "f4", chunks=(64, 64))


HUGE = {
    "a.npy": lambda path: path.write_bytes(huge_npy()),
    "a.npz": huge_npz,
    "a.h5": huge_hdf5,
    "a.rsf": lambda path: path.write_text("n1=1000000 n2=1000000 in=a@"),
    "a.mat": lambda path: path.write_text("# name: a\n# type: matrix\n# rows: 1000000\n# columns: 1000000\n1\n"),
    "a.txt.gz": lambda path: path.write_bytes(gzip.compress(b"1500 1500\n" * 200_000)),
    "sparse.mtx": lambda path: path.write_text(
        "%%MatrixMarket matrix coordinate real general\n900000000 900000000 0\n"
    ),
    "dense.mtx": lambda path: path.write_text("%%MatrixMarket matrix array real general\n900000 900000\n1\n"),
    "a.petsc": np.array([1211216, 2**30, 2**30, 5], ">i4").tofile,
}


@pytest.mark.parametrize("name", HUGE)
def test_a_header_is_held_against_the_memory(name, tmp_path):
    HUGE[name](path := tmp_path / name)
    with refused(name, "-memory"):
        if name.endswith((".mtx", ".petsc")):
            read_matrix(path, None, Limit(2**20))
        else:
            read_velocity(path, ModelLayout(limit=Limit(2**20)))
