"""How signals are cut into EDF's data records.

All signals share the length of a record, which the header states in 8 characters, and each has a
whole number of samples in it. So the rate that a reader finds is samples / length. The length is
chosen to make that exact: TDT's 1017.2526 Hz, for example, is 1025 samples in 1.007616 s.
"""

import math
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.errors import warn
from xneuro.core.time.clock import Clock
from xneuro.core.time.index import clock_of
from xneuro.exports import samples
from xneuro.exports.groups import Group
from xneuro.ops._shared.grid import is_regular
from xneuro.ops._shared.trees import main_signals
from xneuro.ops.fill_gaps import fill_gaps

_LONGEST_RECORD = 60.0
_MOST_CANDIDATES = 2**18
_MOST_RECORD_BYTES = 8 * 2**20
"""EDFlib, which many viewers use, refuses records of over 10 MB."""

_MOST_PADDING = 2**29
"""How many values may be made up, if they also outnumber the recorded ones tenfold."""

# By how many samples the end of a signal may be off, from the best choice to the last resort.
_ALLOWED_SLIPS = (1e-6, 0.01, 0.5)


@dataclass(frozen=True)
class SignalGroup:
    """Channels that share their times."""

    group: Group
    recorded: xr.DataArray
    """`(time, channel)` as it was given."""
    filled: xr.DataArray
    """The lazy physical values, with zeros in the gaps."""
    clock: Clock
    """The times of `filled`, without the group's shift."""

    @property
    def first_time(self) -> float:
        return float(self.clock.times(0)) + self.group.shift


@dataclass(frozen=True)
class PlacedGroup(SignalGroup):
    """Channels with their place in the records."""

    per_record: int
    """The samples of one channel in one record."""
    leading: int
    """The samples of padding before the first one."""


@dataclass(frozen=True)
class Records:
    """The layout of a file. The first of `signals` is the main one."""

    signals: list[PlacedGroup]
    seconds: Decimal
    count: int
    first_time: float
    """The `time` at which the first record begins."""


def plan_records(
    groups: list[Group], sample_bytes: int, first_note: float
) -> tuple[Records, list[str]]:
    """The layout for some groups, and a sentence about each group that cannot be in the file."""
    left_out = []
    signals: list[SignalGroup] = []
    seconds = None
    for group in _main_first(groups):
        obstacle = _find_obstacle(group.data)
        if obstacle:
            left_out.append(f"The group {group.name!r} is left out: {obstacle}.")
            continue
        signal = _with_gaps_filled(group)
        shared = _choose_record_length([*signals, signal], sample_bytes)
        if shared is None:
            left_out.append(
                f"The group {group.name!r} is left out: its rate fits no record length."
            )
            continue
        signals.append(signal)
        seconds = shared
        others = [name for name in group.data.data_vars if name != signal.recorded.name]
        if others:
            left_out.append(
                f"Of {group.name!r}, these are left out: {', '.join(map(str, others))}."
            )

    if seconds is None:
        # A file of annotations alone has one record of no length.
        return Records([], Decimal(0), 1, math.floor(np.fmin(first_note, 0))), left_out
    return _place_signals(signals, seconds), left_out


def _main_first(groups: list[Group]) -> list[Group]:
    """The groups with the main signal first, since other rates must fit in with its rate."""
    main = main_signals(xr.DataTree.from_dict({group.name: group.data for group in groups}))
    return sorted(groups, key=lambda group: group.name not in main)


def _samples_of(data: xr.Dataset) -> xr.DataArray | None:
    """The `signal`, or the only variable."""
    if "signal" in data:
        return data["signal"]
    if len(data.data_vars) == 1:
        return next(iter(data.data_vars.values()))
    return None


def _find_obstacle(data: xr.Dataset) -> str | None:
    """Why a group cannot be written as signals, or None if it can."""
    array = _samples_of(data)
    if array is None or set(array.dims) - {"channel"} != {"time"} or "time" not in data.coords:
        return "it is not a continuous signal along time and channel"
    if not array.size or array.dtype.kind not in "biuf":
        return "it has no real numbers"
    try:
        clock = clock_of(data)
        if not clock.increasing:
            return "its time repeats or runs backwards"
        if clock.rate and ("sampling_rate" in data.attrs or is_regular(clock)):
            return None
    except ValueError:
        pass
    return "it has no regular sampling rate"


