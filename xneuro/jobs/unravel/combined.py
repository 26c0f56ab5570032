"""Several streams in one table, as in the combined table of OpenMind's Analysis-rcs-data."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.errors import FormatError
from xneuro.core.lazy.chunking import chunk_dataset, chunk_time
from xneuro.core.model import roles
from xneuro.core.time.clock import Clock
from xneuro.core.time.index import clock_of, time_coordinates
from xneuro.formats.rcs.events import GROUP_LETTERS, STATUSES
from xneuro.formats.rcs.streams import ACCELEROMETER, ADAPTIVE, FFT, POWER, TIME_DOMAIN
from xneuro.jobs.unravel import grid as on_grid
from xneuro.jobs.unravel.opening import make_absence_error, open_groups
from xneuro.jobs.unravel.single import PACKET_COLUMNS, describe_loss, make_wall_time
from xneuro.ops._shared.ranges import Positions
from xneuro.ops._shared.tasks import Tasks, columns_of

_STIMULATION = "stimulation"
_SAMPLED = (TIME_DOMAIN.name, ACCELEROMETER.name, POWER.name, ADAPTIVE.name, FFT.name)
_STREAMS = (*_SAMPLED, _STIMULATION)
_FIXED_LABELS: dict[str, Sequence[str]] = {"status": STATUSES, "group": GROUP_LETTERS}

_CELLS_IN_A_CHUNK = 2**23
"""Of all columns together. This bounds the memory that a writer needs."""

_LONGEST_GRID_DAYS = 30


def combine_streams(
    source: Any, names: Sequence[str], group: str | None, options: Mapping[str, Any]
) -> xr.Dataset:
    """The streams `names` on one grid. `group` limits it to one part of the leading stream."""
    groups = open_groups(source, options, chunks=None)
    streams = {name: _find_parts(groups, name) for name in _STREAMS}
    wanted = _choose_streams(source, names, streams, groups)
    leader = _choose_leader(source, streams, groups)
    leading_parts = list(streams[leader].values())

    sampled = {name: list(streams[name].values()) for name in wanted if name in _SAMPLED}
    stream_clocks = [_join_clocks(parts) for parts in [leading_parts, *sampled.values()]]
    part_clocks = [clock_of(part) for part in leading_parts]
    grid = on_grid.make_grid(part_clocks, stream_clocks)
    _require_plausible(grid)

    part_edges = _find_part_edges(grid, part_clocks)
    first, stop = _choose_parts(group, list(streams[leader]), leader)
    chunk_rows = _choose_chunk_rows(options.get("chunks"), sampled)
    first_row = int(part_edges[first])
    stop_row = int(part_edges[stop])
    chunk_starts = np.arange(first_row, stop_row, chunk_rows)
    layout = _TableRows(grid, np.r_[chunk_starts, stop_row])

    attrs = describe_loss(leading_parts[first:stop])
    clock = grid[first_row:stop_row]
    wall_time = make_wall_time(clock, attrs.get("start_time"), layout.blank)
    columns = {"wall_time": xr.Variable("time", wall_time)}
    for name, parts in sampled.items():
        columns |= _place_stream(layout, name, parts, with_headers=name == leader)
    if _STIMULATION in wanted:
        columns |= _carry_stimulation(layout, groups[_STIMULATION])
    rates = np.array([part.rate for part in part_clocks])
    part_numbers = np.arange(len(rates)) + 1
    part_changes = part_edges[1:-1]
    columns["sampling_rate"] = layout.carry_forward(part_changes, rates, roles.CODE.attrs)
    columns["part"] = layout.carry_forward(part_changes, part_numbers, roles.CODE.attrs)

    table = xr.Dataset(columns, time_coordinates(clock), attrs)
    chunk_time(table, layout.blank.chunks[0])
    return table


@dataclass(frozen=True)
class _TableRows:
    """The rows of the table: a grid, and the edges of the chunks that are taken from it."""

    grid: Clock
    edges: Positions

    @property
    def blank(self) -> da.Array:
        """An array with the chunks of every column."""
        sizes = tuple(np.diff(self.edges).tolist())
        return da.zeros(sum(sizes), dtype=bool, chunks=(sizes,))

    def carry_forward(
        self, change_rows: Positions, values: NDArray[Any], attrs: Mapping[Any, Any]
    ) -> xr.Variable:
        """A column that starts with `values[0]`, and takes the next at each of `change_rows`."""
        blank = self.blank
        tasks = Tasks("carry_forward", [blank], change_rows, values, self.edges)
        blocks = []
        for low, high in pairwise(self.edges):
            first, last = np.searchsorted(change_rows, [low, high - 1], "right")
            lengths = np.diff(np.r_[low, change_rows[first:last], high])
            blocks.append(tasks.call(np.repeat, values[first : last + 1], lengths))
        column = tasks.array("held", blocks, blank.chunks, values.dtype)
        return xr.Variable("time", column, attrs)


def _join_clocks(parts: Sequence[xr.Dataset]) -> Clock:
    """The times of all the parts of one stream."""
    return Clock.concat(map(clock_of, parts))


def _find_part_edges(grid: Clock, part_clocks: Sequence[Clock]) -> Positions:
    """The row at which each part of the leading stream begins, and the number of rows."""
    sizes = [clock.size for clock in part_clocks]
    first_samples = np.cumsum([0, *sizes[:-1]])
    first_rows = on_grid.find_rows(grid, Clock.concat(part_clocks), first_samples)
    return np.concatenate([[0], first_rows[1:], [grid.size]])


def _find_parts(groups: Mapping[str, xr.Dataset], stream: str) -> dict[str, xr.Dataset]:
    """The groups of one stream, such as `power`, or `power_1` and `power_2`."""
    return {name: part for name, part in groups.items() if re.fullmatch(rf"{stream}(_\d+)?", name)}


def _choose_streams(
    source: Any,
    names: Sequence[str],
    streams: Mapping[str, Mapping[str, xr.Dataset]],
    groups: Mapping[str, xr.Dataset],
) -> list[str]:
    """The streams that were asked for, in the order of their columns."""
    if not names or not set(names) <= {"all", *_STREAMS}:
        raise ValueError(
            f"Cannot unravel the streams {list(names)}. Give 'all', or some of these names: "
            f"{', '.join(_STREAMS)}."
        )
    wanted = []
    for name, parts in streams.items():
        if name in names and not parts:
            raise make_absence_error(source, name, groups)
        is_among_all = "all" in names and bool(parts) and name != FFT.name
        if name in names or is_among_all:
            wanted.append(name)
    return wanted


def _choose_leader(
    source: Any, streams: Mapping[str, Mapping[str, xr.Dataset]], groups: Mapping[str, xr.Dataset]
) -> str:
    """The stream that sets the grid: the time domain, or without it the fastest that there is."""
    slowest_rates = {}
    for name in _SAMPLED:
        if streams[name]:
            slowest_rates[name] = min(clock_of(part).rate for part in streams[name].values())
    if not slowest_rates:
        raise make_absence_error(source, TIME_DOMAIN.name, groups)
    return max(slowest_rates, key=slowest_rates.__getitem__)


def _choose_parts(group: str | None, part_names: list[str], leader: str) -> tuple[int, int]:
    """The range of the leading stream's parts that the table covers."""
    if group in (None, leader):
        return 0, len(part_names)
    if group not in part_names:
        raise ValueError(
            f"With streams=, the group must be one of {', '.join(part_names)}, not {group!r}."
        )
    place = part_names.index(group)
    return place, place + 1


