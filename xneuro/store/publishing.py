"""Making a finished write visible, in one step.

Readers take a store's metadata from the root's `zarr.json`, which is replaced last and at once.
Until then they see the old store, whose files are all still there: a new array that replaces an
old one names its files in another way (see `catalog.FLAT_KEYS`). The old files are deleted after.
"""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.core import release
from xneuro.core.lazy.finding import is_under
from xneuro.store import catalog, layout
from xneuro.store.catalog import Catalog, Node
from xneuro.store.filling import Progress
from xneuro.store.fingerprint import Identity
from xneuro.store.layout import LOCK, METADATA, UNFINISHED, join, name_of, parent_of
from xneuro.store.lock import Lease
from xneuro.store.names import fold_name
from xneuro.store.plan import WritePlan
from xneuro.store.target import Target
from xneuro.store.times import hash_time_ends, time_ends


def publish(
    lease: Lease, plan: WritePlan, identity: Identity, before: Catalog | None, progress: Progress
) -> None:
    """Commit a plan whose arrays are all written. `before` is the store as readers see it now."""
    target, folder = lease.target, plan.job.folder
    after = sealed_catalog(target, plan, identity, before)
    progress.publishing = True
    progress.write(target, folder)
    _replace_metadata(target, folder, after.under(folder))
    if before is not None and folder in before.nodes:
        # Otherwise a power cut could keep the deletion of the old files, and lose the new ones.
        target.flush(key for key in plan.file_keys() if key != METADATA)
    lease.require()
    target.put(METADATA, after.consolidated_root(), durable=before is not None)

    mark = join(folder, UNFINISHED)
    kept = {fold_name(key) for key in [*plan.file_keys(), LOCK, mark]}
    target.remove(key for key in target.store_files(folder) if fold_name(key) not in kept)
    target.remove([mark])
    target.remove_empty_folders(folder)


def undo_publishing(
    target: Target, folder: str, old: Mapping[str, Node], progress: Progress
) -> None:
    """Put back the metadata of the `old` nodes, after a write was killed while it published."""
    _replace_metadata(target, folder, old)
    progress.publishing = False
    progress.write(target, folder)


def sealed_catalog(
    target: Target, plan: WritePlan, identity: Identity, before: Catalog | None
) -> Catalog:
    """The store's catalog with the plan in it. `target` must hold the plan's arrays already."""
    job = plan.job
    revision = 0 if before is None else before.revision + 1
    for path in job.groups:
        _seal_group(target, plan, path, identity, revision)
    plan.record(job.top)["fingerprint"] = identity.fingerprint

    nodes = dict(plan.nodes)
    if before is not None and job.folder:
        others = {p: node for p, node in before.nodes.items() if not is_under(p, job.folder)}
        nodes = others | nodes
        nodes[""] = copy.deepcopy(nodes[""])
    root_attrs = nodes[""].setdefault("attributes", {})
    if revision:
        root_attrs[layout.REVISION_KEY] = revision
    if layout.LAYOUT_KEY in root_attrs:
        _list_groups(root_attrs[layout.LAYOUT_KEY], plan)
    return Catalog(nodes)


def _seal_group(
    target: Target, plan: WritePlan, path: str, identity: Identity, revision: int
) -> None:
    """Record who wrote a group and from what, and what will show that it is unchanged."""
    record = plan.record(path)
    record["release"] = release.running_release()
    for name, entry in record["variables"].items():
        if source := identity.sources.get(join(path, name)):
            entry["source"] = source

    nodes = {key: node for key, node in plan.nodes.items() if key and parent_of(key) == path}
    arrays = {name_of(key): node for key, node in nodes.items() if catalog.is_array(node)}
    seal = {"arrays": catalog.describe_arrays(arrays), "revision": revision}
    small = [key for key in nodes if key in plan.small_values]
    blank = [name_of(key) for key in small if _is_blank(plan.small_values[key])]
    if blank:
        seal["blank"] = blank
    ends = time_ends(path, arrays)
    if "time_attrs" in record and ends:
        seal["time"] = hash_time_ends(target.get_end, ends)
    plan.nodes[path]["attributes"][layout.SEAL_KEY] = seal


def _is_blank(values: NDArray[Any]) -> bool:
    """Whether an array holds nothing but the fill value that xarray gives to its type."""
    if values.dtype.kind == "f":
        return bool(np.isnan(values).all())
    if values.dtype.kind in "biuT":
        return not values.astype(bool).any()
    return False


def _list_groups(root_record: dict[str, list[str]], plan: WritePlan) -> None:
    """Bring the root's list of `groups` up to date, and its list of those `added` later."""
    job = plan.job
    listed = root_record.get("groups", [])
    added = set(root_record.get("added", []))
    if job.top:
        added.update(path for path in job.groups if path and path not in listed)
    kept = [path for path in listed if path in job.groups or not is_under(path, job.folder)]
    root_record["groups"] = list(dict.fromkeys([*kept, *job.groups]))
    if added:
        root_record["added"] = [path for path in root_record["groups"] if path in added]


def _replace_metadata(target: Target, folder: str, nodes: Mapping[str, Node]) -> None:
    """Make `nodes` the only metadata in a folder. The root's own is left alone.

    This is for readers that do not use the root's. To them, a group is whole or it is not there.
    """
    stored = [key for key in target.listing(folder) if name_of(key) == METADATA]
    target.remove(key for key in stored if key != METADATA)
    files = {join(path, METADATA): catalog.to_json(node) for path, node in nodes.items() if path}
    target.put_all(files)
