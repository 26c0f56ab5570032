"""An RC+S stream as one table, with a row for each sample."""

import datetime
import os
from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import delayed
from numpy.typing import NDArray

from xneuro.api import open_datatree
from xneuro.core.errors import FormatError
from xneuro.core.files.output import OutputFile
from xneuro.core.files.remote import without_secrets
from xneuro.core.files.sources import locate
from xneuro.core.model import roles
from xneuro.core.model.attributes import with_history
from xneuro.core.time.clock import Clock
from xneuro.core.time.index import clock_of, time_coordinates
from xneuro.core.time.time_zero import share_time_zero, time_zero_attrs
from xneuro.formats.rcs.session import head_of, stem_by_content
from xneuro.formats.rcs.streams import ACCELEROMETER, POWER, TIME_DOMAIN
from xneuro.ops.fill_gaps import fill_gaps

_STREAM_OF = {stream.stem: stream.name for stream in (TIME_DOMAIN, ACCELEROMETER, POWER)}
_STREAMS = tuple(_STREAM_OF.values())
_PACKET_COLUMNS = ("systemTick", "timestamp", "dataTypeSequence")
_ROWS_AT_ONCE = 2**15
_COMPRESSIONS = {".gz": "gzip", ".bz2": "bz2", ".xz": "xz"}


def unravel(
    source: Any,
    csv: str | os.PathLike[str] | None = None,
    *,
    group: str | None = None,
    gap_rows: bool = False,
    csv_options: Mapping[str, Any] | None = None,
    **open_options: Any,
) -> xr.Dataset:
    """Unravel the packets of an RC+S stream into a table, and report what was lost.

    Parameters
    ----------
    source
        A session's folder or one of its files: a path or an fsspec URL.
    csv
        Where to write the table too, block by block. Nothing is written without it. A file that is
        there is replaced, but only once the new one is complete. A name that ends in `.gz`, `.bz2`
        or `.xz` is compressed so.
    group
        `"time_domain"`, `"accelerometer"`, `"power"`, or one part such as `"time_domain_2"`. By
        default it is the stream of the file that was named, or else the time domain.
    gap_rows
        Whether lost samples get rows too, with NaN for the channels and the packet's fields.
    csv_options
        Options of the CSV's filesystem.
    **open_options
        As for `open_dataset`, such as `timing`, `channels`, `units` and `storage_options`.

    Returns
    -------
    A lazy dataset along `time`, of which `.to_dataframe()` makes a pandas table. Its columns are
    `wall_time` (UTC), one for each channel, the `systemTick`, `timestamp` and `dataTypeSequence` of
    each row's packet, `sampling_rate`, and `part`, which counts the changes of settings from 1. The
    attributes `gap_count`, `missing_samples`, `gap_total`, `gap_median` and `gap_longest` (seconds)
    give the packet loss.
    """
    table = table_of(source, group, gap_rows, open_options)
    if csv is not None:
        write_csv(table, csv, csv_options)
    return table


