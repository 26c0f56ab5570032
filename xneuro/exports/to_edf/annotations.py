"""Events, sleep stages and made-up samples as the annotations of EDF+."""

import math
import re
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.errors import warn
from xneuro.core.model.kinds import kind_of
from xneuro.core.time import intervals
from xneuro.core.time.index import clock_of
from xneuro.exports import samples
from xneuro.exports.groups import Exportable, Group, has_artifact_marks, list_groups, stage_table
from xneuro.exports.to_edf.header import Start
from xneuro.exports.to_edf.records import PlacedGroup, Records
from xneuro.exports.to_edf.survey import Survey
from xneuro.ops._shared.inputs import as_text
from xneuro.ops._shared.trees import artifact_tables, event_table

_STAGE_TEXTS = (*(f"Sleep stage {stage}" for stage in "W1234R"), "Movement time", "Sleep stage ?")
"""The standard texts of EDF+, in the order of our codes."""

_COLUMNS = ["time", "duration", "label"]
_ROUNDING = 1e-6


@dataclass(frozen=True)
class AnnotationRecords:
    """The annotation signal: each record's own start, and then its part of the annotations."""

    first_onset: Decimal
    record_seconds: Decimal
    shares: dict[int, bytes]
    samples: int
    """The signal's size in one record."""

    def bytes_of(self, record: int) -> bytes:
        """The text of a record. Its start is an exact decimal, which strict readers demand."""
        onset = self.first_onset + record * self.record_seconds
        return f"+{onset:f}\x14\x14\x00".encode() + self.shares.get(record, b"")


def can_annotate(data: xr.Dataset) -> bool:
    """Whether a group holds events, a hypnogram or artefact marks."""
    if has_artifact_marks(data):
        return True
    if "time" not in data.variables or "time" in data.dims or "lag" in data.dims:
        return False
    return kind_of(data) == "hypnogram" or data["time"].dims == ("event",)


def groups_of_events(events: Exportable) -> list[Group]:
    """The groups of the `events` argument, whose times are taken as they are."""
    groups, _ = list_groups(events, "The argument `events`")
    usable = [replace(group, shift=0.0) for group in groups if can_annotate(group.data)]
    if not usable:
        raise ValueError(
            "`events` must be a dataset of events or a hypnogram, or a tree with some."
        )
    return usable


def list_notes(groups: list[Group]) -> pd.DataFrame:
    """The `time`, `duration` and `label` of everything that the groups annotate."""
    tables = []
    for group in groups:
        data = group.data
        own = artifact_tables(data)
        if "bad_channel" in data:
            bad = as_text(data["channel"])[data["bad_channel"].to_numpy().astype(bool)]
            labels = [f"Bad channel {name}" for name in bad]
            own.append(_notes(np.full(len(bad), -np.inf), np.nan, labels))
        if kind_of(data) == "hypnogram":
            epochs = stage_table(data)
            own.append(epochs.assign(label=np.take(_STAGE_TEXTS, epochs["stage"])))
        elif "event" in data.dims:
            own.append(_labelled_events(group))
        tables += [table.assign(time=table["time"] + group.shift) for table in own]
    return _joined(tables)


def _notes(time: Any, duration: Any, label: Any) -> pd.DataFrame:
    return pd.DataFrame({"time": time, "duration": duration, "label": label})


def _joined(tables: list[pd.DataFrame]) -> pd.DataFrame:
    filled = [table[_COLUMNS] for table in tables if len(table)]
    if not filled:
        return _notes(np.empty(0), np.empty(0), "")
    return pd.concat(filled, ignore_index=True)


def _labelled_events(group: Group) -> pd.DataFrame:
    """Events with their text. It has the value too, unless the label always means one value."""
    table = event_table(group.data)
    values = table["value"].astype(float)
    has_label = table["label"] != ""
    is_ambiguous = values.groupby(table["label"]).transform("nunique") > 1
    shows_value = values.notna() & (is_ambiguous | ~has_label)
    labels = table["label"].where(has_label, group.name)
    words = [
        f"{label} {value:.12g}" if shows else label
        for label, value, shows in zip(labels, values, shows_value, strict=True)
    ]
    return table.assign(label=words)


