"""Joining a patient's RC+S sessions along time."""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xneuro.core.errors import warn
from xneuro.core.lazy.chunking import chunk_time
from xneuro.core.model import rcs_fft
from xneuro.core.model.attributes import with_history
from xneuro.core.model.recording import in_order
from xneuro.core.time import intervals
from xneuro.core.time.clock import Clock
from xneuro.core.time.index import clock_of, time_coordinates
from xneuro.ops._shared.inputs import time_first

_LABELLING_ATTRS = ("fft_size", "bin_width", "window", "key", "contacts", "timing", "history")
"""Groups are joined only if these attributes agree."""

_Piece = tuple[str, xr.Dataset]
"""The name of a session, and one of its groups."""


def join_sessions(sessions: xr.DataTree) -> xr.DataTree:
    """Join the RC+S sessions that have the same sensing settings along `time`.

    The pauses between sessions become gaps. Nothing is read. Two devices are never joined.

    Parameters
    ----------
    sessions
        The tree of a folder of sessions, from `open_datatree`.

    Returns
    -------
    DataTree
        A tree like that of one session. A stream whose rate, contacts, gains, filters or bands
        changed has a group for each setting: `time_domain_1`, `time_domain_2` and so on. The events
        and the stimulation logs are joined too. The attribute `sessions` of each group names its
        sources. With several devices, there is such a tree below `device_1`, `device_2` and so on.

    Examples
    --------
    >>> import tempfile, xneuro
    >>> from xneuro.synthetic import rcs_session
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     for name, start in {"morning": 0, "noon": 3600}.items():
    ...         _ = rcs_session(folder, name, seconds=2, packet_loss=0, start=start)
    ...     joined = xneuro.join_sessions(xneuro.open_datatree(folder))
    >>> xneuro.find_gaps(joined["time_domain"].dataset).duration.values.tolist()
    [3598.0]
    """
    by_device = _sort_by_device(sessions)
    groups = {"/": xr.Dataset(attrs=with_history(sessions.attrs, "join_sessions"))}
    for device, streams in by_device.items():
        folder = ""
        if len(by_device) > 1:
            folder = f"{device}/"
            groups[device] = xr.Dataset(attrs=groups["/"].attrs | {"device": device})
        for stream, pieces in streams.items():
            batches = list(_batch_joinable(pieces))
            for name, batch in zip(in_order(stream, len(batches)), batches, strict=True):
                groups[folder + name] = _join(batch).assign_attrs(device=device)
    return xr.DataTree.from_dict(groups)


def _sort_by_device(sessions: xr.DataTree) -> dict[str, dict[str, list[_Piece]]]:
    """The groups of each stream of each device."""
    nodes = sessions.children if isinstance(sessions, xr.DataTree) else {}
    if not nodes or not all("device" in node.attrs and not node.dims for node in nodes.values()):
        raise ValueError(
            "join_sessions takes a tree with a child for each RC+S session. Pass the result of "
            "xneuro.open_datatree for a folder that holds several sessions."
        )
    if len({group.attrs.get("start_time") for group in sessions.leaves}) > 1:
        raise ValueError(
            "These sessions count their times from different starts, so they cannot be joined. "
            "Put them into one folder, and open that folder."
        )
    by_device: dict[str, dict[str, list[_Piece]]] = defaultdict(lambda: defaultdict(list))
    for session_name, node in nodes.items():
        for name, group in node.children.items():
            if "time" in group.coords and group["time"].size:
                stream = re.sub(r"_\d+$", "", name)
                by_device[node.attrs["device"]][stream].append((session_name, group.to_dataset()))
    return by_device


def _batch_joinable(pieces: list[_Piece]) -> Iterator[list[_Piece]]:
    """The pieces of one stream in the order of time, in batches that have equal settings."""
    by_settings = defaultdict(list)
    for piece in sorted(pieces, key=lambda piece: _time_at(piece, 0)):
        by_settings[_describe_settings(piece[1])].append(piece)

    for alike in by_settings.values():
        if "time" not in alike[0][1].dims:
            yield alike
            continue
        batches: list[list[_Piece]] = []
        for piece in alike:
            earlier = [batch for batch in batches if _time_at(batch[-1], -1) < _time_at(piece, 0)]
            if earlier:
                earlier[0].append(piece)
                continue
            if batches:
                warn(
                    f"The sessions {batches[0][-1][0]} and {piece[0]} overlap in time, so they are "
                    "in separate groups. Check whether one is a copy of the other."
                )
            batches.append([piece])
        yield from batches


