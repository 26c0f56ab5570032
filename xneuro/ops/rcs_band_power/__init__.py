"""The band power that a Summit RC+S would report, computed from its time domain."""

from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from xneuro.core.errors import warn
from xneuro.core.model import rcs_fft
from xneuro.core.model.row_numbers import drop_stale_rows
from xneuro.core.time.clock import Clock
from xneuro.core.time.index import clock_of
from xneuro.ops._shared.by_role import carry_filled, filled_flags, without_filled
from xneuro.ops._shared.containers import (
    Container,
    apply_to_samples,
    map_groups,
    warn_about_group,
)
from xneuro.ops._shared.inputs import (
    Timed,
    apply_along_time,
    checked_number,
    map_time_variables,
    to_physical,
)
from xneuro.ops.rcs_band_power.device import (
    WINDOW_SAMPLES,
    DeviceFft,
    Request,
    decide_settings,
    find_device_rate,
    millivolts_per_unit,
    plan_fft,
    to_counts,
)
from xneuro.ops.rcs_band_power.windows import (
    find_windows,
    make_regular_times,
    map_windows,
)

_UNIT = "device units"


def rcs_band_power(
    time_domain: Container,
    low: float,
    high: float,
    times: ArrayLike | None = None,
    *,
    fft_size: int | None = None,
    window: int | None = None,
    interval: float | None = None,
    gain_trim: float | None = None,
) -> Container:
    """Compute the power that a Medtronic Summit RC+S would have reported for a band.

    The method was checked against one bench device. It is for research: do not use it to program
    a patient's device. Settings that were not checked, or are not known, give a warning.

    Parameters
    ----------
    time_domain
        An RC+S time-domain dataset or array, its `epochs`, or a tree. In a tree each time-domain
        group is replaced, and the other groups pass through. Only voltages are used.
    low, high
        The band, in Hz. It holds the FFT bins whose centres lie from `low` to `high`.
    times
        The time of each window's last sample, in seconds. By default there is a window every
        `interval`, except in pauses of over ten minutes.
    fft_size
        64, 256 or 1024. By default, as in the session's settings.
    window
        The percentage of the Hann window: 100, 50 or 25. By default, as in the settings.
    interval
        The seconds from one window to the next. By default, as in the settings.
    gain_trim
        The amplifier's factory calibration, up to 255. By default, that of each channel.

    Returns
    -------
    Dataset, DataArray or DataTree
        The same kind of object, with `power(time, channel)` in device units. It is lazy if the
        input has dask arrays. A window that touches a gap or a NaN gives NaN. The attributes
        `low_frequency` and `high_frequency` are the outer edges of the band's bins.

    Examples
    --------
    >>> import tempfile, xneuro
    >>> from xneuro.synthetic import rcs_session
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     lfp = xneuro.open_dataset(rcs_session(folder, seconds=2, packet_loss=0))
    ...     beta = xneuro.rcs_band_power(lfp, 18, 26).compute()
    >>> beta.power.shape, beta.time.values[:2].round(3).tolist()
    ((16, 2), [0.498, 0.598])
    """
    if fft_size is not None and fft_size not in WINDOW_SAMPLES:
        raise ValueError(f"fft_size must be 64, 256 or 1024, not {fft_size!r}.")
    if window is not None and window not in rcs_fft.HANN_PERCENTS.values():
        raise ValueError(f"window must be the percentage 100, 50 or 25, not {window!r}.")
    if interval is not None:
        interval = checked_number("interval", interval)
    if gain_trim is not None:
        gain_trim = checked_number("gain_trim", gain_trim)
    low, high = (
        checked_number("low", low, positive=False),
        checked_number("high", high, positive=False),
    )
    request = Request(low, high, _checked_times(times), fft_size, window, interval, gain_trim)
    change = partial(_band_power, request=request)

    if not isinstance(time_domain, xr.DataTree):
        return apply_to_samples(time_domain, change, "rcs_band_power", asdict(request))
    return _change_time_domains(time_domain, change, asdict(request))


def _checked_times(times: ArrayLike | None) -> NDArray[np.float64] | None:
    if times is None:
        return None
    seconds = np.atleast_1d(np.asarray(times))
    if seconds.ndim != 1 or seconds.dtype.kind not in "fiu" or not np.isfinite(seconds).all():
        raise ValueError("times must be a list of finite numbers of seconds.")
    return seconds.astype(np.float64)


def _change_time_domains(
    tree: xr.DataTree, change: Callable[[Any], Any], arguments: dict[str, Any]
) -> xr.DataTree:
    """`tree` with the power in place of each time-domain group."""
    groups = {path: node.to_dataset() for path, node in tree.subtree_with_keys}
    wanted = {path: group for path, group in groups.items() if _is_time_domain(group)}
    if not wanted:
        raise ValueError(
            "rcs_band_power found no time-domain signal in this tree. Check that the session has "
            "a RawDataTD.json."
        )
    only_wanted = xr.DataTree.from_dict(wanted, name=tree.name)
    changed = apply_to_samples(only_wanted, change, "rcs_band_power", arguments)

    def replace_group(group: xr.Dataset, path: str) -> xr.Dataset:
        if path in wanted:
            return changed[path].to_dataset()
        return group

    return drop_stale_rows(tree, map_groups(tree, replace_group, "rcs_band_power", arguments))


