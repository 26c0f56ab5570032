"""The RC+S time domain beside `json.loads`, and a 2 GB session converted in little memory."""

import json
import shutil
from functools import partial

import numpy as np

from benchmarks.harness import Row, compare, measure


def write_session(folder, size):
    """About `size` bytes of four channels at 500 Hz, with two packets in thirty lost."""
    from xneuro.formats.rcs.streams import TIME_DOMAIN
    from xneuro.synthetic import rcs

    folder.mkdir()
    rcs.write_settings(folder, rcs.sensing(0, keys=range(4)))
    path = rcs.write_stream(folder, TIME_DOMAIN, [])
    opening = path.read_text().removesuffix("]}]")
    counts = np.random.default_rng(0).normal(-1500, 300, (50_000, 4)).round()
    texts = map(rcs.compact, rcs.time_domain_packets(counts * 0.00010662))
    bodies = [text[text.index(',"ChannelSamples"') :] for text in texts]
    with open(path, "w") as file:
        file.write(opening)
        for i in range(int(size / (len(bodies[0]) + 240) * 30 / 28)):
            if i % 30 < 28:
                header = rcs.compact(rcs.stamped((50 * i + 49) / 500, i, 1, 400))
                file.write(("," if i else "") + header[:-1] + bodies[i % len(bodies)])
        file.write("]}]")
    return path


def ours(path, chunks=None):
    import xneuro

    return xneuro.open_dataset(path, chunks=chunks, dtype="float64").signal.values


def json_and_numpy(path):
    packets = json.loads(path.read_bytes())[0]["TimeDomainData"]
    blocks = [np.array([key["Value"] for key in packet["ChannelSamples"]]) for packet in packets]
    return np.concatenate(blocks, axis=1).T


def convert(path, store):
    import xneuro

    xneuro.convert(path.parent, store)


def unravel(path, csv):
    import xneuro

    xneuro.unravel(path, csv)


def run(folder, scale):
    path = write_session(folder / "hour", 100e6 * scale)
    peers = {"json.loads + numpy": partial(json_and_numpy, path)}
    job = "RC+S time domain, first open and whole read"
    row = compare(job, partial(ours, path), peers, repeats=3, tolerance=0, at_least=6)
    yield row
    yield Row(
        "RC+S time domain, the same through dask", measure(partial(ours, path, {})), row.peers
    )
    to_csv = measure(partial(unravel, path, folder / "table.csv"), 1, ["xneuro.jobs.unravel"])
    yield Row(f"RC+S, {100 * scale:g} MB unravelled to CSV", to_csv, most_bytes=1e9)
    shutil.rmtree(path.parent)

    path = write_session(folder / "day", 2e9 * scale)
    converted = measure(partial(convert, path, folder / "day.zarr"), 1, ["xneuro.jobs.convert"])
    yield Row(f"RC+S, {2 * scale:g} GB converted to Zarr", converted, most_bytes=1e9)
