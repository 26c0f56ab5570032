"""Opening a recording and writing it to Zarr."""

import os
from collections.abc import Mapping
from typing import Any

import xarray as xr

from xneuro.api import open_datatree
from xneuro.core.sources import is_url
from xneuro.store.writing import to_zarr


def convert(
    source: Any,
    store: str | os.PathLike[str],
    *,
    raw: bool = False,
    write_time: bool = False,
    overwrite: bool = False,
    store_options: Mapping[str, Any] | None = None,
    **open_options: Any,
) -> None:
    """Write a recording to a Zarr store: all of it as a tree, or one `group=` as a dataset.

    Parameters
    ----------
    source
        A path, an fsspec URL or a seekable file object.
    store
        A path or an fsspec URL.
    raw, write_time, overwrite
        As for `to_zarr`.
    store_options
        Options of the store's filesystem. By default `storage_options` serves for the store too,
        unless the source is a URL of another kind.
    **open_options
        As for `open_datatree`.
    """
    if store_options is None and _protocol(source) in (None, _protocol(store)):
        store_options = open_options.get("storage_options")
    one_group = open_options.get("group") is not None and open_options.get("groups") is None
    obj: xr.Dataset | xr.DataTree = open_datatree(source, **open_options)
    if one_group and not obj.children:
        obj = obj.to_dataset()
    to_zarr(
        obj,
        store,
        raw=raw,
        write_time=write_time,
        overwrite=overwrite,
        storage_options=store_options,
    )


def _protocol(place: Any) -> str | None:
    return place.partition(":")[0] if isinstance(place, str) and is_url(place) else None
