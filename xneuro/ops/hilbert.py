"""The phase and the envelope of a band.

`scipy.signal.hilbert` takes the Fourier transform of the whole signal, so each result depends on
every sample. But after a band-pass the signal has next to no power near 0 Hz or near Nyquist, and
for such a signal the transform is a convolution with a short kernel. A chunk then needs only a
margin of a few periods from its neighbours.
"""

import math
from collections.abc import Hashable
from functools import partial
from typing import Any, overload

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.signal import oaconvolve
from scipy.signal.windows import kaiser

from xneuro.core.model import roles
from xneuro.core.time.index import clock_of
from xneuro.core.time.time_zero import TIME_ZERO_ATTRS
from xneuro.ops._shared.by_role import FILLED, filled_flags, only_quantities, without_filled
from xneuro.ops._shared.containers import apply_to_samples
from xneuro.ops._shared.filter_passes import Recursion
from xneuro.ops._shared.filtering import (
    design_butterworth,
    design_rate,
    drop_angles,
    warn_if_mostly_edges,
)
from xneuro.ops._shared.inputs import (
    apply_along_time,
    checked_number,
    refresh_sampling_rate,
    to_physical,
)
from xneuro.ops._shared.lanes import (
    finite_runs,
    group_equal,
    require_numbers,
    sliding_windows,
    to_lanes,
)
from xneuro.ops._shared.on_demand import Column, array_on_demand
from xneuro.ops._shared.ranges import Positions
from xneuro.ops._shared.recursion import filter_both_ways
from xneuro.ops._shared.tasks import Deferred, Parts

# With these the kernel's gain is within 1e-4 of 1, from a third of the band's lower edge upwards.
_KERNEL_PERIODS = 5
_KAISER_BETA = 9.0

_SETTLING_PERIODS = 3
"""A stretch needs so many periods of the lower edge, or of the bandwidth if that is less."""

_PART = "<phase or envelope>"
_DATASET_ATTRS = ("history", "sampling_rate", *TIME_ZERO_ATTRS)
_PHASE_ATTRS = {"units": "rad", **roles.angle(math.tau).attrs}


@overload
def hilbert(obj: xr.DataTree, low: float, high: float, *, order: int = 4) -> xr.DataTree: ...
@overload
def hilbert(
    obj: xr.Dataset | xr.DataArray, low: float, high: float, *, order: int = 4
) -> xr.Dataset: ...
def hilbert(obj: Any, low: float, high: float, *, order: int = 4) -> Any:
    """Give the phase and the envelope of the frequencies between `low` and `high`.

    This is `bandpass` followed by the Hilbert transform. Nothing crosses a gap or a NaN, and the
    result does not depend on the chunks. Within a few periods of `low` from either end of an
    unbroken piece, edge effects dominate. If that holds for most samples, there is a warning.

    Codes, such as a trigger channel, are left out. So are angles, with a warning.

    Parameters
    ----------
    obj
        A dataset or an array with a `time` dimension in seconds, the result of `epochs`, or a
        tree. In a tree each signal is replaced, and the other groups pass through.
    low, high
        The edges of the band in Hz.
    order
        The order of the Butterworth filter, as for `bandpass`.

    Returns
    -------
    Dataset or DataTree
        `phase` is in radians from -pi to pi: 0 at a peak, and pi at a trough. `envelope` is the
        amplitude, in the signal's unit. Both are lazy if `obj` has dask arrays. If a dataset has
        several variables, one such as `speed` gives `speed_phase` and `speed_envelope`.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xneuro
    >>> time = np.arange(2500) / 250
    >>> signal = xr.DataArray(3 * np.sin(2 * np.pi * 8 * time), {"time": time})
    >>> theta = xneuro.hilbert(signal, 6, 10).sel(time=5)
    >>> round(float(theta.phase), 2), round(float(theta.envelope), 2)
    (-1.57, 3.0)
    """
    arguments: dict[str, Any] = {
        "low": checked_number("low", low),
        "high": checked_number("high", high),
        "order": order,
    }
    return apply_to_samples(obj, partial(_hilbert, **arguments), "hilbert", arguments)


