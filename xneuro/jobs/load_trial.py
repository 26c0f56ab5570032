"""An Axona trial ready for analysis, as mTint's `load_trial` gives it."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.files.sources import locate
from xneuro.core.lazy.chunking import PREFERRED, chunk_dataset
from xneuro.core.lazy.groups import Groups
from xneuro.core.lazy.options import Options
from xneuro.core.model import roles
from xneuro.core.model.attributes import with_history
from xneuro.core.model.main_group import is_part_of
from xneuro.core.model.recording import Recording
from xneuro.core.model.row_numbers import POSITION_INDEX, guard_tree_selection
from xneuro.core.time.clock import Clock
from xneuro.core.time.index import clock_of
from xneuro.core.time.intervals import merged
from xneuro.formats import axona
from xneuro.formats.axona.header import Header
from xneuro.ops._shared.removal import remove_intervals
from xneuro.ops.discard import intervals_of
from xneuro.ops.position.process_position import process_position

_USUAL_FRAME_RATE = 50.0


def load_trial(
    source: Any,
    *,
    tetrodes: int | Iterable[int] | None = None,
    waveforms: bool = False,
    cut: bool = True,
    position: bool = True,
    eeg: bool = False,
    egf: bool = False,
    eeg_range: bool = False,
    cut_suffix: str = "_",
    use_clu: bool = False,
    max_speed: float = 5,
    box_car: float = 0.2,
    acceleration_box_car: int = 5,
    swap_rule: Literal["zero", "skip"] = "zero",
    leds: str | Sequence[str] | None = None,
    header_overrides: Mapping[str, Any] | None = None,
    volts: bool = True,
    units: Literal["cm", "pixels"] = "cm",
    discard_minutes: Any = None,
    chunks: Any = PREFERRED,
    identifying: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.DataTree:
    """Open an Axona trial as one lazy tree, with its tracking processed.

    Parameters
    ----------
    source
        Any file of the trial: a path or an fsspec URL.
    tetrodes
        The numbers of the tetrodes to load. By default all; `[]` loads none.
    waveforms, cut
        Whether tetrodes have `waveform` and `cluster`. They always have `time` and
        `position_index`, the row of `position` at which each spike fell.
    position
        Whether to load the tracking: the raw LEDs beside the results of `process_position`.
    eeg, egf
        Whether to load the LFP at 250 Hz, and at 4800 Hz.
    eeg_range
        Add `eeg_range(channel)` to the LFP: its mean plus two standard deviations. Implies `eeg`.
    cut_suffix, use_clu
        Which sorting to read: `<stem><cut_suffix><n>.cut`, or KlustaKwik's `<stem>.clu.<n>`.
    max_speed
        In metres per second, although `speed` is in cm/s. A faster jump of an LED is rejected.
    box_car
        In seconds. Each LED's position is averaged over this time.
    acceleration_box_car
        In frames, unlike `box_car`. Acceleration is averaged over this many.
    swap_rule, leds, units
        As for `process_position`.
    header_overrides
        Values that replace those of the `.pos` header, such as `{"pixels_per_metre": 400}`.
    volts
        If false, LFP and waveforms are the stored counts, and their `gain` gives volts.
    discard_minutes
        Minutes to remove from every group after processing: a `(start, end)` tuple, or a list of
        them. Minute 0 is the first, and the end is exclusive. A lone number, or a NaN end, is that
        one minute: `[(2, 5), 8]` removes minutes 2, 3, 4 and 8. Spike times are read for this.
    chunks, identifying, storage_options
        As for `open_datatree`. With `chunks=None` the tracking is processed at once.

    Returns
    -------
    xarray.DataTree
        The groups `position`, `tetrode_<n>`, `eeg` and `egf`. Its attributes are `header` (the
        `.set`), `trial_start` and `trial_end` in seconds, and `absent`: the groups that were asked
        for and that the trial lacks.

    Examples
    --------
    >>> import tempfile
    >>> from xneuro.synthetic import axona_trial
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     trial = load_trial(axona_trial(folder, seconds=2), tetrodes=[1, 5])
    >>> sorted(trial.children), trial.attrs["absent"]
    (['position', 'tetrode_1'], ['tetrode_5'])
    """
    bounds = None if discard_minutes is None else _discarded_seconds(discard_minutes)
    located = locate(source, storage_options)
    recording = axona.describe(
        located,
        identifying=identifying,
        cut_suffix=cut_suffix,
        use_clu=use_clu,
        header_overrides=header_overrides,
    )
    asked = {"position": position, "eeg": eeg or eeg_range, "egf": egf}
    wanted = [name for name in asked if asked[name]] + _tetrode_groups(tetrodes, recording)
    # The tracking's header is needed either way, for the trial's end and the spikes' frames.
    groups = _open_groups(recording, str(located), ["position", *wanted], volts)
    track = groups.get("position")
    end = _find_trial_end(groups)
    absent = [whole for whole in wanted if not any(is_part_of(name, whole) for name in groups)]

    for name, group in groups.items():
        if "spike" in group.dims:
            group = _select_spike_variables(group, waveforms, cut, read_times=bounds is not None)
        if chunks is not None:
            group = chunk_dataset(group, chunks)
        if "spike" in group.dims:
            group = _with_position_index(group, track, chunks)
        elif eeg_range and "signal" in group:
            group = _with_eeg_range(group)
        groups[name] = group
    options = {
        "max_speed": max_speed,
        "box_car": box_car,
        "acceleration_box_car": acceleration_box_car,
        "swap_rule": swap_rule,
        "leds": leds,
        "units": units,
    }
    if position and track is not None:
        groups["position"] = _with_track(groups["position"], options)

    attrs = groups[""].attrs | {"trial_start": 0.0, "trial_end": end, "absent": absent}
    groups[""].attrs = with_history(
        attrs,
        "load_trial",
        groups=wanted,
        header_overrides=header_overrides,
        volts=volts,
        **options,
    )
    tree = xr.DataTree.from_dict({f"/{name}": group for name, group in groups.items()})
    if bounds is not None:
        # mTint keeps a sample at either bound, since each is labelled with the end of its period.
        inner = np.c_[np.nextafter(bounds[:, 0], np.inf), bounds[:, 1]]
        arguments = {"discard_minutes": bounds / 60}
        advice = "discard_minutes are the minutes to remove, not those to keep."
        tree = remove_intervals(tree, inner, "load_trial", arguments, advice=advice)
    if not position:
        return tree.drop_nodes("position", errors="ignore")
    return tree


def with_processed_position(obj: xr.Dataset | xr.DataTree, **options: Any) -> Any:
    """An opened recording with what `load_trial` adds: the track, and each spike's row in it.

    `options` are those of `process_position`. A recording without tracking comes back as it is.
    """
    if isinstance(obj, xr.Dataset):
        return _with_track(obj, options) if "led_xy" in obj else obj
    groups = {path: node.to_dataset() for path, node in obj.subtree_with_keys}
    track = groups.get("position")
    for path, group in groups.items():
        if "spike" in group.dims and track is not None:
            groups[path] = _with_position_index(group, track, dict(group.chunksizes) or None)
        else:
            groups[path] = with_processed_position(group, **options)
    return xr.DataTree.from_dict(groups, name=obj.name)


def _tetrode_groups(tetrodes: int | Iterable[int] | None, recording: Recording) -> list[str]:
    """The names of the groups that the `tetrodes` argument asks for."""
    if tetrodes is None:
        listed = (name for name, group in recording.groups.items() if getattr(group, "listed", 0))
        return [name for name in listed if name.startswith("tetrode_")]
    numbers = np.ravel(list(tetrodes) if isinstance(tetrodes, Iterable) else tetrodes)
    if len(numbers) and (numbers.dtype.kind not in "iu" or numbers.min() < 1):
        raise ValueError(f"tetrodes must be whole numbers from 1, not {tetrodes!r}")
    return [f"tetrode_{number}" for number in np.unique(numbers)]


def _open_groups(
    recording: Recording, source: str, names: list[str], volts: bool
) -> dict[str, xr.Dataset]:
    """The groups that the trial has among `names`. The root's name is empty."""
    chosen = {name: group for name, group in recording.groups.items() if name in names}
    opener = Groups(replace(recording, groups=chosen), source)
    tree = opener.tree(None, None, Options(mask_and_scale=bool(volts)))
    groups = {path.lstrip("/"): group for path, group in tree.items()}
    if "position" in groups and not volts:
        groups["position"] = opener.dataset("position", Options())
    return groups