def table_of(
    source: Any, group: str | None, gap_rows: bool, options: Mapping[str, Any]
) -> xr.Dataset:
    group = group or _named_stream(source, options)
    parts = _open_parts(source, group, options)
    attrs = time_zero_attrs(parts[0].attrs)
    attrs |= _loss([clock_of(part) for part in parts])
    attrs = with_history(attrs, "unravel", group=group, gap_rows=gap_rows)
    if gap_rows:
        parts = [fill_gaps(part) for part in parts]

    channels = sorted({str(name) for part in parts for name in part.channel.values})
    pieces = [_columns(part, number, channels) for number, part in enumerate(parts, 1)]
    columns = {name: da.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
    clock = Clock.concat(clock_of(part) for part in parts)
    table = xr.Dataset(
        {name: ("time", values) for name, values in columns.items()}, time_coordinates(clock), attrs
    )
    for name in channels:
        table[name].attrs = dict(parts[0].signal.attrs)
    for name in (*_PACKET_COLUMNS, "sampling_rate", "part"):
        table[name].attrs = roles.CODE.attrs
    return share_time_zero(table)


def _named_stream(source: Any, options: Mapping[str, Any]) -> str:
    file = locate(source, options.get("storage_options")).file
    stem = stem_by_content(head_of(file)) if file else None
    return _STREAM_OF.get(stem or "", TIME_DOMAIN.name)


def _open_parts(source: Any, group: str, options: Mapping[str, Any]) -> list[xr.Dataset]:
    if not str(group).startswith(_STREAMS):
        raise ValueError(f"group must be one of {_STREAMS} or a part of one, not {group!r}")
    # In float64 the table has the file's own decimals.
    settled = {"packet_headers": True, "chunks": options.get("chunks") or {}}
    options = {"engine": "rcs", "dtype": "float64", **options, **settled}
    tree = open_datatree(source, groups=group, **options)
    parts = [node.to_dataset() for node in tree.children.values() if node.sizes["time"]]
    if not parts:
        raise FormatError(f"{without_secrets(str(source))}: it has no {group} packets to unravel")
    return parts


def _loss(clocks: list[Clock]) -> dict[str, Any]:
    missing = [clock.gaps().missing for clock in clocks]
    seconds = np.concatenate([n / clock.rate for n, clock in zip(missing, clocks, strict=True)])
    return {
        "gap_count": len(seconds),
        "missing_samples": int(np.concatenate(missing).sum()),
        "gap_total": float(seconds.sum()),
        "gap_median": float(np.median(seconds)) if len(seconds) else 0.0,
        "gap_longest": float(seconds.max(initial=0)),
    }


def _columns(part: xr.Dataset, number: int, channels: list[str]) -> dict[str, da.Array]:
    signal, own, clock = part.signal.data, part.channel.values.tolist(), clock_of(part)

    def constant(value: float) -> da.Array:
        return da.full(len(clock), value, chunks=signal.chunks[:1])

    return {
        "wall_time": _wall_time(clock, part.attrs.get("start_time"), signal.chunks[0]),
        **{
            name: signal[:, own.index(name)] if name in own else constant(np.nan)
            for name in channels
        },
        **{name: part[name].data for name in _PACKET_COLUMNS},
        "sampling_rate": constant(clock.rate),
        "part": constant(number),
    }


def _wall_time(clock: Clock, start_time: str | None, chunks: tuple[int, ...]) -> da.Array:
    zero: np.datetime64[Any] = np.datetime64("NaT", "us")
    if start_time is not None:
        start = datetime.datetime.fromisoformat(start_time).astimezone(datetime.UTC)
        zero = np.datetime64(start.replace(tzinfo=None), "us")
    pieces = [clock[low:high] for low, high in pairwise(np.cumsum([0, *chunks]))]
    dated = delayed(_dated, pure=True)
    return da.concatenate([da.from_delayed(dated(p, zero), (len(p),), zero.dtype) for p in pieces])


def _dated(clock: Clock, zero: np.datetime64) -> NDArray[Any]:
    return zero + np.rint(clock.times() * 1e6).astype("m8[us]")


def write_csv(
    table: xr.Dataset,
    target: str | os.PathLike[str],
    options: Mapping[str, Any] | None = None,
    report: Callable[[float, float], None] = lambda done, total: None,
) -> None:
    """Write `table` a chunk at a time. No cell holds a recording's text, so none is a formula."""
    clock, names = clock_of(table), list(map(str, table.data_vars))
    chunks = zip(
        *(table[name].data.to_delayed(optimize_graph=False) for name in names), strict=True
    )
    output = OutputFile(target, options, overwrite=True)
    if output.suffix == ".json":
        raise ValueError(
            f"{output.name}: the output name must not end in .json, because it could overwrite "
            "the recording. Use .csv."
        )
    done = 0
    with output.open(_COMPRESSIONS.get(output.suffix)) as stream:
        stream.write(",".join(["time", *names]).encode() + b"\n")
        for chunk in chunks:
            columns = da.compute(*chunk)
            for start in range(0, len(columns[0]), _ROWS_AT_ONCE):
                block = [column[start : start + _ROWS_AT_ONCE] for column in columns]
                times = clock.times(done + np.arange(len(block[0]))).round(6)
                lines = map(",".join, zip(*map(_cells, [times, *block]), strict=True))
                stream.write("\n".join(lines).encode() + b"\n")
                done += len(times)
                report(done, len(clock))


def _cells(values: NDArray[Any]) -> list[str]:
    if values.dtype.kind == "M":
        return np.datetime_as_string(values, timezone="UTC").tolist()
    # A converter gives few distinct values, and spelling them is most of the work.
    distinct, inverse = np.unique(values, return_inverse=True)
    numbers = distinct.tolist() if values.dtype.itemsize == 8 else distinct
    texts = np.array([str(number).removesuffix(".0") for number in numbers], object)
    texts[~np.isfinite(distinct)] = ""
    return texts[inverse].tolist()
