"""MATLAB's tables, strings and datetimes, through mat-io.

mat-io takes a local path and loads whole variables. So it is given a small temporary file that
holds only the wanted field, without the night's samples beside it.
"""

import pickle
import struct
import subprocess
import sys
import tempfile
import warnings
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from xneuro.core import limits
from xneuro.core.errors import FormatError
from xneuro.core.files import File
from xneuro.formats.matlab import Node, Opaque, mat_version, open_mat

_HEADER_BYTES, _USER_BLOCK_BYTES = 128, 512
_SUBSYSTEM = slice(116, 124)
_MATRIX, _COMPRESSED = 14, 15
_PATIENCE_SECONDS = 60


def load(node: Node) -> Any:
    """What `node.load()` gives, with a DataFrame for a table and plain values for other objects."""
    value = node.load()
    if not _has_objects(value):
        return value
    variable, *fields = node.name.split(".")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "excerpt.mat"
        try:
            if not fields:
                path.write_bytes(node.file.read_all())
            elif mat_version(node.file) == "5":
                with open_mat(node.file) as variables:
                    path.write_bytes(_excerpt_v5(variables[variable], fields[0]))
            else:
                _excerpt_v73(node.file, variable, fields[0], path)
            value = _through_matio(path, variable)
            for field in fields:
                value = value[field]
        except FormatError:
            raise
        except Exception as error:  # mat-io passes on whatever its parsers run into
            if isinstance(error, OSError) and str(error).startswith(str(node.file)):
                raise
            raise FormatError(
                f"{node.file}: the MATLAB objects in {node.name} cannot be read "
                f"({type(error).__name__}: {error}); the file may be damaged"
            ) from error
    return value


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


def _through_matio(path: Path, variable: str) -> Any:
    content = path.read_bytes()
    if content[124:126] not in (b"\x00\x01", b"\x01\x00") or _is_checked(content):
        return _loaded(str(path), variable)
    # mat-io's compiled v5 parser can crash on damage, which only a checksum would have shown.
    code = (
        f"import pickle, sys; from {__name__} import _loaded; "
        "sys.stdout.buffer.write(pickle.dumps(_loaded(*sys.argv[1:])))"
    )
    command = [sys.executable, "-P", "-c", code, str(path), variable]
    done = subprocess.run(command, capture_output=True, timeout=_PATIENCE_SECONDS, check=False)
    if done.returncode:
        said = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise ValueError(said or "mat-io crashed")
    return pickle.loads(done.stdout)


def _loaded(path: str, variable: str) -> Any:
    with warnings.catch_warnings():
        # Merely importing mat-io warns, of a pandas option that it sets.
        warnings.simplefilter("ignore")
        import matio

        return plain(matio.load_from_mat(path, variable_names=[variable])[variable])


def _order(header: bytes) -> str:
    return "<" if header[126:128] == b"IM" else ">"


def _is_checked(content: bytes) -> bool:
    """Whether the objects are compressed, as MATLAB's default has it. Raises on a bad checksum."""
    order, at, checked = _order(content), _HEADER_BYTES, set()
    while at + 8 <= len(content):
        code, size = struct.unpack_from(f"{order}II", content, at)
        if code == _COMPRESSED:
            stream = zlib.decompressobj()
            stream.decompress(content[at + 8 : at + 8 + size], limits.SIDE_FILE_BYTES)
            if not stream.eof:
                raise ValueError("a compressed element is cut short or too large")
            checked.add(at)
        at += 8 + size
    return struct.unpack(f"{order}Q", content[_SUBSYSTEM])[0] in checked


def _excerpt_v5(parent: Any, field: str) -> bytes:
    """A file in which the struct `parent` has only this field."""
    file = parent.file
    header = bytearray(file.head(_HEADER_BYTES))
    order = _order(bytes(header))

    def element(code: int, body: bytes) -> bytes:
        return struct.pack(f"{order}II", code, len(body)) + body + bytes(-len(body) % 8)

    name = field.encode() + b"\0"
    parts = [
        element(6, struct.pack(f"{order}II", 2, 0)),
        element(5, struct.pack(f"{order}ii", 1, 1)),
        element(1, parent.name.encode()),
        struct.pack(f"{order}Ii", 4 << 16 | 5, len(name)),
        element(1, name),
        element(_MATRIX, parent._pages.read(*parent._spans[parent.fields.index(field)])),
    ]
    variable = element(_MATRIX, b"".join(parts))
    (start,) = struct.unpack(f"{order}Q", header[_SUBSYSTEM])
    size = struct.unpack(f"{order}II", file.read(start, start + 8))[1]
    header[_SUBSYSTEM] = struct.pack(f"{order}Q", _HEADER_BYTES + len(variable))
    return bytes(header) + variable + file.read(start, start + 8 + size)


def _excerpt_v73(file: File, variable: str, field: str, path: Path) -> None:
    import h5py

    with (
        file.open() as stream,
        h5py.File(stream, "r") as whole,
        h5py.File(path, "w", userblock_size=_USER_BLOCK_BYTES) as excerpt,
    ):
        parent = excerpt.create_group(variable)
        parent.attrs["MATLAB_class"] = np.bytes_("struct")
        whole.copy(whole[variable][field], parent, field, expand_refs=True)
        whole.copy(whole["#subsystem#"], excerpt, "#subsystem#", expand_refs=True)
    with path.open("r+b") as stream:
        stream.write(file.head(_HEADER_BYTES))
