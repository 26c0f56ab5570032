"""How a write is recognised again, after an interruption or when it is repeated.

The *fingerprint* holds declared facts only: the options, each variable's name, shape, type and
attributes (with `history`), the small arrays, and the size and a sample of each source file. It
does not change when the files are moved, or Python is upgraded, or our private code is renamed.
Equal fingerprints do not prove equal values, so callers also compare some of those.

The *recipe* is the opposite: dask's names and the user's code. It changes for many harmless
reasons. It never makes a store "other data"; it only decides how many shards are checked.
"""

import hashlib
import io
import pickle
import sysconfig
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from types import CodeType, FunctionType
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from xneuro.core.files.reading import File
from xneuro.core.files.threads import REQUESTS, map_threads
from xneuro.store import catalog, layout
from xneuro.store.catalog import digest
from xneuro.store.plan import WritePlan

_WHOLE_FILE_BYTES = 2**18
_SAMPLES = 8
_SAMPLE_BYTES = 2**13
_LIBRARY_FOLDERS = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


@dataclass(frozen=True)
class Identity:
    """What is known about a write before anything large is computed."""

    fingerprint: str
    sources: dict[str, str]
    """For each array that is read from files, a hash of their sizes and sampled bytes."""
    recipe: str
    has_user_code: bool


def identify_write(plan: WritePlan) -> Identity:
    """The identity of a plan in which no array has yet been found unfit to pack."""
    inputs = {path: _inputs_of(bulk.values) for path, bulk in plan.bulk.items()}
    files = {key: file for found in inputs.values() for key, file in found.files.items()}
    samples = dict(zip(files, map_threads(_sample_of, files.values(), REQUESTS), strict=True))
    sources = {}
    for path, found in inputs.items():
        if found.files:
            sources[path] = digest(sorted({samples[key] for key in found.files}))

    facts = {
        "raw": bool(plan.job.raw),
        "nodes": {path: _declared_by(node) for path, node in plan.nodes.items()},
        "values": {path: _hash_values(values) for path, values in plan.small_values.items()},
        "sources": sources,
    }
    functions = [function for found in inputs.values() for function in found.functions]
    code = _user_code(functions)
    names = {path: bulk.values.name for path, bulk in plan.bulk.items()}
    return Identity(digest(facts), sources, digest([names, code]), bool(code))


def _declared_by(node: catalog.Node) -> list[Any]:
    """The facts of a group or array that do not depend on how it is cut or compressed."""
    attrs = dict(node.get("attributes", {}))
    attrs.pop("coordinates", None)  # The layout has them too, in a fixed order.
    attrs.pop(layout.VERSION_KEY, None)
    return [node.get("dimension_names") or None, node.get("shape"), attrs]


def _hash_values(values: NDArray[Any]) -> str:
    if values.dtype.kind in "OTU":
        return digest([str(value) for value in values.flat])
    return hashlib.sha256(values.tobytes()).hexdigest()


def _sample_of(file: File) -> str:
    """A file's size, and a hash of all of a small file or of evenly spaced parts of a large one."""
    if file.size <= _WHOLE_FILE_BYTES:
        content = file.read(0, file.size)
    else:
        room = file.size - _SAMPLE_BYTES
        starts = np.array([room * number // (_SAMPLES - 1) for number in range(_SAMPLES)])
        content = b"".join(file.read_ranges(starts, starts + _SAMPLE_BYTES))
    return f"{file.size} {hashlib.sha256(content).hexdigest()}"


class _Inputs(pickle.Pickler):
    """Collects the files and functions in a dask graph, by pickling it and keeping no result."""

    def __init__(self) -> None:
        super().__init__(_Discard())
        self.files: dict[str, File] = {}
        self.functions: set[FunctionType] = set()

    def persistent_id(self, obj: Any) -> int | None:
        """Note `obj` if it is of interest. Any result but None stops pickle from entering it."""
        if isinstance(obj, File):
            self.files[obj.identity] = obj
        elif isinstance(obj, FunctionType):
            self.functions.add(obj)
        elif isinstance(obj, type):
            self.functions.update(_functions_among(vars(obj).values()))
        elif not isinstance(obj, np.ndarray):
            return None
        return 0


class _Discard(io.RawIOBase):
    """A stream that keeps nothing of what is written to it."""

    def write(self, content: Any) -> int:
        return len(content)


def _inputs_of(values: da.Array) -> _Inputs:
    """The files and functions from which an array is computed."""
    inputs = _Inputs()
    for layer in values.__dask_graph__().layers.values():  # type: ignore[attr-defined]
        # A user's object may refuse in any way. The check of the values then has to do.
        with suppress(Exception):
            inputs.dump(layer)
    return inputs


def _user_code(functions: Iterable[FunctionType]) -> list[str]:
    """A hash of each function that is not a library's, and of the functions that those call."""
    waiting = list(functions)
    seen = set()
    hashes = set()
    while waiting:
        function = waiting.pop()
        if function in seen:
            continue
        seen.add(function)
        waiting += _functions_among(_closure_of(function))
        if not _is_from_a_library(function):
            code = function.__code__
            hashes.add(digest(_describe_code(code)))
            waiting += _functions_among(function.__globals__.get(name) for name in code.co_names)
    return sorted(hashes)


def _functions_among(values: Iterable[object]) -> list[FunctionType]:
    return [value for value in values if isinstance(value, FunctionType)]


def _closure_of(function: FunctionType) -> list[object]:
    values = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # The variable has no value yet.
            values.append(cell.cell_contents)
    return values


def _is_from_a_library(function: FunctionType) -> bool:
    package = str(function.__module__).partition(".")[0]
    if package == "xneuro":
        return True
    return function.__code__.co_filename.startswith((*_LIBRARY_FOLDERS, "<frozen", "<string>"))


def _describe_code(code: CodeType) -> list[Any]:
    """The instructions, names and constants of a function, without its file and line numbers."""
    constants = []
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            constants.append(digest(_describe_code(constant)))
        else:
            constants.append(repr(constant))
    return [code.co_code.hex(), code.co_names, constants]
