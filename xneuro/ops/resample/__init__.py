"""Changing the sampling rate."""

import math
from functools import partial
from typing import Any

import dask.array as da
import xarray as xr

from xneuro.core.model.roles import CODE, MEASUREMENT, Role, role_of
from xneuro.core.model.row_numbers import renumber_rows
from xneuro.core.time.clock import Clock
from xneuro.core.time.index import clock_of
from xneuro.ops._shared.by_role import carry_filled, change_by_role, on_the_circle, without_filled
from xneuro.ops._shared.containers import (
    Container,
    apply_to_samples,
    lag_as_time,
    single_group,
    time_is_lag,
    warn_about_group,
)
from xneuro.ops._shared.inputs import (
    Timed,
    apply_along_time,
    checked_number,
    map_time_variables,
    mask_missing,
)
from xneuro.ops._shared.lanes import float_type, is_numeric, require_numbers
from xneuro.ops.resample import codes, sinc
from xneuro.ops.resample.blocks import Kernel, map_blocks
from xneuro.ops.resample.plan import Plan, plan_resampling, regular_grid


def resample(
    obj: Container,
    rate: float | None = None,
    *,
    like: xr.Dataset | xr.DataArray | xr.DataTree | None = None,
) -> Container:
    """Change the sampling rate, with a filter against aliasing.

    The new samples lie on one grid of exactly `rate`, which starts at the first sample. Gaps stay
    gaps, and the values on either side of a gap or a NaN do not affect each other. A constant
    stays constant.

    Angles are resampled on the circle. A code, such as a trigger channel, keeps only values that
    occurred, and a pulse shorter than the new period still gets one sample.

    Parameters
    ----------
    obj
        A dataset or an array with a `time` dimension in seconds, the result of `epochs`, or a
        tree. In a tree, every regularly sampled group is resampled, and row numbers such as
        `position_index` follow. The grid of epochs includes lag 0.
    rate
        The new rate in Hz.
    like
        Another signal on the same clock, in place of `rate`. The result has those of its times at
        which `obj` was recording, so the two can be subtracted or merged.

    Returns
    -------
    Dataset, DataArray or DataTree
        The same kind of object, lazy if `obj` has dask arrays. Measurements in float32 or 16-bit
        integers give float32, and wider types give float64.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xneuro
    >>> signal = xr.DataArray(np.ones(1000), {"time": np.arange(1000) / 500})
    >>> slow = xneuro.resample(signal, 100)
    >>> slow.time.values[:3].tolist()
    [0.0, 0.01, 0.02]
    >>> (xneuro.resample(signal, like=slow) - slow).sizes["time"]
    200
    """
    arguments: dict[str, Any] = {"rate": rate}
    if like is None:
        change = partial(_resample_to_rate, rate=checked_number("rate", rate))
    else:
        model = lag_as_time(single_group(like, "resample(like=)"))
        grid = _grid_of(model, rate)
        change = partial(_resample_like, model=model, grid=grid)
        arguments["like"] = f"{grid.size} samples at {grid.rate:g} Hz"

    result = apply_to_samples(obj, change, "resample", arguments, signals_only=False)
    if isinstance(obj, xr.DataTree):
        return renumber_rows(obj, result)
    return result


def _grid_of(model: xr.Dataset | xr.DataArray, rate: float | None) -> Clock:
    """The clock of the `like` argument, if it can serve as a grid."""
    if "time" not in model.dims or "time" not in model.coords:
        raise ValueError("`like` must be a signal with a `time` dimension in seconds")
    grid = clock_of(model)
    if not grid.increasing:
        raise ValueError("The times of `like` must increase. Select a part in which they do.")
    if rate is not None and not math.isclose(checked_number("rate", rate), grid.rate, rel_tol=1e-6):
        raise ValueError(f"rate is {rate} Hz, but `like` has {grid.rate:g} Hz. Pass only one.")
    return grid


def _resample_to_rate(samples: Timed, rate: float) -> Timed:
    grid = regular_grid(clock_of(samples), rate, through_zero=time_is_lag(samples))
    return _resample_to_grid(samples, grid)


def _resample_like(samples: Timed, model: xr.Dataset | xr.DataArray, grid: Clock) -> Timed:
    """`samples` at the times of `model`, whose clock is `grid`."""
    if time_is_lag(samples) != time_is_lag(model):
        raise ValueError("Only one of the data and `like` runs along `lag`. Pass two of one kind.")
    result = _resample_to_grid(samples, grid)
    if not isinstance(model.xindexes.get("time"), xr.indexes.PandasIndex):
        return result

    # A clock that was inferred from plain labels gives them back only to rounding.
    labels = model.coords["time"].to_numpy()
    if (grid.times() == labels).all():
        return result
    time = result.coords["time"]
    exact = labels[grid.searchsorted(time.to_numpy())]
    return result.assign_coords(time=("time", exact, time.attrs))


def _resample_to_grid(samples: Timed, grid: Clock) -> Timed:
    """`samples` at those times of `grid` at which they were recorded."""
    require_numbers(samples, "resample")
    old = clock_of(samples)
    plan, clock = plan_resampling(old, grid)
    if old.size and not clock.size:
        first, last = old.times([0, old.size - 1])
        warn_about_group(
            f"The result of resample is empty: no new time lies in the data, which runs from "
            f"{first:g} to {last:g} s. If you passed `like`, check that it is on the same clock."
        )

    def change_coordinate(variable: xr.Variable) -> xr.Variable:
        role = role_of(variable)
        if role == MEASUREMENT:
            return _pick_old_values(plan, codes.hold, variable)
        return _resample_variable(plan, variable, role)

    values = mask_missing(without_filled(samples))
    change = change_by_role(values, partial(_resample_variable, plan))
    result = map_time_variables(values, change, clock, change_coordinate)
    return carry_filled(samples, result, partial(_pick_old_values, plan, codes.keep_true))


def _resample_variable(plan: Plan, variable: xr.Variable, role: Role) -> xr.Variable:
    """Resample one variable in the way that suits its role.

    Measurements are interpolated, and angles too, on the circle. Codes keep their pulses. Anything
    else holds its last value.
    """

    def interpolate(values: da.Array) -> da.Array:
        return map_blocks(plan, sinc.resample_block, values, float_type(values.dtype))

    if role == CODE:
        return _pick_old_values(plan, codes.keep_pulses, variable)
    if role.period is not None:
        return apply_along_time(
            variable, partial(on_the_circle, smooth=interpolate, period=role.period)
        )
    if role == MEASUREMENT and is_numeric(variable):
        return apply_along_time(variable, interpolate)
    return _pick_old_values(plan, codes.hold, variable)


def _pick_old_values(plan: Plan, kernel: Kernel, variable: xr.Variable) -> xr.Variable:
    """Resample with a kernel that chooses among the old values, and so keeps their type."""
    return apply_along_time(variable, lambda values: map_blocks(plan, kernel, values, values.dtype))
