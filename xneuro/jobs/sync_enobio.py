"""Enobio EEG on the clock of a CED 1401."""

import os
from collections.abc import Iterable, Mapping
from typing import Any, Literal

import xarray as xr

from xneuro.api import open_dataset, open_datatree
from xneuro.core.files.sources import Source, locate
from xneuro.formats.enobio import names
from xneuro.ops.sync.clock_map import ClockMap
from xneuro.ops.sync.find_pulses import find_pulses
from xneuro.ops.sync.fit_clock_map import fit_clock_map, times_of
from xneuro.ops.sync.retime import retime
from xneuro.ops.sync.trains import period_of
from xneuro.ops.sync.zeeg import pulses_per_recording

_USUAL_REFERENCE = "ch25"
_ZEEG_FEWEST_PULSES = 16


def sync_enobio(
    folder: Any,
    reference: Any,
    *,
    tag: str | None = None,
    eeg_channel: str | int = 7,
    reference_channel: str | int | None = None,
    method: Literal["comb", "threshold", "zeeg"] = "comb",
    fit: Literal["line", "piecewise", "two_point"] | None = None,
    anchor: tuple[float, float] | None = None,
    offset: float | None = None,
    pulse_options: Mapping[str, Any] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    **open_options: Any,
) -> tuple[xr.Dataset, ClockMap]:
    """Open an Enobio experiment with its time on the clock of a CED 1401.

    Both devices recorded one train of pulses. If it is periodic and the EEG does not show its
    opening burst, this raises `ValueError` unless there is an `anchor` or an `offset`. The EEG is
    returned already retimed: use the map for other recordings, such as the stimulation files.

    Parameters
    ----------
    folder
        A folder of `.easy` or `.nedf` files, or one such file: a path or a URL.
    reference
        The 1401's `.smr`, `.smrx` or MATLAB export; or its pulse times, as for `fit_clock_map`.
    tag
        The experiment's tag, as for the `enobio` engine. By default the stimulation steps are left
        out if the files are named as NIC's trials are, and otherwise every file is used.
    eeg_channel
        The EEG channel that has the pulses: its name, or its number from 1.
    reference_channel
        The 1401's channel that has them: its number or its title. By default it is channel 25, or
        else the only level channel.
    method
        How pulses are found in the EEG, as for `find_pulses`.
    fit
        As `method` of `fit_clock_map`. The default is `"line"`, or `"two_point"` with `"zeeg"`.
    anchor, offset
        As for `fit_clock_map`. The source's time is the seconds since the first EEG sample.
    pulse_options
        Further keywords of `find_pulses`.
    storage_options
        Options of the filesystem, for both sources.
    **open_options
        As for `open_dataset`: `channels`, `units`, `group` and so on.

    Returns
    -------
    eeg : xarray.Dataset
        Lazy, with `time` in the 1401's seconds and the pauses between files as gaps.
    clock_map : ClockMap
        From the EEG's seconds to the 1401's.

    Examples
    --------
    >>> import tempfile, xneuro
    >>> from xneuro.synthetic import enobio_experiment
    >>> with tempfile.TemporaryDirectory() as place:
    ...     folder = enobio_experiment(place, trials=1, offset=0.4)
    ...     eeg, clock_map = xneuro.sync_enobio(folder, folder / "demo.smr")
    >>> round(float(eeg.time[0]), 2)
    0.4
    """
    source = locate(folder, storage_options)
    if tag is None and _has_trial_names(source):
        tag = ""
    targets = _reference_pulses(reference, reference_channel, storage_options)
    eeg = open_dataset(source, engine="enobio", tag=tag, **open_options)
    options = dict(pulse_options or {})
    if method == "comb":
        # With the period known, no rhythm of the device's own can be mistaken for the train.
        options.setdefault("period", period_of(times_of(targets, "reference")))
    pulses = _eeg_pulses(source, tag, eeg_channel, method, options)
    if fit is None and method == "zeeg":
        fit = "two_point"
    clock_map = fit_clock_map(pulses, targets, fit or "line", anchor=anchor, offset=offset)
    return retime(eeg, clock_map), clock_map


