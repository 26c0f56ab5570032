"""The unit of a table's times, where it is not seconds, and the epoch length that a title states.

Tables count in minutes, hours, milliseconds or epochs, often without saying so. Another unit is
taken only if a heading names it, or if it makes the numbers fit the epochs exactly.
"""

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from xneuro.core.model.stages import USUAL_EPOCH
from xneuro.formats.hypnogram.general.body import Body
from xneuro.formats.hypnogram.general.times import Times, increases
from xneuro.formats.hypnogram.model import Seconds
from xneuro.formats.hypnogram.spans import LONGEST_EPOCH
from xneuro.parsers.tables.headings import USUAL_HEADINGS, TimeColumn, stated_unit
from xneuro.parsers.tables.rows import Table, column_values, columns_of, heading, parse_number

_OTHER_UNITS = (60.0, 3600.0, 1e-3)
_SHORTEST_NIGHT = 1500.0
"""The seconds below which the length of a night needs an explanation."""

_COUNTS_EPOCHS = re.compile(r"(n|num|no|nr|numberof|(dur|duration|length)(in)?)?epochs|epochcount")
_OTHER_EPOCHS = re.compile(r"fft|spectr|power|art[ie]fact|mini|sub.?epoch", re.I)
"""Words in a line about epochs that are not those of the scores."""
_SECONDS = r"(?:s|secs?|seconds?)"
_STATED_LENGTH = re.compile(
    rf"epoch[ _-]?(?:length|len|duration|dur|size|sec)\W{{0,4}}(?:(?:in )?{_SECONDS}\W{{1,4}})?"
    rf"(\d{{1,3}}(?:\.\d+)?)(?: ?{_SECONDS}\b|(?! ?[\w.:]))"
    rf"|(?<![\d.,])(\d{{1,3}}(?:\.\d+)?)[ -]?{_SECONDS}[ -]epochs?\b",
    re.I,
)


def find_stated_length(lines: Iterable[str]) -> float | None:
    """The epoch length in a title or comment, such as "Epoch length: 20 s" or "20 s epochs"."""
    lengths = set()
    for line in lines:
        if _OTHER_EPOCHS.search(line):
            continue
        for match in _STATED_LENGTH.finditer(line[:200]):
            lengths.add(float(match[1] or match[2]))
    if len(lengths) != 1 or min(lengths) < 0.1:
        return None
    return lengths.pop()


def settle_units(times: Times, body: Body, stage_rows: Table, asked: float | None) -> None:
    """Correct the units of `times`. `asked` is the epoch length, if it is known."""
    length = asked or USUAL_EPOCH
    if times.epoch is not None:
        _find_lengths_in_epochs(times, body, stage_rows)
    if times.epoch_count is None and not times.has_lengths:
        times.epoch_count = _find_headed_count(body, times)
    elif times.duration is not None and _has_count_heading(body, times.duration.column):
        times.epoch_count = times.duration.column
        times.duration = None
    if asked is not None:
        _rescale_short_bouts(times, body, stage_rows, asked)
    if times.onset is not None and not _states_unit(body, times.onset):
        _rescale_even_onsets(times, body, stage_rows, length)


def undo_rounding(seconds: Seconds, column: TimeColumn, rows: Table, length: float) -> Seconds:
    """Move times in minutes or hours onto the epochs, if only their rounding misses them."""
    if column.unit not in (60, 3600):
        return seconds
    fractions = [re.sub(r"^[^.,]*.?", "", row[column.column]) for row in rows]
    decimals = max(map(len, fractions))
    rounding = 0.51 * column.unit * 10.0 ** -min(decimals, 12)
    nearest = np.rint(seconds / length) * length
    if 2 * rounding < length and np.all(np.abs(nearest - seconds) <= rounding):
        return nearest
    return seconds


def _states_unit(body: Body, column: TimeColumn) -> bool:
    """Whether the unit of a column of times is known from its heading or its colons."""
    if column.has_colons or column.unit != 1:
        return True
    return body.header is not None and stated_unit(body.header[column.column]) is not None


