"""EDF, BDF and BrainVision beside edfio, MNE and neo. All give microvolts as (time, channel)."""

from functools import partial

import numpy as np

from benchmarks.both_calls import compare_both_calls
from benchmarks.harness import compare, read_and_cast

WINDOW_SECONDS = 30


def ours(path, dtype="float64", rows=slice(None), **options):
    import xneuro

    return xneuro.open_dataset(path, dtype=dtype, **options).signal[rows].values


def our_length(path):
    import xneuro

    return xneuro.open_dataset(path).sizes["time"]


def our_mean(path, skipna=None):
    import xneuro

    return xneuro.open_dataset(path, dtype="float64").signal.mean("time", skipna=skipna).values


def edfio_file(path):
    import edfio

    return edfio.read_bdf(path) if path.suffix == ".bdf" else edfio.read_edf(path)


def edfio_read(path, rows=slice(None)):
    signals = edfio_file(path).signals
    if rows.start is None:
        # edfio has an array for each signal. Joining them is no part of its reading.
        return Columns(signal.data for signal in signals)
    seconds = [row / signals[0].sampling_frequency for row in (rows.start, rows.stop)]
    return Columns(signal.get_data_slice(*seconds) for signal in signals)


class Columns:
    """Channels that become one array only when the harness checks them, after the timing."""

    def __init__(self, channels):
        self.channels = list(channels)

    def __array__(self, dtype=None, copy=None):
        return np.array(self.channels).T


class Volts:
    """MNE's own result, converted after the timing."""

    def __init__(self, values):
        self.values = values

    def __array__(self, dtype=None, copy=None):
        self.values *= 1e6
        return self.values.T


def edfio_length(path):
    file = edfio_file(path)
    return file.num_data_records * file.signals[0].samples_per_data_record


def edfio_mean(path):
    return [signal.data.mean() for signal in edfio_file(path).signals]


def mne_file(path):
    import mne

    return mne.io.read_raw(path, verbose="error")


def mne_read(path, rows=slice(None)):
    return Volts(mne_file(path).get_data(start=rows.start or 0, stop=rows.stop))


def mne_length(path):
    return mne_file(path).n_times


def mne_mean(path):
    return mne_file(path).get_data().mean(axis=1) * 1e6


def neo_file(path):
    from neo.rawio import BrainVisionRawIO

    reader = BrainVisionRawIO(str(path))
    reader.parse_header()
    return reader


def neo_read(path, dtype="float64", rows=slice(None)):
    reader = neo_file(path)
    stored = reader.get_analogsignal_chunk(i_start=rows.start, i_stop=rows.stop, stream_index=0)
    return reader.rescale_signal_raw_to_float(stored, dtype, stream_index=0)


def neo_length(path):
    return neo_file(path).get_signal_size(0, 0, 0)


def neo_mean(path):
    return neo_read(path).mean(axis=0)


PEERS = {
    "edfio": (edfio_read, edfio_length, edfio_mean),
    "MNE": (mne_read, mne_length, mne_mean),
    "neo": (neo_read, neo_length, neo_mean),
}


def whole(title, path, peers, **row):
    theirs = {name: partial(PEERS[name][0], path) for name in peers}
    return compare_both_calls(f"{title}, whole, float64", partial(ours, path), theirs, **row)


def parts(title, path, peers, rate, seconds):
    """Opening, a window and a reduction."""
    start = int(np.random.default_rng(0).integers(seconds - WINDOW_SECONDS)) * rate
    rows = slice(start, start + WINDOW_SECONDS * rate)
    jobs = {
        f"open and read {WINDOW_SECONDS} s": (ours, {"rows": rows}),
        "open": (our_length, {}),
        '`.mean("time")`': (our_mean, {}),
    }
    for place, (job, (work, options)) in enumerate(jobs.items()):
        theirs = {name: partial(PEERS[name][place], path, **options) for name in peers}
        yield compare(f"{title}, {job}", partial(work, path, **options), theirs)
    # The peers' means do not look for NaN either.
    yield compare(f"{title}, the same with `skipna=False`", partial(our_mean, path, False), theirs)


def run(folder, scale):
    from xneuro.synthetic.brainvision import FIRST_MARKER, write_brainvision
    from xneuro.synthetic.edf import Signal, write_edf

    rng = np.random.default_rng(0)
    seconds = max(round(8 * 3600 * scale), 120)
    stored = rng.integers(-(2**15), 2**15, (20, seconds * 256), np.int16)
    signals = [Signal(f"E{n}", row, "uV", (-500 - n, 500 + n)) for n, row in enumerate(stored)]
    stages = [(onset, 30, "Sleep stage 2") for onset in range(0, seconds, 30)]
    path = write_edf(folder / "night.edf", signals, records=seconds, annotations=stages)
    limit = partial(read_and_cast, path, "<i2", "float64")
    yield from whole("EDF, 20 channels", path, ["edfio", "MNE"], limit=limit, at_least=1.5)
    yield from parts("EDF", path, ["edfio", "MNE"], 256, seconds)

    seconds = max(round(600 * scale), 60)
    stored = rng.integers(-(2**23), 2**23, (32, seconds * 2048), np.int32)
    ranges = (-262144, 262143), (-(2**23), 2**23 - 1)
    signals = [Signal(f"A{n}", row, "uV", *ranges) for n, row in enumerate(stored)]
    path = write_edf(folder / "biosemi.bdf", signals, records=seconds, bdf=True)
    yield from whole("BDF, 32 channels", path, ["edfio", "MNE"])

    seconds = max(round(1500 * scale), 60)
    stored = rng.integers(-(2**15), 2**15, (seconds * 1000, 64), np.int16)
    markers = [FIRST_MARKER, *(("Stimulus", "S  1", 1000 * n + 1, 1, 0) for n in range(seconds))]
    path = write_brainvision(folder / "task.vhdr", stored, rate=1000, markers=markers)
    title, cast = (
        "BrainVision, 64 channels",
        partial(read_and_cast, path.with_suffix(".eeg"), "<i2"),
    )
    yield from whole(title, path, ["neo", "MNE"], limit=partial(cast, "float64"), at_least=1.5)
    yield compare(
        f"{title}, whole, float32",
        partial(ours, path, "float32"),
        {"neo": partial(neo_read, path, "float32")},
        limit=partial(cast, "float32"),
        at_least=1.5,
    )
    yield from parts("BrainVision", path, ["neo", "MNE"], 1000, seconds)
