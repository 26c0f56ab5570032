"""Which of a recording's groups to open."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase

import numpy as np
import xarray as xr

from xneuro.core.errors import FormatError, no_data_warnings, warn
from xneuro.core.lazy.datasets import Options, build_dataset
from xneuro.core.model.recording import Contents, Family, Group, Recording
from xneuro.core.time import intervals
from xneuro.core.time.time_zero import share_time_zero, time_zero_attrs


class Groups:
    """The groups of one recording. Each family is expanded at most once, and only if needed."""

    def __init__(self, recording: Recording, source: str) -> None:
        self._recording, self.source = recording, source
        self._expanded: dict[int, Mapping[str, Group | Family]] = {}

    def dataset(self, name: str | None, options: Options) -> xr.Dataset:
        """The group of that name, or else the one that the user most likely means."""
        name = self._choose(options.channels) if name is None else self._spelling(name)
        group = self._at(name).get(name)
        if group is None:
            raise self._no_such(name)
        self._require_channels(options.channels, {name: group})
        return self._build(group, options)

    def tree(
        self, root: str | None, patterns: Sequence[str] | None, options: Options
    ) -> dict[str, xr.Dataset]:
        """The datasets by path: of all groups, or those under `root` that match `patterns`."""
        root = self._spelling(root or "")
        failures: list[FormatError] = []
        if patterns is not None:
            groups = self._matching([f"{root}/{pattern}" for pattern in patterns])
        else:
            groups = self._matching([root]) if root else self._walk(lambda *_: True, failures)
        self._require_channels(options.channels, groups)

        datasets = {}
        for name, group in groups.items():
            chosen = None
            if options.channels is not None and group.channels:
                chosen = [channel for channel in options.channels if channel in group.channels]
                if not chosen:
                    continue
            try:
                datasets[name] = self._build(group, replace(options, channels=chosen))
            except FormatError as error:
                if name == root or name in (patterns or ()):
                    raise
                failures.append(FormatError(f"{error}. Group {name!r} is left out"))
        if failures and not any(dataset.variables for dataset in datasets.values()):
            raise failures[0]
        for failure in failures:
            warn(str(failure))
        if "" not in datasets:
            datasets[""] = build_dataset(Contents(attrs=dict(self._recording.attrs)))
        return {
            "/" + name.removeprefix(root).strip("/"): datasets[name]
            for name in sorted(datasets, key=lambda name: name.count("/") + bool(name))
            if _is_under(name, root)
        }

    def _build(self, group: Group, options: Options) -> xr.Dataset:
        if options.channels is not None and group.of_channels is not None:
            contents = group.of_channels(options.channels)
        else:
            contents = group.describe()
        shared = time_zero_attrs(self._recording.attrs)
        dataset = build_dataset(replace(contents, attrs=shared | contents.attrs), options)
        if not shared:
            return dataset  # The arrays of a Zarr store come back as they were saved.
        if intervals.has_point_times(dataset) and len(recorded := self._when_recorded(contents)):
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
                signals = [build_dataset(group.describe()) for group in self._at(main).values()]
        except (ValueError, OSError):
            signals = []  # Events open even if the samples are missing or damaged.
        return intervals.sampled_in_any(signals)

    def _spelling(self, name: str) -> str:
        return self._recording.aliases(str(name)).strip("/")

    def _walk(
        self,
        wanted: Callable[[str, Family], bool],
        failures: list[FormatError] | None = None,
        unlisted: str | None = None,
    ) -> dict[str, Group]:
        """The groups outside any family, and those in the `wanted` families."""

        def walk(entries: Mapping[str, Group | Family]) -> Iterator[tuple[str, Group]]:
            for name, entry in entries.items():
                if isinstance(entry, Group):
                    if entry.listed or name == unlisted:
                        yield name, entry
                elif wanted(name, entry):
                    try:
                        if id(entry) not in self._expanded:
                            self._expanded[id(entry)] = entry.expand()
                    except FormatError as error:
                        if failures is None:
                            raise
                        failures.append(FormatError(f"{error}. Group {name!r} is left out"))
                    else:
                        yield from walk(self._expanded[id(entry)])

        self._prefetch(wanted)
        return dict(walk(self._recording.groups))

    def _prefetch(self, wanted: Callable[[str, Family], bool]) -> None:
        """Tell the recording which of its families a walk is about to expand."""
        if self._recording.prefetch is None:
            return
        names = []
        for name, entry in self._recording.groups.items():
            if (
                isinstance(entry, Family)
                and id(entry) not in self._expanded
                and wanted(name, entry)
            ):
                names.append(name)
        self._recording.prefetch(names)

    def _at(self, name: str) -> dict[str, Group]:
        """The group `name`, or else the parts that it is split into."""
        groups = self._walk(lambda key, _: _is_part(name, key), unlisted=name)
        if name in groups:
            return {name: groups[name]}
        return {key: group for key, group in groups.items() if _is_part(key, name)}

    def _matching(self, patterns: Sequence[str]) -> dict[str, Group]:
        """The groups that match a name or glob, with those above and below them."""
        matched: dict[str, Group] = {}
        for pattern in map(self._spelling, patterns):
            stem = pattern[: min(f"{pattern}{sign}".index(sign) for sign in "*?[")]
            near = self._walk(
                lambda key, _, stem=stem: stem.startswith(key) or key.startswith(stem),  # type: ignore[misc]
                unlisted=pattern,
            )
            hits = [name for name in near if _is_under(name, pattern) or fnmatchcase(name, pattern)]
            hits = hits or [name for name in near if _is_part(name, pattern)]
            if not hits:
                raise self._no_such(pattern)
            for name, group in near.items():
                if any(_is_under(name, hit) or _is_under(hit, name) for hit in hits):
                    matched[name] = group
        return matched

    def _choose(self, channels: Sequence[str] | None) -> str:
        recording = self._recording
        groups = self._at(recording.default) if recording.default is not None else {}
        if len(groups) != 1 and channels:
            groups = groups or self._walk(lambda _, family: family.has_channels)
            self._require_channels(channels, groups)
            holders = [name for name in groups if set(channels) <= set(groups[name].channels)]
            if recording.main in holders or len(holders) == 1:
                return recording.main if recording.main in holders else holders[0]
            near = [name for name in groups if set(channels) & set(groups[name].channels)]
            raise ValueError(
                f"{self.source}: the channels lie in several groups ({', '.join(near)}); "
                "choose one with group=, or use open_datatree"
            )
        if not groups and recording.main is not None:
            groups = self._at(recording.main)
        names = list(groups) or _leaves(self._walk(self._is_at_hand, []))
        if not groups and len(names) < 2:
            # Whether there is a choice to make depends on what the other families hold.
            names = _leaves(self._walk(lambda *_: True, []))
        if len(names) == 1:
            return names[0]
        if not names:
            raise FormatError(f"{self.source}: the recording holds no data")
        raise ValueError(
            f"{self.source}: choose a group with group=, or use open_datatree. "
            f"The groups are: {', '.join(self._names())}"
        )

    def _names(self) -> list[str]:
        """The names to offer. No file is scanned for events just to word an error."""
        unread = []

        def wanted(name: str, family: Family) -> bool:
            if not self._is_at_hand(name, family):
                unread.append(name)
            return name not in unread

        return _leaves([*self._walk(wanted, []), *unread])

    def _is_at_hand(self, name: str, family: Family) -> bool:
        return family.has_channels or id(family) in self._expanded

    def _no_such(self, name: str) -> ValueError:
        known = ", ".join(self._names()) or "none"
        return ValueError(f"{self.source}: there is no group {name!r}. The groups are: {known}")

    def _require_channels(self, wanted: Sequence[str] | None, groups: Mapping[str, Group]) -> None:
        known = dict.fromkeys(name for group in groups.values() for name in group.channels)
        if unknown := [name for name in wanted or () if name not in known]:
            raise ValueError(
                f"{self.source}: there is no channel {', '.join(map(repr, unknown))} in "
                f"{', '.join(groups)}. The channels are: {', '.join(known) or 'none'}"
            )


def _leaves(names: Collection[str]) -> list[str]:
    """The names of the groups that have none below them."""
    parents = {name.rpartition("/")[0] for name in names if name}
    return [name for name in names if name not in parents]


def _is_under(name: str, ancestor: str) -> bool:
    return not ancestor or name == ancestor or name.startswith(f"{ancestor}/")


def _is_part(name: str, whole: str) -> bool:
    return name == whole or name.startswith((f"{whole}_", f"{whole}/"))