def _has_count_heading(body: Body, column: int) -> bool:
    """Whether a column is headed like "n_epochs" or "Duration (epochs)"."""
    if body.header is None:
        return False
    return _COUNTS_EPOCHS.fullmatch(heading(body.header[column])) is not None


def _find_headed_count(body: Body, times: Times) -> int | None:
    """The column that says for how many epochs each row lasts, by its heading."""
    for column in columns_of(body.rows, parse_number):
        if column not in times.columns and _has_count_heading(body, column):
            values = column_values(body.rows, column)
            if np.all(values > 0) and np.ptp(values) > 0 and not increases(body.rows, column):
                return column
    return None


def _find_lengths_in_epochs(times: Times, body: Body, stage_rows: Table) -> None:
    """Beside each bout's first epoch, find its number of epochs or its last epoch."""
    assert times.epoch is not None
    firsts = column_values(stage_rows, times.epoch)
    if len(firsts) < 3 or np.all(np.diff(firsts) == 1) or times.onset is not None:
        return
    for column in columns_of(stage_rows, parse_number):
        values = column_values(stage_rows, column)[:-1]
        if np.mean(values == np.diff(firsts)) >= 0.8:
            times.epoch_count = column
        elif np.mean(values + 1 == firsts[1:]) >= 0.8 and column != times.epoch:
            times.last_epoch = column
        else:
            continue
        times.duration = None
        times.end = None
        return


def _rescale_short_bouts(times: Times, body: Body, stage_rows: Table, length: float) -> None:
    """Whole numbers count epochs if, as seconds, most bouts would be shorter than one epoch."""
    if times.duration is None or _states_unit(body, times.duration) or times.clock is not None:
        return
    values = times.duration.seconds(stage_rows)
    if len(values) < 3 or np.any(values % 1 != 0) or np.ptp(values) == 0:
        return
    if np.median(values) >= length:
        return
    if times.onset is not None:
        steps = np.diff(times.onset.seconds(stage_rows))
        if _states_unit(body, times.onset) or np.any(steps != values[:-1]):
            return
        times.onset = replace(times.onset, unit=length)
    times.duration = replace(times.duration, unit=length)


def _rescale_even_onsets(times: Times, body: Body, stage_rows: Table, length: float) -> None:
    """Find the unit of evenly spaced onsets whose step cannot be an epoch's seconds."""
    assert times.onset is not None
    values = times.onset.seconds(stage_rows)
    if len(values) < 2 or not np.isfinite(values).all():
        return
    values = np.clip(values, -1e15, 1e15)
    span = values[-1] - values[0]
    step = span / (len(values) - 1)
    is_even = step > 0 and np.all(np.abs(np.diff(values) - step) < 0.8 * step)
    is_too_short = step < 1 and span < _SHORTEST_NIGHT and abs(step / length - 1) > 0.02
    is_too_long = step > max(LONGEST_EPOCH, 1.02 * length)
    if not is_even or not (is_too_short or is_too_long):
        return

    for unit in _OTHER_UNITS:
        if abs(step * unit / length - 1) < 0.02:
            times.onset = replace(times.onset, unit=unit)
            if times.duration is not None and not _states_unit(body, times.duration):
                times.duration = _in_fitting_unit(times.duration, stage_rows, unit, length)
            if times.end is not None and not _states_unit(body, times.end):
                times.end = replace(times.end, unit=unit)
            return
    # Each row is an epoch. `doubts` warns if the column does not agree with that.
    if body.header is None:
        name = ""
    else:
        name = heading(body.header[times.onset.column])
    if name and name not in USUAL_HEADINGS["onset"] and not times.has_lengths:
        times.onset = None


def _in_fitting_unit(column: TimeColumn, rows: Table, unit: float, length: float) -> TimeColumn:
    """Durations are in the `unit` of the onsets, unless they are an epoch's seconds already."""
    if column.seconds(rows[:1])[0] == length:
        return column
    return replace(column, unit=unit)
