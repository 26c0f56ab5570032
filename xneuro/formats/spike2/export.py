"""Spike2's MATLAB export: a struct for each channel, whose fields tell its kind."""

import math
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import FormatError, warn
from xneuro.core.files import limits
from xneuro.core.files.reading import File
from xneuro.core.files.threads import REQUESTS, map_threads
from xneuro.core.model.readers import MemoryReader, Reader
from xneuro.core.model.recording import Contents, Family, Group, Recording
from xneuro.core.model.scaling import Scale
from xneuro.formats.spike2 import marks, waves
from xneuro.formats.spike2.model import Kind, per_second
from xneuro.formats.spike2.waves import SPAN, SpanReader, Wave
from xneuro.parsers import matlab
from xneuro.parsers.matlab import Node, PagedFile, as_number, as_text

UNNUMBERED = -1

_Fields = Mapping[str, Node]
# The first kind whose fields are all there.
_KINDS = (
    ("AdcMark", {"resolution", "times", "codes", "values", "interval"}),
    ("RealMark", {"resolution", "times", "codes", "values"}),
    ("TextMark", {"resolution", "times", "codes", "text"}),
    ("EventBoth", {"resolution", "times", "level"}),
    ("Marker", {"resolution", "times", "codes"}),
    ("Event", {"resolution", "times"}),
    ("Adc", {"interval", "start", "values"}),
)


class _Waves(SpanReader):
    def __init__(self, file: File, members: Sequence[Wave], rows: int) -> None:
        super().__init__([file], members, rows, (wave.storage.dtype for wave in members))

    def narrowed(self, start: int, stop: int) -> "_Waves":
        part = super().narrowed(start, stop)
        for column, spans in enumerate(part.spans):
            if len(spans):
                first, last = spans[0], spans[-1]
                low = first["source"] + np.clip(start - first["row"], 0, first["count"] - 1)
                high = last["source"] + min(stop - last["row"], last["count"])
                part.storage = list(part.storage)
                part.storage[column] = self.storage[column].narrowed(int(low), int(high))
        return part

    def _fetch(self, wanted: list[tuple[int, Any, int, int]]) -> list[NDArray[Any]]:
        def fetch(request: tuple[int, Any, int, int]) -> NDArray[Any]:
            column, (_, _, source, _), first, count = request
            return self.storage[column].read(source + first, source + first + count, slice(None))

        return map_threads(fetch, wanted, 1 if self.files[0].local else REQUESTS)


def _kind_of(fields: Collection[str]) -> str | None:
    if "title" not in fields or not ("comment" in fields or "length" in fields):
        return None
    return next((kind for kind, needed in _KINDS if needed.issubset(fields)), None)


def holds_channels(file: File) -> bool:
    return any(_kind_of(fields) for _, fields in matlab.outline(file))


def describe(pages: PagedFile, identifying: bool) -> Recording:
    groups: dict[str, Group | Family] = {}
    with matlab.open_mat(pages, salvage=True) as variables:
        found = {name: _kind_of(node.fields) for name, node in variables.items() if node.size == 1}
        kinds = {name: kind for name, kind in found.items() if kind}
        if not kinds:
            raise FormatError(f"{pages}: this MAT file holds no channel exported from Spike2")
        attrs = _attrs(variables, kinds, identifying)
        numbers = _numbers(kinds)
        if sampled := {name: numbers[name] for name in numbers if kinds[name] == Kind.Adc.name}:
            groups["signals"] = Family(partial(_signals, pages, sampled))
        names = {name: _group_name(name, numbers[name]) for name in numbers if name not in sampled}
        for name, group in names.items():
            traces: list[str] = []
            if kinds[name] == Kind.AdcMark.name:
                fields = variables[name].members()
                title = as_text(fields["title"]) or group
                traces = marks.trace_names(title, _trace_count(fields))
            mark = partial(_marks, pages, name, numbers[name], kinds[name], group)
            groups[group] = Group(mark, traces)

    def spelling(name: str) -> str:
        return name if name in groups else names.get(name, name)

    return Recording(groups, attrs, main="signals", aliases=spelling)


