"""What one call of `to_zarr` is to write: checked, and under the names that it is stored by."""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd
import xarray as xr
from xarray.indexes import PandasMultiIndex

from xneuro.store import layout
from xneuro.store.catalog import Catalog
from xneuro.store.layout import join, name_of, parent_of
from xneuro.store.names import stored_names

_RESERVED = ("", ".", "..", layout.METADATA)


@dataclass(frozen=True)
class NamedGroup:
    """One group to write."""

    true_path: str
    dataset: xr.Dataset
    """With the user's own names."""
    array_names: Mapping[str, str]
    """The stored name of each variable."""


@dataclass(frozen=True)
class Job:
    """The groups to write, and the options to write them with."""

    groups: Mapping[str, NamedGroup]
    """By stored path, parents first."""
    top: str
    """The stored path of the user's object. Any groups above it are new and empty."""
    raw: bool
    write_time: bool

    @property
    def folder(self) -> str:
        """The stored path under which everything is written."""
        return next(iter(self.groups))


def datasets_of(obj: xr.Dataset | xr.DataArray | xr.DataTree) -> dict[str, xr.Dataset]:
    """The datasets of `obj` by path, parents first. Refuses what would not come back as it is.

    Each has the coordinates that it inherits, so that it is whole when opened alone.
    """
    if isinstance(obj, xr.DataArray):
        if obj.name is None:
            raise ValueError("A DataArray needs a name to be stored. Use .rename('signal').")
        obj = obj.to_dataset()
    if isinstance(obj, xr.Dataset):
        datasets = {"": obj}
    elif isinstance(obj, xr.DataTree):
        datasets = {}
        for path, node in obj.subtree_with_keys:
            if node is obj:
                datasets[""] = node.to_dataset()
            else:
                _require_group_name(str(node.name))
                datasets[path] = node.to_dataset()
    else:
        raise TypeError(f"expected a Dataset, DataArray or DataTree, not {type(obj).__name__}")
    for dataset in datasets.values():
        _require_storable(dataset)
    return datasets


def group_path(group: str | None) -> str:
    """The path that a `group=` argument names. The root's is empty."""
    if group is None:
        return ""
    if not isinstance(group, str):
        raise TypeError(f"group must be text, such as 'theta', not {type(group).__name__}")
    path = group.strip("/")
    if path:
        for name in path.split("/"):
            _require_group_name(name)
    return path


def make_job(
    datasets: Mapping[str, xr.Dataset],
    group: str,
    catalog: Catalog | None,
    *,
    raw: bool,
    write_time: bool,
) -> Job:
    """The job of writing `datasets` at the true path `group`, in a store with this `catalog`."""
    existing = catalog.group_paths() if catalog else {}
    wanted = {join(group, path): dataset for path, dataset in datasets.items()}
    first = group
    while first and parent_of(first) not in existing:
        first = parent_of(first)
        wanted = {first: xr.Dataset(), **wanted}

    if first in existing or catalog is None:
        paths = {first: existing.get(first, "")}
    else:
        parent = existing[parent_of(first)]
        siblings = [name_of(path) for path in catalog.nodes if path and parent_of(path) == parent]
        name = name_of(first)
        paths = {first: join(parent, stored_names([name], siblings)[name])}

    groups = {}
    for true_path, dataset in wanted.items():
        children = [name_of(path) for path in wanted if path and parent_of(path) == true_path]
        variables = [str(name) for name in dataset.variables]
        taken = _added_names(dataset, raw)
        names = stored_names([*variables, *children], taken, map(str, dataset.dims))
        for child in children:
            paths[join(true_path, child)] = join(paths[true_path], names[child])
        array_names = {name: names[name] for name in variables}
        groups[paths[true_path]] = NamedGroup(true_path, dataset, array_names)
    return Job(groups, paths[group], raw, write_time)


def _added_names(dataset: xr.Dataset, raw: bool) -> list[str]:
    """The arrays that a store may hold beside the dataset's own."""
    names = []
    if "time" in dataset.variables:
        names.append(layout.RUNS)
    if raw:
        names += ["gain", "offset"]
    return [name for name in names if name not in dataset.variables]


def _require_group_name(name: str) -> None:
    if name in _RESERVED:
        raise ValueError(f"{name!r} cannot be the name of a Zarr group. To store it, rename it.")


def _require_storable(dataset: xr.Dataset) -> None:
    for name, variable in dataset.variables.items():
        hides_runs = name == layout.RUNS and variable.dims != layout.RUNS_DIMS
        usable = isinstance(name, str) and "/" not in name and not name.startswith("__")
        if not usable or name in _RESERVED or hides_runs:
            raise ValueError(
                f"{name!r} cannot be the name of a Zarr array. To store it, rename it."
            )
        if name in variable.dims and isinstance(dataset.xindexes.get(name), PandasMultiIndex):
            raise ValueError(
                f"A MultiIndex cannot be stored. Use unstack or reset_index({name!r})."
            )
        if isinstance(variable.dtype, pd.DatetimeTZDtype):
            raise ValueError(
                f"The time zone of {name!r} cannot be stored. Convert it to UTC without a zone."
            )
