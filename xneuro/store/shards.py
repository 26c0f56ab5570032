"""One dask task for each shard that a store still lacks."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef
from dask.tokenize import tokenize
from numpy.typing import NDArray

from xneuro.store.encoding import ShardEncoder
from xneuro.store.layout import METADATA
from xneuro.store.lock import Lease
from xneuro.store.packing import Packer
from xneuro.store.plan import Bulk


@dataclass(frozen=True)
class _ShardWriter:
    lease: Lease
    key: str
    encoder: ShardEncoder
    packer: Packer | None

    def __call__(self, block: NDArray[Any], block_id: tuple[int, ...] = ()) -> NDArray[np.bool_]:
        """Write a block. Gives false, and writes nothing, if it cannot be packed exactly."""
        block = np.asarray(block)
        values = block if self.packer is None else self.packer.pack(block)
        if values is not None:
            content = self.encoder.encode(values)
            self.lease.require()
            self.lease.target.put(shard_key(self.key, block_id), content)
        return np.full((1,) * block.ndim, values is not None)


def shard_key(array: str, place: tuple[int, ...]) -> str:
    return "/".join([array, "c", *map(str, place)])


def write_shards(
    lease: Lease,
    bulk: Mapping[str, Bulk],
    files: Mapping[str, bytes],
    present: Collection[str],
    *,
    trial: bool = False,
) -> set[str]:
    """Write the shards that are not `present`. Returns the arrays that could not be packed.

    A `trial` writes only the first shard of each packed array: that is where most fail.
    """
    results: dict[str, da.Array] = {}
    for key, item in bulk.items():
        values = item.values
        missing = np.array(
            [shard_key(key, at) not in present for at in np.ndindex(values.numblocks)]
        )
        if trial:
            missing[1 if item.packer and len(missing) > 1 else 0 :] = False
        if not missing.any():
            continue
        writer = _ShardWriter(lease, key, ShardEncoder.of(files[f"{key}/{METADATA}"]), item.packer)
        done = da.map_blocks(
            writer,
            values,
            name=f"store-{key}-{lease.nonce}-{item.packer is None}",
            chunks=(1,) * values.ndim,
            meta=np.empty((0,) * values.ndim, bool),
        )
        results[key] = done if missing.all() else _some_blocks(done, missing)
    computed = da.compute(*results.values())
    return {key for key, packed in zip(results, computed, strict=True) if not np.all(packed)}


def _some_blocks(array: da.Array, wanted: NDArray[np.bool_]) -> da.Array:
    """A flat array of just those one-element blocks. The others are never computed."""
    places = [at for at, keep in zip(np.ndindex(array.numblocks), wanted, strict=True) if keep]
    name = f"some-{tokenize(array.name, wanted)}"
    layer = {
        (name, index): Task((name, index), np.ravel, TaskRef((array.name, *at)))
        for index, at in enumerate(places)
    }
    graph = HighLevelGraph.from_collections(name, layer, [array])  # type: ignore[arg-type, list-item]
    return da.Array(graph, name, ((1,) * len(places),), meta=np.empty(0, bool))
