import json

import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from zarr.storage import MemoryStore

from xneuro.store import layout
from xneuro.store.encoding import ShardCodec

DTYPES = ["?", "i1", "<i2", ">i2", "u8", "f2", "f4", ">f8", "c8", "c16"]


def by_zarr(values, chunk, shard):
    """The metadata and the one shard, as zarr itself writes them."""
    files, dtype = {}, values.dtype.newbyteorder("=")
    array = zarr.create_array(
        MemoryStore(files),
        shape=values.shape,
        dtype=dtype,
        chunks=chunk,
        shards=shard,
        fill_value=np.nan if dtype.kind == "f" else None,
        compressors=layout.compressors(dtype),
        config={"write_empty_chunks": True},
    )
    array[...] = values
    metadata = json.loads(files.pop(layout.METADATA).to_bytes())
    (content,) = files.values()
    return metadata, content.to_bytes()


@given(st.data(), st.sampled_from(DTYPES), st.sampled_from([0, 3]), st.sampled_from("CF"))
def test_a_shard_has_the_bytes_that_zarr_writes(data, dtype, most, order):
    chunk = data.draw(st.lists(st.integers(1, 12), min_size=1, max_size=3))
    shard = list(chunk)
    shard[data.draw(st.integers(0, len(chunk) - 1))] *= data.draw(st.integers(1, 5))
    shape = [data.draw(st.integers(1, size)) for size in shard]
    values = np.random.default_rng(0).integers(0, most + 1, shape).astype(dtype, order)
    metadata, wanted = by_zarr(values, tuple(chunk), tuple(shard))
    assert ShardCodec.of(metadata).encode(values) == wanted
    assert np.array_equal(ShardCodec.of(metadata).decode(wanted, values.shape), values)


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_scalar_has_the_bytes_that_zarr_writes(dtype):
    metadata, wanted = by_zarr(np.array(1, dtype), (), None)
    assert ShardCodec.of(metadata).encode(np.array(1, dtype)) == wanted