def _find_trial_end(groups: Mapping[str, xr.Dataset]) -> float | None:
    """The trial's last second: from the tracking, or else the LFP, or else the `.set`."""

    def stated(name: str) -> list[float]:
        header = groups[name].attrs.get("header", {}) if name in groups else {}
        return [Header(header).number("duration", default=math.nan)]

    def last(variable: str) -> list[float]:
        clocks = (clock_of(group) for group in groups.values() if variable in group)
        return [float(clock.times([clock.size - 1])[0]) for clock in clocks if clock.size]

    ends = stated("position") + last("led_xy") + last("signal") + stated("")
    return next((end for end in ends if 0 < end < math.inf), None)


def _select_spike_variables(
    group: xr.Dataset, waveforms: bool, cut: bool, read_times: bool
) -> xr.Dataset:
    """A tetrode without the waveforms or the clusters that were not asked for."""
    if not waveforms:
        group = group.drop_dims(["sample", "channel"], errors="ignore")
    if not cut:
        group = group.drop_vars("cluster")
        group.attrs = {key: value for key, value in group.attrs.items() if "cluster" not in key}
    if read_times and "time" in group.coords:
        group.variables["time"].load()
    return group


def _with_track(position: xr.Dataset, options: Mapping[str, Any]) -> xr.Dataset:
    """The raw LEDs together with the results of `process_position`."""
    if "pixels_per_metre" not in {**position.attrs, **options}:
        raise ValueError(
            "The tracking does not state its scale. "
            "Pass header_overrides={'pixels_per_metre': ...}."
        )
    track = process_position(position, **options)
    variables = dict(track.data_vars.variables)
    if options.get("leds") is not None:
        jumpy = xr.DataArray(variables["jumpy"], {"led": track["led"].values})
        variables["jumpy"] = jumpy.reindex(led=position["led"].values, fill_value=False).variable
    return position.assign(variables).assign_attrs(track.attrs)


