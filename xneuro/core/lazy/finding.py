"""Finding a recording's groups by name, while reading as little as possible.

Some groups are known only once a `Family` is expanded, which can mean scanning a file. So each
search says which families it needs, and each family is expanded at most once.
"""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from fnmatch import fnmatchcase

from xneuro.core.errors import FormatError
from xneuro.core.model.main_group import is_part_of
from xneuro.core.model.recording import Family, Group, Recording

_Entries = Mapping[str, Group | Family]

_IsNeeded = Callable[[str, Family], bool]
"""Tells whether a search needs the family of this name."""

Failures = dict[str, FormatError]
"""The error of each group or family that could not be read, by its name."""


class GroupFinder:
    """Searches the groups of one recording. `source` names the recording in messages."""

    def __init__(self, recording: Recording, source: str) -> None:
        self._recording = recording
        self._source = source
        self._expanded: dict[int, _Entries] = {}

    def true_name(self, name: str) -> str:
        """The name of the group that the user spelled as `name`."""
        return self._recording.aliases(str(name)).strip("/")

    def all_groups(self, failures: Failures) -> dict[str, Group]:
        """Every group. A family that cannot be read is added to `failures`."""
        return self._search(lambda name, family: True, failures)

    def groups_with_channels(self) -> dict[str, Group]:
        """The groups in which a channel can be found."""
        return self._search(lambda name, family: family.has_channels)

    def groups_at_hand(self) -> dict[str, Group]:
        """The groups that can be listed without scanning a file for events."""
        return self._search(self._is_at_hand, failures={})

    def group_or_parts(self, name: str) -> dict[str, Group]:
        """The group `name`, or else the parts that it is split into."""
        nearby = self._search(lambda family_name, _: is_part_of(name, family_name), asked_for=name)
        if name in nearby:
            return {name: nearby[name]}
        return {part: group for part, group in nearby.items() if is_part_of(part, name)}

    def matching(self, patterns: Sequence[str]) -> dict[str, Group]:
        """The groups that match a name or a glob, with the groups above and below them."""
        matched: dict[str, Group] = {}
        for pattern in patterns:
            matched |= self._matching_one(self.true_name(pattern))
        return matched

    def names_to_offer(self) -> list[str]:
        """The names for an error message. No file is scanned for events just to write it."""
        unread = []

        def is_needed(name: str, family: Family) -> bool:
            if self._is_at_hand(name, family):
                return True
            if name not in unread:
                unread.append(name)
            return False

        groups = self._search(is_needed, failures={})
        return leaf_names([*groups, *unread])

    def no_such_group(self, name: str) -> ValueError:
        """The error for a name that matches no group."""
        known = ", ".join(self.names_to_offer()) or "none"
        return ValueError(f"{self._source}: there is no group {name!r}. The groups are: {known}")

    def _matching_one(self, pattern: str) -> dict[str, Group]:
        fixed_start = re.split(r"[*?\[]", pattern, maxsplit=1)[0]

        def could_match(family_name: str, family: Family) -> bool:
            return fixed_start.startswith(family_name) or family_name.startswith(fixed_start)

        nearby = self._search(could_match, asked_for=pattern)
        hits = [name for name in nearby if is_under(name, pattern) or fnmatchcase(name, pattern)]
        if not hits:
            hits = [name for name in nearby if is_part_of(name, pattern)]
        if not hits:
            raise self.no_such_group(pattern)

        def is_related(name: str) -> bool:
            return any(is_under(name, hit) or is_under(hit, name) for hit in hits)

        return {name: group for name, group in nearby.items() if is_related(name)}

    def _search(
        self, is_needed: _IsNeeded, failures: Failures | None = None, asked_for: str | None = None
    ) -> dict[str, Group]:
        """The groups outside any family, and those in the families that are needed.

        A group that is not listed is found only if it is the one `asked_for`. Without `failures`,
        a family that cannot be read raises its error.
        """
        found = {}

        def visit(entries: _Entries) -> None:
            for name, entry in entries.items():
                if isinstance(entry, Group):
                    if entry.listed or name == asked_for:
                        found[name] = entry
                elif is_needed(name, entry):
                    visit(self._expand(name, entry, failures))

        self._prefetch(is_needed)
        visit(self._recording.groups)
        return found

    def _expand(self, name: str, family: Family, failures: Failures | None) -> _Entries:
        if id(family) not in self._expanded:
            try:
                self._expanded[id(family)] = family.expand()
            except FormatError as error:
                if failures is None:
                    raise
                failures[name] = error
                return {}
        return self._expanded[id(family)]

    def _prefetch(self, is_needed: _IsNeeded) -> None:
        """Tell the recording which of its families a search is about to expand."""
        if self._recording.prefetch is None:
            return
        names = []
        for name, entry in self._recording.groups.items():
            is_unread = isinstance(entry, Family) and id(entry) not in self._expanded
            if is_unread and is_needed(name, entry):  # type: ignore[arg-type]
                names.append(name)
        self._recording.prefetch(names)

    def _is_at_hand(self, name: str, family: Family) -> bool:
        return family.has_channels or id(family) in self._expanded


def leaf_names(names: Collection[str]) -> list[str]:
    """The names of the groups that have no group below them."""
    parents = {name.rpartition("/")[0] for name in names if name}
    return [name for name in names if name not in parents]


def is_under(name: str, ancestor: str) -> bool:
    """Whether the group `name` is `ancestor` or lies below it. The root's name is empty."""
    return not ancestor or name == ancestor or name.startswith(f"{ancestor}/")
