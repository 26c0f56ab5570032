"""EEGLAB's `chanlocs`, which other MATLAB programs have taken over."""

from typing import Any

import numpy as np

from xneuro.core.errors import warn
from xneuro.core.model import kinds
from xneuro.core.model.code_channels import code_channel_marks
from xneuro.core.model.electrodes import NOSE_DIRECTIONS, head_coords
from xneuro.core.model.recording import Values, Variable
from xneuro.parsers.matlab.nodes import Node, Opaque, as_number, as_text

_TEXTS = {"type": "type", "ref": "reference"}
_NUMBERS = {"X": "x", "Y": "y", "Z": "z", "theta": "theta", "radius": "radius"}
_MEANINGS = {
    "x": "position towards the nose",
    "y": "position towards the left ear",
    "z": "position towards the vertex",
    "theta": "polar angle in degrees, clockwise from the nose",
    "radius": "polar radius, 0.5 at the ears",
}


def channel_locations(
    chanlocs: Node | None, count: int, unit: str, nose: str = "+X"
) -> dict[str, Variable]:
    """The coordinates of `count` channels: `channel`, `unit`, and each column that is filled in.

    Those are `type`, `reference`, `x`, `y`, `z`, `theta` and `radius`. A channel with no label is
    named by its number, from `Ch1`. The names are in `coords["channel"]`.
    Full positions are also given in the head's frame. `nose` is the file's `chaninfo.nosedir`.
    """
    columns = _read_columns(chanlocs, count)
    labels = [as_text(label) for label in columns.get("labels", [""] * count)]
    names = [label or f"Ch{number}" for number, label in enumerate(labels, 1)]
    coords = kinds.channel_coords(names, unit)
    for field, name in _TEXTS.items():
        texts = [as_text(value) for value in columns.get(field, ())]
        if any(texts):
            coords[name] = Values("channel", kinds.strings(texts))
    for field, name in _NUMBERS.items():
        values = np.array([as_number(value) for value in columns.get(field, ())])
        if np.isfinite(values).any():
            coords[name] = Values("channel", values, {"long_name": _MEANINGS[name]})
    if all(axis in coords for axis in "xyz") and nose in NOSE_DIRECTIONS:
        positions = [[as_number(value) for value in columns[axis]] for axis in "XYZ"]
        coords |= head_coords(np.transpose(positions), nose)
    coords |= code_channel_marks(coords)
    return coords


def list_unread_fields(chanlocs: Node) -> list[str]:
    """The fields of `chanlocs` that `channel_locations` does not read."""
    return [field for field in chanlocs.fields if field not in ("labels", *_TEXTS, *_NUMBERS)]


def _read_columns(chanlocs: Node | None, count: int) -> dict[str, list[Any]]:
    """A value for each channel in each field. It is empty if `chanlocs` cannot be used."""
    if chanlocs is None or not chanlocs.size:
        return {}
    if chanlocs.kind != "struct":
        warn(f"{chanlocs.unexpected('a struct array')}. The channels are named by number")
        return {}
    columns = chanlocs.columns(["labels", *_TEXTS, *_NUMBERS])
    if chanlocs.size == 1 and count > 1:
        # Exporters written in Python give one struct of arrays.
        arrays = {name: np.ravel(np.array(only, object)) for name, (only,) in columns.items()}
        fitting = {name: list(values) for name, values in arrays.items() if len(values) == count}
        if fitting:
            return fitting
    if chanlocs.size != count:
        warn(
            f"{chanlocs.file}: {chanlocs.name} describes {chanlocs.size} channels, but there are "
            f"{count}. They cannot be paired, so the channels are named by number"
        )
        return {}
    if any(isinstance(label, Opaque) for label in columns.get("labels", ())):
        warn(f"{chanlocs.file}: labels that are MATLAB objects are replaced by channel numbers")
    return columns
