"""RC+S: the time domain beside `json.loads`, long sessions in little memory, and many sessions."""

import io
import json
import shutil
from contextlib import redirect_stdout
from functools import partial

import numpy as np

from benchmarks.both_calls import compare_both_calls
from benchmarks.harness import Row, measure

RATE = 500
PACKET_SAMPLES = 25
"""Real sessions with four channels send a packet every 50 ms, of about 1.4 kB."""


def write_repeating(folder, stream, packets, period, seconds):
    """`seconds` of a stream whose values repeat those of `packets`. Two in thirty are lost."""
    from xneuro.synthetic import rcs

    path = rcs.write_stream(folder, stream, [])
    opening = path.read_text().removesuffix("]}]")
    stamps = ("Header", "PacketGenTime", "PacketRxUnixTime")
    bodies = [rcs.compact({k: v for k, v in p.items() if k not in stamps}) for p in packets]
    with open(path, "w") as file:
        file.write(opening)
        for i in range(int(seconds / period)):
            if i % 30 < 28:
                header = rcs.compact(rcs.stamped((i + 1) * period, i, 1, 200))
                file.write(("," if i else "") + header[:-1] + "," + bodies[i % len(bodies)][1:])
        file.write("]}]")
    return path


def write_session(folder, seconds, channels=4):
    """The time domain as real files lay it out, with the accelerometer, power and stimulation."""
    from xneuro.formats.rcs import streams
    from xneuro.synthetic import rcs

    folder.mkdir(parents=True)
    rng = np.random.default_rng(0)
    rcs.write_settings(folder, rcs.sensing(0, keys=range(channels)))
    rcs.write_log(folder, "StimLog", [(-4, rcs.therapy(1)), (seconds / 2, rcs.therapy(2))])
    motion = rcs.accelerometer_packets(rng.normal((0, 0, -100), 1, (800, 3)))
    write_repeating(folder, streams.ACCELEROMETER, motion, 0.12288, seconds)
    power = rcs.power_packets(rng.integers(0, 10_000, (100, 2)))
    write_repeating(folder, streams.POWER, power, 0.1, seconds)

    offsets = [0, -3300, -2300, 9000][:channels]
    counts = rng.normal(offsets, 150, (200, PACKET_SAMPLES, channels)).round()
    packets = [rcs.time_domain_packets(block * 0.00010662)[0] for block in counts]
    return write_repeating(folder, streams.TIME_DOMAIN, packets, PACKET_SAMPLES / RATE, seconds)


def ours(path, **options):
    import xneuro

    return xneuro.open_dataset(path, **options).signal.values


def json_and_numpy(path):
    packets = json.loads(path.read_bytes())[0]["TimeDomainData"]
    blocks = [np.array([key["Value"] for key in packet["ChannelSamples"]]) for packet in packets]
    return np.concatenate(blocks, axis=1).T


def convert(path, store):
    import xneuro

    xneuro.convert(path.parent, store)


def unravel(path, output, streams=None):
    import xneuro

    xneuro.unravel(path, output, streams=streams)


def band_power(path):
    import xneuro

    xneuro.rcs_band_power(xneuro.open_dataset(path), 18, 26).compute()


def catalogue(folder):
    from xneuro.cli import main

    with redirect_stdout(io.StringIO()):
        assert main(["info", str(folder)]) == 0


def join(folder):
    import xneuro

    xneuro.join_sessions(xneuro.open_datatree(folder))


def write_patient(folder, count):
    """`count` sessions of 10 s. Their settings have the size of a short real session's."""
    from xneuro.synthetic import rcs

    first = write_session(folder / "Session0" / "Device", 10).parent
    rcs.write_settings(first, rcs.sensing(0, keys=range(4)) * 60)
    for day in range(1, count):
        rcs.delay_session(shutil.copytree(first, folder / f"Session{day}" / "Device"), day * 86_400)


def run(folder, scale):
    path = write_session(folder / "hour", 3600 * scale)
    yield from compare_both_calls(
        "RC+S time domain, first open and whole read",
        partial(ours, path),
        {"json.loads + numpy": partial(json_and_numpy, path)},
        at_least=10,
    )
    to_csv = measure(partial(unravel, path, folder / "table.csv"), 1, ["xneuro.jobs.unravel"])
    yield Row(f"RC+S, {scale:g} h unravelled to CSV", to_csv, most_bytes=1e9)
    shutil.rmtree(path.parent)

    path = write_session(folder / "day", 30 * 3600 * scale)
    jobs = {
        "converted to Zarr": partial(convert, path, folder / "day.zarr"),
        "to band power": partial(band_power, path),
        "with all streams to Parquet": partial(unravel, path, folder / "all.parquet", "all"),
        "with all streams to Zarr": partial(unravel, path, folder / "all.zarr", "all"),
    }
    for name, work in jobs.items():
        measured = measure(work, 1, ["xneuro.jobs.convert", "xneuro.jobs.unravel"])
        yield Row(f"RC+S, {30 * scale:g} h {name}", measured, most_bytes=1e9)
    shutil.rmtree(path.parent)

    count = max(round(500 * scale), 2)
    write_patient(folder / "patient", count)
    for name, work in {"catalogued by xneuro info": catalogue, "opened and joined": join}.items():
        measured = measure(partial(work, folder / "patient"), 1, ["xneuro.jobs.join_sessions"])
        yield Row(f"RC+S, {count} sessions {name}", measured, most_bytes=1e9)
