"""The v7.3 container: HDF5, through h5py's low-level interface, which is several times faster."""

import math
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from h5py import h5a, h5d, h5g, h5l, h5o, h5p, h5r, h5s, h5t
from numpy.typing import NDArray

from xneuro.core.errors import FormatError
from xneuro.core.files import limits
from xneuro.core.files.cache import Arrays, cached_scan
from xneuro.core.files.reading import File, LocalFile
from xneuro.core.files.streams import RangeStream
from xneuro.core.model.readers import MemoryReader, Reader
from xneuro.parsers.matlab import arrays, nodes
from xneuro.parsers.matlab.btrees import find_child_nodes
from xneuro.parsers.matlab.garbage import collector_paused
from xneuro.parsers.matlab.inflating import BEST_RATIO
from xneuro.parsers.matlab.nodes import NUMERIC, Node, Opaque, damaged
from xneuro.parsers.matlab.pages import PagedFile

_USER_BLOCK_BYTES = 512
_H5PY_ERRORS = (OSError, RuntimeError, KeyError, ValueError, TypeError, OverflowError)
_CLASS_OF = {dtype: name for name, dtype in NUMERIC.items()}


@contextmanager
def _translated(file: File) -> Iterator[None]:
    """The context of every call to h5py. It turns h5py's errors into `FormatError`."""
    on_disk = isinstance(file, LocalFile)
    try:
        with nullcontext() if on_disk else collector_paused():
            yield
    except FormatError:
        raise
    except _H5PY_ERRORS as error:
        # A failed request is no fault of the file. Its message begins with the file's name.
        if isinstance(error, OSError) and str(error).startswith(str(file)):
            raise
        raise FormatError(f"{file}: the HDF5 content is damaged or cut short ({error})") from None


@contextmanager
def variables(pages: PagedFile, only: Collection[str] | None) -> Iterator[Iterator[Node]]:
    def read(start: int, stop: int) -> bytes:
        block = pages.read(start, stop)
        if not pages.local and (children := find_child_nodes(block, _USER_BLOCK_BYTES)):
            pages.fetch_ahead(children)
        return block

    with RangeStream(read, pages.size) as stream:
        with _translated(pages.source):
            hdf5 = h5py.File(stream, "r")
        try:
            yield _variables(hdf5.id, pages.source, only)
        finally:
            with _translated(pages.source):
                hdf5.close()


def _variables(root: Any, file: File, only: Collection[str] | None) -> Iterator[Node]:
    with _translated(file):
        group = h5g.open(root, b"/")
        names = [name for name in _names(group) if not name.startswith("#")]
    for name in names if only is None else (name for name in names if name in only):
        with _translated(file):
            node = _Node(_child(group, name, file), file, name, 0)
        yield node


def _names(group: Any) -> list[str]:
    names: list[bytes] = []
    group.links.iterate(names.append)
    return [name.decode() for name in names]


def _child(group: Any, name: str, file: File) -> Any:
    # Any other kind of link can lead to another file.
    if "/" in name or group.links.get_info(name.encode()).type != h5l.TYPE_HARD:
        raise damaged(file, f"{name} is a link")
    return h5o.open(group, name.encode())


def _class_of(item: Any) -> str | None:
    if not h5a.exists(item, b"MATLAB_class"):
        return None
    attribute = h5a.open(item, b"MATLAB_class")
    kind = attribute.get_type()
    if kind.get_class() != h5t.STRING or attribute.shape not in ((), (1,)):
        return "unknown"
    text = np.zeros((), h5py.string_dtype() if kind.is_variable_str() else "S64")
    attribute.read(text)
    value = text.item()
    return value.decode() if isinstance(value, bytes) else str(value)


@dataclass
class _Budget:
    """References can share their targets, so a small file could ask for endless work."""

    elements: int


