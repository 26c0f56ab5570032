"""Which channels of an EEG file hold codes. These formats say so only by a name or a type."""

import re
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from xneuro.core.model import roles
from xneuro.core.model.recording import Values, Variable

_TRIGGER_NAME = re.compile(
    r"status|(dig )?d?trig(gers?)?|sti|stim channel|(event )?markers?|events?|mkr|ttl",
    re.IGNORECASE,
)
_STATE_NAME = re.compile(r"hypnogram|(sleep )?stages?|body pos(ition)?", re.IGNORECASE)
_CHECKSUM_NAME = re.compile(r"crc|checksum", re.IGNORECASE)
_TRIGGER_TYPES = ("stim", "trig", "trigger")
_NUMBER_AT_END = re.compile(r"[\d +-]*$")

TRIGGER_BITS = 16
"""BioSemi's `Status` has the trigger code in so many low bits, and the amplifier's state above."""


def is_trigger(name: str, channel_type: str = "") -> bool:
    """Whether a channel's name, such as `Status` or `STI 014`, or its type says it is a trigger."""
    if channel_type.lower() in _TRIGGER_TYPES:
        return True
    return _TRIGGER_NAME.fullmatch(_stem(name)) is not None


def is_state(name: str) -> bool:
    """Whether a channel's name says that it holds sleep stages or body positions."""
    return _STATE_NAME.fullmatch(_stem(name)) is not None


def is_checksum(name: str) -> bool:
    """Whether a channel's name, such as a CPAP machine's `Crc16`, says it is a checksum."""
    return _CHECKSUM_NAME.fullmatch(_stem(name)) is not None


def is_status(name: str) -> bool:
    """Whether a channel is named like BioSemi's `Status`."""
    return _stem(name).lower() == "status"


def may_hold_triggers(name: str, role: roles.Role) -> bool:
    """Whether a channel holds codes that mark events, unlike stages and checksums."""
    return role == roles.CODE and not is_state(name) and not is_checksum(name)


def keep_low_bits(codes: NDArray[np.float64], bits: int) -> NDArray[np.float64]:
    """The lowest bits of each code, also of a negative one. NaN stays NaN."""
    return np.mod(np.rint(codes), 2**bits)


def code_channel_marks(coords: Mapping[str, Variable]) -> dict[str, Values]:
    """The `role` coordinate for the channels in `coords`. It is empty if none holds codes."""
    names = _texts(coords, "channel")
    types = _texts(coords, "type") or [""] * len(names)
    units = _texts(coords, "unit") or [""] * len(names)

    found = []
    for name, channel_type, unit in zip(names, types, units, strict=True):
        is_named_code = is_trigger(name, channel_type) or is_state(name) or is_checksum(name)
        if is_named_code or unit.lower() == roles.CODE_UNIT:
            found.append(roles.CODE)
        else:
            found.append(roles.MEASUREMENT)
    marks = roles.channel_marks(found)
    return {name: Values(dim, texts) for name, (dim, texts) in marks.items()}


def _stem(name: str) -> str:
    """A name without the number that tells it from others of its kind."""
    return _NUMBER_AT_END.sub("", name[:64].replace("_", " ").strip())


def _texts(coords: Mapping[str, Variable], name: str) -> list[str]:
    """A coordinate's text for each channel, or nothing if it does not run along `channel`."""
    coordinate = coords.get(name)
    if not isinstance(coordinate, Values) or coordinate.dims != ("channel",):
        return []
    return [str(text) for text in coordinate.values]
