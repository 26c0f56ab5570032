"""Our Zarr stores as one more format, so that they open with the same options."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.array import CHUNK_BYTES
from xneuro.core.errors import FormatError
from xneuro.core.files import File
from xneuro.core.kinds import MEASURED, strings
from xneuro.core.readers import Columns, Reader
from xneuro.core.recording import Contents, Family, Field, Group, Recording, Variable
from xneuro.core.scaling import Scale
from xneuro.core.sources import Source
from xneuro.core.threads import REQUESTS, map_threads
from xneuro.store import layout
from xneuro.store.old_marks import with_missing_marks

_IN_MEMORY = 2**24
"""The most elements of a coordinate or a table's column that are read on opening."""


class _ArrayReader(Reader):
    block_bytes = CHUNK_BYTES

    def __init__(self, root: File, key: str, variable: xr.Variable) -> None:
        super().__init__([root], variable.shape, variable.dtype)
        self.key, self.variable = key, variable
        self.record_rows = variable.encoding["chunks"][0]

    def read(self, start: int, stop: int, columns: Columns) -> NDArray[Any]:
        root = self.files[0]
        with _damage(f"{root}: {self.key}"):
            values = self.variable[start:stop].values
        if root.local:
            root.require_unchanged()
        return values[..., columns]

    def __dask_tokenize__(self) -> object:
        return self.files[0].identity, self.key


def recognises(source: Source) -> bool:
    marks = (layout.METADATA, layout.UNFINISHED, ".zgroup")
    return source.file is None and any(source.folder.find(name) for name in marks)


def describe(source: Source, *, identifying: bool = False) -> Recording:
    from xneuro.store.checked import CheckedStore

    root = source.folder.find(layout.METADATA)
    if root is None and source.folder.find(layout.UNFINISHED):
        raise FormatError(f"{source}: this store is unfinished; run its conversion again to resume")
    content = b"{}" if root is None else root.read_all()
    with _damage(str(root)):
        metadata = json.loads(content)
        attrs = metadata.get("attributes", {})
        version = attrs.get(layout.VERSION_KEY)
    if root is None or version is None:
        raise FormatError(f"{source}: xneuro did not write this store; open it with engine='zarr'")
    if version != layout.VERSION:
        raise FormatError(
            f"{source}: this store has version {version!r}; upgrade xneuro to open it"
        )

    with _damage(str(root)):
        paths, in_root = attrs[layout.LAYOUT_KEY]["groups"], attrs[layout.LAYOUT_KEY]["variables"]
        nodes = _by_group(metadata)
        signals = [path for path in paths if path and "signal" in _arrays_in(nodes[path])]

    def expand(path: str) -> dict[str, Group]:
        with _damage(f"{source}: group {path!r}"):
            place, url = (f"{top}/{path}".rstrip("/") for top in (source.folder.path, source))
            store = CheckedStore(source.folder.fs, place, url, json.dumps(nodes[path]).encode())
            contents = with_missing_marks(_contents(store, root, path))
        channel = contents.coords.get("channel")
        indexed = isinstance(channel, tuple) and channel[0] == ("channel",)
        names = [str(name) for name in channel[1]] if indexed else []  # type: ignore[index]
        return {path: Group(lambda: contents, names)}

    groups = {path: Family(partial(expand, path)) for path in paths}
    main = _main_of(signals, attrs.get("source_format"))
    return Recording({**groups, **expand("")}, {}, "" if in_root else None, main)


