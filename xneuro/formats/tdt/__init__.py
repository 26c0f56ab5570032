"""Tucker-Davis Technologies' blocks, and tanks of them."""

from collections.abc import Iterable, Mapping
from functools import cache, partial

from xneuro.core.errors import FormatError
from xneuro.core.files.sources import Folder, Source
from xneuro.core.files.threads import REQUESTS, map_threads
from xneuro.core.model.main_group import with_main_group
from xneuro.core.model.recording import Contents, Family, Group, Recording
from xneuro.formats.tdt.block import Block
from xneuro.formats.tdt.folders import blocks_in, is_block, is_tdt
from xneuro.formats.tdt.options import Names, Numbers, TdtOptions, Types
from xneuro.formats.tdt.snips import ONLINE_SORT, sorts_in

__all__ = ["describe", "recognises"]

_FORMAT = {"source_format": "tdt"}


def recognises(source: Source) -> bool:
    """Whether `source` is a block, a file of one, or a tank."""
    return is_tdt(source)


def describe(
    source: Source,
    *,
    identifying: bool = False,
    scale: Numbers = None,
    sort: str | None = None,
    bitwise: Names = (),
    icon: Names = (),
    combine: Names = (),
    sev_rate: Numbers = None,
    sev_format: Types = None,
) -> Recording:
    """The groups of a block or of a tank. `TdtBackend` describes the options."""
    options = TdtOptions(
        identifying, sort, scale, sev_rate, sev_format, bitwise=bitwise, icon=icon, combine=combine
    )
    if source.file is None and not is_block(source.folder):
        return _describe_tank(source, options)
    _require_sort(options.sort, [source.folder], source)
    block = Block(source, options)
    block.require_known_stores()
    return Recording(
        block.groups(),
        _FORMAT | block.attrs(),
        default=block.group_of(source.file),
        main=block.only_stream(),
        aliases=partial(_group_name, block.aliases),
    )


def _describe_tank(source: Source, options: TdtOptions) -> Recording:
    """The groups of a tank. A block is not read until one of its groups is wanted."""
    folders = blocks_in(source.folder)
    if not folders:
        raise FormatError(f"{source}: there is no TSQ or SEV file in this folder or its subfolders")
    _require_sort(options.sort, folders.values(), source)

    @cache
    def block(name: str) -> Block:
        return Block(Source(None, folders[name]), options)

    def expand(name: str) -> dict[str, Group]:
        groups = {f"{name}/{store}": group for store, group in block(name).groups().items()}
        return {name: Group(partial(block_root, name)), **groups}

    def block_root(name: str) -> Contents:
        return Contents(attrs=with_main_group(block(name).attrs(), block(name).only_stream()))

    def group_name(path: str) -> str:
        name, _, store = path.lstrip("/").partition("/")
        if name not in folders or not store:
            return path
        return f"{name}/{_group_name(block(name).aliases, store)}"

    main = None
    if len(folders) == 1:
        (name,) = folders
        block(name).require_known_stores()
        stream = block(name).only_stream()
        if stream is not None:
            main = f"{name}/{stream}"
    families = {name: Family(partial(expand, name)) for name in folders}
    return Recording(families, _FORMAT, main=main, aliases=group_name)


def _group_name(aliases: Mapping[str, str], name: str) -> str:
    """The name of the group that the user spelt as `name`."""
    # A store's own name can begin or end with a slash, so those are not simply stripped.
    return aliases.get(name) or aliases.get(name.removeprefix("/"), name)


def _require_sort(sort: str, blocks: Iterable[Folder], source: Source) -> None:
    """Raise unless at least one of the blocks has this sort."""
    if sort == ONLINE_SORT:
        return
    known: set[str] = set()
    for sorts in map_threads(sorts_in, blocks, REQUESTS):
        known.update(sorts)
    if sort not in known:
        names = ", ".join([ONLINE_SORT, *sorted(known)])
        raise ValueError(f"{source}: there is no sort {sort!r}. The sorts are: {names}")