def _time_at(piece: _Piece, position: int) -> float:
    return float(piece[1].variables["time"][position])


def _describe_settings(group: xr.Dataset) -> str:
    """All that must agree for groups to be joined. It is text, because NaN differs from itself."""
    (along,) = group["time"].dims
    facts: list[Any] = [group.attrs.get(name) for name in _LABELLING_ATTRS]
    for name, variable in sorted(group.variables.items(), key=lambda item: str(item[0])):
        facts += [name, variable.dims, variable.attrs.get("units")]
        if along not in variable.dims:
            facts.append(variable.values.tolist())
    if along == "time":
        # A rate that was fitted to the ticks differs a little between sessions.
        facts.append(f"{clock_of(group).rate:.3g}")
    if "fft_size" in group.attrs:
        facts += _describe_fft_input(group.attrs.get("header", {}).get("SensingConfig") or {})
    return repr(facts)


def _describe_fft_input(sensing: dict[str, Any]) -> list[Any]:
    """The settings that scale the device's power and spectra, though no coordinate shows them."""
    fft = rcs_fft.decode_fft_config(sensing.get("fftConfig"))
    facts: list[Any] = [fft.get(rcs_fft.BAND_FORMATION)]
    for channel in sensing.get("timeDomainChannels") or ():
        if isinstance(channel, dict) and channel.get("sampleRate") in range(3):
            facts += [channel.get(name) for name in ("gain", "hpf", "lpf1", "lpf2")]
    return facts


def _join(pieces: list[_Piece]) -> xr.Dataset:
    """One group from successive ones with equal settings."""
    groups = [group for _, group in pieces]
    if "time" in groups[0].dims:
        joined = _join_samples(groups)
    else:
        joined = _join_logs(groups)
    attrs = _keep_shared([group.attrs for group in groups])
    if "sampling_rate" in groups[0].attrs:
        attrs["sampling_rate"] = clock_of(joined).rate
    attrs["sessions"] = list(dict.fromkeys(name for name, _ in pieces))
    joined.attrs = with_history(attrs, "join_sessions")
    return joined


def _join_samples(groups: Sequence[xr.Dataset]) -> xr.Dataset:
    """Unlike `xarray.concat`, this never builds the times, and never reads a lazy variable."""
    first = groups[0]
    clock = Clock.concat(clock_of(group) for group in groups)
    joined = first.drop_dims("time").assign_coords(time_coordinates(clock, first["time"].attrs))
    for name, variable in first.variables.items():
        if name == "time" or "time" not in variable.dims:
            continue
        variables = [group.variables[name] for group in groups]
        values = np.concatenate([time_first(item) for item in variables])
        all_attrs = [item.attrs for item in variables]
        attrs = _keep_shared(all_attrs) | rcs_fft.merge_fft_attrs(all_attrs)
        dims = ("time", *(dim for dim in variable.dims if dim != "time"))
        joined[name] = xr.Variable(dims, values, attrs).transpose(*variable.dims)
        chunk_time(joined, joined.variables[name].chunksizes["time"])
    return joined.set_coords(list(first.coords))


def _join_logs(groups: Sequence[xr.Dataset]) -> xr.Dataset:
    """Events of several sessions, which cover the time in which any of them was recording."""
    joined = xr.concat(groups, "event", data_vars="minimal", coords="minimal", compat="override")
    stated = [intervals.stated_intervals(group) for group in groups]
    known = [recorded for recorded in stated if recorded is not None]
    if known:
        joined = intervals.with_intervals(joined, intervals.merged(np.concatenate(known)))
    return joined.sortby("time")


def _keep_shared(all_attrs: Sequence[dict[Hashable, Any]]) -> dict[Any, Any]:
    """The attributes that are the same everywhere."""
    first, *others = all_attrs
    return {
        name: value
        for name, value in first.items()
        if all(repr(other.get(name)) == repr(value) for other in others)
    }