def _require_plausible(grid: Clock) -> None:
    """Refuse a grid that is far longer than any session."""
    first_and_last = grid.times([0, grid.size - 1])
    days = np.ptp(first_and_last) / 86_400
    if days > _LONGEST_GRID_DAYS:
        raise FormatError(
            f"The streams of this session span {days:,.0f} days, so a file is damaged or belongs "
            "to another session. Leave its stream out of streams=, or unravel one stream alone."
        )


def _choose_chunk_rows(chunks: Any, sampled: Mapping[str, list[xr.Dataset]]) -> int:
    """The rows in a chunk: as the user asked, or else fewer for a wider table."""
    if isinstance(chunks, Mapping):
        chunks = chunks.get("time")
    if isinstance(chunks, int) and chunks > 0:
        return chunks
    width = 16  # For the columns that come from no stream.
    for parts in sampled.values():
        for array in parts[0].data_vars.values():
            width += array.size // array.sizes["time"]
    return 2 ** int(np.log2(_CELLS_IN_A_CHUNK / width))


def _place_stream(
    layout: _TableRows, stream: str, parts: list[xr.Dataset], with_headers: bool
) -> dict[str, xr.Variable]:
    """The columns of one stream, with each sample on its row and NaN between them."""
    clock = _join_clocks(parts)
    cuts = on_grid.count_samples_before(layout.grid, clock, layout.edges)
    if not with_headers:
        parts = [part.drop_vars(PACKET_COLUMNS, errors="ignore") for part in parts]
    samples = _join_parts(stream, _chunk_parts(parts, cuts))
    rows = _find_rows_lazily(layout, clock, cuts)
    sizes = np.diff(layout.edges).tolist()

    columns = {}
    for name, column in samples.items():
        dtype = np.result_type(column.dtype, np.float32)
        tasks = Tasks("unravel", [column.data, rows], cuts, layout.edges)
        (value_blocks,) = columns_of(column.data)
        (row_blocks,) = columns_of(rows)
        blocks = []
        for size, (start, stop) in zip(sizes, pairwise(cuts.tolist()), strict=True):
            if start == stop:
                blocks.append(tasks.call(np.full, size, np.nan, dtype))
                continue
            values = tasks.window(value_blocks, start, stop)
            own_rows = tasks.window(row_blocks, start - cuts[0], stop - cuts[0])
            blocks.append(tasks.call(on_grid.spread_over_rows, values, own_rows, size, dtype))
        placed = tasks.array("column", blocks, [sizes], dtype)
        columns[name] = xr.Variable("time", placed, column.attrs)
    return columns


