"""The fields of a `.set`, whether in one struct or each a variable."""

import math
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from xneuro.core.errors import FormatError, warn
from xneuro.core.files import limits
from xneuro.core.files.reading import File
from xneuro.core.model.readers import Reader
from xneuro.core.model.recording import Variable
from xneuro.parsers import matlab
from xneuro.parsers.matlab import Node, PagedFile, as_number, as_text
from xneuro.parsers.matlab.chanlocs import list_unread_fields

_MARKS = {"nbchan", "pnts", "srate"}
_COUNTS = ("nbchan", "pnts", "trials")
_PLAIN = (*_COUNTS, "srate", "xmin", "xmax", "ref", "condition", "session", "run")
# Free text and paths often hold a name, and `group` a diagnosis.
_IDENTIFYING = ("setname", "subject", "group", "comments", "history", "filename", "filepath")
_READ_ELSEWHERE: tuple[str, ...] = ("data", "datfile", "times", "event")
_READ_ELSEWHERE += ("icaweights", "icasphere", "icawinv", "icachansind")
_PARTLY_READ = {"chaninfo": "nosedir", "etc": "T0"}


@dataclass(frozen=True)
class Header:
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
        names = self.channels["channel"]
        assert isinstance(names, tuple)
        return names[1].tolist()

    @property
    def start(self) -> tuple[float, int]:
        """`first_time` as seconds plus whole samples, which puts a sample at exactly 0."""
        samples = self.first_time * self.rate
        on_grid = abs(samples - round(samples)) < 1e-6
        return (0.0, round(samples)) if on_grid else (self.first_time, 0)


def holds_dataset(file: File) -> bool:
    variables = dict(matlab.outline(file))
    return any(_is_dataset(names) for names in (variables, *variables.values()))


def _is_dataset(names: Collection[str]) -> bool:
    return _MARKS.issubset(names) and ("data" in names or "trials" in names)


@contextmanager
def open_fields(pages: PagedFile) -> Iterator[Mapping[str, Node]]:
    with matlab.open_mat(pages) as variables:
        if _is_dataset(variables):
            yield variables
            return
        found = {name: node for name, node in variables.items() if _is_dataset(node.fields)}
        if not found:
            raise FormatError(f"{pages}: this MAT file holds no EEGLAB dataset")
        chosen = [found["EEG"]] if "EEG" in found else list(found.values())
        if (count := sum(node.size for node in chosen)) != 1 or len(chosen) > 1:
            raise FormatError(f"{pages}: there are {count} datasets; save each with pop_saveset")
        fields = chosen[0].members()
        # EEGLAB 4 kept the samples in a variable of their own.
        yield fields | ({"data": variables["EEGDATA"]} if "EEGDATA" in variables else {})


def read_header(pages: PagedFile, identifying: bool) -> Header:
    file = pages.source
    with open_fields(pages) as fields:
        rate = as_number(fields.get("srate"))
        if not 1e-9 < rate < 1e12:
            raise FormatError(f"{file}: srate is {rate}; it must be a positive number")
        first_time = as_number(fields["xmin"]) if "xmin" in fields and fields["xmin"].size else 0.0
        if not abs(first_time * rate) < 2**48:
            raise FormatError(f"{file}: xmin is {first_time}, which is no time in seconds")
        data, (channels, points, trials) = _data(fields, file)
        limits.require_at_most(channels, limits.CHANNELS, "the number of channels", file)
        nose = as_text(load_inner_field(fields, "chaninfo", "nosedir")).upper() or "+X"
        coords = matlab.channel_locations(fields.get("chanlocs"), channels, "uV", nose)
        has_ica = "icaweights" in fields and fields["icaweights"].size > 0
        has_events = "event" in fields and fields["event"].size > 0
        attrs = _attrs(fields, identifying)
    return Header(file, points, trials, rate, first_time, coords, data, has_events, has_ica, attrs)


def _data(fields: Mapping[str, Node], file: File) -> tuple[Reader | str, tuple[int, ...]]:
    """The samples or their file's name, and the numbers of channels, points and trials."""
    stated = tuple(as_number(fields.get(name, 1)) for name in _COUNTS)
    data = fields.get("data")
    if data is None or data.kind == "char" or not data.size:
        for name, count in zip(_COUNTS, stated, strict=True):
            if not (1 <= count < 2**48 and count.is_integer()):
                raise FormatError(f"{file}: {name} is {count:g}; the dataset is empty or damaged")
        return as_text(data) or as_text(fields.get("datfile")), tuple(map(int, stated))

    reader = data.reader(2, 1, 0) if math.prod(data.shape[2:]) > 1 else data.reader(1, 0)
    counts = (*reader.shape[::-1], 1)[:3]
    if counts[::2] == (stated[0], 1) and min(stated) >= 1 and counts[1] == stated[1] * stated[2]:
        # EEGLAB also accepts trials that are stored end to end.
        if stated[1].is_integer() and stated[2].is_integer():
            return reader, tuple(map(int, stated))
    elif counts[:2] == stated[1::-1] and counts[0] != counts[1]:
        raise FormatError(f"{file}: data is samples x channels, but must be channels x samples")
    if counts != stated:
        warn(
            f"{file}: nbchan, pnts and trials are {', '.join(f'{n:g}' for n in stated)}, but data "
            f"is {' x '.join(map(str, counts))}. Went by data"
        )
    return reader, counts


def _attrs(fields: Mapping[str, Node], identifying: bool) -> dict[str, Any]:
    header: dict[str, Any] = {}
    for name in (*_PLAIN, *(_IDENTIFYING if identifying else ())):
        if name in fields and fields[name].size:
            value = fields[name].load()
            header[name] = value if math.isfinite(as_number(value)) else as_text(value)
    if nose := as_text(load_inner_field(fields, "chaninfo", "nosedir")):
        header["nosedir"] = nose
    start = matlab.date_vector(load_inner_field(fields, "etc", "T0"))
    attrs: dict[str, Any] = {"header": header}
    if start:
        attrs["start_time"] = start
    if unread := _list_unread_fields(fields):
        attrs["unread_fields"] = unread
    return attrs


def _list_unread_fields(fields: Mapping[str, Node]) -> list[str]:
    """The fields that hold something and are not read. Of a struct that is partly read, its own."""
    unread = []
    for name, node in fields.items():
        if not node.size or name in (*_PLAIN, *_IDENTIFYING, *_READ_ELSEWHERE):
            continue
        if name == "chanlocs":
            unread += [f"{name}.{field}" for field in list_unread_fields(node)]
        elif name in _PARTLY_READ and node.fields:
            unread += [f"{name}.{field}" for field in node.fields if field != _PARTLY_READ[name]]
        else:
            unread.append(name)
    return sorted(unread)


def load_inner_field(fields: Mapping[str, Node], outer: str, name: str) -> Any:
    node = fields.get(outer)
    if node is None or node.size != 1 or name not in node.fields:
        return None
    return node.members()[name].load()
