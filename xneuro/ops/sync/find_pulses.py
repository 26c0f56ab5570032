"""Finding synchronisation pulses in a signal."""

from typing import Any, Literal

import numpy as np
import xarray as xr

from xneuro.core.model import roles
from xneuro.core.model.attributes import with_history
from xneuro.core.model.kinds import SECONDS
from xneuro.core.time.intervals import interval_attrs, recorded_intervals
from xneuro.core.time.time_zero import share_time_zero, time_zero_attrs
from xneuro.ops._shared.containers import is_epoched
from xneuro.ops._shared.one_channel import find_signal, join_epochs, select_channel
from xneuro.ops.sync.edges import code_onsets, rising_edges
from xneuro.ops.sync.trace import Floats, Trace
from xneuro.ops.sync.zeeg import zeeg_pulses

PULSE_TIME = "pulse_time"

_OPTIONS = {"comb": ("period", "width"), "threshold": ("threshold",), "zeeg": ("period", "window")}


def find_pulses(
    signal: xr.DataArray | xr.Dataset | xr.DataTree,
    method: Literal["comb", "threshold", "zeeg"] = "comb",
    *,
    channel: str | None = None,
    period: float | None = None,
    width: float | None = None,
    threshold: float | None = None,
    window: int | None = None,
) -> xr.DataArray:
    """Find the times of the synchronisation pulses in one channel.

    The search is computed at once. A lazy signal is read a piece at a time.

    Parameters
    ----------
    signal
        An array along `time`, a dataset or a node with a `signal`, or a tree. In the result of
        `epochs`, a pulse's time is the event's time plus its lag.
    method
        `"comb"` finds a periodic train of brief pulses, of either sign, amid drift and
        interference, and gives each pulse's centre. It includes the train's bursts.
        `"threshold"` gives the first high sample of each rising edge of a two-level signal. In a
        channel of codes, it gives each increase of the code.
        `"zeeg"` lowers a threshold on the detrended signal until two pulses come too close, and
        gives the times that the MATLAB package of that name gives.
    channel
        The channel's name, if `signal` has several.
    period
        Seconds between pulses, to within 2%. `"comb"` finds one of 0.1 to 10 s by itself;
        `"zeeg"` takes 1 s.
    width
        For `"comb"`: about how many seconds a pulse lasts. The default, 0.004, serves up to 0.01.
    threshold
        For `"threshold"`: the level, in the signal's unit. By default it is midway between the
        signal's two levels, ignoring up to five artefacts.
    window
        For `"zeeg"`: the samples in the moving mean. The default is 50; 49 gives what zeeg gives
        on MATLAB before R2016a.

    Returns
    -------
    xarray.DataArray
        The times in seconds, along `event`. They are its `time` coordinate too.

    Examples
    --------
    >>> import xarray as xr, xneuro
    >>> ttl = xr.DataArray([0, 5, 5, 0, 0, 5], {"time": [0, 0.5, 1, 1.5, 2, 2.5]}, "time")
    >>> xneuro.find_pulses(ttl, "threshold").values.tolist()
    [0.5, 2.5]
    """
    options = {"period": period, "width": width, "threshold": threshold, "window": window}
    given = {name: value for name, value in options.items() if value is not None}
    _check_options(method, given)
    samples = select_channel(find_signal(signal, channel, "find_pulses"), channel)
    role = roles.role_of(samples)
    if role not in (roles.MEASUREMENT, roles.CODE):
        raise ValueError(
            f"Cannot find pulses in {samples.name!r}, because its role is {role.kind!r}. Pass the "
            "channel that recorded the pulses."
        )

    if is_epoched(samples):
        samples = join_epochs(samples)
    times = _search(samples, method, given)

    attrs = time_zero_attrs(samples.attrs) | SECONDS | roles.INSTANT.attrs
    if "history" in samples.attrs:
        attrs["history"] = samples.attrs["history"]
    attrs = with_history(attrs, "find_pulses", method=method, channel=channel, **given)
    time_attrs = SECONDS | interval_attrs(recorded_intervals(samples))
    coords = {"time": ("event", times.copy(), time_attrs)}
    return share_time_zero(xr.DataArray(times, coords, "event", PULSE_TIME, attrs))


def _check_options(method: str, options: dict[str, Any]) -> None:
    """Refuse an unknown method, an option of another method, and an impossible value."""
    if method not in _OPTIONS:
        raise ValueError(f"method must be 'comb', 'threshold' or 'zeeg', not {method!r}")
    for name, value in options.items():
        if name not in _OPTIONS[method]:
            raise ValueError(
                f"{name} is not an option of method {method!r}. Its options are: "
                f"{', '.join(_OPTIONS[method])}"
            )
        if not np.isfinite(value):
            raise ValueError(f"{name} cannot be {value}. Give a finite number.")
        if name != "threshold" and value <= 0:
            raise ValueError(f"{name} cannot be {value}. Give a positive number.")


def _search(samples: xr.DataArray, method: str, options: dict[str, Any]) -> Floats:
    """The pulse times in one channel along `time`."""
    trace = Trace(samples)
    if trace.clock.size < 2:
        return np.empty(0)
    if method == "comb":
        # Importing scipy is slow, and only this method needs it.
        from xneuro.ops.sync.comb import comb_pulses

        return comb_pulses(trace, options.get("period"), options.get("width", 0.004))
    if method == "zeeg":
        return zeeg_pulses(trace, options.get("period", 1.0), int(options.get("window", 50)))
    if "threshold" not in options and roles.role_of(samples) == roles.CODE:
        return code_onsets(trace)
    return rising_edges(trace, options.get("threshold"))
