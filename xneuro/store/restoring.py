"""From one stored group to the contents of a dataset.

A group that is as xneuro wrote it is restored from its layout attribute. One that another program
has written, copied or changed is read as plain xarray reads it, since its layout may be stale.
"""

from collections.abc import Mapping
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from xneuro.core.compat import wrapped_data
from xneuro.core.model.kinds import MEASURED, strings
from xneuro.core.model.readers import Reader
from xneuro.core.model.recording import Contents, Field, Values, Variable, XarrayField
from xneuro.core.model.scaling import Scale
from xneuro.core.time.clock import Clock
from xneuro.core.time.index import EAGER_SAMPLES
from xneuro.store import catalog, layout, times
from xneuro.store.arrays import ShardReader, VariableReader
from xneuro.store.catalog import Catalog, Node
from xneuro.store.checked import CheckedStore
from xneuro.store.dates import CF_ATTRIBUTES, DateReader, holds_bits_of
from xneuro.store.fetching import Fetcher, GroupFile
from xneuro.store.layout import join

_IN_MEMORY = 2**24
"""The most elements of a coordinate or a table's column that are read on opening."""

_TABLE_DIMS = (("event",), ("epoch",), ("channel",))


def files_read_on_opening(stored: Catalog, path: str) -> list[tuple[str, int]]:
    """The keys that opening a group reads, each with the start for `Fetcher.fetch_ahead`."""
    if not stored.is_as_written(path):
        return []
    record, arrays = stored.record(path), stored.groups[path]
    has_clock = "time_attrs" in record
    wanted = []
    for name, node in arrays.items():
        entry = record["variables"].get(name)
        if name == "time" and has_clock and _time_seal(stored, path):
            wanted += [(key, -size) for key, size in times.time_ends(path, arrays)]
            continue
        if name == "time" and has_clock:
            is_read = node["shape"][0] <= EAGER_SAMPLES
        elif entry is None:
            is_read = name == layout.RUNS and has_clock
        else:
            is_number = entry["dtype"][1] in "biufc" or _has_dates_in_rows(node, entry)
            is_read = not is_number or not _stays_lazy(name, node, entry, record["coords"])
        if is_read:
            wanted += [(key, 0) for key in catalog.file_keys(join(path, name), node)]
    return wanted


