"""What a store will hold: all its small files in memory, and the arrays still to be computed."""

import hashlib
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
import zarr
from dask.tokenize import tokenize
from xarray.indexes import PandasMultiIndex
from zarr.storage import MemoryStore

from xneuro.core.array import source_of
from xneuro.core.attributes import json_safe
from xneuro.core.chunking import chunk_dataset
from xneuro.core.index import EAGER_SAMPLES, TimeIndex, clock_of
from xneuro.core.kinds import MEASURED
from xneuro.store import layout
from xneuro.store.packing import Packer, packer_for

_SMALL_BYTES = 2**16


@dataclass(frozen=True)
class Bulk:
    """An array that is written shard by shard."""

    values: da.Array
    """With one block for each shard."""
    packer: Packer | None


class Plan:
    def __init__(
        self,
        groups: Mapping[str, xr.Dataset],
        *,
        raw: bool,
        write_time: bool,
        floats: Collection[str] = (),
    ) -> None:
        """`groups` are by path, parents first. `floats` are arrays that proved unfit to pack."""
        self._raw, self._write_time, self._floats = raw, write_time, floats
        self.bulk: dict[str, Bulk] = {}
        self.unpacked: list[str] = []
        """The signals and waveforms that are stored as floats."""
        self._templates = {path: self._template(path, ds) for path, ds in groups.items()}
        self._templates[""].attrs[layout.LAYOUT_KEY]["groups"] = list(groups)

    def files(self, fingerprint: str) -> dict[str, bytes]:
        """The metadata and the small arrays, by key."""
        root = self._templates[""]
        root.attrs[layout.LAYOUT_KEY]["fingerprint"] = fingerprint
        # The version comes first, so that the first bytes of a store tell that it is ours.
        root.attrs = {layout.VERSION_KEY: layout.VERSION, **root.attrs}
        buffers: dict[str, Any] = {}
        for path, template in self._templates.items():
            # In one shared store, each group would search through the keys of all the others.
            own: dict[str, Any] = {}
            template.to_zarr(  # type: ignore[call-overload]
                MemoryStore(own),
                zarr_format=3,
                compute=False,
                consolidated=False,
                write_empty_chunks=True,
            )
            buffers |= {f"{path}/{key}".lstrip("/"): buffer for key, buffer in own.items()}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
            zarr.consolidate_metadata(MemoryStore(buffers), zarr_format=3)
        return {key: buffer.to_bytes() for key, buffer in buffers.items()}

    def _template(self, path: str, dataset: xr.Dataset) -> xr.Dataset:
        """The group as plain xarray will see it, with placeholders for the bulk."""
        _require_storable(dataset)
        variables = {str(name): variable for name, variable in dataset.variables.items()}
        record: dict[str, Any] = {"variables": {}}
        added = self._time_as_runs(dataset, variables, record)
        stored = {}
        for name, variable in variables.items():
            entry = record["variables"][name] = {"dtype": variable.dtype.str}
            key = f"{path}/{name}".lstrip("/")
            packer = None if key in self._floats else self._packer(name, variable, dataset)
            stored[name] = self._placeholder(key, variable, packer)
            _set_aside(stored[name].attrs, entry)
            if variable.dtype.kind == "O":
                stored[name] = _as_text(stored[name], name, entry)
            if packer is not None:
                added |= _describe_packing(stored[name], packer, entry, self._raw)
            elif name in MEASURED and variable.dtype.kind == "f" and variable.size:
                self.unpacked.append(key)

        attrs = json_safe(dataset.attrs, keep_nan=True)
        attrs.pop(layout.VERSION_KEY, None)
        _set_aside(attrs, record)
        coords = {name: stored.pop(name) for name in map(str, dataset.coords) if name in stored}
        record["coords"] = list(coords)
        record["indexed"] = [str(name) for name in dataset.xindexes if name not in dataset.dims]
        attrs[layout.LAYOUT_KEY] = record
        for variable in added.values():
            variable.encoding["compressors"] = layout.compressors(None)
        return xr.Dataset(stored, xr.Coordinates(coords | added, indexes={}), attrs)

    def _time_as_runs(
        self, dataset: xr.Dataset, variables: dict[str, xr.Variable], record: dict[str, Any]
    ) -> dict[str, xr.Variable]:
        """The table of runs, if `time` has one. Drops a long `time` from `variables`."""
        try:
            clock = clock_of(dataset)
        except (TypeError, ValueError):
            return {}
        time, index = variables["time"], dataset.xindexes.get("time")
        variables.pop(layout.RUNS, None)  # left by a plain reader of an earlier store
        lazy = isinstance(index, TimeIndex)
        if not lazy and len(clock.runs) > max(clock.size // 8, 2**10):
            return {}
        if lazy or (
            clock.size <= EAGER_SAMPLES
            and time.dtype == np.float64
            and np.array_equal(clock.times(), time.values)
        ):
            record["time_attrs"] = json_safe(time.attrs, keep_nan=True)
        if lazy and clock.size > layout.LONGEST_TIME and not self._write_time:
            del variables["time"]
        return {layout.RUNS: layout.runs_variable(clock)}

    def _packer(self, name: str, variable: xr.Variable, dataset: xr.Dataset) -> Packer | None:
        taken = {"scale_factor", "add_offset"} & set(variable.attrs)
        if self._raw:
            taken |= {"gain", "offset"} & set(dataset.variables)
        packer = packer_for(variable, dataset) if name in MEASURED and not taken else None
        if packer is None or not (packer.shared or self._raw):
            return None
        chunk, _ = layout.chunks_and_shards(variable.shape, variable.dtype, None)
        return packer if chunk[1:] == variable.shape[1:] else None

    def _placeholder(self, key: str, variable: xr.Variable, packer: Packer | None) -> xr.Variable:
        attrs = json_safe(variable.attrs, keep_nan=True)
        numeric = isinstance(variable.dtype, np.dtype) and variable.dtype.kind in "biufc"
        at_hand = variable._in_memory or isinstance(source_of(variable), np.ndarray)
        small = at_hand and variable.nbytes <= _SMALL_BYTES and packer is None
        if not numeric or not variable.size or small:
            return xr.Variable(variable.dims, _storable(variable), attrs, _encoding(variable, None))

        dtype = (variable.dtype if packer is None else packer.dtype).newbyteorder("=")
        encoding = _encoding(variable, dtype)
        shards: tuple[int, ...] = ()
        if variable.ndim:
            encoding["chunks"], shards = layout.chunks_and_shards(
                variable.shape, variable.dtype, variable.chunks
            )
            encoding["shards"] = shards
        self.bulk[key] = Bulk(_in_blocks(variable, shards), packer)
        nothing = da.empty(variable.shape, dtype=dtype, chunks=-1)
        return xr.Variable(variable.dims, nothing, attrs, encoding)


def groups_of(obj: xr.Dataset | xr.DataArray | xr.DataTree) -> dict[str, xr.Dataset]:
    """The datasets of `obj` by path, parents first. The root's path is empty.

    Each has the coordinates that it inherits, so that it is whole when opened alone.
    """
    if isinstance(obj, xr.DataArray):
        if obj.name is None:
            raise ValueError("a DataArray needs a name to be stored; use .rename('signal')")
        obj = obj.to_dataset()
    if isinstance(obj, xr.Dataset):
        return {"": obj}
    if not isinstance(obj, xr.DataTree):
        raise TypeError(f"expected a Dataset, DataArray or DataTree, not {type(obj).__name__}")
    groups = {}
    for path, node in obj.subtree_with_keys:
        if node is not obj and (node.name in (".", "..", layout.METADATA) or "\\" in path):
            raise ValueError(f"{node.name!r} cannot be the name of a Zarr group; rename it")
        groups["" if node is obj else path] = node.to_dataset()
    return groups


def _require_storable(dataset: xr.Dataset) -> None:
    for name, variable in dataset.variables.items():
        reserved = name in ("", ".", "..", layout.METADATA) or (
            name == layout.RUNS and variable.dims != layout.RUNS_DIMS
        )
        if not isinstance(name, str) or reserved or "/" in name or name.startswith("__"):
            raise ValueError(f"{name!r} cannot be the name of an array in a store; rename it")
        if name in variable.dims and isinstance(dataset.xindexes.get(name), PandasMultiIndex):
            raise ValueError(f"a MultiIndex cannot be stored; use unstack or reset_index({name!r})")
        if isinstance(variable.dtype, pd.DatetimeTZDtype):
            raise ValueError(f"the time zone of {name!r} cannot be stored; convert it to plain UTC")


def _set_aside(attrs: dict[Any, Any], entry: dict[str, Any]) -> None:
    if aside := {name: attrs.pop(name) for name in layout.ASIDE if name in attrs}:
        entry["aside"] = aside


def _as_text(variable: xr.Variable, name: str, entry: dict[str, Any]) -> xr.Variable:
    """Objects as Zarr's strings. Missing ones are stored empty, and noted in `entry`."""
    values = variable.values
    missing = pd.isna(values)
    kind = pd.api.types.infer_dtype(values[~missing])
    if kind in ("string", "empty"):
        if missing.any():
            entry["missing"] = np.flatnonzero(missing).tolist()
        return variable.copy(data=np.where(missing, "", values).astype(np.dtypes.StringDType()))
    if kind in ("interval", "period", "mixed", "mixed-integer", "unknown-array"):
        raise ValueError(f"{name!r} holds {kind} objects; convert them to numbers or text to store")
    return variable


def fingerprint_of(plan: Plan) -> str:
    """Text that is the same only for the same data, source files and options."""
    digest = hashlib.sha256()
    for key, content in sorted(plan.files("").items()):
        digest.update(key.encode() + hashlib.sha256(content).digest())
    for key, bulk in plan.bulk.items():
        # xarray names a source after its path alone, so look at the source itself.
        layers = bulk.values.__dask_graph__().layers  # type: ignore[attr-defined]
        sources = [
            layers[n][n] for n in sorted(layers) if str(n).startswith("original-open_dataset")
        ]
        digest.update(tokenize(key, bulk.values.name, *map(_innermost, sources)).encode())
    return digest.hexdigest()


def _innermost(data: Any) -> Any:
    data = getattr(data, "value", data)
    while hasattr(data, "get_duck_array") and hasattr(data, "array"):
        data = data.array
    return getattr(data, "values", None)


def _in_blocks(variable: xr.Variable, shards: tuple[int, ...]) -> da.Array:
    sizes = dict(zip(variable.dims, shards, strict=True))
    if variable.chunks is not None:
        return da.asarray(variable.data).rechunk(shards)
    if variable._in_memory or isinstance(variable, xr.IndexVariable) or not variable.ndim:
        return da.from_array(variable.values, shards)
    return chunk_dataset(xr.Dataset({"values": variable}), sizes)["values"].data


def _storable(variable: xr.Variable) -> Any:
    values = np.asarray(variable.values)
    # Fixed-width text is not core Zarr.
    return values.astype(np.dtypes.StringDType()) if values.dtype.kind == "U" else values


def _encoding(variable: xr.Variable, dtype: np.dtype[Any] | None) -> dict[str, Any]:
    # No `_FillValue`: NaN needs none, and a zero must never be taken for one.
    encoding: dict[str, Any] = {} if "_FillValue" in variable.attrs else {"_FillValue": None}
    return encoding | {"compressors": layout.compressors(dtype)}


def _describe_packing(
    stored: xr.Variable, packer: Packer, entry: dict[str, Any], raw: bool
) -> dict[str, xr.Variable]:
    """Say how `stored` gives values, to us and to plain readers. Returns any new coordinates."""
    gain, offset = packer.scale.gain, packer.scale.offset
    entry |= {"gain": gain.tolist(), "offset": offset.tolist(), "attrs": dict(stored.attrs)}
    if not raw:
        stored.attrs["scale_factor"] = float(gain)
        stored.attrs |= {"add_offset": float(offset)} if offset else {}
        return {}
    units = {"units": stored.attrs.pop("units")} if "units" in stored.attrs else {}
    dims, shape = (("channel",), stored.shape[-1:]) if stored.dims[-1] == "channel" else ((), ())
    return {
        name: xr.Variable(dims, np.broadcast_to(term, shape), units, {"_FillValue": None})
        for name, term in (("gain", gain), ("offset", offset))
    }
