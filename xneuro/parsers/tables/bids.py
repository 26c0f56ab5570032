"""BIDS: its TSV tables, and the sidecar files that belong to a data file.

A BIDS name is `key-value` pairs, a suffix and an extension: `sub-01_task-sleep_events.tsv`. By the
inheritance principle, a sidecar applies to a data file if it lies in the same folder or in one
above it within the dataset, and if the data file's name has all of the sidecar's pairs.
"""

import json
import os
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any
from weakref import WeakKeyDictionary

from xneuro.core.errors import FormatError
from xneuro.core.files.reading import File
from xneuro.core.files.sources import Folder, LocalFolder, RemoteFolder, Source
from xneuro.parsers.tables.rows import (
    Row,
    Table,
    column_named,
    heading,
    parse_number,
    read_first,
    read_text,
)

_ROOT_MARK = "dataset_description.json"
_MOST_LEVELS = 4
"""The folders of the data type, the session, the subject and the dataset."""
_MOST_PAIRS_TO_GUESS = 5

_FOLDERS_ABOVE: WeakKeyDictionary[Folder, list[Folder]] = WeakKeyDictionary()
"""Kept as long as the data file's folder, so that all sidecars share one listing of each level."""


@dataclass(frozen=True)
class Tsv:
    """A BIDS table. A cell that says `n/a` is empty."""

    header: Row
    rows: Table

    @classmethod
    def from_table(cls, table: Table) -> "Tsv":
        """Take the first row of a table as its header."""
        rows = []
        for row in table[1:]:
            cells = tuple(_blank_if_missing(cell) for cell in row.cells)
            if any(cells):
                rows.append(replace(row, cells=cells))
        return cls(table[0], rows)

    def has_column(self, name: str) -> bool:
        """Whether the table has this heading, in any letter case."""
        return self._find_column(name) is not None

    def column(self, name: str) -> list[str]:
        """The cells under a heading. They are empty if the table has no such column."""
        place = self._find_column(name)
        if place is None:
            return [""] * len(self.rows)
        return [row[place] for row in self.rows]

    def _find_column(self, name: str) -> int | None:
        if name in self.header.cells:
            return self.header.cells.index(name)
        return column_named(self.header, [heading(name)])


def _blank_if_missing(cell: str) -> str:
    if cell.lower() == "n/a":
        return ""
    return cell


def read_tsv(file: File) -> Tsv:
    """Read a BIDS table, such as `events.tsv` or `channels.tsv`."""
    return read_first(file, Tsv.from_table)


def find_sidecars(
    source: Source, suffix: str, extension: str, *, free_keys: Collection[str] = ()
) -> list[File]:
    """Find the sidecars such as `*_events.json` that apply to a file, the nearest one last.

    For a table, the last one alone counts. JSON sidecars are merged: see `read_metadata`.
    A sidecar may have pairs with `free_keys`, such as `space`, that the data file lacks.
    """
    if source.file is None:
        return []
    pairs = source.file.name.split("_")[:-1]
    ending = suffix + extension
    found: list[File] = []
    if source.folder not in _FOLDERS_ABOVE:
        _FOLDERS_ABOVE[source.folder] = list(_folders_upward(source.folder))[1:]
    for folder in [source.folder, *_FOLDERS_ABOVE[source.folder]]:
        applicable = []
        for file in folder.files(likely=_likely_names(pairs, ending)):
            *own_pairs, own_ending = file.name.split("_")
            binding = {pair for pair in own_pairs if pair.partition("-")[0] not in free_keys}
            if own_ending == ending and binding <= set(pairs):
                applicable.append(file)
        applicable.sort(key=lambda file: file.name.count("_"))
        found = applicable + found
    return found


def read_metadata(source: Source, suffix: str) -> dict[str, Any]:
    """Merge the JSON sidecars of a file. A nearer sidecar replaces the keys of a farther one."""
    metadata: dict[str, Any] = {}
    for file in find_sidecars(source, suffix, ".json"):
        text = read_text(file)
        try:
            content = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise FormatError(
                f"{file}: this sidecar file is not valid JSON ({error}). Repair or remove it"
            ) from None
        if not isinstance(content, dict):
            raise FormatError(
                f"{file}: a sidecar file must hold a JSON object. Repair or remove it"
            )
        metadata |= content
    return metadata


def levels_of(metadata: Mapping[str, Any], column: str) -> dict[str, str]:
    """The name that a sidecar gives to each value of a column, under `Levels`."""
    entry = metadata.get(column)
    if not isinstance(entry, dict) or not isinstance(entry.get("Levels"), dict):
        return {}
    names = {}
    for value, level in entry["Levels"].items():
        name = level
        if isinstance(level, dict):
            name = level.get("Description")
        if isinstance(name, str):
            names[level_key(value)] = name.strip()
    return names


def level_key(cell: str) -> str:
    """The key under which `levels_of` lists a cell: "2.0" is the level "2"."""
    number = parse_number(cell)
    if number is None:
        return cell
    return f"{number:.15g}"


def _likely_names(pairs: list[str], ending: str) -> list[str]:
    """The names to try on a web server that does not list its folders."""
    if len(pairs) > _MOST_PAIRS_TO_GUESS:
        return ["_".join([*pairs, ending]), ending]
    names = []
    for count in range(len(pairs) + 1):
        names += ["_".join([*chosen, ending]) for chosen in combinations(pairs, count)]
    return names


def _parent_of(folder: Folder) -> Folder | None:
    """The folder above, or None at the top of a disk, a bucket or a web server."""
    if isinstance(folder, LocalFolder) and folder.name:
        return LocalFolder(os.path.dirname(folder.path))
    if not isinstance(folder, RemoteFolder):
        return None
    path = folder.path.rpartition("/")[0]
    # The root of an archive has an empty path.
    if path.endswith(":/") or not (path or folder.name.startswith("sub-")):
        return None
    return RemoteFolder(folder.fs, path)


def _folders_upward(folder: Folder) -> Iterator[Folder]:
    """Yield a folder and those above it, up to the root of its dataset.

    Outside a dataset only the folder itself is yielded, so that unrelated files do not apply.
    """
    chain = [folder]
    while len(chain) < _MOST_LEVELS and chain[-1].find(_ROOT_MARK) is None:
        parent = _parent_of(chain[-1])
        if parent is None:
            break
        chain.append(parent)
        # The root holds the subjects' folders, also in a partial copy without its description.
        if re.match(r"sub-\w", chain[-2].name):
            yield from chain
            return
    if chain[-1].find(_ROOT_MARK) is None:
        chain = chain[:1]
    yield from chain
