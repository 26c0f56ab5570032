"""Whether a finished store already holds what a job would write.

Within one release the fingerprints must be equal. Another release may read more from the same
files, so there the store must only be a part of the job: it may lack coordinates, attributes, and
variables and groups that hold no signal. In both cases values are compared too: a few windows of
an array that comes straight from files, and all of any other, about which the fingerprint says
nothing.
"""

import re
import uuid
from collections.abc import Mapping
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xneuro.core import release
from xneuro.core.compat import wrapped_data
from xneuro.core.errors import FormatError
from xneuro.core.lazy.direct import reads_directly
from xneuro.core.lazy.finding import is_under
from xneuro.core.model.attributes import json_safe
from xneuro.core.model.kinds import MEASURED
from xneuro.store import catalog, layout
from xneuro.store.catalog import Catalog
from xneuro.store.fingerprint import Identity
from xneuro.store.layout import join
from xneuro.store.names import fold_name
from xneuro.store.opening import StoreReader
from xneuro.store.plan import WritePlan
from xneuro.store.shards import scheduler_for
from xneuro.store.target import Target

_WHOLE_BYTES = 2**23
"""An array up to this size is compared whole."""
_WINDOWS = 3
_WINDOW_BYTES = 2**18


def compare_finished(target: Target, plan: WritePlan, identity: Identity) -> list[str] | None:
    """None if the store holds other data. Otherwise what the job has and the store lacks."""
    try:
        reader = StoreReader.at(target)
        pairs = _paired_groups(reader.catalog, plan, identity)
        if pairs is None or not _has_all_files(target, reader.catalog, pairs):
            return None
        return _compare_groups(reader, pairs, plan, identity, scheduler_for(target))
    except FormatError:
        return None


def _paired_groups(stored: Catalog, plan: WritePlan, identity: Identity) -> dict[str, str] | None:
    """For each stored group that the earlier write made, its path in the plan."""
    job = plan.job
    if job.top not in stored.groups:
        return None
    record = stored.record(job.top)
    if "fingerprint" not in record:
        return None
    same_release = record.get("release") == release.running_release()
    if same_release and record["fingerprint"] != identity.fingerprint:
        return None

    planned = {group.true_path: path for path, group in job.groups.items()}
    pairs = {}
    for true_path, path in stored.group_paths().items():
        if not is_under(path, job.top):
            continue
        if true_path in planned:
            pairs[path] = planned[true_path]
        elif not _was_added_later(stored, path, job.top):
            return None
    return pairs


def _was_added_later(stored: Catalog, path: str, top: str) -> bool:
    """Whether a group came from a later `to_zarr(group=)`, or from another program."""
    root = stored.record("")
    if path not in root.get("groups", []):
        return True
    if not top:
        return path in root.get("added", [])
    while path != top:
        if "fingerprint" in stored.record(path):
            return True
        path = layout.parent_of(path)
    return False


def _has_all_files(target: Target, stored: Catalog, pairs: Mapping[str, str]) -> bool:
    """Whether no shard of the paired groups is lost or empty."""
    present = {fold_name(key) for key in target.listing(min(pairs, key=len), skip_empty=True)}
    for path in pairs:
        for name in stored.arrays_with_every_chunk(path):
            keys = catalog.file_keys(join(path, name), stored.groups[path][name])
            if any(fold_name(key) not in present for key in keys):
                return False
    return True


def _compare_groups(
    reader: StoreReader,
    pairs: Mapping[str, str],
    plan: WritePlan,
    identity: Identity,
    scheduler: str | None,
) -> list[str] | None:
    """Compare the metadata and some values. The result is that of `compare_finished`."""
    job = plan.job
    lacking = []
    for path, group in job.groups.items():
        if is_under(path, job.top) and path not in pairs.values():
            if any(name in group.dataset.variables for name in MEASURED):
                return None
            lacking.append(group.true_path)

    reader.prefetch(pairs)
    samples = []
    computed = []
    for stored_path, path in pairs.items():
        group = job.groups[path]
        old, new = reader.dataset(stored_path), group.dataset
        added = [str(name) for name in new.variables if name not in old.variables]
        if any(name in MEASURED for name in added) or not _is_part_of(old, new):
            return None
        if not _same_sources_and_options(reader.catalog, stored_path, path, plan, identity):
            return None
        lacking += [join(group.true_path, name) for name in added if name != layout.RUNS]
        for name, variable in old.variables.items():
            planned = new.variables[name]
            for window in _windows(variable):
                samples.append((variable[window], planned[window]))
            if variable.nbytes > _WHOLE_BYTES and not _is_fingerprinted(
                str(name), path, plan, identity
            ):
                computed.append((variable, planned))

    # The windows come first, since they find most differences at little cost.
    if not _same_samples(samples) or not _same_throughout(computed, scheduler):
        return None
    return lacking


def _is_part_of(old: xr.Dataset, new: xr.Dataset) -> bool:
    """Whether `new` has every variable and attribute of `old`, with the same shapes and types."""
    for name, variable in old.variables.items():
        other = new.variables.get(name)
        if other is None or (other.dims, other.shape) != (variable.dims, variable.shape):
            return False
        if variable.dtype.kind in "biufc" and variable.dtype.name != other.dtype.name:
            return False
        if not _has_attrs(other.attrs, variable.attrs):
            return False
    return _has_attrs(new.attrs, old.attrs)


