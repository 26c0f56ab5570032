"""MATLAB's tables, strings and datetimes, through mat-io.

mat-io takes a local path and loads whole variables. So it is given a small temporary file that
holds only the wanted field, without the night's samples beside it.
"""

import pickle
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from xneuro.core.errors import FormatError
from xneuro.parsers.matlab import mat_version, v5
from xneuro.parsers.matlab.nodes import EXCERPT, Node, Opaque

_PATIENCE_SECONDS = 60


def load(node: Node) -> Any:
    """What `node.load()` gives, with a DataFrame for a table and plain values for other objects."""
    value = node.load()
    if not _has_objects(value):
        return value
    # mat-io's compiled v5 parser can crash on damage, which only a checksum would have shown.
    risky = mat_version(node.file) == "5" and not v5.has_checksummed_objects(node.file)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "excerpt.mat"
        node.write_excerpt(path)
        try:
            return (_loaded_apart if risky else _loaded)(str(path))
        except Exception as error:  # mat-io passes on whatever its parsers run into
            raise FormatError(
                f"{node.file}: the MATLAB objects in {node.name} cannot be read "
                f"({type(error).__name__}: {error}); the file may be damaged"
            ) from error


def import_matio() -> ModuleType:
    """mat-io, without the pandas option that importing it sets for the whole process."""
    with warnings.catch_warnings(action="ignore"):
        before = pd.get_option("future.infer_string")
        try:
            import matio
        finally:
            if pd.get_option("future.infer_string") != before:
                pd.set_option("future.infer_string", before)
    return matio


def load_fields(members: Mapping[str, Node]) -> dict[str, Any]:
    return {name: load(node) for name, node in members.items()}


def plain(value: Any) -> Any:
    """mat-io's arrays as `Node.load` would give them."""
    if not isinstance(value, np.ndarray):
        return value
    if value.dtype.names:
        rows = [{name: plain(row[name]) for name in value.dtype.names} for row in value.ravel("F")]
        return rows[0] if len(rows) == 1 else rows
    if value.dtype.kind in "mM" and value.size == 1:
        return value.astype(f"{value.dtype.kind}8[us]").item()
    if value.dtype.kind in "OUT":
        items = [plain(item) for item in value.ravel("F").tolist()]
        return (items[0] if items else "") if len(items) <= 1 else items
    return value.item() if value.size == 1 else value


def _has_objects(value: Any) -> bool:
    if isinstance(value, dict | list):
        return any(map(_has_objects, value.values() if isinstance(value, dict) else value))
    return isinstance(value, Opaque)


def _loaded(path: str) -> Any:
    with warnings.catch_warnings(action="ignore"):
        variables = import_matio().load_from_mat(path, variable_names=[EXCERPT])
        return plain(variables[EXCERPT])[EXCERPT]


def _loaded_apart(path: str) -> Any:
    code = (
        f"import pickle, sys; from {__name__} import _loaded; "
        "sys.stdout.buffer.write(pickle.dumps(_loaded(sys.argv[1])))"
    )
    command = [sys.executable, "-P", "-c", code, path]
    done = subprocess.run(command, capture_output=True, timeout=_PATIENCE_SECONDS, check=False)
    if done.returncode:
        said = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise ValueError(said or "mat-io crashed")
    return pickle.loads(done.stdout)
