"""Finding a trial's files, and what its `.set` says about them."""

import math
import re
from datetime import datetime
from functools import cached_property
from typing import Any

from xneuro.core.errors import FormatError, warn
from xneuro.core.files.reading import File
from xneuro.core.files.sources import Source
from xneuro.core.files.text import decode_text
from xneuro.formats.axona.cut_names import find_owner
from xneuro.formats.axona.header import Header, read_head

_DATA_EXTENSION = r"set|pos|bin|inp|stm|(?:eeg|egf|eg)\d{0,3}|[1-9]\d?"
_SLOT = {"eeg": r"ee?g(\d*)", "egf": r"egf(\d*)"}
_UNKNOWN_LAYOUTS = ("spk", "epp", "epw", "log")
# What to ask a web server for if it does not list the folder.
_LIKELY_EXTENSIONS = (
    *("set", "pos", "bin", "inp", "stm", "eeg", "egf"),
    *(str(number) for number in range(1, 33)),
    *(f"{kind}{slot}" for kind in ("eeg", "egf") for slot in range(2, 65)),
)
_GROUP_OF = {"pos": "position", "bin": "raw", "inp": "inputs", "stm": "stimulation"}
# A key that only one kind of file has, and that kind's extension.
_TELLTALE_KEYS = {
    "spike_format": "1",
    "num_spikes": "1",
    "pos_format": "pos",
    "num_EGF_samples": "egf",
    "num_EEG_samples": "eeg",
    "bytes_per_type": "inp",
    "num_inp_samples": "inp",
    "num_stm_samples": "stm",
    "data_format": "stm",
}
_CRITICAL_KEYS = ("gain_ch", "EEG_ch", "ADC_", "rawRate", "lightBearing", "stim_pwidth")
_LOGIN_KEYS = ("updateproxy", "updateproxyid", "updateproxypw")
_PERSONAL_KEYS = ("experimenter",)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


def extension_by_content(file: File) -> str | None:
    """The extension that a file's first bytes call for, or None if they are not Axona's."""
    head = file.head(2**10)
    if head[:4] in (b"ADU1", b"ADU2"):
        return "bin"
    text = decode_text(head, "latin-1").lstrip()
    if re.match(r"trial_date\s", text):
        header = Header(head)
        return next((kind for key, kind in _TELLTALE_KEYS.items() if key in header), "set")
    if text.startswith(("n_clusters:", "Exact_cut_for:")):
        return "cut"
    if re.search(r"\.clu\.\d+$", file.name, re.I) and re.fullmatch(r"[\d\s]+", text):
        return "clu"
    return None


