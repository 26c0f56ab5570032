"""What the fields of a `.set` say about its samples and channels."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from xneuro.core.errors import FormatError, warn
from xneuro.core.files import limits
from xneuro.core.files.reading import File
from xneuro.core.model.readers import Reader
from xneuro.core.model.recording import Variable, in_memory
from xneuro.formats.eeglab.fields import load_inner_field, open_fields
from xneuro.parsers import matlab
from xneuro.parsers.matlab import Node, PagedFile, as_number, as_text
from xneuro.parsers.matlab.chanlocs import list_unread_fields

_COUNTS = ("nbchan", "pnts", "trials")
_SHOWN = (*_COUNTS, "srate", "xmin", "xmax", "ref", "condition", "session", "run")
# Free text and paths often hold a name, and `group` a diagnosis.
_IDENTIFYING = ("setname", "subject", "group", "comments", "history", "filename", "filepath")
_READ_ELSEWHERE: tuple[str, ...] = ("data", "datfile", "times", "event")
_READ_ELSEWHERE += ("icaweights", "icasphere", "icawinv", "icachansind")
_PARTLY_READ = {"chaninfo": "nosedir", "etc": "T0"}


@dataclass(frozen=True)
class EeglabHeader:
    """The shape, timing and channels of a dataset."""

    file: File
    points: int
    """Samples in each trial."""
    trials: int
    rate: float
    first_time: float
    channels: dict[str, Variable]
    data: Reader | str
    """The embedded samples, or the name of the file that holds them."""
    has_events: bool
    has_ica: bool
    attrs: dict[str, Any]

    @property
    def channel_names(self) -> list[str]:
        return in_memory(self.channels["channel"]).values.tolist()

    @property
    def start(self) -> tuple[float, int]:
        """`first_time` as seconds plus whole samples, which puts a sample at exactly 0."""
        samples = self.first_time * self.rate
        if abs(samples - round(samples)) < 1e-6:
            return 0.0, round(samples)
        return self.first_time, 0


def read_header(pages: PagedFile, identifying: bool) -> EeglabHeader:
    """Read the fields that describe the samples, and refuse impossible ones."""
    file = pages.source
    with open_fields(pages) as fields:
        rate = as_number(fields.get("srate"))
        if not 1e-9 < rate < 1e12:
            raise FormatError(f"{file}: srate is {rate}, but it must be a positive number")
        first_time = 0.0
        if _is_filled(fields, "xmin"):
            first_time = as_number(fields["xmin"])
        if not abs(first_time * rate) < 2**48:
            raise FormatError(f"{file}: xmin is {first_time}, but it must be a time in seconds")
        data, (channels, points, trials) = _find_samples(fields, file)
        limits.require_at_most(channels, limits.CHANNELS, "the number of channels", file)
        nose = as_text(load_inner_field(fields, "chaninfo", "nosedir")).upper() or "+X"
        return EeglabHeader(
            file=file,
            points=points,
            trials=trials,
            rate=rate,
            first_time=first_time,
            channels=matlab.channel_locations(fields.get("chanlocs"), channels, "uV", nose),
            data=data,
            has_events=_is_filled(fields, "event"),
            has_ica=_is_filled(fields, "icaweights"),
            attrs=_read_attrs(fields, identifying),
        )


def _is_filled(fields: Mapping[str, Node], name: str) -> bool:
    return name in fields and fields[name].size > 0


def _find_samples(fields: Mapping[str, Node], file: File) -> tuple[Reader | str, tuple[int, ...]]:
    """The samples or their file's name, and the numbers of channels, points and trials."""
    stated = tuple(as_number(fields.get(name, 1)) for name in _COUNTS)
    data = fields.get("data")
    if data is not None and data.kind != "char" and data.size:
        return _read_embedded(data, stated, file)
    for name, count in zip(_COUNTS, stated, strict=True):
        if not (1 <= count < 2**48 and count.is_integer()):
            raise FormatError(f"{file}: {name} is {count:g}, so the dataset is empty or damaged")
    file_name = as_text(data) or as_text(fields.get("datfile"))
    return file_name, tuple(map(int, stated))


def _read_embedded(
    data: Node, stated: tuple[float, ...], file: File
) -> tuple[Reader, tuple[int, ...]]:
    """A reader of the samples inside the `.set`, and their counts, checked against `stated`."""
    if math.prod(data.shape[2:]) > 1:
        reader = data.reader(2, 1, 0)
        trials, points, channels = reader.shape
    else:
        reader = data.reader(1, 0)
        points, channels = reader.shape
        trials = 1

    stated_channels, stated_points, stated_trials = stated
    are_whole = all(count >= 1 and count.is_integer() for count in stated)
    # EEGLAB also accepts trials that are stored end to end.
    end_to_end = (stated_channels, stated_points * stated_trials, 1)
    if are_whole and (channels, points, trials) == end_to_end:
        return reader, tuple(map(int, stated))
    if channels != points and (channels, points) == (stated_points, stated_channels):
        raise FormatError(
            f"{file}: data is samples x channels, but must be channels x samples. Transpose it"
        )
    if (channels, points, trials) != stated:
        warn(
            f"{file}: nbchan, pnts and trials are {', '.join(f'{n:g}' for n in stated)}, but data "
            f"is {channels} x {points} x {trials}. The shape of data is used."
        )
    return reader, (channels, points, trials)


def _read_attrs(fields: Mapping[str, Node], identifying: bool) -> dict[str, Any]:
    """The attributes `header`, and `start_time` and `unread_fields` where they apply."""
    names = list(_SHOWN)
    if identifying:
        names += _IDENTIFYING
    header: dict[str, Any] = {}
    for name in names:
        if _is_filled(fields, name):
            header[name] = fields[name].load()
            if not math.isfinite(as_number(header[name])):
                header[name] = as_text(header[name])
    if nose := as_text(load_inner_field(fields, "chaninfo", "nosedir")):
        header["nosedir"] = nose

    attrs: dict[str, Any] = {"header": header}
    if start := matlab.date_vector(load_inner_field(fields, "etc", "T0")):
        attrs["start_time"] = start
    if unread := _list_unread_fields(fields):
        attrs["unread_fields"] = unread
    return attrs


def _list_unread_fields(fields: Mapping[str, Node]) -> list[str]:
    """The fields that hold something and are not read. Of a struct that is partly read, its own."""
    unread = []
    for name, node in fields.items():
        if not node.size or name in (*_SHOWN, *_IDENTIFYING, *_READ_ELSEWHERE):
            continue
        if name == "chanlocs":
            unread += [f"{name}.{field}" for field in list_unread_fields(node)]
        elif name in _PARTLY_READ and node.fields:
            unread += [f"{name}.{field}" for field in node.fields if field != _PARTLY_READ[name]]
        else:
            unread.append(name)
    return sorted(unread)
