"""The rows and columns of a table of scores, found together."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from xneuro.core.errors import FormatError, warn
from xneuro.core.files import limits
from xneuro.core.model.stages import MOST_EPOCHS, MOVEMENT, USUAL_EPOCH
from xneuro.formats.hypnogram.general.body import Body, find_body
from xneuro.formats.hypnogram.general.stages import find_chosen_column, find_stage_column
from xneuro.formats.hypnogram.general.times import TWIN_STAGE, Times, find_times
from xneuro.formats.hypnogram.general.units import settle_units
from xneuro.formats.hypnogram.model import Mask, Request, Seconds
from xneuro.parsers.scoring.labels import Legend
from xneuro.parsers.tables import bids
from xneuro.parsers.tables.clocks import DAY, clock_difference, parse_clock, remove_offset_changes
from xneuro.parsers.tables.rows import Table, column_values, parse_number
from xneuro.parsers.tables.timestamps import find_clock_columns

_PACE_TOLERANCE = 0.06


@dataclass(frozen=True)
class ScoreTable:
    """The rows of a table of scores, and what its columns hold."""

    body: Body
    stage: int
    times: Times

    @property
    def rows(self) -> Table:
        return self.body.rows

    @cached_property
    def labels(self) -> list[str]:
        return [row[self.stage] for row in self.rows]

    @property
    def is_twin(self) -> bool:
        """Whether this is the log of Grass TWin."""
        return self.times.epoch is not None and any(map(TWIN_STAGE.match, self.labels))

    def refuse_rows(self, faulty: Mask, column: int, fault: str, file: object) -> None:
        """Raise for the first `faulty` row, and quote its cell."""
        if faulty.any():
            row = self.rows[int(faulty.argmax())]
            raise FormatError(f"{file}, line {row.line}: {row[column][:40]!r} {fault}")

    def read_epochs(self, file: object, first: int | None = None) -> Seconds:
        """Each row's epoch, from 0. Files count from 1, unless they have an epoch 0."""
        assert self.times.epoch is not None
        numbers = column_values(self.rows, self.times.epoch)
        if first is None:
            if 0 in numbers:
                first = 0
            else:
                first = 1
        faulty = ~(numbers >= first) | (numbers != np.rint(numbers))
        self.refuse_rows(faulty, self.times.epoch, "is not the number of an epoch", file)
        limits.require_at_most(int(numbers.max()), MOST_EPOCHS, "the number of epochs", file)
        return numbers - first

    def read_pace(
        self, epochs: Seconds, usable: Mask, request: Request
    ) -> tuple[float, float | None]:
        """The epoch length, and the time of day of epoch 0, as far as the clock times tell.

        The `usable` rows are those whose time is that of their epoch's start.
        """
        asked = request.epoch_length
        if self.times.clock is None:
            return asked or USUAL_EPOCH, None
        texts = [row[self.times.clock] for row in self.rows]
        local = column_values(self.rows, self.times.clock, parse_clock)
        clocks = remove_offset_changes(local.tolist(), texts)
        usable = usable & ~np.isnan(clocks)
        clocks, epochs = clocks[usable], epochs[usable]
        if not len(clocks):
            return asked or USUAL_EPOCH, None

        pace = _steady_pace(clocks, epochs)
        if pace and asked and abs(pace - asked) > _PACE_TOLERANCE:
            warn(
                f"{request.file}: its times give epochs of {pace:g} s, but epoch_length is "
                f"{asked:g}. Check that value, or leave out epoch_length="
            )
        length = asked or pace or USUAL_EPOCH
        return length, float(clocks[0] - epochs[0] * length) % DAY


def find_layout(table: Table, request: Request) -> ScoreTable:
    """Find the rows, the column of stages and the columns of times. This gives no warnings."""
    file = request.file
    body = find_body(table, request.legend)
    if not body.rows:
        beginning = table[0][0][:40]
        raise FormatError(
            f"{file}: there are no sleep stages in it. Check that this is the file of scores: it "
            f"begins {beginning!r}"
        )
    body = _with_sidecar_levels(body, request)
    if request.column is not None:
        stage = find_chosen_column(body, request.column, file)
    else:
        clocks, date = find_clock_columns(body.rows, body.header)
        if date is None:
            timed = clocks
        else:
            timed = [*clocks, date]
        stage = find_stage_column(body, request.legend, timed, file)
    stage_rows = [row for row in body.rows if is_wake_or_sleep(row[stage], request.legend)]
    stage_rows = stage_rows or body.rows
    times = find_times(body, stage, stage_rows, file)
    settle_units(times, body, stage_rows, request.epoch_length)
    return ScoreTable(body, stage, times)


def is_wake_or_sleep(label: str, legend: Legend) -> bool:
    """Whether a label is wake, sleep or a number, and so not an event."""
    code = legend.code(label)
    if code is None:
        return parse_number(label) is not None
    return code < MOVEMENT


def _steady_pace(clocks: Seconds, epochs: Seconds) -> float | None:
    """The seconds per epoch, if most pairs of rows agree on them. Rounded times do not."""
    steps = np.array([clock_difference(after, before) for before, after in pairwise(clocks)])
    counts = np.diff(epochs)
    paces = steps[counts != 0] / counts[counts != 0]
    if not len(paces):
        return None
    pace = round(float(np.median(paces)), 1)
    if pace > 0 and np.mean(np.abs(paces - pace) < _PACE_TOLERANCE) > 0.75:
        return pace
    return None


def _with_sidecar_levels(body: Body, request: Request) -> Body:
    """In a BIDS table, replace each code by the name that the sidecar's `Levels` give it."""
    if body.header is None or "onset" not in body.header.cells:
        return body
    suffix = request.file.stem.rpartition("_")[2]
    metadata = bids.read_metadata(request.source, suffix)
    levels = [bids.levels_of(metadata, name) for name in body.header.cells]
    names = [_stage_names(column_levels, request.legend) for column_levels in levels]
    if not any(names):
        return body
    rows = []
    for row in body.rows:
        cells = [
            column_names.get(bids.level_key(cell), cell)
            for cell, column_names in zip(row.cells, names, strict=False)
        ]
        rows.append(replace(row, cells=tuple(cells)))
    return replace(body, rows=rows)


def _stage_names(levels: dict[str, str], legend: Legend) -> dict[str, str]:
    """The levels of a column, if some are stages. Codes that have a meaning already keep it."""
    names = {}
    for value, description in levels.items():
        if legend.code(value) is not None:
            continue
        # Such as "N2 (light sleep)" and "Non-REM 1: drowsy".
        parts = [description, *re.split(r"[(),:;]| - ", description)]
        stages = [part.strip() for part in parts if legend.code(part.strip()) is not None]
        if stages:
            names[value] = stages[0]
        else:
            names[value] = description
    if not any(legend.code(name) is not None for name in names.values()):
        return {}
    return names
