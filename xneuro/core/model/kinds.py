"""The kinds of dataset that every format maps onto."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from xneuro.core.files.text import unique_names
from xneuro.core.model.readers import Reader
from xneuro.core.model.recording import Contents, Field, Values, Variable
from xneuro.core.model.scaling import Scale
from xneuro.core.time.clock import Clock

SECONDS = {"units": "s"}

STAGES = ("wake", "N1", "N2", "N3", "N4", "REM", "movement", "unstaged")
"""Sleep stages, in the order of their codes."""

MEASURED = ("signal", "waveform")
"""The variables that `units`, `gain` and `offset` are about."""

_MOST_FIXED_WIDTH_CHARACTERS = 2**24

_KINDS = {
    "signal": "signal",
    "waveform": "spikes",
    "cluster": "spikes",
    "label": "events",
    "led_xy": "position",
    "xy": "position",
    "stage": "hypnogram",
}


def kind_of(dataset: xr.Dataset) -> str | None:
    """`signal`, `spikes`, `events`, `position` or `hypnogram`, judging by the variables."""
    names = set(dataset.variables)
    if "cluster" in names and "spike" not in dataset.dims and dataset["cluster"].dims != ("event",):
        names.remove("cluster")  # Counts and rate maps have clusters, but list no spikes.
    for name, kind in _KINDS.items():
        if name in names:
            return kind
    return None


def strings(texts: Sequence[str] | NDArray[Any]) -> NDArray[Any]:
    """An array of text. Fixed width is used unless one long text would make that huge."""
    if isinstance(texts, np.ndarray):
        return texts
    longest = max(map(len, texts), default=0)
    if len(texts) * longest > _MOST_FIXED_WIDTH_CHARACTERS:
        return np.array(texts, object)
    return np.array(texts, str)


def channel_coords(
    names: Sequence[str], units: str | Sequence[str], **extras: ArrayLike
) -> dict[str, Variable]:
    """`channel` (made unique), `unit` (empty if unknown), and more values for each channel."""
    if isinstance(units, str):
        units = [units] * len(names)
    return {
        "channel": Values("channel", strings(unique_names(names))),
        "unit": Values("channel", strings(units)),
        **{name: Values("channel", np.asarray(values)) for name, values in extras.items()},
    }


def shared_unit(units: ArrayLike) -> dict[str, str]:
    """The `units` attribute, if all channels have one known unit."""
    distinct = set(np.ravel(units).tolist())
    if len(distinct) != 1 or distinct == {""}:
        return {}
    return {"units": str(distinct.pop())}


def _with_unit(field: Field, coords: Mapping[str, Variable]) -> Field:
    """A measured variable with a scale, and with the `units` that its channels share."""
    unit = coords.get("unit")
    attrs = {}
    if isinstance(unit, Values):
        attrs = shared_unit(unit.values)
    return replace(field, scale=field.scale or Scale.of(), attrs={**attrs, **field.attrs})


def signal(
    reader: Reader,
    clock: Clock,
    channels: Mapping[str, Variable],
    scale: Scale | None = None,
    attrs: Mapping[str, Any] | None = None,
) -> Contents:
    """`signal(time, channel)`, or `signal(trial, time, channel)` from a reader of three axes."""
    dims = ("trial", "time", "channel")[-len(reader.shape) :]
    return Contents(
        {"signal": _with_unit(Field(dims, reader, scale), channels)},
        dict(channels),
        {"sampling_rate": clock.rate, **(attrs or {})},
        clock,
    )


def spikes(
    time: Reader | NDArray[np.float64],
    waveform: Field,
    cluster: NDArray[np.integer[Any]] | None = None,
    coords: Mapping[str, Variable] | None = None,
    attrs: Mapping[str, Any] | None = None,
) -> Contents:
    """`waveform` along `spike`, with times that may be read lazily."""
    times: Variable
    if isinstance(time, Reader):
        times = Field(("spike",), time, attrs=SECONDS)
    else:
        times = Values("spike", time, SECONDS)
    if cluster is None:
        clusters = np.zeros(time.shape[0], np.int32)
    else:
        clusters = cluster.astype(np.int32)
    coords = coords or {}
    indexed = ["cluster"]
    if "channel" in coords:
        indexed.append("channel")
    return Contents(
        {"waveform": _with_unit(waveform, coords)},
        {"time": times, "cluster": Values("spike", clusters), **coords},
        dict(attrs or {}),
        indexed=indexed,
    )


def events(
    time: ArrayLike,
    label: str | Sequence[str] | NDArray[Any] = "",
    value: ArrayLike = np.nan,
    duration: ArrayLike = np.nan,
    extras: Mapping[str, ArrayLike] | None = None,
    attrs: Mapping[str, Any] | None = None,
) -> Contents:
    """A row per event. A value or a duration that the file does not give is NaN."""
    time = np.asarray(time, np.float64)
    if not isinstance(label, str):
        label = strings(label)

    def column(values: ArrayLike, dtype: Any = None) -> NDArray[Any]:
        return np.broadcast_to(np.asarray(values, dtype), time.shape).copy()

    variables: dict[str, Variable] = {
        "label": Values("event", column(label)),
        "value": Values("event", column(value, np.float64)),
        "duration": Values("event", column(duration, np.float64), SECONDS),
        **{name: Values("event", column(values)) for name, values in (extras or {}).items()},
    }
    return Contents(variables, {"time": Values("event", time, SECONDS)}, dict(attrs or {}))


def hypnogram(
    stage: ArrayLike,
    epoch_length: float,
    start: float = 0.0,
    attrs: Mapping[str, Any] | None = None,
) -> Contents:
    """`stage(epoch)`, with codes as in `STAGES`; `time` is each epoch's start."""
    stage = np.asarray(stage, np.int8)
    flags = {"flag_values": list(range(len(STAGES))), "flag_meanings": " ".join(STAGES)}
    starts = start + np.arange(len(stage)) * float(epoch_length)
    return Contents(
        {"stage": Values("epoch", stage, flags)},
        {"time": Values("epoch", starts, SECONDS)},
        {"epoch_length": float(epoch_length), **(attrs or {})},
    )