def _hilbert(samples: xr.Dataset | xr.DataArray, low: float, high: float, order: int) -> xr.Dataset:
    """`hilbert` for one dataset or array. With several variables, each name becomes a prefix."""
    require_numbers(samples, "hilbert")
    clock = clock_of(samples)
    recursion = design_butterworth(low, high, order, clock)
    measurements = _measurements(samples)
    warn_if_mostly_edges(
        measurements,
        _SETTLING_PERIODS / min(low, high - low),
        "The phase and the envelope are not reliable",
        "A higher or wider band settles sooner.",
    )

    rate = design_rate(clock, high)
    # The kernel must be exact up to the band's edges. Near Nyquist that takes a long one too.
    below_nyquist = max(rate / 2 - high, low / 100)
    half_width = math.ceil(_KERNEL_PERIODS * rate / min(low, below_nyquist))
    transform = partial(_phase_and_envelope, recursion, half_width, clock.stretches())

    names = [name for name, array in measurements.items() if "time" in array.dims]
    variables: dict[Hashable, xr.Variable] = {}
    for name in names:
        prefix = "" if name == "signal" or len(names) == 1 else f"{name}_"
        both = apply_along_time(measurements.variables[name], transform, ("time", _PART))
        phase, envelope = _take_part(both, 0), _take_part(both, 1)
        phase.attrs = both.attrs | _PHASE_ATTRS
        variables[f"{prefix}phase"] = phase
        variables[f"{prefix}envelope"] = envelope
    result = measurements.drop_vars([*names, roles.ROLE], errors="ignore").assign(variables)
    flags = filled_flags(samples)
    if flags is None:
        return result
    return result.assign_coords({FILLED: flags})


def _take_part(both: xr.Variable, part: int) -> xr.Variable:
    """`both.isel(_PART=part)`. dask's own indexing would make a task for each chunk at once."""
    if both.chunks is None:
        return both.isel({_PART: part})
    axis = both.dims.index(_PART)
    values = both.data.map_blocks(np.take, part, axis, drop_axis=axis, dtype=both.dtype)
    return xr.Variable([dim for dim in both.dims if dim != _PART], values, both.attrs)


def _measurements(samples: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """The variables and channels that have a phase, as a dataset of physical values."""
    if isinstance(samples, xr.DataArray):
        attrs = {name: value for name, value in samples.attrs.items() if name in _DATASET_ATTRS}
        samples = samples.to_dataset(name="signal").assign_attrs(attrs)
    quantities = only_quantities(without_filled(samples), "hilbert")
    return refresh_sampling_rate(to_physical(drop_angles(quantities, "hilbert")))


def _phase_and_envelope(
    recursion: Recursion, half_width: int, stretches: Positions, values: da.Array
) -> da.Array:
    """The phase and the envelope of `values`, as `(time, 2, ...)`."""
    band = filter_both_ways(values, recursion, stretches)
    planner = partial(_plan_chunk, half_width, stretches)
    chunks = band.chunks[0], [2]
    return array_on_demand("hilbert", band, planner, (half_width, stretches), chunks, band.dtype)


def _plan_chunk(half_width: int, stretches: Positions, column: Column, chunk: int) -> Deferred:
    start, stop = column.rows.edges[chunk : chunk + 2]
    low = max(start - half_width, 0)
    high = min(stop + half_width, column.rows.edges[-1])
    first, last = stretches.searchsorted((low, high))
    breaks = stretches[first:last] - low
    parts = column.tasks.parts(column.rows, low, high)
    own_rows = slice(start - low, stop - low)
    return column.call((chunk,), _transform, parts, breaks, own_rows, half_width)


def _transform(parts: Parts, breaks: Positions, own_rows: slice, half_width: int) -> NDArray[Any]:
    """The phase and the envelope of `own_rows`. The other rows are their margins."""
    lanes = to_lanes(parts)
    kernel = _hilbert_kernel(half_width)
    shifted = np.full_like(lanes, np.nan)
    for lane, start, stop in finite_runs(lanes, breaks):
        for group in group_equal(stop - start):
            length = int(stop[group[0]] - start[group[0]])
            places = lane[group], start[group]
            values = sliding_windows(lanes, length)[places].astype(np.float64)
            # Outside a piece the signal counts as zero, so the kernel's far ends add nothing.
            reach = min(half_width, length - 1)
            used = kernel[None, half_width - reach : half_width + reach + 1]
            sliding_windows(shifted, length)[places] = oaconvolve(values, used, "same", axes=1)

    real, imaginary = lanes[:, own_rows], shifted[:, own_rows]
    both = np.empty((2, *real.shape), lanes.dtype)
    np.arctan2(imaginary, real, out=both[0])
    np.hypot(imaginary, real, out=both[1])
    return both.transpose(2, 0, 1).reshape(real.shape[1], 2, *parts[0].shape[1:])


def _hilbert_kernel(half_width: int) -> NDArray[np.float64]:
    """The filter that delays every frequency by a quarter period, tapered to this half width."""
    lags = np.arange(-half_width, half_width + 1)
    is_odd = lags % 2 == 1
    ideal = np.zeros(len(lags))
    ideal[is_odd] = 2 / (np.pi * lags[is_odd])
    return ideal * kaiser(len(lags), _KAISER_BETA)
