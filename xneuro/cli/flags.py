"""The library's messages name Python keywords. On the command line they must name flags."""

import inspect
import re
from collections.abc import Mapping
from contextvars import ContextVar

FLAGS: ContextVar[Mapping[str, str]] = ContextVar("flags")
"""The flag of the running command for each keyword, such as `--max-gap` for `max_gap`."""

_VALUE = r"\{[^{}]*\}|'[^'\s]*'|\w+(?:\.\w+)*"
# A word next to one of these characters is part of a path, a URL or quoted text.
_KEYWORD = re.compile(
    rf"""(?<![^\s(])(?<!option\ )(?P<name>[a-z]+(?:_[a-z]+)*)
    (?:=(?P<value>{_VALUE})?)?(?![\w/\\:'=-]|\.\w)""",
    re.VERBOSE,
)
_PYTHON_ONLY = (", or use open_datatree", ". For scores alone, pass psg=None")


def with_flags(message: str) -> str:
    """`message` with each keyword replaced by the flag that sets it in the running command."""
    flags = FLAGS.get({})
    if not flags:
        return message
    for advice in _PYTHON_ONLY:
        message = message.replace(advice, "")
    message = _KEYWORD.sub(lambda found: _as_flag(found, flags), message)
    # Some messages give both forms, as in `overwrite=True (--overwrite)`.
    return re.sub(r"(--[\w-]+) \(\1\)", r"\1", message)


def _as_flag(found: re.Match[str], flags: Mapping[str, str]) -> str:
    """The command-line form of one keyword. Any other word stays as it is."""
    name, value = found["name"], found["value"]
    if "=" not in found[0]:
        if "_" in name:
            return flags.get(name, name)
        return name
    if name in flags:
        return _with_value(flags[name], value)
    if "--option" in flags.values() and name in _engine_options():
        return _as_engine_option(name, value)
    return found[0]


def _with_value(flag: str, value: str | None) -> str:
    """A flag with a Python value as it is typed: `{0: 'wake'}` becomes `0=wake`."""
    if value in (None, "True"):
        return flag
    as_typed = re.sub(r"[{}' ]", "", str(value)).replace(":", "=")
    return f"{flag} {as_typed}"


def _as_engine_option(name: str, value: str | None) -> str:
    """An engine's keyword as `--option` takes it, with a mapping in JSON."""
    if value is None:
        return f"--option {name}=VALUE"
    if value.startswith("{"):
        as_json = re.sub(r"'?(\w+)'?:", r'"\1":', value).replace("'", '"')
        return f"--option '{name}={as_json}'"
    unquoted = value.strip("'")
    return f"--option {name}={unquoted}"


def _engine_options() -> set[str]:
    """The keywords that any of our engines takes."""
    from importlib import import_module

    from xneuro.backends import XneuroBackend
    from xneuro.cli.options import our_engines

    names = set(XneuroBackend.open_dataset_parameters)
    for engine in our_engines().values():
        describe = import_module(engine.module).describe
        names.update(inspect.signature(describe).parameters)
    return names - {"filename_or_obj", "source"}
