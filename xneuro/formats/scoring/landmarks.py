"""A night's start, lights off and lights on."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from xneuro.formats.scoring.clocks import DAY, format_clock, since

LIGHTS = ("lights_off", "lights_on")

_PATTERNS = {
    "start": r"start(of)?recording|recordingstart(s|ed)?",
    "lights_off": r"lights?(off|out)",
    "lights_on": r"lights?on",
}


def landmark(label: str) -> str | None:
    """`start`, `lights_off` or `lights_on`, if the label marks one of them."""
    # BrainVision puts a marker's type in front, and some EDF+ files a channel behind.
    word = re.sub(r"[\W\d_]", "", label.casefold().partition("@@")[0].rpartition("/")[2])
    return next((name for name, pattern in _PATTERNS.items() if re.fullmatch(pattern, word)), None)


def find_landmarks(labels: Iterable[str], times: Iterable[float]) -> dict[str, float]:
    """The first start and lights off, and the last lights on: lights also go on in mid-night."""
    found: dict[str, float] = {}
    for time, label in sorted(zip(times, labels, strict=True)):
        if (name := landmark(label)) and (name == "lights_on" or name not in found):
            found[name] = float(time)
    if found.get("lights_on", DAY) < found.get("lights_off", -DAY) and "lights_on" in found:
        del found["lights_on"]
    return found


def landmark_attrs(start: float | None, lights: Mapping[str, float]) -> dict[str, Any]:
    """The attributes for lights at some seconds from time zero, whose time of day is `start`."""
    attrs: dict[str, Any] = {name: float(lights[name]) for name in LIGHTS if name in lights}
    if start is None:
        return attrs
    clocks = {f"{name}_clock": format_clock(start + seconds) for name, seconds in attrs.items()}
    return {"start_clock": format_clock(start), **attrs, **clocks}


def attrs_from_clocks(clocks: Mapping[str, float], span: float) -> dict[str, Any]:
    """The same from times of day. Without a start, the lights have no place in seconds."""
    if "start" not in clocks:
        return {f"{name}_clock": format_clock(clock) for name, clock in clocks.items()}
    reach = {"lights_off": span, "lights_on": DAY}
    start = clocks["start"]
    lights = {name: since(clocks[name], start, reach[name]) for name in LIGHTS if name in clocks}
    return landmark_attrs(start, lights)
