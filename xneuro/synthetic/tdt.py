"""Writers of TDT's files, and a simulated block in which a cortex answers tones."""

import os
import zipfile
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike, NDArray

from xneuro.formats.tdt import layout
from xneuro.formats.tdt.layout import RECORD, SEV_HEADER, TICK_RATE
from xneuro.synthetic.tdt_signals import simulate_field_potential, simulate_units

START = datetime(2024, 1, 2, 14, 30, tzinfo=UTC)
ZONE = timedelta(hours=-5)

_NAMES = {"Experiment": "Tones", "Subject": "Rat-7", "User": "Simulator"}
_FIRST_PAYLOAD = 80
_SAMPLED = 0x8000
"""The bit in a record's type that streams and snips have."""
_TEXT_SETTINGS = ("StoreName", "HeadName", "StrobeBuddy", "SecTag")


@dataclass
class Store:
    """A store's records, with times from the block's start, and the payload of each."""

    name: str
    records: NDArray[np.void]
    payloads: NDArray[Any]
    settings: dict[str, Any] = field(default_factory=dict)
    """What the Tbk says, where that does not follow from the records."""
    scale: str = "Unity"

    def without(self, rows: Any) -> "Store":
        """A copy that lacks these records."""
        kept = np.delete(np.arange(len(self.records)), rows)
        return Store(self.name, self.records[kept], self.payloads[kept], self.settings, self.scale)


def _encode_name(name: str) -> int:
    return int.from_bytes(name.encode("cp437"), "little")


def _format_code(dtype: np.dtype[Any]) -> int:
    return next(code for code, stored in layout.FORMATS.items() if dtype == stored)


def _make_store(
    name: str, kind: int, time: ArrayLike, payloads: Any = None, **fields: Any
) -> Store:
    """A store with a record at each time. `fields` are further fields of the records."""
    records = np.zeros(np.size(time), RECORD)
    if payloads is None:
        payloads = np.empty((len(records), 0))
    payloads = np.ascontiguousarray(payloads)
    payload_words = payloads.shape[1] * payloads.itemsize // 4

    records["type"] = kind
    records["name"] = _encode_name(name)
    records["format"] = _format_code(payloads.dtype)
    for key, values in fields.items():
        records[key] = values
    records["size"] = layout.HEADER_WORDS + payload_words
    records["time"] = layout.snapped(np.ravel(time))
    return Store(name, records, payloads)


def stream(
    name: str, samples: NDArray[Any], rate: float, points: int = 256, start: float = 0.0
) -> Store:
    """The whole packets of `samples(time, channel)`. The order of channels changes, as in life."""
    steps = len(samples) // points
    channels = samples.shape[1]
    packets = samples[: steps * points].reshape(steps, points, channels)

    step = np.repeat(np.arange(steps), channels)
    place_in_step = np.tile(np.arange(channels), steps)
    column = (step - place_in_step) % channels
    payloads = packets[step, :, column]
    time = start + step * points / rate
    return _make_store(name, layout.STREAM, time, payloads, channel=column + 1, rate=rate)


def snips(
    name: str, time: ArrayLike, waveforms: NDArray[Any], channel: ArrayLike, sort_code: ArrayLike
) -> Store:
    """A snip store. `waveforms` is `(spike, sample)`."""
    fields = {"channel": channel, "sort_code": sort_code, "rate": TICK_RATE / 8}
    return _make_store(name, layout.SNIP, time, waveforms, **fields)


def onsets(name: str, time: ArrayLike, value: ArrayLike = 1.0, note: ArrayLike = 0) -> Store:
    """An epoc store with an onset at each time, in seconds."""
    return _make_store(name, layout.ONSET, time, value=value, note=note)


def offsets(name: str, onset_store: str, time: ArrayLike) -> Store:
    """The store that ends the epocs of `onset_store`."""
    store = _make_store(name, layout.OFFSET, time, onset_store=_encode_name(onset_store))
    store.settings = {"StrobeMode": 2, "StrobeBuddy": onset_store, "NumChan": 0}
    return store


