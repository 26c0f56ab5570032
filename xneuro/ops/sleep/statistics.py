"""A night's figures, as YASA and as danalyzer define them."""

import math
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.attributes import with_history
from xneuro.core.kinds import STAGES
from xneuro.core.stages import MOVEMENT, N1, N2, N3, N4, REM, UNSTAGED, WAKE
from xneuro.ops.sleep.scored import Hypnogram, Scored, scored

_YASA_STAGES = {
    "UNS": UNSTAGED,
    "ART": MOVEMENT,
    "WAKE": WAKE,
    "N1": N1,
    "N2": N2,
    "N3": N3,
    "REM": REM,
}
_SLEEP = ("N1", "N2", "N3", "REM")


def sleep_statistics(
    hypnogram: Hypnogram,
    definition: str = "yasa",
    *,
    onset_rule: int = 1,
    lights_off: float | None = None,
) -> xr.Dataset:
    """Summarise a night's scores, in minutes and percent.

    The two definitions differ, above all in wake after sleep onset: YASA's ends with the last
    sleep, and danalyzer's runs to the end of the scores.

    Parameters
    ----------
    hypnogram
        A hypnogram, its `stage` variable, or a night that has one. Epochs that were cut from its
        middle count as unstaged.
    definition
        `"yasa"` counts every epoch given, so crop to the time in bed first. `"danalyzer"` leaves
        out the epochs before lights off, and unstaged epochs at either end.
    onset_rule
        For danalyzer, where sleep begins: 1, at the first epoch that is not wake; 2, after three
        such epochs in a row; 3, after ten minutes of them; 4, at the first N2.
    lights_off
        For danalyzer, the time of lights off in seconds. By default, the hypnogram's attribute.

    Returns
    -------
    xarray.Dataset
        A variable for each figure, under the name that its program uses, with `units` and
        `long_name`. A figure that the night does not have is NaN.
    """
    if definition not in ("yasa", "danalyzer"):
        raise ValueError(f"definition must be 'yasa' or 'danalyzer', not {definition!r}")
    if onset_rule not in (1, 2, 3, 4):
        raise ValueError(f"onset_rule must be 1, 2, 3 or 4, not {onset_rule!r}")
    night = scored(hypnogram)
    arguments: dict[str, Any] = {"definition": definition}
    if definition == "yasa":
        if onset_rule != 1 or lights_off is not None:
            raise ValueError(
                "onset_rule and lights_off belong to definition='danalyzer'. For YASA's figures "
                "in bed, crop first: hypnogram.sel(time=slice(lights_off, lights_on))"
            )
        result = _yasa(night)
    else:
        lights_off = night.attrs.get("lights_off") if lights_off is None else lights_off
        if lights_off is not None and (isinstance(lights_off, str) or not np.isfinite(lights_off)):
            raise ValueError(f"lights_off must be a time in seconds, not {lights_off!r}")
        lights_off = None if lights_off is None else float(lights_off)
        result = _danalyzer(night, int(onset_rule), lights_off)
        arguments |= {"onset_rule": int(onset_rule), "lights_off": lights_off}
    kept = {name: value for name, value in night.attrs.items() if name == "history"}
    attrs = {**kept, "definition": definition, "epoch_length": night.epoch_length, **result.attrs}
    return result.assign_attrs(with_history(attrs, "sleep_statistics", **arguments))


def _figure(value: Any, units: str, meaning: str, *dims: str) -> xr.Variable:
    return xr.Variable(dims, np.asarray(value, np.float64), {"units": units, "long_name": meaning})


def _percent(part: Any, whole: float) -> Any:
    return 100 * part / whole if whole else part * np.nan


def _first_run(mask: NDArray[np.bool_], length: int = 1) -> float:
    """Where `mask` is first true `length` times in a row, or NaN."""
    totals = np.r_[0, np.cumsum(mask)]
    found = np.flatnonzero(totals[length:] - totals[:-length] == length)
    return float(found[0]) if len(found) else np.nan


def _epochs_in(seconds: float, night: Scored) -> int:
    return max(math.ceil(seconds / night.epoch_length - 1e-9), 1)


