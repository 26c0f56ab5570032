"""What a store will hold: its metadata and small arrays in memory, and the bulk to compute."""

import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.tokenize import tokenize
from numpy.typing import NDArray
from zarr.storage import MemoryStore

from xneuro.core.compat import is_in_memory, source_of
from xneuro.core.lazy.chunking import chunk_dataset
from xneuro.core.model.attributes import json_safe
from xneuro.core.model.kinds import MEASURED
from xneuro.core.time.clock import Clock
from xneuro.core.time.index import EAGER_SAMPLES, TimeIndex, clock_of
from xneuro.store import catalog, layout
from xneuro.store.catalog import Node
from xneuro.store.dates import CF_ATTRIBUTES, date_attrs
from xneuro.store.job import Job, NamedGroup
from xneuro.store.layout import METADATA, Shape, join, name_of
from xneuro.store.names import fold_name
from xneuro.store.packing import Packer, packer_for

_SMALL_BYTES = 2**16


@dataclass(frozen=True)
class Bulk:
    """An array that is written shard by shard."""

    values: da.Array
    """With one block for each shard."""
    packer: Packer | None


class WritePlan:
    """Everything that a job writes. Making it computes no large array."""

    def __init__(self, job: Job, old: Mapping[str, Node], floats: Collection[str] = ()) -> None:
        """`old` are the nodes that the job replaces. `floats` are arrays that cannot be packed."""
        self.job = job
        self.nodes: dict[str, Node] = {}
        """The metadata of each group and array, by path."""
        self.small_files: dict[str, bytes] = {}
        """The chunks of the small arrays, by key."""
        self.small_values: dict[str, NDArray[Any]] = {}
        """The values of the small arrays, by path."""
        self.bulk: dict[str, Bulk] = {}
        self.unpacked: list[str] = []
        """The signals and waveforms that are stored as floats."""
        self.without_time: list[str] = []
        """The groups whose `time` is too long to write."""
        self._floats = floats
        self._usual_keys_in_use = _paths_with_usual_keys(old)
        for path, group in job.groups.items():
            self._encode(path, self._template(path, group))

    def record(self, path: str) -> dict[str, Any]:
        """The layout attribute of a group, which can still be changed."""
        return self.nodes[path]["attributes"][layout.LAYOUT_KEY]

    def file_keys(self) -> list[str]:
        """The key of every file that the job writes."""
        keys = [join(path, METADATA) for path in self.nodes]
        keys += self.small_files
        for path in self.bulk:
            keys += catalog.file_keys(path, self.nodes[path])
        return keys

    def _encode(self, group: str, template: xr.Dataset) -> None:
        """Let xarray write a group into memory, and keep the result."""
        buffers: dict[str, Any] = {}
        template.to_zarr(  # type: ignore[call-overload]
            MemoryStore(buffers),
            zarr_format=3,
            compute=False,
            consolidated=False,
            write_empty_chunks=True,
        )
        self.nodes[group] = json.loads(buffers[METADATA].to_bytes())
        self.nodes[group].pop("consolidated_metadata", None)
        for name in map(str, template.variables):
            path = join(group, name)
            written = json.loads(buffers[join(name, METADATA)].to_bytes())
            node = dict(written)
            self.nodes[path] = node
            if fold_name(path) in self._usual_keys_in_use:
                # The old array keeps its files until the new one has replaced it.
                node["chunk_key_encoding"] = catalog.FLAT_KEYS
            if path not in self.bulk:
                for place in catalog.file_places(node):
                    content = buffers[catalog.file_key(name, written, place)].to_bytes()
                    self.small_files[catalog.file_key(path, node, place)] = content

    def _template(self, path: str, group: NamedGroup) -> xr.Dataset:
        """The group as plain xarray will see it, with placeholders for the bulk."""
        renamed = {name: stored for name, stored in group.array_names.items() if name != stored}
        dataset = group.dataset
        if renamed:
            dataset = dataset.rename(renamed)
        record = _new_record(path, group, renamed)
        variables = {str(name): variable for name, variable in dataset.variables.items()}
        added = self._time_as_runs(path, dataset, variables, record)

        stored = {}
        for name, variable in variables.items():
            entry = {"dtype": variable.dtype.str}
            record["variables"][name] = entry
            key = join(path, name)
            packer = None
            if key not in self._floats:
                packer = self._packer(name, variable, dataset)
            stored[name] = self._placeholder(key, variable, packer)
            _set_aside(stored[name].attrs, entry)
            if variable.dtype.kind == "O":
                stored[name] = _as_text(stored[name], name, entry)
            if key not in self.bulk:
                self.small_values[key] = stored[name].values
            if packer is not None:
                added |= _describe_packing(stored[name], packer, entry, self.job.raw)
            elif name in MEASURED and variable.dtype.kind == "f" and variable.size:
                self.unpacked.append(key)
        for name, variable in added.items():
            variable.encoding["compressors"] = layout.compressors(None)
            self.small_values[join(path, name)] = variable.values

        coords = {name: stored.pop(name) for name in map(str, dataset.coords) if name in stored}
        record["coords"] = list(coords)
        record["indexed"] = [str(name) for name in dataset.xindexes if name not in dataset.dims]
        attrs = _group_attrs(path, dataset, record)
        return xr.Dataset(stored, xr.Coordinates(coords | added, indexes={}), attrs)

    def _time_as_runs(
        self,
        path: str,
        dataset: xr.Dataset,
        variables: dict[str, xr.Variable],
        record: dict[str, Any],
    ) -> dict[str, xr.Variable]:
        """The table of runs, if `time` has one. Drops a very long `time` from `variables`."""
        try:
            clock = clock_of(dataset)
        except (TypeError, ValueError):
            return {}
        time = variables["time"]
        variables.pop(layout.RUNS, None)  # left by a plain reader of an earlier store

        if isinstance(dataset.xindexes.get("time"), TimeIndex):
            exact = True
            if clock.size > layout.LONGEST_TIME and not self.job.write_time:
                del variables["time"]
                self.without_time.append(path)
            else:
                variables["time"] = xr.Variable("time", _lazy_times(clock), time.attrs)
        elif len(clock.runs) > max(clock.size // 8, 2**10):
            return {}  # The times are so irregular that a table of runs would save nothing.
        else:
            comparable = clock.size <= EAGER_SAMPLES and time.dtype == np.float64
            exact = comparable and np.array_equal(clock.times(), time.values)
        if exact:
            record["time_attrs"] = json_safe(time.attrs, keep_nan=True)
        return {layout.RUNS: layout.runs_variable(clock)}

    def _packer(self, name: str, variable: xr.Variable, dataset: xr.Dataset) -> Packer | None:
        """How to store a variable as integers, if plain readers could then get its values."""
        if name not in MEASURED or {"scale_factor", "add_offset"} & set(variable.attrs):
            return None
        if self.job.raw and {"gain", "offset"} & set(dataset.variables):
            return None
        packer = packer_for(variable, dataset)
        if packer is None or not (packer.has_one_gain or self.job.raw):
            return None
        chunk, _ = layout.chunks_and_shards(variable.shape, variable.dtype, None)
        if chunk[1:] != variable.shape[1:]:
            return None
        return packer

    def _placeholder(self, key: str, variable: xr.Variable, packer: Packer | None) -> xr.Variable:
        """A small variable as it is stored. For a large one, a stand-in that is never computed."""
        attrs = json_safe(variable.attrs, keep_nan=True)
        numeric = isinstance(variable.dtype, np.dtype) and variable.dtype.kind in "biufc"
        in_memory = is_in_memory(variable) or isinstance(source_of(variable), np.ndarray)
        small = in_memory and variable.nbytes <= _SMALL_BYTES and packer is None
        lazy_dates = not in_memory and _can_store_dates_as_integers(variable)
        if not (numeric or lazy_dates) or not variable.size or small:
            return xr.Variable(variable.dims, _storable(variable), attrs, _encoding(variable, None))

        dtype = variable.dtype.newbyteorder("=")
        if packer is not None:
            dtype = packer.dtype.newbyteorder("=")
        if lazy_dates:
            dtype = np.dtype(np.int64)
            attrs |= date_attrs(variable.dtype)
        encoding = _encoding(variable, dtype)
        shards: Shape = ()
        if variable.ndim:
            chunks, shards = layout.chunks_and_shards(
                variable.shape, variable.dtype, variable.chunks
            )
            encoding |= {"chunks": chunks, "shards": shards}
        values = _in_blocks(variable, shards)
        if lazy_dates:
            # The first step settles the unit, in case a block has another one than dask declared.
            values = values.map_blocks(np.asarray, variable.dtype, dtype=variable.dtype)
            values = values.astype(dtype)
        self.bulk[key] = Bulk(values, packer)
        nothing = da.empty(variable.shape, dtype=dtype, chunks=-1)
        return xr.Variable(variable.dims, nothing, attrs, encoding)


def _can_store_dates_as_integers(variable: xr.Variable) -> bool:
    """Whether a variable holds dates that can be written and read again shard by shard."""
    if not variable.ndim or not date_attrs(variable.dtype):
        return False
    return not any(name in variable.attrs for name in CF_ATTRIBUTES)


def _paths_with_usual_keys(old: Mapping[str, Node]) -> set[str]:
    """The folded paths at which a new array's `c` folder would meet something of the old store."""
    paths = set()
    for path, node in old.items():
        if catalog.is_array(node) and not catalog.has_flat_keys(node):
            paths.add(fold_name(path))
        if fold_name(name_of(path)) == "c":
            paths.add(fold_name(layout.parent_of(path)))
    return paths


def _new_record(path: str, group: NamedGroup, renamed: Mapping[str, str]) -> dict[str, Any]:
    """The start of a group's layout attribute, with the true names of whatever was renamed."""
    record: dict[str, Any] = {"variables": {}}
    if renamed:
        record["names"] = {stored: name for name, stored in renamed.items()}
    if name_of(path) != name_of(group.true_path):
        record["group_name"] = {name_of(path): name_of(group.true_path)}
    return record


def _group_attrs(path: str, dataset: xr.Dataset, record: dict[str, Any]) -> dict[str, Any]:
    """A group's attributes as they are stored."""
    attrs = json_safe(dataset.attrs, keep_nan=True)
    for name in (layout.VERSION_KEY, layout.LAYOUT_KEY, layout.SEAL_KEY, layout.REVISION_KEY):
        attrs.pop(name, None)
    _set_aside(attrs, record)
    attrs[layout.LAYOUT_KEY] = record
    if path:
        return attrs
    # The version comes first, so that the first bytes of a store tell that it is ours.
    return {layout.VERSION_KEY: layout.VERSION, **attrs}


def _set_aside(attrs: dict[Any, Any], entry: dict[str, Any]) -> None:
    """Move the attributes that xarray would act on into the layout."""
    for name in layout.ASIDE:
        if name in attrs:
            entry.setdefault("aside", {})[name] = attrs.pop(name)


def _as_text(variable: xr.Variable, name: str, entry: dict[str, Any]) -> xr.Variable:
    """Objects as Zarr's strings. Missing ones are stored empty, and noted in `entry`."""
    values = variable.values
    missing = pd.isna(values)
    kind = pd.api.types.infer_dtype(values[~missing])
    if kind in ("string", "empty"):
        if missing.any():
            entry["missing"] = np.flatnonzero(missing).tolist()
        texts = np.where(missing, "", values)
        return variable.copy(data=texts.astype(np.dtypes.StringDType()))
    if kind in ("interval", "period", "mixed", "mixed-integer", "unknown-array"):
        raise ValueError(
            f"{name!r} holds {kind} objects, which cannot be stored. "
            "Convert them to numbers or text."
        )
    return variable


def _lazy_times(clock: Clock) -> da.Array:
    """The times of a clock, with one block for each shard."""
    dtype = np.dtype(np.float64)
    _, shard = layout.chunks_and_shards((clock.size,), dtype, None)
    chunks = da.core.normalize_chunks(shard, (clock.size,))
    name = f"times-{tokenize(clock, shard)}"
    meta = np.empty(0, dtype)
    return da.map_blocks(
        _block_of_times, clock=clock, rows=shard[0], chunks=chunks, name=name, meta=meta
    )


def _block_of_times(clock: Clock, rows: int, block_id: Shape = (0,)) -> NDArray[np.float64]:
    start = block_id[0] * rows
    return clock[start : start + rows].times()


def _in_blocks(variable: xr.Variable, shards: Shape) -> da.Array:
    """A variable as a dask array with one block for each shard."""
    if variable.chunks is not None:
        return da.asarray(variable.data).rechunk(shards)
    if is_in_memory(variable) or isinstance(variable, xr.IndexVariable) or not variable.ndim:
        return da.from_array(variable.values, shards)
    sizes = dict(zip(variable.dims, shards, strict=True))
    return chunk_dataset(xr.Dataset({"values": variable}), sizes)["values"].data


def _storable(variable: xr.Variable) -> NDArray[Any]:
    """A variable's values in a type that Zarr has a specification for."""
    values = np.asarray(variable.values)
    if values.dtype.kind == "U":
        return values.astype(np.dtypes.StringDType())
    return values


def _encoding(variable: xr.Variable, dtype: np.dtype[Any] | None) -> dict[str, Any]:
    """xarray's encoding of a sharded array of `dtype`, or of a small one."""
    encoding: dict[str, Any] = {"compressors": layout.compressors(dtype)}
    if "_FillValue" not in variable.attrs:
        # NaN needs no fill value, and a zero must never be taken for one.
        encoding["_FillValue"] = None
    return encoding


def _describe_packing(
    stored: xr.Variable, packer: Packer, entry: dict[str, Any], raw: bool
) -> dict[str, xr.Variable]:
    """Say how `stored` gives values, to us and to plain readers. Returns any new coordinates."""
    gain, offset = packer.scale.gain, packer.scale.offset
    entry |= {"gain": gain.tolist(), "offset": offset.tolist(), "attrs": dict(stored.attrs)}
    if not raw:
        stored.attrs["scale_factor"] = float(gain)
        if offset:
            stored.attrs["add_offset"] = float(offset)
        return {}

    attrs = {}
    if "units" in stored.attrs:
        attrs["units"] = stored.attrs.pop("units")
    sizes = {}
    if stored.dims[-1] == "channel":
        sizes["channel"] = stored.shape[-1]
    coords = {}
    for name, term in (("gain", gain), ("offset", offset)):
        values = np.broadcast_to(term, tuple(sizes.values()))
        coords[name] = xr.Variable(tuple(sizes), values, attrs, {"_FillValue": None})
    return coords
