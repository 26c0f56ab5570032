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
from xneuro.core.extras import explain_missing_extra
from xneuro.parsers.matlab import mat_version, v5
from xneuro.parsers.matlab.nodes import EXCERPT, Node, Opaque, unwrap_single

_TIMEOUT_SECONDS = 60


def load(node: Node) -> Any:
    """Like `node.load()`, but a table becomes a DataFrame and other objects Python values."""
    value = node.load()
    if not _has_objects(value):
        return value
    import_matio()  # If mat-io is not installed, the file must not be reported as damaged.
    # mat-io's compiled v5 parser can crash on damage, which only a checksum would have shown.
    may_crash = mat_version(node.file) == "5" and not v5.has_checksummed_objects(node.file)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "excerpt.mat"
        node.write_excerpt(path)
        try:
            if may_crash:
                return _load_excerpt_in_subprocess(str(path))
            return _load_excerpt(str(path))
        except Exception as error:  # mat-io passes on whatever its parsers run into
            raise FormatError(
                f"{node.file}: the MATLAB objects in {node.name} cannot be read "
                f"({type(error).__name__}: {error}). The file may be damaged"
            ) from error


def import_matio() -> ModuleType:
    """mat-io, without the pandas option that importing it sets for the whole process."""
    with explain_missing_extra("matlab"), warnings.catch_warnings(action="ignore"):
        before = pd.get_option("future.infer_string")
        try:
            import matio
        finally:
            if pd.get_option("future.infer_string") != before:
                pd.set_option("future.infer_string", before)
    return matio


def load_fields(members: Mapping[str, Node]) -> dict[str, Any]:
    """Load each field of a struct, objects included."""
    return {name: load(node) for name, node in members.items()}


def from_matio(value: Any) -> Any:
    """Convert mat-io's arrays to the values that `Node.load` would give."""
    if not isinstance(value, np.ndarray):
        return value
    if value.dtype.names:
        structs = []
        for record in value.ravel("F"):
            structs.append({name: from_matio(record[name]) for name in value.dtype.names})
        return unwrap_single(structs)

    kind = value.dtype.kind
    is_date_or_duration = kind in "mM"
    if is_date_or_duration and value.size == 1:
        # In a finer unit, `item` would give an integer.
        return value.astype(f"{kind}8[us]").item()
    is_cell_or_text = kind in "OUT"
    if is_cell_or_text:
        if value.size == 0:
            return ""
        items = value.ravel("F").tolist()
        return unwrap_single([from_matio(item) for item in items])
    if value.size == 1:
        return value.item()
    return value


def _has_objects(value: Any) -> bool:
    if isinstance(value, dict):
        return any(map(_has_objects, value.values()))
    if isinstance(value, list):
        return any(map(_has_objects, value))
    return isinstance(value, Opaque)


def _load_excerpt(path: str) -> Any:
    with warnings.catch_warnings(action="ignore"):
        variables = import_matio().load_from_mat(path, variable_names=[EXCERPT])
        wrapper = from_matio(variables[EXCERPT])
        return wrapper[EXCERPT]


def _load_excerpt_in_subprocess(path: str) -> Any:
    """Run mat-io on an excerpt in another process, so that a crash or a hang is only an error."""
    code = (
        f"import pickle, sys; from {__name__} import _load_excerpt; "
        "sys.stdout.buffer.write(pickle.dumps(_load_excerpt(sys.argv[1])))"
    )
    command = [sys.executable, "-P", "-c", code, path]
    done = subprocess.run(command, capture_output=True, timeout=_TIMEOUT_SECONDS, check=False)
    if done.returncode:
        output = done.stderr.decode(errors="replace").strip()
        last_line = output.rpartition("\n")[2]
        raise ValueError(last_line or "mat-io crashed")
    return pickle.loads(done.stdout)
