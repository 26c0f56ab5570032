"""TDT blocks beside neo and the vendor's reader."""

import shutil
from functools import partial

import numpy as np

from benchmarks.both_calls import compare_both_calls
from benchmarks.harness import compare, read_and_cast
from tests.support.corpus import CORPUS

REAL_INDEX = CORPUS / "tdt" / "photometry_index_only"
RATE = 24414.0625


def ours(tsq, first="Wav1", **options):
    """Read every stream, and return the samples of the one that neo gives first."""
    import xneuro

    tree = xneuro.open_datatree(tsq, **options)
    streams = {name: node.signal.values for name, node in tree.items() if "signal" in node}
    # Parents and children refer to each other, which would keep each repeat's samples in memory.
    tree.children = {}
    return streams[first]


def ours_window(tsq, start, stop, **options):
    import xneuro

    return xneuro.open_dataset(tsq, group="Wav1", **options).signal[start:stop].values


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


def first_stream_of_neo(tsq):
    """Our name for the stream that `neo` returns."""
    from xneuro.formats.tdt.layout import python_name

    return python_name(str(neo_reader(tsq).header["signal_streams"]["name"][0]))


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


def write_with_real_index(folder):
    """A photometry block with a real index and side files, and a TEV of random numbers."""
    from xneuro.formats.tdt.layout import HEADER_WORDS, RECORD, STREAM

    block = folder / "photometry" / "block"
    block.mkdir(parents=True)
    for file in REAL_INDEX.iterdir():
        shutil.copyfile(file, block / file.name)
    (tsq,) = block.glob("*.tsq")
    records = np.fromfile(tsq, RECORD)
    packets = records[records["type"] == STREAM]
    words = np.max(packets["offset"] // 4 + packets["size"] - HEADER_WORDS)
    np.random.default_rng(0).random(words, np.float32).tofile(tsq.with_suffix(".tev"))
    return tsq


def run(folder, scale):
    if REAL_INDEX.is_dir():
        tsq = write_with_real_index(folder)
        yield from compare_both_calls(
            "TDT photometry block with a real index, 4 streams, whole",
            partial(ours, tsq, first_stream_of_neo(tsq)),
            {"neo": partial(neo, tsq)},
            limit=partial(read_and_cast, tsq.with_suffix(".tev"), "<f4", "float32"),
            repeats=12,
            at_least=4,
        )

    seconds = max(100 * scale, 2)
    tsq = write(folder, seconds)
    yield from compare_both_calls(
        "TDT simulated block, 65 channels in 3 streams, whole",
        partial(ours, tsq),
        {"neo": partial(neo, tsq), "tdt": partial(vendor, tsq)},
        limit=partial(read_and_cast, tsq.with_suffix(".tev"), "<f4", "float32"),
        at_least=3,
    )

    start, stop = (round(share * seconds * RATE) for share in (0.4, 0.7))
    times = {"t1": (start - 0.5) / RATE, "t2": (stop - 0.5) / RATE}
    yield from compare_both_calls(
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
