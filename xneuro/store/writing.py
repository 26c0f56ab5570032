"""Writing a store so that it opens only when it is whole."""

import json
import os
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import xarray as xr

from xneuro.core.errors import warn
from xneuro.store.layout import LAYOUT_KEY, LOCK, METADATA, UNFINISHED
from xneuro.store.lock import Lease, locked
from xneuro.store.plan import Plan, fingerprint_of, groups_of
from xneuro.store.shards import write_shards
from xneuro.store.target import Target


class AlreadyWrittenError(FileExistsError):
    """The store exists, and holds exactly what would have been written."""


def to_zarr(
    obj: xr.Dataset | xr.DataArray | xr.DataTree,
    store: str | os.PathLike[str],
    *,
    raw: bool = False,
    write_time: bool = False,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Write a dataset or tree to Zarr, block by block, on a dask cluster if there is one.

    Plain xarray reads physical values from the store, and `engine="xneuro"` gives back `obj`.
    An unfinished store does not open; the same call again writes only what it lacks.

    Parameters
    ----------
    obj
        Any dataset, named array or tree.
    store
        A path or an fsspec URL.
    raw
        Keep a signal's stored integers, with `gain` and `offset` coordinates.
    write_time
        Write the `time` array even past 2**25 samples, where otherwise only its runs are kept.
    overwrite
        Replace an existing store, once the new one is whole. Other folders are never replaced.
    storage_options
        Options of the store's filesystem, such as credentials.
    """
    target = Target.at(store, storage_options)
    state = _require_usable(target)
    groups = groups_of(obj)
    make_plan = partial(Plan, groups, raw=raw, write_time=write_time)
    fingerprint = fingerprint_of(make_plan())

    if state != "finished":
        with locked(target) as lease:
            # Another writer may have finished since the first look.
            if (state := _require_usable(target)) != "finished":
                plan = _fill(lease, make_plan, fingerprint, overwrite)
    if state == "finished":
        if not overwrite:
            way_out = "pass overwrite=True (--overwrite) to replace it"
            if _fingerprint_in(target) == fingerprint:
                raise AlreadyWrittenError(f"{target}: this store exists, already done; {way_out}")
            raise FileExistsError(f"{target}: a store of other data exists; {way_out}")
        plan = _replace(target, make_plan, fingerprint)

    for key in plan.unpacked if raw else ():
        warn(f"{target}: {key} is not a file's untouched integers, so it is stored as floats")


def _require_usable(target: Target) -> str:
    if (state := target.state()) == "foreign":
        raise FileExistsError(
            f"{target}: this exists and is not a Zarr store, or has other files in it; "
            "it is never replaced, so choose another path"
        )
    return state


def _fingerprint_in(target: Target) -> object:
    attributes = (target.get_json(METADATA) or {}).get("attributes", {})
    return attributes.get(LAYOUT_KEY, {}).get("fingerprint")


def _fill(lease: Lease, make_plan: Callable[..., Plan], fingerprint: str, restart: bool) -> Plan:
    """Write all that an unfinished or vacant store lacks."""
    target = lease.target
    progress = target.get_json(UNFINISHED) or {}
    if progress.get("fingerprint") != fingerprint:
        if progress and not restart:
            raise FileExistsError(
                f"{target}: this is an unfinished store of another source, or of other options; "
                "pass overwrite=True (--overwrite) to start again"
            )
        target.put(UNFINISHED, b"{}")
        target.clear()
        progress = {"fingerprint": fingerprint, "floats": []}

    while True:
        target.put(UNFINISHED, json.dumps(progress).encode())
        plan = make_plan(floats=progress["floats"])
        files = plan.files(fingerprint)
        unfit = write_shards(lease, plan.bulk, files, target.listing(), trial=True)
        unfit = unfit or write_shards(lease, plan.bulk, files, target.listing())
        if not unfit:
            break
        # The values were changed after reading. Their integers go before their floats come.
        prefixes = tuple(f"{key}/" for key in unfit)
        target.remove(key for key in target.listing() if key.startswith(prefixes))
        progress["floats"] += sorted(unfit)

    lease.require()
    target.remove_parts()
    target.publish(files)
    target.remove([UNFINISHED])
    return plan


def _replace(target: Target, make_plan: Callable[..., Plan], fingerprint: str) -> Plan:
    """Write the new store beside the old, and exchange them only when it is whole."""
    new, old = target.beside(".replacement"), target.beside(".replaced")
    _require_usable(new)
    with locked(new) as lease:
        plan = _fill(lease, make_plan, fingerprint, restart=True)
        if _require_usable(old) != "vacant":
            old.delete()
        (_exchange_by_renaming if target.local else _exchange_by_copying)(target, new, old)
        old.delete()
    return plan


def _exchange_by_renaming(target: Target, new: Target, old: Target) -> None:
    os.replace(target.path, old.path)
    try:
        os.replace(new.path, target.path)
    except BaseException:
        os.replace(old.path, target.path)
        raise
    target.remove([LOCK])


def _exchange_by_copying(target: Target, new: Target, old: Target) -> None:
    """Object stores cannot rename. Both stores stay whole elsewhere until `target` is."""
    with locked(target):
        _copy(target, old)
        try:
            _copy(new, target)
        except OSError as error:
            try:
                _copy(old, target)
            except OSError:
                raise OSError(
                    f"{error}. The old store is whole at {old}, and the new one at {new}"
                ) from None
            old.delete()
            raise OSError(
                f"{error}. The old store is back in place, and the new one is whole at {new}"
            ) from None
    new.delete()


def _copy(source: Target, copy: Target) -> None:
    copy.put(UNFINISHED, b"{}")
    copy.clear()
    copy.copy_from(source, source.listing() - {LOCK, UNFINISHED})
    copy.remove([UNFINISHED])
