"""Writing a table to CSV, Parquet or Zarr, one chunk at a time."""

import json
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.extras import explain_missing_extra
from xneuro.core.files.output import OutputFile
from xneuro.core.time.index import clock_of

Report = Callable[[float, float], None]
"""Is called with the number of rows that are done, and the number of all rows."""

_ROWS_AT_ONCE = 2**15
_COMPRESSIONS = {".gz": "gzip", ".bz2": "bz2", ".xz": "xz"}


def write_table(
    table: xr.Dataset,
    target: str | os.PathLike[str],
    options: Mapping[str, Any] | None = None,
    report: Report = lambda done, total: None,
) -> None:
    """Write `table` in the format that the extension of `target` names, or else as CSV."""
    name = os.fspath(target).rstrip("/\\").lower()
    if name.endswith(".zarr"):
        from xneuro.store.writing import to_zarr

        to_zarr(table, target, overwrite=True, storage_options=options)
        return

    output = OutputFile(target, options, overwrite=True)
    # A link with another name may lead to the recording too.
    if output.suffix == ".json" or os.path.realpath(target).lower().endswith(".json"):
        raise ValueError(
            f"{output.name}: the output name must not end in .json, because it could overwrite "
            "the recording. Use .csv."
        )
    if output.suffix == ".parquet":
        _write_parquet(table, output, report)
    else:
        _write_csv(table, output, report)


def _decode_labels(codes: NDArray[Any], meanings: str) -> NDArray[np.str_]:
    """The label of each code. That of NaN is empty."""
    labels = np.array([*meanings.split(), ""])
    places = np.nan_to_num(codes, nan=-1).astype(np.intp)
    return labels[places]


def _compute_chunks(table: xr.Dataset, report: Report) -> Iterator[dict[str, NDArray[Any]]]:
    """The columns of each chunk in turn, with `time` first, and with labels in place of codes."""
    clock = clock_of(table)
    names = [str(name) for name in table.data_vars]
    columns = [table[name].data.to_delayed(optimize_graph=False) for name in names]
    done = 0
    for chunk in zip(*columns, strict=True):
        values = da.compute(*chunk)
        times = clock[done : done + len(values[0])].times()
        computed = {"time": times}
        for name, column in zip(names, values, strict=True):
            meanings = table.variables[name].attrs.get("flag_meanings")
            if meanings is not None:
                column = _decode_labels(column, meanings)
            computed[name] = column
        yield computed
        done += len(times)
        report(done, clock.size)


def _write_csv(table: xr.Dataset, output: OutputFile, report: Report) -> None:
    """No cell holds free text from a recording, so none needs quotes or can be a formula."""
    with output.open(_COMPRESSIONS.get(output.suffix)) as stream:
        heading = ",".join(["time", *map(str, table.data_vars)])
        stream.write(heading.encode() + b"\n")
        for columns in _compute_chunks(table, report):
            columns["time"] = columns["time"].round(6)
            for start in range(0, len(columns["time"]), _ROWS_AT_ONCE):
                rows = slice(start, start + _ROWS_AT_ONCE)
                cells = [_format_cells(column[rows]) for column in columns.values()]
                lines = map(",".join, zip(*cells, strict=True))
                stream.write("\n".join(lines).encode() + b"\n")


def _format_cells(values: NDArray[Any]) -> list[str]:
    """The text of each value. That of NaN is empty."""
    if values.dtype.kind == "U":
        return values.tolist()
    if values.dtype.kind == "M":
        return np.datetime_as_string(values, timezone="UTC").tolist()
    # A converter gives few distinct values, and formatting them is most of the work.
    distinct, inverse = np.unique(values, return_inverse=True)
    # As a Python float, a float32 would print with digits that it does not have.
    numbers: Any = distinct
    if values.dtype.itemsize == 8:
        numbers = distinct.tolist()
    texts = np.array([str(number).removesuffix(".0") for number in numbers], object)
    texts[~np.isfinite(distinct)] = ""
    return texts[inverse].tolist()


def _write_parquet(table: xr.Dataset, output: OutputFile, report: Report) -> None:
    """Each chunk becomes a row group, and NaN becomes null."""
    with explain_missing_extra("parquet"):
        import pyarrow
        import pyarrow.parquet

    metadata = {"xneuro": json.dumps(table.attrs)}
    with output.open() as stream, ExitStack() as stack:
        writer = None
        for columns in _compute_chunks(table, report):
            arrays = {name: pyarrow.array(v, from_pandas=True) for name, v in columns.items()}
            arrays["wall_time"] = arrays["wall_time"].cast(pyarrow.timestamp("us", "UTC"))
            rows = pyarrow.table(arrays, metadata=metadata)
            if writer is None:
                writer = stack.enter_context(pyarrow.parquet.ParquetWriter(stream, rows.schema))
            writer.write_table(rows)
