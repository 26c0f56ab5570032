"""The `.neuro` accessor: every operation that takes an xarray object, as a method.

The signatures are written out so that editors can show them. `tests/test_accessor.py` checks that
each equals that of its function.
"""

from __future__ import annotations

from collections.abc import Callable
from importlib import import_module
from typing import TYPE_CHECKING, Any, Literal, TypeVar, cast

import xarray as xr

import xneuro

if TYPE_CHECKING:
    import datetime
    import os
    from collections.abc import Iterable, Mapping, Sequence

    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike
    from zarr.abc.store import Store

    from xneuro.ops.sync.clock_map import ClockMap

_Method = TypeVar("_Method", bound=Callable[..., Any])


class _HelpOnFirstUse:
    """Gives a method the docstring of its function, which is imported only when it is needed."""

    def __init__(self, method: Any, module: str) -> None:
        self._method = method
        self._module = module

    def __get__(self, accessor: NeuroAccessor | None, owner: type) -> Any:
        function = getattr(import_module(self._module), self._method.__name__)
        self._method.__doc__ = function.__doc__
        return self._method.__get__(accessor, owner)


def _with_help_of(module: str) -> Callable[[_Method], _Method]:
    """A decorator for a method that calls the function of the same name in `module`."""

    def decorate(method: _Method) -> _Method:
        return cast(_Method, _HelpOnFirstUse(method, module))

    return decorate


