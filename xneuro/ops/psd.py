"""The power spectrum of a whole recording, from the stretches that were recorded.

Each block of the signal gives the sum of its windows' periodograms, and the sums are added up a
few at a time. Two counts travel with each sum as extra rows: the windows, and the samples that
they cover. So one pass over the signal gives both the spectrum and how much data it used.
"""

from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.errors import warn
from xneuro.core.model.roles import Role
from xneuro.core.model.row_numbers import drop_stale_rows
from xneuro.core.time.clock import Clock
from xneuro.core.time.index import clock_of
from xneuro.ops._shared.by_role import change_by_role, filled_flags
from xneuro.ops._shared.containers import Container, apply_to_samples, warn_about_group
from xneuro.ops._shared.filled_rows import find_recorded_rows
from xneuro.ops._shared.inputs import (
    Timed,
    apply_along_time,
    checked_number,
    map_time_variables,
    refresh_sampling_rate,
)
from xneuro.ops._shared.keeping import keep_ranges
from xneuro.ops._shared.lanes import float_type, sliding_windows, to_lanes
from xneuro.ops._shared.on_demand import Column, array_on_demand
from xneuro.ops._shared.ranges import Positions, enumerate_counts, merge_short_blocks
from xneuro.ops._shared.tasks import Deferred, Parts, edges_of
from xneuro.ops._shared.welch import (
    Welch,
    density_attrs,
    frequency_bins,
    in_decibels,
    label_as_power,
    power_of_angles,
    values_with_a_spectrum,
    window_step,
)

_USUAL_WINDOW = 4.0
_USUAL_WIDTHS = range(16, 2**16 + 1)
"""The samples in a default window. With more, a block's spectrum would be as large as the block."""

_NARROWEST = 4
_ENOUGH_USED = 0.5

_MOST_FILLED = 0.015
"""Filling this fraction of a rhythm's samples with zeros or lines takes up to 3% of its power."""

_FAN_IN = 4

_Floats = NDArray[np.float64]


def psd(
    obj: Container,
    window_length: float | None = None,
    *,
    overlap: float = 0.5,
    low: float | None = None,
    high: float | None = None,
    decibels: bool = False,
) -> Container:
    """Estimate the power spectral density of all that was recorded, by Welch's method.

    The result is the mean over all windows that lie within one stretch and hold no NaN, channel
    by channel. Each window has its mean removed and a Hann taper, as in `scipy.signal.welch`.
    Samples that `fill_gaps` made up are skipped as gaps are, unless `window_length` is too long for
    the recorded stretches. If many are used, they lower the power and give a warning.

    Codes, such as a trigger channel, are left out. The spectrum of an angle is taken on the circle.

    Parameters
    ----------
    obj
        A dataset or an array with a `time` dimension in seconds, the result of `epochs`, or a
        tree. In a tree each signal gets a spectrum, and the other groups pass through.
    window_length
        The seconds in each window. The frequencies are `1 / window_length` Hz apart. The default
        is the longest of 4, 2, 1, 0.5 s and so on whose windows cover at least half of the
        samples and have at most 65,536 samples each. For signals below 4 Hz it is longer.
    overlap
        The fraction of each window that the next one covers too.
    low, high
        The lowest and highest frequency to keep, in Hz. By default all are kept.
    decibels
        Give `10 * log10` of the density. Where the power is zero, the result is -inf.

    Returns
    -------
    Dataset, DataArray or DataTree
        The same kind of object, with the dimension `frequency` in place of `time` or `lag`. It is
        lazy if `obj` has dask arrays. `signal` is renamed `power`, a one-sided density in its unit
        squared per Hz. The attribute `window_length` gives the window. `fraction_used` gives the
        fraction of each channel's samples that lie in a window: it is a variable of a dataset, and
        a coordinate of an array. If NaN values spoil most windows, there is a warning when the
        values are computed.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xneuro
    >>> time = np.arange(2500) / 250
    >>> signal = xr.DataArray(2 * np.sin(2 * np.pi * 8 * time), {"time": time})
    >>> power = xneuro.psd(signal)
    >>> float(power.idxmax()), round(float(power.integrate("frequency")), 3), power.window_length
    (8.0, 2.0, 4.0)
    """
    if window_length is not None:
        window_length = checked_number("window_length", window_length)
    arguments: dict[str, Any] = {
        "window_length": window_length,
        "overlap": overlap,
        "low": low,
        "high": high,
        "decibels": bool(decibels),
    }
    result = apply_to_samples(obj, partial(_psd, **arguments), "psd", arguments)
    if isinstance(obj, xr.DataTree):
        return drop_stale_rows(obj, result)
    return result


