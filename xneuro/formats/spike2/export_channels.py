"""Reading one channel of a MATLAB export from the fields of its struct."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import FormatError, warn
from xneuro.core.files import limits
from xneuro.core.files.reading import File
from xneuro.core.files.threads import REQUESTS, map_threads
from xneuro.core.model.readers import MemoryReader, Reader
from xneuro.core.model.recording import Contents
from xneuro.core.model.scaling import Scale
from xneuro.formats.spike2 import marks
from xneuro.formats.spike2.model import period_to_rate
from xneuro.formats.spike2.spans import SPAN, SpanReader, SpanRequest
from xneuro.formats.spike2.waves import Wave
from xneuro.parsers.matlab import Node, as_number, as_text

_Fields = Mapping[str, Node]

_ALL_COLUMNS = slice(None)
_TIMES_PER_READ = 2**20
_MOST_STATED_TRACES = 64


class ExportedWaveReader(SpanReader):
    """Waves whose spans start at array indices. The `storage` of each reads its `values`."""

    def __init__(self, file: File, waves: Sequence[Wave], rows: int) -> None:
        self.value_readers = [wave.storage for wave in waves]
        spans = [wave.spans for wave in waves]
        sample_types = [reader.dtype for reader in self.value_readers]
        super().__init__([file], spans, rows, sample_types)

    def narrowed(self, start: int, stop: int) -> Self:
        part = super().narrowed(start, stop)
        part.value_readers = list(self.value_readers)
        for column, spans in enumerate(part.spans):
            if len(spans) == 0:
                continue
            first = spans[0]
            last = spans[-1]
            low = first["source"] + np.clip(start - first["row"], 0, first["count"] - 1)
            high = last["source"] + min(stop - last["row"], last["count"])
            reader = self.value_readers[column]
            part.value_readers[column] = reader.narrowed(int(low), int(high))
        return part

    def _fetch(self, requests: list[SpanRequest]) -> list[NDArray[Any]]:
        """Read each requested span from its MATLAB array. Remote spans are read in threads."""

        def fetch_one(request: SpanRequest) -> NDArray[Any]:
            column, span, first, count = request
            _, _, source, _ = span
            start = source + first
            return self.value_readers[column].read(start, start + count, _ALL_COLUMNS)

        if self.files[0].local:
            return [fetch_one(request) for request in requests]
        return map_threads(fetch_one, requests, REQUESTS)


def read_wave(fields: _Fields, number: int, default_name: str) -> Wave:
    """Describe a wave and find its pauses. Its samples are not read."""
    values = fields["values"].vector()
    count = values.shape[0]
    if count:
        interval = _read_interval(fields["interval"])
        _check_length(fields, fields["values"], count)
        start_times, first_samples = _find_runs(fields, interval, count)
    else:
        # An empty channel may lack a rate, and that must not stop the others from opening.
        interval = 1.0
        _check_length(fields, fields["values"], count)
        start_times = np.empty(0)
        first_samples = np.empty(0, int)

    spans = np.zeros(len(start_times), SPAN)
    spans["source"] = first_samples
    spans["count"] = np.diff(first_samples, append=count)

    title = as_text(fields.get("title"))
    rate = period_to_rate(interval)
    gain, offset = _read_gain_and_offset(fields)
    return Wave(
        name=title or default_name,
        number=number,
        title=title,
        units=as_text(fields.get("units")),
        comment=as_text(fields.get("comment")),
        gain=gain,
        offset=offset,
        rate=rate,
        step=1 / rate,
        ticks=start_times,
        spans=spans,
        storage=values,
    )


def _find_runs(fields: _Fields, interval: float, count: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """The time and the index of the first sample of each run.

    Only the optional field `times` can show a pause. It is searched only if its last value is not
    where a single run would end.
    """
    start = as_number(fields["start"])
    start_times = np.array([start])
    first_samples = np.array([0])
    if "times" in fields:
        times = fields["times"].vector()
        timed_count = min(times.shape[0], count)
        if timed_count:
            last = timed_count - 1
            paused_seconds = _read_time(times, last) - start - last * interval
            if abs(paused_seconds) > interval / 2:
                start_times, first_samples = _search_for_pauses(times, timed_count, interval)

    in_range = np.all(np.abs(start_times) < 2**48 * interval)
    if not in_range or _runs_overlap(start_times, first_samples, interval):
        node = fields["values"]
        raise FormatError(
            f"{node.file}: the start or the times of {node.name} are impossible. Export the "
            "channel again from Spike2"
        )
    return start_times, first_samples


def _runs_overlap(start_times: NDArray[Any], first_samples: NDArray[Any], interval: float) -> bool:
    run_lengths = np.diff(first_samples)
    run_seconds = (run_lengths - 1) * interval
    return bool(np.any(np.diff(start_times) <= run_seconds))


def _read_time(times: Reader, index: int) -> float:
    return float(times.read(index, index + 1, _ALL_COLUMNS)[0])


def _search_for_pauses(
    times: Reader, count: int, interval: float
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Start a run at the first time, and at each that is not one interval after the last."""
    start_times = [_read_time(times, 0)]
    first_samples = [0]
    for start in range(0, count, _TIMES_PER_READ):
        # The blocks overlap by one, so that a pause between two of them is seen.
        stop = min(start + _TIMES_PER_READ + 1, count)
        block = times.read(start, stop, _ALL_COLUMNS).astype(np.float64)
        with np.errstate(invalid="ignore", over="ignore"):
            is_regular = np.abs(np.diff(block) - interval) < interval / 1000
        after_pauses = 1 + np.flatnonzero(~is_regular)
        start_times += block[after_pauses].tolist()
        first_samples += (start + after_pauses).tolist()
    return np.array(start_times), np.array(first_samples)


