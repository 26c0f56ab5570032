"""Opening one group of a recording as a dataset, or several as a tree."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from xneuro.core.errors import FormatError, no_data_warnings, warn
from xneuro.core.lazy.datasets import build_dataset
from xneuro.core.lazy.finding import Failures, GroupFinder, is_under, leaf_names
from xneuro.core.lazy.options import Options
from xneuro.core.model.main_group import with_main_group
from xneuro.core.model.recording import Contents, Group, Recording
from xneuro.core.time import intervals
from xneuro.core.time.time_zero import share_time_zero, time_zero_attrs


class Groups:
    """Opens the groups of one recording. `source` names the recording in messages."""

    def __init__(self, recording: Recording, source: str) -> None:
        self.source = source
        self._recording = recording
        self._finder = GroupFinder(recording, source)

    def dataset(self, name: str | None, options: Options) -> xr.Dataset:
        """The group of that name, or else the one that the user most likely means."""
        if name is None:
            name = self._choose_group(options.channels)
        else:
            name = self._finder.true_name(name)
        group = self._finder.group_or_parts(name).get(name)
        if group is None:
            raise self._finder.no_such_group(name)
        self._require_channels(options.channels, {name: group})
        dataset = self._build(group, options)
        self._note_source(dataset)
        return dataset

    def tree(
        self, root: str | None, patterns: Sequence[str] | None, options: Options
    ) -> dict[str, xr.Dataset]:
        """The datasets by path: of all groups, or of those under `root` that match `patterns`.

        A damaged group is left out with a warning, unless the user asked for it by name.
        """
        root = self._finder.true_name(root or "")
        failures: Failures = {}
        if patterns is not None:
            groups = self._finder.matching([f"{root}/{pattern}" for pattern in patterns])
        elif root:
            groups = self._finder.matching([root])
        else:
            groups = self._finder.all_groups(failures)
        self._require_channels(options.channels, groups)

        asked_for = {root, *(patterns or ())}
        datasets = {}
        for name, group in groups.items():
            own_options = _options_for(group, options)
            if own_options is None:
                continue
            try:
                datasets[name] = self._build(group, own_options)
            except FormatError as error:
                if name in asked_for:
                    raise
                failures[name] = error
        _report_failures(failures, datasets)

        if "" not in datasets:
            datasets[""] = self._empty_root()
        for dataset in datasets.values():
            self._note_source(dataset)
        return _by_path(datasets, root)

    def _note_source(self, dataset: xr.Dataset) -> None:
        """Record the path in the encodings, as xarray's own engines do. Plots take it as title."""
        dataset.encoding["source"] = self.source
        for name in dataset.data_vars:
            dataset.variables[name].encoding["source"] = self.source

    def _empty_root(self) -> xr.Dataset:
        """The root of a tree, which holds only the recording's attributes."""
        attrs = with_main_group(self._recording.attrs, self._recording.main)
        return build_dataset(Contents(attrs=attrs))

    def _build(self, group: Group, options: Options) -> xr.Dataset:
        if options.channels is not None and group.of_channels is not None:
            contents = group.of_channels(options.channels)
        else:
            contents = group.describe()
        time_zero = time_zero_attrs(self._recording.attrs)
        contents = replace(contents, attrs=time_zero | contents.attrs)
        dataset = build_dataset(contents, options)
        if not time_zero:
            return dataset  # The arrays of a Zarr store come back as they were saved.

        if intervals.has_point_times(dataset):
            recorded = self._when_recorded(contents)
            if len(recorded):
                dataset = intervals.with_intervals(dataset, recorded)
        return share_time_zero(dataset)

    def _when_recorded(self, contents: Contents) -> intervals.Intervals:
        """When some spikes or events were recorded: as stated, or else as the main signal shows.

        The result is empty if that is not known. No sample is read.
        """
        stated = contents.recorded_seconds
        if stated is not None and 0 < stated < math.inf:
            return np.array([[0.0, stated]])
        main = self._recording.main
        if main is None:
            return np.empty((0, 2))
        try:
            with no_data_warnings():
                parts = self._finder.group_or_parts(main).values()
                signals = [build_dataset(group.describe()) for group in parts]
        except (ValueError, OSError):
            signals = []  # Events open even if the samples are missing or damaged.
        return intervals.sampled_in_any(signals)

    def _choose_group(self, channels: Sequence[str] | None) -> str:
        """The group of the named file, else the one with `channels`, else the main or only one."""
        of_named_file = {}
        if self._recording.default is not None:
            of_named_file = self._finder.group_or_parts(self._recording.default)
        if channels and len(of_named_file) != 1:
            candidates = of_named_file or self._finder.groups_with_channels()
            return self._group_holding(channels, candidates)

        names = list(of_named_file) or self._main_or_all_names()
        if not names:
            raise FormatError(f"{self.source}: the recording holds no data")
        if len(names) > 1:
            raise ValueError(
                f"{self.source}: choose a group with group=, or use open_datatree. "
                f"The groups are: {', '.join(self._finder.names_to_offer())}"
            )
        return names[0]

    def _main_or_all_names(self) -> list[str]:
        """The main group or its parts. Without one, enough groups to tell if there is a choice."""
        if self._recording.main is not None:
            parts = self._finder.group_or_parts(self._recording.main)
            if parts:
                return list(parts)
        names = leaf_names(self._finder.groups_at_hand())
        if len(names) > 1:
            return names
        return leaf_names(self._finder.all_groups(failures={}))

    def _group_holding(self, channels: Sequence[str], candidates: Mapping[str, Group]) -> str:
        """The one group that has all of `channels`. If several do, the main group is chosen."""
        self._require_channels(channels, candidates)
        wanted = set(channels)
        with_all = [name for name, group in candidates.items() if wanted <= set(group.channels)]
        if self._recording.main in with_all:
            return self._recording.main
        if len(with_all) == 1:
            return with_all[0]
        with_some = [name for name, group in candidates.items() if wanted & set(group.channels)]
        raise ValueError(
            f"{self.source}: the channels are in several groups ({', '.join(with_some)}). "
            "Choose one with group=, or use open_datatree."
        )

    def _require_channels(self, wanted: Sequence[str] | None, groups: Mapping[str, Group]) -> None:
        known = dict.fromkeys(name for group in groups.values() for name in group.channels)
        unknown = [name for name in wanted or () if name not in known]
        if unknown:
            raise ValueError(
                f"{self.source}: there is no channel {', '.join(map(repr, unknown))} in "
                f"{', '.join(groups)}. The channels are: {', '.join(known) or 'none'}"
            )


def _options_for(group: Group, options: Options) -> Options | None:
    """`options` with only the channels of `group`, or None if none of its channels is wanted."""
    if options.channels is None or not group.channels:
        return replace(options, channels=None)
    own_channels = [channel for channel in options.channels if channel in group.channels]
    if not own_channels:
        return None
    return replace(options, channels=own_channels)


def _report_failures(failures: Failures, datasets: Mapping[str, xr.Dataset]) -> None:
    """Warn about each group that was left out. If no data is left, raise the first error."""
    has_data = any(dataset.variables for dataset in datasets.values())
    if failures and not has_data:
        first_error = next(iter(failures.values()))
        raise FormatError(str(first_error))
    for name, error in failures.items():
        warn(f"{str(error).rstrip('.')}. Group {name!r} is left out")


def _by_path(datasets: Mapping[str, xr.Dataset], root: str) -> dict[str, xr.Dataset]:
    """The datasets under `root`, by their path from it. Parents come before their children."""

    def depth(name: str) -> int:
        return len(name.split("/")) if name else 0

    by_path = {}
    for name in sorted(datasets, key=depth):
        if is_under(name, root):
            path = "/" + name.removeprefix(root).strip("/")
            by_path[path] = datasets[name]
    return by_path