def _psd(
    samples: Timed,
    window_length: float | None,
    overlap: float,
    low: float | None,
    high: float | None,
    decibels: bool,
) -> Timed:
    """`psd` for one dataset or array. Without `window_length`, the data decides the window."""
    samples = _skip_filled(samples, window_length, overlap)
    values = values_with_a_spectrum(samples, "psd")
    clock = clock_of(samples)
    if window_length is None:
        width = _choose_width(clock, overlap)
    else:
        width = round(window_length * clock.rate)
    welch = _hann_windows(clock.rate, width, overlap, low, high)
    _warn_if_windows_do_not_fit(welch, clock)

    estimator = _Estimator(welch, clock.stretches())
    change = partial(_power, estimator, filled_flags(samples))
    combined = map_time_variables(values, change_by_role(values, change), xr.Coordinates())
    result = _separate_fraction_used(combined, width / clock.rate, decibels)
    result = result.assign_coords(frequency=welch.frequency_coordinate())
    return label_as_power(result, decibels)


def _skip_filled(samples: Timed, window_length: float | None, overlap: float) -> Timed:
    """`samples` with the gaps that `fill_gaps` closed, unless the wanted window needs them full."""
    rows = find_recorded_rows(samples)
    if rows is None:
        return samples
    recorded = keep_ranges(refresh_sampling_rate(samples), *rows)
    if window_length is None:
        return recorded
    clock = clock_of(recorded)
    welch = _hann_windows(clock.rate, round(window_length * clock.rate), overlap)
    if _count_covered(welch, clock.stretches()) >= _ENOUGH_USED * clock.size:
        return recorded
    return samples


def _hann_windows(
    rate: float, width: int, overlap: float, low: float | None = None, high: float | None = None
) -> Welch:
    step = window_step(width, overlap, rate)
    return Welch(rate, width, step, width, frequency_bins(rate, width, low, high), "hann")


def _choose_width(clock: Clock, overlap: float) -> int:
    """The samples in the longest usual window that the stretches can hold."""
    seconds = _USUAL_WINDOW
    while round(seconds * clock.rate) < _USUAL_WIDTHS[0]:
        seconds *= 2
    while round(seconds * clock.rate) > _USUAL_WIDTHS[-1]:
        seconds /= 2

    stretches = clock.stretches()
    while True:
        width = round(seconds * clock.rate)
        covered = _count_covered(_hann_windows(clock.rate, width, overlap), stretches)
        if covered >= _ENOUGH_USED * clock.size or width < 2 * _NARROWEST:
            return width
        seconds /= 2


def _count_covered(welch: Welch, stretches: Positions) -> int:
    """How many samples lie in a complete window, if none is NaN."""
    windows = welch.count_windows(np.diff(stretches))
    windows = windows[windows > 0]
    return int(np.sum(welch.width + (windows - 1) * welch.step))


def _warn_if_windows_do_not_fit(welch: Welch, clock: Clock) -> None:
    """Warn if many samples are left out because no window fits between their gaps."""
    stretches = clock.stretches()
    covered = _count_covered(welch, stretches)
    if covered >= _ENOUGH_USED * clock.size:
        return
    outcome = "The spectrum is NaN"
    if covered:
        outcome = f"The spectrum uses only {covered / clock.size:.1%} of the samples"
    warn_about_group(
        f"{outcome}: a window lasts {welch.width / clock.rate:g} s, and the longest stretch "
        f"without a gap lasts {np.diff(stretches).max() / clock.rate:g} s. "
        "Pass a shorter window_length, or more data."
    )


@dataclass(frozen=True, eq=False)
class _Estimator:
    """Welch's estimate over all windows of the stretches with these edges."""

    welch: Welch
    stretches: Positions

    def estimate(self, values: da.Array) -> da.Array:
        """The spectrum of `values` as `(frequency, ...)`, with the fraction used as a last row."""
        edges = merge_short_blocks(edges_of(values), self.welch.width)
        planner = partial(self._plan_result, edges)
        settings = repr(self.welch), self.stretches
        chunks = [[len(self.welch.bins) + 1]]
        return array_on_demand("psd", values, planner, settings, chunks, np.float64)

    def _plan_result(self, edges: list[int], column: Column, block: int) -> Deferred:
        sums = self._plan_sums(column, edges, range(len(edges) - 1))
        covered = _count_covered(self.welch, self.stretches)
        return column.call((block,), _average, self.welch, sums, int(self.stretches[-1]), covered)

    def _plan_sums(self, column: Column, edges: list[int], blocks: range) -> Deferred:
        """The sums over some consecutive blocks."""
        place = blocks.start, blocks.stop
        if len(blocks) > 1:
            size = (len(blocks) + _FAN_IN - 1) // _FAN_IN
            groups = [blocks[first : first + size] for first in range(0, len(blocks), size)]
            terms = [self._plan_sums(column, edges, group) for group in groups]
            return column.call(place, _add_sums, *terms)

        begins, has_next = self._windows_starting_in(edges[blocks.start], edges[blocks.stop])
        if not len(begins):
            return column.call(place, np.zeros, (len(self.welch.bins) + 2, *column.rows.row_shape))
        low = int(begins[0])
        high = int(begins[-1] + self.welch.width + has_next[-1] * self.welch.step)
        parts = column.tasks.parts(column.rows, low, high)
        return column.call(place, _sum_windows, self.welch, parts, begins - low, has_next)

    def _windows_starting_in(self, low: int, high: int) -> tuple[Positions, NDArray[np.bool_]]:
        """The first sample of each such window, and whether another follows it in its stretch."""
        first_stretch = self.stretches.searchsorted(low, "right") - 1
        edges = self.stretches[first_stretch : self.stretches.searchsorted(high) + 1]
        starts = edges[:-1]
        counts = self.welch.count_windows(np.diff(edges))
        before_low = np.ceil((low - starts) / self.welch.step).astype(np.int64).clip(0, counts)
        before_high = np.ceil((high - starts) / self.welch.step).astype(np.int64).clip(0, counts)
        stretch, index = enumerate_counts(before_high - before_low)
        window = before_low[stretch] + index
        return starts[stretch] + window * self.welch.step, window + 1 < counts[stretch]


