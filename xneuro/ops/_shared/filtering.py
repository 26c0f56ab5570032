"""What `bandpass`, `notch` and `hilbert` share: designing a filter, and running it by role."""

from functools import partial
from numbers import Integral

import numpy as np
import xarray as xr
from scipy.signal import butter

from xneuro.core.model.roles import ANGLE, MEASUREMENT, Role, is_role
from xneuro.core.time.clock import Clock
from xneuro.core.time.index import clock_of
from xneuro.ops._shared.by_role import change_by_role, on_the_circle
from xneuro.ops._shared.containers import UnsuitableGroupError, time_is_lag, warn_about_group
from xneuro.ops._shared.filled_rows import find_recorded_rows
from xneuro.ops._shared.filter_passes import Recursion
from xneuro.ops._shared.inputs import (
    Timed,
    apply_along_time,
    checked_number,
    map_time_variables,
    mask_missing,
    refresh_sampling_rate,
)
from xneuro.ops._shared.lanes import is_numeric
from xneuro.ops._shared.ranges import Positions
from xneuro.ops._shared.recursion import filter_both_ways

FINEST = 1e-7
"""Nearer than this fraction of the rate to zero or to Nyquist, float64 cannot place the poles."""

_MOST_ORDER = 20


def filter_samples(samples: Timed, recursion: Recursion) -> Timed:
    """Run a filter both ways over measurements, and over angles on the circle. Keep the rest."""
    stretches = clock_of(samples).stretches()
    both_ways = partial(filter_both_ways, recursion=recursion, stretches=stretches)

    def change(variable: xr.Variable, role: Role) -> xr.Variable:
        if role.period is not None:
            on_circle = partial(on_the_circle, smooth=both_ways, period=role.period)
            return apply_along_time(variable, on_circle)
        if role == MEASUREMENT and is_numeric(variable):
            return apply_along_time(variable, both_ways)
        return variable

    values = refresh_sampling_rate(mask_missing(samples))
    return map_time_variables(values, change_by_role(values, change))


def drop_angles(samples: Timed, operation: str) -> Timed:
    """Leave out the angles, since an angle without its slow part is no longer a direction."""
    if isinstance(samples, xr.DataArray):
        arrays = {samples.name: samples}
    else:
        arrays = dict(samples.data_vars)
    timed = [name for name, array in arrays.items() if "time" in array.dims]
    angles = [name for name in timed if is_role(arrays[name], ANGLE).any()]
    if not angles:
        return samples

    advice = (
        "To smooth an angle, use bandpass with only `high`. "
        "To filter it, unwrap it or take its sine."
    )
    has_other_channels = not all(is_role(arrays[name], ANGLE).all() for name in angles)
    if angles == timed or has_other_channels:
        raise UnsuitableGroupError(f"Cannot high-pass or band-pass an angle. {advice}")
    names = ", ".join(map(str, angles))
    warn_about_group(
        f"{operation} left out these angles, which cannot be high-passed: {names}. {advice}"
    )
    return samples.drop_vars(angles)


def design_butterworth(
    low: float | None, high: float | None, order: int, clock: Clock
) -> Recursion:
    """A band-pass for the samples of `clock`. With one edge it is a low-pass or a high-pass."""
    given = {"low": low, "high": high}
    edges = {name: checked_number(name, edge) for name, edge in given.items() if edge is not None}
    if not edges:
        raise ValueError("bandpass needs low, high or both. Give the edges in Hz.")
    if not isinstance(order, Integral) or not 1 <= order <= _MOST_ORDER:
        raise ValueError(f"order must be a whole number from 1 to {_MOST_ORDER}, not {order!r}.")
    rate = design_rate(clock, max(edges.values()))
    for name, edge in edges.items():
        _check_edge(name, edge, rate)

    if low is None:
        sections = butter(order, edges["high"], "lowpass", fs=rate, output="sos")
    elif high is None:
        sections = butter(order, edges["low"], "highpass", fs=rate, output="sos")
    elif edges["high"] - edges["low"] < rate * FINEST:
        raise ValueError(f"low must be below high, but they are {low} and {high}.")
    else:
        sections = butter(order, list(edges.values()), "bandpass", fs=rate, output="sos")
    return Recursion.of(sections)


def design_rate(clock: Clock, highest_frequency: float) -> float:
    """The rate to design a filter for. An empty selection may have none, and any will do there."""
    if clock.size:
        return clock.rate
    return 4 * highest_frequency


def warn_if_mostly_edges(samples: Timed, seconds: float, problem: str, advice: str) -> None:
    """Warn if most samples lie in stretches of under `seconds`, where a filter cannot settle."""
    clock = clock_of(samples)
    sizes = _measure_stretches(samples, clock)
    in_short_stretches = sizes[sizes + 1 < seconds * clock.rate].sum()
    if 2 * in_short_stretches <= sizes.sum():
        return
    if time_is_lag(samples):
        advice = f"Do this before you cut the epochs. {advice}"
    warn_about_group(
        f"{problem}: {in_short_stretches / sizes.sum():.0%} of the samples lie in unbroken "
        f"stretches of under {seconds:.3g} s, which is too short for the filter to settle. {advice}"
    )


def _measure_stretches(samples: Timed, clock: Clock) -> Positions:
    """The samples in each unbroken stretch. A gap that was filled with NaN still ends one."""
    if "xneuro.fill_gaps(method='nan'" in samples.attrs.get("history", ""):
        rows = find_recorded_rows(samples)
        if rows is not None:
            clock = clock.keep(*rows)
    return np.diff(clock.stretches())


def _check_edge(name: str, edge: float, rate: float) -> None:
    if edge > rate * (0.5 - FINEST):
        raise UnsuitableGroupError(
            f"{name} must be below half the sampling rate, {rate / 2:g} Hz, not {edge:g}."
        )
    if edge < rate * FINEST:
        raise ValueError(
            f"{name}={edge:g} is too low to filter at {rate:g} Hz. To use it, resample first."
        )
