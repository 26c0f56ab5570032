"""The metadata of a whole store: its groups and arrays, and the keys of their chunks."""

import hashlib
import json
import re
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np

from xneuro.core.files.threads import REQUESTS, map_threads
from xneuro.core.lazy.finding import is_under
from xneuro.store import layout
from xneuro.store.layout import METADATA, Shape, join, name_of, parent_of
from xneuro.store.strict_json import from_strict
from xneuro.store.target import Target

Node = dict[str, Any]
"""The content of one `zarr.json`."""

FLAT_KEYS = {"name": "v2", "configuration": {"separator": "."}}
"""The chunk keys `0.0`, `1.0`, which never meet the usual keys `c/0/0`, `c/1/0`."""

_CONSOLIDATED = "consolidated_metadata"
_NAN_FILL = "AAAAAAAA+H8="
"""The `_FillValue` that xarray gives to each floating-point array that it writes."""


class Catalog:
    """Every node of a store by its path. The root's path is empty."""

    def __init__(self, nodes: Mapping[str, Node]) -> None:
        for path in nodes:
            if ".." in re.split(r"[/\\]", path):
                raise ValueError(f"{path!r} leads out of the store")
        self.nodes = dict(nodes)

    @classmethod
    def read(cls, target: Target, root: Node) -> Self:
        """The catalog of the store whose root is `root`. Lists it only if not consolidated."""
        if is_consolidated(root):
            nodes = {"": root, **root[_CONSOLIDATED]["metadata"]}
        else:
            nodes = _list_nodes(target, root)
        return cls({path: _as_read(node) for path, node in nodes.items()})

    @cached_property
    def groups(self) -> dict[str, dict[str, Node]]:
        """For the path of each group, its arrays by name."""
        groups: dict[str, dict[str, Node]] = {}
        for path, node in self.nodes.items():
            if not is_array(node):
                groups.setdefault(path, {})
            elif path:
                groups.setdefault(parent_of(path), {})[name_of(path)] = node
        return groups

    def attrs(self, path: str) -> dict[str, Any]:
        """The attributes of a node."""
        return self.nodes[path].get("attributes", {})

    def record(self, path: str) -> dict[str, Any]:
        """A group's layout attribute. It is empty if another program wrote the group."""
        return self.attrs(path).get(layout.LAYOUT_KEY, {})

    @property
    def revision(self) -> int:
        """How often the store was changed since it was first written."""
        return self.attrs("").get(layout.REVISION_KEY, 0)

    def fingerprint_of(self, path: str) -> str | None:
        """The fingerprint of the write that made a group. The write's topmost group holds it."""
        while path and "fingerprint" not in self.record(path):
            path = parent_of(path)
        return self.record(path).get("fingerprint")

    def under(self, group: str) -> dict[str, Node]:
        """The nodes of `group` and of everything in it."""
        return {path: node for path, node in self.nodes.items() if is_under(path, group)}

    def true_path(self, path: str) -> str:
        """The path that the user gave to the group that is stored at `path`."""
        if not path:
            return ""
        name = name_of(path)
        # A copy of the group under another name keeps that other name.
        name = self.record(path).get("group_name", {}).get(name, name)
        return join(self.true_path(parent_of(path)), name)

    def group_paths(self) -> dict[str, str]:
        """The stored path of each group by its true path, in the order of writing."""
        listed = [path for path in self.record("").get("groups", []) if path in self.groups]
        return {self.true_path(path): path for path in [*listed, *self.groups]}

    def is_from_xneuro(self) -> bool:
        """Whether xneuro wrote some of the store, or of a store that this is a copy of."""
        return any(
            self.record(path) or layout.RUNS in arrays for path, arrays in self.groups.items()
        )

    def is_as_written(self, path: str) -> bool:
        """Whether a group is as xneuro left it, so that its layout attribute still holds."""
        record = self.record(path)
        if not record:
            return False
        if "release" not in record:
            return _matches_unsealed_record(self.groups[path], record)
        seal = self.attrs(path).get(layout.SEAL_KEY, {})
        return seal.get("arrays") == describe_arrays(self.groups[path])

    def arrays_with_every_chunk(self, path: str) -> list[str]:
        """The arrays of a group in which a missing chunk can only be a lost one.

        xneuro writes every chunk. xarray leaves out, or deletes, those with only the fill value.
        """
        if not self.is_as_written(path):
            return []
        record = self.record(path)
        if "release" in record:
            blank = self.attrs(path)[layout.SEAL_KEY].get("blank", [])
        else:
            # This is the type of text that is all empty.
            blank = [name for name, entry in record["variables"].items() if entry["dtype"] == "<U1"]
        return [name for name in self.groups[path] if name not in blank]

    def consolidated_root(self) -> bytes:
        """The root's `zarr.json`, with the metadata of all other nodes in it."""
        # zarr expects the members of one group to follow each other.
        paths = sorted(self.nodes, key=lambda path: (path.count("/"), parent_of(path), path))
        members = {}
        for path in filter(None, paths):
            node = self.nodes[path]
            members[path] = node if is_array(node) else with_members(node, {})
        return to_json(with_members(self.nodes[""], members))


