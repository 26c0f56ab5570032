"""How one operation takes every container: an array, a dataset, epochs, a node and a tree.

An operation on samples is written once, for a dataset or an array with a `time` dimension, and
is handed to `apply_to_samples`:

    def notch(obj, frequency):
        change = partial(_notch, frequency=frequency)
        return apply_to_samples(obj, change, "notch", {"frequency": frequency})

An operation on any kind of group, such as spikes and events, uses `map_groups` for a tree. One
that gives a summary of a single signal uses `single_group` and `lag_as_time`.
"""

from collections.abc import Callable, Mapping
from contextvars import ContextVar
from typing import Any, TypeVar

import xarray as xr

from xneuro.core.errors import warn
from xneuro.core.model.attributes import with_history
from xneuro.core.model.kinds import kind_of
from xneuro.core.time.index import clock_of
from xneuro.ops._shared.grid import is_regular
from xneuro.ops._shared.inputs import Timed

Container = TypeVar("Container", xr.Dataset, xr.DataArray, xr.DataTree)

_Samples = TypeVar("_Samples", bound=xr.Dataset | xr.DataArray)

_EVENT_TIME = "<time of the event>"
"""Holds the `time(event)` of epochs while their `lag` has that name."""

_WAS_LAG = "xneuro_was_lag"

_current_group: ContextVar[str | None] = ContextVar("xneuro_current_group", default=None)


class UnsuitableGroupError(ValueError):
    """The call does not suit this data, though it may suit other groups of the same tree."""


def apply_to_samples(
    obj: Container,
    change: Callable[[Any], Any],
    operation: str,
    arguments: Mapping[str, Any],
    *,
    signals_only: bool = True,
) -> Container:
    """Run `change` on the samples in any container, and add the call to `history`.

    `change` gets a dataset or an array with a `time` dimension, and returns a new one. For the
    result of `epochs`, that dimension is `lag` under another name.

    In a tree or a node, each regularly sampled group is changed and the others pass through. With
    `signals_only`, position tracks and spectra pass through too, unless there is nothing else to
    change. If `change` raises `UnsuitableGroupError` for some groups, those pass through with a
    warning.
    """

    def change_one(data: Timed) -> Timed:
        samples = lag_as_time(data)
        _require_time(samples, operation)
        result = change(samples)
        if is_epoched(data):
            result = _time_as_lag(result)
        result = result.copy(deep=False)
        result.attrs = with_history(result.attrs, operation, **arguments)
        return result

    if isinstance(obj, xr.DataTree):
        changed = _change_sampled_groups(obj, change_one, operation, signals_only)
        return map_groups(obj, lambda group, path: changed.get(path, group), operation, arguments)
    if not isinstance(obj, xr.Dataset | xr.DataArray):
        raise TypeError(
            f"{operation} takes a Dataset, a DataArray or a DataTree, not {type(obj).__name__}"
        )
    return change_one(obj)


def map_groups(
    tree: xr.DataTree,
    change: Callable[[xr.Dataset, str], xr.Dataset],
    operation: str,
    arguments: Mapping[str, Any],
) -> xr.DataTree:
    """`tree` with `change(dataset, path)` for each group, and the call in the root's `history`.

    `tree` may be any node. Paths count from that node, whose own path is `"."`.
    """
    groups = {path: change(_dataset_of(node), path) for path, node in tree.subtree_with_keys}
    root = groups["."]
    if root.attrs.get("history") == tree.attrs.get("history"):
        groups["."] = root.assign_attrs(with_history(root.attrs, operation, **arguments))
    return xr.DataTree.from_dict(groups, name=tree.name)


def single_group(obj: Any, operation: str) -> xr.Dataset | xr.DataArray:
    """A dataset or an array as it is, or the only group of a node or a tree."""
    if isinstance(obj, xr.Dataset | xr.DataArray):
        return obj
    if not isinstance(obj, xr.DataTree):
        raise TypeError(
            f"{operation} takes a Dataset, a DataArray or a DataTree, not {type(obj).__name__}"
        )
    groups = {path: node for path, node in obj.subtree_with_keys if node.data_vars}
    if len(groups) != 1:
        raise ValueError(
            f"{operation} works on one group. Pass tree[name], with one of these names: "
            f"{', '.join(groups)}"
        )
    (node,) = groups.values()
    return node.to_dataset()


