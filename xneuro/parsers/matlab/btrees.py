"""Guessing which parts of a v7.3 file h5py will read next, so that they are fetched together.

HDF5 lists the chunks of an array in a B-tree, whose nodes lie all over the file. h5py visits them
one by one, which would cost a round trip each. A node (version 1) is a header, and then 65 keys
with the addresses of up to 64 children between them. A wrong guess only wastes a request.
"""

import struct

from xneuro.core.files.reading import Range

_HEADER = struct.Struct("<4sBBH16x")
_ADDRESS = struct.Struct("<Q")
_OF_CHUNKS = 1
_MOST_CHILDREN = 64


def find_child_nodes(block: bytes, base_address: int) -> list[Range]:
    """If `block` is an inner node of a tree of chunks, the byte ranges of its children."""
    if len(block) < _HEADER.size:
        return []
    signature, kind, level, children = _HEADER.unpack_from(block)
    if signature != b"TREE" or kind != _OF_CHUNKS or level == 0 or children > _MOST_CHILDREN:
        return []
    all_keys_bytes = len(block) - _HEADER.size - _MOST_CHILDREN * _ADDRESS.size
    key_bytes, remainder = divmod(all_keys_bytes, _MOST_CHILDREN + 1)
    if key_bytes <= 0 or remainder:
        return []

    ranges = []
    for number in range(children):
        place = _HEADER.size + key_bytes + number * (key_bytes + _ADDRESS.size)
        start = base_address + _ADDRESS.unpack_from(block, place)[0]
        ranges.append((start, start + len(block)))
    return ranges