def _has_attrs(new: Mapping[Any, Any], old: Mapping[Any, Any]) -> bool:
    """Whether `new` has all attributes of `old`. Only `history` must not have grown."""
    new, old = json_safe(new), json_safe(old)
    same_steps = _same_history(str(new.pop("history", "")), str(old.pop("history", "")))
    return same_steps and _contains(new, old)


def _contains(new: Any, old: Any) -> bool:
    """Whether two JSON values are equal, apart from keys that only `new` has."""
    if isinstance(new, dict) and isinstance(old, dict):
        return all(key in new and _contains(new[key], value) for key, value in old.items())
    if isinstance(new, list) and isinstance(old, list):
        return len(new) == len(old) and all(map(_contains, new, old))
    return bool(new == old)


def _same_history(new: str, old: str) -> bool:
    """Whether two histories have the same calls. A later release may list further arguments."""
    new_calls, old_calls = new.splitlines(), old.splitlines()
    if len(new_calls) != len(old_calls):
        return False
    for new_call, old_call in zip(new_calls, old_calls, strict=True):
        if not set(re.split(r", |[()]", old_call)) <= set(re.split(r", |[()]", new_call)):
            return False
    return True


def _same_sources_and_options(
    stored: Catalog, stored_path: str, path: str, plan: WritePlan, identity: Identity
) -> bool:
    """Whether a group came from the same files, and with the same `raw` and `write_time`."""
    record, arrays = stored.record(stored_path), stored.groups[stored_path]
    if plan.job.write_time and layout.RUNS in arrays and "time" not in arrays:
        return False
    for name, entry in record.get("variables", {}).items():
        key = join(path, name)
        if key in identity.sources and entry.get("source") not in (None, identity.sources[key]):
            return False
        if name not in MEASURED or name not in arrays:
            continue
        stored_raw = "gain" in entry and "scale_factor" not in arrays[name]["attributes"]
        planned_raw = plan.job.raw and key in plan.bulk and plan.bulk[key].packer is not None
        same_fingerprint = stored.record(plan.job.top)["fingerprint"] == identity.fingerprint
        if stored_raw != planned_raw and not same_fingerprint:
            return False
    return True


def _windows(variable: xr.Variable) -> list[tuple[slice, ...]]:
    """The parts of a variable to compare: all of a small one, else its start, middle and end."""
    if variable.nbytes <= _WHOLE_BYTES:
        return [(slice(None),) * variable.ndim]
    axis = int(np.argmax(variable.shape))
    length = variable.shape[axis]
    rows = max(length * _WINDOW_BYTES // variable.nbytes, 1)
    starts = [(length - rows) * number // (_WINDOWS - 1) for number in range(_WINDOWS)]
    return [(*[slice(None)] * axis, slice(start, start + rows)) for start in starts]


def _same_samples(samples: list[tuple[xr.Variable, xr.Variable]]) -> bool:
    """Whether each stored window equals its new one. Only a few are in memory at a time."""
    batch_size = 16
    for start in range(0, len(samples), batch_size):
        batch = samples[start : start + batch_size]
        computed = dask.compute(*(new.data for _, new in batch))
        for (old, _), values in zip(batch, computed, strict=True):
            if not _same_values(old.values, np.asarray(values)):
                return False
    return True


def _is_fingerprinted(name: str, path: str, plan: WritePlan, identity: Identity) -> bool:
    """Whether the fingerprint stands for a variable's values: they are a clock's or a file's."""
    if name == "time" and "time_attrs" in plan.record(path):
        return True
    group = plan.job.groups[path]
    if join(path, group.array_names[name]) not in identity.sources:
        return False
    variable = group.dataset.variables[name]
    return variable.chunks is None or reads_directly(variable.data)


def _same_throughout(pairs: list[tuple[xr.Variable, xr.Variable]], scheduler: str | None) -> bool:
    """Whether each stored variable equals its new one everywhere. They are compared in chunks."""
    verdicts = []
    for old, new in pairs:
        if new.chunks is None:
            rows = max(len(new) * _WHOLE_BYTES // old.nbytes, 1)
            new = xr.Variable(new.dims, wrapped_data(new)).chunk({new.dims[0]: rows})
        verdict = da.map_blocks(
            partial(_same_chunk, old),
            new.data,
            name=f"compare-{uuid.uuid4().hex}",
            chunks=(1,) * new.ndim,
            meta=np.empty((0,) * new.ndim, bool),
        )
        verdicts.append(verdict.all())
    return all(dask.compute(*verdicts, scheduler=scheduler))


def _same_chunk(old: xr.Variable, chunk: NDArray[Any], block_info: Any = None) -> NDArray[np.bool_]:
    """A block of one element that says whether a new chunk equals its part of `old`."""
    part = tuple(slice(start, stop) for start, stop in block_info[0]["array-location"])
    return np.full((1,) * old.ndim, _same_values(old[part].values, np.asarray(chunk)))


def _same_values(old: NDArray[Any], new: NDArray[Any]) -> bool:
    """Whether two arrays are equal, counting missing values as equal."""
    if old.dtype.kind in "OTU":
        old, new = old.astype(object), new.astype(object)
    both_missing = pd.isna(old) & pd.isna(new)
    return bool(np.all(both_missing | (old == new)))