def _with_gaps_filled(group: Group) -> SignalGroup:
    """Pair a group's recorded samples with their physical values, with zeros in the gaps."""
    array = _samples_of(group.data)
    assert array is not None
    recorded = samples.with_channel_dim(array.assign_attrs(group.data.attrs | array.attrs))
    clock = clock_of(recorded)
    _limit_padding(int(clock.gaps().missing.sum()) * recorded.sizes["channel"], recorded.size)

    filled = samples.lazy_physical(recorded)
    if len(clock.gaps().position):
        unneeded = [name for name in filled.coords if "time" in filled[name].dims]
        unneeded = [name for name in unneeded if name not in ("time", "filled")]
        filled = fill_gaps(filled.drop_vars(unneeded), "zero")
    return SignalGroup(group, recorded, filled, clock_of(filled))


def _limit_padding(made_up: int, recorded: int) -> None:
    if made_up > max(_MOST_PADDING, 10 * recorded):
        raise ValueError(
            f"EDF has no gaps, and filling these would add {made_up:,} values to {recorded:,}. "
            "Export a part at a time, with xneuro.crop."
        )


def _choose_record_length(signals: list[SignalGroup], sample_bytes: int) -> Decimal | None:
    """The length nearest to 1 s that suits every rate, or None if there is none."""
    rates = [signal.clock.rate for signal in signals]
    most_samples = min(math.ceil(min(rates) * _LONGEST_RECORD), _MOST_CANDIDATES)
    exact = np.arange(1, most_samples + 1) / min(rates)
    # Of the 8 characters, the point takes one and the whole seconds at least one.
    decimals = 6 - np.floor(np.log10(np.maximum(exact, 1)))
    lengths = np.maximum(np.rint(exact * 10**decimals), 1) / 10**decimals

    slips: NDArray[np.float64] = np.zeros(len(lengths))
    record_bytes = np.zeros(len(lengths))
    for signal, rate in zip(signals, rates, strict=True):
        per_record = np.maximum(np.rint(lengths * rate), 1)
        relative_error = np.abs(per_record / lengths / rate - 1)
        slips = np.maximum(slips, relative_error * signal.clock.size)
        record_bytes += per_record * signal.filled.sizes["channel"] * sample_bytes

    for allowed in _ALLOWED_SLIPS:
        suitable = lengths[(slips <= allowed) & (record_bytes <= _MOST_RECORD_BYTES)]
        if len(suitable):
            best = suitable[np.argmin(np.abs(np.log(suitable)))]
            return Decimal(f"{best:.6f}").normalize()
    return None


def _place_signals(signals: list[SignalGroup], seconds: Decimal) -> Records:
    """Pad the signals to one start and to whole records. The main one keeps its exact times."""
    main = signals[0]
    earliest = min(signal.first_time for signal in signals)
    main_leading = round((main.first_time - earliest) * main.clock.rate)
    first_time = main.first_time - main_leading / main.clock.rate

    placed = []
    count = 1
    for signal in signals:
        per_record = round(float(seconds) * signal.clock.rate)
        rate = per_record / float(seconds)
        leading = max(round((signal.first_time - first_time) * rate), 0)
        placed.append(PlacedGroup(**vars(signal), per_record=per_record, leading=leading))
        count = max(count, math.ceil((leading + signal.clock.size) / per_record))
        _warn_of_drift(signal, rate)

    recorded = sum(signal.recorded.size for signal in signals)
    in_a_record = sum(signal.per_record * signal.filled.sizes["channel"] for signal in placed)
    _limit_padding(count * in_a_record - recorded, recorded)
    return Records(placed, seconds, count, first_time)


def _warn_of_drift(signal: SignalGroup, rate: float) -> None:
    drift = samples.largest_drift(signal.clock, rate)
    if drift > 1 / rate:
        warn(
            f"The clock of {signal.group.name!r} drifts, but EDF has a fixed rate of {rate:g} Hz. "
            f"Samples are up to {drift:.3g} s away from their true times. Annotations move with "
            "the samples of the main signal. To keep the true times, use to_nwb."
        )
