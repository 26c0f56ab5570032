"""The filter settings, which BrainVision Recorder writes as tables into the header's comment."""

import math
import re
from collections.abc import Iterator

from xneuro.formats.brainvision.sections import to_float

_TABLE_HEADING = re.compile(r"#\s.*Low Cutoff \[(s|Hz)\].*High Cutoff \[(s|Hz)\]", re.IGNORECASE)
_ROW = re.compile(r"(\d{1,6})\s+(.*)")
_CHANNEL_AND_RESOLUTION = re.compile(r"\s{2,}\d+\s+[\d.,e+-]+\s")
_CUTOFF = re.compile(r"[\d.,]+(e[+-]?\d+)?|DC|Off|NaN", re.IGNORECASE)


def read_prefiltering(comment: str, names: list[str]) -> list[str]:
    """Each channel's filters as EDF writes them, such as `HP:0.1Hz LP:250Hz`.

    Where there are both an amplifier's and a software filter, the stronger one is given.
    """
    highpasses = [0.0] * len(names)
    lowpasses = [math.inf] * len(names)
    for row, highpass, lowpass in _read_tables(comment, names):
        if highpass > 0:
            highpasses[row] = max(highpasses[row], highpass)
        if lowpass > 0:
            lowpasses[row] = min(lowpasses[row], lowpass)

    texts = []
    for highpass, lowpass in zip(highpasses, lowpasses, strict=True):
        settings = []
        if highpass > 0:
            settings.append(f"HP:{highpass:.10g}Hz")
        if lowpass < math.inf:
            settings.append(f"LP:{lowpass:.10g}Hz")
        texts.append(" ".join(settings))
    return texts


def _read_tables(comment: str, names: list[str]) -> Iterator[tuple[int, float, float]]:
    """Yield a channel's position, and its two cutoffs in Hz or NaN, for each row of each table."""
    rows_by_name = {name: row for row, name in enumerate(names)}
    heading = None
    channel_of: dict[str, int | None] = {}
    for line in map(str.strip, comment.split("\n")):
        match = _ROW.fullmatch(line)
        if heading is None or match is None:
            heading = _TABLE_HEADING.match(line[:256])
            continue
        number, cells = match.groups()
        if "name" in heading.string.lower():
            # The amplifier's table goes on with the name, the physical channel and the resolution.
            name, *rest = _CHANNEL_AND_RESOLUTION.split(cells[:256], maxsplit=1)
            cells = "".join(rest)
            channel_of[number] = rows_by_name.get(name)
        row = channel_of.get(number)
        cutoffs = [cell for cell in cells.split() if _CUTOFF.fullmatch(cell)]
        if row is not None and len(cutoffs) >= 2:
            yield row, _to_hertz(cutoffs[0], heading[1]), _to_hertz(cutoffs[1], heading[2])


def _to_hertz(cell: str, unit: str) -> float:
    """A cutoff that is given in Hz, or as a time constant in seconds."""
    value = to_float(cell)
    if unit.lower() == "s" and value > 0:
        return 1 / (math.tau * value)
    return value
