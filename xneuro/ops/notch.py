"""Removing mains hum and other narrow lines."""

from collections.abc import Sequence
from functools import partial
from numbers import Integral

import numpy as np
from scipy.signal import iirnotch

from xneuro.core.time.index import clock_of
from xneuro.ops._shared.containers import Container, UnsuitableGroupError, apply_to_samples
from xneuro.ops._shared.filter_passes import Recursion
from xneuro.ops._shared.filtering import FINEST, design_rate, filter_samples, warn_if_mostly_edges
from xneuro.ops._shared.inputs import Timed, checked_number
from xneuro.ops._shared.lanes import require_numbers

_HIGHEST_HARMONIC = 50
"""Each harmonic costs as much time as the line itself, and mains hum has faded by this one."""

_SETTLING = 2.0
"""A stretch needs this many seconds, divided by the width in Hz, for a notch to work in it."""


def notch(
    obj: Container,
    frequency: float | Sequence[float],
    *,
    width: float = 1.0,
    harmonics: bool | int = False,
) -> Container:
    """Remove a narrow line, such as mains hum, without shifting the phase of the rest.

    The filter of `scipy.signal.iirnotch` runs forwards and then backwards. As in `bandpass`,
    nothing crosses a gap or a NaN, codes stay as they are, and angles are filtered on the circle.

    Some of the line remains within about `1 / width` seconds of each end of an unbroken piece. If
    gaps make most stretches too short for the filter, there is a warning.

    Parameters
    ----------
    obj
        A dataset or an array with a `time` dimension in seconds, the result of `epochs`, or a
        tree. In a tree the signals are filtered, and position tracks, spikes and events are not.
    frequency
        The line in Hz, or a list of lines.
    width
        The width of each notch in Hz. At `frequency ± width / 2` the amplitude is halved.
    harmonics
        `True` also removes the multiples of `frequency`, up to the 50th. A number is the highest
        multiple to remove: with 50 Hz, `harmonics=3` removes 50, 100 and 150 Hz. Multiples that
        reach half the sampling rate are skipped.

    Returns
    -------
    Dataset, DataArray or DataTree
        The same kind of object, with the same times and chunks, lazy if `obj` has dask arrays. The
        types are those that `bandpass` gives.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xneuro
    >>> time = np.arange(5000) / 500
    >>> hum = np.cos(2 * np.pi * 50 * time) + np.cos(2 * np.pi * 150 * time)
    >>> signal = xr.DataArray(7 + hum, {"time": time})
    >>> round(float(xneuro.notch(signal, 50, harmonics=True).sel(time=5)), 2)
    7.0
    """
    lines = [checked_number("frequency", line) for line in np.ravel(frequency).tolist()]
    if not lines:
        raise ValueError("`frequency` is empty. Give at least one frequency in Hz, such as 50.")
    width = checked_number("width", width)
    if width >= min(lines):
        raise ValueError(
            f"width={width:g} is too wide for a notch at {min(lines):g} Hz. "
            "Give the width in Hz, such as width=2."
        )
    change = partial(_notch, lines=lines, width=width, highest=_highest_multiple(harmonics))
    arguments = {"frequency": frequency, "width": width, "harmonics": harmonics}
    return apply_to_samples(obj, change, "notch", arguments)


def _highest_multiple(harmonics: bool | int) -> int:
    if isinstance(harmonics, bool | np.bool_):
        return _HIGHEST_HARMONIC if harmonics else 1
    if not isinstance(harmonics, Integral) or not 0 <= harmonics <= _HIGHEST_HARMONIC:
        raise ValueError(
            f"harmonics must be True, False or a whole number up to {_HIGHEST_HARMONIC}, "
            f"not {harmonics!r}. To remove certain lines, pass a list as `frequency`."
        )
    return max(int(harmonics), 1)


def _notch(samples: Timed, lines: list[float], width: float, highest: int) -> Timed:
    """`notch` for one dataset or array, with a warning if edge effects cover much of it."""
    require_numbers(samples, "notch")
    rate = design_rate(clock_of(samples), max(lines))
    recursion = _design_notches(lines, width, highest, rate)
    warn_if_mostly_edges(
        samples,
        _SETTLING / width,
        "notch leaves much of the line in the signal",
        "A larger `width` settles sooner.",
    )
    return filter_samples(samples, recursion)


def _design_notches(lines: list[float], width: float, highest: int, rate: float) -> Recursion:
    """One second-order section for each line and each of its multiples."""
    limit = (rate - width) / 2
    if max(lines) > limit:
        raise UnsuitableGroupError(
            f"A notch at {max(lines):g} Hz must lie below half the sampling rate, {rate / 2:g} Hz, "
            "with its whole width."
        )
    if width < rate * FINEST:
        raise ValueError(f"width={width:g} is too narrow at {rate:g} Hz. Pass a larger width.")

    multiples = np.unique(np.outer(lines, np.arange(1, highest + 1)))
    sections = []
    for centre in multiples[multiples <= limit]:
        numerator, denominator = iirnotch(centre, centre / width, fs=rate)
        sections.append([*numerator, *denominator])
    return Recursion.of(np.array(sections))
