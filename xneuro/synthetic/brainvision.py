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
    data, marks = path.with_suffix(".eeg"), path.with_suffix(f"{path.suffix[:2]}mrk")
    names = [str(channel[0]).replace(" ", "_") for channel in channels]
    write = _write_text if text else _write_binary
    header: dict[str, Mapping[str, object]] = {
        "Common Infos": {
            "Codepage": "UTF-8",
            "DataFile": data.name,
            "MarkerFile": marks.name,
            "DataFormat": "ASCII" if text else "BINARY",
            "DataOrientation": "VECTORIZED" if vectorized else "MULTIPLEXED",
            "NumberOfChannels": len(channels),
            "DataPoints": len(stored),
            "SamplingInterval": 1e6 / rate,
        },
        **write(data, stored, names, vectorized),
        "Channel Infos": _numbered("Ch", channels),
    }
    for name, keys in (sections or {}).items():
        header[name] = {**header.get(name, {}), **keys}
    write_markers(marks, markers)
    return _write_sections(path, "Header File", header, f"[Comment]\n{comment}\n" * bool(comment))


def write_markers(path: Path, markers: Sequence[Marker]) -> Path:
    """Write a marker file."""
    common = {"Codepage": "UTF-8", "DataFile": path.with_suffix(".eeg").name}
    sections = {"Common Infos": common, "Marker Infos": _numbered("Mk", markers)}
    return _write_sections(path, "Marker File,", sections)


def _write_binary(
    path: Path, stored: NDArray[Any], names: Sequence[str], vectorized: bool
) -> dict[str, Mapping[str, object]]:
    np.ascontiguousarray(stored.T if vectorized else stored).tofile(path)
    order = "YES" if stored.dtype.str[0] == ">" else None
    keys = {"BinaryFormat": _BINARY_FORMATS[stored.dtype.str[1:]], "UseBigEndianOrder": order}
    return {"Binary Infos": keys}


def _write_text(
    path: Path, stored: NDArray[Any], names: Sequence[str], vectorized: bool
) -> dict[str, Mapping[str, object]]:
    table = np.vstack([names, np.char.mod("%.4f", stored)])
    lines = (" ".join(row) + "\n" for row in (table.T if vectorized else table).tolist())
    path.write_text("".join(lines), encoding="utf-8", newline="\r\n")
    keys = {"DecimalSymbol": ".", "SkipLines": int(not vectorized), "SkipColumns": int(vectorized)}
    return {"ASCII Infos": keys}


def _numbered(prefix: str, rows: Sequence[tuple[object, ...]]) -> dict[str, str]:
    return {
        f"{prefix}{n}": ",".join(str(field).replace(",", r"\1") for field in row)
        for n, row in enumerate(rows, 1)
    }


def _write_sections(
    path: Path, kind: str, sections: Mapping[str, Mapping[str, object]], ending: str = ""
) -> Path:
    lines = [f"Brain Vision Data Exchange {kind} Version 1.0", "; A simulated recording"]
    for name, keys in sections.items():
        lines += ["", f"[{name}]"]
        lines += [f"{key}={value}" for key, value in keys.items() if value is not None]
    path.write_text("\n".join([*lines, ending]), encoding="utf-8", newline="\r\n")
    return path
