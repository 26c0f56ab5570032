"""MAT files from plain Python values, written by scipy and mat-io."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np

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
        from matio import save_to_mat

        save_to_mat(os.fspath(path), converted, version="v7.3")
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