class StoredGroup:
    """One group of a store."""

    def __init__(self, stored: Catalog, path: str, fetcher: Fetcher, file: GroupFile) -> None:
        self._catalog = stored
        self._path = path
        self._fetcher = fetcher
        self._file = file
        self._arrays = stored.groups[path]
        self._record = stored.record(path)

    def contents(self) -> Contents:
        """Describe the group. This reads its small arrays."""
        if self._catalog.is_as_written(self._path):
            return _with_true_names(self._as_written(), self._record.get("names", {}))
        return self._as_xarray_reads_it()

    def _open(self, *, as_written: bool) -> xr.Dataset:
        """The group as xarray opens it, lazily. Our own is left undecoded."""
        node = self._catalog.nodes.get(self._path) or catalog.empty_group()
        metadata = catalog.to_json(catalog.with_members(node, self._arrays))
        complete = self._catalog.arrays_with_every_chunk(self._path)
        store: Any = CheckedStore(self._fetcher, self._path, metadata, complete)
        return xr.open_dataset(
            store,
            engine="zarr",
            decode_cf=not as_written,
            zarr_format=3,
            consolidated=True,
            cache=False,
            create_default_indexes=False,
        )

    def _as_written(self) -> Contents:
        """Restore the group from its layout attribute."""
        record = self._record
        stored = self._open(as_written=True)
        attrs = _user_attrs(stored.attrs) | record.get("aside", {})
        contents = Contents(attrs=attrs, indexed=record["indexed"])
        if "time_attrs" in record:
            clock = layout.clock_from(stored.variables[layout.RUNS])
            if self._still_gives_time(clock, stored):
                contents.clock = clock
                contents.time_attrs = record["time_attrs"]

        for name, entry in record["variables"].items():
            if name == "time" and (contents.clock is not None or name not in stored.variables):
                continue
            variable = self._restore(name, stored.variables[name], entry)
            if name in record["coords"]:
                contents.coords[name] = variable
            else:
                contents.variables[name] = variable
        return contents

    def _still_gives_time(self, clock: Clock, stored: xr.Dataset) -> bool:
        """Whether the table of runs agrees with `time`, which xarray can change in place."""
        if "time" not in stored.variables:
            return stored.sizes.get("time", clock.size) == clock.size
        time = stored.variables["time"]
        if seal := _time_seal(self._catalog, self._path):
            ends = times.time_ends(self._path, self._arrays)
            if times.hash_time_ends(self._fetcher.read_end, ends) == seal:
                return True
        elif clock.size > EAGER_SAMPLES:
            return times.has_first_and_last_time(time, clock)
        return times.has_times(time, clock)

    def _restore(self, name: str, stored: xr.Variable, entry: Mapping[str, Any]) -> Variable:
        """One variable as it was before it was stored."""
        dims = tuple(map(str, stored.dims))
        attrs = {key: value for key, value in stored.attrs.items() if key != "coordinates"}
        aside = entry.get("aside", {})
        kind = entry["dtype"][1]
        node = self._arrays[name]
        path = join(self._path, name)
        is_lazy = _stays_lazy(name, node, entry, self._record["coords"])
        if is_lazy and _has_dates_in_rows(node, entry):
            integers = ShardReader(self._file, path, stored, node, self._fetcher)
            attrs = {key: value for key, value in attrs.items() if key not in CF_ATTRIBUTES}
            return Field(dims, DateReader(integers, np.dtype(entry["dtype"])), None, attrs | aside)
        is_encoded_by_xarray = kind in "Mm" or (kind == "b" and stored.dtype != bool)
        if is_encoded_by_xarray:
            encoded = xr.Dataset({"values": (dims, stored.values, attrs)})
            decoded = xr.decode_cf(encoded, decode_timedelta=True)["values"]
            return Values(dims, decoded.values.astype(entry["dtype"]), decoded.attrs | aside)
        attrs |= aside
        if stored.dtype.kind in "OTU":
            return Values(dims, _texts(stored, entry), attrs)

        if not is_lazy:
            return Values(dims, stored.values, attrs)
        if stored.encoding["chunks"][1:] != stored.shape[1:]:
            return _lazy_in_xarray(stored, attrs)
        reader: Reader
        if catalog.is_sharded(node):
            reader = ShardReader(self._file, path, stored, node, self._fetcher)
        else:
            reader = VariableReader(self._file, path, stored)
        if "gain" in entry:
            scale = Scale.of(entry["gain"], entry["offset"])
            return Field(dims, reader, scale, entry["attrs"] | aside, entry["dtype"])
        return Field(dims, reader, _unit_scale(name, stored), attrs)

    def _as_xarray_reads_it(self) -> Contents:
        """Describe the group from its arrays, as xarray decodes them."""
        decoded = self._open(as_written=False)
        contents = Contents(attrs=_user_attrs(decoded.attrs))
        variables = {str(name): variable for name, variable in decoded.variables.items()}
        runs = variables.get(layout.RUNS)
        if runs is not None and runs.dims == layout.RUNS_DIMS:
            del variables[layout.RUNS]
            contents.clock = self._clock_if_it_fits(runs, decoded)
        if contents.clock is not None:
            contents.time_attrs = self._record.get("time_attrs")
            if "time" in variables:
                contents.time_attrs = variables.pop("time").attrs
        for name in MEASURED:
            if self._is_raw(name, decoded):
                contents.variables[name] = self._scaled_by_coords(name, variables)
                break

        for name, variable in variables.items():
            described = self._describe_decoded(name, variable, name in decoded.coords)
            if name in decoded.coords:
                contents.coords[name] = described
            else:
                contents.variables[name] = described
        return contents

    def _clock_if_it_fits(self, runs: xr.Variable, decoded: xr.Dataset) -> Clock | None:
        """The clock of the runs, if it agrees with `time`. It saves holding all the times."""
        if runs.shape[1:] != (5,) or not runs.size or not np.isfinite(runs.values).all():
            return None
        clock = layout.clock_from(runs)
        if decoded.sizes.get("time") != clock.size:
            return None
        if "time" in decoded.variables and not times.has_times(decoded.variables["time"], clock):
            return None
        return clock

    def _is_raw(self, name: str, decoded: xr.Dataset) -> bool:
        """Whether a variable was written with `raw=True`, and still has that form."""
        entries = self._record.get("variables", {})
        if (
            "gain" not in entries.get(name, {})
            or "gain" in entries
            or name not in decoded.data_vars
        ):
            return False
        if decoded[name].dtype.kind not in "iu" or not decoded[name].ndim:
            return False
        fitting = ((), decoded[name].dims[-1:])
        terms = [decoded.variables.get(term) for term in ("gain", "offset")]
        return all(term is not None and term.dims in fitting for term in terms)

    def _scaled_by_coords(self, name: str, variables: dict[str, xr.Variable]) -> Field:
        """Take a raw variable, `gain` and `offset` from `variables`, and give physical values."""
        integers = variables.pop(name)
        gain, offset = variables.pop("gain"), variables.pop("offset")
        reader = VariableReader(self._file, join(self._path, name), integers)
        scale = Scale.of(gain.values, offset.values)
        dtype = self._record["variables"][name]["dtype"]
        attrs = {**gain.attrs, **integers.attrs}
        return Field(tuple(map(str, integers.dims)), reader, scale, attrs, dtype)

    def _describe_decoded(self, name: str, variable: xr.Variable, is_coord: bool) -> Variable:
        """A variable that xarray has decoded."""
        dims = tuple(map(str, variable.dims))
        if variable.dtype.kind == "T":
            return Values(dims, _texts(variable, {"dtype": "<U"}), variable.attrs)
        coords = [name] if is_coord else []
        lazy = _stays_lazy(name, self._arrays[name], {}, coords)
        if not lazy or variable.dtype.kind not in "biufc":
            return Values(dims, variable.values, variable.attrs)
        if layout.long_axis(variable.shape, variable.dtype.itemsize) != 0:
            return _lazy_in_xarray(variable, variable.attrs)
        reader = VariableReader(self._file, join(self._path, name), variable)
        return Field(dims, reader, _unit_scale(name, variable), variable.attrs)


