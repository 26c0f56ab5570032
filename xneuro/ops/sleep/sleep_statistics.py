"""`sleep_statistics`: which epochs of a night count, and by whose definition."""

import math
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.errors import warn
from xneuro.core.model.attributes import with_history
from xneuro.ops.sleep import definitions
from xneuro.ops.sleep.event_indices import count_events
from xneuro.ops.sleep.scored import Hypnogram, Scored, read_epochs


def sleep_statistics(
    hypnogram: Hypnogram,
    definition: str = "yasa",
    *,
    onset_rule: int = 1,
    lights_off: float | None = None,
    lights_on: float | None = None,
) -> xr.Dataset:
    """Summarise a night's scores, in minutes and percent.

    The three definitions give different numbers for the same night, above all for time in bed,
    REM latency and wake after sleep onset.

    Parameters
    ----------
    hypnogram
        A hypnogram, its `stage` variable, or a night that has one. Epochs that were cut from its
        middle count as unstaged.
    definition
        `"yasa"` counts every epoch given, and warns if some lie outside known lights. `"aasm"`
        counts from lights off to lights on, and REM latency from sleep onset. For a night with
        `events`, it adds arousals (`ArI`), apnoeas (`AI`), hypopnoeas (`HI`) and both (`AHI`) per
        hour of sleep. `"danalyzer"` leaves out the epochs before lights off, and unstaged epochs
        at either end.
    onset_rule
        For danalyzer, where sleep begins: 1, at the first epoch that is not wake; 2, after three
        such epochs in a row; 3, after ten minutes of them; 4, at the first N2.
    lights_off
        For the AASM and danalyzer, in seconds. By default, the hypnogram's attribute.
    lights_on
        For the AASM, in seconds. By default, the hypnogram's attribute.

    Returns
    -------
    xarray.Dataset
        A variable for each statistic, with `units` and `long_name`. The AASM's have YASA's names.
        A statistic that the night does not have is NaN.

    Examples
    --------
    >>> import xarray as xr, xneuro
    >>> stages = xr.DataArray([0, 0, 0, 1, 2, 2, 5, 0], dims="epoch")
    >>> found = xneuro.sleep_statistics(stages, "aasm", lights_off=60, lights_on=240)
    >>> float(found["TIB"]), float(found["SOL"]), float(found["Lat_REM"])
    (3.0, 0.5, 1.5)
    """
    _check_options(definition, onset_rule, lights_off, lights_on)
    night = read_epochs(hypnogram)
    off = _light_time(night, "lights_off", lights_off)
    on = _light_time(night, "lights_on", lights_on)
    arguments: dict[str, Any] = {"definition": definition}
    if definition == "yasa":
        _warn_of_ignored_lights(night, off, on)
        result = definitions.yasa_statistics(night)
    elif definition == "aasm":
        in_bed = _epochs_in_bed(night, off, on)
        result = definitions.aasm_statistics(in_bed, _count_events(hypnogram, in_bed))
        arguments |= {"lights_off": off, "lights_on": on}
    else:
        result = definitions.danalyzer_statistics(night, int(onset_rule), off)
        arguments |= {"onset_rule": int(onset_rule), "lights_off": off}

    attrs = {name: value for name, value in night.attrs.items() if name == "history"}
    attrs |= {"definition": definition, "epoch_length": night.epoch_length, **result.attrs}
    return result.assign_attrs(with_history(attrs, "sleep_statistics", **arguments))


def is_in_bed(
    starts: NDArray[np.float64], epoch_length: float, off: float | None, on: float | None
) -> NDArray[np.bool_]:
    """Mark the epochs whose middle lies between the lights, as far as these are known."""
    middles = starts + epoch_length / 2
    in_bed = np.ones(len(starts), bool)
    if off is not None:
        in_bed &= middles >= off
    if on is not None:
        in_bed &= middles < on
    return in_bed


def _check_options(definition: str, onset_rule: int, lights_off: Any, lights_on: Any) -> None:
    """Refuse options that are not valid, or that the definition would ignore."""
    if definition not in ("yasa", "aasm", "danalyzer"):
        raise ValueError(f"definition must be 'yasa', 'aasm' or 'danalyzer', not {definition!r}")
    if onset_rule not in (1, 2, 3, 4):
        raise ValueError(f"onset_rule must be 1, 2, 3 or 4, not {onset_rule!r}")
    if onset_rule != 1 and definition != "danalyzer":
        raise ValueError("onset_rule is only used with definition='danalyzer'")
    if lights_off is not None and definition == "yasa":
        raise ValueError("lights_off is only used with definition='aasm' or 'danalyzer'")
    if lights_on is not None and definition != "aasm":
        raise ValueError("lights_on is only used with definition='aasm'")


def _light_time(night: Scored, name: str, given: Any) -> float | None:
    """The seconds of lights off or lights on: the argument, or else the attribute."""
    if given is None:
        value = night.attrs.get(name)
    else:
        value = given
    if value is None:
        return None
    if isinstance(value, np.ndarray | xr.DataArray) and value.size == 1:
        value = value.item()
    if not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a time in seconds, not {value!r}")
    return float(value)


def _warn_of_ignored_lights(night: Scored, off: float | None, on: float | None) -> None:
    """Warn if whole epochs lie outside the lights. YASA counts them as time in bed."""
    outside = 0
    if off is not None:
        outside += int(np.sum(night.edges[1:] <= off))
    if on is not None:
        outside += int(np.sum(night.edges[:-1] > on))
    if outside:
        warn(
            f"YASA's definition ignores the lights: {outside} epochs before lights off or after "
            "lights on count as time in bed. To count from lights off to lights on, pass "
            "definition='aasm', or crop the night first"
        )


def _epochs_in_bed(night: Scored, off: float | None, on: float | None) -> Scored:
    """The epochs between the lights. Warn where an end of the scores has to stand for a light."""
    lights = {"lights_off": off, "lights_on": on}
    unknown = [name for name, time in lights.items() if time is None]
    if unknown:
        options = " and ".join(f"{name}=" for name in unknown)
        warn(
            f"The night has no {' or '.join(unknown)}, so time in bed is counted to the ends of "
            f"the scores. Pass {options} in seconds"
        )
    first, last = night.edges[[0, -1]]
    if off is None:
        before = 0
    else:
        before = max(first - off, 0)
    if on is None:
        after = 0
    else:
        after = max(on - last, 0)
    if max(before, after) > night.epoch_length:
        warn(
            f"{(before + after) / 60:.1f} min between lights off and lights on have no scores, and "
            "are not counted as time in bed. Check the lights, or pass lights_off= and lights_on="
        )

    in_bed = is_in_bed(night.edges[:-1], night.epoch_length, off, on)
    if not in_bed.any():
        raise ValueError(
            f"No epoch lies between lights off and lights on: the scores run from {first:g} to "
            f"{last:g} s. Pass lights_off= and lights_on= in seconds"
        )
    first_in_bed = float(night.edges[in_bed.argmax()])
    return replace(night, codes=night.codes[in_bed], first=first_in_bed)


def _count_events(hypnogram: Hypnogram, in_bed: Scored) -> dict[str, int]:
    """Count the events of a night. A hypnogram by itself has none."""
    if not isinstance(hypnogram, xr.DataTree):
        return {}
    night = hypnogram
    if "hypnogram" not in night.children and night.parent is not None:
        night = night.parent
    if "events" not in night.children or "label" not in night["events"].variables:
        return {}
    return count_events(night.children["events"].to_dataset(), in_bed)
