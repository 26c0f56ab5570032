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
from xneuro.core.model.recording import Values, Variable
from xneuro.core.model.scaling import Scale
from xneuro.formats.brainvision.filters import read_prefiltering
from xneuro.formats.brainvision.sections import Sections, fold_title, split_fields, to_float

COMMON = "Common Infos"

_IDEAL_HEAD_MM = 95.0
"""The radius that a stated radius of 1 stands for. It is the one that MNE uses."""
_DEFAULT_UNIT = "\N{MICRO SIGN}V"
_LAYOUT_SECTIONS = ("commoninfos", "binaryinfos", "asciiinfos")
_CHANNEL_KEY = re.compile(r"ch(\d{1,9})", re.I)
_IDENTIFYING_LINE = re.compile(
    r"\bS/?N\b|serial|\b(subject|patient|participant|birth|born|dob|diagnos)|name *[:=]", re.I
)


class BrainVisionHeader(Sections):
    """A header file. Making one reads it, and refuses one that lacks the rate or a channel."""

    def __init__(self, file: File, encoding: str | None = None) -> None:
        super().__init__(file, "header", encoding)
        self.choice(COMMON, "DataType", ("TIMEDOMAIN",), "TIMEDOMAIN")
        interval = self.text(COMMON, "SamplingInterval")
        is_cut = self.unended_key.lower() == "samplinginterval"
        if is_cut or not 1e-6 < to_float(interval) < 1e15:
            raise FormatError(
                f"{file}: SamplingInterval is {interval or 'missing'}. The header is cut short or "
                "damaged"
            )
        self.rate = 1e6 / to_float(interval)
        self._channels = self._read_channel_fields()
        names = [fields[0] or str(number) for number, fields in enumerate(self._channels, 1)]
        self.names = unique_names(names)

    @property
    def extra_columns(self) -> int:
        """V-Amp's signed files store one more value than they have channels."""
        is_signed = "v-amp" in self.first_line.lower() and bool(self.section("Signature"))
        return int(is_signed or self.file.suffix == ".ahdr")

    def describe_channels(self) -> tuple[dict[str, Variable], Scale]:
        """The coordinates along `channel`, and the scale."""
        references, gains, units = [], [], []
        for name, fields in zip(self.names, self._channels, strict=True):
            _, reference, resolution, unit, *_ = [*fields, "", "", ""]
            gain = to_float(resolution or "1")
            # A bare decimal comma splits `0,1` into a resolution of 0 and a unit of 1.
            if not 0 < abs(gain) < 1e100 or unit.isdigit():
                raise FormatError(
                    f"{self.file}: the resolution and unit of {name!r} are '{resolution},{unit}'. "
                    "The resolution must be a number other than 0, with a decimal point"
                )
            references.append(reference)
            gains.append(gain)
            units.append(repair_micro_sign(unit, self.encoding) or _DEFAULT_UNIT)

        coords = kinds.channel_coords(self.names, units, reference=references)
        coords |= code_channel_marks(coords)
        prefiltering = read_prefiltering(self.comment, self.names)
        if any(prefiltering):
            coords["prefiltering"] = Values("channel", kinds.strings(prefiltering))
        return coords | self._read_positions(), Scale.of(gains)

    def show_sections(self, identifying: bool) -> dict[str, Any]:
        """The `header` attribute. Users' sections and some comment lines may identify a person."""
        shown: dict[str, Any] = {}
        for title, rows in self.entries.items():
            is_users = "userinfos" in fold_title(title)
            if fold_title(title) in _LAYOUT_SECTIONS or (identifying and is_users):
                shown[title] = dict(rows)
        lines = self.comment.split("\n")
        if not identifying:
            lines = [line for line in lines if not _IDENTIFYING_LINE.search(line)]
        if comment := "\n".join(lines):
            shown["Comment"] = comment
        return shown

    def list_unread_sections(self, identifying: bool) -> list[str]:
        """The sections that hold something and are neither read nor shown."""
        shown = map(fold_title, self.show_sections(identifying))
        return self.list_filled(other_than=(*shown, "channelinfos", "coordinates"))

    def _read_by_channel(self, section: str) -> dict[int, list[str]]:
        """The fields of each key such as `Ch7` in a section, by the channel's number."""
        rows: dict[int, list[str]] = {}
        for key, value in self.section(section):
            if match := _CHANNEL_KEY.fullmatch(key):
                fields = [field.strip() for field in split_fields(value)]
                if rows.setdefault(int(match[1]), fields) != fields:
                    raise FormatError(
                        f"{self.file}: [{section}] gives {key} twice. Remove one of them"
                    )
        return rows

    def _read_channel_fields(self) -> list[list[str]]:
        """The name, reference, resolution and unit of each channel, as far as they are given."""
        count = self.count(COMMON, "NumberOfChannels")
        rows = self._read_by_channel("Channel Infos")
        limits.require_at_most(count, limits.CHANNELS, "NumberOfChannels", self.file)
        if not count:
            raise FormatError(
                f"{self.file}: NumberOfChannels is missing or 0. The header is cut short or damaged"
            )
        numbers = range(1, count + 1)
        if missing := [number for number in numbers if number not in rows]:
            raise FormatError(
                f"{self.file}: NumberOfChannels is {count}, but [Channel Infos] has no "
                f"Ch{missing[0]}. The header is cut short or damaged"
            )
        if len(rows) > count:
            warn(
                f"{self.file}: {len(rows)} channels are listed, but NumberOfChannels is {count}. "
                f"The data is read as having the first {count}."
            )
        channels = [rows[number] for number in numbers]
        if self.unended_key.lower() == f"ch{count}" and not self.section("Coordinates"):
            self._check_last_channel(channels)
        return channels

    def _check_last_channel(self, channels: list[list[str]]) -> None:
        """The file ends in the last channel's line. A cut there leaves another number or unit."""
        *others, last = channels
        if others and len(last) < min(map(len, others)):
            raise FormatError(f"{self.file}: the header is cut short in the last channel's line")
        has_a_known_scale = any(last[2:] == fields[2:] for fields in others)
        if not has_a_known_scale:
            warn(
                f"{self.file}: the last channel's line has no end, so its scale may be cut short. "
                "Check that line."
            )

    def _read_positions(self) -> dict[str, Variable]:
        """The electrodes' positions, if the file has any. A radius of 0 means unknown: NaN."""
        polar = np.full((len(self.names), 3), np.nan)
        for number, fields in self._read_by_channel("Coordinates").items():
            if 1 <= number <= len(polar) and len(fields) >= 3 and to_float(fields[0]) > 0:
                polar[number - 1] = [to_float(field) for field in fields[:3]]
        if np.isnan(polar).all():
            return {}

        radius = polar[:, 0]
        theta, phi = np.radians(polar[:, 1:].T)
        x = radius * np.sin(theta) * np.cos(phi)
        y = radius * np.sin(theta) * np.sin(phi)
        z = radius * np.cos(theta)
        to_millimetres = np.where(radius == 1, _IDEAL_HEAD_MM, 1)
        return {
            "x": Values("channel", x, {"long_name": "position towards the right ear"}),
            "y": Values("channel", y, {"long_name": "position towards the nose"}),
            "z": Values("channel", z, {"long_name": "position towards the vertex"}),
            **head_coords(np.c_[x, y, z] * to_millimetres[:, None], "+Y"),
        }
