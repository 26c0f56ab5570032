"""EEGLAB's independent components."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import FormatError
from xneuro.core.model import kinds
from xneuro.core.model.recording import Contents, Variable
from xneuro.formats.eeglab.fields import load_inner_field, open_fields
from xneuro.formats.eeglab.header import EeglabHeader
from xneuro.parsers.matlab import Node, PagedFile


def describe(pages: PagedFile, header: EeglabHeader) -> Contents:
    """The matrices between the channels and the components, which are numbered from 1."""
    with open_fields(pages) as fields:
        weights = _load_matrix(fields, "icaweights")
        sphere = _load_matrix(fields, "icasphere")
        mixing = _load_matrix(fields, "icawinv")
        channel_numbers = _load_matrix(fields, "icachansind").ravel()
        rejected = np.ravel(load_inner_field(fields, "reject", "gcompreject"))

    if not sphere.size:
        sphere = np.eye(weights.shape[1])
    names = header.channel_names
    if not channel_numbers.size:
        channel_numbers = np.arange(1.0, len(names) + 1)
    are_channels = np.isin(channel_numbers, np.arange(1, len(names) + 1)).all()
    if not are_channels or sphere.shape != (weights.shape[1], len(channel_numbers)):
        raise FormatError(
            f"{pages}: the ICA matrices do not fit the {len(names)} channels. Perhaps channels "
            "were removed after the ICA. Run the ICA again in EEGLAB"
        )

    with np.errstate(all="ignore"):
        unmixing = weights @ sphere
    variables: dict[str, Variable] = {"unmixing": (("component", "channel"), unmixing)}
    if mixing.shape == unmixing.shape[::-1]:
        variables["mixing"] = (("channel", "component"), mixing)
    elif np.isfinite(unmixing).all():
        variables["mixing"] = (("channel", "component"), np.linalg.pinv(unmixing))
    if rejected.shape == (len(unmixing),) and rejected.dtype.kind in "biuf":
        variables["rejected"] = ("component", rejected != 0)

    channels = [names[int(number) - 1] for number in channel_numbers]
    coords: dict[str, Variable] = {
        "component": ("component", np.arange(1, len(unmixing) + 1)),
        "channel": ("channel", kinds.strings(channels)),
    }
    return Contents(variables, coords)


def _load_matrix(fields: Mapping[str, Node], name: str) -> NDArray[np.float64]:
    """A numeric field with two axes. It is empty if the field is missing."""
    if name not in fields or not fields[name].size:
        return np.empty((0, 0))
    values = fields[name].array()
    return values.astype(np.float64).reshape(len(values), -1)
