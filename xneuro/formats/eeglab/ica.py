"""EEGLAB's independent components."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import FormatError
from xneuro.core.model import kinds
from xneuro.core.model.recording import Contents, Group, Values, Variable
from xneuro.formats.eeglab.fields import load_inner_field, open_fields
from xneuro.formats.eeglab.header import EeglabHeader
from xneuro.parsers.matlab import Node, PagedFile


def make_group(pages: PagedFile, header: EeglabHeader) -> Group:
    """The group `ica`. Its matrices are loaded only when it is opened."""
    channels = _list_channels(pages, header.channel_names)
    describe = partial(_describe, pages, channels)
    return Group(partial(describe, channels), channels, of_channels=describe)


def _list_channels(pages: PagedFile, names: list[str]) -> list[str]:
    """The channels that the ICA used. It is empty if `icachansind` does not fit the dataset."""
    try:
        with open_fields(pages) as fields:
            numbers = _load_matrix(fields, "icachansind").ravel()
    except FormatError:
        return []
    if not numbers.size:
        return names
    if not np.isin(numbers, np.arange(1, len(names) + 1)).all():
        return []
    return [names[int(number) - 1] for number in numbers]


def _describe(pages: PagedFile, channels: list[str], opened: Sequence[str]) -> Contents:
    """The matrices between `channels` and the components, which are numbered from 1."""
    with open_fields(pages) as fields:
        weights = _load_matrix(fields, "icaweights")
        sphere = _load_matrix(fields, "icasphere")
        mixing = _load_matrix(fields, "icawinv")
        rejected = np.ravel(load_inner_field(fields, "reject", "gcompreject"))

    if not sphere.size:
        sphere = np.eye(weights.shape[1])
    if sphere.shape != (weights.shape[1], len(channels)):
        raise FormatError(
            f"{pages}: the ICA matrices do not fit the channels. Perhaps channels were removed "
            "after the ICA. Run the ICA again in EEGLAB"
        )

    with np.errstate(all="ignore"):
        unmixing = weights @ sphere
    variables: dict[str, Variable] = {"unmixing": Values(("component", "channel"), unmixing)}
    if mixing.shape == unmixing.shape[::-1]:
        variables["mixing"] = Values(("channel", "component"), mixing)
    elif np.isfinite(unmixing).all():
        variables["mixing"] = Values(("channel", "component"), np.linalg.pinv(unmixing))
    if rejected.shape == (len(unmixing),) and rejected.dtype.kind in "biuf":
        variables["rejected"] = Values("component", rejected != 0)

    coords: dict[str, Variable] = {
        "component": Values("component", np.arange(1, len(unmixing) + 1)),
        "channel": Values("channel", kinds.strings(channels)),
    }
    if set(opened) != set(channels):
        # A part of this matrix would give wrong components, with no sign of it.
        del variables["unmixing"]
        return Contents(variables, coords, {"unread_fields": ["icaweights", "icasphere"]})
    return Contents(variables, coords)


def _load_matrix(fields: Mapping[str, Node], name: str) -> NDArray[np.float64]:
    """A numeric field with two axes. It is empty if the field is missing."""
    if name not in fields or not fields[name].size:
        return np.empty((0, 0))
    values = fields[name].array()
    return values.astype(np.float64).reshape(len(values), -1)
