"""The layouts of known programs. Each recognises its own files for certain.

A layout of tables is a module with `recognises(table, source)` and `read(table, request)`, which
returns `Entries`. XML and JSON are told by their first character.
"""

from types import ModuleType

from xneuro.core.files.sources import Source
from xneuro.formats.hypnogram.layouts import (
    domino,
    luna,
    noxturnal,
    polyman,
    remlogic,
    visbrain,
    wonambi,
    zurich,
)
from xneuro.parsers.tables.rows import Table

_TABLE_LAYOUTS = (remlogic, polyman, noxturnal, domino, visbrain, luna, wonambi, zurich)


def find_table_layout(table: Table, source: Source) -> ModuleType | None:
    """The layout that recognises this table, if any does."""
    for layout in _TABLE_LAYOUTS:
        if layout.recognises(table, source):
            return layout
    return None
