"""The metadata of `xneuro export`, from a small file and from flags."""

import json
import os
import tomllib
from collections.abc import Collection, Mapping
from typing import Any

from xneuro.core.errors import warn
from xneuro.core.extras import require_extra
from xneuro.core.files.sources import locate
from xneuro.core.files.text import decode_text, marked_encoding

_MOST_BYTES = 2**20
_ARGUMENTS = ("timezone", "start_time", "subject", "location")
"""These keys are arguments of `to_nwb`. All others are fields of its `metadata`."""


def subject_fields(flags: list[str] | None) -> dict[str, str]:
    """The `--subject KEY=VALUE` flags. Values stay text, so that an identifier keeps its zeros."""
    fields = {}
    for flag in flags or ():
        key, equals, value = flag.partition("=")
        if not equals:
            raise ValueError("--subject takes KEY=VALUE, such as --subject subject_id=r1.")
        fields[key.strip()] = value.strip()
    return fields


def read_metadata(
    path: str | None, flags: Mapping[str, Any], names: Collection[str]
) -> dict[str, dict[str, Any]]:
    """The arguments of `to_nwb` for each named recording.

    The top of the file applies to all recordings. An entry of its table `recordings` applies to the
    recording of that name, or to all in the folder of that name. Flags override both.
    """
    common = {} if path is None else _read_file(path)
    entries = _require_table(common.pop("recordings", {}), f"{path}: recordings")
    unused = [key for key in entries if not any(_applies(key, name) for name in names)]
    if unused:
        warn(f"{path}: no recording is named {unused[0]!r}. The names are: {', '.join(names)}.")
    if len(names) > 1 and ("start_time" in common or "start_time" in flags):
        raise ValueError(
            "One start time cannot be right for several recordings. Give each its own, in the "
            "table `recordings` of the metadata file."
        )

    described = {}
    for name in names:
        own = [entries[key] for key in sorted(entries, key=len) if _applies(key, name)]
        fields: dict[str, Any] = {}
        subject: dict[str, Any] = {}
        for layer in (common, *own, flags):
            fields |= _require_table(layer, f"{path}: the entry for {name}")
            subject |= _require_table(layer.get("subject", {}), f"{path}: subject")
        fields["subject"] = subject
        arguments = {key: fields.pop(key) for key in _ARGUMENTS if key in fields}
        described[name] = arguments | {"metadata": fields}
    return described


def _applies(key: str, name: str) -> bool:
    return f"{name}/".startswith(f"{key.rstrip('/')}/")


def _require_table(value: Any, what: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ValueError(f"{what} must be a table of keys and values, not {type(value).__name__}.")
    return value


def _read_file(path: str) -> dict[str, Any]:
    """The keys and values of a TOML, JSON or YAML file."""
    parsers = {
        ".toml": tomllib.loads,
        ".json": json.loads,
        ".yaml": _parse_yaml,
        ".yml": _parse_yaml,
    }
    suffix = os.path.splitext(path)[1].lower()
    if suffix not in parsers:
        raise ValueError(f"{path}: the name of a metadata file must end in .toml, .json or .yaml.")
    file = locate(path).require_file("a metadata file")
    if file.size > _MOST_BYTES:
        raise ValueError(f"{path}: this is over 1 MB, which is too large for a metadata file.")
    content = file.read_all()
    text = decode_text(content)
    # A guessed code page could put a wrong name into a published file.
    if marked_encoding(content) is None and text.encode() != content:
        raise ValueError(f"{path}: this text is not in UTF-8. Save the file as UTF-8.")
    try:
        parsed = parsers[suffix](text.replace("\r\n", "\n").replace("\r", "\n"))  # type: ignore[operator]
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path}: this is not valid {suffix[1:].upper()}: {error}") from None
    return _require_table(parsed, f"{path}: the content")


def _parse_yaml(text: str) -> Any:
    """YAML with every value as text, so that an identifier such as 007 stays as it is typed."""
    require_extra("nwb", "ruamel.yaml")
    from ruamel.yaml import YAML, YAMLError

    try:
        return YAML(typ="base").load(text)
    except YAMLError as error:
        raise ValueError(str(error)) from None
