"""xarray's two openers, with our defaults."""

from typing import Any

import xarray as xr

from xneuro.backends import FormatBackend
from xneuro.core.lazy.chunking import PREFERRED, chunk_dataset

# With any of these the caller wants xarray's own way of chunking.
_CHUNKING_OPTIONS = ("inline_array", "chunked_array_type", "from_array_kwargs")


def open_dataset(
    source: Any, *, engine: Any = "xneuro", chunks: Any = PREFERRED, **options: Any
) -> xr.Dataset:
    """Open one group of a recording or store as a lazy dataset.

    This is `xarray.open_dataset`, except that by default it detects the format and gives dask
    arrays. Those arrays are named after the files' content, and each task carries only its own
    part of a packet index.

    Parameters
    ----------
    source
        A path, an fsspec URL or a seekable file object.
    engine
        A format's engine, such as `"axona"`, if it should not be detected.
    chunks
        Chunk sizes as xarray takes them. `{}` follows the format; `None` uses no dask.
    **options
        `group`, `channels`, `drop_variables`, `storage_options`, `dtype`, `units`,
        `mask_and_scale`, `identifying`, the engine's own options, and xarray's.
    """
    if not _ours_to_chunk(engine, chunks, options):
        return xr.open_dataset(source, engine=engine, chunks=chunks, **options)
    return chunk_dataset(xr.open_dataset(source, engine=engine, **options), chunks)


def open_datatree(
    source: Any, *, engine: Any = "xneuro", chunks: Any = PREFERRED, **options: Any
) -> xr.DataTree:
    """Open a whole recording or store as a lazy tree, with a node for each group.

    The arguments are those of `open_dataset`. `groups` takes names or globs of the groups to open.
    """
    if not _ours_to_chunk(engine, chunks, options):
        return xr.open_datatree(source, engine=engine, chunks=chunks, **options)
    groups = xr.open_groups(source, engine=engine, **_with_decode_cf(options))
    return xr.DataTree.from_dict({path: chunk_dataset(ds, chunks) for path, ds in groups.items()})


def _ours_to_chunk(engine: Any, chunks: Any, options: dict[str, Any]) -> bool:
    if engine is None or chunks is None or any(name in options for name in _CHUNKING_OPTIONS):
        return False
    return isinstance(xr.backends.plugins.get_backend(engine), FormatBackend)


def _with_decode_cf(options: dict[str, Any]) -> dict[str, Any]:
    """`xarray.open_groups` ignores `decode_cf`, which the other openers honour."""
    return options | {"mask_and_scale": False} if options.get("decode_cf") is False else options
