"""From a request of the page to its answer. The server and the widget both call `answer`.

An answer is the length of a JSON header as 4 bytes, that header, and then float32 numbers, all
little-endian. For each of the header's `blocks`, the numbers are the times from the start of the
view, and then each trace. A trace's `offset` is subtracted first, so that float32 keeps a small
signal on a large offset.
"""

import json
import struct
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.core.files.remote import without_secrets
from xneuro.core.model.attributes import json_safe
from xneuro.core.time.intervals import merged
from xneuro.ops._shared.inputs import checked_number
from xneuro.viewer.contents import ViewerContents, describe
from xneuro.viewer.extremes import Points, Selection, ViewSpan, read_points
from xneuro.viewer.filters import DisplayFilter

MOST_BYTES = 2**26
"""The most bytes of samples that are read for one view. A filter's margins may add as many."""

MOST_COLUMNS = 8192
MOST_TRACES = 1024

_Numbers = list[NDArray[Any]]


def answer(contents: ViewerContents, request: Any) -> bytes:
    """Answer one request. If that fails, the header has the message as `error`."""
    numbers: _Numbers = []
    try:
        header, numbers = _dispatch(contents, request)
    except Exception as error:  # Whatever a reader raises, the user must see it in the page.
        header = {"error": _message(error)}
    text = json.dumps(json_safe(header)).encode()
    text += b" " * (-len(text) % 4)  # JavaScript needs the numbers aligned.
    arrays = [array.astype("<f4", copy=False).tobytes() for array in numbers]
    return b"".join([struct.pack("<I", len(text)), text, *arrays])


def _dispatch(contents: ViewerContents, request: Any) -> tuple[dict[str, Any], _Numbers]:
    match request:
        case {"ask": "contents"}:
            return describe(contents), []
        case {"ask": "view"}:
            return _read_view(contents, request)
        case {"ask": "next"}:
            return {"time": _find_next(contents, request)}, []
    raise ValueError("The viewer does not understand this request. Reload the page.")