class Trial:
    """The files that share the named file's stem."""

    def __init__(self, source: Source, identifying: bool) -> None:
        self.folder = source.folder
        self._identifying = identifying
        self.named = source.require_file("a file of one trial")
        self.named_kind = self._kind_of_named()
        self.named_clusters: int | None = None
        """The tetrode that the named file belongs to, if it is a cut or a clu."""
        if self.named_kind in ("cut", "clu"):
            self.stem, self.named_clusters = self._stem_of_clusters()
        else:
            self.stem = self.named.stem

        # Only its extension tells a file's tetrode or slot, so a renamed one must stand alone.
        alone = self.named_kind in ("1", "eeg", "egf") and self.named.suffix[1:] != self.named_kind
        self.listing: list[File] = []
        if not alone:
            likely = (f"{self.stem}.{extension}" for extension in _LIKELY_EXTENSIONS)
            self.listing = self.folder.files(likely)
        self.files: dict[str, File] = {}
        """The data files, by extension in lower case."""
        # Where names differ only in case, the named file's own spelling comes last and wins.
        for file in sorted(self.listing, key=lambda file: file.stem == self.stem):
            extension = file.suffix[1:]
            has_our_stem = file.stem.casefold() == self.stem.casefold()
            is_named = file.name == self.named.name
            if has_our_stem and not is_named and re.fullmatch(_DATA_EXTENSION, extension):
                self.files[extension] = file
        if self.named_clusters is None:
            self.files[self.named_kind] = self.named

    def _kind_of_named(self) -> str:
        """The extension that the named file has, or would have if it was not renamed."""
        by_content = extension_by_content(self.named)
        by_name = self.named.suffix[1:]
        if by_content is None:
            if not self.named.size:
                raise FormatError(f"{self.named}: the file is empty")
            raise FormatError(f"{self.named}: the file does not begin as Axona's files do")
        if by_content in ("cut", "clu", "bin"):
            return by_content
        if by_name in _UNKNOWN_LAYOUTS:
            raise FormatError(f"{self.named}: the layout of .{by_name} files is not known")
        if re.fullmatch(_DATA_EXTENSION, by_name):
            return by_name
        return by_content

    def _stem_of_clusters(self) -> tuple[str, int]:
        """The trial and tetrode of a name such as `<stem>mf_2.cut`, whose suffix can be any."""
        name = self.named.name
        stems = {
            file.stem
            for file in self.folder.files()
            if re.fullmatch(_DATA_EXTENSION, file.suffix[1:]) and file.name != name
        }
        return find_owner(self.named, self.named_kind, self.folder, stems)

    @property
    def default(self) -> str | None:
        """The group of the named file."""
        kind = self.named_kind
        if self.named_clusters is not None or kind.isdigit():
            return f"tetrode_{self.named_clusters or kind}"
        for lfp_group, pattern in _SLOT.items():
            if re.fullmatch(pattern, kind):
                return lfp_group
        return _GROUP_OF.get(kind)

    def tetrodes(self) -> list[int]:
        """The numbers of the tetrodes that have a file."""
        return sorted(int(extension) for extension in self.files if extension.isdigit())

    def slots(self, kind: str) -> dict[int, File]:
        """The `eeg` or the `egf` files by slot. `.eeg` is slot 1 and `.eeg2` is slot 2."""
        slots = {}
        for extension, file in self.files.items():
            match = re.fullmatch(_SLOT[kind], extension)
            if match:
                slots[int(match[1] or 1)] = file
        return dict(sorted(slots.items()))

    def unread(self) -> list[str]:
        """The names of the trial's files whose layout is not known."""
        names = {f"{self.stem}.{extension}".casefold() for extension in _UNKNOWN_LAYOUTS}
        return [file.name for file in self.listing if file.name.casefold() in names]

    @cached_property
    def settings(self) -> Header | None:
        """The `.set`, if there is one and it is Axona's."""
        file = self.files.get("set")
        if file is None or extension_by_content(file) != "set":
            return None
        header, _ = read_head(file)
        last = list(header)[-1]
        tail = file.read(file.size - 4, file.size)
        has_line_end = re.search(rb"[\r\n][\0\x1a]*\Z", tail)
        if not has_line_end and last.startswith(_CRITICAL_KEYS):
            # A number that is cut short is still a number, and would scale everything wrongly.
            warn(f"{file}: the last line, {last}, may be cut short and is left out")
            return Header(list(header.items())[:-1])
        return header

    @cached_property
    def header(self) -> Header:
        """The header that speaks for the whole trial."""
        if self.settings is not None:
            return self.settings
        file: File | None = self.named
        if self.named_kind in ("bin", "cut", "clu"):  # These have no header.
            others = (file for kind, file in self.files.items() if kind not in ("bin", "set"))
            file = next(others, None)
        if file is None or not extension_by_content(file):
            return Header()
        header, _ = read_head(file)
        return header

    def setting(self, key: str) -> float:
        """A number from the `.set`, or NaN."""
        value = (self.settings or Header()).number(key, default=math.nan)
        if not math.isfinite(value):
            return math.nan
        return value

    def duration(self, header: Header) -> float:
        """The seconds that the trial ran, by a data file's header or else by the `.set`, or NaN."""
        own = header.number("duration", default=math.nan)
        if own > 0:
            return own
        return self.setting("duration")

    def attrs(self, header: Header) -> dict[str, Any]:
        """`start_time`, and `header` without the keys that are private."""
        hidden = set(_LOGIN_KEYS)
        if not self._identifying:
            hidden.update(_PERSONAL_KEYS)
        attrs: dict[str, Any] = {}
        if self._start_time:
            attrs["start_time"] = self._start_time
        attrs["header"] = {key: text for key, text in header.items() if key.lower() not in hidden}
        return attrs

    @cached_property
    def _start_time(self) -> str | None:
        """The trial's start in ISO format, or None if the header does not give it."""
        date = self.header.get("trial_date", "")
        time = self.header.get("trial_time", "")
        text = f"{date} {time}".strip()
        start = _parse_start(text)
        if start is not None:
            return start.isoformat()
        if text:
            warn(f"{self.named}: {text!r} is not a date and time, so start_time is left out.")
        return None


def _parse_start(text: str) -> datetime | None:
    """The moment in text such as `Monday, 4 Mar 2024 10:00:00`, in any locale."""
    parts = re.search(r"(\d\d?) +([a-z]{3})[a-z]* +(\d{4}) +(\d\d?):(\d\d):(\d\d)$", text, re.I)
    if parts is None:
        return None
    day, month_name, year, hour, minute, second = parts.groups()
    try:
        month = _MONTHS.index(month_name.lower()) + 1
        return datetime(int(year), month, int(day), int(hour), int(minute), int(second))
    except ValueError:
        return None
