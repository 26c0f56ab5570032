"""Zero-phase filtering."""

from functools import partial
from numbers import Integral

import xarray as xr
from scipy.signal import butter

from xneuro.core.model.roles import ANGLE, MEASUREMENT, Role, is_role
from xneuro.core.time.index import clock_of
from xneuro.ops._shared.by_role import change_by_role, on_the_circle
from xneuro.ops._shared.containers import (
    Container,
    UnsuitableGroupError,
    apply_to_samples,
    warn_about_group,
)
from xneuro.ops._shared.inputs import Timed, along_time, masked, number, rebuilt, with_true_rate
from xneuro.ops._shared.lanes import is_numeric, require_numbers
from xneuro.ops._shared.recursion import Recursion, filter_both_ways

_MOST_ORDER = 20
# Nearer than this fraction of the rate to zero or to Nyquist, float64 cannot place the poles.
_FINEST = 1e-7


def bandpass(
    obj: Container, low: float | None = None, high: float | None = None, *, order: int = 4
) -> Container:
    """Keep the frequencies between `low` and `high`, without shifting their phase.

    A Butterworth filter runs forwards and then backwards, so the amplitude at each edge is halved.
    Each unbroken piece of each channel is filtered by itself, as `scipy.signal.sosfiltfilt` would
    filter it: nothing crosses a gap or a NaN. A piece shorter than scipy's padding (27 samples for
    a band of order 4) is padded by its own length less one. Within a few periods of the lowest
    edge from either end of a piece, edge effects dominate the result.

    Codes, such as a trigger channel, stay as they are. So do flags, text and coordinates. Angles
    are low-pass filtered on the circle. They have no high-pass: with `low`, a dataset's angles are
    left out with a warning, and an array of angles is refused.

    Parameters
    ----------
    obj
        A dataset or an array with a `time` dimension in seconds, the result of `epochs`, or a
        tree. In a tree the signals are filtered, and position tracks, spikes and events are not.
    low, high
        The edges in Hz. Without `low` this is a low-pass filter, and without `high` a high-pass.
    order
        The order of each edge in one pass, as `scipy.signal.butter` takes it.

    Returns
    -------
    The same kind of object, with the same times and chunks, lazy if `obj` has dask arrays. Values
    that are not finite come out as NaN. float32 and 16-bit integers give float32, and wider types
    give float64. The arithmetic is always in float64.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xneuro
    >>> time = np.arange(2500) / 250
    >>> signal = xr.DataArray(100 + np.cos(2 * np.pi * 8 * time), {"time": time})
    >>> round(float(xneuro.bandpass(signal, 6, 10).sel(time=5)), 2)
    1.0
    """
    arguments = {"low": low, "high": high, "order": order}
    change = partial(_bandpass, low=low, high=high, order=order)
    return apply_to_samples(obj, change, "bandpass", arguments)


def _bandpass(samples: Timed, low: float | None, high: float | None, order: int) -> Timed:
    require_numbers(samples, "bandpass")
    clock = clock_of(samples)
    recursion = _butterworth(low, high, order, clock.rate if clock.size else None)
    if low is None:
        return filter_samples(samples, recursion)
    filtered = filter_samples(_without_angles(samples), recursion)
    return _without_offset(filtered)


def filter_samples(samples: Timed, recursion: Recursion) -> Timed:
    """Run a filter both ways over measurements, and over angles on the circle. Keep the rest."""
    stretches = clock_of(samples).stretches()
    both_ways = partial(filter_both_ways, recursion=recursion, stretches=stretches)

    def change(variable: xr.Variable, role: Role) -> xr.Variable:
        if role.period is not None:
            on_circle = partial(on_the_circle, smooth=both_ways, period=role.period)
            return along_time(variable, on_circle)
        if role == MEASUREMENT and is_numeric(variable):
            return along_time(variable, both_ways)
        return variable

    values = with_true_rate(masked(samples))
    return rebuilt(values, change_by_role(values, change))


def _without_angles(samples: Timed) -> Timed:
    """Leave out the angles, since an angle without its slow part is no longer a direction."""
    advice = "To smooth an angle, pass only `high`. To filter it, unwrap it or take its sine."
    arrays = {samples.name: samples} if isinstance(samples, xr.DataArray) else samples.data_vars
    timed = [name for name, array in arrays.items() if "time" in array.dims]
    angles = [name for name in timed if is_role(arrays[name], ANGLE).any()]
    if not angles:
        return samples
    if angles == timed or not all(is_role(arrays[name], ANGLE).all() for name in angles):
        raise UnsuitableGroupError(f"Cannot high-pass or band-pass an angle. {advice}")
    names = ", ".join(map(str, angles))
    warn_about_group(
        f"bandpass left out these angles, which cannot be high-passed: {names}. {advice}"
    )
    return samples.drop_vars(angles)


def _without_offset(filtered: Timed) -> Timed:
    """For stored numbers: a high-pass removes the `offset` of each channel that it filters."""
    if not {"gain", "offset"} <= set(filtered.coords):
        return filtered
    offset = filtered.coords["offset"].variable
    signal = filtered if isinstance(filtered, xr.DataArray) else filtered.get("signal")
    if signal is None:
        return filtered.assign_coords(offset=xr.zeros_like(offset))
    was_filtered = is_role(signal, MEASUREMENT)
    if was_filtered.all():
        return filtered.assign_coords(offset=xr.zeros_like(offset))
    return filtered.assign_coords(offset=offset.where(~was_filtered, 0))


def _butterworth(
    low: float | None, high: float | None, order: int, rate: float | None
) -> Recursion:
    given = {"low": low, "high": high}
    edges = {name: number(name, edge) for name, edge in given.items() if edge is not None}
    if not edges:
        raise ValueError("bandpass needs low, high or both")
    if not isinstance(order, Integral) or not 1 <= order <= _MOST_ORDER:
        raise ValueError(f"order must be a whole number from 1 to {_MOST_ORDER}, not {order!r}")
    # No samples have no rate to speak of, and any filter leaves them as they are.
    rate = rate or 4 * max(edges.values())
    for name, edge in edges.items():
        if edge > rate * (0.5 - _FINEST):
            raise UnsuitableGroupError(
                f"{name} must be below half the sampling rate, {rate / 2:g} Hz, not {edge:g}"
            )
        if edge < rate * _FINEST:
            raise ValueError(f"{name}={edge:g} is too low to filter at {rate:g} Hz; resample first")
    if len(edges) == 1:
        kind, (edge,) = "lowpass" if low is None else "highpass", edges.values()
        return Recursion.of(butter(order, edge, kind, fs=rate, output="sos"))
    if edges["high"] - edges["low"] < rate * _FINEST:
        raise ValueError(f"low must be below high, but they are {low} and {high}")
    return Recursion.of(butter(order, list(edges.values()), "bandpass", fs=rate, output="sos"))
