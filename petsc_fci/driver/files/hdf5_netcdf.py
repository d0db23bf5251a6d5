"""Files that follow the CF conventions: NetCDF 3, and HDF5, which also holds NetCDF 4 and MATLAB's version 7.3."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from ...errors import FCIError
from .access import Limit, import_extra, inputs
from .labels import VERTICAL, Label, read_label
from .volume import COLUMNS, Axis, Volume, Wanted, strings_in, telling

_MATLAB_SPARSE = "MATLAB_sparse"  # The attribute that marks a group as a sparse matrix, and gives its rows.
_AXIS_LETTERS = {"x": "x", "y": "y", "z": "depth", "t": "time"}
_SEPARATORS = re.compile(r"[\s,:;]+")
_COUNTING = re.compile(r"^(n|i|num|dim)_?(?=([xyz]|depth)$)|_?(dim|index)$", re.IGNORECASE)  # As in nz or z_dim.
_NO_VARIABLE = "This is a netCDF dimension but not a netCDF variable"

# What NetCDF leaves in a cell that was never written, if there is no _FillValue. Bytes have no such value.
_DEFAULT_FILLS = {"i2": -32767, "u2": 65535, "i4": 1 - 2**31, "u4": 2**32 - 1, "f4": 15 * 2.0**119, "f8": 15 * 2.0**119}


def _text(attributes: Mapping[str, Any], *names: str) -> str:
    """Return the first of some attributes that is there, in whatever case and type it is stored."""
    by_name = {key.lower(): key for key in attributes}
    for name in names:
        if name in by_name:
            return " ".join(strings_in(attributes[by_name[name]]))
    return ""


def _telling_attributes(attributes: Mapping[str, Any]) -> dict[str, np.ndarray]:
    return telling(dict.fromkeys(attributes, ()), attributes.__getitem__)


def _dimension(name: str) -> Axis:
    """Return an axis that has no coordinates."""
    return replace(Axis.named(_COUNTING.sub("", name)), name=name)


def _description(text: str) -> Label:
    """One such as ``height above ground`` is known by its first word."""
    label = read_label(text)
    first = read_label(_SEPARATORS.split(text.replace("_", " ").strip())[0])
    return label._replace(coordinate=first.coordinate) if first.coordinate in VERTICAL else label


def _axis(name: str, coordinates: np.ndarray, attributes: Mapping[str, Any]) -> Axis:
    """The attributes of a coordinate variable say what it is more surely than its name does."""
    axis = Axis.of(name, coordinates, _text(attributes, "units", "unit"))
    positive = _text(attributes, "positive").strip().lower()
    if positive:
        return replace(axis, coordinate="elevation" if positive == "up" else "depth", points_down=positive == "down")
    described = [_description(_text(attributes, key)) for key in ("standard_name", "long_name")]
    letter = _AXIS_LETTERS.get(_text(attributes, "axis").strip().lower(), "")
    said = [described[0].coordinate, letter, axis.coordinate, described[1].coordinate]
    coordinate = "elevation" if "elevation" in said else next(filter(None, said), "")
    return replace(axis, coordinate=coordinate, unit=axis.unit or described[1].unit)


def _volume(values: np.ndarray, axes: list[Axis], name: str, attributes: Mapping[str, Any], beside: dict) -> Volume:
    long_name = read_label(_text(attributes, "long_name"))
    unit = _text(attributes, "units", "unit") or read_label(name).unit or long_name.unit
    return Volume(values, axes, unit, name, beside | _telling_attributes(attributes))


def _unpacked(values: np.ndarray, attribute: Callable[[str], Any]) -> np.ndarray:
    """Apply the CF conventions: packed values are scaled, and missing ones are refused."""
    if values.dtype.kind not in "iuf":
        return values

    def numbers(name: str, *default: float) -> np.ndarray:
        return np.ravel(default if attribute(name) is None else attribute(name))

    marks = [*numbers("_FillValue", _DEFAULT_FILLS.get(values.dtype.str[1:], np.nan)), *numbers("missing_value")]
    is_missing = np.isin(values, marks)
    if "true" in str(attribute("_Unsigned")).lower() and values.dtype.kind == "i":
        values = values.view(values.dtype.str.replace("i", "u"))
    unpacked = values
    if attribute("scale_factor") is not None or attribute("add_offset") is not None:
        unpacked = values * np.float64(numbers("scale_factor", 1)[0]) + numbers("add_offset", 0)[0]

    for name, is_beyond in (("valid_min", np.less), ("valid_max", np.greater)):
        bounds = np.sort(numbers(name) if attribute("valid_range") is None else numbers("valid_range"))
        if len(bounds):
            is_of_unpacked = bounds.dtype.kind == "f" and values.dtype.kind != "f"  # CF forbids it, but it is common.
            if bounds.dtype.kind == "i" and values.dtype.kind == "u" and bounds.itemsize == values.itemsize:
                bounds = np.sort(bounds.astype(values.dtype))
            is_missing |= is_beyond(unpacked if is_of_unpacked else values, bounds[0 if is_beyond is np.less else -1])
    if is_missing.any():
        index = tuple(np.argwhere(is_missing)[0].tolist())
        raise FCIError(f"its value at index {index} is missing, by its fill value or its valid_range: fill the gaps")
    return unpacked


def _netcdf_values(variable: Any) -> np.ndarray:
    return _unpacked(np.array(variable.data), lambda name: getattr(variable, name, None))


def _netcdf_axis(name: str, variables: dict[str, Any]) -> Axis:
    """Return an axis, with the coordinates in the variable of its name, or else in the only one that names some."""
    along = [key for key, each in variables.items() if each.dimensions == (name,) and each.data.dtype.kind in "iuf"]
    keys = [name] if name in along else [key for key in along if read_label(key).coordinate]
    if len(keys) != 1:
        return _dimension(name)
    return _axis(keys[0], _netcdf_values(variables[keys[0]]), vars(variables[keys[0]]))


def read_netcdf(path: Path, wanted: Wanted) -> Volume:
    with scipy.io.netcdf_file(path, mmap=True) as file:  # Mapped, so that nothing is allocated yet.
        variables = file.variables
        shapes = {name: each.shape for name, each in variables.items() if each.data.dtype.kind in "iuf"}
        key = wanted.pick(shapes)
        variable = variables[key]
        wanted.limit.check(variable.shape)
        axes = [_netcdf_axis(name, variables) for name in variable.dimensions]
        beside = _telling_attributes(vars(file))
        for name in variable.dimensions:
            if name in variables and name not in shapes:
                beside[COLUMNS] = np.array([characters.tobytes().rstrip(b"\0") for characters in variables[name].data])
        return _volume(_netcdf_values(variable), axes, key, vars(variable), beside)


def _is_petscs_complex(dataset: Any) -> bool:
    """VecView gives the two parts an axis of their own, after those of any grid or block."""
    return bool(np.any(dataset.attrs.get("complex"))) and dataset.shape[-1:] == (2,)


def _hdf5_shapes(file: Any, dataset_type: type[Any], from_matlab: bool, wanted: Wanted) -> dict[str, tuple[int, ...]]:
    """Return the shape of every numeric array, by its path. MATLAB stores its axes in reverse."""
    shapes: dict[str, tuple[int, ...]] = {}

    def visit(key: str, item: Any) -> None:
        if _MATLAB_SPARSE in item.attrs:
            shapes[key] = (int(item.attrs[_MATLAB_SPARSE]), len(item["jc"]) - 1)
            return
        numeric = isinstance(item, dataset_type) and item.dtype.kind in "iufcV"
        is_bare_dimension = _text(item.attrs, "name").startswith(_NO_VARIABLE)
        if numeric and not is_bare_dimension and _MATLAB_SPARSE not in item.parent.attrs:
            shape = item.shape or ()
            if _is_petscs_complex(item):
                shape = shape[:-1] if wanted.fits(shape[:-1]) else (math.prod(shape[:-1]),)
            shapes[key] = shape[::-1] if from_matlab else shape

    file.visititems(visit)
    return shapes


def _hdf5_values(dataset: Any, limit: Limit) -> np.ndarray:
    limit.check(dataset.shape)
    home = Path(dataset.file.filename)  # A dataset may be a link to another file, or draw on several.
    others = [source.file_name for source in dataset.virtual_sources()] if dataset.is_virtual else []
    others += [name for name, _, _ in dataset.external or ()]
    inputs.update([home, *map(Path, others), *map(home.parent.joinpath, others)])
    array = np.asarray(dataset[()])
    if _is_petscs_complex(dataset):
        return array @ [1, 1j]
    if array.dtype.names == ("real", "imag"):
        return array["real"] + 1j * array["imag"]
    if _text(dataset.attrs, "matlab_class") == "char":
        return np.array("".join(map(chr, array.ravel())))
    is_netcdf = "_NCProperties" in dataset.file.attrs or "DIMENSION_LIST" in dataset.attrs
    attributes = ({} if is_netcdf else {"_FillValue": np.nan}) | dict(dataset.attrs)
    return _unpacked(array, attributes.get)


def _hdf5_axes(dataset: Any, limit: Limit) -> list[Axis]:
    """An axis has a dimension scale, a label, or a place in an attribute that lists their names, as NeXus has it."""
    listed = _SEPARATORS.split(_text(dataset.attrs, "axes", "dims", "dimensions").strip())
    axes = []
    for index, dimension in enumerate(dataset.dims):
        name = dimension.label or (listed[index] if len(listed) == dataset.ndim else "")
        scale = dimension[0] if len(dimension) else dataset.parent.get(name or ".")
        if getattr(scale, "shape", None) != (dataset.shape[index],):
            axes.append(_dimension(name))
            continue
        name = name or scale.name.rpartition("/")[2]
        if scale.dtype.kind in "iuf" and not _text(scale.attrs, "name").startswith(_NO_VARIABLE):
            axes.append(_axis(name, _hdf5_values(scale, limit), scale.attrs))
        else:
            axes.append(_dimension(name))
    return axes


def _hdf5_beside(dataset: Any, dataset_type: type[Any], limit: Limit) -> dict[str, np.ndarray]:
    """Return what the file and the dataset's group say, and any names along one of its axes."""
    group = dataset.parent
    shapes = {}
    for name in group:
        item = group.get(name)
        if isinstance(item, dataset_type) and item.shape is not None:
            shapes[name] = item.shape
    beside = _telling_attributes(dataset.file.attrs) | _telling_attributes(group.attrs)
    for name, values in telling(shapes, lambda name: _hdf5_values(group[name], limit)).items():
        unit = _text(group[name].attrs, "units", "unit") if name in group else ""
        beside[f"{name} ({unit})" if unit else name] = values
    for dimension in dataset.dims:
        if len(dimension) and dimension[0].dtype.kind in "SO":
            beside[COLUMNS] = _hdf5_values(dimension[0], limit)
    return beside


def _matlab_sparse(group: Any, shape: tuple[int, ...], limit: Limit) -> Any:
    limit.check_sparse(max(shape), len(group["ir"]))
    values = _hdf5_values(group["data"], limit)
    rows = group["ir"][...].astype(np.int64)
    column_starts = group["jc"][...].astype(np.int64)
    return sp.csc_matrix((values, rows, column_starts), shape)


def read_hdf5(path: Path, from_matlab: bool, wanted: Wanted) -> Volume:
    h5py = import_extra("h5py", "files", "an HDF5 file")
    with h5py.File(path, "r") as file:
        shapes = _hdf5_shapes(file, h5py.Dataset, from_matlab, wanted)
        key = wanted.pick(shapes)
        item = file[key]
        if _MATLAB_SPARSE in item.attrs:
            return Volume(_matlab_sparse(item, shapes[key], wanted.limit))
        values = _hdf5_values(item, wanted.limit)
        if _is_petscs_complex(item):
            return Volume(values.reshape(shapes[key]), name=key)
        beside = _hdf5_beside(item, h5py.Dataset, wanted.limit)
        if from_matlab:
            return Volume(values.T, name=key, beside=beside)
        return _volume(values, _hdf5_axes(item, wanted.limit), key, item.attrs, beside)
