"""A simulated night of sleep, and the files that scoring programs write."""

import csv
import datetime
import os
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from xneuro.core.model.stages import N1, N2, N3, REM, WAKE
from xneuro.parsers.matlab.objects import import_matio
from xneuro.synthetic.edf import Signal, write_edf

_RATE, _EPOCH = 100, 30
_START = datetime.datetime(2021, 3, 4, 23, 30)
_LABELS = ("W", "N1", "N2", "N3", "N4", "R", "MT", "?")

# For each stage, the microvolts of delta, theta, alpha, sigma and beta; of eye movement; of muscle.
_BANDS = ((1.0, 0.6), (6.0, 1.2), (10.0, 0.7), (13.0, 0.6), (22.0, 4.0))
_AMPLITUDES = {
    WAKE: (4, 3, 16, 1, 6, 45, 22),
    N1: (7, 10, 4, 1, 3, 20, 12),
    N2: (18, 8, 2, 8, 2, 6, 8),
    N3: (52, 8, 2, 3, 1, 6, 7),
    REM: (6, 10, 3, 1, 3, 60, 2),
}


def sleep_night(
    folder: str | os.PathLike[str], name: str = "night", *, hours: float = 8, seed: int = 0
) -> Path:
    """Write a simulated night: signals whose spectrum follows the stages, with scores and events.

    The night begins at 23:30 and runs in cycles of about 90 minutes, with less deep sleep and more
    REM in each. The scores are the stages that the simulation used.

    Parameters
    ----------
    folder
        Where to write. It is made if need be.
    name
        The files are `<name>.edf` (C3, O1, EOG and EMG at 100 Hz), `<name>.eannot` (a stage for
        each 30 s) and `<name>_events.csv` (the start and the lights, as times of day).
    hours
        The length of the recording, in hours.
    seed
        The same seed gives the same night.

    Returns
    -------
    pathlib.Path
        The EDF file.

    Examples
    --------
    >>> import tempfile, xneuro
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     edf = xneuro.synthetic.sleep_night(folder, hours=0.1)
    ...     xneuro.open_dataset(edf.with_suffix(".eannot")).sizes["epoch"]
    12
    """
    if not 0.1 <= hours <= 23:
        raise ValueError(f"hours must be from 0.1 to 23, not {hours!r}")
    rng = np.random.default_rng(seed)
    stages = simulated_stages(round(hours * 3600 / _EPOCH), rng)
    path = Path(folder) / f"{name}.edf"
    path.parent.mkdir(parents=True, exist_ok=True)
    write_edf(
        path, _signals(stages, rng), records=len(stages), record_duration=_EPOCH, start=_START
    )
    path.with_suffix(".eannot").write_text("".join(f"{_LABELS[stage]}\n" for stage in stages))
    moments = {"Start recording": 0, "Lights off": 62.5, "Lights on": (len(stages) - 1) * _EPOCH}
    events = [(clock_at(seconds), label) for label, seconds in moments.items()]
    write_rows(path.with_name(f"{name}_events.csv"), events)
    return path


