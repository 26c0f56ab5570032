"""`.info`: the settings beside an `.easy`, in the dialects of NIC 1 and 2."""

import re
from dataclasses import dataclass, field
from typing import Any

from xneuro.core.files import limits
from xneuro.core.files.reading import File
from xneuro.core.files.text import decode_text, split_lines

_IDENTIFYING = ("device mac", "device id", "sdcard filename", "user notes")
_CHANNEL = re.compile(r"channel (\d{1,4})", re.I)
_TRIGGER = re.compile(r"\s*(\d{1,10})(?:\s+(.*))?")


@dataclass
class Info:
    """What an `.info` says. `montage` is by channel number, and `triggers` by marker code."""

    settings: dict[str, str] = field(default_factory=dict)
    montage: dict[int, str] = field(default_factory=dict)
    triggers: dict[int, str] = field(default_factory=dict)

    def number(self, key: str) -> int | None:
        """The whole number that a setting begins with. Blanks and case in `key` do not matter."""
        wanted = _normalise_key(key)
        for name, value in self.settings.items():
            if _normalise_key(name) != wanted:
                continue
            match = re.match(r"\d{1,18}", value)
            if match:
                return int(match[0])
        return None

    def header(self, identifying: bool) -> dict[str, Any]:
        """The settings. Those that identify a person or a device are kept only on request."""
        if identifying:
            return dict(self.settings)
        return {key: text for key, text in self.settings.items() if key.lower() not in _IDENTIFYING}


def _normalise_key(key: str) -> str:
    return key.replace(" ", "").lower()


def read_info(file: File) -> Info:
    """Parse an `.info`: lines of `key: value`, in sections that a line `title:` opens."""
    lines = split_lines(decode_text(file.read_all(limits.HEADER_BYTES)))
    info = Info()
    section = ""
    channel = None
    for number, line in enumerate(lines):
        # A MAC address has colons of its own.
        key, colon, value = (text.strip() for text in line.partition(":"))
        if key.lower() == "user notes":
            info.settings[key] = "\n".join([value, *lines[number + 1 :]]).strip()
            break
        if section == "trigger information" and (trigger := _TRIGGER.fullmatch(line)):
            info.triggers[int(trigger[1])] = (trigger[2] or "").strip()
        elif match := _CHANNEL.fullmatch(key):
            channel = int(match[1])
            info.montage[channel] = info.montage.get(channel) or value
        elif channel is not None and key.lower() == "position":
            # Starstim names each electrode on a line of its own.
            info.montage[channel] = info.montage[channel] or value
        elif colon and not value:
            section = key.lower()
            channel = None
        elif colon:
            of_channel = channel is not None and (line[0].isspace() or key.lower() == "type")
            if of_channel:
                key = f"Channel {channel} {key}"
            info.settings[key] = value
    return info
