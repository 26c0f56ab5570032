"""Zero-phase filtering."""

from functools import partial
from numbers import Integral

import xarray as xr
from scipy.signal import butter

from xneuro.core.index import clock_of
from xneuro.ops.inputs import (
    Timed,
    along_time,
    masked,
    noted,
    number,
    rebuilt,
    require_samples,
    with_true_rate,
)
from xneuro.ops.lanes import is_numeric, require_numbers
from xneuro.ops.recursion import Recursion, filter_both_ways

_MOST_ORDER = 20
# Nearer than this share of the rate to zero or to Nyquist, float64 cannot place the poles.
_FINEST = 1e-7


def bandpass(
    obj: Timed, low: float | None = None, high: float | None = None, *, order: int = 4
) -> Timed:
    """Keep the frequencies between `low` and `high`, without shifting their phase.

    A Butterworth filter runs forwards and then backwards, so the amplitude at each edge is halved.
    Each unbroken piece of each channel is filtered by itself, as `scipy.signal.sosfiltfilt` would
    filter it: nothing crosses a gap or a NaN. A piece shorter than scipy's padding (27 samples for
    a band of order 4) is padded by its own length less one. Within a few periods of the lowest
    edge from either end of a piece, the result shows the filter settling.

    Parameters
    ----------
    obj
        A dataset or an array with a `time` dimension in seconds. Every numeric data variable along
        time is filtered; flags, text and coordinates stay as they are.
    low, high
        The edges in Hz. Without `low` this is a low-pass filter, and without `high` a high-pass.
    order
        The order of each edge in one pass, as `scipy.signal.butter` takes it.

    Returns
    -------
    Dataset or DataArray
        The same times and chunks, lazy if `obj` has dask arrays. Values that are not finite come
        out as NaN. float32 and 16-bit integers give float32, wider types float64; the arithmetic
        is always in float64.
    """
    require_samples(obj, "bandpass")
    require_numbers(obj, "bandpass")
    clock = clock_of(obj)
    recursion = _butterworth(low, high, order, clock.rate if clock.size else None)
    both_ways = partial(filter_both_ways, recursion=recursion, stretches=clock.stretches())

    def change(variable: xr.Variable) -> xr.Variable:
        return along_time(variable, both_ways) if is_numeric(variable) else variable

    result = rebuilt(with_true_rate(masked(obj)), change)
    if low is not None and {"gain", "offset"} <= set(result.coords):
        # These are stored numbers, and the filter removes the offset of the values they stand for.
        result = result.assign_coords(offset=xr.zeros_like(result.coords["offset"].variable))
    return noted(result, "bandpass", low=low, high=high, order=order)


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
            raise ValueError(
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
