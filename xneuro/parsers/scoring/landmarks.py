"""A night's start, lights off and lights on."""

import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

from xneuro.core.errors import warn
from xneuro.parsers.tables.clocks import DAY, EARLY, format_clock, seconds_since

LIGHTS = ("lights_off", "lights_on")

_PATTERNS = {
    "start": r"start(of)?recording|recordingstart(s|ed)?",
    "lights_off": r"lights?(off|out)",
    "lights_on": r"lights?on",
}


@lru_cache(maxsize=4096)
def landmark(label: str) -> str | None:
    """`start`, `lights_off` or `lights_on`, if the label marks one of them."""
    # BrainVision puts a marker's type in front, and some EDF+ files a channel behind.
    without_channel = label.casefold().partition("@@")[0]
    without_type = without_channel.rpartition("/")[2]
    word = re.sub(r"[\W\d_]", "", without_type)
    for name, pattern in _PATTERNS.items():
        if re.fullmatch(pattern, word):
            return name
    return None


def find_landmarks(labels: Iterable[str], times: Iterable[float]) -> dict[str, float]:
    """The first start and lights off, and the last lights on: lights also go on in mid-night."""
    found: dict[str, float] = {}
    for time, label in sorted(zip(times, labels, strict=True)):
        name = landmark(label)
        if name is not None and (name == "lights_on" or name not in found):
            found[name] = float(time)
    both_lights = all(name in found for name in LIGHTS)
    if both_lights and found["lights_on"] < found["lights_off"]:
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
    """The attributes for times of day. Without a start, the lights have no place in seconds."""
    if "start" not in clocks:
        return {f"{name}_clock": format_clock(clock) for name, clock in clocks.items()}
    reach = {"lights_off": span, "lights_on": DAY}
    start = clocks["start"]
    lights = {
        name: seconds_since(clocks[name], start, reach[name]) for name in LIGHTS if name in clocks
    }
    return landmark_attrs(start, lights)


def warn_if_lights_outside(
    lights: Mapping[str, Any], end: float, what: str, slack: float = EARLY
) -> None:
    """Warn of lights that do not fit something that lasts from time zero to `end`.

    Lights may go off `slack` seconds before it, and on `slack` seconds after it.
    """
    allowed = {"lights_off": (-slack, end), "lights_on": (0, end + slack)}
    outside = []
    for name, (earliest, latest) in allowed.items():
        if name in lights and not earliest <= lights[name] <= latest:
            outside.append(f"{name} is at {lights[name]:g} s")
    if outside:
        warn(
            f"{' and '.join(outside)}, outside {what} (0 to {end:g} s). Check the start and AM or "
            "PM. To correct them, pass start=, lights_off= or lights_on= to load_night"
        )
