"""EEGLAB datasets beside MNE: two files, one file, compressed, and many events."""

from functools import partial

import numpy as np

from benchmarks.both_calls import compare_both_calls
from benchmarks.harness import compare, read_and_cast

RATE = 500


def ours(path, start=None, stop=None, **options):
    import xneuro

    dataset = xneuro.open_dataset(path, dtype="float64", units="V", **options)
    return dataset.signal[start:stop].values


def our_events(path):
    import xneuro

    return xneuro.open_dataset(path, group="events").time.values


def mne_raw(path):
    import mne

    return mne.io.read_raw_eeglab(path, verbose="error")


def mne_samples(path, start=0, stop=None):
    return mne_raw(path).get_data(start=start, stop=stop).T


def mne_events(path):
    return mne_raw(path).annotations.onset


def h5py_samples(path):
    import h5py

    with h5py.File(path) as file:
        return np.multiply(file["EEG/data"][()], 1e-6, dtype="float64")


def run(folder, scale):
    from xneuro.synthetic.eeglab import write_set

    rows = max(round(1_000_000 * scale), 80 * RATE)
    samples = np.random.default_rng(0).standard_normal((rows, 64), np.float32)

    def beside_mne(job, path, *window, **row):
        peers = {"MNE": partial(mne_samples, path, *window)}
        return compare(f"EEGLAB {job}", partial(ours, path, *window), peers, **row)

    two = write_set(folder / "two.set", samples, RATE)
    limit = partial(read_and_cast, two.with_suffix(".fdt"), "<f4", "float64")
    peers = {"MNE": partial(mne_samples, two)}
    job = "EEGLAB `.fdt`, 64 channels, whole"
    yield from compare_both_calls(job, partial(ours, two), peers, limit=limit)

    one = write_set(folder / "one.set", samples, RATE, storage="embedded")
    yield beside_mne("one file, whole", one, limit=limit)
    yield beside_mne("one file, 30 s", one, rows // 2, rows // 2 + 30 * RATE)
    write_quarter = partial(write_set, one, samples[: rows // 4], RATE, storage="embedded")
    yield beside_mne("compressed v5, whole", write_quarter(version="7"), repeats=2)
    # MNE reads v7.3 only through another package, which would call h5py.
    peers = {"h5py": partial(h5py_samples, write_quarter(version="7.3"))}
    yield compare("EEGLAB v7.3, whole", partial(ours, one), peers, repeats=2)

    events = [{"type": f"S{n % 9}", "latency": n + 1, "duration": 0} for n in range(0, rows, 50)]
    marked = write_set(folder / "marked.set", samples[:, :2], RATE, events=events)
    job = f"EEGLAB, {len(events):,} events"
    yield compare(job, partial(our_events, marked), {"MNE": partial(mne_events, marked)})
