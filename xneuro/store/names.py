"""Names for arrays and groups that every disk can hold and tell apart.

macOS and Windows treat `Time` and `time` as one folder, and Windows refuses `a:b` and `aux`. Such
a name is stored under a substitute, and the group's layout keeps the true one.
"""

import re
import unicodedata
from collections.abc import Iterable

from xneuro.store.layout import METADATA

_FORBIDDEN = re.compile(r'[<>:"\\|?*\x00-\x1f]|^\.|[. ]$')
_DEVICE = re.compile(r"(con|prn|aux|nul|com[0-9¹²³]|lpt[0-9¹²³]) *(\.|$)", re.IGNORECASE)
_SYSTEM_FILES = (METADATA, "thumbs.db", "desktop.ini")
_LONGEST_BYTES = 200

# These keep their spelling when another name differs from them only in case.
_STANDARD = ("time", "channel", "signal", "waveform", "unit")


def fold_name(name: str) -> str:
    """The form in which two names are equal if some disk would confuse them."""
    return unicodedata.normalize("NFD", name.upper().casefold())


def stored_names(
    names: Iterable[str], taken: Iterable[str] = (), dims: Iterable[str] = ()
) -> dict[str, str]:
    """The name to store each of `names` under, in a folder that already holds `taken`.

    Most names stay as they are. No substitute is the name of one of `dims`.
    """
    used = {fold_name(name) for name in (*_SYSTEM_FILES, *taken)}
    ordered = sorted(names, key=lambda name: name not in _STANDARD)
    stored = {}
    for name in ordered:
        if _portable(name) == name and fold_name(name) not in used:
            stored[name] = name
            used.add(fold_name(name))

    used.update(fold_name(dim) for dim in dims if dim not in ordered)
    for name in ordered:
        if name not in stored:
            stored[name] = _first_unused(_portable(name), used)
            used.add(fold_name(stored[name]))
    return stored


def _portable(name: str) -> str:
    """`name` without what Windows refuses, and short enough for any disk."""
    name = name.encode(errors="replace")[:_LONGEST_BYTES].decode(errors="ignore")
    name = _FORBIDDEN.sub("_", name)
    if device := _DEVICE.match(name):
        name = f"{device[1]}_{name[device.end(1) :]}"
    if name.startswith("__"):  # Zarr keeps these names for itself.
        name = f"x{name}"
    return name


def _first_unused(name: str, used: set[str]) -> str:
    """`name`, or else the first of `name_2`, `name_3` and so on that is free."""
    candidate = name
    number = 1
    while fold_name(candidate) in used:
        number += 1
        candidate = f"{name}_{number}"
    return candidate
