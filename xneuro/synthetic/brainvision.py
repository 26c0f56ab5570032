"""BrainVision recordings, written from stored numbers."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

Marker = tuple[object, ...]
"""Type, description, position from 1, size, channel, and perhaps a date."""

FIRST_MARKER: Marker = ("New Segment", "", 1, 1, 0, "20210304223000250000")

_BINARY_FORMATS = {"i2": "INT_16", "u2": "UINT_16", "i4": "INT_32", "f4": "IEEE_FLOAT_32"}


def write_brainvision(
    path: Path,
    stored: NDArray[Any],
    *,
    rate: float = 250,
    channels: Sequence[tuple[object, ...]] | None = None,
    markers: Sequence[Marker] = (FIRST_MARKER,),
    vectorized: bool = False,
    text: bool = False,
    sections: Mapping[str, Mapping[str, object]] | None = None,
    comment: str = "",
) -> Path:
    """Write the header `path`, and a `.eeg` and a marker file beside it.

    `stored` is `(time, channel)`, and its type decides the binary format. A channel is its name,
    reference, resolution and unit. `sections` adds to the header's keys; None removes one.
    """
    if channels is None:
        channels = [(f"E{n + 1}", "", 0.1, "µV") for n in range(stored.shape[1])]
    data_path = path.with_suffix(".eeg")
    marker_path = path.with_suffix(f"{path.suffix[:2]}mrk")
    if text:
        names = [str(channel[0]).replace(" ", "_") for channel in channels]
        format_section = _write_text(data_path, stored, names, vectorized)
    else:
        format_section = _write_binary(data_path, stored, vectorized)

    header: dict[str, Mapping[str, object]] = {
        "Common Infos": {
            "Codepage": "UTF-8",
            "DataFile": data_path.name,
            "MarkerFile": marker_path.name,
            "DataFormat": "ASCII" if text else "BINARY",
            "DataOrientation": "VECTORIZED" if vectorized else "MULTIPLEXED",
            "NumberOfChannels": len(channels),
            "DataPoints": len(stored),
            "SamplingInterval": 1e6 / rate,
        },
        **format_section,
        "Channel Infos": _number_rows("Ch", channels),
    }
    for name, keys in (sections or {}).items():
        header[name] = {**header.get(name, {}), **keys}
    write_markers(marker_path, markers)
    ending = ""
    if comment:
        ending = f"[Comment]\n{comment}\n"
    return _write_sections(path, "Header File", header, ending)


def write_markers(path: Path, markers: Sequence[Marker]) -> Path:
    """Write a marker file."""
    common = {"Codepage": "UTF-8", "DataFile": path.with_suffix(".eeg").name}
    sections = {"Common Infos": common, "Marker Infos": _number_rows("Mk", markers)}
    return _write_sections(path, "Marker File,", sections)


def _write_binary(
    path: Path, stored: NDArray[Any], vectorized: bool
) -> dict[str, Mapping[str, object]]:
    """Write the samples as they are, and return the section that describes them."""
    if vectorized:
        stored = stored.T
    np.ascontiguousarray(stored).tofile(path)
    byte_order, number_type = stored.dtype.str[0], stored.dtype.str[1:]
    keys = {"BinaryFormat": _BINARY_FORMATS[number_type]}
    if byte_order == ">":
        keys["UseBigEndianOrder"] = "YES"
    return {"Binary Infos": keys}


def _write_text(
    path: Path, stored: NDArray[Any], names: Sequence[str], vectorized: bool
) -> dict[str, Mapping[str, object]]:
    """Write the names and the samples as ASCII, and return the section that describes them."""
    table = np.vstack([names, np.char.mod("%.4f", stored)])
    if vectorized:
        table = table.T
    lines = [" ".join(row) + "\n" for row in table.tolist()]
    path.write_text("".join(lines), encoding="utf-8", newline="\r\n")
    keys = {"DecimalSymbol": ".", "SkipLines": int(not vectorized), "SkipColumns": int(vectorized)}
    return {"ASCII Infos": keys}


def _number_rows(prefix: str, rows: Sequence[tuple[object, ...]]) -> dict[str, str]:
    """A key such as `Ch1` for each row, with the row's fields as its value."""
    keys = {}
    for number, row in enumerate(rows, 1):
        fields = [str(field).replace(",", r"\1") for field in row]
        keys[f"{prefix}{number}"] = ",".join(fields)
    return keys


def _write_sections(
    path: Path, kind: str, sections: Mapping[str, Mapping[str, object]], ending: str = ""
) -> Path:
    lines = [f"Brain Vision Data Exchange {kind} Version 1.0", "; A simulated recording"]
    for name, keys in sections.items():
        lines += ["", f"[{name}]"]
        lines += [f"{key}={value}" for key, value in keys.items() if value is not None]
    path.write_text("\n".join([*lines, ending]), encoding="utf-8", newline="\r\n")
    return path
