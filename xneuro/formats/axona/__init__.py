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
    """Whether the named file begins as one of Axona's files does."""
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
    """The groups of the trial that `source` belongs to. `AxonaBackend` describes the options."""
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
            raise FormatError(
                f"{source}: the trial has no .bin file. Leave out position_from_bin=."
            )
        groups["position"] = Group(partial(position.describe_bin, trial, overrides))
    elif "pos" in files:
        groups["position"] = Group(partial(position.describe, trial, overrides))

    spike_groups, unread_cuts = _find_spike_groups(trial, ClusterChoice(cut_suffix, use_clu))
    groups |= spike_groups
    if "inp" in files:
        groups["inputs"] = Group(partial(events.describe_inputs, trial))
    if "stm" in files:
        groups["stimulation"] = Group(partial(events.describe_stimulation, trial))

    attrs = {"source_format": "axona", **trial.attrs(trial.header)}
    unread = trial.unread() + unread_cuts
    if unread:
        attrs["unread_files"] = unread
    return Recording(groups, attrs, trial.default)


def _find_spike_groups(trial: Trial, choice: ClusterChoice) -> tuple[dict[str, Group], list[str]]:
    """The group of each tetrode, and the names of the cuts that have no tetrode file."""
    groups = {}
    for number in trial.tetrodes():
        describe_tetrode = partial(tetrodes.describe, trial, number, choice)
        groups[f"tetrode_{number}"] = Group(describe_tetrode, tetrodes.channel_names(number))

    unread = []
    for number, file in find_clusters(trial, choice).items():
        if str(number) in trial.files:
            continue
        # Clusters without their spike times are left out of the tree, unless the user named them.
        is_named = file is trial.named
        describe_cut = partial(tetrodes.describe_clusters, file)
        groups[f"tetrode_{number}"] = Group(describe_cut, listed=is_named)
        if not is_named:
            unread.append(file.name)
    return groups, unread
