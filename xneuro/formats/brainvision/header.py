"""What a `.vhdr` says of the rate and the channels."""

import re
from typing import Any

import numpy as np

from xneuro.core.errors import FormatError, warn
from xneuro.core.files import limits
from xneuro.core.files.reading import File
from xneuro.core.files.text import unique_names
from xneuro.core.model import kinds
from xneuro.core.model.code_channels import code_channel_marks
from xneuro.core.model.electrodes import head_coords
from xneuro.core.model.micro_sign import repair_micro_sign
from xneuro.core.model.recording import Variable
from xneuro.core.model.scaling import Scale
from xneuro.formats.brainvision.filters import read_prefiltering
from xneuro.formats.brainvision.sections import Sections, folded, split_fields, to_float

COMMON = "Common Infos"

_IDEAL_HEAD_MM = 95.0
"""The radius that a stated radius of 1 stands for. It is the one that MNE uses."""
_PLAIN_SECTIONS = ("commoninfos", "binaryinfos", "asciiinfos")
_IDENTIFYING_LINE = re.compile(
    r"\bS/?N\b|serial|\b(subject|patient|participant|birth|born|dob|diagnos)|name *[:=]", re.I
)


class Header(Sections):
    """A header file."""

    def __init__(self, file: File, encoding: str | None = None) -> None:
        super().__init__(file, "header", encoding)
        self.choice(COMMON, "DataType", ("TIMEDOMAIN",), "TIMEDOMAIN")
        interval = self.text(COMMON, "SamplingInterval")
        if not 1e-6 < to_float(interval) < 1e15 or self.unended.lower() == "samplinginterval":
            raise FormatError(
                f"{file}: SamplingInterval is {interval or 'missing'}; the header is cut short or "
                "damaged"
            )
        self.rate = 1e6 / to_float(interval)
        self._channels = self._channel_fields()
        names = (fields[0] or str(n) for n, fields in enumerate(self._channels, 1))
        self.names = unique_names(names)

    @property
    def extra_columns(self) -> int:
        """V-Amp's signed files store one more value than they have channels."""
        signed = "v-amp" in self.first_line.lower() and bool(self.section("Signature"))
        return int(signed or self.file.suffix == ".ahdr")

    def channels(self) -> tuple[dict[str, Variable], Scale]:
        """The coordinates along `channel`, and the scale."""
        rows = [[*fields, "", "", ""] for fields in self._channels]
        gains = [to_float(row[2] or "1") for row in rows]
        for name, row, gain in zip(self.names, rows, gains, strict=True):
            # A bare decimal comma splits `0,1` into a resolution of 0 and a unit of 1.
            if not 0 < abs(gain) < 1e100 or row[3].isdigit():
                raise FormatError(
                    f"{self.file}: the resolution and unit of {name!r} are {','.join(row[2:4])!r}; "
                    "the resolution must be a number other than 0, with a decimal point"
                )
        units = [repair_micro_sign(row[3], self.encoding) or "\N{MICRO SIGN}V" for row in rows]
        coords = kinds.channel_coords(self.names, units, reference=[row[1] for row in rows])
        coords |= code_channel_marks(coords)
        prefiltering = read_prefiltering(self.comment, self.names)
        if any(prefiltering):
            coords["prefiltering"] = ("channel", kinds.strings(prefiltering))
        return coords | self._positions(), Scale.of(gains)

    def attrs(self, identifying: bool) -> dict[str, Any]:
        """The sections. Those that users fill in, and the comment's serials, may identify."""
        shown: dict[str, Any] = {
            title: dict(rows)
            for title, rows in self.entries.items()
            if folded(title) in _PLAIN_SECTIONS or (identifying and "userinfos" in folded(title))
        }
        lines = self.comment.split("\n")
        comment = "\n".join(
            text for text in lines if identifying or not _IDENTIFYING_LINE.search(text)
        )
        return shown | ({"Comment": comment} if comment else {})

    def list_unread_sections(self, identifying: bool) -> list[str]:
        """The sections that hold something and are neither read nor shown."""
        read = (*_PLAIN_SECTIONS, "channelinfos", "coordinates")
        shown = self.attrs(identifying)
        filled = [title for title, rows in self.entries.items() if rows]
        return [title for title in filled if folded(title) not in read and title not in shown]

    def _numbered(self, section: str) -> dict[int, list[str]]:
        rows: dict[int, list[str]] = {}
        for key, value in self.section(section):
            if match := re.fullmatch(r"ch(\d{1,9})", key, re.I):
                fields = [field.strip() for field in split_fields(value)]
                if rows.setdefault(int(match[1]), fields) != fields:
                    raise FormatError(f"{self.file}: [{section}] gives {key} twice")
        return rows

    def _channel_fields(self) -> list[list[str]]:
        count, rows = self.count(COMMON, "NumberOfChannels"), self._numbered("Channel Infos")
        limits.require_at_most(count, limits.CHANNELS, "NumberOfChannels", self.file)
        if not count:
            raise FormatError(f"{self.file}: NumberOfChannels is missing or 0")
        if missing := [n for n in range(1, count + 1) if n not in rows]:
            raise FormatError(
                f"{self.file}: NumberOfChannels is {count}, but [Channel Infos] has no "
                f"Ch{missing[0]}; the header is cut short or damaged"
            )
        if len(rows) > count:
            warn(
                f"{self.file}: {len(rows)} channels are listed, but NumberOfChannels is {count}; "
                f"the data is read as having the first {count}"
            )
        channels = [rows[n] for n in range(1, count + 1)]
        if self.unended.lower() == f"ch{count}" and not self.section("Coordinates"):
            self._require_whole(channels)
        return channels

    def _require_whole(self, channels: list[list[str]]) -> None:
        """The file ends in the last channel's line, where a cut leaves another number or unit."""
        *others, last = channels
        if others and len(last) < min(map(len, others)):
            raise FormatError(f"{self.file}: the header is cut short in the last channel's line")
        if not any(last[2:] == fields[2:] for fields in others):
            warn(f"{self.file}: the last channel's line has no end, so its scale may be cut short")

    def _positions(self) -> dict[str, Variable]:
        """`x`, `y` and `z`, if the file has any. A radius of 0 means unknown, and gives NaN."""
        rows = self._numbered("Coordinates")
        polar = np.full((len(self.names), 3), np.nan)
        for number, fields in rows.items():
            if 1 <= number <= len(polar) and len(fields) >= 3 and to_float(fields[0]) > 0:
                polar[number - 1] = [to_float(field) for field in fields[:3]]
        if np.isnan(polar).all():
            return {}
        radius, (theta, phi) = polar[:, 0], np.radians(polar[:, 1:].T)
        across = radius * np.sin(theta)
        x, y, z = across * np.cos(phi), across * np.sin(phi), radius * np.cos(theta)
        millimetres = np.c_[x, y, z] * np.where(radius == 1, _IDEAL_HEAD_MM, 1)[:, None]
        return {
            "x": ("channel", x, {"long_name": "position towards the right ear"}),
            "y": ("channel", y, {"long_name": "position towards the nose"}),
            "z": ("channel", z, {"long_name": "position towards the vertex"}),
            **head_coords(millimetres, "+Y"),
        }
