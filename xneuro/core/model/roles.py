"""What a variable means. Formats write these marks, and every operation reads them here.

Every variable, and every channel of a signal, has one `Role`. Unmarked data is a measurement.

Reading
    `role_of(array)`             the role of a whole array
    `channel_roles(array)`       the role of each channel, where channels differ
    `is_role(array, CODE)`       true or false for each channel, ready to broadcast
    `names_with(obj, INSTANT)`   the variables and coordinates that have a role
    `instant_attrs(attrs)`       the attributes that are instants, such as `lights_off`

Writing
    `CODE.attrs`, `angle(360).attrs`, `row_number("position").attrs`   attributes for a variable
    `channel_marks([MEASUREMENT, CODE])`    the coordinate for the channels of a signal
    `marked(array, role)`                   an array with another role, or with none

A variable's mark is its `role` attribute, with `modulo` for an angle and `rows_of` for a row
number. CF's `flag_values` and `flag_masks` mark a code too. The marks of channels are the text
coordinate `role`, which follows `sel`, `isel` and arithmetic as `unit` does. Pass a `DataArray`
(`dataset[name]`), since a bare `Variable` has lost that coordinate.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

ROLE = "role"
"""The name of a variable's attribute, and of the coordinate that marks channels."""

INSTANT_ATTRS = ("lights_off", "lights_on", "trial_start", "trial_end")
"""The attributes that hold seconds on the clock of `time`. The name is the mark."""

CODE_UNIT = "boolean"
"""BioSemi's unit for its trigger channel, in lower case. It marks a code too."""

_CF_FLAGS = ("flag_values", "flag_masks", "flag_meanings")
_MARKS = (ROLE, "modulo", "rows_of", *_CF_FLAGS)


@dataclass(frozen=True)
class Role:
    """What values mean. Compare with `role == CODE`, or with `role.kind == "angle"`."""

    kind: str
    """`measurement`, `code`, `angle`, `instant` or `row_number`."""
    period: float | None = None
    """For an angle: one full turn in the angle's own unit, such as 360."""
    rows_of: str | None = None
    """For a row number: the name of the group whose `time` rows it counts, from 0."""

    @property
    def attrs(self) -> dict[str, Any]:
        """The attributes that give a variable this role. A measurement needs none."""
        if self == MEASUREMENT:
            return {}
        marks = {ROLE: self.kind, "modulo": self.period, "rows_of": self.rows_of}
        return {name: value for name, value in marks.items() if value is not None}


MEASUREMENT = Role("measurement")
"""A quantity that can be filtered and interpolated, such as a voltage."""

CODE = Role("code")
"""A trigger, state, flag, count or label. Only values that occurred have a meaning."""

INSTANT = Role("instant")
"""Seconds on the clock of `time`. The `time` coordinate itself carries no mark."""

ANGLE = "angle"
"""The kind of every `angle(period)`, for `is_role` and `names_with`."""

ROW_NUMBER = "row_number"
"""The kind of every `row_number(group)`, for `is_role` and `names_with`."""


def angle(period: float) -> Role:
    """The role of an angle that repeats after `period`: 360 for degrees, 2 pi for radians."""
    return Role(ANGLE, period=float(period))


def row_number(group: str) -> Role:
    """The role of indices into the `time` dimension of the sibling group named `group`."""
    return Role(ROW_NUMBER, rows_of=group)


def role_of(array: xr.DataArray | xr.Variable) -> Role:
    """The role of a whole array.

    An array whose channels differ, such as EEG with a trigger channel, counts as a measurement:
    ask `channel_roles` or `is_role` before you change its values.
    """
    distinct = set(channel_roles(array))
    if len(distinct) == 1:
        return distinct.pop()
    return MEASUREMENT


def channel_roles(array: xr.DataArray | xr.Variable) -> list[Role]:
    """The role of each channel, in order. An array without a `channel` dimension gives one."""
    count = array.sizes.get("channel", 1)
    own = _declared_role(array.attrs, array.dtype)
    if own is not None:
        return [own] * count
    if isinstance(array, xr.Variable) or array.name in array.coords:
        return [MEASUREMENT] * count

    marks = _channel_texts(array, ROLE, count)
    units = _channel_texts(array, "unit", count)
    return [_parse_mark(mark, unit) for mark, unit in zip(marks, units, strict=True)]


