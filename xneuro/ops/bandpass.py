"""Zero-phase band-pass, low-pass and high-pass filters."""

from functools import partial

import xarray as xr

from xneuro.core.model.roles import MEASUREMENT, is_role
from xneuro.core.model.stored_numbers import has_gain
from xneuro.core.time.index import clock_of
from xneuro.ops._shared.containers import Container, apply_to_samples
from xneuro.ops._shared.filtering import (
    design_butterworth,
    drop_angles,
    filter_samples,
    warn_if_mostly_edges,
)
from xneuro.ops._shared.inputs import Timed
from xneuro.ops._shared.lanes import require_numbers

_SETTLING_PERIODS = 2
"""Edge effects last about one period of the lowest edge, at each end of a stretch."""


def bandpass(
    obj: Container, low: float | None = None, high: float | None = None, *, order: int = 4
) -> Container:
    """Keep the frequencies between `low` and `high`, without shifting their phase.

    A Butterworth filter runs forwards and then backwards, so the amplitude at each edge is halved.
    Each unbroken piece of each channel is filtered by itself, as `scipy.signal.sosfiltfilt` would
    filter it: nothing crosses a gap or a NaN. A piece shorter than scipy's padding (27 samples for
    a band of order 4) is padded by its own length less one. Within a few periods of the lowest
    edge from either end of a piece, edge effects dominate the result. There is a warning if most
    samples lie in stretches of under two such periods.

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
    Dataset, DataArray or DataTree
        The same kind of object, with the same times and chunks, lazy if `obj` has dask arrays.
        Values that are not finite come out as NaN. float32 and 16-bit integers give float32, and
        wider types give float64. The arithmetic is always in float64.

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
    """`bandpass` for one dataset or array. Angles are dropped if there is a `low` edge."""
    require_numbers(samples, "bandpass")
    recursion = design_butterworth(low, high, order, clock_of(samples))
    if low is not None:
        samples = drop_angles(samples, "bandpass")
    lowest_edge = min(float(edge) for edge in (low, high) if edge is not None)
    warn_if_mostly_edges(
        samples,
        _SETTLING_PERIODS / lowest_edge,
        "Edge effects dominate the result of bandpass",
        f"An edge above {lowest_edge:g} Hz settles sooner.",
    )
    filtered = filter_samples(samples, recursion)
    if low is None:
        return filtered
    return _clear_offset(filtered)


def _clear_offset(filtered: Timed) -> Timed:
    """For stored numbers: a high-pass removes the `offset` of each channel that it filters."""
    if not has_gain(filtered):
        return filtered
    offset = filtered.coords["offset"].variable
    if isinstance(filtered, xr.DataArray):
        signal: xr.DataArray | None = filtered
    else:
        signal = filtered.get("signal")
    if signal is None or is_role(signal, MEASUREMENT).all():
        return filtered.assign_coords(offset=xr.zeros_like(offset))
    was_filtered = is_role(signal, MEASUREMENT)
    return filtered.assign_coords(offset=offset.where(~was_filtered, 0))
