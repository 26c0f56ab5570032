"""The band-pass and the notch that the page can apply for display."""

from dataclasses import dataclass, replace
from typing import Any, Self

import xarray as xr
from numpy.typing import NDArray

from xneuro.core.errors import no_data_warnings
from xneuro.core.model.roles import MEASUREMENT
from xneuro.core.time.clock import Clock
from xneuro.viewer.signals import ShownSignal

_SETTLING_PERIODS = 4
_NOTCH_SETTLING_SECONDS = 2.0
_NOTCH_WIDTH = 1.0


@dataclass(frozen=True)
class DisplayFilter:
    """The frequencies in Hz. None turns that part off."""

    low: float | None = None
    high: float | None = None
    notch: float | None = None

    @property
    def is_on(self) -> bool:
        return self != DisplayFilter()

    @property
    def settling_seconds(self) -> float:
        """How far from an end of the data its edge effects become too small to see."""
        slowest = [edge for edge in (self.low, self.high) if edge]
        if self.low and self.high:
            slowest.append((self.high - self.low) / 2)  # A narrow band rings for long.
        seconds = [_SETTLING_PERIODS / frequency for frequency in slowest]
        if self.notch:
            seconds.append(_NOTCH_SETTLING_SECONDS)
        return max(seconds, default=0.0)

    def columns_to_filter(self, signal: ShownSignal, traces: list[int]) -> list[int]:
        """Which of some traces are filtered. Codes, angles, positions and spectra are not."""
        if not self.is_on or not signal.can_filter:
            return []
        labels = [signal.labels[trace] for trace in traces]
        return [column for column, label in enumerate(labels) if label.role == MEASUREMENT]

    def below_nyquist(self, rate: float, group: str) -> tuple[Self, list[str]]:
        """The parts of the filter that a signal of this rate can take, and notes on the others."""
        usable, notes = self, []
        if self.high and self.high > 0.499 * rate:
            usable = replace(usable, high=None)  # The signal has nothing above it anyway.
        if self.notch and self.notch > (rate - _NOTCH_WIDTH) / 2:
            usable = replace(usable, notch=None)
        if self.low and self.low > 0.499 * rate:
            usable = replace(usable, low=None)
            notes.append(f"{group or 'The signal'} is not high-passed: its rate is {rate:.4g} Hz.")
        return usable, notes

    def apply(self, values: NDArray[Any], clock: Clock) -> NDArray[Any]:
        """Filter `(row, trace)` values with xneuro's own operations."""
        # These import scipy.signal, which would delay the first page by a second.
        from xneuro.ops.bandpass import bandpass
        from xneuro.ops.notch import notch

        attrs = {"sampling_rate": clock.rate}
        samples = xr.DataArray(values, {"time": clock.times()}, ("time", "trace"), attrs=attrs)
        with no_data_warnings():  # The page has its own notes about edge effects.
            if self.low or self.high:
                samples = bandpass(samples, self.low, self.high)
            if self.notch:
                samples = notch(samples, self.notch, width=_NOTCH_WIDTH)
        return samples.to_numpy()
