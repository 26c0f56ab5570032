"""Spike2's `.smr` beside neo, and `.smrx`, which neo cannot read, beside the limit."""

from functools import partial

import numpy as np

from benchmarks.both_calls import compare_both_calls
from benchmarks.harness import Row, compare, measure, read_and_cast

RATE = 10_000


def ours(path, start=None, stop=None, **options):
    import xneuro

    return xneuro.open_dataset(path, **options).signal[start:stop].values


def neo_samples(path, start=None, stop=None):
    from neo.rawio import Spike2RawIO

    reader = Spike2RawIO(str(path))
    reader.parse_header()
    stored = reader.get_analogsignal_chunk(i_start=start, i_stop=stop, stream_index=0)
    return reader.rescale_signal_raw_to_float(stored, "float32", stream_index=0)


def run(folder, scale):
    from xneuro.synthetic.spike2 import Wave, write_smr, write_smrx

    rng, rows = np.random.default_rng(0), max(round(6_000_000 * scale), 60 * RATE)
    waves = [
        Wave(number, f"W{number}", [(0, rng.integers(-9000, 9000, rows, np.int16))], 10, 2.5)
        for number in range(1, 17)
    ]
    path = write_smr(folder / "waves.smr", waves, version=6)
    limit = partial(read_and_cast, path, "<i2", "float32")
    peers = {"neo": partial(neo_samples, path)}
    yield from compare_both_calls(
        "Spike2 `.smr`, 16 channels, whole", partial(ours, path), peers, limit=limit
    )

    window = (rows // 2, rows // 2 + 30 * RATE)
    peers = {"neo": partial(neo_samples, path, *window)}
    yield compare("Spike2 `.smr`, open and read 30 s", partial(ours, path, *window), peers)

    wide = measure(partial(ours, write_smrx(folder / "waves.smrx", waves)))
    yield Row("Spike2 `.smrx`, 16 channels, whole", wide, limit=measure(limit))
