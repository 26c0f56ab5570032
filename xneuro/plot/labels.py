"""Names and units as they are shown. The viewer uses these too, so matplotlib is not imported."""

import re
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xneuro.core.files.remote import without_secrets
from xneuro.core.files.text import printable
from xneuro.core.model import roles
from xneuro.core.model.kinds import kind_of
from xneuro.core.model.scaling import voltage_exponent
from xneuro.core.model.stored_numbers import is_unscaled
from xneuro.ops._shared.inputs import as_text

STORED = "stored"
"""The unit of numbers that are not yet scaled to physical values."""


class TraceLabel(NamedTuple):
    """What one trace shows."""

    name: str
    unit: str
    role: roles.Role


def short_text(value: object, most: int = 32) -> str:
    """Text from a recording, without control codes and with at most `most` characters."""
    shown = printable(value)
    if len(shown) <= most:
        return shown
    return f"{shown[: most - 3]}..."


def source_name(source: object) -> str:
    """The last part of a path or a URL. A URL's query is left out, since it may be a secret."""
    path = without_secrets(str(source)).partition("::")[0]
    if "://" in path:
        path = path.partition("?")[0]
    return short_text(re.split(r"[/\\]", path.rstrip("/\\"))[-1], 60)


def recording_name(obj: Any) -> str:
    """The name of the file that `obj` came from. Failing that, its format and its start."""
    parts = [obj]
    if isinstance(obj, xr.DataTree):
        parts = list(obj.subtree)
    for part in parts:
        source = getattr(part, "encoding", {}).get("source")
        if source:
            return source_name(source)

    attrs = getattr(obj, "attrs", {})
    if "source_format" not in attrs:
        return ""
    name = f"{attrs['source_format']} recording"
    if attrs.get("start_time"):
        to_the_second = str(attrs["start_time"])[:19]
        name = f"{name} of {to_the_second.replace('T', ' ')}"
    return short_text(name, 60)


def unit_of(array: xr.DataArray) -> str:
    """The unit that all of an array's values have, or an empty text."""
    if is_unscaled(array):
        return STORED
    if roles.role_of(array) == roles.CODE:
        return ""
    if array.attrs.get("units"):
        return str(array.attrs["units"])
    unit = array.coords.get("unit")
    if unit is None or unit.size != 1:
        return ""
    return str(np.ravel(unit)[0])


def with_unit(name: object, unit: str) -> str:
    """An axis label, such as `x (cm)`."""
    if not unit:
        return short_text(name)
    return f"{short_text(name)} ({short_text(unit)})"


def readable_unit(unit: str, values: Any) -> tuple[str, float]:
    """The unit in which these voltages have the fewest zeros, and the factor that converts them."""
    exponent = voltage_exponent(unit)
    largest = np.fmax.reduce(np.abs(values), None, initial=0)
    if exponent is None or not largest:
        return unit, 1.0
    volts = largest * 10.0**exponent
    if volts < 5e-3:
        return "uV", 10.0 ** (exponent + 6)
    if volts < 5:
        return "mV", 10.0 ** (exponent + 3)
    return "V", 10.0**exponent


def cluster_name(cluster: int) -> str:
    """The label of a cluster. Cluster 0 holds the unsorted spikes."""
    if not cluster:
        return "unsorted"
    return f"cluster {cluster}"


def with_titled_labels(events: xr.Dataset) -> xr.Dataset:
    """Events with their channel's title before each label, so that channels get separate rows.

    Every level channel of Spike2 has the same two labels, `rise` and `fall`.
    """
    title = events.attrs.get("title")
    if not title or kind_of(events) != "events" or events["label"].dims != ("event",):
        return events
    labels = [str(label) for label in events["label"].values]
    titled = [label if label == title else f"{title}: {label}" for label in labels]
    return events.drop_vars("label").assign(label=("event", np.array(titled, object)))


def as_dataset(array: xr.DataArray) -> xr.Dataset:
    """An array as a dataset. An array with no name of its own is called `signal`."""
    name = array.name
    if name is None or name in array.coords:
        name = "signal"
    return array.to_dataset(name=name).assign_attrs(array.attrs)


def trace_variables(data: xr.Dataset, along: str = "time") -> list[Any]:
    """The names of the variables to draw as traces: `signal`, or else all that hold numbers."""
    names = [
        name for name, array in data.items() if along in array.dims and array.dtype.kind in "fiub"
    ]
    if "signal" in names:
        return ["signal"]
    return names


def label_traces(array: xr.DataArray) -> list[TraceLabel]:
    """A label for each trace of an array, in the order of its values at one time."""
    other_dims = [dim for dim in array.dims if dim != "time"]
    sizes = {dim: array.sizes[dim] for dim in other_dims}
    positions = product(*(np.asarray(array[dim]).tolist() for dim in other_dims))
    prefix = _name_prefix(array)

    labels = []
    each_trace = zip(positions, _trace_units(array, sizes), _trace_roles(array, sizes), strict=True)
    for position, unit, role in each_trace:
        name = " ".join(str(part) for part in (*prefix, *position))
        if role == roles.CODE:
            unit = ""
        labels.append(TraceLabel(short_text(name), unit, role))
    return labels


def _name_prefix(array: xr.DataArray) -> list[object]:
    """What stands before the channel in a trace's name. The word `signal` is left out."""
    if array.name != "signal":
        return [array.name]
    if array.ndim > 1:
        return []
    channel = array.coords.get("channel")
    if channel is not None and not channel.ndim:
        return [channel.to_numpy().item()]
    return [array.name]


def _trace_roles(array: xr.DataArray, sizes: dict[Any, int]) -> list[roles.Role]:
    by_channel = roles.channel_roles(array)
    channels = xr.Variable((), 0)
    if "channel" in sizes:
        channels = xr.Variable("channel", np.arange(len(by_channel)))
    return [by_channel[channel] for channel in channels.set_dims(sizes).values.ravel()]


def _trace_units(array: xr.DataArray, sizes: dict[Any, int]) -> list[str]:
    units = xr.Variable((), unit_of(array))
    if not unit_of(array) and "unit" in array.coords and array.name == "signal":
        units = array.coords["unit"].variable
    return as_text(units.set_dims(sizes)).ravel().tolist()
