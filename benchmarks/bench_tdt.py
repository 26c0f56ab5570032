"""TDT blocks beside neo and the vendor's reader."""

from functools import partial

import numpy as np

from benchmarks.harness import compare, read_and_cast

RATE = 24414.0625


def ours(tsq):
    import xarray as xr

    tree = xr.open_datatree(tsq, engine="tdt").load()
    values = tree["Wav1"].signal.values
    # Parents and children refer to each other, which would keep each repeat's samples in memory.
    tree.children = {}
    return values


def ours_window(tsq, start, stop):
    import xarray as xr

    return xr.open_dataset(tsq, engine="tdt", group="Wav1").signal[start:stop].values


def ours_mean(tsq):
    import xneuro

    return xneuro.open_dataset(tsq, group="Wav1").signal.mean("time", skipna=False).values


def vendor(tsq, **options):
    import contextlib
    import io

    import tdt

    with contextlib.redirect_stdout(io.StringIO()):
        return tdt.read_block(str(tsq.parent), **options).streams.Wav1.data.T


def vendor_mean(tsq):
    return vendor(tsq, store="Wav1").mean(axis=0)


def neo_reader(tsq):
    from neo.rawio import TdtRawIO

    reader = TdtRawIO(tsq)
    reader.parse_header()
    return reader


def neo(tsq):
    reader = neo_reader(tsq)
    streams = range(reader.signal_streams_count())
    signals = [reader.get_analogsignal_chunk(stream_index=stream) for stream in streams]
    return signals[0]


def neo_window(tsq, start, stop):
    return neo_reader(tsq).get_analogsignal_chunk(i_start=start, i_stop=stop, stream_index=0)


def write(folder, seconds):
    """32 channels of wideband, 32 of LFP, one slow channel and a clock, as Synapse stores them."""
    from xneuro.synthetic import tdt

    rng = np.random.default_rng(0)

    def stream(name, channels, rate, points):
        samples = rng.random((round(seconds * rate), channels), np.float32)
        return tdt.stream(name, samples, rate, points)

    stores = [
        stream("Wav1", 32, RATE, 256),
        stream("LFP1", 32, RATE / 24, 128),
        stream("Resp", 1, RATE / 122, 16),
        tdt.onsets("Tick", np.arange(seconds)),
    ]
    return tdt.write_block(folder / "tank" / "block", stores)


def run(folder, scale):
    seconds = max(100 * scale, 2)
    tsq = write(folder, seconds)
    yield compare(
        "TDT block, 65 channels in 3 streams, whole",
        partial(ours, tsq),
        {"neo": partial(neo, tsq), "tdt": partial(vendor, tsq)},
        limit=partial(read_and_cast, tsq.with_suffix(".tev"), "<f4", "float32"),
        at_least=3,
    )

    start, stop = (round(share * seconds * RATE) for share in (0.4, 0.7))
    times = {"t1": (start - 0.5) / RATE, "t2": (stop - 0.5) / RATE}
    yield compare(
        f"TDT block: open, and {0.3 * seconds:.0f} s of one stream",
        partial(ours_window, tsq, start, stop),
        {
            "neo": partial(neo_window, tsq, start, stop),
            "tdt": partial(vendor, tsq, store="Wav1", **times),
        },
    )
    yield compare(
        'TDT stream, `chunks={}`, `.mean("time", skipna=False)`',
        partial(ours_mean, tsq),
        {"tdt": partial(vendor_mean, tsq)},
        tolerance=1e-3,
    )
