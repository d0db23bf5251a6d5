"""Files that follow the CF conventions: NetCDF 3, and HDF5, which also holds NetCDF 4 and MATLAB's version 7.3."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from .extras import import_extra
from .limit import Limit
from .volume import Axis, Volume, attribute_text
from .wanted import Wanted

_MATLAB_SPARSE = "MATLAB_sparse"  # The attribute that marks a group as a sparse matrix, and gives its rows.


def _unpacked(values: np.ndarray, attribute: Callable[[str], Any]) -> np.ndarray:
    """Apply the CF conventions: missing values become NaN, and packed ones are scaled."""
    scale = attribute("scale_factor")
    offset = attribute("add_offset")
    marks: list[Any] = []
    for name in ("_FillValue", "missing_value"):
        if attribute(name) is not None:
            marks.extend(np.ravel(attribute(name)))
    missing = np.isin(values, marks) if marks else np.False_
    if scale is None and offset is None and not missing.any():
        return values
    unsigned = "true" in str(attribute("_Unsigned")).lower()
    if unsigned and values.dtype.kind == "i":
        values = values.view(values.dtype.str.replace("i", "u"))
    scale = 1.0 if scale is None else np.float64(np.ravel(scale)[0])
    offset = 0 if offset is None else np.ravel(offset)[0]
    return np.where(missing, np.nan, values * scale + offset)


def _netcdf_values(variable: Any) -> np.ndarray:
    return _unpacked(np.array(variable.data), lambda name: getattr(variable, name, None))


def _netcdf_units(variable: Any) -> str:
    return attribute_text(getattr(variable, "units", ""))


def _netcdf_axis(name: str, variables: dict[str, Any]) -> Axis:
    if name not in variables:
        return Axis(name)
    return Axis.of(name, _netcdf_values(variables[name]), _netcdf_units(variables[name]))


def read_netcdf(path: Path, wanted: Wanted) -> Volume:
    with scipy.io.netcdf_file(path, mmap=True) as file:  # Mapped, so that nothing is allocated yet.
        variables = file.variables
        shapes = {name: each.shape for name, each in variables.items() if each.data.dtype.kind in "iuf"}
        variable = variables[wanted.pick(shapes)]
        wanted.limit.check(variable.shape)
        axes = [_netcdf_axis(name, variables) for name in variable.dimensions]
        return Volume(_netcdf_values(variable), axes, _netcdf_units(variable))


def _hdf5_shapes(file: Any, dataset_type: type[Any], from_matlab: bool) -> dict[str, tuple[int, ...]]:
    """Return the shape of every numeric array, by its path. MATLAB stores its axes in reverse."""
    shapes: dict[str, tuple[int, ...]] = {}

    def visit(key: str, item: Any) -> None:
        if _MATLAB_SPARSE in item.attrs:
            shapes[key] = (int(item.attrs[_MATLAB_SPARSE]), len(item["jc"]) - 1)
            return
        numeric = isinstance(item, dataset_type) and item.dtype.kind in "iufcV"
        if numeric and _MATLAB_SPARSE not in item.parent.attrs:
            shape = item.shape or ()
            shapes[key] = shape[::-1] if from_matlab else shape

    file.visititems(visit)
    return shapes


def _hdf5_values(dataset: Any, limit: Limit) -> np.ndarray:
    limit.check(dataset.shape)
    array = dataset[...]
    if array.dtype.names:
        return array["real"] + 1j * array["imag"]
    return _unpacked(array, dataset.attrs.get)


def _hdf5_units(dataset: Any) -> str:
    return attribute_text(dataset.attrs.get("units"))


def _hdf5_axis(dimension: Any, limit: Limit) -> Axis:
    if not len(dimension):
        return Axis(dimension.label)
    coordinates = dimension[0]
    name = coordinates.name.rpartition("/")[2]
    return Axis.of(name, _hdf5_values(coordinates, limit), _hdf5_units(coordinates))


def _matlab_sparse(group: Any, shape: tuple[int, ...], limit: Limit) -> Any:
    limit.check_sparse(max(shape), len(group["ir"]))
    values = _hdf5_values(group["data"], limit)
    rows = group["ir"][...].astype(np.int64)
    column_starts = group["jc"][...].astype(np.int64)
    return sp.csc_matrix((values, rows, column_starts), shape)


def read_hdf5(path: Path, from_matlab: bool, wanted: Wanted) -> Volume:
    h5py = import_extra("h5py", "files", "an HDF5 file")
    with h5py.File(path, "r") as file:
        shapes = _hdf5_shapes(file, h5py.Dataset, from_matlab)
        key = wanted.pick(shapes)
        item = file[key]
        if _MATLAB_SPARSE in item.attrs:
            return Volume(_matlab_sparse(item, shapes[key], wanted.limit))
        values = _hdf5_values(item, wanted.limit)
        if from_matlab:
            return Volume(values.T)
        axes = [_hdf5_axis(dimension, wanted.limit) for dimension in item.dims]
        return Volume(values, axes, _hdf5_units(item))