class _Node(Node):
    def __init__(
        self, item: Any, file: File, name: str, depth: int, budget: _Budget | None = None
    ) -> None:
        nodes.require_shallow(depth, file)
        self._item, self._depth, self._budget = item, depth, budget
        self.file, self.name = file, name
        self._by_reference = False
        stated = _class_of(item)
        if isinstance(item, h5g.GroupID):
            self._describe_group(stated)
        elif isinstance(item, h5d.DatasetID):
            self._describe_dataset(stated)
        else:
            raise damaged(file, f"{name} is neither a group nor a dataset")

    def _describe_group(self, stated: str | None) -> None:
        self.shape = (1, 1)
        if stated not in ("struct", None):
            self.matlab_class = "sparse" if stated in (*NUMERIC, "char", "cell") else str(stated)
            return
        self.matlab_class, self.fields = "struct", tuple(_names(self._item))
        first = _child(self._item, self.fields[0], self.file) if self.fields else None
        # The fields of a struct array are references, which unlike a cell's have no class.
        if isinstance(first, h5d.DatasetID) and _is_reference(first) and not _class_of(first):
            self._by_reference, self.shape = True, self._shape_of(first)

    def _describe_dataset(self, stated: str | None) -> None:
        item = self._item
        self.shape = self._shape_of(item)
        self.matlab_class = stated or _CLASS_OF.get(item.dtype, "unknown")
        if h5a.exists(item, b"MATLAB_empty"):
            sizes = self._flat(item, "iu").tolist()
            self.shape = nodes.checked_shape(sizes, self.file)
            if stated == "canonical empty":
                self.matlab_class = "double"
            if self.size and stated != "struct":
                self.shape = (0, 0)
        elif self.kind == "numeric" and item.get_type().get_class() == h5t.COMPOUND:
            self.matlab_class = f"complex {stated}"
        elif self.kind == "opaque":
            self.shape = (1, 1)

    def _shape_of(self, dataset: Any) -> tuple[int, ...]:
        return nodes.checked_shape((dataset.shape or ())[::-1], self.file)

    def _layout(self, dataset: Any, kinds: str) -> tuple[Any, np.dtype[Any], list[int]]:
        """The creation properties, type and filters of a dataset that is safe to read."""
        plan, dtype = dataset.get_create_plist(), dataset.dtype
        if plan.get_layout() == h5d.VIRTUAL or plan.get_external_count():
            raise damaged(self.file, f"{self.name} is kept in another file")
        if dtype.kind not in kinds or (dtype.kind == "O" and not _is_reference(dataset)):
            raise damaged(self.file, f"{self.name} is stored as {dtype}")
        filters = [plan.get_filter(place)[0] for place in range(plan.get_nfilters())]
        if set(filters) - {arrays.DEFLATE, arrays.SHUFFLE, arrays.FLETCHER}:
            raise damaged(self.file, f"{self.name} is compressed in a way that MATLAB never uses")
        most = self.file.size * (BEST_RATIO if filters else 1)
        chunk = plan.get_chunk() if plan.get_layout() == h5d.CHUNKED else ()
        if max(math.prod(dataset.shape or ()), math.prod(chunk)) * dtype.itemsize > most:
            raise damaged(self.file, f"{self.name} is larger than the file could hold")
        return plan, dtype, filters

    def _flat(self, dataset: Any, kinds: str) -> NDArray[Any]:
        plan, dtype, _ = self._layout(dataset, kinds)
        shape = dataset.shape or ()
        what = f"the size in bytes of {self.name}"
        size = math.prod(shape) * dtype.itemsize
        limits.require_at_most(size, limits.SIDE_FILE_BYTES, what, self.file)
        values = np.zeros(shape, dtype)
        if size:
            # HDF5 gives zeros for whatever was never written.
            if plan.get_layout() == h5d.CHUNKED:
                self._require_chunks(dataset.get_num_chunks(), _grid(shape, plan.get_chunk()))
            elif not dataset.get_storage_size():
                raise damaged(self.file, f"{self.name} has no values")
            dataset.read(h5s.ALL, h5s.ALL, values)
        return values.ravel()

    def _require_chunks(self, count: int, grid: Sequence[int]) -> None:
        if count != math.prod(grid):
            raise damaged(self.file, f"{self.name} has {count:,} of {math.prod(grid):,} chunks")

    def _fresh_budget(self) -> _Budget:
        # Every element costs a reference of 8 bytes, and compression gains little on those.
        return self._budget or _Budget(min(self.file.size, nodes.MOST_ELEMENTS))

    def _spend(self, budget: _Budget, elements: int) -> None:
        budget.elements -= elements
        if budget.elements < 0:
            raise damaged(self.file, f"{self.name} has more elements than the file could hold")

    def _targets(self, dataset: Any, name: str, budget: _Budget) -> list[Any]:
        """The loaded values that an array of references points at."""
        self._spend(budget, math.prod(self._shape_of(dataset)))
        return [
            _Node(h5r.dereference(to, dataset), self.file, name, self._depth + 1, budget).load()
            for to in self._flat(dataset, "O")
        ]

    def load(self) -> Any:
        if self.kind in ("numeric", "char"):
            nodes.require_loadable(self.matlab_class, self.size, self.file)
        with _translated(self.file):
            if self.kind == "numeric":
                flat = self._flat(self._item, "biuf") if self.size else np.empty(0)
                return nodes.numbers(flat, self.matlab_class, self.shape)
            if self.kind == "char":
                return (
                    nodes.characters(self._flat(self._item, "iu"), self.shape) if self.size else ""
                )
            if self.kind == "cell":
                return (
                    self._targets(self._item, self.name, self._fresh_budget()) if self.size else []
                )
            if self.kind == "struct":
                self._spend(self._fresh_budget(), self.size)
                return nodes.structs(self._columns(self.fields) if self.size else {}, self.size)
            return Opaque(self.matlab_class)

    def _columns(self, fields: Sequence[str]) -> dict[str, list[Any]]:
        budget, columns = self._fresh_budget(), {}
        with _translated(self.file):
            for field in fields:
                item, name = _child(self._item, field, self.file), f"{self.name}.{field}"
                if not self._by_reference:
                    self._spend(budget, 1)
                    columns[field] = [_Node(item, self.file, name, self._depth + 1, budget).load()]
                elif isinstance(item, h5d.DatasetID) and self._shape_of(item) == self.shape:
                    columns[field] = self._targets(item, name, budget)
                else:
                    raise damaged(self.file, f"the fields of {self.name} differ in length")
        return columns

    def write_excerpt(self, path: Path) -> None:
        with (
            _translated(self.file),
            h5py.File(path, "w", userblock_size=_USER_BLOCK_BYTES) as excerpt,
        ):
            parent = excerpt.create_group(nodes.EXCERPT)
            parent.attrs["MATLAB_class"] = np.bytes_("struct")
            subsystem = _child(h5g.open(self._item, b"/"), "#subsystem#", self.file)
            copying = h5p.create(h5p.OBJECT_COPY)
            copying.set_copy_object(h5o.COPY_EXPAND_REFERENCE_FLAG)
            h5o.copy(self._item, b".", parent.id, nodes.EXCERPT.encode(), copying)
            h5o.copy(subsystem, b".", excerpt.id, b"#subsystem#", copying)
            self._require_plain(excerpt)
        with path.open("r+b") as stream:
            stream.write(self.file.head(_USER_BLOCK_BYTES))

    def _require_plain(self, excerpt: h5py.File) -> None:
        """mat-io would follow links to other files, and allocate whatever a dataset states."""
        names: list[bytes] = []
        excerpt.id.links.visit(names.append)
        size = 0
        for name in names:
            if excerpt.id.links.get_info(name).type != h5l.TYPE_HARD:
                raise damaged(self.file, f"the objects in {self.name} hold a link")
            if isinstance(item := h5o.open(excerpt.id, name), h5d.DatasetID):
                size += math.prod(item.shape or ()) * self._layout(item, "biufOV")[1].itemsize
        what = "the size in bytes of its objects"
        limits.require_at_most(size, limits.SIDE_FILE_BYTES, what, self.file)

    def _member(self, place: int) -> Node:
        with _translated(self.file):
            item = _child(self._item, self.fields[place], self.file)
            if self._by_reference:
                if not isinstance(item, h5d.DatasetID) or self._shape_of(item) != self.shape:
                    raise damaged(self.file, f"the fields of {self.name} differ in length")
                item = h5r.dereference(self._flat(item, "O")[0], item)
            return _Node(item, self.file, f"{self.name}.{self.fields[place]}", self._depth + 1)

    def _reader(self, axes: tuple[int, ...]) -> Reader:
        sizes, dtype = self.shape[::-1], NUMERIC[self.matlab_class]
        with _translated(self.file):
            plan, stored, filters = self._layout(self._item, "biuf")
            if plan.get_layout() == h5d.CONTIGUOUS and (offset := self._item.get_offset()):
                if offset + self.size * stored.itemsize > self.file.size:
                    raise damaged(self.file, f"{self.name} lies past the end of the file")
                return arrays.ContiguousReader(self.file, offset, stored, sizes, axes, dtype)
            if plan.get_layout() != h5d.CHUNKED:
                return MemoryReader(arrays.arranged(self.array().T, axes))
            chunk = (1,) * (len(sizes) - self._item.rank) + plan.get_chunk()
            scan = cached_scan(f"mat-chunks {self.name}", [self.file], lambda: self._scan(chunk))
        return arrays.ChunkedReader(
            self.file, scan["chunks"], chunk, filters, stored, sizes, axes, dtype
        )

    def _scan(self, chunk: tuple[int, ...]) -> Arrays:
        grid = _grid(self.shape[::-1], chunk)
        found: list[Any] = []
        most = min(math.prod(grid), self.file.size // 8)

        def note(info: Any) -> bool | None:
            found.append(info)
            return len(found) > most or None

        self._item.chunk_iter(note)
        self._require_chunks(len(found), grid)
        corners = np.array([info.chunk_offset for info in found]) // chunk[-self._item.rank :]
        chunks = np.zeros(len(found), arrays.CHUNK)
        chunks[np.ravel_multi_index(tuple(corners.T), grid[-self._item.rank :])] = [
            (info.byte_offset, info.size, info.filter_mask) for info in found
        ]
        return {"chunks": chunks.reshape(grid)}


def _grid(sizes: Sequence[int], chunk: Sequence[int]) -> list[int]:
    """How many chunks lie along each axis."""
    return [-(-size // max(step, 1)) for size, step in zip(sizes, chunk, strict=True)]


def _is_reference(dataset: Any) -> bool:
    return bool(dataset.get_type().equal(h5t.STD_REF_OBJ))
