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

START = datetime(2024, 1, 2, 14, 30, tzinfo=UTC)
ZONE = timedelta(hours=-5)

_FIRST_PAYLOAD = 80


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
    records = np.zeros(np.size(time), RECORD)
    payloads = np.empty((len(records), 0)) if payloads is None else np.ascontiguousarray(payloads)
    fields = {
        "type": kind,
        "name": _encode_name(name),
        "format": _format_code(payloads.dtype),
    } | fields
    fields["size"] = layout.HEADER_WORDS + payloads.shape[1] * payloads.itemsize // 4
    for key, values in (fields | {"time": layout.snapped(np.ravel(time))}).items():
        records[key] = values
    return Store(name, records, payloads)


def stream(
    name: str, samples: NDArray[Any], rate: float, points: int = 256, start: float = 0.0
) -> Store:
    """The whole packets of `samples(time, channel)`. The order of channels changes, as in life."""
    steps, channels = len(samples) // points, samples.shape[1]
    step = np.repeat(np.arange(steps), channels)
    column = (step - np.tile(np.arange(channels), steps)) % channels
    payloads = samples[: steps * points].reshape(steps, points, channels)[step, :, column]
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
    records = np.frombuffer(bytearray().join(store.records.tobytes() for store in stores), RECORD)
    order = np.argsort(records["time"], kind="stable")
    words = records["size"].astype(np.int64) - layout.HEADER_WORDS
    words[records["type"] & layout.IN_SEV != 0] = 0
    places = np.empty_like(words)
    places[order] = _FIRST_PAYLOAD // 4 + np.cumsum(words[order]) - words[order]
    records["offset"][words > 0] = 4 * places[words > 0]

    tev = np.zeros(_FIRST_PAYLOAD // 4 + words.sum(), "<u4")
    tev[:2].view("<i8")[0] = tev.nbytes
    first = 0
    for store in stores:
        if len(store.records) and words[first]:
            windows = sliding_window_view(tev, words[first], writeable=True)
            windows[places[first : first + len(store.records)]] = store.payloads.view("<u4")
        first += len(store.records)
    tev.tofile(tsq.with_suffix(".tev"))

    marks = np.zeros(3, RECORD)
    marks["size"] = (len(records) + 3) * RECORD.itemsize % 2**31, 20, 20
    marks["type"][1:], marks["name"][1:] = layout.MARK, (layout.START_MARK, layout.STOP_MARK)
    marks["time"][1:] = start.timestamp() + np.array([-1e-6, records["time"].max(initial=0) + 0.1])
    marks["offset"][2] = tev.nbytes - RECORD.itemsize
    records["time"] += start.timestamp()
    ordered = records.view(f"V{RECORD.itemsize}")[order]
    tsq.write_bytes(marks[:2].tobytes() + ordered.tobytes() + marks[2:].tobytes())
    _write_tbk(tsq.with_suffix(".Tbk"), stores)
    _write_descriptions(tsq, stores, start + ZONE)
    write_lines(tsq.with_suffix(".tnt"), ["NOTEFILE_VERSION[1.0]"])
    tsq.with_suffix(".Tdx").touch()
    return tsq


def write_lines(path: Path, lines: Iterable[str]) -> Path:
    """Write text with Windows line ends, as TDT's programs do."""
    path.write_bytes("".join(f"{line}\r\n" for line in lines).encode())
    return path


def _write_tbk(path: Path, stores: Sequence[Store]) -> None:
    text = "[USERNOTEDELIMITER]"
    for store in stores:
        record = store.records[0] if len(store.records) else np.zeros((), RECORD)
        sampled = bool(record["type"] & 0x8000)
        settings = {
            "StoreName": store.name,
            "HeadName": store.name,
            "Enabled": 1,
            "CircType": {layout.STREAM: 5, layout.SNIP: 4}.get(int(record["type"]), 3),
            "NumChan": store.records["channel"].max(initial=0),
            "StrobeMode": int(record["type"] == layout.ONSET),
            "StrobeBuddy": "",
            "SecTag": "",
            "TankEvType": record["type"],
            "NumPoints": store.payloads.shape[1],
            "DataFormat": record["format"],
            "SampleFreq": f"{record['rate']:.6f}" if sampled else 0,
        } | store.settings
        for key, value in settings.items():
            kind = "T" if key in ("StoreName", "HeadName", "StrobeBuddy", "SecTag") else "L"
            text += f"NAME={key};TYPE={kind};VALUE={value};\r\n"
        text += "[STOREHDRITEM]"
    body = f"{text}[USERNOTEDELIMITER]\0".encode("cp437")
    tank = b"\x01\x004\x12Tank_Information\0".ljust(348, b"\0") + b"[USERNOTEDELIMITER]\0"
    block = b"\x01\x004\x12Block\0".ljust(340, b"\0")
    path.write_bytes(tank + block + len(body).to_bytes(4, "little") + body + bytes(4))


def _write_descriptions(tsq: Path, stores: Sequence[Store], local: datetime) -> None:
    names = {"Experiment": "Tones", "Subject": "Rat-7", "User": "Simulator"}
    lines = [f"{key}: {name}" for key, name in names.items()]
    lines += [f"Date: {local:%m/%d/%Y}", f"Time: {local:%I:%M:%S}{'ap'[local.hour >= 12]}m", ""]
    for number, store in enumerate(stores, 1):
        lines += [f"Object ID : Store{number} - Data Storage", f" Store ID : {store.name}"]
        lines += [f"  Scale : {store.scale}", ""]
    write_lines(tsq.with_name("StoresListing.txt"), [*lines, "Flat Listing:"])

    summary = "".join(f"{key}:\r\n  Name: {name}\r\n\r\n" for key, name in names.items())
    summary += f"Recording:\r\n  Block: {tsq.parent.name}\r\n  StartTime: {local:%Y-%m-%dT%H:%M:%S}"
    with zipfile.ZipFile(tsq.with_suffix(".tin"), "w") as archive:
        archive.writestr(zipfile.ZipInfo("Summary.txt"), summary, zipfile.ZIP_DEFLATED)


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
    paths = []
    for channel, column in enumerate(samples.T, 1):
        fields = {
            "size": SEV_HEADER.itemsize + column.nbytes,
            "magic": b"SEV",
            "version": version,
            "name": _encode_name(name[::-1] if version == 1 else name),
            "channel": channel,
            "channels": samples.shape[1],
            "sample_bytes": samples.itemsize,
            "format": 0xA0 | _format_code(samples.dtype),
            "decimate": 1,
            "rate": 2,
        }
        head = np.zeros((), SEV_HEADER)
        for key, value in {**fields, **(header or {})}.items() if version else ():
            head[key] = value
        paths.append(Path(f"{stem}_{name}_Ch{channel}{f'-{hour}h' if hour else ''}.sev"))
        paths[-1].write_bytes(head.tobytes() + column.tobytes())
    return paths


def write_log(
    folder: Path, name: str, start: int, gaps: Iterable[tuple[int, int]], stop: int, hour: int = 0
) -> Path:
    """Write an RS4's log. Each gap is the last sample saved before it and the first after."""
    lines = [f"recording started at sample: {start}"]
    lines += [f"gap detected. last saved sample: {a}, new saved sample: {b}" for a, b in gaps]
    lines += [f"recording stopped at sample: {stop}"]
    return write_lines(folder / f"{name}{f'-{hour}h' if hour else ''}_log.txt", lines)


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
        The length of the block, at least 1.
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
    strengths = np.exp(-(np.log2(frequencies / 8000) ** 2) / 2)

    rate = TICK_RATE / 192
    potential = _field_potential(round(seconds * rate), rate, tones, strengths, rng)
    muscle = stream("EMG1", rng.normal(0, 40, (len(potential), 1)).astype(np.int16), rate, 128)
    muscle.scale = "Micro"
    checks = np.arange(0.25, seconds, 10)
    stores = [
        stream("LFP1", potential, rate, 128),
        muscle,
        _units(seconds, tones, strengths, rng),
        onsets("Ton/", tones, frequencies),
        offsets("Ton\\", "Ton/", tones + 0.1),
        onsets("Tick", np.arange(0, seconds), np.arange(0, seconds)),
        scalars("Temp", checks, rng.normal([37.0, 22.0], 0.1, (len(checks), 2))),
    ]
    return write_block(Path(folder).absolute() / name, stores).parent


def _field_potential(
    size: int,
    rate: float,
    tones: NDArray[np.float64],
    strengths: NDArray[np.float64],
    rng: np.random.Generator,
) -> NDArray[np.float32]:
    """Four channels of noise in volts, with a response to each tone."""
    from scipy.signal import lfilter

    lag = np.arange(round(0.3 * rate)) / rate
    wave = 0.5 * np.exp(-(((lag - 0.09) / 0.03) ** 2)) - np.exp(-(((lag - 0.03) / 0.01) ** 2))
    impulses = np.bincount(np.rint(tones * rate).astype(int), strengths, size)
    evoked = np.convolve(impulses, wave)[:size, None] * [200e-6, 150e-6, 100e-6, 50e-6]
    background = lfilter([1], [1, -0.97], rng.normal(0, 8e-6, (size, 4)), axis=0)
    return (evoked + background).astype(np.float32)


def _units(
    seconds: float,
    tones: NDArray[np.float64],
    strengths: NDArray[np.float64],
    rng: np.random.Generator,
) -> Store:
    """Snips of noise and of two units, of which unit 1 fires after the tones."""
    driven = np.repeat(tones, rng.poisson(16 * strengths))
    driven += 0.015 + rng.gamma(2, 0.01, len(driven))
    spontaneous = rng.uniform(0, seconds, round(30 * seconds))
    codes = np.r_[np.ones(len(driven), int), rng.integers(0, 3, len(spontaneous))]
    sample = np.arange(30)
    shape = 0.4 * np.exp(-(((sample - 14) / 4) ** 2)) - np.exp(-(((sample - 8) / 1.8) ** 2))
    waveforms = np.array([40e-6, 160e-6, 90e-6])[codes, None] * shape
    waveforms += rng.normal(0, 8e-6, waveforms.shape)
    channels = rng.integers(1, 5, len(codes))
    return snips("eNe1", np.r_[driven, spontaneous], waveforms.astype(np.float32), channels, codes)
