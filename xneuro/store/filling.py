"""Writing a job's arrays, and resuming where an earlier try stopped.

No reader sees any of these files before `publishing` commits them. A mark in the job's folder says
what is being written. Stored shards are kept only if the same release wrote them for the same
fingerprint, they are undamaged, and those that are computed again come out the same.
"""

import json
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field

from xneuro.core import release
from xneuro.core.files.threads import REQUESTS, map_threads
from xneuro.store import catalog
from xneuro.store.catalog import Node
from xneuro.store.encoding import ShardCodec
from xneuro.store.fingerprint import Identity
from xneuro.store.layout import LOCK, UNFINISHED, Shape, join, name_of, parent_of
from xneuro.store.lock import Lease
from xneuro.store.names import fold_name
from xneuro.store.plan import WritePlan
from xneuro.store.shards import Action, all_shards, run_on_shards, write_shards
from xneuro.store.target import Target

_USUAL_KEY = re.compile(r"(.*?)/c(/\d+)*")
_FLAT_KEY = re.compile(r"(.*)/\d+(\.\d+)*")


@dataclass
class Progress:
    """The content of the mark of an unfinished write."""

    fingerprint: str = ""
    release: str = ""
    group: str = ""
    """The stored path of the object that is being written."""
    storage: str = ""
    """A hash of how the arrays are cut, compressed and named."""
    recipe: str = ""
    """The recipe of every stored shard. It is empty if they may come from several."""
    floats: list[str] = field(default_factory=list)
    """The arrays that could not be packed."""
    publishing: bool = False
    """Whether the metadata in the folder may no longer be that of the old store."""

    @classmethod
    def read(cls, target: Target, folder: str) -> "Progress | None":
        """The mark in `folder`, if there is one. What it lacks has its default."""
        content = target.get_json(join(folder, UNFINISHED))
        if content is None:
            return None
        progress = cls()
        for name, default in asdict(progress).items():
            if type(content.get(name)) is type(default):
                setattr(progress, name, content[name])
        return progress

    def write(self, target: Target, folder: str) -> None:
        """Put this mark into `folder`."""
        target.put(join(folder, UNFINISHED), json.dumps(asdict(self)).encode())


def write_arrays(
    lease: Lease,
    plan: WritePlan,
    identity: Identity,
    old: Mapping[str, Node] | None,
    earlier: Progress | None,
    overwrite: bool,
) -> tuple[WritePlan, Progress]:
    """Write all arrays of `plan`. Returns the plan that was followed in the end.

    `old` are the nodes that the job replaces, or None if nothing in its folder must be kept.
    `earlier` is the mark that an unfinished write has left there, if any.
    """
    target, job = lease.target, plan.job
    storage = catalog.digest([_storage_of(node) for node in plan.nodes.values()])
    progress = Progress(
        identity.fingerprint, release.running_release(), job.top, storage, identity.recipe
    )
    action = Action.WRITE
    done = None

    if earlier is not None and _is_same_write(target, earlier, progress, overwrite):
        resumed = plan
        if earlier.floats:
            resumed = WritePlan(job, old or {}, earlier.floats)
        done = _checked_shards(lease, resumed, overwrite)
    if earlier is None or done is None:
        _start_again(target, plan, keep_others=old is not None, marked=earlier is not None)
        done = {}
    else:
        plan = resumed
        progress.floats = earlier.floats
        # A user's function can change in ways that nothing shows, such as a file that it reads.
        if earlier.recipe != identity.recipe or (overwrite and identity.has_user_code):
            action = Action.REPAIR
            progress.recipe = ""
            done = {}

    while True:
        progress.write(target, job.folder)
        unfit = write_shards(target, lease, plan, _missing_shards(plan, done), action)
        if not unfit:
            break
        # The values were changed after reading. Their integers go before their floats come.
        target.remove(key for path in unfit for key in catalog.file_keys(path, plan.nodes[path]))
        progress.floats += sorted(unfit)
        plan = WritePlan(job, old or {}, progress.floats)
        if action is Action.WRITE:
            done = _stored_shards(target, plan)

    lease.require()
    target.put_all(plan.small_files)
    return plan, progress


def _missing_shards(plan: WritePlan, done: Mapping[str, set[Shape]]) -> dict[str, list[Shape]]:
    """The shards of `plan` that are not among those `done`."""
    missing = {}
    for path, places in all_shards(plan).items():
        written = done.get(path, set())
        missing[path] = [place for place in places if place not in written]
    return missing


