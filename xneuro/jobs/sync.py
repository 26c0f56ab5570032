"""Enobio EEG on the clock of a CED 1401."""

import os
from collections.abc import Iterable, Mapping
from typing import Any, Literal

import xarray as xr

from xneuro.api import open_dataset, open_datatree
from xneuro.core.sources import Source, locate
from xneuro.formats.enobio import names
from xneuro.ops.sync import ClockMap, find_pulses, fit_clock_map, retime
from xneuro.ops.sync.fitting import times_of
from xneuro.ops.sync.pulses import pulses_per_recording
from xneuro.ops.sync.seeding import period_of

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
    opening burst, this raises `ValueError` unless there is an `anchor` or an `offset`.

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
    """
    source = locate(folder, storage_options)
    if (
        tag is None
        and source.file is None
        and names.experiment(names.recordings(source.folder), "")
    ):
        tag = ""
    targets = _reference_pulses(reference, reference_channel, storage_options)
    eeg = open_dataset(source, engine="enobio", tag=tag, **open_options)
    options = dict(pulse_options or {})
    if method == "comb":
        # With the period known, no rhythm of the device's own can pass for the train.
        options.setdefault("period", period_of(times_of(targets, "reference")))
    pulses = _eeg_pulses(source, tag, eeg_channel, method, options)
    fit = fit or ("two_point" if method == "zeeg" else "line")
    clock_map = fit_clock_map(pulses, targets, fit, anchor=anchor, offset=offset)
    return retime(eeg, clock_map), clock_map


def _eeg_pulses(
    source: Source, tag: str | None, channel: str | int, method: Any, options: Mapping[str, Any]
) -> xr.DataArray:
    # Without dask, the choice of one channel reaches the reader.
    eeg = open_dataset(source, engine="enobio", tag=tag, chunks=None)
    channels = eeg["channel"].values.tolist()
    if channel not in channels:
        if not str(channel).isdecimal() or not 1 <= int(channel) <= len(channels):
            raise ValueError(
                f"{source}: there is no EEG channel {channel!r}. Give a number from 1 to "
                f"{len(channels)}, or one of: {', '.join(channels)}"
            )
        channel = channels[int(channel) - 1]
    pulses = find_pulses(eeg, method, channel=str(channel), **options)
    if method == "zeeg":
        pulses = pulses[pulses_per_recording(eeg, pulses.values) >= _ZEEG_FEWEST_PULSES]
    if len(pulses) < 2:
        raise ValueError(
            f"{source}: no train of pulses was found in channel {channel}. Is it the right channel?"
            + (" Pulses at random intervals need method='threshold'" if method == "comb" else "")
        )
    return pulses


def _reference_pulses(
    reference: Any, channel: str | int | None, storage_options: Mapping[str, Any] | None
) -> Any:
    if not isinstance(reference, str | os.PathLike) and not hasattr(reference, "read"):
        return reference
    source = locate(reference, storage_options)
    tree = open_datatree(source, engine="spike2", chunks=None)
    groups = {key: node.to_dataset() for key, node in tree.children.items()}
    events = {key: group for key, group in groups.items() if "event" in group.dims}
    name = _USUAL_REFERENCE if channel is None else str(channel)
    name = f"ch{name}" if name.isdecimal() else name
    found = [group for key, group in events.items() if name in (key, group.attrs.get("title"))]
    if not found and channel is None:
        found = [group for group in events.values() if "rise" in group["label"].values]
    if len(found) == 1:
        return found[0].isel(event=found[0]["label"].values != "fall").drop_vars("value")
    if channel is not None and (pulses := _wave_pulses(groups.values(), name)) is not None:
        return pulses
    known = [f"{key} ({group.attrs.get('title', '')})" for key, group in events.items()]
    fault = "no one level channel" if channel is None else f"no one channel {channel!r}"
    raise ValueError(
        f"{source}: there is {fault}; choose the reference channel by number. "
        f"The event channels are: {', '.join(known) or 'none'}"
    )


def _wave_pulses(groups: Iterable[xr.Dataset], name: str) -> xr.DataArray | None:
    """The rising edges of the waveform of that title or number, if there is one."""
    for group in (group for group in groups if "signal" in group):
        for place in range(group.sizes["channel"]):
            wave = group.isel(channel=place)
            if name in (wave["channel"].item(), f"ch{wave['number'].item()}"):
                pulses = find_pulses(wave, "threshold")
                return pulses.copy(data=pulses.values + wave["time_offset"].item())
    return None