def _is_time_domain(group: xr.Dataset) -> bool:
    if "signal" not in group or "frequency" in group.dims:
        return False
    return bool(millivolts_per_unit(group["signal"]).notnull().any())


def _band_power(samples: Timed, request: Request) -> Timed:
    """The power of one dataset or array."""
    clock = clock_of(samples)
    if not clock.increasing:
        raise ValueError("The times repeat or run backwards. Select a part in which they increase.")
    counts = to_counts(to_physical(without_filled(samples)), request.gain_trim)
    rate = find_device_rate(clock)
    if "xneuro.resample(" in samples.attrs.get("history", ""):
        warn_about_group(
            "This signal was resampled, so its power differs from what the device would report. "
            "Pass the time domain as it was recorded."
        )
    settings = decide_settings(samples, request)
    fft = plan_fft(settings, request, rate)
    width = WINDOW_SAMPLES[fft.size]

    time_attrs = samples.coords["time"].attrs
    time: Clock | xr.Coordinates
    if request.times is None:
        time = make_regular_times(clock, width, settings[rcs_fft.INTERVAL])
        last_rows, is_whole = find_windows(clock, time.times(), width)
    else:
        time = xr.Coordinates({"time": ("time", request.times, time_attrs)})
        last_rows, is_whole = find_windows(clock, request.times, width)
    if not is_whole.any():
        warn_about_group(
            f"Cannot calculate the power: no window has {width} samples without a gap. Pass a "
            'smaller fft_size, or close short gaps first with fill_gaps(obj, "linear").'
        )

    def reduce_windows(variable: xr.Variable, reduce: Any, blank: Any) -> xr.Variable:
        return apply_along_time(
            variable, partial(map_windows, last_rows, is_whole, width, reduce, blank)
        )

    result = map_time_variables(
        counts, partial(reduce_windows, reduce=fft.compute_power, blank=np.nan), time
    )
    result = carry_filled(samples, result, partial(reduce_windows, reduce=_any_in, blank=False))
    result = _label_as_power(_checked_for_filled(result), fft, rate)
    if request.times is not None:
        result.attrs.pop("sampling_rate", None)
    return result


def _checked_for_filled(result: Timed) -> Timed:
    """`result`, which warns when it is computed if made-up samples gave any of its values."""
    flags = filled_flags(result)
    if flags is None:
        return result

    def check(power: xr.DataArray) -> xr.DataArray:
        checked = xr.apply_ufunc(
            _warn_if_filled, power.variable, flags, dask="parallelized", output_dtypes=[power.dtype]
        )
        return power.copy(deep=False, data=checked.data)

    if isinstance(result, xr.DataArray):
        return check(result)
    powers = {name: array for name, array in result.items() if _is_power(array)}
    return result.assign({name: check(array) for name, array in powers.items()})


def _is_power(array: xr.DataArray) -> bool:
    return "time" in array.dims and array.dtype.kind == "f"


def _warn_if_filled(power: NDArray[Any], is_filled: NDArray[np.bool_]) -> NDArray[Any]:
    if np.any(is_filled & np.isfinite(power)):
        warn(
            "Some windows hold samples that fill_gaps made up, and their band power can be far "
            "from the device's. To leave them out, use result.where(~result.filled)."
        )
    return power


def _any_in(flags: NDArray[np.bool_]) -> Any:
    return flags.any(axis=-1)


def _label_as_power(result: Timed, fft: DeviceFft, rate: float) -> Timed:
    """`result` with the name, the unit and the band of the device's power."""
    bin_width = rate / fft.size
    band = {
        "low_frequency": (fft.first_bin - 0.5) * bin_width,
        "high_frequency": (fft.last_bin + 0.5) * bin_width,
        "fft_size": fft.size,
        "bin_width": bin_width,
        "window": f"{fft.hann_percent:.0f}% Hann",
    }
    result = result.assign_attrs(band)
    if "unit" in result.coords:
        unit = result.coords["unit"]
        result = result.assign_coords(unit=(unit.dims, np.full(unit.shape, _UNIT)))
    arrays = [result] if isinstance(result, xr.DataArray) else result.data_vars.values()
    for array in arrays:
        kept = {name: value for name, value in array.attrs.items() if name not in rcs_fft.FFT_ATTRS}
        array.variable.attrs = kept | band | {"units": _UNIT}

    if isinstance(result, xr.DataArray):
        return result.rename("power") if result.name == "signal" else result
    if "signal" in result and "power" not in result:
        return result.rename_vars(signal="power")
    return result
