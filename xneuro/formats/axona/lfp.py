"""`.eeg` and `.egf`: one channel of LFP in each file."""

from functools import partial

from xneuro.core.errors import warn
from xneuro.core.files.salvage import open_each
from xneuro.core.files.threads import REQUESTS
from xneuro.core.model import kinds
from xneuro.core.model.readers import ColumnReader, RecordReader
from xneuro.core.model.recording import Contents, Group, Values, by_rate
from xneuro.core.time.clock import Clock
from xneuro.formats.axona.channels import describe_channels
from xneuro.formats.axona.records import DataFile
from xneuro.formats.axona.trial import Trial

_USUAL_SAMPLE_BYTES = {"eeg": 1, "egf": 2}


def groups(trial: Trial, kind: str) -> dict[str, Group]:
    """The group of all `eeg` or all `egf` slots, split if their rates differ."""
    slots = trial.slots(kind)

    def open_slot(slot: int) -> tuple[int, DataFile, float]:
        data = DataFile(slots[slot])
        return slot, data, data.positive("sample_rate")

    threads = REQUESTS
    if trial.named.local:
        threads = 1
    opened = open_each(
        slots,
        open_slot,
        "This channel is left out.",
        threads=threads,
        is_required=lambda slot: slots[slot] is trial.named,
    )
    found = {}
    rates = [rate for _, _, rate in opened]
    for rate, name in by_rate(kind, rates).items():
        files = {slot: data for slot, data, own_rate in opened if own_rate == rate}
        names = [_name_channel(kind, slot) for slot in files]
        found[name] = Group(partial(_describe, trial, kind, files, names, rate), names)
    return found


def _name_channel(kind: str, slot: int) -> str:
    """A channel is named as its file's extension is: `eeg`, `eeg2`, and so on."""
    if slot == 1:
        return kind
    return f"{kind}{slot}"


def _describe(
    trial: Trial, kind: str, files: dict[int, DataFile], names: list[str], rate: float
) -> Contents:
    """The signal of the slots in `files`, which all have one rate."""
    readers = [_open_samples(data, kind) for data in files.values()]
    reader = ColumnReader(readers)
    short = [one.files[0].name for one in readers if one.shape[0] < reader.shape[0]]
    if short:
        warn(
            f"{trial.named}: {', '.join(short)} ends before the other channels. "
            "Its missing samples are NaN."
        )

    channels = [_recording_channel(trial, slot) for slot in files]
    sample_bytes = [one.dtype.itemsize for one in readers]
    first = next(iter(files.values()))
    coords, scale = describe_channels(trial, first.file, names, channels, sample_bytes)
    coords["slot"] = Values("channel", list(files))
    clock = Clock.regular(rate, reader.shape[0], first=1)
    return kinds.signal(reader, clock, coords, scale, trial.attrs(first.header))


def _open_samples(data: DataFile, kind: str) -> RecordReader:
    """A reader of the samples of one `.eeg` or `.egf`."""
    width = data.one_of("bytes_per_sample", (1, 2), _USUAL_SAMPLE_BYTES[kind])
    data.one_of("num_chans", (1,), 1)
    count_keys = (f"num_{kind.upper()}_samples", "num_EEG_samples", "num_EGF_samples")
    count_key = next((key for key in count_keys if key in data.header), count_keys[0])
    count = data.count(width, count_key)
    # Unlike the other files with a header, these are little-endian.
    return data.reader(count, f"<i{width}")


def _recording_channel(trial: Trial, slot: int) -> int:
    """The amplifier channel that an LFP slot saves, from 0. It is -1 if the `.set` does not say."""
    counted_from_one = trial.setting(f"EEG_ch_{slot}")
    if 1 <= counted_from_one <= 1024:
        return int(counted_from_one) - 1
    return -1
