"""Many short windows of an open recording, beside MNE and beside xarray in memory."""

from functools import cache, partial

import numpy as np

from benchmarks.harness import Row, compare, measure

RATE = 256
CHANNELS = 20
WINDOWS = 200
SECONDS = 2


def starts(hours):
    """Whole seconds, so that every reader picks the same samples."""
    return np.random.default_rng(0).integers(round(hours * 3600) - SECONDS, size=WINDOWS).tolist()


@cache
def our_signal(path, way):
    """Opened once in each process. The best of several calls then leaves out the opening."""
    import xneuro

    if way == "default":
        return xneuro.open_dataset(path).signal
    signal = xneuro.open_dataset(path, chunks=None).signal
    if way == "no dask":
        return signal
    in_memory = signal.compute().assign_coords(time=signal.time.values)
    if way == "memory":
        return in_memory
    return in_memory.chunk(xneuro.open_dataset(path).chunksizes)


def by_sel(path, hours, way):
    signal = our_signal(path, way)
    length = SECONDS - 0.5 / RATE
    return [signal.sel(time=slice(start, start + length)).values for start in starts(hours)]


def by_epochs(path, hours):
    import xneuro

    return xneuro.epochs(our_signal(path, "default"), starts(hours), 0, SECONDS - 1 / RATE).values


@cache
def mne_raw(path):
    import mne

    return mne.io.read_raw(path, verbose="error")


def by_mne(path, hours):
    raw = mne_raw(path)
    rows = [(start * RATE, (start + SECONDS) * RATE) for start in starts(hours)]
    return [raw.get_data(start=first, stop=last).T * 1e6 for first, last in rows]


def run(folder, scale):
    from xneuro.synthetic.edf import Signal, write_edf

    hours = max(8 * scale, 0.1)
    seconds = round(hours * 3600)
    stored = np.random.default_rng(0).integers(-9000, 9000, (CHANNELS, seconds * RATE), np.int16)
    signals = [Signal(f"E{n}", row, "uV", (-500 - n, 500 + n)) for n, row in enumerate(stored)]
    path = write_edf(folder / "night.edf", signals, records=seconds)

    job = f"{WINDOWS} windows of {SECONDS} s from an open EDF"
    select = partial(by_sel, path, hours)
    mne = {"MNE": partial(by_mne, path, hours)}
    row = compare(f"{job}, by `sel`, `chunks=None`", partial(select, "no dask"), mne)
    row.at_least = 1 / 1.5
    row.limit = measure(partial(select, "memory"))
    row.note = "the limit is xarray in memory"
    yield row

    in_memory = {"a dask array in memory": partial(select, "dask in memory")}
    yield compare(f"{job}, by `sel`", partial(select, "default"), in_memory, at_least=1)
    yield Row(f"{job}, by `epochs`", measure(partial(by_epochs, path, hours)), row.peers)
