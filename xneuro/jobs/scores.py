"""Writing scores for other programs."""

import io
import os
import posixpath
from collections.abc import Mapping
from typing import Any

import numpy as np
from fsspec.implementations.local import LocalFileSystem
from numpy.typing import NDArray

from xneuro.core.errors import warn
from xneuro.core.remote import plain_errors, without_secrets
from xneuro.core.sources import filesystem_of
from xneuro.core.stages import MOST_EPOCHS, UNSTAGED, USUAL_EPOCH, stage_code
from xneuro.formats.scoring.clocks import format_clock, parse_clock
from xneuro.ops.sleep.scored import Hypnogram, Scored, scored

_LABELS = ("wake", "N1", "N2", "N3", "N4", "REM", "MT", "?")
"""The spellings that danalyzer's import of Luna files knows. One other would spoil it."""

_TEXT_SUFFIXES = (".txt", ".csv", ".tsv", ".eannot")


def write_scores(
    hypnogram: Hypnogram,
    path: str | os.PathLike[str],
    *,
    labels: Mapping[str | int, str | int] | None = None,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Write scores as text, or as danalyzer's `sleepstages` file.

    Both hold every epoch from time zero on, so epochs that the hypnogram lacks are written as
    unstaged. Text holds nothing but a label on each line; the `.mat` file also has the epoch
    length, the start and the lights.

    Parameters
    ----------
    hypnogram
        A hypnogram, its `stage` variable, or a night that has one.
    path
        A path or an fsspec URL that ends in `.txt`, `.csv`, `.tsv`, `.eannot` or `.mat`.
    labels
        For text, other labels for some stages, such as `{"wake": "W", "REM": "R"}`. By default
        they are `wake`, `N1` to `N4`, `REM`, `MT` and `?`.
    overwrite
        Replace an existing file.
    storage_options
        Options of the filesystem, such as credentials.
    """
    name = without_secrets(os.fspath(path))
    suffix = posixpath.splitext(name)[1].lower()
    if suffix not in (*_TEXT_SUFFIXES, ".mat"):
        raise ValueError(f"{name}: the name must end in {', '.join(_TEXT_SUFFIXES)} or .mat")
    if suffix == ".mat" and labels is not None:
        raise ValueError("labels are for text; a .mat file holds danalyzer's codes")
    night = scored(hypnogram)
    codes = _from_zero(night)
    if suffix == ".mat":
        content = _sleepstages(codes, night, _sampling_rate(hypnogram))
    else:
        content = _text(codes, labels or {})
        if night.epoch_length != USUAL_EPOCH:
            warn(f"{name}: text does not state its epochs of {night.epoch_length:g} s")

    fs, place = filesystem_of(path, storage_options)
    if not overwrite and fs.exists(place):
        raise FileExistsError(f"{name} exists; pass overwrite=True to replace it")
    with plain_errors(name):
        exclusive = not overwrite and isinstance(fs, LocalFileSystem)
        fs.pipe_file(place, content, **({"mode": "create"} if exclusive else {}))


def _from_zero(night: Scored) -> NDArray[np.int8]:
    lead = round(night.first / night.epoch_length)
    if not 0 <= lead < MOST_EPOCHS:
        raise ValueError(f"the scores begin at {night.first:g} s, and a file's begin at 0")
    if abs(moved := lead * night.epoch_length - night.first) > 0.01:
        warn(f"a file's epochs count from time zero, so these are moved by {moved:+g} s")
    return np.r_[np.full(lead, UNSTAGED, np.int8), night.codes]


def _text(codes: NDArray[np.int8], labels: Mapping[str | int, str | int]) -> bytes:
    names = dict(enumerate(_LABELS)) | {stage_code(k): str(label) for k, label in labels.items()}
    for label in names.values():
        if not label.strip() or not label.isprintable():
            raise ValueError(f"the label {label!r} would not be read back as one line")
    return "".join(f"{names[code]}\n" for code in codes.tolist()).encode()


def _sampling_rate(hypnogram: Any) -> float | None:
    groups = getattr(hypnogram, "children", {}).values()
    rates = [group.attrs["sampling_rate"] for group in groups if "sampling_rate" in group.attrs]
    return max(rates, default=None)


def _sleepstages(codes: NDArray[np.int8], night: Scored, rate: float | None) -> bytes:
    from scipy.io import savemat

    attrs, empty = night.attrs, np.empty((0, 0))
    header = attrs.get("header", {})
    rate = rate or header.get("srate")
    seconds = np.arange(len(codes)) * night.epoch_length
    start = parse_clock(attrs.get("start_clock") or attrs.get("start_time") or "")
    if start is None and ("lights_off" in attrs or "lights_on" in attrs):
        # danalyzer needs only the difference, and takes midnight for a start that is not known.
        start = 0.0

    def clock(name: str) -> str:
        if name in attrs and start is not None:
            return format_clock(start + attrs[name])
        return attrs.get(f"{name}_clock", "")

    fields = {
        "srate": float(rate) if rate else empty,
        "win": float(night.epoch_length),
        "recStart": "" if start is None else format_clock(start),
        "lOff": clock("lights_off"),
        "lOn": clock("lights_on"),
        "onsets": (np.rint(seconds * rate) + 1)[:, None] if rate else empty,
        "stageTime": seconds[None, :],
        "notes": str(header.get("notes", "")),
        "scorer": str(attrs.get("scorer", header.get("scorer", ""))),
    }
    stream = io.BytesIO()
    stages = codes.astype(np.float64)[:, None]
    savemat(stream, {"sleepstages": {"stages": stages, "hdr": fields}}, do_compression=True)
    return stream.getvalue()
