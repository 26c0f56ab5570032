"""The sleep statistics of YASA, of the AASM and of danalyzer."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.model.kinds import STAGES
from xneuro.core.model.stages import MOVEMENT, N1, N2, N3, N4, REM, UNSTAGED, WAKE
from xneuro.ops.sleep.scored import Scored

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

_Statistics = dict[str, tuple[float, str, str]]
"""The value, the unit and the meaning of each statistic."""


def yasa_statistics(night: Scored) -> xr.Dataset:
    """The statistics of YASA 0.8, over all the epochs given."""
    codes = _merge_n4(night.codes)
    statistics = _common_statistics(night)
    return _as_dataset(statistics).merge(_count_transitions(codes))


def aasm_statistics(in_bed: Scored, event_counts: Mapping[str, int]) -> xr.Dataset:
    """The AASM's statistics, under YASA's names, for the epochs from lights off to lights on."""
    statistics = _common_statistics(in_bed)
    onset_latency = statistics["SOL"][0]
    rem_latency = statistics["Lat_REM"][0] - onset_latency
    statistics["Lat_REM"] = (rem_latency, "min", "REM latency from sleep onset")

    asleep = _is_asleep(in_bed.codes)
    waso = math.nan
    if asleep.any():
        after_onset = in_bed.codes[asleep.argmax() :]
        waso = np.sum(after_onset == WAKE) * in_bed.epoch_length / 60
    statistics["WASO"] = (waso, "min", "wake after sleep onset, up to lights on")

    hours_asleep = statistics["TST"][0] / 60
    indices = {
        "ArI": (["arousal"], "arousals"),
        "AHI": (["apnoea", "hypopnoea"], "apnoeas and hypopnoeas"),
        "AI": (["apnoea"], "apnoeas"),
        "HI": (["hypopnoea"], "hypopnoeas"),
    }
    for name, (kinds, what) in indices.items():
        if kinds[0] in event_counts:
            count = sum(event_counts[kind] for kind in kinds)
            statistics[name] = (_divide(count, hours_asleep), "1/h", f"{what} per hour of sleep")
    transitions = _count_transitions(_merge_n4(in_bed.codes))
    return _as_dataset(statistics).merge(transitions)


def danalyzer_statistics(night: Scored, rule: int, lights_off: float | None) -> xr.Dataset:
    """The statistics of danalyzer, with one of its four rules for sleep onset."""
    codes = _danalyzer_epochs(night, lights_off)
    minutes = night.epoch_length / 60
    onset = _danalyzer_onset(codes, rule, night.epoch_length)
    waso = math.nan
    if not math.isnan(onset):
        waso = np.sum(codes[int(onset) :] == WAKE) * minutes

    in_bed = np.bincount(codes, minlength=len(STAGES))[:UNSTAGED] * minutes
    in_sleep = in_bed.copy()
    in_sleep[[WAKE, MOVEMENT]] = 0
    tib = len(codes) * minutes
    tst = float(in_sleep.sum())
    variables = {
        "tib": _variable(tib, "min", "time in bed"),
        "tst": _variable(tst, "min", "total sleep time"),
        "sol": _variable(onset * minutes, "min", "sleep onset latency, with the epoch of onset"),
        "se": _variable(_percent(tst, tib), "%", "sleep efficiency"),
        "waso": _variable(waso, "min", "wake after sleep onset, with the final wake"),
        "stageMinTIB": _variable(in_bed, "min", "time in each stage", "stage"),
        "stagePerTIB": _variable(_percent(in_bed, tib), "%", "percentage of time in bed", "stage"),
        "stageMinTST": _variable(in_sleep, "min", "sleep in each stage", "stage"),
        "stagePerTST": _variable(_percent(in_sleep, tst), "%", "percentage of sleep", "stage"),
    }

    # danalyzer repeats the clock times of the lights beside its statistics.
    attrs: dict[str, Any] = {}
    if "lights_off_clock" in night.attrs and lights_off == night.attrs.get("lights_off"):
        attrs["lOff"] = night.attrs["lights_off_clock"][:8]
    if "lights_on_clock" in night.attrs:
        attrs["lOn"] = night.attrs["lights_on_clock"][:8]
    attrs["onset_rule"] = rule
    return xr.Dataset(variables, {"stage": list(STAGES[:UNSTAGED])}, attrs)


def _common_statistics(night: Scored) -> _Statistics:
    """YASA's single numbers, not yet rounded."""
    codes = _merge_n4(night.codes)
    minutes = night.epoch_length / 60
    asleep = _is_asleep(codes)
    awake = codes == WAKE
    tib = len(codes) * minutes
    tst = int(asleep.sum()) * minutes

    spt, waso = 0.0, math.nan
    if asleep.any():
        first, last = np.flatnonzero(asleep)[[0, -1]]
        spt = (last - first + 1) * minutes
        waso = awake[first:last].sum() * minutes
    awakenings = np.sum(asleep[:-1] & awake[1:])
    lasting_sleep = _first_run(asleep, _count_epochs(300, night.epoch_length))
    statistics = {
        "TIB": (tib, "min", "time in bed"),
        "SPT": (spt, "min", "sleep period time"),
        "WASO": (waso, "min", "wake within the sleep period"),
        "TST": (tst, "min", "total sleep time"),
        "SE": (_percent(tst, tib), "%", "sleep efficiency"),
        "SME": (_percent(tst, spt), "%", "sleep maintenance efficiency"),
        "SFI": (_divide(awakenings, tst / 60), "1/h", "awakenings per hour of sleep"),
        "SOL": (_first_run(asleep) * minutes, "min", "sleep onset latency"),
        "SOL_5min": (lasting_sleep * minutes, "min", "latency to 5 min of unbroken sleep"),
        "Lat_REM": (_first_run(codes == REM) * minutes, "min", "REM latency from the first epoch"),
    }

    time_in = {name: np.sum(codes == code) * minutes for name, code in _YASA_STAGES.items()}
    only_if_present = [name for name in ("ART", "UNS") if time_in[name]]
    for name in ("WAKE", *_SLEEP, *only_if_present):
        statistics[name] = (time_in[name], "min", f"time in {STAGES[_YASA_STAGES[name]]}")
    for name in _SLEEP:
        percentage = _percent(time_in[name], tst)
        statistics[f"%{name}"] = (percentage, "%", f"{name} as a percentage of sleep")
    return statistics


