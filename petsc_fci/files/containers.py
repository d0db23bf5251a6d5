"""Files that hold named arrays: NumPy's, MATLAB's and HDF5."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import FCIError
from .access import optional

_HDF5 = b"\x89HDF\r\n\x1a\n"
SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf", ".he5", ".nc")


def is_container(path: Path, head: bytes) -> bool:
    marked = head.startswith((b"\x93NUMPY", b"PK\x03\x04", b"MATLAB", _HDF5)) or head[512:520] == _HDF5
    return marked or path.suffix.lower() in SUFFIXES


def _pick(shapes: dict[str, Any], name: str | None, fits: Callable[[tuple], bool], option: str) -> str:
    """Return the name asked for, or the only one whose shape fits."""
    listing = ", ".join(f"{key} {tuple(shape)}" for key, shape in shapes.items()) or "no numeric array"
    if name is not None:
        if name.lstrip("/") not in shapes:
            raise FCIError(f"{option} {name} is not in the file, which holds {listing}")
        return name.lstrip("/")
    candidates = [key for key, shape in shapes.items() if fits(tuple(shape))]
    if len(candidates) != 1:
        raise FCIError(
            f"{'several arrays fit' if candidates else 'no array fits'}; it holds {listing}: choose with {option}"
        )
    return candidates[0]


def read_array(path: Path, head: bytes, name: str | None, fits: Callable[[tuple], bool], option: str) -> Any:
    """Return one dense or sparse array of a file, with its axes as the program that saved it shows them."""
    if head.startswith(b"\x93NUMPY"):
        return np.load(path, mmap_mode="r", allow_pickle=False)
    if head.startswith(b"PK"):
        with np.load(path, allow_pickle=False) as archive:
            if {"format", "data", "shape"} <= set(archive.files):
                return optional("scipy.sparse", "files", "a sparse matrix").load_npz(path)
            return archive[_pick({key: archive[key].shape for key in archive.files}, name, fits, option)]
    if _HDF5 in (head[:8], head[512:520]):
        return _read_hdf5(path, head.startswith(b"MATLAB"), name, fits, option)
    if not head.startswith(b"MATLAB") and path.suffix.lower() != ".mat":
        raise FCIError(f"its contents are not those of a {path.suffix} file")
    matlab = optional("scipy.io", "files", "a MATLAB file")
    listing = {key: shape for key, shape, kind in matlab.whosmat(path) if kind not in ("char", "cell", "struct")}
    key = _pick(listing, name, fits, option)
    return matlab.loadmat(path, variable_names=[key])[key]


def _read_hdf5(path: Path, from_matlab: bool, name: str | None, fits: Callable[[tuple], bool], option: str) -> Any:
    h5py = optional("h5py", "files", "an HDF5 file")
    shapes: dict[str, tuple] = {}

    def note(key: str, item: Any) -> None:
        if "MATLAB_sparse" in item.attrs:
            shapes[key] = (int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1)
        elif isinstance(item, h5py.Dataset) and item.dtype.kind in "iufcV" and "MATLAB_sparse" not in item.parent.attrs:
            shapes[key] = (item.shape or ())[:: -1 if from_matlab else 1]

    def values(dataset: Any) -> np.ndarray:
        array = dataset[...]
        return array["real"] + 1j * array["imag"] if array.dtype.names else array

    with h5py.File(path, "r") as file:
        file.visititems(note)
        key = _pick(shapes, name, fits, option)
        item = file[key]
        if "MATLAB_sparse" in item.attrs:
            parts = values(item["data"]), item["ir"][...].astype(np.int64), item["jc"][...].astype(np.int64)
            return optional("scipy.sparse", "files", "a sparse matrix").csc_matrix(parts, shapes[key])
        return values(item).T if from_matlab else values(item)