def is_role(array: xr.DataArray | xr.Variable, role: Role | str) -> xr.Variable:
    """Whether each channel has `role`, which may be a kind such as `ANGLE`.

    The result runs along `channel`, or is a scalar for an array without that dimension. So
    `xr.where(is_role(signal, CODE), signal, filtered)` and `is_role(signal, CODE).any()` work.
    """
    matches = [_matches(found, role) for found in channel_roles(array)]
    if "channel" in array.dims:
        return xr.Variable("channel", np.array(matches, bool))
    return xr.Variable((), matches[0])


def names_with(obj: xr.Dataset | xr.DataArray, role: Role | str) -> list[Hashable]:
    """The data variables and coordinates that have `role` as a whole.

    For an array these are its coordinates. Ask `role_of` about the array's own values.
    """
    names = list(obj.coords)
    if isinstance(obj, xr.Dataset):
        names = [*obj.data_vars, *names]
    return [name for name in names if _matches(role_of(obj[name]), role)]


def instant_attrs(attrs: Mapping[Any, Any]) -> dict[str, float]:
    """The attributes that are instants, with their values in seconds."""
    present = {name: attrs.get(name) for name in INSTANT_ATTRS}
    return {name: float(value) for name, value in present.items() if isinstance(value, Real)}


def channel_marks(roles: Sequence[Role]) -> dict[str, tuple[str, Any]]:
    """The coordinate that gives each channel its role. It is empty if all are measurements."""
    if all(role == MEASUREMENT for role in roles):
        return {}
    return {ROLE: ("channel", np.array([_as_text(role) for role in roles]))}


def marked(array: xr.DataArray, role: Role) -> xr.DataArray:
    """`array` with `role` for all its values, in place of the marks that it had."""
    result = array.copy(deep=False).drop_vars(ROLE, errors="ignore")
    result.attrs = without_marks(array.attrs) | role.attrs
    return result


def without_marks(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """A variable's attributes for a result with another meaning, such as an angle's power."""
    return {name: value for name, value in attrs.items() if name not in _MARKS}


def _declared_role(attrs: Mapping[Any, Any], dtype: np.dtype[Any]) -> Role | None:
    """The role that a variable's own attributes or type give it, if they give one."""
    kind = str(attrs.get(ROLE))
    if kind == ANGLE:
        return angle(attrs.get("modulo", _usual_period(attrs.get("units"))))
    if kind == ROW_NUMBER:
        return row_number(attrs.get("rows_of", "position"))
    if kind in (MEASUREMENT.kind, CODE.kind, INSTANT.kind):
        return Role(kind)
    if dtype.kind in "bOSTU" or any(name in attrs for name in _CF_FLAGS):
        return CODE
    if str(attrs.get("units")).lower() == CODE_UNIT:
        return CODE
    return None


def _usual_period(unit: object) -> float:
    """One turn of an angle that was marked without its `modulo`."""
    if str(unit).lower().startswith("rad"):
        return 2 * np.pi
    return 360.0


def _channel_texts(array: xr.DataArray, name: str, count: int) -> list[str]:
    """A coordinate's text for each channel, or empty texts if there is no such coordinate."""
    if name not in array.coords:
        return [""] * count
    coordinate = array.coords.variables[name]
    if coordinate.dims not in ((), ("channel",)):
        return [""] * count
    return [str(text) for text in np.broadcast_to(load_labels(coordinate), count)]


def load_labels(coordinate: xr.Variable) -> Any:
    """A short coordinate's values. `chunks=` makes dask arrays even of these few labels.

    They are fetched here and not through a scheduler, so that a lazy operation starts no job.
    """
    if coordinate.chunks is None:
        return coordinate.values
    import dask.core

    labels = coordinate.data.rechunk(-1)
    try:
        (values,) = dask.core.get(dict(labels.dask), labels.__dask_keys__())
    except KeyError:
        return coordinate.values  # The labels were persisted on a cluster, which must send them.
    return values


def _as_text(role: Role) -> str:
    """A channel's mark: the kind, and for an angle its period, as in `angle 360.0`."""
    if role.kind == ANGLE:
        return f"{ANGLE} {role.period!r}"
    return role.kind


def _parse_mark(mark: str, unit: str) -> Role:
    """The role of a channel that has this mark and this unit."""
    kind, _, period = mark.partition(" ")
    if kind == ANGLE:
        return angle(float(period or _usual_period(unit)))
    if kind in (MEASUREMENT.kind, CODE.kind, INSTANT.kind):
        return Role(kind)
    if unit.lower() == CODE_UNIT:
        return CODE
    return MEASUREMENT


def _matches(found: Role, wanted: Role | str) -> bool:
    return wanted in (found, found.kind)
