"""Simulated EEGLAB datasets."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from xneuro.synthetic.matlab import Version, write_mat

# Each electrode's angle from the vertex, and its angle from the nose towards the left ear.
_MONTAGE = {"Fz": (45, 0), "C3": (45, 90), "Cz": (0, 0), "C4": (45, -90), "Pz": (45, 180)}
_MONTAGE |= {"O1": (90, 162), "O2": (90, -162)}


def write_set(
    path: str | os.PathLike[str],
    samples: NDArray[Any],
    rate: float,
    *,
    events: Sequence[Mapping[str, Any]] = (),
    storage: Literal["fdt", "dat", "embedded"] = "fdt",
    flat: bool = False,
    version: Version = "6",
    **fields: Any,
) -> Path:
    """Write samples of `(time, channel)` or `(trial, time, channel)`. `fields` override any."""
    path = Path(path)
    channels, points, trials = (*samples.shape[::-1], 1)[:3]
    data: Any = samples.T
    if storage != "embedded":
        rows = samples.reshape(-1, channels).astype("<f4")
        data = path.with_suffix(f".{storage}").name
        (rows if storage == "fdt" else rows.T).tofile(path.with_name(data))
    dataset = {
        "setname": path.stem,
        "nbchan": channels,
        "trials": trials,
        "pnts": points,
        "srate": rate,
        "xmin": 0,
        "data": data,
        "chanlocs": [{"labels": f"E{number}"} for number in range(1, channels + 1)],
        "event": list(events) or None,
        "ref": "common",
    } | fields
    return write_mat(path, dataset if flat else {"EEG": dataset}, version)


def eeglab_dataset(
    folder: str | os.PathLike[str], name: str = "oddball", *, seconds: float = 60, seed: int = 0
) -> Path:
    """Write a simulated oddball experiment as `<name>.set` and `<name>.fdt`.

    Seven electrodes at 250 Hz carry noise and occipital alpha. There is a `standard` or a `target`
    event each second, and each target is followed by a parietal P300.

    Parameters
    ----------
    folder : path
        Where to write. It is created if need be.
    name : str
        The stem of the files' names.
    seconds : float
        The length of the recording.
    seed : int
        The same seed gives the same samples.

    Returns
    -------
    pathlib.Path
        The `.set` file.
    """
    rng, rate = np.random.default_rng(seed), 250
    if not seconds * rate >= 1:
        raise ValueError(f"seconds must be positive, not {seconds}")
    time = np.arange(round(seconds * rate)) / rate
    samples = rng.normal(0, 5, (len(time), len(_MONTAGE)))
    samples += np.outer(np.sin(2 * np.pi * 10.3 * time), [1, 2, 2, 2, 5, 12, 12])
    p300 = np.outer(
        np.exp(-(((np.arange(rate) / rate - 0.35) / 0.08) ** 2)), [4, 6, 9, 6, 12, 4, 4]
    )
    events = []
    for start in range(rate, len(time) - rate, rate):
        target = start == rate or rng.random() < 0.2
        samples[start : start + rate] += target * p300
        events.append({"type": "target" if target else "standard", "latency": start + 1})
    chanlocs = []
    for label, angles in _MONTAGE.items():
        down, around = np.radians(angles)
        across = 85 * np.sin(down)
        place = {"X": across * np.cos(around), "Y": across * np.sin(around), "Z": 85 * np.cos(down)}
        chanlocs.append({"labels": label, "type": "EEG", **place})
    Path(folder).mkdir(parents=True, exist_ok=True)
    return write_set(Path(folder) / f"{name}.set", samples, rate, events=events, chanlocs=chanlocs)
