"""Finding a dataset's fields. They are in one struct, or each is a variable of the MAT file."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from xneuro.core.errors import FormatError
from xneuro.core.files.reading import File
from xneuro.parsers import matlab
from xneuro.parsers.matlab import Node, PagedFile

_REQUIRED = {"nbchan", "pnts", "srate"}


def holds_dataset(file: File) -> bool:
    """Whether a file is a MAT file with a dataset. Only the names in it are read."""
    fields_by_variable = dict(matlab.outline(file))
    return _is_dataset(fields_by_variable) or any(map(_is_dataset, fields_by_variable.values()))


def _is_dataset(names: Collection[str]) -> bool:
    return _REQUIRED.issubset(names) and ("data" in names or "trials" in names)


@contextmanager
def open_fields(pages: PagedFile) -> Iterator[Mapping[str, Node]]:
    """The dataset's fields by name. They can be loaded only inside the `with` block."""
    with matlab.open_mat(pages) as variables:
        if _is_dataset(variables):
            yield variables
            return
        fields = _choose_struct(variables, pages).members()
        if "EEGDATA" in variables:
            # EEGLAB 4 kept the samples in a variable of their own.
            fields = fields | {"data": variables["EEGDATA"]}
        yield fields


def _choose_struct(variables: Mapping[str, Node], pages: PagedFile) -> Node:
    """The dataset named `EEG`, or else the only one."""
    found = {name: node for name, node in variables.items() if _is_dataset(node.fields)}
    if not found:
        raise FormatError(
            f"{pages}: this MAT file holds no EEGLAB dataset. Open a .set file that EEGLAB saved"
        )
    structs = list(found.values())
    if "EEG" in found:
        structs = [found["EEG"]]
    count = sum(struct.size for struct in structs)
    if count != 1 or len(structs) > 1:
        raise FormatError(f"{pages}: there are {count} datasets. Save each one with pop_saveset")
    return structs[0]


def load_inner_field(fields: Mapping[str, Node], outer: str, name: str) -> Any:
    """The value of a field of a struct, such as `etc.T0`, or None if it is missing."""
    node = fields.get(outer)
    if node is None or node.size != 1 or name not in node.fields:
        return None
    return node.members()[name].load()
