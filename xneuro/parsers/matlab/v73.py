"""The variables of a v7.3 MAT file, which is HDF5.

An array is a dataset with its axes reversed and its class in the attribute `MATLAB_class`. An empty
array stores its shape in place of values. A cell array is a dataset of references. A struct is a
group with an item for each field. In a struct array, each of those is a dataset of references.

This module uses h5py's low-level interface, which is several times faster than the usual one.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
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
from xneuro.parsers.matlab.nodes import NUMERIC, Node, Opaque, damage_error
from xneuro.parsers.matlab.pages import PagedFile

_USER_BLOCK_BYTES = 512
_H5PY_ERRORS = (OSError, RuntimeError, KeyError, ValueError, TypeError, OverflowError)
_CLASS_OF = {dtype: name for name, dtype in NUMERIC.items()}


@contextmanager
def _calling_h5py(file: File) -> Iterator[None]:
    """The context of every call to h5py. It turns h5py's errors into `FormatError`."""
    context: AbstractContextManager[None] = nullcontext()
    if not isinstance(file, LocalFile):
        context = collector_paused()
    try:
        with context:
            yield
    except FormatError:
        raise
    except _H5PY_ERRORS as error:
        # A failed request does not mean that the file is damaged.
        # Its message begins with the file's name.
        if isinstance(error, OSError) and str(error).startswith(str(file)):
            raise
        raise FormatError(f"{file}: the HDF5 content is damaged or cut short ({error})") from None


@contextmanager
def open_variables(pages: PagedFile, only: Collection[str] | None) -> Iterator[Iterator[Node]]:
    """Open the file, and give all its variables or `only` some. They last until the block ends."""

    def read(start: int, stop: int) -> bytes:
        block = pages.read(start, stop)
        if not pages.local and (children := find_child_nodes(block, _USER_BLOCK_BYTES)):
            pages.fetch_ahead(children)
        return block

    with RangeStream(read, pages.size) as stream:
        with _calling_h5py(pages.source):
            hdf5 = h5py.File(stream, "r")
        try:
            yield _iter_variables(hdf5.id, pages.source, only)
        finally:
            with _calling_h5py(pages.source):
                hdf5.close()


def _iter_variables(root: Any, file: File, only: Collection[str] | None) -> Iterator[Node]:
    """Yield the file's variables, without MATLAB's own groups, whose names begin with `#`."""
    with _calling_h5py(file):
        group = h5g.open(root, b"/")
        names = [name for name in _list_names(group) if not name.startswith("#")]
    if only is not None:
        names = [name for name in names if name in only]
    for name in names:
        with _calling_h5py(file):
            node = _Hdf5Node(_open_child(group, name, file), file, name, 0)
        yield node


def _list_names(group: Any) -> list[str]:
    names: list[bytes] = []
    group.links.iterate(names.append)
    return [name.decode() for name in names]


def _open_child(group: Any, name: str, file: File) -> Any:
    # Any other kind of link can lead to another file.
    if "/" in name or group.links.get_info(name.encode()).type != h5l.TYPE_HARD:
        raise damage_error(file, f"{name} is a link")
    return h5o.open(group, name.encode())


def _read_class(item: Any) -> str | None:
    """The MATLAB class that a group or a dataset states, if it states one."""
    if not h5a.exists(item, b"MATLAB_class"):
        return None
    attribute = h5a.open(item, b"MATLAB_class")
    kind = attribute.get_type()
    if kind.get_class() != h5t.STRING or attribute.shape not in ((), (1,)):
        return "unknown"
    if kind.is_variable_str():
        text = np.zeros((), h5py.string_dtype())
    else:
        text = np.zeros((), "S64")
    attribute.read(text)
    value = text.item()
    if isinstance(value, bytes):
        return value.decode()
    return str(value)


@dataclass
class _Budget:
    """How many more elements one call may load.

    References can share their targets, so a small file could ask for endless work.
    """

    elements: int