def scalars(name: str, time: ArrayLike, values: NDArray[Any]) -> Store:
    """`values(time, channel)`, with the last channel first."""
    rows, channels = values.shape
    fields = {
        "channel": np.tile(np.arange(channels, 0, -1), rows),
        "value": values[:, ::-1].ravel(),
    }
    return _make_store(name, layout.SCALAR, np.repeat(time, channels), None, **fields)


def write_block(folder: Path, stores: Sequence[Store], start: datetime = START) -> Path:
    """Write a block with Synapse's sidecar files into `folder`, and return the path of its TSQ."""
    folder.mkdir(parents=True, exist_ok=True)
    tsq = folder / f"{folder.parent.name}_{folder.name}.tsq"
    # Joined as bytes, since numpy would pull the overlapping fields apart.
    joined = bytearray().join(store.records.tobytes() for store in stores)
    records = np.frombuffer(joined, RECORD)
    order = np.argsort(records["time"], kind="stable")

    tev_bytes = _write_tev(tsq.with_suffix(".tev"), stores, records, order)
    _write_tsq(tsq, records, order, start, tev_bytes)
    _write_tbk(tsq.with_suffix(".Tbk"), stores)
    _write_listing(tsq.with_name("StoresListing.txt"), stores, start + ZONE)
    _write_tin(tsq.with_suffix(".tin"), start + ZONE)
    write_lines(tsq.with_suffix(".tnt"), ["NOTEFILE_VERSION[1.0]"])
    tsq.with_suffix(".Tdx").touch()
    return tsq