def _read_view(
    contents: ViewerContents, request: Mapping[str, Any]
) -> tuple[dict[str, Any], _Numbers]:
    """Read the marks and the traces of one view. A group that fails does not hide the others."""
    span = _parse_span(request)
    display_filter = _parse_filter(request)
    header: dict[str, Any] = {"rows": {}, "blocks": [], "notes": [], "errors": []}
    for index in _parse_indices(request, "rows", len(contents.rows)):
        try:
            header["rows"][index] = contents.rows[index].in_view(
                span.start, span.stop, span.columns
            )
        except Exception as error:
            header["errors"].append(_message(error, contents.rows[index].group))

    selections = list(_select_traces(contents, request, span))
    costs = [_bytes_in(selection, span) for selection, _ in selections]
    allowance = _bytes_for_each(costs)
    numbers: _Numbers = []
    for selection, indices in selections:
        most_rows = max(allowance // selection.signal.row_bytes, 1)
        try:
            points = read_points(selection, span, display_filter, most_rows)
        except Exception as error:
            header["errors"].append(_message(error, selection.signal.group))
            continue
        block, block_numbers = _pack(points, span)
        header["blocks"].append({"traces": indices, **block})
        numbers += block_numbers
        header["notes"] += points.notes
        if points.mode == "sampled":
            header["notes"].append(_sample_note(display_filter))
    return header, numbers


def _select_traces(
    contents: ViewerContents, request: Mapping[str, Any], span: ViewSpan
) -> Iterator[tuple[Selection, list[int]]]:
    """The parts of signals that the view needs, each with the page's indices of its traces."""
    total = sum(len(signal.labels) for signal in contents.signals)
    wanted = _parse_indices(request, "traces", total)
    if len(wanted) > MOST_TRACES:
        raise ValueError(f"The viewer shows at most {MOST_TRACES} traces. Choose fewer channels.")
    first = 0
    for signal in contents.signals:
        indices = [index for index in wanted if first <= index < first + len(signal.labels)]
        traces = [index - first for index in indices]
        first += len(signal.labels)
        for first_row, clock in signal.parts:
            begins, ends = clock.times([0, clock.size - 1])
            if traces and begins <= span.stop and ends >= span.start:
                yield Selection(signal, first_row, clock, traces), indices


def _bytes_in(selection: Selection, span: ViewSpan) -> int:
    start, stop = selection.rows_in(span)
    return (stop - start) * selection.signal.row_bytes


def _bytes_for_each(costs: list[int]) -> int:
    """The most that one signal may read. Small ones are read whole, and the rest share equally."""
    remaining = MOST_BYTES
    for done, cost in enumerate(sorted(costs)):
        equal_part = remaining // (len(costs) - done)
        if cost > equal_part:
            return equal_part
        remaining -= cost
    return max(costs, default=0) + remaining


def _pack(points: Points, span: ViewSpan) -> tuple[dict[str, Any], _Numbers]:
    """The entry in the header, and the numbers, for one signal."""
    values = np.where(np.isfinite(points.values), points.values, np.nan)
    # The offset is the value nearest to zero, so a trace that crosses zero is sent as it is.
    offsets = np.nan_to_num(np.clip(0, np.fmin.reduce(values), np.fmax.reduce(values)))
    half_column = (span.stop - span.start) / span.columns / 2
    block = {
        "mode": points.mode,
        "points": len(points.times),
        "offsets": offsets,
        "filled": merged(points.filled + np.array([-half_column, half_column])),
    }
    return block, [points.times - span.start, (values - offsets).T]


def _sample_note(display_filter: DisplayFilter) -> str:
    note = (
        "Showing a sample: this view is too long to read in full. Each grey bar is the range of "
        "one short piece, so brief events can be missing. Zoom in to see everything."
    )
    if display_filter.is_on:
        return f"{note} The sample is not filtered."
    return note


def _find_next(contents: ViewerContents, request: Mapping[str, Any]) -> float | None:
    """The nearest start of a mark after a time, or before it if `direction` is negative."""
    time = checked_number("time", request.get("time"), positive=False)
    direction = np.sign(checked_number("direction", request.get("direction"), positive=False))
    rows = _parse_indices(request, "rows", len(contents.rows))
    starts = np.concatenate([[], *(contents.rows[index].marks.starts for index in rows)])
    ahead = starts[(starts - time) * direction > 0]
    if not len(ahead):
        return None
    return float(ahead[np.argmin(np.abs(ahead - time))])


def _parse_span(request: Mapping[str, Any]) -> ViewSpan:
    start = checked_number("start", request.get("start"), positive=False)
    stop = checked_number("stop", request.get("stop"), positive=False)
    columns = checked_number("columns", request.get("columns"))
    if not 0 < stop - start < np.inf:
        raise ValueError(f"start must be before stop, but they are {start} and {stop}.")
    return ViewSpan(start, stop, int(np.clip(columns, 1, MOST_COLUMNS)))


def _parse_filter(request: Mapping[str, Any]) -> DisplayFilter:
    given = [name for name in ("low", "high", "notch") if request.get(name) is not None]
    edges = {
        name: checked_number(f"The filter's {name} frequency", request[name]) for name in given
    }
    if edges.get("low", 0) >= edges.get("high", np.inf):
        raise ValueError("The low edge of the band must be below its high edge. Change one.")
    return DisplayFilter(**edges)


def _parse_indices(request: Mapping[str, Any], name: str, count: int) -> list[int]:
    indices = request.get(name, [])
    if not all(isinstance(index, int) and 0 <= index < count for index in indices):
        raise ValueError(f"This recording does not have those {name}. Reload the page.")
    return sorted(set(indices))


def _message(error: Exception, group: str = "") -> str:
    message = without_secrets(str(error) or type(error).__name__)
    if group:
        return f"Cannot read {group}: {message}"
    return message