def _has_trial_names(source: Source) -> bool:
    """Whether `source` is a folder whose files are named as NIC names an experiment's trials."""
    if source.file is not None:
        return False
    return bool(names.experiment(names.recordings(source.folder), ""))


def _eeg_pulses(
    source: Source, tag: str | None, channel: str | int, method: Any, options: Mapping[str, Any]
) -> xr.DataArray:
    """Find the pulses in one channel of the EEG, and refuse if there are none."""
    # Without dask, the choice of one channel reaches the reader.
    eeg = open_dataset(source, engine="enobio", tag=tag, chunks=None)
    name = _channel_name(source, eeg["channel"].values.tolist(), channel)
    pulses = find_pulses(eeg, method, channel=name, **options)
    if method == "zeeg":
        counts = pulses_per_recording(eeg["signal"], pulses.values)
        pulses = pulses[counts >= _ZEEG_FEWEST_PULSES]
    if len(pulses) < 2:
        message = f"{source}: no train of pulses was found in channel {name}. Check eeg_channel=."
        if method == "comb":
            message += " Pulses at random intervals need method='threshold'."
        raise ValueError(message)
    return pulses


def _channel_name(source: Source, channels: list[str], channel: str | int) -> str:
    """The name of an EEG channel that is given by name, or by its number from 1."""
    if channel in channels:
        return str(channel)
    if str(channel).isdecimal() and 1 <= int(channel) <= len(channels):
        return channels[int(channel) - 1]
    raise ValueError(
        f"{source}: there is no EEG channel {channel!r}. Give a number from 1 to "
        f"{len(channels)}, or one of: {', '.join(channels)}"
    )


def _reference_pulses(
    reference: Any, channel: str | int | None, storage_options: Mapping[str, Any] | None
) -> Any:
    """The pulses in a 1401's file. A reference that is not a file is returned as it is."""
    is_file = isinstance(reference, str | os.PathLike) or hasattr(reference, "read")
    if not is_file:
        return reference
    source = locate(reference, storage_options)
    tree = open_datatree(source, engine="spike2", chunks=None)
    groups = {key: node.to_dataset() for key, node in tree.children.items()}
    events = {key: group for key, group in groups.items() if "event" in group.dims}

    name = _reference_name(channel)
    found = [group for key, group in events.items() if name in (key, group.attrs.get("title"))]
    if not found and channel is None:
        found = [group for group in events.values() if "rise" in group["label"].values]
    if len(found) == 1:
        is_pulse = found[0]["label"].values != "fall"
        return found[0].isel(event=is_pulse).drop_vars("value")

    problem = "there is no channel 25, and not exactly one level channel"
    if channel is not None:
        pulses = _waveform_pulses(groups.values(), name)
        if pulses is not None:
            return pulses
        problem = f"{channel!r} does not name exactly one channel"
    known = [f"{key} ({group.attrs.get('title', '')})" for key, group in events.items()]
    raise ValueError(
        f"{source}: {problem}. Give the number of the channel with the pulses as "
        f"reference_channel=. The event channels are: {', '.join(known) or 'none'}"
    )


def _reference_name(channel: str | int | None) -> str:
    """The title or the group name, such as `ch25`, that the user means by `channel`."""
    if channel is None:
        return _USUAL_REFERENCE
    if str(channel).isdecimal():
        return f"ch{channel}"
    return str(channel)


def _waveform_pulses(groups: Iterable[xr.Dataset], name: str) -> xr.DataArray | None:
    """The rising edges of the waveform channel with that title or number, if there is one."""
    signals = [group for group in groups if "signal" in group]
    for group in signals:
        for place in range(group.sizes["channel"]):
            wave = group.isel(channel=place)
            if name in (wave["channel"].item(), f"ch{wave['number'].item()}"):
                pulses = find_pulses(wave, "threshold")
                return pulses.copy(data=pulses.values + wave["time_offset"].item())
    return None