def _with_position_index(
    spikes: xr.Dataset, position: xr.Dataset | None, chunks: Any
) -> xr.Dataset:
    """`spikes` with the row of `position` at which each fell. It is lazy if chunked."""
    if "time" not in spikes.coords:
        return spikes
    clock = Clock.regular(_USUAL_FRAME_RATE, 0) if position is None else clock_of(position)
    time = spikes["time"].variable
    if chunks is not None:
        # The `time` coordinate is kept out of dask, so arithmetic on it would read the whole file.
        time_alone = xr.Dataset({"spike_time": time})
        time = chunk_dataset(time_alone, dict(spikes.chunksizes) or chunks)["spike_time"].variable
    if clock.equals(Clock.regular(clock.rate, clock.size, first=1)):
        # In floating point, as mTint has it. Exact arithmetic differs on the edge of a frame.
        rows = np.ceil(time.data * clock.rate).astype(np.int64) - 1
    else:
        rows = xr.apply_ufunc(
            clock.searchsorted, time, dask="parallelized", output_dtypes=[np.int64]
        ).data
    guard_tree_selection()
    marks = roles.row_number("position").attrs
    return spikes.assign_coords({POSITION_INDEX: (time.dims, rows, marks)})


def _with_eeg_range(lfp: xr.Dataset) -> xr.Dataset:
    """`lfp` with each channel's mean plus two standard deviations, as mTint gives it."""
    values = lfp["signal"].variable.astype(np.float64)
    spread = values.mean("time") + 2 * values.std("time", ddof=1)
    return lfp.assign(eeg_range=(spread.dims, spread.data, values.attrs))


def _discarded_seconds(minutes: Any) -> NDArray[np.float64]:
    """The sorted, separate intervals that `discard_minutes` stands for."""
    try:
        items = list(minutes) if np.iterable(minutes) else [minutes]
        flat_pair = len(items) == 2 and not any(map(np.iterable, items))
        if flat_pair and (isinstance(minutes, tuple) or not _is_given(items[1])):
            items = [items]
        rows = []
        for item in items:
            start, end = (np.ravel(item)[0], None) if np.size(item) == 1 else item
            rows.append((start, end if _is_given(end) else start + 1))
        bounds = intervals_of(rows)
    except (TypeError, ValueError):
        raise ValueError(
            "discard_minutes must list minutes and (start, end) pairs that do not end before they "
            f"start, not {minutes!r}"
        ) from None
    # 8 + 1/60 minutes is meant as 481 s exactly, whatever rounding made of it.
    return merged(np.round(bounds * 60, 9))


def _is_given(end: Any) -> bool:
    """Whether the end of a pair of minutes is there. None and NaN stand for one minute."""
    return end is not None and not (isinstance(end, Real) and math.isnan(end))