def _write_tev(
    path: Path, stores: Sequence[Store], records: NDArray[np.void], order: NDArray[np.intp]
) -> int:
    """Write the payloads in `order`, put their offsets into `records`, and return the size."""
    words = records["size"].astype(np.int64) - layout.HEADER_WORDS
    in_sev = (records["type"] & layout.IN_SEV) != 0
    words[in_sev] = 0
    words_before = np.cumsum(words[order]) - words[order]
    places = np.empty_like(words)
    places[order] = _FIRST_PAYLOAD // 4 + words_before
    has_payload = words > 0
    records["offset"][has_payload] = 4 * places[has_payload]

    tev = np.zeros(_FIRST_PAYLOAD // 4 + words.sum(), "<u4")
    tev[:2].view("<i8")[0] = tev.nbytes
    first = 0
    for store in stores:
        stop = first + len(store.records)
        if stop > first and words[first]:
            windows = sliding_window_view(tev, words[first], writeable=True)
            windows[places[first:stop]] = store.payloads.view("<u4")
        first = stop
    tev.tofile(path)
    return int(tev.nbytes)


def _write_tsq(
    path: Path, records: NDArray[np.void], order: NDArray[np.intp], start: datetime, tev_bytes: int
) -> None:
    """Write the index: its own size, the start mark, the records in `order`, and the stop mark."""
    file_bytes = (len(records) + 3) * RECORD.itemsize
    duration = records["time"].max(initial=0) + 0.1
    marks = np.zeros(3, RECORD)
    marks["size"] = [file_bytes % 2**31, 20, 20]
    marks["type"][1:] = layout.MARK
    marks["name"][1:] = [layout.START_MARK, layout.STOP_MARK]
    marks["time"][1] = start.timestamp() - 1e-6
    marks["time"][2] = start.timestamp() + duration
    marks["offset"][2] = tev_bytes - RECORD.itemsize

    records["time"] += start.timestamp()
    ordered = records.view(f"V{RECORD.itemsize}")[order]
    path.write_bytes(marks[:2].tobytes() + ordered.tobytes() + marks[2:].tobytes())


def write_lines(path: Path, lines: Iterable[str]) -> Path:
    """Write text with Windows line ends, as TDT's programs do."""
    path.write_bytes("".join(f"{line}\r\n" for line in lines).encode())
    return path


def _tbk_settings(store: Store) -> dict[str, Any]:
    """What the Tbk says about one store."""
    record: Any = np.zeros((), RECORD)
    if len(store.records):
        record = store.records[0]
    kind = int(record["type"])
    circuit_types = {layout.STREAM: 5, layout.SNIP: 4}
    rate = "0"
    if kind & _SAMPLED:
        rate = f"{record['rate']:.6f}"
    settings = {
        "StoreName": store.name,
        "HeadName": store.name,
        "Enabled": 1,
        "CircType": circuit_types.get(kind, 3),
        "NumChan": store.records["channel"].max(initial=0),
        "StrobeMode": int(kind == layout.ONSET),
        "StrobeBuddy": "",
        "SecTag": "",
        "TankEvType": kind,
        "NumPoints": store.payloads.shape[1],
        "DataFormat": record["format"],
        "SampleFreq": rate,
    }
    return settings | store.settings


def _write_tbk(path: Path, stores: Sequence[Store]) -> None:
    """Write the Tbk, which lists the settings of each store."""
    text = "[USERNOTEDELIMITER]"
    for store in stores:
        for key, value in _tbk_settings(store).items():
            value_type = "L"
            if key in _TEXT_SETTINGS:
                value_type = "T"
            text += f"NAME={key};TYPE={value_type};VALUE={value};\r\n"
        text += "[STOREHDRITEM]"
    body = f"{text}[USERNOTEDELIMITER]\0".encode("cp437")
    body_size = len(body).to_bytes(4, "little")
    tank = b"\x01\x004\x12Tank_Information\0".ljust(348, b"\0") + b"[USERNOTEDELIMITER]\0"
    block = b"\x01\x004\x12Block\0".ljust(340, b"\0")
    path.write_bytes(tank + block + body_size + body + bytes(4))


def _write_listing(path: Path, stores: Sequence[Store], local: datetime) -> None:
    """Write `StoresListing.txt`. `local` is the block's start in local time."""
    half_of_day = "am"
    if local.hour >= 12:
        half_of_day = "pm"
    lines = [f"{key}: {name}" for key, name in _NAMES.items()]
    lines.append(f"Date: {local:%m/%d/%Y}")
    lines.append(f"Time: {local:%I:%M:%S}{half_of_day}")
    lines.append("")
    for number, store in enumerate(stores, 1):
        lines.append(f"Object ID : Store{number} - Data Storage")
        lines.append(f" Store ID : {store.name}")
        lines.append(f"  Scale : {store.scale}")
        lines.append("")
    lines.append("Flat Listing:")
    write_lines(path, lines)


def _write_tin(path: Path, local: datetime) -> None:
    """Write the `.tin`, a zip archive with a summary. `local` is the start in local time."""
    summary = "".join(f"{key}:\r\n  Name: {name}\r\n\r\n" for key, name in _NAMES.items())
    summary += f"Recording:\r\n  Block: {path.parent.name}\r\n"
    summary += f"  StartTime: {local:%Y-%m-%dT%H:%M:%S}"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(zipfile.ZipInfo("Summary.txt"), summary, zipfile.ZIP_DEFLATED)


def _hour_suffix(hour: int) -> str:
    """What a file's name says about its hour. The first hour has no suffix."""
    if not hour:
        return ""
    return f"-{hour}h"


def write_sevs(
    stem: Path,
    name: str,
    samples: NDArray[Any],
    *,
    version: int = 3,
    hour: int = 0,
    header: Mapping[str, int] | None = None,
) -> list[Path]:
    """Write a file for each channel of `samples(time, channel)`, at 24414.0625 Hz by default."""
    stem.parent.mkdir(parents=True, exist_ok=True)
    stored_name = name
    if version == 1:
        stored_name = name[::-1]
    paths = []
    for channel, column in enumerate(samples.T, 1):
        fields = {
            "size": SEV_HEADER.itemsize + column.nbytes,
            "magic": b"SEV",
            "version": version,
            "name": _encode_name(stored_name),
            "channel": channel,
            "channels": samples.shape[1],
            "sample_bytes": samples.itemsize,
            "format": 0xA0 | _format_code(samples.dtype),
            "decimate": 1,
            "rate": 2,
        }
        fields.update(header or {})
        head = np.zeros((), SEV_HEADER)
        if version:  # The header of version 0 is empty.
            for key, value in fields.items():
                head[key] = value
        path = Path(f"{stem}_{name}_Ch{channel}{_hour_suffix(hour)}.sev")
        path.write_bytes(head.tobytes() + column.tobytes())
        paths.append(path)
    return paths


def write_log(
    folder: Path, name: str, start: int, gaps: Iterable[tuple[int, int]], stop: int, hour: int = 0
) -> Path:
    """Write an RS4's log. Each gap is the last sample saved before it and the first after."""
    lines = [f"recording started at sample: {start}"]
    for before, after in gaps:
        lines.append(f"gap detected. last saved sample: {before}, new saved sample: {after}")
    lines.append(f"recording stopped at sample: {stop}")
    return write_lines(folder / f"{name}{_hour_suffix(hour)}_log.txt", lines)


def write_sort(tsq: Path, sort: str, name: str, codes: ArrayLike, channels: Sequence[int]) -> Path:
    """Write an offline sort, with `codes` for the store's snips in the TSQ's order."""
    records = np.fromfile(tsq, RECORD)[1:-1]
    data = np.zeros(1024 + len(records), np.uint8)
    data[list(channels)] = 1
    data[1024:][records["name"] == _encode_name(name)] = codes
    path = tsq.parent / "sort" / sort / f"{name}.SortResult"
    path.parent.mkdir(parents=True, exist_ok=True)
    data.tofile(path)
    return path


def tdt_block(
    folder: str | os.PathLike[str], name: str = "Block-1", *, seconds: float = 60, seed: int = 0
) -> Path:
    """Write a simulated TDT block into the tank `folder`, and return the block's folder.

    A tone sounds for 0.1 s about once a second: the epoc store `Ton/`, whose values are its
    frequencies in Hz. `LFP1` is four channels of field potential in float volts, with a response
    to each tone that is largest at 8 kHz and on channel 1. `EMG1` is one channel of integer
    microvolts. `eNe1` has the snips of two units on each of four channels, of which unit 1 fires
    after the tones. `Temp` is a scalar store and `Tick` counts the seconds.

    Parameters
    ----------
    folder
        The tank. It is made if it does not exist.
    name
        The block's name.
    seconds
        The length of the block, at least 1 second.
    seed
        The seed of the random numbers.

    Returns
    -------
    pathlib.Path
        The block's folder.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as tank:
    ...     tdt_block(tank, seconds=2).name
    'Block-1'
    """
    if not seconds >= 1:
        raise ValueError(f"seconds must be at least 1, not {seconds}")
    rng = np.random.default_rng(seed)
    tones = np.arange(0.5, seconds - 0.45)
    tones += rng.uniform(-0.1, 0.1, len(tones))
    frequencies = rng.choice([2000.0, 4000.0, 8000.0, 16000.0], len(tones))
    octaves_from_best = np.log2(frequencies / 8000)
    strengths = np.exp(-np.square(octaves_from_best) / 2)

    rate = TICK_RATE / 192
    potential = simulate_field_potential(round(seconds * rate), rate, tones, strengths, rng)
    microvolts = rng.normal(0, 40, (len(potential), 1))
    muscle = stream("EMG1", microvolts.astype(np.int16), rate, 128)
    muscle.scale = "Micro"
    spikes = simulate_units(seconds, tones, strengths, rng)
    checks = np.arange(0.25, seconds, 10)
    stores = [
        stream("LFP1", potential, rate, 128),
        muscle,
        snips("eNe1", *spikes),
        onsets("Ton/", tones, frequencies),
        offsets("Ton\\", "Ton/", tones + 0.1),
        onsets("Tick", np.arange(0, seconds), np.arange(0, seconds)),
        scalars("Temp", checks, rng.normal([37.0, 22.0], 0.1, (len(checks), 2))),
    ]
    return write_block(Path(folder).absolute() / name, stores).parent
