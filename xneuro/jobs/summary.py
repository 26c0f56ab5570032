"""What a recording holds, without reading its samples."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.lazy.array import source_of
from xneuro.core.model.attributes import json_safe
from xneuro.core.model.kinds import STAGES, kind_of
from xneuro.core.time.clock import Clock
from xneuro.core.time.index import clock_of

# These formats have a gap only where the recording was stopped and started again.
_FORMATS_THAT_PAUSE = ("brainvision", "edf", "eeglab", "spike2")
# These number or time their samples, so a gap inside a file is a loss.
# In any other format, a gap can be either.
_FORMATS_THAT_LOSE = ("axona", "enobio")


def summarise(tree: xr.DataTree) -> dict[str, Any]:
    """The format, the start time and the statistics of each group, in JSON's types."""
    groups = {}
    for node in tree.subtree:
        if node.variables:
            name = node.path.strip("/") or "/"
            groups[name] = _summarise_group(node.to_dataset())
    summary = {
        "format": tree.attrs.get("source_format"),
        "start_time": tree.attrs.get("start_time"),
        "groups": groups,
        "unread_files": tree.attrs.get("unread_files", []),
    }
    return json_safe(summary)


def _summarise_group(dataset: xr.Dataset) -> dict[str, Any]:
    """One group's kind, sizes, channels and time span, with counts of its clusters or labels."""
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
    if dataset.attrs.get("title"):
        summary["title"] = str(dataset.attrs["title"])
    if "channel" in dataset.dims and "channel" in dataset.coords:
        summary["channels"] = dataset["channel"].values
    if "unit" in dataset.coords:
        summary["units"] = [unit for unit in _count_values(dataset["unit"]) if unit]
    if "cluster" in dataset.variables:
        summary["clusters"] = _count_values(dataset["cluster"])
    if kind == "events":
        summary["labels"] = _count_values(dataset["label"])
    if kind == "hypnogram":
        names = dict(enumerate(STAGES))
        counts = _count_values(dataset["stage"])
        summary["stages"] = {names.get(code, code): count for code, count in counts.items()}
    return summary | _summarise_time(dataset)


def _count_values(values: xr.DataArray) -> dict[Any, int]:
    """How often each distinct value occurs."""
    distinct, counts = np.unique(values.values, return_counts=True)
    return dict(zip(distinct.tolist(), counts.tolist(), strict=True))


def _summarise_time(dataset: xr.Dataset) -> dict[str, Any]:
    """The start, end and duration. A regular signal also gets its rate and its gaps."""
    time = dataset.variables.get("time")
    if time is None or time.ndim != 1 or not time.size or time.dtype.kind != "f":
        return {}
    is_sampled = time.dims == ("time",)
    # Spike times may be spread over a whole file, but are in order. Events need not be.
    if is_sampled or not isinstance(source_of(time), np.ndarray):
        times = time[[0, -1]].values
    else:
        times = time.values
    start, end = float(np.min(times)), float(np.max(times))
    duration = end - start + dataset.attrs.get("epoch_length", 0)
    timing = {"start": start, "end": end, "duration": duration}

    rate_is_unknown = time.size < 2 and "sampling_rate" not in dataset.attrs
    if not is_sampled or rate_is_unknown:
        return timing
    try:
        clock = clock_of(dataset)
        gaps = _summarise_gaps(dataset, clock)
    except ValueError:  # Time need not be regular.
        return timing
    return timing | {"duration": end - start + 1 / clock.rate, "sampling_rate": clock.rate} | gaps


def _summarise_gaps(dataset: xr.Dataset, clock: Clock) -> dict[str, Any]:
    """`gaps` and `missing_samples` count every gap. `lost_percent` leaves the pauses out."""
    gaps = clock.gaps()
    # A gap that the user made with `discard` is neither a pause nor a loss.
    edited = "xneuro.discard(" in str(dataset.attrs.get("history", ""))
    is_pause = np.zeros(len(gaps.missing), bool)
    if not edited:
        is_pause = _find_pauses(dataset, gaps.position)
    absent = int(gaps.missing[~is_pause].sum())
    return {
        "gaps": len(gaps.missing),
        "missing_samples": int(gaps.missing.sum()),
        "pauses": int(is_pause.sum()),
        "paused_seconds": float(gaps.missing[is_pause].sum() / clock.rate),
        "lost_percent": 100 * absent / (absent + clock.size),
        "known_loss": not edited and absent > 0 and _gaps_are_losses(dataset),
    }


def _find_pauses(dataset: xr.Dataset, rows_after_gaps: NDArray[Any]) -> NDArray[np.bool_]:
    """Whether each gap is known to be a pause in the recording."""
    if dataset.attrs.get("source_format") in _FORMATS_THAT_PAUSE:
        return np.ones(len(rows_after_gaps), bool)
    if not _file_boundaries_hold(dataset):
        return np.zeros(len(rows_after_gaps), bool)
    first_rows_of_files = np.cumsum(dataset.attrs.get("samples_per_file", []))
    return np.isin(rows_after_gaps, first_rows_of_files)


def _gaps_are_losses(dataset: xr.Dataset) -> bool:
    """Whether every gap that is not a pause is known to be lost data."""
    loses = dataset.attrs.get("source_format") in _FORMATS_THAT_LOSE
    return loses and _file_boundaries_hold(dataset)


def _file_boundaries_hold(dataset: xr.Dataset) -> bool:
    """False if a signal was joined from several files, and rows were removed or added since."""
    size = dataset.sizes["time"]
    return bool(np.sum(dataset.attrs.get("samples_per_file", size)) == size)
