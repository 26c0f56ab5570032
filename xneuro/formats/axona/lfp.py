"""`.eeg` and `.egf`: one channel of LFP in each file."""

from functools import partial

from xneuro.core.errors import FormatError, warn
from xneuro.core.files.threads import REQUESTS, map_threads
from xneuro.core.model import kinds
from xneuro.core.model.readers import ColumnReader
from xneuro.core.model.recording import Contents, Group, by_rate
from xneuro.core.time.clock import Clock
from xneuro.formats.axona.records import DataFile
from xneuro.formats.axona.trial import Trial


def groups(trial: Trial, kind: str) -> dict[str, Group]:
    """The group of all `eeg` or all `egf` slots, split if their rates differ."""
    slots = trial.slots(kind)

    def head(slot: int) -> tuple[DataFile, float] | FormatError:
        try:
            data = DataFile(slots[slot])
            return data, data.positive("sample_rate")
        except FormatError as error:
            return error

    threads = 1 if trial.named.local else REQUESTS
    heads = dict(zip(slots, map_threads(head, slots, threads), strict=True))
    good = {slot: item for slot, item in heads.items() if not isinstance(item, FormatError)}
    for slot, item in heads.items():
        if isinstance(item, FormatError):
            if not good or slots[slot] is trial.named:
                raise item
            warn(f"{item}. This channel is left out")

    found = {}
    for rate, name in by_rate(kind, [rate for _, rate in good.values()]).items():
        files = {slot: data for slot, (data, its_rate) in good.items() if its_rate == rate}
        names = [f"{kind}{slot if slot != 1 else ''}" for slot in files]
        found[name] = Group(partial(_describe, trial, kind, files, names, rate), names)
    return found


def _describe(
    trial: Trial, kind: str, files: dict[int, DataFile], names: list[str], rate: float
) -> Contents:
    readers = []
    for data in files.values():
        width = data.one_of("bytes_per_sample", (1, 2), 1 if kind == "eeg" else 2)
        data.one_of("num_chans", (1,), 1)
        keys = (f"num_{kind.upper()}_samples", "num_EEG_samples", "num_EGF_samples")
        count = data.count(width, next((key for key in keys if key in data.header), keys[0]))
        # Unlike the other files with a header, these are little-endian.
        readers.append(data.reader(count, f"<i{width}"))
    reader = ColumnReader(readers)
    if short := [one.files[0].name for one in readers if one.shape[0] < reader.shape[0]]:
        warn(f"{trial.named}: {', '.join(short)} ends before the other channels, and is NaN after")

    sources = [trial.setting(f"EEG_ch_{slot}") for slot in files]
    channels = [int(source) - 1 if 1 <= source <= 1024 else -1 for source in sources]
    first = next(iter(files.values()))
    coords, scale = trial.electrodes(
        first.file, names, channels, [one.dtype.itemsize for one in readers]
    )
    coords["slot"] = ("channel", list(files))
    clock = Clock.regular(rate, reader.shape[0], first=1)
    return kinds.signal(reader, clock, coords, scale, trial.attrs(first.header))