def annotation_records(
    notes: pd.DataFrame, records: Records, surveys: list[Survey], start: Start, sample_bytes: int
) -> AnnotationRecords:
    """Place the notes on the file's clock, add the made-up samples, and fill the records."""
    if records.signals:
        notes = _joined([_on_the_samples(notes, records), *_flaws(records, surveys)])
    else:
        notes = notes.assign(time=(notes["time"] - records.first_time).clip(lower=0))
    first_onset = Decimal(start.moment.microsecond).scaleb(-6).normalize()
    in_order = notes.sort_values("time", kind="stable")
    encoded = [
        _encode(onset + float(first_onset), duration, label)
        for onset, duration, label in in_order[_COLUMNS].itertuples(index=False)
    ]

    # An annotation may be in any record. Spreading them keeps a burst from widening every record.
    average = math.ceil(sum(map(len, encoded)) / records.count)
    shares: dict[int, bytearray] = {}
    record = 0
    for text in encoded:
        if len(shares.get(record, b"")) >= average:
            record += 1
        shares.setdefault(record, bytearray()).extend(text)

    last_onset = first_onset + records.count * records.seconds
    onset_bytes = len(f"+{last_onset:.7f}\x14\x14\x00")
    width = onset_bytes + max(map(len, shares.values()), default=0)
    frozen = {record: bytes(share) for record, share in shares.items()}
    return AnnotationRecords(first_onset, records.seconds, frozen, math.ceil(width / sample_bytes))


def _encode(onset: float, duration: float, label: str) -> bytes:
    """One annotation. Control characters separate its parts, so its text must have none."""
    timing = f"+{_decimal(onset)}"
    if 0 <= duration < math.inf:
        timing += f"\x15{_decimal(duration)}"
    text = re.sub(r"[\x00-\x1f]", " ", label)
    return f"{timing}\x14{text}\x14\x00".encode("utf-8", "replace")


def _decimal(seconds: float) -> str:
    return f"{abs(seconds):.7f}".rstrip("0").rstrip(".")


def _on_the_samples(notes: pd.DataFrame, records: Records) -> pd.DataFrame:
    """The notes in seconds of the file. Where the clock drifts, they stay with their samples."""
    main = records.signals[0]
    rate = main.per_record / float(records.seconds)
    for_whole_file = np.isneginf(notes["time"].to_numpy())
    times = np.where(for_whole_file, records.first_time, notes["time"]) - main.group.shift
    near = np.minimum(main.clock.searchsorted(times), main.clock.size - 1)
    onsets = (main.leading + near) / rate + (times - main.clock.times(near))

    durations = notes["duration"].to_numpy(float)
    stops = onsets + np.nan_to_num(durations)
    end = records.count * float(records.seconds)
    is_inside = (onsets < end + _ROUNDING) & ((onsets > -_ROUNDING) | (stops > _ROUNDING))
    if not is_inside.all():
        warn(
            f"{np.count_nonzero(~is_inside):,} of {len(notes):,} events and epochs lie outside the "
            "time of the signals, so they are left out. To keep them, export them on their own."
        )
    onsets = onsets.clip(0, end)
    durations = np.where(np.isnan(durations), np.nan, stops.clip(0, end) - onsets)
    return _notes(onsets, durations, notes["label"].to_numpy())[is_inside]


def _flaws(records: Records, surveys: list[Survey]) -> list[pd.DataFrame]:
    """Notes on every sample that was not recorded as it is written.

    MNE skips all channels wherever a text begins with BAD, so only the main signal uses that word.
    """
    tables = []
    for signal, survey in zip(records.signals, surveys, strict=True):
        gap_text, nan_text = "BAD_ACQ_SKIP", "BAD_NAN"
        if signal is not records.signals[0]:
            gap_text, nan_text = f"No data in {signal.group.name}", f"NaN in {signal.group.name}"
        stop = signal.leading + signal.clock.size
        padding = np.array([[0, signal.leading], [stop, records.count * signal.per_record]])
        made_up = samples.join_runs([padding, signal.leading + samples.filled_runs(signal.filled)])
        nan_runs = signal.leading + _nan_runs(signal, survey)
        only_nan = intervals.subtract(nan_runs.astype(float), made_up.astype(float))

        period = float(records.seconds) / signal.per_record
        for runs, text in ((made_up, gap_text), (only_nan, nan_text)):
            tables.append(_notes(runs[:, 0] * period, (runs[:, 1] - runs[:, 0]) * period, text))
    return tables


def _nan_runs(signal: PlacedGroup, survey: Survey) -> NDArray[np.int64]:
    """The runs of NaN as rows of the filled signal. Filling moves a row by under half a period."""
    first_and_last = survey.nan_runs - np.array([0, 1])
    times = clock_of(signal.recorded).times(first_and_last)
    rows = signal.clock.searchsorted(times - 0.5 / signal.clock.rate)
    return rows + np.array([0, 1])
