"""The groups of whatever a user exports, each with a name and its place on one clock."""

import datetime
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xneuro.core.files.text import unique_names
from xneuro.core.model.kinds import MEASURED, STAGES, kind_of
from xneuro.core.model.stages import UNSTAGED
from xneuro.core.model.stored_numbers import has_gain
from xneuro.ops._shared.trees import epoch_length
from xneuro.ops._shared.trial_events import on_axis_of

Exportable = xr.Dataset | xr.DataArray | xr.DataTree


@dataclass(frozen=True)
class Group:
    """One dataset of an export."""

    name: str
    """Its path in the tree with `_` for `/`, or else its kind. No other group has this name."""
    parent: str
    """The path of its parent. Groups with one parent belong to one recording."""
    data: xr.Dataset
    shift: float
    """The seconds to add to its times, so that they count from the start of the export."""


def list_groups(
    obj: Exportable,
    operation: str,
    localise: Callable[[datetime.datetime], datetime.datetime] = lambda start: start,
) -> tuple[list[Group], datetime.datetime | None]:
    """The groups that hold anything, and the wall time of the zero that they then share.

    The groups of a tree may have different starts, as the sessions of one day do. `localise` gives
    each start its time zone before they are compared.
    """
    datasets, stated = _datasets_and_starts(obj, operation)
    starts = {
        path: localise(datetime.datetime.fromisoformat(str(text)))
        for path, text in stated.items()
        if text
    }
    if len({start.tzinfo is None for start in starts.values()}) > 1:
        raise ValueError(
            "Some groups have a start_time with a time zone and others without, so their times "
            "cannot be compared. Export them separately."
        )
    unknown = [path for path in datasets if path not in starts]
    if unknown and len(set(starts.values())) > 1:
        raise ValueError(
            f"The groups start at different times, and {unknown[0]!r} has no start_time. "
            "Set its attrs['start_time'], or export it separately."
        )

    zero = min(starts.values(), default=None)
    names = unique_names(safe_name(path) for path in datasets)
    groups = []
    for name, (path, data) in zip(names, datasets.items(), strict=True):
        shift = 0.0
        if zero is not None and path in starts:
            shift = _seconds_between(zero, starts[path])
        groups.append(Group(name, path.rpartition("/")[0], data, shift))
    return groups, zero


def has_artifact_marks(data: xr.Dataset) -> bool:
    """Whether `data` marks bad epochs, channels or segments, and is not itself a signal."""
    marks = ("bad_epoch", "bad_channel", "segment_start")
    return "signal" not in data and any(name in data.variables for name in marks)


def safe_name(text: object) -> str:
    """`text` without the characters that a name in an HDF5 file cannot have."""
    return re.sub(r"[/:\\\x00-\x1f]", "_", str(text))


def as_dataset(array: xr.DataArray) -> xr.Dataset:
    """An array as a dataset. One that has no name of its own counts as a signal."""
    name = array.name
    if name is not None and name in array.coords:
        return array.coords.to_dataset().assign_attrs(array.attrs)
    if name is None or (has_gain(array) and name not in MEASURED):
        name = "signal"
    return array.to_dataset(name=name, promote_attrs=True)


def stage_table(hypnogram: xr.Dataset) -> pd.DataFrame:
    """The `time`, `duration` and `stage` code of each epoch. Discarded epochs have no row."""
    starts = np.ravel(hypnogram["time"]).astype(np.float64)
    # `where` leaves NaN.
    codes = np.nan_to_num(np.ravel(hypnogram["stage"]), nan=UNSTAGED)
    if not np.isin(codes, range(len(STAGES))).all():
        raise ValueError(
            "The stages must be codes: 0 wake, 1-4 N1-N4, 5 REM, 6 movement, 7 unstaged."
        )
    length = float(hypnogram["stage"].attrs.get("epoch_length", 0))
    if "epoch_length" in hypnogram.attrs or not length:
        length = epoch_length(hypnogram)
    # After `retime`, epochs can be slightly closer together than their stated length.
    until_next = np.diff(starts, append=np.inf)
    durations = np.where(until_next > 0, np.minimum(until_next, length), length)
    return pd.DataFrame({"time": starts, "duration": durations, "stage": codes.astype(int)})


def _datasets_and_starts(
    obj: Exportable, operation: str
) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    """Each dataset by its path, and the `start_time` that it states or inherits."""
    if isinstance(obj, xr.DataArray):
        obj = as_dataset(obj)
    if isinstance(obj, xr.Dataset):
        name = _name_by_content(obj)
        return {name: obj}, {name: _stated_start(obj)}
    if not isinstance(obj, xr.DataTree):
        raise TypeError(
            f"{operation} takes a Dataset, a DataArray or a DataTree, not {type(obj).__name__}. "
            "Open a recording with xneuro.open_datatree first."
        )

    datasets = {}
    starts = {}
    for path, node in obj.subtree_with_keys:
        if not node.has_data:
            continue
        beside = (sibling.to_dataset() for sibling in node.siblings.values() if node is not obj)
        data = on_axis_of(node.to_dataset(), beside)
        if path == ".":
            path = node.name or _name_by_content(data)
            while path in obj.children:
                path += "_"
        inherited = (parent.attrs.get("start_time") for parent in node.parents)
        datasets[path] = data
        starts[path] = _stated_start(data) or next(filter(None, inherited), None)
    return datasets, starts


def _stated_start(data: xr.Dataset) -> Any:
    """The `start_time` of a dataset, or else of one of its variables."""
    owners: list[Any] = [data, *data.variables.values()]
    return next(filter(None, (owner.attrs.get("start_time") for owner in owners)), None)


def _name_by_content(data: xr.Dataset) -> str:
    """A name for a dataset that is not part of a tree."""
    if len(data.data_vars) == 1 and not {"waveform", "stage", "led_xy"} & set(data.data_vars):
        return str(next(iter(data.data_vars)))
    return kind_of(data) or "data"


def _seconds_between(earlier: datetime.datetime, later: datetime.datetime) -> float:
    """The elapsed time. Python's own difference ignores a change to summer time within a zone."""
    if earlier.tzinfo is not None:
        earlier = earlier.astimezone(datetime.UTC)
    return (later - earlier).total_seconds()
