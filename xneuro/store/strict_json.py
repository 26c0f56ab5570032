"""Attributes for stores that take only strict JSON, which has no NaN and no infinity.

Such a number is stored as text, and one more attribute lists where those are.
"""

import copy
import math
from contextlib import suppress
from typing import Any

_PLACES = "xneuro_non_finite"
_TEXTS = ("nan", "inf", "-inf")


def to_strict(attrs: dict[str, Any]) -> dict[str, Any]:
    """`attrs` with text in place of each NaN and infinity."""
    places: list[list[str | int]] = []

    def convert(value: Any, place: list[str | int]) -> Any:
        if isinstance(value, dict):
            return {key: convert(item, [*place, key]) for key, item in value.items()}
        if isinstance(value, list):
            return [convert(item, [*place, number]) for number, item in enumerate(value)]
        if isinstance(value, float) and not math.isfinite(value):
            places.append(place)
            return str(value)
        return value

    strict = convert(attrs, [])
    if places:
        strict[_PLACES] = places
    return strict


def from_strict(attrs: dict[str, Any]) -> dict[str, Any]:
    """The attributes that `to_strict` was given."""
    if _PLACES not in attrs:
        return attrs
    attrs = copy.deepcopy(attrs)
    for *parents, last in attrs.pop(_PLACES):
        with suppress(LookupError, TypeError):  # Another program has changed the attribute.
            holder = attrs
            for key in parents:
                holder = holder[key]
            if holder[last] in _TEXTS:
                holder[last] = float(holder[last])
    return attrs