def simulated_stages(count: int, rng: np.random.Generator) -> NDArray[np.int8]:
    """Codes for `count` epochs of 30 s, awake at both ends."""
    bouts = [(WAKE, min(12, max(count / 24, 1.5)))]
    for cycle in range(count // 90 + 1):
        # Minutes of N3 and of REM in this cycle.
        deep = 36 * 0.55**cycle
        dreaming = min(12 + 6 * cycle, 32)
        bouts += [(N1, 4), (N2, 16), (N3, deep), (N2, 52 - deep - dreaming / 2), (WAKE, 0.6)]
        bouts += [(N1, 1), (N2, 6), (REM, dreaming), (WAKE, 1.5)]
    codes, minutes = np.array(bouts).T
    variation = rng.uniform(0.85, 1.25, len(minutes))
    epoch_counts = np.rint(2 * minutes * variation).astype(int)
    stages = np.repeat(codes.astype(np.int8), epoch_counts)
    stages = np.resize(stages, count)
    final_wake_epochs = max(count // 60, 2)
    stages[-final_wake_epochs:] = WAKE
    return stages


def _signals(stages: NDArray[np.int8], rng: np.random.Generator) -> list[Signal]:
    """Simulate each channel: for each epoch, white noise is shaped to its stage's spectrum."""
    size = _RATE * _EPOCH
    frequency = np.fft.rfftfreq(size, 1 / _RATE)

    def band(centre: float, width: float) -> NDArray[np.float64]:
        power = np.exp(-0.5 * ((frequency - centre) / width) ** 2)
        return power / power.sum()

    amplitudes = np.array([_AMPLITUDES.get(code, _AMPLITUDES[WAKE]) for code in range(8)], float)
    rhythms = np.array([band(*shape) for shape in _BANDS])
    background = 1 / (0.5 + frequency) ** 1.5
    background *= 7**2 / background.sum()
    powers = {
        "C3": amplitudes[:, :5] ** 2 @ rhythms,
        "O1": (amplitudes[:, :5] * [0.6, 0.9, 1.5, 0.5, 0.8]) ** 2 @ rhythms,
        "EOG": amplitudes[:, 5:6] ** 2 * band(0.7, 0.5),
        "EMG": amplitudes[:, 6:] ** 2 * band(32, 9),
    }
    signals = []
    for label, power in powers.items():
        background_gain = 1.0
        if label == "EMG":
            background_gain = 0.02
        spectra = np.sqrt(power + background * background_gain)[stages]
        gains = (spectra * np.sqrt(size / 2)).astype(np.float32)
        noise = rng.standard_normal((len(stages), size), np.float32)
        values = np.fft.irfft(np.fft.rfft(noise) * gains, size)
        signals.append(Signal.of(label, values.ravel()))
    return signals


def clock_at(seconds: float, start: datetime.datetime = _START) -> str:
    """The time of day some seconds after `start`, as `hh:mm:ss.fff`."""
    moment = start + datetime.timedelta(seconds=float(seconds))
    return moment.strftime("%H:%M:%S.%f")[:-3]


def write_rows(path: Path, rows: Iterable[Sequence[object]], separator: str = ",") -> Path:
    """A text table, or a workbook if the name ends in `.xlsx`."""
    if path.suffix == ".xlsx":
        import openpyxl

        workbook = openpyxl.Workbook()
        for row in rows:
            workbook.active.append(row)
        workbook.save(path)
    else:
        with path.open("w", newline="", encoding="utf-8") as stream:
            csv.writer(stream, delimiter=separator).writerows(rows)
    return path


def twin_rows(stages: Sequence[int], epoch_length: float = _EPOCH) -> list[tuple[int, str, str]]:
    """A TWin log of these stages, with lights and an arousal among the changes."""
    names = ("W", "N1", "N2", "N3", "N4", "R", "Mvt", "No Stage")
    end = len(stages) * epoch_length
    notes = [(0, "Start Recording"), (35.25, "Lights Out"), (end - 10.5, "Lights On")]
    for epoch, stage in enumerate(stages):
        if epoch == 0 or stage != stages[epoch - 1]:
            notes.append((epoch * epoch_length, f"Stage - {names[stage]}"))
    notes.append((end / 2 + 3, "Arousal - Dur: 6.0 sec."))
    notes.append((end, "Stage - No Stage"))
    notes.sort(key=lambda note: note[0])

    rows = []
    for time, text in notes:
        epoch_number = int(time // epoch_length) + 1
        clock_in_hundredths = clock_at(time)[:-1]
        rows.append((epoch_number, f" {clock_in_hundredths}", text))
    return rows


def sleepstages(stages: ArrayLike, **header: object) -> dict[str, Any]:
    """danalyzer's struct of scores."""
    fields: dict[str, object] = {"srate": float(_RATE), "win": float(_EPOCH)}
    fields |= {"recStart": clock_at(0), "lOff": "", "lOn": "", "notes": "", "scorer": ""}
    column = np.asarray(stages, np.float64).reshape(-1, 1)
    return {"stages": column, "hdr": fields | header}


def event_table(events: Sequence[tuple[float, str]]) -> Any:
    """danalyzer's four columns, as a DataFrame."""
    import pandas as pd

    seconds = np.array([time or 0.01 for time, _ in events], np.float64)
    columns = {
        "Clock_Time": [clock_at(time) for time, _ in events],
        "Seconds": seconds,
        "Samples": seconds * _RATE,
        "Event": [label for _, label in events],
    }
    return pd.DataFrame(columns)


def psg(data: NDArray[Any], labels: Sequence[str], **fields: object) -> dict[str, Any]:
    """danalyzer's struct of signals. `data` is channels x samples."""
    start = np.array([_START.timetuple()[:6]], np.float64)
    header = {"srate": float(_RATE), "samples": float(data.shape[1]), "recStart": start}
    chans = np.array([[(label, "EEG")] for label in labels], [("labels", "O"), ("type", "O")])
    source = {"name": "sleeper7", "original": "D:/clinic/sleeper7.edf"}
    return {"data": data.astype(np.float32), "hdr": header | source, "chans": chans, **fields}


def write_mat(path: Path, version: str = "v7", *, compress: bool = True, **variables: Any) -> Path:
    """A MAT file whose variables may hold tables. A dict is a struct."""

    def converted(value: Any) -> Any:
        if isinstance(value, np.ndarray) and value.dtype.names:
            result = value.copy()
            for name in value.dtype.names:
                for place in np.ndindex(value.shape):
                    result[name][place] = converted(value[name][place])
            return result
        if isinstance(value, str):
            return np.array([value])
        if not isinstance(value, dict):
            return value
        struct = np.empty((1, 1), [(name, "O") for name in value])
        for name, item in value.items():
            struct[name][0, 0] = converted(item)
        return struct

    content = {name: converted(value) for name, value in variables.items()}
    with warnings.catch_warnings(action="ignore"):
        import_matio().save_to_mat(str(path), content, version=version, do_compression=compress)
    return path