def _sum_windows(
    welch: Welch, parts: Parts, begins: Positions, has_next: NDArray[np.bool_]
) -> _Floats:
    """The summed periodograms of each channel, then its count of windows and of samples used."""
    lanes = to_lanes(parts)
    taper = welch.make_taper()
    one_group = np.zeros_like(begins)
    sums = np.zeros((len(lanes), len(welch.bins) + 2))
    for lane, own_sums in zip(lanes, sums, strict=True):
        counted = welch.sum_periodograms(lane, taper, begins, one_group, own_sums[None, :-2])
        # A window adds only `step` samples if the next one counts too, and so covers the rest.
        ends = begins[counted & has_next] + welch.width
        next_samples = sliding_windows(lane[None], welch.step)[0, ends]
        followed = np.count_nonzero(np.isfinite(next_samples).all(axis=1))
        windows = np.count_nonzero(counted)
        own_sums[-2:] = windows, followed * welch.step + (windows - followed) * welch.width
    return sums.T.reshape(-1, *parts[0].shape[1:])


def _add_sums(*terms: _Floats) -> _Floats:
    return reduce(np.add, terms)


def _average(welch: Welch, sums: _Floats, size: int, covered: int) -> _Floats:
    """The mean periodogram, and the fraction used. Without NaN, `covered` samples would be."""
    periodograms, windows, used = sums[:-2], sums[-2:-1], sums[-1:]
    if used.mean() < _ENOUGH_USED * covered:
        warn(
            f"The spectrum uses only {used.mean() / size:.1%} of the samples, because most windows "
            f"of {welch.width / welch.rate:g} s hold a NaN. Pass a shorter window_length. "
            "If fill_gaps made the NaN, call psd on the data from before fill_gaps."
        )
    with np.errstate(invalid="ignore"):
        return np.concatenate([periodograms / windows, used / max(size, 1)])


def _power(
    estimator: _Estimator, filled: xr.Variable | None, variable: xr.Variable, role: Role
) -> xr.Variable:
    """The spectrum of one variable, with the fraction used as a last row."""

    def estimate(values: da.Array) -> da.Array:
        if role.period is None:
            result = estimator.estimate(values)
        else:
            power = power_of_angles(values, estimator.estimate, role.period)[:-1]
            result = da.concatenate([power, estimator.estimate(values)[-1:]])
        return result.astype(float_type(values.dtype))

    result = apply_along_time(variable, estimate, ("frequency",))
    if filled is None or not variable.size:
        return result
    made_up = (filled & variable.notnull()).mean()
    if result.chunks is None:
        made_up = made_up.compute()
    checked = xr.apply_ufunc(
        _warn_if_filled, result, made_up, dask="parallelized", output_dtypes=[result.dtype]
    )
    return result.copy(deep=False, data=checked.data)


def _warn_if_filled(power: NDArray[Any], made_up: float) -> NDArray[Any]:
    """Pass `power` on. The flags may be lazy, so this runs when the values are computed."""
    if made_up > _MOST_FILLED:
        warn(
            f"The power is too low, because fill_gaps made up {float(made_up):.1%} of these "
            "samples. Call psd on the data from before fill_gaps: it skips the gaps by itself."
        )
    return power


def _separate_fraction_used(combined: Timed, window_length: float, decibels: bool) -> Timed:
    """Take the last row of each spectrum out of it, as `fraction_used`."""

    def separate(variable: xr.Variable) -> tuple[xr.Variable, xr.Variable]:
        power = variable.isel(frequency=slice(-1))
        if decibels:
            power = xr.apply_ufunc(
                in_decibels, power, dask="parallelized", output_dtypes=[power.dtype]
            )
        power.attrs = density_attrs(variable.attrs, decibels) | {"window_length": window_length}
        used = variable.isel(frequency=-1)
        return power, xr.Variable(used.dims, used.data)

    if isinstance(combined, xr.DataArray):
        power, used = separate(combined.variable)
        array = xr.DataArray(power, combined.coords, name=combined.name)
        return array.assign_coords(fraction_used=used)

    names = [name for name, array in combined.items() if "frequency" in array.dims]
    variables = {}
    for name in names:
        is_main = name == "signal" or len(names) == 1
        fraction_name = "fraction_used" if is_main else f"{name}_fraction_used"
        variables[name], variables[fraction_name] = separate(combined.variables[name])
    return combined.drop_vars(names).assign(variables).assign_attrs(window_length=window_length)
