"""The flags that several commands share."""

import json
from typing import Annotated, Any

import typer

SourceArgument = Annotated[str, typer.Argument(metavar="SOURCE", help="A path or a URL.")]
Engine = Annotated[str, typer.Option(help="The format's engine, if it should not be detected.")]
EngineOptions = Annotated[
    list[str] | None,
    typer.Option(
        "--option", metavar="KEY=VALUE", help="An option of the engine. VALUE is JSON or text."
    ),
]
StorageOptions = Annotated[
    list[str] | None,
    typer.Option(
        "--storage-option", metavar="KEY=VALUE", help="An fsspec option, such as anon=true."
    ),
]

# These are text even where they look like numbers.
_TEXT_KEYS = ("key", "secret", "token", "password", "username", "cut_suffix", "sort", "tag")


def parse_key_values(items: list[str] | None) -> dict[str, Any]:
    """Parse `KEY=VALUE` flags into keywords. A value is read as JSON if it can be, else as text."""
    parsed: dict[str, Any] = {}
    for item in items or ():
        key, equals, text = item.partition("=")
        if not equals:
            raise ValueError("--option and --storage-option take KEY=VALUE, such as anon=true")
        try:
            if key in _TEXT_KEYS:
                parsed[key] = text
            elif text in ("True", "False"):
                parsed[key] = text == "True"
            else:
                parsed[key] = json.loads(text)
        except ValueError:
            parsed[key] = text
    return parsed


def our_engines() -> dict[str, Any]:
    """xneuro's xarray engines by name."""
    import xarray as xr

    installed = xr.backends.list_engines().items()
    return {name: item for name, item in installed if type(item).__module__ == "xneuro.backends"}


def _require_engine(engine: str) -> None:
    import xarray as xr

    if engine not in xr.backends.list_engines():
        formats = sorted(set(our_engines()) - {"xneuro"})
        raise ValueError(
            f"Unknown engine {engine!r}. Leave out --engine to detect the format, "
            f"or use one of: {', '.join(formats)}"
        )


def open_options(
    engine: str, options: list[str] | None, storage_options: list[str] | None
) -> dict[str, Any]:
    """The keywords of `open_dataset` that the shared flags stand for."""
    _require_engine(engine)
    return {
        "engine": engine,
        "storage_options": parse_key_values(storage_options),
        **parse_key_values(options),
    }