class NeuroAccessor:
    """xneuro's operations on this object: `obj.neuro.bandpass(1, 40)` is `bandpass(obj, 1, 40)`."""

    def __init__(self, obj: xr.Dataset | xr.DataArray | xr.DataTree) -> None:
        self._obj: Any = obj

    @_with_help_of("xneuro")
    def bandpass(
        self, low: float | None = None, high: float | None = None, *, order: int = 4
    ) -> Any:
        """Keep the frequencies between `low` and `high`, without shifting their phase."""
        return xneuro.bandpass(self._obj, low, high, order=order)

    @_with_help_of("xneuro")
    def count_spikes(self, bin_width: float) -> Any:
        """Count the spikes of each cluster in bins of time."""
        return xneuro.count_spikes(self._obj, bin_width)

    @_with_help_of("xneuro")
    def crop(self, start: float | None = None, stop: float | None = None) -> Any:
        """Keep the seconds from `start` to `stop`, in signals, spikes, events and scores alike."""
        return xneuro.crop(self._obj, start, stop)

    @_with_help_of("xneuro")
    def discard(self, intervals: Any) -> Any:
        """Leave out some stretches of time. The times of what remains do not shift."""
        return xneuro.discard(self._obj, intervals)

    @_with_help_of("xneuro")
    def epochs(
        self,
        times: ArrayLike | xr.Dataset | xr.DataArray | xr.DataTree,
        before: float,
        after: float,
    ) -> Any:
        """Cut a window around each of some times."""
        return xneuro.epochs(self._obj, times, before, after)

    @_with_help_of("xneuro")
    def fill_gaps(
        self,
        method: Literal["nan", "zero", "previous", "linear"] = "nan",
        max_gap: float | None = None,
    ) -> Any:
        """Put a recording on a regular grid, with made-up samples in its gaps."""
        return xneuro.fill_gaps(self._obj, method, max_gap)

    @_with_help_of("xneuro")
    def find_events(
        self,
        channel: str | None = None,
        *,
        threshold: float | None = None,
        idle: float | None = None,
    ) -> xr.Dataset:
        """Find the events in a trigger channel, or in an analogue TTL channel."""
        return xneuro.find_events(self._obj, channel, threshold=threshold, idle=idle)

    @_with_help_of("xneuro")
    def find_gaps(self) -> Any:
        """List the places where samples are missing. Only `time` is looked at."""
        return xneuro.find_gaps(self._obj)

    @_with_help_of("xneuro")
    def find_pulses(
        self,
        method: Literal["comb", "threshold", "zeeg"] = "comb",
        *,
        channel: str | None = None,
        period: float | None = None,
        width: float | None = None,
        threshold: float | None = None,
        window: int | None = None,
    ) -> xr.DataArray:
        """Find the times of the synchronisation pulses in one channel."""
        return xneuro.find_pulses(
            self._obj,
            method,
            channel=channel,
            period=period,
            width=width,
            threshold=threshold,
            window=window,
        )

    @_with_help_of("xneuro")
    def hilbert(self, low: float, high: float, *, order: int = 4) -> Any:
        """Give the phase and the envelope of the frequencies between `low` and `high`."""
        return xneuro.hilbert(self._obj, low, high, order=order)

    @_with_help_of("xneuro")
    def join_sessions(self) -> xr.DataTree:
        """Join the RC+S sessions that have the same sensing settings along `time`."""
        return xneuro.join_sessions(self._obj)

    @_with_help_of("xneuro")
    def led_speed_filter(
        self, max_speed: float = 5, *, pixels_per_metre: float | None = None
    ) -> xr.Dataset:
        """Reject the points that an LED could not have reached from its last good point."""
        return xneuro.led_speed_filter(self._obj, max_speed, pixels_per_metre=pixels_per_metre)

    @_with_help_of("xneuro")
    def led_swap_filter(self, swap_rule: Literal["zero", "skip"] = "zero") -> xr.Dataset:
        """Undo the frames in which the tracker took the big LED for the small one."""
        return xneuro.led_swap_filter(self._obj, swap_rule)

    @_with_help_of("xneuro")
    def notch(
        self,
        frequency: float | Sequence[float],
        *,
        width: float = 1.0,
        harmonics: bool | int = False,
    ) -> Any:
        """Remove a narrow line, such as mains hum, without shifting the phase of the rest."""
        return xneuro.notch(self._obj, frequency, width=width, harmonics=harmonics)

    @_with_help_of("xneuro.plot")
    def plot(
        self,
        *,
        group: str | None = None,
        channels: str | int | Iterable[str | int] | None = None,
        start: float | None = None,
        stop: float | None = None,
        events: Any = None,
        spikes: Any = None,
        cluster: int | None = None,
        pulses: Any = None,
        clock_map: ClockMap | None = None,
    ) -> Figure:
        """Draw the plot that suits a dataset, an array or a tree."""
        from xneuro.plot import plot

        return plot(
            self._obj,
            group=group,
            channels=channels,
            start=start,
            stop=stop,
            events=events,
            spikes=spikes,
            cluster=cluster,
            pulses=pulses,
            clock_map=clock_map,
        )

    @_with_help_of("xneuro")
    def process_position(
        self,
        max_speed: float = 5,
        box_car: float = 0.2,
        acceleration_box_car: int = 5,
        swap_rule: Literal["zero", "skip"] = "zero",
        units: Literal["cm", "pixels"] = "cm",
        *,
        leds: str | Sequence[str] | None = None,
        bearing: float | None = None,
        pixels_per_metre: float | None = None,
    ) -> xr.Dataset:
        """Turn tracked LEDs into the animal's position, direction, speed and acceleration."""
        return xneuro.process_position(
            self._obj,
            max_speed,
            box_car,
            acceleration_box_car,
            swap_rule,
            units,
            leds=leds,
            bearing=bearing,
            pixels_per_metre=pixels_per_metre,
        )

    @_with_help_of("xneuro")
    def psd(
        self,
        window_length: float | None = None,
        *,
        overlap: float = 0.5,
        low: float | None = None,
        high: float | None = None,
        decibels: bool = False,
    ) -> Any:
        """Estimate the power spectral density of all that was recorded, by Welch's method."""
        return xneuro.psd(
            self._obj, window_length, overlap=overlap, low=low, high=high, decibels=decibels
        )

    @_with_help_of("xneuro")
    def rate_map(
        self,
        spikes: str | xr.DataTree | xr.Dataset | xr.DataArray | None = None,
        *,
        over: str = "xy",
        bin_size: float | None = None,
        smoothing: float | None = None,
        min_speed: float = 0.0,
        extent: Sequence[float] | None = None,
    ) -> xr.Dataset:
        """Give each cluster's firing rate in each bin of place or of head direction."""
        return xneuro.rate_map(
            self._obj,
            spikes,
            over=over,
            bin_size=bin_size,
            smoothing=smoothing,
            min_speed=min_speed,
            extent=extent,
        )

    @_with_help_of("xneuro")
    def rcs_band_power(
        self,
        low: float,
        high: float,
        times: ArrayLike | None = None,
        *,
        fft_size: int | None = None,
        window: int | None = None,
        interval: float | None = None,
        gain_trim: float | None = None,
    ) -> Any:
        """Compute the power that a Medtronic Summit RC+S would have reported for a band."""
        return xneuro.rcs_band_power(
            self._obj,
            low,
            high,
            times,
            fft_size=fft_size,
            window=window,
            interval=interval,
            gain_trim=gain_trim,
        )

    @_with_help_of("xneuro")
    def resample(
        self,
        rate: float | None = None,
        *,
        like: xr.Dataset | xr.DataArray | xr.DataTree | None = None,
    ) -> Any:
        """Change the sampling rate, with a filter against aliasing."""
        return xneuro.resample(self._obj, rate, like=like)

    @_with_help_of("xneuro")
    def retime(self, clock_map: ClockMap) -> Any:
        """Express a recording's `time`, and its other instants, on another device's clock."""
        return xneuro.retime(self._obj, clock_map)

    @_with_help_of("xneuro")
    def select_stages(self, stages: str | int | Iterable[str | int]) -> Any:
        """Keep the epochs of some stages that are not marked bad, at their true times."""
        return xneuro.select_stages(self._obj, stages)

    @_with_help_of("xneuro")
    def sleep_statistics(
        self,
        definition: str = "yasa",
        *,
        onset_rule: int = 1,
        lights_off: float | None = None,
        lights_on: float | None = None,
    ) -> xr.Dataset:
        """Summarise a night's scores, in minutes and percent."""
        return xneuro.sleep_statistics(
            self._obj, definition, onset_rule=onset_rule, lights_off=lights_off, lights_on=lights_on
        )

    @_with_help_of("xneuro")
    def spectrogram(
        self,
        epoch_length: float = 30.0,
        window_length: float | None = None,
        *,
        step: float | None = None,
        overlap: float = 0.5,
        low: float | None = None,
        high: float | None = None,
        decibels: bool | None = None,
        preset: Literal["danalyzer"] | None = None,
    ) -> Any:
        """Estimate the power spectral density of each epoch, by Welch's method."""
        return xneuro.spectrogram(
            self._obj,
            epoch_length,
            window_length,
            step=step,
            overlap=overlap,
            low=low,
            high=high,
            decibels=decibels,
            preset=preset,
        )

    @_with_help_of("xneuro")
    def to_edf(
        self,
        path: str | os.PathLike[str],
        events: xr.Dataset | xr.DataTree | None = None,
        *,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Write signals to an EDF+ or BDF+ file, with events and sleep stages as annotations."""
        xneuro.to_edf(self._obj, path, events, overwrite=overwrite, storage_options=storage_options)

    @_with_help_of("xneuro")
    def to_mne(
        self,
        events: Any = None,
        *,
        group: str | None = None,
        channel_types: str | Mapping[str, str] | None = None,
        preload: bool = True,
    ) -> Any:
        """See `xneuro.to_mne`."""
        return xneuro.to_mne(
            self._obj, events, group=group, channel_types=channel_types, preload=preload
        )

    @_with_help_of("xneuro")
    def to_nwb(
        self,
        path: str | os.PathLike[str],
        *,
        timezone: str | datetime.tzinfo | None = None,
        subject: Mapping[str, Any] | None = None,
        start_time: str | datetime.datetime | None = None,
        location: str | Mapping[str, str] = "unknown",
        metadata: Mapping[str, Any] | None = None,
        integers: bool = True,
        identifying: bool = False,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Write a recording to an NWB file, a block at a time."""
        xneuro.to_nwb(
            self._obj,
            path,
            timezone=timezone,
            subject=subject,
            start_time=start_time,
            location=location,
            metadata=metadata,
            integers=integers,
            identifying=identifying,
            overwrite=overwrite,
            storage_options=storage_options,
        )

    @_with_help_of("xneuro")
    def to_pynapple(self) -> Any:
        """See `xneuro.to_pynapple`."""
        return xneuro.to_pynapple(self._obj)

    @_with_help_of("xneuro")
    def to_spikeinterface(
        self,
        *,
        group: str | None = None,
        recording: Any = None,
        unsorted: bool = False,
        **open_options: Any,
    ) -> Any:
        """Give a signal to SpikeInterface as a lazy recording, or spikes as a sorting."""
        return xneuro.to_spikeinterface(
            self._obj, group=group, recording=recording, unsorted=unsorted, **open_options
        )

    @_with_help_of("xneuro")
    def to_yasa(self) -> Any:
        """Give sleep scores to YASA, by name and not by code."""
        return xneuro.to_yasa(self._obj)

    @_with_help_of("xneuro")
    def to_zarr(
        self,
        store: str | os.PathLike[str] | Store,
        *,
        group: str | None = None,
        raw: bool = False,
        write_time: bool = False,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Write a dataset or tree to Zarr, block by block, on a dask cluster if there is one."""
        xneuro.to_zarr(
            self._obj,
            store,
            group=group,
            raw=raw,
            write_time=write_time,
            overwrite=overwrite,
            storage_options=storage_options,
        )

    @_with_help_of("xneuro.viewer")
    def view(self, *, height: int = 600) -> Any:
        """Scroll through a recording in Jupyter."""
        from xneuro.viewer import view

        return view(self._obj, height=height)

    @_with_help_of("xneuro")
    def write_scores(
        self,
        path: str | os.PathLike[str],
        *,
        labels: Mapping[str | int, str | int] | None = None,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Write scores as text, or as danalyzer's `sleepstages` file."""
        xneuro.write_scores(
            self._obj, path, labels=labels, overwrite=overwrite, storage_options=storage_options
        )


xr.register_dataset_accessor("neuro")(NeuroAccessor)
xr.register_dataarray_accessor("neuro")(NeuroAccessor)
xr.register_datatree_accessor("neuro")(NeuroAccessor)