def _count_transitions(codes: NDArray[np.int8]) -> xr.Dataset:
    """Count how often each stage follows each other, for the stages that occur."""
    present = {name: code for name, code in _YASA_STAGES.items() if code in codes}
    counts = np.zeros((len(STAGES), len(STAGES)), np.int64)
    np.add.at(counts, (codes[:-1], codes[1:]), 1)
    order = list(present.values())
    counts = counts[np.ix_(order, order)]
    with np.errstate(invalid="ignore"):
        fractions = counts / counts.sum(axis=1, keepdims=True)
    dims = ("from_stage", "to_stage")
    variables = {
        "transitions": xr.Variable(dims, counts, {"long_name": "pairs of successive epochs"}),
        "transition_probability": _variable(fractions, "1", "probability of the next stage", *dims),
    }
    return xr.Dataset(variables, {dim: list(present) for dim in dims})


def _danalyzer_epochs(night: Scored, lights_off: float | None) -> NDArray[np.int8]:
    """The epochs after lights off, without unstaged ones at either end."""
    codes = night.codes
    if lights_off is not None:
        # The nearest edge of an epoch; a tie goes to the earlier.
        nearest = math.ceil((lights_off - night.first) / night.epoch_length - 0.5 - 1e-9)
        codes = codes[max(nearest, 0) :]
    staged = np.flatnonzero(codes != UNSTAGED)
    if not len(staged):
        return codes[:0]
    return codes[staged[0] : staged[-1] + 1]


def _danalyzer_onset(codes: NDArray[np.int8], rule: int, epoch_length: float) -> float:
    """The number of the epoch of sleep onset, from 1, or NaN."""
    if rule == 4:
        return _first_run(codes == N2) + 1
    run_lengths = {1: 1, 2: 4, 3: _count_epochs(600, epoch_length) + 1}
    run = run_lengths[rule]
    # To danalyzer, movement and unstaged epochs are not wake, and so can begin sleep.
    return _first_run(codes != WAKE, run) + run


def _merge_n4(codes: NDArray[np.int8]) -> NDArray[np.int8]:
    return np.where(codes == N4, N3, codes).astype(np.int8)


def _is_asleep(codes: NDArray[np.int8]) -> NDArray[np.bool_]:
    return (codes >= N1) & (codes <= REM)


def _first_run(mask: NDArray[np.bool_], length: int = 1) -> float:
    """Where `mask` is first true `length` times in a row, or NaN."""
    totals = np.r_[0, np.cumsum(mask)]
    true_in_window = totals[length:] - totals[:-length]
    starts = np.flatnonzero(true_in_window == length)
    if not len(starts):
        return math.nan
    return float(starts[0])


def _count_epochs(seconds: float, epoch_length: float) -> int:
    """The fewest epochs that last this long."""
    return max(math.ceil(seconds / epoch_length - 1e-9), 1)


def _divide(part: Any, whole: float) -> Any:
    """`part / whole`, or NaN if `whole` is zero."""
    if not whole:
        return part * math.nan
    return part / whole


def _percent(part: Any, whole: float) -> Any:
    return _divide(100 * part, whole)


def _variable(value: Any, units: str, meaning: str, *dims: str) -> xr.Variable:
    return xr.Variable(dims, np.asarray(value, np.float64), {"units": units, "long_name": meaning})


def _as_dataset(statistics: _Statistics) -> xr.Dataset:
    """A variable for each statistic, rounded to four decimals as YASA does."""
    variables = {}
    for name, (value, units, meaning) in statistics.items():
        variables[name] = _variable(np.round(value, 4), units, meaning)
    return xr.Dataset(variables)