def to_json(node: Node) -> bytes:
    """The bytes of a `zarr.json`. The attributes come first, since they tell that it is ours."""
    return json.dumps({"attributes": {}, **node}, indent=2).encode()


def digest(facts: object) -> str:
    """A hash of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()


def describe_arrays(arrays: Mapping[str, Node]) -> str:
    """A hash of the parts of a group's array metadata that every version of zarr keeps as is."""
    fields = ("shape", "data_type", "dimension_names", "attributes")
    facts = {name: [node.get(field) or None for field in fields] for name, node in arrays.items()}
    return digest(facts)


def empty_group() -> Node:
    """The node of a group without attributes."""
    return {"attributes": {}, "zarr_format": 3, "node_type": "group"}


def with_members(group: Node, members: Mapping[str, Node]) -> Node:
    """A group's node with `members` as its consolidated metadata."""
    consolidated = {"kind": "inline", "must_understand": False, "metadata": members}
    return {**group, _CONSOLIDATED: consolidated}


def is_consolidated(root: Node) -> bool:
    """Whether a root's node holds the metadata of the whole store."""
    return bool(root.get(_CONSOLIDATED))


def is_array(node: Node) -> bool:
    """Whether a node is an array, and not a group."""
    return node["node_type"] == "array"


def is_sharded(node: Node) -> bool:
    """Whether each file of an array holds several chunks."""
    return node["codecs"][0]["name"] == "sharding_indexed"


def file_shape(node: Node) -> Shape:
    """The shape of the values in one file of an array: a shard, or else a chunk."""
    return tuple(node["chunk_grid"]["configuration"]["chunk_shape"])


def file_places(node: Node) -> Iterator[Shape]:
    """The position of each of an array's files in its grid."""
    sizes = zip(node["shape"], file_shape(node), strict=True)
    counts = tuple(layout.ceil_div(size, max(part, 1)) for size, part in sizes)
    return np.ndindex(counts)


def has_flat_keys(node: Node) -> bool:
    """Whether an array's files are named as in `FLAT_KEYS`."""
    return node["chunk_key_encoding"]["name"] == FLAT_KEYS["name"]


def file_key(path: str, node: Node, place: Shape) -> str:
    """The key of one file of an array that xneuro writes."""
    numbers = [str(number) for number in place]
    if has_flat_keys(node):
        return join(path, ".".join(numbers) or "0")
    return join(path, "c", *numbers)


def file_keys(path: str, node: Node) -> list[str]:
    """The keys of all files of an array that xneuro writes."""
    return [file_key(path, node, place) for place in file_places(node)]


def _as_read(stored: Node) -> Node:
    """A stored node with its true attributes, and without the metadata of its members."""
    node = {field: value for field, value in stored.items() if field != _CONSOLIDATED}
    node["attributes"] = from_strict(node.get("attributes") or {})
    return node


def _list_nodes(target: Target, root: Node) -> dict[str, Node]:
    """Find the nodes of a store that has no consolidated metadata, one level at a time."""
    nodes = {"": root}
    groups = [] if is_array(root) else [""]
    while groups:
        listings = map_threads(target.folders_in, groups, REQUESTS)
        paths = [path for listing in listings for path in listing]
        keys = [join(path, METADATA) for path in paths]
        contents = map_threads(target.get, keys, REQUESTS)
        found = {path: json.loads(text) for path, text in zip(paths, contents, strict=True) if text}
        nodes |= found
        groups = [path for path, node in found.items() if not is_array(node)]
    return nodes


def _matches_unsealed_record(arrays: Mapping[str, Node], record: Mapping[str, Any]) -> bool:
    """`is_as_written` for xneuro 0.1.0, which left no seal: look for the traces of xarray."""
    entries = record["variables"]
    if not set(entries) - {"time"} <= set(arrays) <= {*entries, layout.RUNS, "gain", "offset"}:
        return False
    for name, node in arrays.items():
        attrs = node.get("attributes", {})
        if name != layout.RUNS and attrs.get("_FillValue") == _NAN_FILL:
            return False
        if "gain" in entries.get(name, {}) and not _has_packing(node, entries[name]):
            return False
    return True


def _has_packing(node: Node, entry: Mapping[str, Any]) -> bool:
    """Whether an array still holds integers with the gain and attributes that `entry` states."""
    attrs = dict(node.get("attributes", {}))
    attrs.pop("coordinates", None)
    expected = dict(entry["attrs"])
    if "scale_factor" in attrs:
        expected["scale_factor"] = entry["gain"]
        if entry["offset"]:
            expected["add_offset"] = entry["offset"]
    else:
        expected.pop("units", None)
        if np.shape(entry["gain"]) not in ((), tuple(node["shape"][-1:])):
            return False
    return "int" in node["data_type"] and digest(attrs) == digest(expected)
