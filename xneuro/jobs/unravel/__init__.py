"""An RC+S session as one table: a row for each sample of a stream, or all streams on one grid."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import xarray as xr

from xneuro.core.model.attributes import with_history
from xneuro.core.time.time_zero import share_time_zero
from xneuro.jobs.unravel.combined import combine_streams
from xneuro.jobs.unravel.opening import choose_group, open_parts
from xneuro.jobs.unravel.single import tabulate_stream
from xneuro.jobs.unravel.writing import write_table


def unravel(
    source: Any,
    csv: str | os.PathLike[str] | None = None,
    *,
    group: str | None = None,
    streams: str | Iterable[str] | None = None,
    gap_rows: bool = False,
    csv_options: Mapping[str, Any] | None = None,
    **open_options: Any,
) -> xr.Dataset:
    """Unravel the packets of an RC+S session into a table, and report what was lost.

    Parameters
    ----------
    source
        A session's folder or one of its files: a path or an fsspec URL.
    csv
        Where to write the table too, block by block. A name that ends in `.zarr` or `.parquet`
        gives that format. Any other gives a CSV, which is compressed if the name ends in `.gz`,
        `.bz2` or `.xz`. An existing file or store of that name is replaced.
    group
        `"time_domain"`, `"accelerometer"`, `"power"`, or one part such as `"time_domain_2"`. By
        default it is the stream of the file that was named, or else the time domain. With
        `streams`, it can only name a part of the time domain, and limits the table to that time.
    streams
        Put several streams on one regular grid, at the rate of the time domain. Give `"all"`, or
        a list of `"time_domain"`, `"accelerometer"`, `"power"`, `"adaptive"`, `"stimulation"` and
        `"fft"`. `"all"` leaves out the spectra; `["all", "fft"]` has them too. Each sample is on
        its nearest row, with NaN between samples. Stimulation settings are carried forward.
    gap_rows
        Whether lost samples get rows too, with NaN for the channels and the packet's fields. With
        `streams` they always do.
    csv_options
        Options of the output's filesystem.
    **open_options
        As for `open_dataset`, such as `timing`, `channels`, `units` and `storage_options`.

    Returns
    -------
    Dataset
        A lazy table along `time`; `.to_dataframe()` gives it to pandas. Its columns are `wall_time`
        (UTC), one for each channel, the `systemTick`, `timestamp` and `dataTypeSequence` of each
        row's packet, `sampling_rate`, and `part`, which counts the changes of settings from 1. The
        attributes `gap_count`, `missing_samples`, `gap_total`, `gap_median` and `gap_longest`
        (seconds) give the packet loss. With `streams`, they give that of the time domain.

    Examples
    --------
    >>> import tempfile, xneuro
    >>> from xneuro.synthetic import rcs_session
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     session = rcs_session(folder, seconds=2, packet_loss=0)
    ...     frame = xneuro.unravel(session, streams=["time_domain", "power"]).to_dataframe()
    >>> frame[["key0", "band1"]].count().tolist()
    [1000, 16]
    """
    table = make_table(source, group, streams, gap_rows, open_options)
    if csv is not None:
        write_table(table, csv, csv_options)
    return table


def make_table(
    source: Any,
    group: str | None,
    streams: str | Iterable[str] | None,
    gap_rows: bool,
    options: Mapping[str, Any],
) -> xr.Dataset:
    """The lazy table that `unravel` returns."""
    if streams is None:
        group = group or choose_group(source, options)
        table = tabulate_stream(open_parts(source, group, options), gap_rows)
        table.attrs = with_history(table.attrs, "unravel", group=group, gap_rows=gap_rows)
    else:
        if isinstance(streams, str):
            streams = [streams]
        names = list(streams)
        table = combine_streams(source, names, group, options)
        table.attrs = with_history(table.attrs, "unravel", group=group, streams=names)
    return share_time_zero(table)
