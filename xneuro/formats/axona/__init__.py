"""Axona dacqUSB trials: a set of files with one stem."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from xneuro.core.errors import FormatError
from xneuro.core.files.sources import Source
from xneuro.core.model.recording import Family, Group, Recording
from xneuro.formats.axona import events, lfp, position, raw, tetrodes
from xneuro.formats.axona.clusters import ClusterChoice, find_clusters
from xneuro.formats.axona.trial import Trial, extension_by_content

__all__ = ["describe", "recognises"]


def recognises(source: Source) -> bool:
    return source.file is not None and extension_by_content(source.file) is not None


def describe(
    source: Source,
    *,
    identifying: bool = False,
    cut_suffix: str = "_",
    use_clu: bool = False,
    header_overrides: Mapping[str, Any] | None = None,
    position_from_bin: bool = False,
) -> Recording:
    trial = Trial(source, identifying)
    overrides = position.checked_overrides(header_overrides)
    files = trial.files
    groups: dict[str, Group | Family] = {}
    for kind in ("eeg", "egf"):
        if trial.slots(kind):
            groups[kind] = Family(partial(lfp.groups, trial, kind))
    if "bin" in files:
        groups["raw"] = Group(partial(raw.describe, trial), raw.CHANNELS)
    if position_from_bin:
        if "bin" not in files:
            raise FormatError(f"{source}: position_from_bin needs a .bin, and the trial has none")
        groups["position"] = Group(partial(position.describe_bin, trial, overrides))
    elif "pos" in files:
        groups["position"] = Group(partial(position.describe, trial, overrides))

    choice = ClusterChoice(cut_suffix, use_clu)
    for number in trial.tetrodes():
        describe_tetrode = partial(tetrodes.describe, trial, number, choice)
        groups[f"tetrode_{number}"] = Group(describe_tetrode, tetrodes.channel_names(number))
    unread = trial.unread()
    for number, file in find_clusters(trial, choice).items():
        if str(number) not in files:
            # Clusters without their spikes' times are no part of the tree, unless asked for.
            named = file is trial.named
            alone = Group(partial(tetrodes.describe_clusters, file), listed=named)
            groups[f"tetrode_{number}"] = alone
            unread += [] if named else [file.name]

    if "inp" in files:
        groups["inputs"] = Group(partial(events.describe_inputs, trial))
    if "stm" in files:
        groups["stimulation"] = Group(partial(events.describe_stimulation, trial))

    attrs = {"source_format": "axona", **trial.attrs(trial.header)}
    return Recording(groups, attrs | ({"unread_files": unread} if unread else {}), trial.default)
