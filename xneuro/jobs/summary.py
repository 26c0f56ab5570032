"""What a recording holds, without reading its samples."""

from typing import Any

import numpy as np
import xarray as xr

from xneuro.core.lazy.array import source_of
from xneuro.core.model.attributes import json_safe
from xneuro.core.model.kinds import STAGES, kind_of
from xneuro.core.time.index import clock_of


def summarise(tree: xr.DataTree) -> dict[str, Any]:
    """The format, the start and the main figures of each group, in JSON's types."""
    groups = {
        node.path.strip("/") or "/": _group(node.to_dataset())
        for node in tree.subtree
        if node.variables
    }
    about = {"format": tree.attrs.get("source_format"), "start_time": tree.attrs.get("start_time")}
    return json_safe(about | {"groups": groups, "unread_files": tree.attrs.get("unread_files", [])})


def _group(dataset: xr.Dataset) -> dict[str, Any]:
    kind = kind_of(dataset)
    # An event's label is a coordinate, so that it can be selected by, but it is data too.
    variables = list(dataset.data_vars)
    if kind == "events" and "label" in dataset.coords:
        variables.insert(0, "label")
    summary: dict[str, Any] = {
        "kind": kind,
        "sizes": dict(dataset.sizes),
        "variables": variables,
        "bytes": sum(dataset[name].nbytes for name in variables),
    }
    if "channel" in dataset.dims and "channel" in dataset.coords:
        summary["channels"] = dataset["channel"].values
    if "unit" in dataset.coords:
        summary["units"] = [unit for unit in _counts(dataset["unit"]) if unit]
    if "cluster" in dataset.variables:
        summary["clusters"] = _counts(dataset["cluster"])
    if kind == "events":
        summary["labels"] = _counts(dataset["label"])
    if kind == "hypnogram":
        names = dict(enumerate(STAGES))
        summary["stages"] = {names.get(k, k): n for k, n in _counts(dataset["stage"]).items()}
    return summary | _timing(dataset)


def _counts(values: xr.DataArray) -> dict[Any, int]:
    distinct, counts = np.unique(values.values, return_counts=True)
    return dict(zip(distinct.tolist(), counts.tolist(), strict=True))


def _timing(dataset: xr.Dataset) -> dict[str, Any]:
    time = dataset.variables.get("time")
    if time is None or time.ndim != 1 or not time.size or time.dtype.kind != "f":
        return {}
    # Spike times may be spread over a whole file, but are in order. Events need not be.
    ordered = time.dims == ("time",) or not isinstance(source_of(time), np.ndarray)
    ends = time[[0, -1]].values if ordered else time.values
    start, end = float(np.min(ends)), float(np.max(ends))
    timing = {"start": start, "end": end, "duration": end - start}
    if "epoch_length" in dataset.attrs:
        timing["duration"] += dataset.attrs["epoch_length"]
    if time.dims != ("time",) or (time.size < 2 and "sampling_rate" not in dataset.attrs):
        return timing
    try:
        clock = clock_of(dataset)
        missing = clock.gaps().missing
    except ValueError:  # Time need not be regular.
        return timing
    lost = int(missing.sum())
    return timing | {
        "duration": end - start + 1 / clock.rate,
        "sampling_rate": clock.rate,
        "gaps": len(missing),
        "missing_samples": lost,
        "lost_percent": 100 * lost / (lost + clock.size),
    }
