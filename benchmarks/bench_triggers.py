"""From a BioSemi file to its triggers, and to a window of an MNE `Raw`, beside MNE's reader."""

from functools import partial

import numpy as np

from benchmarks.harness import compare

RATE = 512
CHANNELS = 32


def our_onsets(path):
    import xneuro

    return np.rint(xneuro.find_events(xneuro.open_dataset(path)).time.values * RATE)


def mne_onsets(path):
    import mne

    return mne.find_events(mne.io.read_raw_bdf(path, verbose="error"), verbose="error")[:, 0]


def our_window(path):
    import xneuro

    return xneuro.to_mne(xneuro.open_dataset(path), preload=False).get_data("eeg", RATE, 11 * RATE)


def mne_window(path):
    import mne

    return mne.io.read_raw_bdf(path, verbose="error").get_data("eeg", RATE, 11 * RATE)


def run(folder, scale):
    from xneuro.synthetic.edf import Signal, write_edf

    seconds = max(round(3600 * scale), 20)
    noise = np.random.default_rng(0).integers(-(2**15), 2**15, seconds * RATE, np.int32)
    status = np.full(seconds * RATE, 0x1C0000)
    status[100::RATE] += np.arange(seconds) % 200 + 1
    bits = (-(2**23), 2**23 - 1)
    signals = [Signal(f"A{number}", noise) for number in range(CHANNELS)]
    signals.append(Signal("Status", status, "Boolean", bits, bits))
    path = write_edf(folder / "triggers.bdf", signals, records=seconds, bdf=True)

    yield compare("BDF triggers", partial(our_onsets, path), {"MNE": partial(mne_onsets, path)})
    yield compare(
        "BDF to a lazy `Raw`, 10 s", partial(our_window, path), {"MNE": partial(mne_window, path)}
    )