def _storage_of(node: Node) -> list[object]:
    """The fields of an array's metadata that decide the names and bytes of its files."""
    names = ("data_type", "chunk_grid", "chunk_key_encoding", "codecs")
    return [node.get(name) for name in names]


def _is_same_write(target: Target, earlier: Progress, now: Progress, overwrite: bool) -> bool:
    """Whether an unfinished write may be resumed. Raises if it must not even be discarded."""
    if earlier.release != now.release:
        return False
    if earlier.fingerprint == now.fingerprint:
        return earlier.storage == now.storage
    if not overwrite:
        raise FileExistsError(
            f"{target}: an unfinished write of another source, or with other options, is here. "
            "To start again, pass overwrite=True (--overwrite)."
        )
    return False


def _checked_shards(lease: Lease, plan: WritePlan, overwrite: bool) -> dict[str, set[Shape]] | None:
    """The undamaged shards of an earlier try, or None if they hold other values than `plan`."""
    target = lease.target
    stored = _stored_shards(target, plan)
    for path, places in stored.items():
        node = plan.nodes[path]
        stored[path] = _undamaged(target, path, node, places)
        # Later steps take every shard that has a file for written.
        target.remove(catalog.file_key(path, node, place) for place in places - stored[path])

    ends = {path: {min(places), max(places)} for path, places in stored.items() if places}
    different = run_on_shards(target, lease, plan, ends, Action.COMPARE)
    if not different:
        return stored
    if not overwrite:
        raise FileExistsError(
            f"{target}: an unfinished write of another source, or by other code, is here: its "
            f"values of {min(different)} differ. To start again, pass overwrite=True (--overwrite)."
        )
    return None


def _stored_shards(target: Target, plan: WritePlan) -> dict[str, set[Shape]]:
    """The shards of `plan` that have a file."""
    present = {fold_name(key) for key in target.listing(plan.job.folder)}
    stored = {}
    for path, places in all_shards(plan).items():
        node = plan.nodes[path]
        stored[path] = {
            at for at in places if fold_name(catalog.file_key(path, node, at)) in present
        }
    return stored


def _undamaged(target: Target, path: str, node: Node, places: set[Shape]) -> set[Shape]:
    """Those of an array's shards that a power cut has not emptied or cut short."""
    codec = ShardCodec.of(node)

    def is_undamaged(place: Shape) -> bool:
        key = catalog.file_key(path, node, place)
        try:
            if target.is_object_store and codec.shard:
                # An object is written whole, so its end is proof enough.
                codec.chunk_spans(target.get_end(key, codec.index_bytes))
            else:
                codec.verify(target.get(key) or b"")
        except (ValueError, FileNotFoundError):
            return False
        return True

    ordered = sorted(places)
    threads = REQUESTS if target.is_object_store else 1
    verdicts = map_threads(is_undamaged, ordered, threads)
    return {place for place, verdict in zip(ordered, verdicts, strict=True) if verdict}


def _start_again(target: Target, plan: WritePlan, *, keep_others: bool, marked: bool) -> None:
    """Delete whatever could later be taken for a shard of `plan`."""
    folder = plan.job.folder
    if marked:
        Progress(group=plan.job.top).write(target, folder)  # The old mark vouches for old shards.
    keys = target.store_files(folder) - {LOCK, join(folder, UNFINISHED)}
    _cancel_overlapping_writes(target, folder, keys)
    if keep_others:
        arrays = {
            fold_name(path): node for path, node in plan.nodes.items() if catalog.is_array(node)
        }
        keys = {key for key in keys if _is_shard_key(key, arrays)}
    if keys:
        target.remove(keys)
        target.remove_empty_folders(folder)


def _cancel_overlapping_writes(target: Target, folder: str, keys: set[str]) -> None:
    """Keep unfinished writes above or below `folder` from resuming. `keys` are the files in it.

    They use the same keys as the write that now begins, and would take its shards for their own.
    """
    others = [parent_of(key) for key in keys if name_of(key) == UNFINISHED]
    while folder:
        folder = parent_of(folder)
        others.append(folder)
    for other in others:
        mark = Progress.read(target, other)
        if mark is not None and mark.release:
            Progress(group=mark.group, publishing=mark.publishing).write(target, other)


def _is_shard_key(key: str, arrays: Mapping[str, Node]) -> bool:
    """Whether `key` is named like a file of one of `arrays`, which are given by folded path."""
    for pattern, flat in ((_USUAL_KEY, False), (_FLAT_KEY, True)):
        match = pattern.fullmatch(key)
        if match is None:
            continue
        node = arrays.get(fold_name(match[1]))
        if node is not None and catalog.has_flat_keys(node) == flat:
            return True
    return False