def is_epoched(data: xr.Dataset | xr.DataArray) -> bool:
    """Whether the samples run along `lag`, as in the result of `epochs` or its mean."""
    return "lag" in data.dims and "lag" in data.coords and "time" not in data.dims


def lag_as_time(data: _Samples) -> _Samples:
    """Epochs with their `lag` dimension named `time`. Other data is returned as it is."""
    if not is_epoched(data):
        return data
    renamed: Any = data
    if "time" in data.coords:
        renamed = renamed.rename({"time": _EVENT_TIME})
    renamed = renamed.rename({"lag": "time"}).copy(deep=False)
    time = renamed.coords.variables["time"]
    time.encoding = {**time.encoding, _WAS_LAG: True}
    return renamed


def time_is_lag(samples: xr.Dataset | xr.DataArray) -> bool:
    """Whether `samples` came from `lag_as_time`, so that its `time` counts from each event."""
    return _WAS_LAG in samples.coords.variables["time"].encoding


def is_sampled(group: xr.Dataset) -> bool:
    """Whether a group holds regular samples, unlike spikes, events, scores and logs."""
    group = lag_as_time(group)
    time = group.coords.get("time")
    if time is None or time.dims != ("time",) or time.dtype.kind not in "fiu":
        return False
    if not any("time" in array.dims for array in group.data_vars.values()):
        return False
    if "sampling_rate" in group.attrs:
        return True
    try:
        clock = clock_of(group)
        return clock.increasing and is_regular(clock)
    except ValueError:
        return False


def warn_about_group(message: str) -> None:
    """Warn from within a `change`. In a tree, the message names the group that is being changed."""
    name = _current_group.get()
    if name is not None:
        message = f"group {name!r}: {message}"
    warn(message)


def _is_signal(group: xr.Dataset) -> bool:
    return kind_of(group) != "position" and "frequency" not in group.dims


def _time_as_lag(result: Timed) -> Timed:
    """Undo `lag_as_time`. An operation may have removed `time`, or made a `lag` of its own."""
    if "time" in result.dims:
        result = result.rename({"time": "lag"}).copy(deep=False)
        result.coords.variables["lag"].encoding = {}
    if "time" in result.coords:
        return result.drop_vars(_EVENT_TIME, errors="ignore")
    if _EVENT_TIME in result.coords:
        result = result.rename({_EVENT_TIME: "time"})
    return result


def _require_time(samples: xr.Dataset | xr.DataArray, operation: str) -> None:
    if "time" not in samples.dims or "time" not in samples.coords:
        raise ValueError(f"{operation} needs a `time` dimension with a coordinate in seconds")


def _dataset_of(node: xr.DataTree) -> xr.Dataset:
    """A group without a `time` that only its children use, since theirs may change."""
    group = node.to_dataset()
    used = {dim for array in group.data_vars.values() for dim in array.dims}
    inherited = "time" not in node.to_dataset(inherit=False).coords
    if "time" in group.dims and "time" not in used and (inherited or node.children):
        return group.drop_dims("time")
    return group


def _change_sampled_groups(
    tree: xr.DataTree,
    change: Callable[[xr.Dataset], xr.Dataset],
    operation: str,
    signals_only: bool,
) -> dict[str, xr.Dataset]:
    """The new form of each group that the operation applies to, by its path."""
    groups = {path: node.to_dataset() for path, node in tree.subtree_with_keys}
    sampled = {path: group for path, group in groups.items() if is_sampled(group)}
    signals = {path: group for path, group in sampled.items() if _is_signal(group)}
    if signals_only and signals:
        sampled = signals
    if not sampled:
        raise ValueError(
            f"{operation} needs regular samples along `time`, and no group here has them. "
            "Pass a signal or a position track."
        )

    changed, refusals = {}, []
    for path, group in sampled.items():
        name = tree.name if path == "." else path
        token = _current_group.set(name)
        try:
            changed[path] = change(group)
        except UnsuitableGroupError as error:
            refusals.append((name, str(error)))
        except ValueError as error:
            raise ValueError(f"group {name!r}: {error}") from error
        finally:
            _current_group.reset(token)
    if not changed:
        name, reason = refusals[0]
        raise ValueError(f"group {name!r}: {reason}")
    for name, reason in refusals:
        warn(
            f"{operation} left the group {name!r} unchanged: {reason.rstrip('.')}. "
            "To avoid this warning, pass only the groups that you need."
        )
    return changed
