"""Snips, and the offline sorts that give them other clusters."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import FormatError, warn
from xneuro.core.files.reading import File
from xneuro.core.files.sources import Folder
from xneuro.core.model import kinds
from xneuro.core.model.recording import Contents, Field, Values
from xneuro.core.model.scaling import Scale
from xneuro.formats.tdt import layout
from xneuro.formats.tdt.index import Store
from xneuro.formats.tdt.packets import SnipReader

ONLINE_SORT = "TankSort"

_FLAG_BYTES = 1024


def sorts_in(block: Folder) -> dict[str, Folder]:
    """The folders of a block's offline sorts, by name."""
    folder = block.subfolder("sort")
    if folder is None:
        return {}
    return {sort.name: sort for sort in folder.folders()}


def sort_file(block: Folder, sort: str, store: Store, where: str) -> File | None:
    """The file with the store's codes in that sort. None stands for the online codes."""
    if sort == ONLINE_SORT:
        return None
    folder = sorts_in(block).get(sort)
    if folder is not None:
        results = {file.stem: file for file in folder.files() if file.suffix == ".sortresult"}
        for name in layout.spellings(store.name):
            if name in results:
                return results[name]
    warn(f"{where}: the sort {sort!r} lacks it, so its clusters are the online ones")
    return None


def describe(
    columns: dict[str, NDArray[Any]],
    reader: SnipReader,
    factor: float | None,
    sort: str,
    result: File | None,
) -> Contents:
    """Snips as spikes. `factor` divides them into volts, and `result` is an offline sort."""
    cluster = columns["sort_code"]
    attrs: dict[str, Any] = {"sampling_rate": reader.packet.rate, "sort": ONLINE_SORT}
    if result is not None:
        cluster, channels = _offline_codes(result, columns["number"])
        attrs |= {"sort": sort, "sorted_channels": channels}
    gain = 1.0
    unit = {}
    if factor:
        gain = 1 / factor
        unit = {"units": "V"}
    waveform = Field(("spike", "sample"), reader, Scale.of(gain), unit)
    channel = {"channel": Values("spike", columns["channel"].astype(np.int32))}
    return kinds.spikes(columns["time"], waveform, cluster, channel, attrs)


def _offline_codes(file: File, records: NDArray[np.int64]) -> tuple[NDArray[np.uint8], list[int]]:
    """The codes of some records of the TSQ, and the channels that were sorted."""
    # The codes follow the flags, and begin with record 1's.
    needed = _FLAG_BYTES + int(records.max())
    if file.size < needed:
        raise FormatError(
            f"{file}: it has {file.size:,} bytes and the snips need {needed:,}. It is cut short "
            "or belongs to another block. Leave out sort= for the online clusters"
        )
    data = np.frombuffer(file.read(0, needed), np.uint8)
    codes = data[_FLAG_BYTES - 1 + records]
    sorted_channels = np.flatnonzero(data[1:_FLAG_BYTES]) + 1
    return codes, sorted_channels.tolist()