def _by_group(metadata: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Each group's metadata with its own arrays. zarr would parse all for each group it opens."""
    consolidated = metadata["consolidated_metadata"]
    nodes = {"": metadata} | consolidated["metadata"]
    groups = {
        path: node | {"consolidated_metadata": consolidated | {"metadata": {}}}
        for path, node in nodes.items()
        if node["node_type"] == "group"
    }
    for path, node in nodes.items():
        if ".." in path.replace("\\", "/").split("/"):
            raise ValueError(f"{path!r} leads out of the store")
        if node["node_type"] == "array":
            group, _, name = path.rpartition("/")
            _arrays_in(groups[group])[name] = node
    return groups


def _arrays_in(group: dict[str, Any]) -> Any:
    return group["consolidated_metadata"]["metadata"]


def _main_of(signals: list[str], source_format: object) -> str | None:
    """The group that the recording's own engine would open by default."""
    if source_format == "tdt" and len(signals) == 1:
        return signals[0]
    mains = ["signals", "time_domain", *(["eeg"] if source_format == "enobio" else [])]
    return next((name for name in mains if name in signals), None)


def _contents(store: Any, root: File, path: str) -> Contents:
    stored = xr.open_dataset(
        store,
        engine="zarr",
        decode_cf=False,
        zarr_format=3,
        consolidated=True,
        cache=False,
        create_default_indexes=False,
    )
    attrs = dict(stored.attrs)
    record = attrs.pop(layout.LAYOUT_KEY)
    for name in (layout.VERSION_KEY, "coordinates"):
        attrs.pop(name, None)
    attrs |= record.get("aside", {})

    contents = Contents(attrs=attrs, time_attrs=record.get("time_attrs"), indexed=record["indexed"])
    if contents.time_attrs is not None:
        contents.clock = layout.clock_from(stored.variables[layout.RUNS])
    names = [name for name in record["variables"] if name != "time" or contents.clock is None]

    def restore(name: str) -> Variable:
        entry, key = record["variables"][name], f"{path}/{name}".lstrip("/")
        return _restored(stored.variables[name], name, entry, name in record["coords"], root, key)

    restored = map_threads(restore, names, 1 if root.local else REQUESTS)
    for name, variable in zip(names, restored, strict=True):
        (contents.coords if name in record["coords"] else contents.variables)[name] = variable
    return contents


def _restored(
    stored: xr.Variable, name: str, entry: dict[str, Any], is_coord: bool, root: File, key: str
) -> Variable:
    dims = tuple(map(str, stored.dims))
    attrs = {k: value for k, value in stored.attrs.items() if k != "coordinates"}
    aside, kind = entry.get("aside", {}), entry["dtype"][1]
    if kind in "Mm" or (kind == "b" and stored.dtype != bool):
        decoded = xr.decode_cf(
            xr.Dataset({"_": (dims, stored.values, attrs)}), decode_timedelta=True
        )
        return dims, decoded["_"].values.astype(entry["dtype"]), decoded["_"].attrs | aside
    attrs |= aside
    if stored.dtype.kind in "OTU":
        texts = stored.values.astype(object)
        texts.flat[entry.get("missing", [])] = np.nan
        return (
            dims,
            strings(texts.ravel().tolist()).reshape(texts.shape) if kind == "U" else texts,
            attrs,
        )

    if "gain" in entry:
        scale = Scale.of(entry["gain"], entry["offset"])
        attrs = entry["attrs"] | aside
        return Field(dims, _ArrayReader(root, key, stored), scale, attrs, entry["dtype"])
    table = (is_coord and "time" not in dims) or dims in (("event",), ("epoch",), ("channel",))
    if dims in ((), (name,)) or not stored.size or (table and stored.size <= _IN_MEMORY):
        return dims, stored.values, attrs
    if stored.encoding["chunks"][1:] != stored.shape[1:]:
        # Cut along another axis than the first, so xarray's own lazy array serves better.
        shards = dict(zip(dims, stored.encoding["shards"] or stored.shape, strict=True))
        return dims, stored._data, attrs, {"preferred_chunks": shards}
    measured = name in MEASURED and stored.dtype in (np.float32, np.float64)
    return Field(dims, _ArrayReader(root, key, stored), Scale.of() if measured else None, attrs)


@contextmanager
def _damage(what: str) -> Iterator[None]:
    """zarr and its codecs report bad bytes with errors of many types."""
    try:
        yield
    except FormatError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, RuntimeError) as error:
        raise FormatError(f"{what} is damaged ({type(error).__name__}: {error})") from error