class _Hdf5Node(Node):
    """A variable or a field, whose `item` is the low-level handle of a group or a dataset."""

    def __init__(
        self, item: Any, file: File, name: str, depth: int, budget: _Budget | None = None
    ) -> None:
        nodes.require_shallow(depth, file)
        self._item = item
        self._depth = depth
        self._budget = budget
        self.file = file
        self.name = name
        self._by_reference = False
        stated = _read_class(item)
        if isinstance(item, h5g.GroupID):
            self._describe_group(stated)
        elif isinstance(item, h5d.DatasetID):
            self._describe_dataset(stated)
        else:
            raise damage_error(file, f"{name} is neither a group nor a dataset")

    def _describe_group(self, stated: str | None) -> None:
        """Set the class, shape and fields of an HDF5 group, whose `MATLAB_class` is `stated`."""
        self.shape = (1, 1)
        if stated in NUMERIC or stated in ("char", "cell"):
            self.matlab_class = "sparse"
            return
        if stated is not None and stated != "struct":
            self.matlab_class = stated
            return

        self.matlab_class = "struct"
        self.fields = tuple(_list_names(self._item))
        if not self.fields:
            return
        # The fields of a struct array are references, which unlike a cell's have no class.
        first = _open_child(self._item, self.fields[0], self.file)
        if isinstance(first, h5d.DatasetID) and _is_reference(first) and not _read_class(first):
            self._by_reference = True
            self.shape = self._read_shape(first)

    def _describe_dataset(self, stated: str | None) -> None:
        """Set the class and shape of an HDF5 dataset. An empty array stores its shape as data."""
        item = self._item
        self.shape = self._read_shape(item)
        self.matlab_class = stated or _CLASS_OF.get(item.dtype, "unknown")
        if h5a.exists(item, b"MATLAB_empty"):
            sizes = self._read_flat(item, "iu").tolist()
            self.shape = nodes.check_shape(sizes, self.file)
            if stated == "canonical empty":
                self.matlab_class = "double"
            if self.size and stated != "struct":
                self.shape = (0, 0)
        elif self.kind == "numeric" and item.get_type().get_class() == h5t.COMPOUND:
            self.matlab_class = f"complex {stated}"
        elif self.kind == "opaque":
            self.shape = (1, 1)

    def _read_shape(self, dataset: Any) -> tuple[int, ...]:
        return nodes.check_shape((dataset.shape or ())[::-1], self.file)

    def _check_storage(self, dataset: Any, kinds: str) -> tuple[Any, np.dtype[Any], list[int]]:
        """The creation properties, type and filters of a dataset.

        Raises unless it is safe to read, and has one of these `kinds` of numpy type.
        """
        properties = dataset.get_create_plist()
        dtype = dataset.dtype
        if properties.get_layout() == h5d.VIRTUAL or properties.get_external_count():
            raise damage_error(self.file, f"{self.name} is kept in another file")
        if dtype.kind not in kinds or (dtype.kind == "O" and not _is_reference(dataset)):
            raise damage_error(self.file, f"{self.name} is stored as {dtype}")
        filters = [properties.get_filter(place)[0] for place in range(properties.get_nfilters())]
        if set(filters) - {arrays.DEFLATE, arrays.SHUFFLE, arrays.FLETCHER}:
            raise damage_error(
                self.file, f"{self.name} is compressed in a way that MATLAB never uses"
            )

        most_bytes = self.file.size
        if filters:
            most_bytes *= BEST_RATIO
        # A chunk is allocated whole, even if it is larger than the dataset.
        count = math.prod(dataset.shape or ())
        if properties.get_layout() == h5d.CHUNKED:
            count = max(count, math.prod(properties.get_chunk()))
        else:
            count = max(count, 1)
        if count * dtype.itemsize > most_bytes:
            raise damage_error(self.file, f"{self.name} is larger than the file could hold")
        return properties, dtype, filters

    def _read_flat(self, dataset: Any, kinds: str) -> NDArray[Any]:
        """Read a whole dataset as a vector. `kinds` are the numpy type kinds that are allowed."""
        properties, dtype, _ = self._check_storage(dataset, kinds)
        shape = dataset.shape or ()
        what = f"the size in bytes of {self.name}"
        size = math.prod(shape) * dtype.itemsize
        limits.require_at_most(size, limits.SIDE_FILE_BYTES, what, self.file)
        values = np.zeros(shape, dtype)
        if size:
            # HDF5 gives zeros for whatever was never written.
            if properties.get_layout() == h5d.CHUNKED:
                grid = _count_chunks(shape, properties.get_chunk())
                self._require_chunks(dataset.get_num_chunks(), grid)
            elif not dataset.get_storage_size():
                raise damage_error(self.file, f"{self.name} has no values")
            dataset.read(h5s.ALL, h5s.ALL, values)
        return values.ravel()

    def _require_chunks(self, count: int, grid: Sequence[int]) -> None:
        if count != math.prod(grid):
            raise damage_error(
                self.file, f"{self.name} has {count:,} of {math.prod(grid):,} chunks"
            )

    def _get_budget(self) -> _Budget:
        # Every element costs a reference of 8 bytes, and compression gains little on those.
        return self._budget or _Budget(min(self.file.size, nodes.MOST_ELEMENTS))

    def _spend(self, budget: _Budget, elements: int) -> None:
        budget.elements -= elements
        if budget.elements < 0:
            raise damage_error(self.file, f"{self.name} has more elements than the file could hold")

    def _load_references(self, dataset: Any, name: str, budget: _Budget) -> list[Any]:
        """The loaded values that an array of references points at."""
        self._spend(budget, math.prod(self._read_shape(dataset)))
        values = []
        for reference in self._read_flat(dataset, "O"):
            target = h5r.dereference(reference, dataset)
            values.append(self._load_item(target, name, budget))
        return values

    def _load_item(self, item: Any, name: str, budget: _Budget) -> Any:
        return _Hdf5Node(item, self.file, name, self._depth + 1, budget).load()

    def load(self) -> Any:
        kind = self.kind
        if kind == "opaque":
            return Opaque(self.matlab_class)
        if kind in ("numeric", "char"):
            nodes.require_loadable(self.matlab_class, self.size, self.file)
        if self.size == 0:
            return self._make_empty_value()

        with _calling_h5py(self.file):
            if kind == "numeric":
                flat = self._read_flat(self._item, "biuf")
                return nodes.decode_numbers(flat, self.matlab_class, self.shape)
            if kind == "char":
                codes = self._read_flat(self._item, "iu")
                return nodes.decode_characters(codes, self.shape)
            if kind == "cell":
                return self._load_references(self._item, self.name, self._get_budget())
            self._spend(self._get_budget(), self.size)
            columns = self._load_columns(self.fields)
            return nodes.columns_to_structs(columns, self.size)

    def _make_empty_value(self) -> Any:
        if self.kind == "numeric":
            return np.empty(self.shape, NUMERIC[self.matlab_class])
        if self.kind == "char":
            return ""
        return []

    def _load_columns(self, fields: Sequence[str]) -> dict[str, list[Any]]:
        """Load some fields of a struct. Each gives a list with a value for each element."""
        budget = self._get_budget()
        columns = {}
        with _calling_h5py(self.file):
            for field in fields:
                item = _open_child(self._item, field, self.file)
                name = f"{self.name}.{field}"
                if self._by_reference:
                    self._require_same_shape(item)
                    columns[field] = self._load_references(item, name, budget)
                else:
                    self._spend(budget, 1)
                    columns[field] = [self._load_item(item, name, budget)]
        return columns

    def _require_same_shape(self, field: Any) -> None:
        """Raise unless a field of a struct array has a reference for each element."""
        if not isinstance(field, h5d.DatasetID) or self._read_shape(field) != self.shape:
            raise damage_error(self.file, f"the fields of {self.name} differ in length")

    def write_excerpt(self, path: Path) -> None:
        with (
            _calling_h5py(self.file),
            h5py.File(path, "w", userblock_size=_USER_BLOCK_BYTES) as excerpt,
        ):
            parent = excerpt.create_group(nodes.EXCERPT)
            parent.attrs["MATLAB_class"] = np.bytes_("struct")
            subsystem = _open_child(h5g.open(self._item, b"/"), "#subsystem#", self.file)
            copying = h5p.create(h5p.OBJECT_COPY)
            copying.set_copy_object(h5o.COPY_EXPAND_REFERENCE_FLAG)
            h5o.copy(self._item, b".", parent.id, nodes.EXCERPT.encode(), copying)
            h5o.copy(subsystem, b".", excerpt.id, b"#subsystem#", copying)
            self._check_excerpt(excerpt)
        with path.open("r+b") as stream:
            stream.write(self.file.head(_USER_BLOCK_BYTES))

    def _check_excerpt(self, excerpt: h5py.File) -> None:
        """Refuse links and huge datasets, because mat-io would follow and allocate them."""
        names: list[bytes] = []
        excerpt.id.links.visit(names.append)
        size = 0
        for name in names:
            if excerpt.id.links.get_info(name).type != h5l.TYPE_HARD:
                raise damage_error(self.file, f"the objects in {self.name} hold a link")
            item = h5o.open(excerpt.id, name)
            if isinstance(item, h5d.DatasetID):
                _, dtype, _ = self._check_storage(item, "biufOV")
                size += math.prod(item.shape or ()) * dtype.itemsize
        what = "the size in bytes of its objects"
        limits.require_at_most(size, limits.SIDE_FILE_BYTES, what, self.file)

    def _open_member(self, index: int) -> Node:
        field = self.fields[index]
        with _calling_h5py(self.file):
            item = _open_child(self._item, field, self.file)
            if self._by_reference:
                self._require_same_shape(item)
                references = self._read_flat(item, "O")
                item = h5r.dereference(references[0], item)
            return _Hdf5Node(item, self.file, f"{self.name}.{field}", self._depth + 1)

    def _make_reader(self, axes: tuple[int, ...]) -> Reader:
        """Make a reader that fetches the array's bytes directly, without h5py, if it can."""
        sizes = self.shape[::-1]
        dtype = NUMERIC[self.matlab_class]
        with _calling_h5py(self.file):
            properties, stored, filters = self._check_storage(self._item, "biuf")
            layout = properties.get_layout()
            if layout == h5d.CONTIGUOUS and (offset := self._item.get_offset()):
                if offset + self.size * stored.itemsize > self.file.size:
                    raise damage_error(self.file, f"{self.name} lies past the end of the file")
                return arrays.ContiguousReader(self.file, offset, stored, sizes, axes, dtype)
            if layout != h5d.CHUNKED:
                return MemoryReader(arrays.arrange_axes(self.array().T, axes))

            missing_axes = len(sizes) - self._item.rank
            chunk_shape = (1,) * missing_axes + properties.get_chunk()
            scan = cached_scan(
                f"mat-chunks {self.name}", [self.file], lambda: self._list_chunks(chunk_shape)
            )
        return arrays.ChunkedReader(
            self.file, scan["chunks"], chunk_shape, filters, stored, sizes, axes, dtype
        )

    def _list_chunks(self, chunk_shape: tuple[int, ...]) -> Arrays:
        """Where each chunk lies in the file, as a grid of `arrays.CHUNK`."""
        grid = _count_chunks(self.shape[::-1], chunk_shape)
        most = min(math.prod(grid), self.file.size // 8)
        found: list[Any] = []

        def collect(info: Any) -> bool | None:
            found.append(info)
            # h5py goes on only while this returns None.
            return len(found) > most or None

        self._item.chunk_iter(collect)
        self._require_chunks(len(found), grid)

        rank = self._item.rank
        corners = np.array([info.chunk_offset for info in found])
        grid_indices = corners // chunk_shape[-rank:]
        flat_indices = np.ravel_multi_index(tuple(grid_indices.T), grid[-rank:])
        chunks = np.zeros(len(found), arrays.CHUNK)
        chunks[flat_indices] = [(info.byte_offset, info.size, info.filter_mask) for info in found]
        return {"chunks": chunks.reshape(grid)}


def _count_chunks(sizes: Sequence[int], chunk_shape: Sequence[int]) -> list[int]:
    """How many chunks lie along each axis."""
    counts = []
    for size, stated_length in zip(sizes, chunk_shape, strict=True):
        length = max(stated_length, 1)
        counts.append((size + length - 1) // length)
    return counts


def _is_reference(dataset: Any) -> bool:
    return bool(dataset.get_type().equal(h5t.STD_REF_OBJ))
