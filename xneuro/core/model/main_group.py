"""Which group of a recording a user means when they name none.

A format declares it as `Recording.main`. The root of the tree carries the name in an attribute, so
that stores and operations know it without knowing the format.
"""

from collections.abc import Collection, Mapping
from typing import Any

MAIN_GROUP = "main_group"
"""The attribute of a tree's root that names the main group."""

_USUAL_NAMES = ("signals", "time_domain", "eeg")
"""For a tree without the attribute, such as one that a user built."""


def with_main_group(root_attrs: Mapping[Any, Any], main: str | None) -> dict[str, Any]:
    """The attributes of a recording's root, with the name of its main group if it has one."""
    if main is None:
        return dict(root_attrs)
    return {**root_attrs, MAIN_GROUP: main}


def is_part_of(name: str, whole: str) -> bool:
    """Whether `name` is the group `whole` or a part of it, as `signals_200hz` is of `signals`."""
    return name == whole or name.startswith((f"{whole}_", f"{whole}/"))


def declared_main(names: Collection[str], root_attrs: Mapping[Any, Any]) -> str | None:
    """The main group that the root declares, if it or a part of it is among `names`."""
    main = root_attrs.get(MAIN_GROUP)
    if isinstance(main, str) and any(is_part_of(name, main) for name in names):
        return main
    return None


def likely_main_groups(names: Collection[str], root_attrs: Mapping[Any, Any]) -> list[str]:
    """The declared main group or its parts, else the groups with a usual name, else all."""
    main = declared_main(names, root_attrs)
    if main is not None:
        return [name for name in names if is_part_of(name, main)]
    usual = [name for name in names if name.startswith(_USUAL_NAMES)]
    return usual or list(names)
