"""Our Zarr stores as one more format, so that they open with the same options."""

from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING

from xneuro.core.files.sources import Source
from xneuro.core.model.main_group import declared_main
from xneuro.core.model.recording import Contents, Family, Group, Recording, Values
from xneuro.store import layout
from xneuro.store.old_marks import main_group_of_old_store, with_missing_marks

if TYPE_CHECKING:
    from xneuro.store.catalog import Catalog


def recognises(source: Source) -> bool:
    """Whether `source` is a Zarr store, finished or not."""
    marks = (layout.METADATA, layout.UNFINISHED, ".zgroup")
    return source.file is None and any(source.folder.find(name) for name in marks)


def describe(source: Source, *, identifying: bool = False) -> Recording:
    """The groups of a store. The arrays of a group are not read until it is wanted."""
    # These import zarr, which detecting a folder's format does not need.
    from xneuro.store.fetching import reporting_damage
    from xneuro.store.opening import StoreReader, foreign_store_error

    reader = StoreReader(source)
    catalog = reader.catalog
    with reporting_damage(str(source)):
        if not catalog.is_from_xneuro():
            raise foreign_store_error(source)
        paths = catalog.group_paths()
        main = _main_group(catalog, paths)

    def expand(name: str) -> dict[str, Group]:
        contents = reader.contents(paths[name])
        if "release" not in catalog.record(paths[name]):
            contents = with_missing_marks(contents)
        return {name: Group(lambda: contents, _channel_names(contents))}

    def prefetch(names: Iterable[str]) -> None:
        reader.prefetch(paths[name] for name in names)

    groups = {name: Family(partial(expand, name)) for name in paths}
    default = "" if catalog.groups[""] else None
    return Recording({**groups, **expand("")}, {}, default, main, prefetch=prefetch)


def _channel_names(contents: Contents) -> list[str]:
    channel = contents.coords.get("channel")
    if not isinstance(channel, Values) or channel.dims != ("channel",):
        return []
    return [str(name) for name in channel.values]


def _main_group(catalog: "Catalog", paths: dict[str, str]) -> str | None:
    """The group that the recording's own engine would open. Added groups do not change it."""
    root = catalog.record("")
    first = set(root.get("groups", paths.values())) - set(root.get("added", []))
    names = [name for name, path in paths.items() if path and path in first]
    main = declared_main(names, catalog.attrs(""))
    if main is not None:
        return main
    if len(names) == 1:
        return names[0]
    signals = [name for name in names if "signal" in catalog.groups[paths[name]]]
    return main_group_of_old_store(signals, catalog.attrs("").get("source_format"))
