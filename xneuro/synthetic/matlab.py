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


def write_mat(
    path: str | os.PathLike[str], variables: Mapping[str, Any], version: Version = "6"
) -> Path:
    """Write a dict as a struct, a list of dicts as a struct array, and any other list as a cell.

    A Python number is a double, None is `[]`, and an array of one axis is a column.
    """
    converted = {name: _converted(value) for name, value in variables.items()}
    if version == "7.3":
        _write_hdf5(path, converted)
    else:
        from scipy.io import savemat

        compressed = version == "7"
        savemat(path, converted, False, long_field_names=True, do_compression=compressed)
    return Path(path)


def _converted(value: Any) -> Any:
    if isinstance(value, Mapping):
        value = [value]
    if value is None:
        return np.empty((0, 0))
    if isinstance(value, str):
        return np.array([value])
    if not isinstance(value, list):
        array = np.asarray(value, float if type(value) is int else None)
        return array.reshape(-1, 1) if array.ndim < 2 and array.dtype.kind != "U" else array
    if value and isinstance(value[0], Mapping):
        structs = np.empty((1, len(value)), [(name, object) for name in value[0]])
        for place, fields in enumerate(value):
            for name, item in fields.items():
                structs[name][0, place] = _converted(item)
        return structs
    cells = np.empty((1, len(value)), object)
    for place, item in enumerate(value):
        cells[0, place] = _converted(item)
    return cells


def _write_hdf5(path: str | os.PathLike[str], variables: Mapping[str, Any]) -> None:
    import h5py

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            _store(file, name, value)
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(116) + bytes(8) + b"\x00\x02IM")


def _store(group: Any, name: str, value: Any) -> Any:
    if value.dtype.names:
        item, matlab_class = group.create_group(name), "struct"
        for field in value.dtype.names:
            if value.size == 1:
                _store(item, field, value[field].item())
            else:
                _store_references(item, field, value[field])
    elif value.dtype == object and value.size:
        item, matlab_class = _store_references(group, name, value), "cell"
    else:
        classes = {dtype: name for name, dtype in NUMERIC.items()} | {np.dtype(object): "cell"}
        matlab_class = classes.get(value.dtype, "char")
        if matlab_class == "char":
            codes = value.view(np.uint32).reshape(len(value), value.itemsize // 4)
            value = codes[:, : np.char.str_len(value).max(initial=0)].astype(np.uint16)
        stored = value.T.astype(np.uint8) if matlab_class == "logical" else value.T
        compression = "gzip" if stored.nbytes > 4096 else None
        data = stored if value.size else np.array(value.shape, np.uint64)
        item = group.create_dataset(name, data=data, compression=compression)
        if not value.size:
            item.attrs["MATLAB_empty"] = np.uint8(1)
    item.attrs["MATLAB_class"] = np.bytes_(matlab_class)
    return item


def _store_references(group: Any, name: str, values: Any) -> Any:
    import h5py

    targets = group.file.require_group("#refs#")
    references = [_store(targets, uuid.uuid4().hex[:12], value).ref for value in values.T.flat]
    data = np.array(references, h5py.ref_dtype).reshape(values.T.shape)
    return group.create_dataset(name, data=data)
