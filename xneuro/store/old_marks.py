"""The marks that a store lacks if it was written before variables had roles.

The names here are those that xneuro wrote at that time, so the tables never grow.
"""

from dataclasses import replace

from xneuro.core.model import roles
from xneuro.core.model.code_channels import code_channel_marks
from xneuro.core.model.recording import Contents, Variable
from xneuro.core.time.time_zero import time_zero_attrs

_BY_NAME_AND_UNIT = {
    ("direction", "degrees"): roles.angle(360),
    ("heading", "degrees"): roles.angle(360),
    ("aligned_time", "s"): roles.INSTANT,
    ("segment_start", "s"): roles.INSTANT,
    ("segment_end", "s"): roles.INSTANT,
    ("position_index", ""): roles.row_number("position"),
}
_RCS_CODES = (
    *("state", "previous_state", "state_entry_count", "state_time", "stimulation_rate"),
    *("low_threshold", "high_threshold", "fixed_decimal_point"),
    *("systemTick", "timestamp", "dataTypeSequence", "sampling_rate", "part"),
)
_EEG_FORMATS = ("edf", "brainvision", "eeglab", "danalyzer")


def with_missing_marks(contents: Contents) -> Contents:
    """A stored group with the roles, and the zero of time on each array, that its reader gives."""
    if _has_marks(contents):
        return contents
    source_format = contents.attrs.get("source_format")
    zero = {}
    if source_format is not None:
        zero = time_zero_attrs(contents.attrs)

    def mark(name: str, variable: Variable) -> Variable:
        added = _role_of(name, variable, source_format).attrs
        if name in contents.variables or name == "time":
            added |= zero
        return replace(variable, attrs={**added, **variable.attrs})

    variables = {name: mark(name, item) for name, item in contents.variables.items()}
    coords = {name: mark(name, item) for name, item in contents.coords.items()}
    if source_format in _EEG_FORMATS and "signal" in variables and roles.ROLE not in coords:
        coords |= code_channel_marks(coords)
    time_attrs = contents.time_attrs
    if time_attrs is not None:
        time_attrs = {**zero, **time_attrs}
    return replace(contents, variables=variables, coords=coords, time_attrs=time_attrs)


def main_group_of_old_store(signal_groups: list[str], source_format: object) -> str | None:
    """The main group of a store whose root does not name one, as its reader chose it."""
    if source_format == "tdt" and len(signal_groups) == 1:
        return signal_groups[0]
    usual = ["signals", "time_domain"]
    if source_format == "enobio":
        usual.append("eeg")
    return next((name for name in usual if name in signal_groups), None)


def _has_marks(contents: Contents) -> bool:
    """Whether the group was written with marks. Its arrays then know their format."""
    variables = [*contents.variables.values(), *contents.coords.values()]
    all_attrs = [contents.time_attrs or {}, *(variable.attrs for variable in variables)]
    return any("source_format" in attrs for attrs in all_attrs)


def _role_of(name: str, variable: Variable, source_format: object) -> roles.Role:
    if source_format == "rcs" and name in _RCS_CODES:
        return roles.CODE
    unit = str(variable.attrs.get("units", ""))
    return _BY_NAME_AND_UNIT.get((name, unit), roles.MEASUREMENT)
