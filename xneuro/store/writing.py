"""Writing a store, or one group of it, so that readers see the result only when it is whole."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import xarray as xr

from xneuro.core.errors import warn
from xneuro.store import layout
from xneuro.store.catalog import Node
from xneuro.store.destination import (
    Existing,
    inspect_target,
    outermost_store,
    replaced_nodes,
    require_room,
)
from xneuro.store.filling import Progress, write_arrays
from xneuro.store.fingerprint import Identity, identify_write
from xneuro.store.finished import compare_finished
from xneuro.store.job import datasets_of, group_path, make_job
from xneuro.store.lock import Lease, hold_lock
from xneuro.store.plan import WritePlan
from xneuro.store.publishing import publish, undo_publishing
from xneuro.store.sessions import write_to_session
from xneuro.store.target import Target

if TYPE_CHECKING:
    from zarr.abc.store import Store


class AlreadyWrittenError(FileExistsError):
    """The store or group exists, and holds what would have been written."""


def to_zarr(
    obj: xr.Dataset | xr.DataArray | xr.DataTree,
    store: "str | os.PathLike[str] | Store",
    *,
    group: str | None = None,
    raw: bool = False,
    write_time: bool = False,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Write a dataset or tree to Zarr, block by block, on a dask cluster if there is one.

    Plain xarray reads physical values from the store, and `engine="xneuro"` gives back `obj`.
    Until the write has finished, readers see the store as it was before. After an interruption,
    the same call again writes only what is missing.

    Parameters
    ----------
    obj
        Any dataset, named array or tree.
    store
        A path, an fsspec URL or a zarr `Store`. A path inside a store means that group of it.
    group
        Write `obj` as this group of the store, and keep the store's other groups.
    raw
        Keep a signal's stored integers, with `gain` and `offset` coordinates.
    write_time
        Write the `time` array even past 2**28 samples, where otherwise only its runs are kept.
    overwrite
        Replace an existing store, or with `group` only that group, once the new one is whole.
        Other folders are never replaced.
    storage_options
        Options of the store's filesystem, such as credentials.

    Raises
    ------
    FileExistsError
        If the store or group exists and `overwrite` is false. The message says "already done" if
        it holds the same data.

    Examples
    --------
    >>> import xarray as xr, xneuro, zarr
    >>> store = zarr.storage.MemoryStore()
    >>> xneuro.to_zarr(xr.Dataset({"count": ("trial", [3, 5])}), store, group="counts")
    >>> xneuro.open_dataset(store, group="counts")["count"].values.tolist()
    [3, 5]
    """
    datasets = datasets_of(obj)
    target, path = outermost_store(Target.to_write(store, storage_options), group_path(group))
    request = _Request(target, datasets, path, raw, write_time, overwrite)
    if target.is_absent_from_s3():
        write = request.prepare(Existing(finished=False))
    else:
        write = request.prepare(inspect_target(target, path))

    if target.has_transactions:
        plan = write_to_session(target, write.plan, write.identity, write.existing.catalog)
    else:
        with hold_lock(target) as lease:
            # Another writer may have changed the store since the first look.
            existing = inspect_target(target, path)
            if not existing.is_same_as(write.existing):
                write = request.prepare(existing)
            plan = _write_under_lock(lease, write, overwrite)
    _warn_about(target, plan)


@dataclass(frozen=True)
class _Write:
    """A write that has passed every check against the `existing` store."""

    existing: Existing
    old: dict[str, Node] | None
    plan: WritePlan
    identity: Identity


@dataclass(frozen=True)
class _Request:
    """The arguments of `to_zarr`."""

    target: Target
    datasets: Mapping[str, xr.Dataset]
    group: str
    raw: bool
    write_time: bool
    overwrite: bool

    def prepare(self, existing: Existing) -> _Write:
        """Plan the write, or raise the reason why it must not happen. This changes nothing."""
        job = make_job(
            self.datasets, self.group, existing.catalog, raw=self.raw, write_time=self.write_time
        )
        require_room(self.target, existing, job)
        old = replaced_nodes(existing, job)
        if self.target.has_transactions:
            plan = WritePlan(job, {})
        else:
            plan = WritePlan(job, old or {})
        identity = identify_write(plan)
        if old is not None and not self.overwrite:
            raise self._exists(compare_finished(self.target, plan, identity))
        return _Write(existing, old, plan, identity)

    def _exists(self, lacking: list[str] | None) -> FileExistsError:
        """The error for a store or group that exists. `lacking` is None if it has other data."""
        what = f"the group {self.group!r}" if self.group else "this store"
        advice = "To replace it, pass overwrite=True (--overwrite)."
        if lacking is None:
            return FileExistsError(f"{self.target}: {what} exists, with other data. {advice}")
        message = f"{self.target}: {what} exists, already done."
        if lacking:
            message += f" Another release wrote it, without {', '.join(lacking)}."
        return AlreadyWrittenError(f"{message} {advice}")


def _write_under_lock(lease: Lease, write: _Write, overwrite: bool) -> WritePlan:
    """Write the arrays and commit them. Returns the plan that was followed in the end."""
    before = write.existing.catalog
    if before is not None and not write.existing.consolidated:
        # From here on readers follow the root, so that one write to it can commit everything.
        root = before.nodes[""]
        root["attributes"] = {**before.attrs(""), layout.REVISION_KEY: before.revision + 1}
        lease.target.put(layout.METADATA, before.consolidated_root())
    folder = write.plan.job.folder
    earlier = Progress.read(lease.target, folder)
    if earlier is not None and earlier.publishing:
        undo_publishing(lease.target, folder, write.old or {}, earlier)
    plan, progress = write_arrays(lease, write.plan, write.identity, write.old, earlier, overwrite)
    publish(lease, plan, write.identity, before, progress)
    return plan


def _warn_about(target: Target, plan: WritePlan) -> None:
    """Say where the store is not what its plain readers may expect."""
    if plan.job.raw:
        for path in plan.unpacked:
            warn(f"{target}: {path} no longer has a file's own integers, so it is stored as floats")
    if plan.without_time:
        groups = ", ".join(path or "/" for path in plan.without_time)
        warn(
            f"{target}: no `time` array is written for {groups}, which has more than "
            f"{layout.LONGEST_TIME:,} samples. xneuro gives the right times. Plain xarray sees "
            "sample numbers instead, so its sel(time=...) counts samples, not seconds. "
            "To write the array, pass write_time=True (--write-time)."
        )