def _chunk_parts(parts: list[xr.Dataset], cuts: Positions) -> Iterator[xr.Dataset]:
    """The parts, cut where the table's chunks are. Each packet is then parsed for one chunk."""
    start = 0
    for part in parts:
        size = part.sizes["time"]
        own_cuts = np.clip(cuts - start, 0, size)
        edges = np.unique(np.r_[0, own_cuts, size])
        chunk_sizes = tuple(np.diff(edges).tolist())
        yield chunk_dataset(part, {"time": chunk_sizes})
        start += size


def _find_rows_lazily(layout: _TableRows, clock: Clock, cuts: Positions) -> da.Array:
    """The row within its chunk of each sample from `cuts[0]` to `cuts[-1]`."""
    has_samples = np.diff(cuts) > 0
    starts = cuts[:-1][has_samples]
    stops = cuts[1:][has_samples]
    first_rows = on_grid.find_rows(layout.grid, clock, starts)
    chunk_starts = layout.edges[:-1][has_samples]

    tasks = Tasks("table_rows", [layout.blank], layout.grid, clock, layout.edges)
    blocks = []
    chunks = zip(starts, stops, first_rows, chunk_starts, strict=True)
    for start, stop, first_row, chunk_start in chunks:
        samples = clock[start:stop]
        task = tasks.call(on_grid.find_rows_in_chunk, layout.grid, samples, first_row, chunk_start)
        blocks.append(task)
    sizes = (stops - starts).tolist()
    return tasks.array("rows", blocks, [sizes], np.int64)


def _join_parts(stream: str, parts: Iterator[xr.Dataset]) -> dict[str, xr.Variable]:
    """Each column of a stream, over all its parts. It is NaN in the parts that lack it."""
    pieces = [dict(_split_into_columns(stream, part)) for part in parts]
    examples = {name: column for piece in pieces for name, column in piece.items()}
    names = list(examples)
    if stream in (TIME_DOMAIN.name, POWER.name):
        channels = sorted(set(names) - set(PACKET_COLUMNS))
        names = channels + [name for name in names if name in PACKET_COLUMNS]

    columns = {}
    for name in names:
        values = []
        for piece in pieces:
            if name in piece:
                values.append(piece[name].data)
            else:
                other_column = next(iter(piece.values()))
                values.append(da.full_like(other_column.data, np.nan, dtype="f4"))
        columns[name] = xr.Variable("time", da.concatenate(values), examples[name].attrs)
    return columns


def _split_into_columns(stream: str, part: xr.Dataset) -> Iterator[tuple[str, xr.Variable]]:
    """A named column for each channel, frequency, detector, program and flag of a part."""
    for name, array in part.data_vars.items():
        attrs = array.attrs
        if array.dtype == bool:
            attrs = attrs | roles.CODE.attrs
        labels = [array[dim].values for dim in array.dims[1:]]
        for place in np.ndindex(*array.shape[1:]):
            own_labels = [values[at] for values, at in zip(labels, place, strict=True)]
            column = xr.Variable("time", array.data[:, *place], attrs)
            yield _name_column(stream, str(name), own_labels), column


def _name_column(stream: str, variable: str, labels: list[Any]) -> str:
    """A name such as `key0`, `fft_19.5312Hz` or `adaptive_output_Ld0`."""
    if variable in PACKET_COLUMNS:
        return variable
    if stream == FFT.name:
        return f"fft_{labels[0]:g}Hz"
    if variable == "signal":
        return str(labels[0])
    return "_".join([stream, variable, *map(str, labels)])


def _carry_stimulation(layout: _TableRows, log: xr.Dataset) -> dict[str, xr.Variable]:
    """The settings in force at each row. They are NaN before the log's first entry."""
    settings = {"status": log["label"], "group": log["group"], "rate": log["rate"]}
    is_used = log["amplitude"].notnull().any("event")
    for program in np.flatnonzero(is_used):
        for name in ("amplitude", "pulse_width", "contacts", "enabled"):
            settings[f"{name}_{program}"] = log[name].isel(program=program)

    change_rows = layout.grid.searchsorted(log["aligned_time"].values - 1e-9)
    columns = {}
    for name, array in settings.items():
        values = array.values
        attrs = array.attrs | roles.CODE.attrs
        if values.dtype.kind == "U":
            values, flags = _encode_labels(values.tolist(), _FIXED_LABELS.get(name))
            attrs |= flags
        values = np.r_[np.nan, values]
        columns[f"{_STIMULATION}_{name}"] = layout.carry_forward(change_rows, values, attrs)
    return columns


def _encode_labels(
    texts: list[str], labels: Sequence[str] | None
) -> tuple[NDArray[np.float64], dict[str, Any]]:
    """Texts as codes with CF's attributes. A store would need a column of text whole in memory."""
    if labels is None:
        labels = sorted(set(texts) - {""})
    codes = np.full(len(texts), np.nan)
    for row, text in enumerate(texts):
        if text:
            codes[row] = labels.index(text)
    meanings = " ".join(label.replace(" ", "_") for label in labels)
    flags = {"flag_values": list(range(len(labels))), "flag_meanings": meanings}
    return codes, flags
