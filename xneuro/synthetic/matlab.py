"""MAT files from plain Python values, written by scipy and h5py."""

import os
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np

from xneuro.parsers.matlab.nodes import NUMERIC

Version = Literal["6", "7", "7.3"]
"""As MATLAB's `save` names them: v5 uncompressed, v5 compressed, and HDF5."""

_CLASS_BY_DTYPE = {dtype: name for name, dtype in NUMERIC.items()} | {np.dtype(object): "cell"}


def write_mat(
    path: str | os.PathLike[str], variables: Mapping[str, Any], version: Version = "6"
) -> Path:
    """Write a dict as a struct, a list of dicts as a struct array, and any other list as a cell.

    A Python number is a double, None is `[]`, and an array of one axis is a column.
    """
    converted = {name: _convert(value) for name, value in variables.items()}
    if version == "7.3":
        _write_hdf5(path, converted)
    else:
        from scipy.io import savemat

        compressed = version == "7"
        savemat(path, converted, appendmat=False, long_field_names=True, do_compression=compressed)
    return Path(path)


def _convert(value: Any) -> Any:
    """A Python value as the numpy array that stands for it in scipy's `savemat`."""
    if value is None:
        return np.empty((0, 0))
    if isinstance(value, str):
        return np.array([value])
    if isinstance(value, Mapping):
        return _convert_structs([value])
    if isinstance(value, list):
        if value and isinstance(value[0], Mapping):
            return _convert_structs(value)
        return _convert_cells(value)

    if type(value) is int:
        value = float(value)
    array = np.asarray(value)
    if array.ndim < 2 and array.dtype.kind != "U":
        return array.reshape(-1, 1)
    return array


def _convert_structs(rows: list[Any]) -> Any:
    dtype = [(name, object) for name in rows[0]]
    structs = np.empty((1, len(rows)), dtype)
    for index, fields in enumerate(rows):
        for name, item in fields.items():
            structs[name][0, index] = _convert(item)
    return structs


def _convert_cells(items: list[Any]) -> Any:
    cells = np.empty((1, len(items)), object)
    for index, item in enumerate(items):
        cells[0, index] = _convert(item)
    return cells


def _write_hdf5(path: str | os.PathLike[str], variables: Mapping[str, Any]) -> None:
    import h5py

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            _store(file, name, value)
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(116) + bytes(8) + b"\x00\x02IM")


def _store(group: Any, name: str, value: Any) -> Any:
    """Write a converted value into an HDF5 group, and return its group or dataset."""
    if value.dtype.names:
        matlab_class = "struct"
        item = group.create_group(name)
        for field in value.dtype.names:
            if value.size == 1:
                _store(item, field, value[field].item())
            else:
                _store_references(item, field, value[field])
    elif value.dtype == object and value.size:
        matlab_class = "cell"
        item = _store_references(group, name, value)
    else:
        matlab_class = _CLASS_BY_DTYPE.get(value.dtype, "char")
        item = _store_array(group, name, value, matlab_class)
    item.attrs["MATLAB_class"] = np.bytes_(matlab_class)
    return item


def _store_array(group: Any, name: str, value: Any, matlab_class: str) -> Any:
    if matlab_class == "char":
        codes = value.view(np.uint32).reshape(len(value), value.itemsize // 4)
        longest = np.char.str_len(value).max(initial=0)
        value = codes[:, :longest].astype(np.uint16)
    elif matlab_class == "logical":
        value = value.astype(np.uint8)

    if value.size == 0:
        # An empty array stores its shape in place of values.
        item = group.create_dataset(name, data=np.array(value.shape, np.uint64))
        item.attrs["MATLAB_empty"] = np.uint8(1)
        return item
    if value.nbytes > 4096:
        return group.create_dataset(name, data=value.T, compression="gzip")
    return group.create_dataset(name, data=value.T)


def _store_references(group: Any, name: str, values: Any) -> Any:
    import h5py

    targets = group.file.require_group("#refs#")
    references = [_store(targets, uuid.uuid4().hex[:12], value).ref for value in values.T.flat]
    data = np.array(references, h5py.ref_dtype).reshape(values.T.shape)
    return group.create_dataset(name, data=data)
