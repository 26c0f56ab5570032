"""Opening a recording and writing it to Zarr."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import xarray as xr

from xneuro.api import open_datatree
from xneuro.core.errors import warn
from xneuro.core.files.sources import is_url
from xneuro.store.adapter import is_store_object
from xneuro.store.writing import to_zarr

if TYPE_CHECKING:
    from zarr.abc.store import Store

_OTHER_WRITERS = {
    ".nwb": "`xneuro export` or xneuro.to_nwb",
    ".edf": "`xneuro export` or xneuro.to_edf",
    ".bdf": "`xneuro export` or xneuro.to_edf",
    ".nc": "xarray's to_netcdf",
}


def convert(
    source: Any,
    store: "str | os.PathLike[str] | Store",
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
        A path, an fsspec URL or a zarr `Store`. A path inside a store means that group of it.
    raw, write_time, overwrite
        As for `to_zarr`.
    store_options
        Options of the store's filesystem. By default `storage_options` serves for the store too,
        unless the source is a URL of another kind.
    **open_options
        As for `open_datatree`. So `group` names a group of the source, and not of the store.

    Examples
    --------
    >>> import tempfile, xneuro
    >>> from xneuro.synthetic import axona_trial
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     xneuro.convert(axona_trial(folder, seconds=2), f"{folder}/lfp.zarr", group="eeg")
    ...     xneuro.open_dataset(f"{folder}/lfp.zarr").sizes["time"]
    500
    """
    warn_of_misleading_name(store)
    if store_options is None:
        store_options = options_for_store(source, store, open_options.get("storage_options"))
    to_zarr(
        open_for_storing(source, **open_options),
        store,
        raw=raw,
        write_time=write_time,
        overwrite=overwrite,
        storage_options=store_options,
    )


def warn_of_misleading_name(store: Any) -> None:
    """Warn if a store's name ends like a file of another format."""
    if not isinstance(store, str | os.PathLike):
        return
    suffix = os.path.splitext(os.fspath(store).rstrip("/"))[1].lower()
    if suffix in _OTHER_WRITERS:
        warn(
            f"convert writes a Zarr folder, although the name ends in {suffix}. End the name in "
            f".zarr, or use {_OTHER_WRITERS[suffix]} to get a real {suffix} file."
        )


def open_for_storing(source: Any, **open_options: Any) -> xr.Dataset | xr.DataTree:
    """A tree, or a dataset where there is only the root."""
    tree = open_datatree(source, **open_options)
    if tree.children:
        return tree
    return tree.to_dataset()


def options_for_store(
    source: Any, store: Any, storage_options: Mapping[str, Any] | None
) -> Mapping[str, Any] | None:
    """The source's filesystem options, unless they are meant for another kind of filesystem."""
    if is_store_object(store) or _protocol(source) not in (None, _protocol(store)):
        return None
    return storage_options


def _protocol(place: Any) -> str | None:
    """The scheme of a URL, such as `s3`. None for anything else."""
    if isinstance(place, str) and is_url(place):
        return place.partition(":")[0]
    return None
