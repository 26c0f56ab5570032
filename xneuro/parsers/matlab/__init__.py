"""MAT files, v5 (compressed or not) and v7.3, as a tree of nodes that are read on demand.

For detection, `outline` is cheap, inflates no more than a variable's first bytes, and never raises:

    for name, fields in outline(file):      # `fields` is empty unless the variable is a struct
        ...

To read, walk the nodes inside a `with` block. Values and readers outlive it; nodes do not.

    with open_mat(file) as variables:       # {name: Node}; v7.3 keeps no order, and sorts them
        psg = variables["psg"].members()    # {field: Node} of a 1 x 1 struct
        psg["data"].kind, psg["data"].shape           # "numeric", (channels, samples)
        reader = psg["data"].reader(1, 0)             # a lazy `Reader` of (samples, channels)
        header = psg["hdr"].load()                    # plain Python values; see `Node.load`
        rate = as_number(header.get("srate"))         # NaN unless it is one number
        coords = channel_locations(psg.get("chans"), reader.shape[1], "uV")
        psg["events"].kind, psg["events"].matlab_class      # "opaque", "table"

Tables, strings and other objects are opaque: `load` gives an `Opaque` in their place, and
`objects.load` their content. Whatever is wrong with a file is a `FormatError`.
"""

from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from itertools import islice

from xneuro.core.errors import FormatError, warn
from xneuro.core.files.reading import File
from xneuro.parsers.matlab import v5
from xneuro.parsers.matlab.chanlocs import channel_locations
from xneuro.parsers.matlab.nodes import Node, Opaque, as_number, as_text, date_vector
from xneuro.parsers.matlab.pages import PagedFile

__all__ = [
    "Node",
    "Opaque",
    "PagedFile",
    "as_number",
    "as_text",
    "channel_locations",
    "date_vector",
    "mat_version",
    "open_mat",
    "outline",
]

_VERSIONS = {b"\x00\x01IM": "5", b"\x01\x00MI": "5", b"\x00\x02IM": "7.3", b"\x02\x00MI": "7.3"}


def mat_version(file: File) -> str | None:
    """`"5"` (which `save -v6` and `-v7` write), `"7.3"`, or None for any other file."""
    version_and_byte_order = file.head(v5.HEADER_BYTES)[124:]
    return _VERSIONS.get(version_and_byte_order)


@contextmanager
def open_mat(
    file: File, *, salvage: bool = False, only: Collection[str] | None = None
) -> Iterator[dict[str, Node]]:
    """The variables by name: all of them, or `only` some.

    With `salvage`, a cut file gives its whole variables and a warning. A file that is opened more
    than once should be given as a `PagedFile`, which spares the repeated requests.
    """
    with _walk_variables(file, only) as nodes:
        variables: dict[str, Node] = {}
        try:
            for node in nodes:
                node.require_whole()
                if node.name in variables:
                    raise FormatError(f"{file}: there are two variables named {node.name}")
                variables[node.name] = node
        except FormatError as error:
            if not (salvage and variables):
                raise
            warn(f"{error}. The {len(variables)} variables before that were read")
        yield variables


def outline(file: File, most: int = 256) -> list[tuple[str, tuple[str, ...]]]:
    """The name and field names of the first variables, as far as they can be read."""
    found = []
    with suppress(FormatError), _walk_variables(file) as nodes:
        for node in islice(nodes, most):
            found.append((node.name, node.fields))
    return found


@contextmanager
def _walk_variables(file: File, only: Collection[str] | None = None) -> Iterator[Iterator[Node]]:
    """Open a MAT file of version 5 or 7.3, and give an iterator over its variables.

    `only` limits it to some names. The nodes can be used until the context ends.
    """
    if isinstance(file, PagedFile):
        pages = file
    else:
        pages = PagedFile(file)

    version = mat_version(pages)
    if version == "5":
        nodes = v5.iter_variables(pages)
        if only is not None:
            wanted = (node for node in nodes if node.name in only)
            # Stop at the last wanted variable, because the file may be cut short after it.
            nodes = islice(wanted, len(only))
        yield nodes
    elif version == "7.3":
        from xneuro.parsers.matlab import v73

        with v73.open_variables(pages, only) as nodes:
            yield nodes
    elif file.size == 0:
        raise FormatError(f"{file}: the file is empty")
    else:
        raise FormatError(
            f"{file}: this is not a MAT file of version 5 or later. If MATLAB can load it, save it "
            "again with -v7"
        )
