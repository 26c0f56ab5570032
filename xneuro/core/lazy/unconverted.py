"""The warning for values that `units=` left as they were, although they may be voltages."""

from collections.abc import Hashable, Iterator

import numpy as np
import xarray as xr

from xneuro.core.errors import warn
from xneuro.core.model import roles
from xneuro.core.model.kinds import MEASURED
from xneuro.core.model.scaling import may_be_voltage, voltage_exponent

_MOST_NAMES = 8
_USUAL_ADVICE = (
    "If they are voltages, scale them yourself. If not, leave them out with channels= or groups=."
)


def warn_of_unconverted(dataset: xr.Dataset, wanted: str, advice: str | None) -> None:
    """Warn if `dataset`, which was opened with `units=wanted`, may hold voltages in another unit.

    `advice` says how a user of this format can state the unit.
    """
    for name in dataset.data_vars:
        if name in MEASURED:
            _check_channels(dataset[name], wanted, advice or _USUAL_ADVICE)
        else:
            _check_other_variable(dataset, name, wanted)


def _check_channels(array: xr.DataArray, wanted: str, advice: str) -> None:
    names_by_unit: dict[str, list[str]] = {}
    for name, unit in _measured_channels(array):
        if unit != wanted and may_be_voltage(unit):
            names_by_unit.setdefault(unit, []).append(name)

    for unit, names in names_by_unit.items():
        shown = ", ".join(map(repr, names[:_MOST_NAMES]))
        if len(names) > _MOST_NAMES:
            shown += f" and {len(names) - _MOST_NAMES} more"
        reason = "the file states no unit"
        if unit:
            reason = f"the unit {unit!r} is not a known unit of voltage"
        warn(f"units={wanted!r} did not convert the values of {shown}, because {reason}. {advice}")


def _measured_channels(array: xr.DataArray) -> Iterator[tuple[str, str]]:
    """The name and the unit of each channel that does not hold codes."""
    count = array.sizes.get("channel", 1)
    names = [str(array.name)] * count
    if "channel" in array.dims and "channel" in array.coords:
        names = [str(name) for name in array["channel"].values]
    units = [str(array.attrs.get("units", ""))] * count
    if "unit" in array.coords and array["unit"].dims in ((), ("channel",)):
        units = [str(unit) for unit in np.broadcast_to(array["unit"].values, count)]
    for name, unit, role in zip(names, units, roles.channel_roles(array), strict=True):
        if role == roles.MEASUREMENT:
            yield name, unit


def _check_other_variable(dataset: xr.Dataset, name: Hashable, wanted: str) -> None:
    """`units=` converts only signals and waveforms, but other variables can be voltages too."""
    variable = dataset.variables[name]
    units = {str(variable.attrs.get("units", ""))}
    for dim in variable.dims:
        if f"{dim}_unit" in dataset.coords:
            units.update(map(str, dataset[f"{dim}_unit"].values))
    for unit in sorted(units):
        if voltage_exponent(unit) not in (None, voltage_exponent(wanted)):
            warn(
                f"units={wanted!r} converts only signals and waveforms, so {name!r} is still in "
                f"{unit!r}. Scale it yourself if you need it in {wanted}."
            )
