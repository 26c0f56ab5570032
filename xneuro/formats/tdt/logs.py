"""The RS4 streamer's logs, which tell where in time the samples of a SEV file lie."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from xneuro.core.errors import FormatError, warn
from xneuro.core.files.reading import File
from xneuro.formats.tdt.sidecars import read_lines

_NUMBER = r"\s*(\d{1,15})\b"


@dataclass(frozen=True)
class Log:
    """Samples are counted from 0 here, and from 1 in the file."""

    file: File
    firsts: NDArray[np.int64]
    """The first sample of each unbroken run."""
    stops: NDArray[np.int64]
    """The sample after the last, for each run that a gap ends."""
    stop: int | None

    def sizes(self, samples: int) -> NDArray[np.int64]:
        """How a file's samples are shared among the runs."""
        edges = np.r_[0, np.cumsum(self.stops - self.firsts[:-1])]
        logged = None if self.stop is None else int(edges[-1] + self.stop - self.firsts[-1])
        if logged is not None and abs(logged - samples) > 1:
            warn(
                f"{self.file}: it accounts for {logged:,} samples and the SEV files hold "
                f"{samples:,}. They are placed from the start on"
            )
        return np.diff(np.minimum(edges, samples), append=samples)


def find_logs(files: Iterable[File], store: str, others: Collection[str]) -> dict[int, File]:
    """A store's logs by hour. Its name may be in any letter case but that of `others`."""
    pattern = re.compile(rf"(?:.*_)?({re.escape(store)})(?:-(\d{{1,4}})h)?_log\.txt", re.I)
    logs = {}
    for file in files:
        match = pattern.fullmatch(file.name)
        if match and match[1] not in others:
            hour = int(match[2] or 0)
            logs[hour] = file
    return logs


def read_log(file: File) -> Log:
    """Parse a log: the first sample, each gap, and the last sample."""
    text = "\n".join(" ".join(line.split()) for line in read_lines(file)).lower()
    start = re.search(f"recording started at sample:{_NUMBER}", text)
    stops = re.findall(f"recording stopped at sample:{_NUMBER}", text)
    pairs = re.findall(f"last saved sample:{_NUMBER}, ?new saved sample:{_NUMBER}", text)
    unknown = "so gaps are not known and times may be early"
    if start is None or len(pairs) < text.count("gap detected"):
        raise FormatError(f"{file}: the log is cut short or is not from an RS4, {unknown}")
    gaps = np.array([[int(number) for number in pair] for pair in pairs], np.int64).reshape(-1, 2)
    firsts = np.r_[max(int(start[1]), 1), gaps[:, 1]] - 1
    if np.any(gaps[:, 0] < firsts[:-1]) or np.any(firsts[1:] < gaps[:, 0]):
        raise FormatError(f"{file}: the log's sample numbers do not increase, {unknown}")
    return Log(file, firsts, gaps[:, 0], int(stops[-1]) if stops else None)
