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
    """The runs of samples in one log. They count from 0 here, and from 1 in the file."""

    file: File
    firsts: NDArray[np.int64]
    """The first sample of each unbroken run."""
    stops: NDArray[np.int64]
    """The sample after the last, for each run that a gap ends."""
    stop: int | None

    def sizes(self, samples: int) -> NDArray[np.int64]:
        """How many of a SEV file's `samples` belong to each run."""
        ended_sizes = self.stops - self.firsts[:-1]
        run_starts = np.r_[0, np.cumsum(ended_sizes)]
        if self.stop is not None:
            last_size = self.stop - self.firsts[-1]
            logged = int(run_starts[-1] + last_size)
            if abs(logged - samples) > 1:
                warn(
                    f"{self.file}: it accounts for {logged:,} samples and the SEV files hold "
                    f"{samples:,}. The samples are given the log's times in order from the first."
                )
        return np.diff(np.minimum(run_starts, samples), append=samples)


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
    lines = [" ".join(line.split()) for line in read_lines(file)]
    text = "\n".join(lines).lower()
    start = re.search(f"recording started at sample:{_NUMBER}", text)
    stops = re.findall(f"recording stopped at sample:{_NUMBER}", text)
    pairs = re.findall(f"last saved sample:{_NUMBER}, ?new saved sample:{_NUMBER}", text)
    unknown = "so gaps are not known and times may be early"
    if start is None or len(pairs) < text.count("gap detected"):
        raise FormatError(f"{file}: the log is cut short or is not from an RS4, {unknown}")
    before_gaps = np.array([int(before) for before, _ in pairs], np.int64)
    after_gaps = np.array([int(after) for _, after in pairs], np.int64)
    first_sample = max(int(start[1]), 1)
    firsts = np.r_[first_sample, after_gaps] - 1
    if np.any(before_gaps < firsts[:-1]) or np.any(firsts[1:] < before_gaps):
        raise FormatError(f"{file}: the log's sample numbers do not increase, {unknown}")
    stop = None
    if stops:
        stop = int(stops[-1])
    return Log(file, firsts, before_gaps, stop)