def _attrs(variables: _Fields, channels: Collection[str], identifying: bool) -> dict[str, Any]:
    attrs: dict[str, Any] = {"source_format": "spike2"}
    unread = [name for name in variables if name not in channels]
    if "file" in unread and variables["file"].fields and variables["file"].size == 1:
        unread.remove("file")
        about = variables["file"].members()
        if start := matlab.date_vector(about["start"].load() if "start" in about else None):
            attrs["start_time"] = start
        if identifying:
            attrs["header"] = {"name": as_text(about.get("name"))}
    return attrs | ({"unread_variables": unread} if unread else {})


def _numbers(names: Collection[str]) -> dict[str, int]:
    """Each variable's channel number, where its name gives one of its own, in that order."""
    matches = {name: re.search(r"(?:^|_)Ch(\d{1,5})$", name, re.ASCII) for name in names}
    numbers = {name: int(match[1]) if match else UNNUMBERED for name, match in matches.items()}
    uses = Counter(numbers.values())
    numbers = {name: n if uses[n] == 1 else UNNUMBERED for name, n in numbers.items()}
    return dict(sorted(numbers.items(), key=lambda item: (item[1] == UNNUMBERED, item[1])))


def _group_name(variable: str, number: int) -> str:
    if number != UNNUMBERED:
        return f"ch{number}"
    plain = variable.replace("/", "_").strip(".")
    return f"ch_{plain}" if re.match(r"signals|ch\d+$|$", plain) else plain


def _interval(node: Node) -> float:
    interval = as_number(node)
    if not 1e-15 < interval < 1e9:
        raise FormatError(f"{node.file}: {node.name} is {interval}; it must be a time in seconds")
    return interval


def _scale(fields: _Fields) -> tuple[float, float]:
    """Only 16-bit values are counts. The others are in their units, although they have a scale."""
    values = fields["values"]
    if values.matlab_class != "int16" or not values.size:
        return 1.0, 0.0
    gain, offset = as_number(fields.get("scale", 1)), as_number(fields.get("offset", 0))
    if not math.isfinite(gain + offset):
        raise FormatError(f"{values.file}: {values.name} has no proper scale and offset")
    if "scale" not in fields and "units" in fields:
        warn(f"{values.file}: {values.name} has no scale, so its values are the stored counts")
    return gain, offset


def _check_length(fields: _Fields, node: Node, count: int) -> None:
    if "length" in fields and (stated := as_number(fields["length"])) != count:
        warn(f"{node.file}: {node.name} has {count:,} items, but length is {stated:g}")


def _signals(pages: PagedFile, numbers: Mapping[str, int]) -> dict[str, Group]:
    with matlab.open_mat(pages, only=numbers) as variables:
        found = [_wave(name, number, variables[name].members()) for name, number in numbers.items()]
    empty = [wave.name for wave in found if not len(wave.spans)]
    attrs = {"empty_channels": empty} if empty else {}
    return waves.groups(found, 1.0, partial(_Waves, pages.source), attrs)


def _wave(variable: str, number: int, fields: _Fields) -> Wave:
    values = fields["values"].vector()
    count = values.shape[0]
    # An empty channel need not state its rate, and must not cost the others.
    interval = _interval(fields["interval"]) if count else 1.0
    _check_length(fields, fields["values"], count)
    starts, firsts = _runs(fields, interval, count) if count else (np.empty(0), np.empty(0, int))
    spans = np.zeros(len(starts), SPAN)
    spans["source"], spans["count"] = firsts, np.diff(np.r_[firsts, count])
    title, units, comment = (as_text(fields.get(key)) for key in ("title", "units", "comment"))
    name = title or (variable if number == UNNUMBERED else f"ch{number}")
    rate = per_second(interval)
    labels = name, number, title, units, comment
    return Wave(*labels, *_scale(fields), rate, 1 / rate, starts, spans, values)