def _time_seal(stored: Catalog, path: str) -> str | None:
    """The hash that a group's `time` array had when it was written. See `times`."""
    return stored.attrs(path).get(layout.SEAL_KEY, {}).get("time")


def _stays_lazy(name: str, node: Node, entry: Mapping[str, Any], coords: list[str]) -> bool:
    """Whether an array of numbers is left unread on opening."""
    if "gain" in entry:
        return True
    dims = tuple(node.get("dimension_names") or ())
    size = prod(node["shape"])
    if dims in ((), (name,)) or size == 0:
        return False
    is_table = dims in _TABLE_DIMS or (name in coords and "time" not in dims)
    return not is_table or size > _IN_MEMORY


def _has_dates_in_rows(node: Node, entry: Mapping[str, Any]) -> bool:
    """Whether an array holds dates as in `dates`, and is cut along its first axis only."""
    if entry["dtype"][1] != "M" or not catalog.is_sharded(node):
        return False
    has_whole_rows = catalog.file_shape(node)[1:] == tuple(node["shape"][1:])
    return has_whole_rows and holds_bits_of(np.dtype(entry["dtype"]), node["attributes"])


def _user_attrs(stored: Mapping[Any, Any]) -> dict[str, Any]:
    """A group's attributes without those that describe the store."""
    ours = (layout.LAYOUT_KEY, layout.VERSION_KEY, layout.SEAL_KEY, layout.REVISION_KEY)
    return {name: value for name, value in stored.items() if name not in (*ours, "coordinates")}


def _texts(stored: xr.Variable, entry: Mapping[str, Any]) -> np.ndarray[Any, Any]:
    """An array of text in its original type, with NaN where text was missing."""
    texts = stored.values.astype(object)
    texts.flat[entry.get("missing", [])] = np.nan
    if entry["dtype"][1] == "U":
        return strings(texts.ravel().tolist()).reshape(texts.shape)
    return texts


def _unit_scale(name: str, variable: xr.Variable) -> Scale | None:
    """A gain of 1 for a floating-point signal, so that `units=` and `dtype=` apply to it."""
    if name in MEASURED and variable.dtype in (np.float32, np.float64):
        return Scale.of()
    return None


def _lazy_in_xarray(stored: xr.Variable, attrs: Mapping[Any, Any]) -> Variable:
    """xarray's own lazy array, which serves better if the long axis is not the first."""
    pieces = stored.encoding.get("shards") or stored.encoding["chunks"]
    return XarrayField(tuple(map(str, stored.dims)), wrapped_data(stored), attrs, tuple(pieces))


def _with_true_names(contents: Contents, names: Mapping[str, str]) -> Contents:
    """`contents` with the user's names in place of their stored substitutes."""
    if not names:
        return contents

    def true_name(name: str) -> str:
        return names.get(name, name)

    def renamed(variables: Mapping[str, Variable]) -> dict[str, Variable]:
        result: dict[str, Variable] = {}
        for name, variable in variables.items():
            dims = tuple(map(true_name, variable.dims))
            result[true_name(name)] = replace(variable, dims=dims)
        return result

    return replace(
        contents,
        variables=renamed(contents.variables),
        coords=renamed(contents.coords),
        indexed=[true_name(name) for name in contents.indexed],
    )