def _yasa(night: Scored) -> xr.Dataset:
    codes, minutes = np.where(night.codes == N4, N3, night.codes), night.epoch_length / 60
    asleep, awake = (codes >= N1) & (codes <= REM), codes == WAKE
    slept = np.flatnonzero(asleep)
    period = awake[slept[0] : slept[-1] + 1] if len(slept) else awake[:0]
    tib, spt, tst = len(codes) * minutes, len(period) * minutes, len(slept) * minutes
    waso = period.sum() * minutes if tst else np.nan
    sfi = np.sum(asleep[:-1] & awake[1:]) / (tst / 60) if tst else np.nan
    lasting = _first_run(asleep, _epochs_in(300, night))
    figures = {
        "TIB": (tib, "min", "time in bed"),
        "SPT": (spt, "min", "sleep period time"),
        "WASO": (waso, "min", "wake within the sleep period"),
        "TST": (tst, "min", "total sleep time"),
        "SE": (_percent(tst, tib), "%", "sleep efficiency"),
        "SME": (_percent(tst, spt), "%", "sleep maintenance efficiency"),
        "SFI": (sfi, "1/h", "awakenings per hour of sleep"),
        "SOL": (_first_run(asleep) * minutes, "min", "sleep onset latency"),
        "SOL_5min": (lasting * minutes, "min", "latency to 5 min of unbroken sleep"),
        "Lat_REM": (_first_run(codes == REM) * minutes, "min", "REM latency from the first epoch"),
    }
    time_in = {name: np.sum(codes == code) * minutes for name, code in _YASA_STAGES.items()}
    for name in ("WAKE", *_SLEEP, *(name for name in ("ART", "UNS") if time_in[name])):
        figures[name] = (time_in[name], "min", f"time in {STAGES[_YASA_STAGES[name]]}")
    for name in _SLEEP:
        figures[f"%{name}"] = (_percent(time_in[name], tst), "%", f"{name} as a share of sleep")
    variables = {name: _figure(np.round(value, 4), *of) for name, (value, *of) in figures.items()}
    return xr.Dataset(variables).merge(_transitions(codes))


def _transitions(codes: NDArray[np.int8]) -> xr.Dataset:
    present = {name: code for name, code in _YASA_STAGES.items() if code in codes}
    counts = np.zeros((len(STAGES), len(STAGES)), np.int64)
    np.add.at(counts, (codes[:-1], codes[1:]), 1)
    counts = counts[np.ix_(list(present.values()), list(present.values()))]
    with np.errstate(invalid="ignore"):
        shares = counts / counts.sum(axis=1, keepdims=True)
    dims = ("from_stage", "to_stage")
    variables = {
        "transitions": xr.Variable(dims, counts, {"long_name": "pairs of successive epochs"}),
        "transition_probability": _figure(shares, "1", "share of a stage's successors", *dims),
    }
    return xr.Dataset(variables, {dim: list(present) for dim in dims})


def _in_bed(night: Scored, lights_off: float | None) -> NDArray[np.int8]:
    codes = night.codes
    if lights_off is not None:
        # The nearest edge of an epoch; a tie goes to the earlier.
        nearest = math.ceil((lights_off - night.first) / night.epoch_length - 0.5 - 1e-9)
        codes = codes[max(nearest, 0) :]
    staged = np.flatnonzero(codes != UNSTAGED)
    return codes[staged[0] : staged[-1] + 1] if len(staged) else codes[:0]


def _danalyzer(night: Scored, rule: int, lights_off: float | None) -> xr.Dataset:
    codes, minutes = _in_bed(night, lights_off), night.epoch_length / 60
    # To danalyzer, movement and unstaged epochs are not wake, and so can begin sleep.
    mask = codes == N2 if rule == 4 else codes != WAKE
    run = {2: 4, 3: _epochs_in(600, night) + 1}.get(rule, 1)
    onset = _first_run(mask, run) + run
    waso = np.nan if np.isnan(onset) else np.sum(codes[int(onset) :] == WAKE) * minutes

    in_bed = np.bincount(codes, minlength=len(STAGES))[:UNSTAGED] * minutes
    in_sleep = np.where(np.isin(np.arange(UNSTAGED), (WAKE, MOVEMENT)), 0.0, in_bed)
    tib, tst = len(codes) * minutes, float(in_sleep.sum())
    figures = {
        "tib": _figure(tib, "min", "time in bed"),
        "tst": _figure(tst, "min", "total sleep time"),
        "sol": _figure(onset * minutes, "min", "sleep onset latency, with the epoch of onset"),
        "se": _figure(_percent(tst, tib), "%", "sleep efficiency"),
        "waso": _figure(waso, "min", "wake after sleep onset, with the final wake"),
        "stageMinTIB": _figure(in_bed, "min", "time in each stage", "stage"),
        "stagePerTIB": _figure(_percent(in_bed, tib), "%", "share of time in bed", "stage"),
        "stageMinTST": _figure(in_sleep, "min", "sleep in each stage", "stage"),
        "stagePerTST": _figure(_percent(in_sleep, tst), "%", "share of sleep", "stage"),
    }
    echoed = {"lOff": "lights_off_clock", "lOn": "lights_on_clock"}
    if lights_off != night.attrs.get("lights_off"):
        del echoed["lOff"]
    attrs = {name: night.attrs[key][:8] for name, key in echoed.items() if key in night.attrs}
    return xr.Dataset(figures, {"stage": list(STAGES[:UNSTAGED])}, attrs | {"onset_rule": rule})
