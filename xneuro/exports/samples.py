"""What every export needs to know about an array of samples: units, integers and made-up rows."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.model import roles
from xneuro.core.model.scaling import Scale, voltage_exponent
from xneuro.core.model.stored_numbers import is_unscaled
from xneuro.core.time import intervals
from xneuro.core.time.clock import Clock
from xneuro.core.time.masks import true_runs
from xneuro.exports.streaming import stream_blocks
from xneuro.ops._shared.inputs import as_text, time_first, to_physical
from xneuro.store.packing import Packer, packer_for


def with_channel_dim(array: xr.DataArray) -> xr.DataArray:
    """`array` with `channel` as its last dimension, even if one channel was selected."""
    if "channel" in array.dims:
        return array.transpose(..., "channel")
    name = str(array.name or "signal")
    if "channel" in array.coords:
        name = str(array["channel"].to_numpy())
    # `expand_dims` would read an array that is lazy but has no chunks.
    lazy = as_chunked(array, str(array.dims[0])).drop_vars("channel", errors="ignore")
    expanded = lazy.expand_dims(channel=[name], axis=-1)
    expanded.encoding = array.encoding
    return expanded


def as_chunked(array: xr.DataArray, dim: str = "time") -> xr.DataArray:
    """`array` with `dim` first and with dask values. Nothing is read or copied."""
    array = array.transpose(dim, ...)
    if array.chunks is not None:
        return array
    variable = array.variable.to_base_variable()
    variable.dims = ("time", *(f"axis_{axis}" for axis in range(1, array.ndim)))
    return array.copy(deep=False, data=time_first(variable))


def lazy_physical(array: xr.DataArray, dim: str = "time") -> xr.DataArray:
    """The physical values, with `dim` first, as a dask array."""
    return to_physical(as_chunked(array, dim))


def channel_units(array: xr.DataArray) -> list[str]:
    """The unit of each channel, or one unit if there is no `channel`. A code has none."""
    stated: Any = array.attrs.get("units", "")
    unit = array.coords.get("unit")
    if not stated and unit is not None and unit.dims in ((), ("channel",)):
        stated = unit
    is_code = roles.is_role(array, roles.CODE).to_numpy()
    return np.atleast_1d(np.where(is_code, "", as_text(stated))).tolist()


def volts_per_unit(array: xr.DataArray) -> NDArray[np.float64]:
    """The factor that turns each channel into volts. It is NaN for all but measured voltages."""
    factors = []
    for unit, role in zip(channel_units(array), roles.channel_roles(array), strict=True):
        exponent = voltage_exponent(unit)
        if exponent is None or role != roles.MEASUREMENT:
            factors.append(np.nan)
        else:
            factors.append(10.0**exponent)
    return np.array(factors)


def holds_stored_integers(array: xr.DataArray) -> bool:
    """Whether `array` is integers that need only their `gain` and `offset`."""
    has_missing = "missing_value" in array.attrs or "_FillValue" in array.attrs
    return is_unscaled(array) and array.dtype.kind in "iu" and not has_missing


def find_packer(array: xr.DataArray) -> Packer | None:
    """The integers and scale that `array` seems to come from. Its values may have changed since."""
    if is_unscaled(array) and array.dtype.kind in "iu":
        return Packer(array.dtype, Scale.of(array["gain"].to_numpy(), array["offset"].to_numpy()))
    return packer_for(array.variable, array.coords.to_dataset())


def join_runs(parts: list[NDArray[np.int64]]) -> NDArray[np.int64]:
    """The runs that were found block by block, in order, and joined where they touch."""
    runs = np.concatenate([np.empty((0, 2)), *parts])
    return intervals.merged(runs.astype(np.float64)).astype(np.int64)


def filled_runs(obj: xr.Dataset | xr.DataArray) -> NDArray[np.int64]:
    """The runs of rows that `fill_gaps` made up."""
    parts: list[NDArray[np.int64]] = []

    def find_runs(start: int, block: NDArray[Any]) -> None:
        parts.append(start + true_runs(block.astype(bool)))

    if "filled" in obj.coords and obj.coords["filled"].dims == ("time",):
        stream_blocks([(time_first(obj.coords["filled"].variable), find_runs)])
    return join_runs(parts)


def runs_in_seconds(runs: NDArray[np.int64], clock: Clock) -> intervals.Intervals:
    """The time that some runs of rows cover. Each sample counts for one period."""
    return np.c_[clock.times(runs[:, 0]), clock.times(runs[:, 1] - 1) + 1 / clock.rate]


def largest_drift(clock: Clock, rate: float) -> float:
    """How many seconds the samples are, at most, from a grid of `rate` through the first."""
    ends = np.r_[clock.edges[:-1], clock.edges[1:] - 1]
    times = clock.times(ends)
    return float(np.abs(times - times[0] - ends / rate).max())


def covering_intervals(recorded: intervals.Intervals, times: NDArray[Any]) -> intervals.Intervals:
    """The `recorded` intervals, and a tiny one around each of the `times` that is outside them."""
    outside = times[np.isfinite(times) & ~intervals.contains(recorded, times)]
    around = np.c_[outside - intervals.RESOLUTION, outside + intervals.RESOLUTION]
    together: intervals.Intervals = np.concatenate([recorded, around])
    return intervals.merged(together.round(9))