@np.errstate(all="ignore")
def read_marks(
    fields: _Fields, variable: str, number: int, kind: str, default_name: str
) -> Contents:
    """Read a channel of events or marks. The waveforms of WaveMarks stay lazy."""
    time = fields["times"].array().astype(np.float64).ravel()
    count = len(time)
    units = as_text(fields.get("units"))
    _check_length(fields, fields["times"], count)
    attrs: dict[str, Any] = {
        "title": as_text(fields.get("title")),
        "comment": as_text(fields.get("comment")),
        "number": number,
        "kind": kind,
        "variable": variable,
    }
    if kind == "Event":
        return marks.build_events(time, attrs)
    if kind == "EventBoth":
        levels = _read_table(fields["level"], count)
        is_high = levels[:, :1].ravel() != 0
        return marks.build_levels(time, is_high, attrs)

    codes = _read_codes(fields["codes"], count)
    if kind == "Marker":
        return marks.build_markers(time, codes, attrs)
    if kind == "TextMark":
        texts = _read_texts(fields["text"], count)
        return marks.build_markers(time, codes, attrs, texts)
    if kind == "RealMark":
        reals = _read_table(fields["values"], count)
        return marks.build_real_marks(time, codes, reals, units, attrs)

    attrs["sampling_rate"] = period_to_rate(_read_interval(fields["interval"]))
    trigger = as_number(fields.get("trigger"))
    if math.isfinite(trigger):
        attrs["trigger_sample"] = int(trigger)
    waveforms = _make_waveform_reader(fields, count)
    gain, offset = _read_gain_and_offset(fields)
    name = attrs["title"] or default_name
    scale = Scale.of(gain, offset)
    return marks.build_wave_marks(time, codes, waveforms, scale, name, units, attrs)


def count_traces(fields: _Fields) -> int:
    """The number of traces of a WaveMark channel. Only an empty one is taken at its word."""
    values = fields["values"]
    stated = as_number(fields.get("traces"))
    if values.size == 0 and 1 <= stated <= _MOST_STATED_TRACES:
        count = int(stated)
    else:
        count = math.prod(values.shape[2:])
    limits.require_at_most(count, limits.CHANNELS, "the number of traces", values.file)
    return max(count, 1)


def _make_waveform_reader(fields: _Fields, count: int) -> Reader:
    """A reader of (mark, point, trace). The first two axes may be stored in either order."""
    values = fields["values"]
    stated_points = as_number(fields.get("items"))
    traces = count_traces(fields)
    if count == 0:
        points = 0
        if 0 <= stated_points < 2**16:
            points = int(stated_points)
        return MemoryReader(np.empty((0, points, traces), np.float32))

    stated_traces = as_number(fields.get("traces"))
    if values.size and _matches_if_stated(traces, stated_traces):
        for mark_axis, point_axis in ((0, 1), (1, 0)):
            points = values.shape[point_axis]
            if values.shape[mark_axis] == count and _matches_if_stated(points, stated_points):
                return values.reader(mark_axis, point_axis, 2)
    raise values.unexpected(f"marks x points x traces, for {count:,} marks")


def _matches_if_stated(found: int, stated: float) -> bool:
    return math.isnan(stated) or found == stated


def _read_table(node: Node, count: int) -> NDArray[Any]:
    """An array with a row for each of `count` marks. It may be stored transposed."""
    values = node.array()
    if count == 0:
        width = min(values.shape[1], limits.CHANNELS)
        return np.empty((0, width))
    if values.size == 0 or count not in values.shape[:2]:
        raise node.unexpected(f"a row for each of {count:,} times")
    if len(values) != count:
        values = values.swapaxes(0, 1)
    return values.reshape(count, -1)


def _read_codes(node: Node, count: int) -> NDArray[np.uint8]:
    """The four codes of each mark. Those that the export lacks are 0."""
    stored = _read_table(node, count)[:, :4]
    codes = np.zeros((count, 4), np.uint8)
    codes[:, : stored.shape[1]] = stored
    return codes


def _read_texts(node: Node, count: int) -> list[str]:
    if node.size == 0:
        return [""] * count
    rows = node.load()
    if isinstance(rows, str):
        rows = [rows]
    if not isinstance(rows, list) or len(rows) != count:
        raise node.unexpected(f"a text for each of {count:,} times")
    return [as_text(row) for row in rows]


def _read_interval(node: Node) -> float:
    interval = as_number(node)
    if not 1e-15 < interval < 1e9:
        raise FormatError(
            f"{node.file}: {node.name} is {interval}, but it must be a sampling interval in seconds"
        )
    return interval


def _read_gain_and_offset(fields: _Fields) -> tuple[float, float]:
    """How stored values become units.

    Only 16-bit values are counts. Floats are already in units, although their struct has a scale.
    """
    values = fields["values"]
    if values.matlab_class != "int16" or values.size == 0:
        return 1.0, 0.0
    gain = as_number(fields.get("scale", 1))
    offset = as_number(fields.get("offset", 0))
    if not math.isfinite(gain + offset):
        raise FormatError(
            f"{values.file}: the scale or offset of {values.name} is not a number. Export the "
            "channel again from Spike2"
        )
    if "scale" not in fields and "units" in fields:
        warn(f"{values.file}: {values.name} has no scale, so its values are the stored counts")
    return gain, offset


def _check_length(fields: _Fields, node: Node, count: int) -> None:
    """Warn if the struct's field `length` differs from the `count` of items in `node`."""
    if "length" not in fields:
        return
    stated = as_number(fields["length"])
    if stated != count:
        warn(f"{node.file}: {node.name} has {count:,} items, but the field length says {stated:g}")
