"""Writing scores for other programs."""

import io
import os
import posixpath
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import warn
from xneuro.core.files.output import OutputFile
from xneuro.core.files.remote import raising_os_errors, without_secrets
from xneuro.core.model.stages import MOST_EPOCHS, UNSTAGED, USUAL_EPOCH, stage_code
from xneuro.ops.sleep.scored import Hypnogram, Scored, read_epochs
from xneuro.parsers.tables.clocks import format_clock, parse_clock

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
    length, the start, the lights, the scorer and the notes. The last two are only known if the
    scores were opened with `identifying=True`; otherwise a `DataWarning` says that they are lost.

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

    Examples
    --------
    >>> import xarray as xr, xneuro
    >>> stages = xr.DataArray([0, 1, 2, 5], dims="epoch")
    >>> xneuro.write_scores(stages, "memory://scores.txt", overwrite=True)
    >>> xneuro.open_dataset("memory://scores.txt").stage.values.tolist()
    [0, 1, 2, 5]
    """
    name = without_secrets(os.fspath(path))
    suffix = posixpath.splitext(name)[1].lower()
    if suffix not in (*_TEXT_SUFFIXES, ".mat"):
        raise ValueError(f"{name}: the name must end in {', '.join(_TEXT_SUFFIXES)} or .mat")
    if suffix == ".mat" and labels is not None:
        raise ValueError(
            "labels are for text files, and a .mat file holds danalyzer's codes. Leave out labels="
        )
    night = read_epochs(hypnogram)
    codes = _codes_from_time_zero(night)
    if suffix == ".mat":
        content = _as_sleepstages(codes, night, _sampling_rate(hypnogram))
        _warn_of_withheld_fields(night, name)
    else:
        content = _as_text(codes, labels or {})
        if night.epoch_length != USUAL_EPOCH:
            warn(
                f"{name}: text does not state its epochs of {night.epoch_length:g} s. "
                "Pass epoch_length= when you open it, or write a .mat file"
            )

    output = OutputFile(path, storage_options, overwrite=overwrite)
    with raising_os_errors(name), output.open() as stream:
        stream.write(content)


def _codes_from_time_zero(night: Scored) -> NDArray[np.int8]:
    """The codes, after as many unstaged epochs as lie between time zero and the first."""
    leading = round(night.first / night.epoch_length)
    if not 0 <= leading < MOST_EPOCHS:
        raise ValueError(
            f"Cannot write scores that start at {night.first:g} s: a score file starts at 0 s. "
            "Crop or shift them first."
        )
    moved = leading * night.epoch_length - night.first
    if abs(moved) > 0.01:
        warn(f"a file's epochs count from time zero, so these are moved by {moved:+g} s")
    return np.r_[np.full(leading, UNSTAGED, np.int8), night.codes]


def _as_text(codes: NDArray[np.int8], labels: Mapping[str | int, str | int]) -> bytes:
    """A label on each line."""
    names = dict(enumerate(_LABELS))
    names |= {stage_code(stage): str(label) for stage, label in labels.items()}
    for label in names.values():
        if not label.strip() or not label.isprintable():
            raise ValueError(f"the label {label!r} would not be read back as one line")
    return "".join(f"{names[code]}\n" for code in codes.tolist()).encode()


def _warn_of_withheld_fields(night: Scored, name: str) -> None:
    """Warn if the scores came from a file whose scorer or notes were not read."""
    withheld = night.attrs.get("header", {}).get("withheld", "").split()
    lost = [field for field in withheld if field not in night.attrs]
    if lost:
        warn(
            f"{name}: the {' and '.join(lost)} of the original file will be empty, because they "
            "were not read. To keep them, open the scores with identifying=True"
        )


def _sampling_rate(hypnogram: Any) -> float | None:
    """The highest rate among a night's signals, if it has any."""
    groups = getattr(hypnogram, "children", {}).values()
    rates = [group.attrs["sampling_rate"] for group in groups if "sampling_rate" in group.attrs]
    return max(rates, default=None)


def _clock_fields(attrs: Mapping[Any, Any]) -> dict[str, str]:
    """danalyzer's times of day for the start and the lights. Unknown ones are empty."""
    start = parse_clock(attrs.get("start_clock") or attrs.get("start_time") or "")
    if start is None and ("lights_off" in attrs or "lights_on" in attrs):
        # danalyzer needs only the difference, and takes midnight for a start that is not known.
        start = 0.0
    fields = {"recStart": "" if start is None else format_clock(start)}
    for field, name in (("lOff", "lights_off"), ("lOn", "lights_on")):
        fields[field] = attrs.get(f"{name}_clock", "")
        if name in attrs and start is not None:
            fields[field] = format_clock(start + attrs[name])
    return fields


def _as_sleepstages(codes: NDArray[np.int8], night: Scored, rate: float | None) -> bytes:
    """A MAT file with danalyzer's `sleepstages` struct."""
    from scipy.io import savemat

    attrs = night.attrs
    header = attrs.get("header", {})
    seconds = np.arange(len(codes)) * night.epoch_length
    rate = rate or header.get("srate")
    saved_rate: Any = np.empty((0, 0))
    first_samples = np.empty((0, 0))
    if rate:
        saved_rate = float(rate)
        first_samples = (np.rint(seconds * rate) + 1)[:, None]
    fields = {
        "srate": saved_rate,
        "win": float(night.epoch_length),
        **_clock_fields(attrs),
        "onsets": first_samples,
        "stageTime": seconds[None, :],
        "notes": str(header.get("notes", "")),
        "scorer": str(attrs.get("scorer", header.get("scorer", ""))),
    }
    stream = io.BytesIO()
    stages = codes.astype(np.float64)[:, None]
    savemat(stream, {"sleepstages": {"stages": stages, "hdr": fields}}, do_compression=True)
    return stream.getvalue()
