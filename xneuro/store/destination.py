"""Where a write goes: which store, which group of it, and what is there already."""

from dataclasses import dataclass

import xarray as xr

from xneuro.store import catalog
from xneuro.store.catalog import Catalog, Node
from xneuro.store.fetching import require_known_version
from xneuro.store.filling import Progress
from xneuro.store.job import Job
from xneuro.store.layout import METADATA, UNFINISHED, join, parent_of
from xneuro.store.opening import StoreReader
from xneuro.store.target import Target


@dataclass(frozen=True)
class Existing:
    """What a target holds before a write."""

    finished: bool
    catalog: Catalog | None = None
    """None if there is no finished store, or if it is not Zarr format 3 or cannot be read."""
    consolidated: bool = False

    def is_same_as(self, other: "Existing") -> bool:
        """Whether two looks at a target found the same."""
        if self.catalog is None or other.catalog is None:
            return self == other
        return catalog.digest(self.catalog.nodes) == catalog.digest(other.catalog.nodes)


def outermost_store(target: Target, group: str) -> tuple[Target, str]:
    """If `target` is a path inside a store, that store and the group that is meant.

    Writing to the path as a store of its own would leave the outer root's metadata out of date.
    """
    parents = target.parents()
    roots = _read_roots(target, parents)
    for parent, root in reversed(list(zip(parents, roots, strict=True))):
        if root is None or parent.state() == "foreign":
            continue
        inside = target.path[len(parent.path) :].strip("/")
        if not root:
            return parent, join(inside, group)
        outer = Catalog.read(parent, root)
        if inside in outer.groups:
            return parent, join(outer.true_path(inside), group)
        if not catalog.is_consolidated(target.get_json(METADATA) or {}):
            return parent, join(inside, group)
        # Otherwise it is a whole store that the outer one knows nothing of.
    return target, group


def _read_roots(target: Target, folders: list[Target]) -> list[Node | None]:
    """Each folder's consolidated root. It is empty for an unfinished store, and None for others."""

    def read(request: tuple[Target, str]) -> Node | None:
        folder, key = request
        try:
            return folder.get_json(key)
        except OSError:
            return None  # The right to write to a folder gives no right to read above it.

    requests = [(folder, key) for folder in folders for key in (METADATA, UNFINISHED)]
    contents = target.map_requests(read, requests)
    roots: list[Node | None] = []
    for root, mark in zip(contents[::2], contents[1::2], strict=True):
        if root is None and mark is not None:
            roots.append({})
        elif root and catalog.is_consolidated(root):
            roots.append(root)
        else:
            roots.append(None)
    return roots


def inspect_target(target: Target, group: str) -> Existing:
    """Look at a target. Raises if it is not one that `group` may be written to."""
    state = target.state()
    if state == "foreign":
        raise FileExistsError(
            f"{target}: this exists and is not a Zarr store, or has other files in it. "
            "It is never replaced, so choose another path."
        )
    if state != "finished":
        return Existing(finished=False)
    root = target.get_json(METADATA) or {}
    try:
        found = Catalog.read(target, root)
        if "" in found.groups:
            if group:
                require_known_version(found.attrs(""), str(target))
            return Existing(True, found, catalog.is_consolidated(root))
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        if group:
            raise _cannot_grow(target) from error
    if group:
        raise _cannot_grow(target)
    return Existing(finished=True)


def _cannot_grow(target: Target) -> ValueError:
    return ValueError(
        f"{target}: cannot add a group. The store is damaged, or is not in Zarr format 3, or was "
        "written by a later xneuro. Write to a new store."
    )


def require_room(target: Target, existing: Existing, job: Job) -> None:
    """Raise if writing one group would destroy something else, or keep the tree from opening."""
    if not job.top:
        return
    name = job.groups[job.top].true_path
    progress = None if target.has_transactions else Progress.read(target, job.folder)
    if existing.catalog is None:
        if progress is not None and progress.group != job.top:
            raise FileExistsError(
                f"{target}: cannot add the group {name!r}, because this store is unfinished. "
                "Run its conversion again first."
            )
        return
    unknown = job.folder not in existing.catalog.nodes and progress is None
    if unknown and target.inside(job.folder).state() != "vacant":
        raise FileExistsError(
            f"{target}: the folder {job.folder!r} exists, but is not a group of this store. "
            "It is never replaced, so move it or choose another group name."
        )
    _require_alignment(target, existing.catalog, job)


def _require_alignment(target: Target, stored: Catalog, job: Job) -> None:
    """In an xarray tree, a group must have the same coordinates as the groups above it."""
    above = [parent_of(job.folder)]
    while above[0]:
        above.insert(0, parent_of(above[0]))
    above = [path for path in above if stored.groups[path]]
    if not above:
        return
    reader = StoreReader.at(target)
    tree = {stored.true_path(path) or "/": reader.dataset(path) for path in above}
    tree |= {group.true_path: group.dataset for group in job.groups.values()}
    try:
        xr.DataTree.from_dict(tree)
    except (ValueError, KeyError) as error:
        parent = stored.true_path(above[-1]) or "/"
        raise ValueError(
            f"{target}: cannot add the group {job.groups[job.top].true_path!r} below {parent!r}. "
            "Their coordinates differ, or a variable has that name, so the store would not open "
            "as a tree. Put it below a group without variables, or in a store of its own."
        ) from error


def replaced_nodes(existing: Existing, job: Job) -> dict[str, Node] | None:
    """The nodes that a job replaces, or None if nothing finished is in its folder."""
    if existing.catalog is not None:
        return existing.catalog.under(job.folder) or None
    if existing.finished:
        return {}
    return None
