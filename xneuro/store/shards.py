"""Dask tasks that write the shards of a plan, or compare them with those that are stored."""

import uuid
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from enum import Enum
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef
from numpy.typing import NDArray

from xneuro.store import catalog
from xneuro.store.encoding import ShardCodec
from xneuro.store.layout import Shape
from xneuro.store.lock import Lease
from xneuro.store.packing import Packer
from xneuro.store.plan import WritePlan
from xneuro.store.target import Target

Places = Mapping[str, Collection[Shape]]
"""Some shards: for the path of each array, their positions in its grid."""


class Action(Enum):
    """What to do with a shard that has been computed."""

    WRITE = "write"
    COMPARE = "compare"
    REPAIR = "repair"
    """Write it, unless the same values are stored already."""


@dataclass(frozen=True)
class _ShardTask:
    """What dask calls for each block of one array."""

    target: Target
    lease: Lease | None
    action: Action
    path: str
    node: catalog.Node
    packer: Packer | None
    chunks: tuple[Shape, ...]
    dtype: np.dtype[Any]

    def __call__(self, block: NDArray[Any], block_id: Shape = ()) -> NDArray[np.bool_]:
        """Handle one block, and give a block of one element that says whether that succeeded."""
        values = self._as_declared(block, block_id)
        return np.full((1,) * values.ndim, self._handle(values, block_id))

    def _as_declared(self, block: NDArray[Any], place: Shape) -> NDArray[Any]:
        """A block with the shape and type that its array declares. dask checks neither.

        Raises if that would change its values: a shard would be padded, cut or truncated.
        """
        shape = tuple(sizes[number] for sizes, number in zip(self.chunks, place, strict=True))
        if np.shape(block) != shape:
            raise ValueError(
                f"Cannot store {self.path!r}: one of its chunks has the shape {np.shape(block)}, "
                f"but dask expected {shape}. If your function changes the shape of a chunk, pass "
                "chunks= to map_blocks."
            )
        if np.ma.is_masked(block):
            block = np.where(np.ma.getmaskarray(block), np.nan, np.ma.getdata(block))
        block = np.asarray(block)
        if block.dtype == self.dtype:
            return block
        with np.errstate(invalid="ignore"):
            values = block.astype(self.dtype)
        is_only_rounded = self.dtype.kind in "fc" and np.can_cast(
            block.dtype, self.dtype, "same_kind"
        )
        if not is_only_rounded and not np.array_equal(values, block):
            raise ValueError(
                f"Cannot store {self.path!r}: dask expected the type {self.dtype}, which cannot "
                f"hold the {block.dtype} values of one of its chunks. Pass the true dtype= to "
                "map_blocks, or output_dtypes= to apply_ufunc."
            )
        return values

    def _handle(self, block: NDArray[Any], place: Shape) -> bool:
        values: NDArray[Any] | None = block
        if self.packer is not None:
            values = self.packer.pack(block)
        if values is None:
            return False
        codec = ShardCodec.of(self.node)
        key = catalog.file_key(self.path, self.node, place)
        if self.action is not Action.WRITE and _holds(codec, self.target.get(key), values):
            return True
        if self.action is Action.COMPARE:
            return False
        content = codec.encode(values)
        if self.lease is not None:
            self.lease.require()
        self.target.put(key, content)
        return True


def all_shards(plan: WritePlan) -> dict[str, list[Shape]]:
    """Every shard of a plan."""
    return {path: list(catalog.file_places(plan.nodes[path])) for path in plan.bulk}


def write_shards(
    target: Target,
    lease: Lease | None,
    plan: WritePlan,
    places: Places,
    action: Action = Action.WRITE,
) -> set[str]:
    """Write some shards. Returns the arrays that could not be packed, and so are not complete."""
    # Packing mostly fails in the first shard, so that is tried before all the others.
    first = {}
    rest = {}
    for path, wanted in places.items():
        shards = list(wanted)
        if plan.bulk[path].packer is not None and len(shards) > 1:
            first[path] = [shards.pop(0)]
        rest[path] = shards
    unfit = run_on_shards(target, lease, plan, first, action)
    if unfit:
        return unfit
    return run_on_shards(target, lease, plan, rest, action)


def run_on_shards(
    target: Target, lease: Lease | None, plan: WritePlan, places: Places, action: Action
) -> set[str]:
    """Compute only these shards, and act on each. Returns the arrays in which that failed."""
    results = {}
    for path, wanted in places.items():
        if not wanted:
            continue
        values, packer = plan.bulk[path].values, plan.bulk[path].packer
        task = _ShardTask(
            target, lease, action, path, plan.nodes[path], packer, values.chunks, values.dtype
        )
        results[path] = da.map_blocks(
            task,
            values,
            name=f"store-{path}-{uuid.uuid4().hex}",
            chunks=(1,) * values.ndim,
            meta=np.empty((0,) * values.ndim, bool),
        )
        if len(wanted) < values.npartitions:
            results[path] = _some_blocks(results[path], wanted)
    if not results:
        return set()
    computed = da.compute(*results.values(), scheduler=scheduler_for(target))
    return {path for path, done in zip(results, computed, strict=True) if not np.all(done)}


def scheduler_for(target: Target) -> str | None:
    """Threads, if the user's scheduler has other processes and these cannot reach the store."""
    in_this_process = (None, dask.threaded.get, dask.get)
    if target.in_process and dask.base.get_scheduler() not in in_this_process:
        return "threads"
    return None


def _holds(codec: ShardCodec, content: bytes | None, values: NDArray[Any]) -> bool:
    """Whether a stored shard is whole and has exactly these values."""
    if content is None:
        return False
    try:
        stored = codec.decode(content, values.shape)
    except (ValueError, RuntimeError):
        return False
    return np.array_equal(stored, values.astype(stored.dtype, copy=False), equal_nan=True)


def _some_blocks(array: da.Array, places: Collection[Shape]) -> da.Array:
    """A flat array of just those one-element blocks. The others are never computed."""
    name = f"some-{array.name}"
    layer = {}
    for number, place in enumerate(places):
        layer[name, number] = Task((name, number), np.ravel, TaskRef((array.name, *place)))
    graph = HighLevelGraph.from_collections(name, layer, [array])  # type: ignore[arg-type, list-item]
    return da.Array(graph, name, ((1,) * len(places),), meta=np.empty(0, bool))
