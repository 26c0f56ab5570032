"""Simulated EEGLAB datasets."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

from numpy.typing import NDArray

from xneuro.synthetic.matlab import Version, write_mat


def write_set(
    path: str | os.PathLike[str],
    samples: NDArray[Any],
    rate: float,
    *,
    events: Sequence[Mapping[str, Any]] = (),
    storage: Literal["fdt", "dat", "embedded"] = "fdt",
    flat: bool = False,
    version: Version = "6",
    **fields: Any,
) -> Path:
    """Write samples of `(time, channel)` or `(trial, time, channel)`. `fields` override any."""
    path = Path(path)
    channels, points, trials = (*samples.shape[::-1], 1)[:3]
    data: Any = samples.T
    if storage != "embedded":
        rows = samples.reshape(-1, channels).astype("<f4")
        data = path.with_suffix(f".{storage}").name
        if storage == "dat":
            rows = rows.T
        rows.tofile(path.with_name(data))
    dataset = {
        "setname": path.stem,
        "nbchan": channels,
        "trials": trials,
        "pnts": points,
        "srate": rate,
        "xmin": 0,
        "data": data,
        "chanlocs": [{"labels": f"E{number}"} for number in range(1, channels + 1)],
        "event": list(events) or None,
        "ref": "common",
    } | fields
    if flat:
        return write_mat(path, dataset, version)
    return write_mat(path, {"EEG": dataset}, version)