def _runs(fields: _Fields, interval: float, count: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """The time and the position of each run's first sample. Only `times` can show a pause."""
    starts, firsts = [as_number(fields["start"])], [0]
    times = fields["times"].vector() if "times" in fields else MemoryReader(np.empty(0))
    known = min(times.shape[0], count)
    last = float(times.read(known - 1, known, slice(None))[0]) if known else math.nan
    if abs(last - starts[0] - (known - 1) * interval) > interval / 2:
        starts = [float(times.read(0, 1, slice(None))[0])]
        for at in range(0, known, 2**20):
            block = times.read(at, min(at + 2**20 + 1, known), slice(None)).astype(np.float64)
            with np.errstate(invalid="ignore", over="ignore"):
                jumps = 1 + np.flatnonzero(~(np.abs(np.diff(block) - interval) < interval / 1000))
            starts, firsts = starts + block[jumps].tolist(), firsts + (at + jumps).tolist()
    runs = np.array(starts), np.array(firsts)
    if not np.all(np.abs(runs[0]) < 2**48 * interval) or np.any(
        np.diff(runs[0]) <= (np.diff(runs[1]) - 1) * interval
    ):
        node = fields["values"]
        raise FormatError(f"{node.file}: the start or the times of {node.name} are impossible")
    return runs


def _trace_count(fields: _Fields) -> int:
    values = fields["values"]
    stated = as_number(fields.get("traces"))
    count = math.prod(values.shape[2:]) if values.size or not 1 <= stated <= 64 else int(stated)
    limits.require_at_most(count, limits.CHANNELS, "the number of traces", values.file)
    return max(count, 1)


def _table(node: Node, count: int) -> NDArray[Any]:
    """Numbers with a row for each of `count` marks."""
    values = node.array()
    if not count:
        return np.empty((0, min(values.shape[1], limits.CHANNELS)))
    if not values.size or count not in values.shape[:2]:
        raise node.unexpected(f"a row for each of {count:,} times")
    return (values if len(values) == count else values.swapaxes(0, 1)).reshape(count, -1)


def _marks(pages: PagedFile, variable: str, number: int, kind: str, group: str) -> Contents:
    with matlab.open_mat(pages, only=[variable]) as variables, np.errstate(all="ignore"):
        fields = variables[variable].members()
        time = fields["times"].array().astype(np.float64).ravel()
        count, units = len(time), as_text(fields.get("units"))
        _check_length(fields, fields["times"], count)
        attrs: dict[str, Any] = {key: as_text(fields.get(key)) for key in ("title", "comment")}
        attrs |= {"number": number, "kind": kind, "variable": variable}
        if kind == "Event":
            return marks.events(time, attrs)
        if kind == Kind.EventBoth.name:
            return marks.levels(time, _table(fields["level"], count)[:, :1].ravel() != 0, attrs)
        codes = np.zeros((count, 4), np.uint8)
        stored = _table(fields["codes"], count)[:, :4]
        codes[:, : stored.shape[1]] = stored
        if kind == Kind.Marker.name:
            return marks.markers(time, codes, attrs)
        if kind == Kind.TextMark.name:
            return marks.markers(time, codes, attrs, _texts(fields["text"], count))
        if kind == Kind.RealMark.name:
            return marks.real_marks(time, codes, _table(fields["values"], count), units, attrs)
        attrs["sampling_rate"] = per_second(_interval(fields["interval"]))
        if math.isfinite(trigger := as_number(fields.get("trigger"))):
            attrs["trigger_sample"] = int(trigger)
        waveforms, scale = _waveforms(fields, count), Scale.of(*_scale(fields))
        return marks.wave_marks(
            time, codes, waveforms, scale, attrs["title"] or group, units, attrs
        )


def _texts(node: Node, count: int) -> list[str]:
    if not node.size:
        return [""] * count
    loaded = node.load()
    rows = [loaded] if isinstance(loaded, str) else loaded
    if not isinstance(rows, list) or len(rows) != count:
        raise node.unexpected(f"a text for each of {count:,} times")
    return [as_text(row) for row in rows]


def _waveforms(fields: _Fields, count: int) -> Reader:
    values, items = fields["values"], as_number(fields.get("items"))
    if not count:
        points = int(items) if 0 <= items < 2**16 else 0
        return MemoryReader(np.empty((0, points, _trace_count(fields)), np.float32))
    for axes in ((0, 1, 2), (1, 0, 2)):
        rows, points = (values.shape[axis] for axis in axes[:2])
        traces_fit = not abs(as_number(fields.get("traces")) - _trace_count(fields)) > 0
        if values.size and rows == count and not abs(points - items) > 0 and traces_fit:
            return values.reader(*axes)
    raise values.unexpected(f"marks x points x traces, for {count:,} marks")
