"""Which channels of an EEG file hold codes. These formats say so only by a name or a type."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from xneuro.core.model import roles

_TRIGGER_NAME = re.compile(
    r"status|(dig )?d?trig(gers?)?|sti|stim channel|(event )?markers?|events?|mkr|ttl",
    re.IGNORECASE,
)
_STATE_NAME = re.compile(r"hypnogram|(sleep )?stages?|body pos(ition)?", re.IGNORECASE)
_TRIGGER_TYPES = ("stim", "trig", "trigger")
_NUMBER_AT_END = re.compile(r"[\d +-]*$")


def is_trigger(name: str, channel_type: str = "") -> bool:
    """Whether a channel's name, such as `Status` or `STI 014`, or its type says it is a trigger."""
    if channel_type.lower() in _TRIGGER_TYPES:
        return True
    return _TRIGGER_NAME.fullmatch(_stem(name)) is not None


def is_state(name: str) -> bool:
    """Whether a channel's name says that it holds sleep stages or body positions."""
    return _STATE_NAME.fullmatch(_stem(name)) is not None


def code_channel_marks(coords: Mapping[str, Any]) -> dict[str, tuple[str, Any]]:
    """The `role` coordinate for the channels in `coords`. It is empty if none holds codes."""
    names = _texts(coords, "channel")
    types = _texts(coords, "type") or [""] * len(names)
    units = _texts(coords, "unit") or [""] * len(names)

    found = []
    for name, channel_type, unit in zip(names, types, units, strict=True):
        if is_trigger(name, channel_type) or is_state(name) or unit.lower() == roles.CODE_UNIT:
            found.append(roles.CODE)
        else:
            found.append(roles.MEASUREMENT)
    return roles.channel_marks(found)


def _stem(name: str) -> str:
    """A name without the number that tells it from others of its kind."""
    return _NUMBER_AT_END.sub("", name[:64].replace("_", " ").strip())


def _texts(coords: Mapping[str, Any], name: str) -> list[str]:
    """A coordinate's text for each channel, or nothing if it does not run along `channel`."""
    coordinate = coords.get(name)
    if not isinstance(coordinate, tuple) or coordinate[0] not in ("channel", ("channel",)):
        return []
    return [str(text) for text in np.asarray(coordinate[1])]
