"""The names of a block's groups. A store's own name can hold any character, such as `/`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from xneuro.core.model.recording import Contents
from xneuro.formats.tdt import layout


@dataclass(frozen=True)
class Entry:
    """A group that has yet to be given its name."""

    store: str
    describe: Callable[..., Contents]
    channels: Sequence[int] = ()
    is_stream: bool = False
    suffix: str = ""
    listed: bool = True
    picks_rows: bool = False
    """Whether channels lie along the rows. If so, `describe` can be given those that are wanted."""


def name_entries(entries: list[Entry]) -> dict[str, Entry]:
    """The entries by the vendor's spelling. Where that collides, later ones get `_2`, `_3`..."""

    def rank(place: int) -> tuple[bool, bool, str]:
        entry = entries[place]
        is_respelt = layout.python_name(entry.store) != entry.store
        return not entry.listed, is_respelt, entry.store

    names: dict[int, str] = {}
    taken: set[str] = set()
    for place in sorted(range(len(entries)), key=rank):
        wanted = layout.python_name(entries[place].store) + entries[place].suffix
        name = wanted
        number = 1
        while name in taken:
            number += 1
            name = f"{wanted}_{number}"
        names[place] = name
        taken.add(name)
    return {names[place]: entry for place, entry in enumerate(entries)}


def list_aliases(entries: Mapping[str, Entry]) -> dict[str, str]:
    """The group's name for each spelling. True names come before the vendor's spellings."""
    aliases = {name: name for name in entries}
    spellings = [layout.spellings(entry.store) for entry in entries.values()]
    for one_style in zip(*spellings, strict=True):
        for spelling, (name, entry) in zip(one_style, entries.items(), strict=True):
            aliases.setdefault(spelling + entry.suffix, name)
    return aliases
