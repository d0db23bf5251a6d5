"""Files that hold named arrays: NumPy's, MATLAB's, Octave's, HDF5 and NetCDF, told apart by their first bytes."""

from pathlib import Path

from ...errors import FCIError
from .hdf5_netcdf import read_hdf5, read_netcdf
from .matlab import is_octave_text, read_matlab, read_octave
from .npy import read_npy, read_npz
from .text import decode
from .volume import Volume
from .wanted import Wanted

_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf", ".he5", ".nc")

_NPY_MAGIC = b"\x93NUMPY"
_ZIP_MAGIC = b"PK"
_ZIP_MEMBER_MAGIC = b"PK\x03\x04"
_MATLAB_MAGIC = b"MATLAB"
_NETCDF_MAGICS = (b"CDF\x01", b"CDF\x02")
_CDF5_MAGIC = b"CDF\x05"
_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
_HDF5_OFFSETS = (0, 512)  # MATLAB's version 7.3 puts a block of its own in front.


def _is_hdf5(head: bytes) -> bool:
    return any(head.startswith(_HDF5_MAGIC, offset) for offset in _HDF5_OFFSETS)


def is_container(path: Path, head: bytes) -> bool:
    if head.startswith((_NPY_MAGIC, _ZIP_MEMBER_MAGIC, _MATLAB_MAGIC, *_NETCDF_MAGICS)) or _is_hdf5(head):
        return True
    return path.suffix.lower() in _SUFFIXES or is_octave_text(decode(head))


def read_array(path: Path, head: bytes, wanted: Wanted) -> Volume:
    """Return one dense or sparse array of a file, with its axes as the program that saved it shows them."""
    from_matlab = head.startswith(_MATLAB_MAGIC)
    if head.startswith(_NPY_MAGIC):
        return Volume(read_npy(path, wanted.limit))
    if head.startswith(_ZIP_MAGIC):
        return read_npz(path, wanted)
    if _is_hdf5(head):
        return read_hdf5(path, from_matlab, wanted)
    if head.startswith(_NETCDF_MAGICS):
        return read_netcdf(path, wanted)
    if head.startswith(_CDF5_MAGIC):
        raise FCIError("NetCDF's 64-bit data format is not read: convert it with nccopy -k nc4")
    if is_octave_text(decode(head)):
        return read_octave(decode(path.read_bytes()), wanted)
    if from_matlab or path.suffix.lower() == ".mat":
        return read_matlab(path, wanted)
    raise FCIError(f"its contents are not those of a {path.suffix} file")
