"""Axona's `.bin` and tetrodes beside neo, and a day-long `.bin` in little memory."""

from functools import partial

import numpy as np

from benchmarks.both_calls import compare_both_calls
from benchmarks.harness import Row, measure, read_and_cast


def ours(path, name, **options):
    import xneuro

    return xneuro.open_dataset(path, **options)[name].values


def neo_reader(path):
    from neo.rawio import AxonaRawIO

    reader = AxonaRawIO(str(path))
    reader.parse_header()
    return reader


def neo_raw(path):
    reader = neo_reader(path)
    stored = reader.get_analogsignal_chunk(stream_index=0)
    return reader.rescale_signal_raw_to_float(stored, "float32", stream_index=0)


def neo_waveforms(path):
    # neo leaves waveforms unscaled, so both sides give the stored numbers as float32.
    return neo_reader(path).get_spike_raw_waveforms(0, 0, 0).swapaxes(1, 2).astype("float32")


def one_second(path):
    import xneuro

    day = xneuro.open_dataset(path)
    repr(day)
    return day.signal.sel(time=slice(80000, 80001)).values


def run(folder, scale):
    from xneuro.synthetic import axona

    rng = np.random.default_rng(0)
    armed = {f"collectMask_{number}": 1 for number in range(1, 17)}
    axona.write_set(folder / "raw.set", **armed)
    packets = axona.bin_packets(rng.integers(-9000, 9000, (48_000, 64)))
    with open(folder / "raw.bin", "wb") as file:
        for _ in range(max(round(30 * scale), 1)):
            packets.tofile(file)
            packets.view("<u4")[:, 1] += len(packets)
    yield from compare_both_calls(
        "Axona `.bin`, 64 channels, whole",
        partial(ours, folder / "raw.bin", "signal", units="uV"),
        {"neo": partial(neo_raw, folder / "raw.set")},
        limit=partial(read_and_cast, folder / "raw.bin", "<i2", "float32"),
        at_least=15,
    )

    count = round(500_000 * scale)
    axona.write_set(folder / "spikes.set", collectMask_2=0)
    waveforms = rng.integers(-128, 128, (count, 50, 4), np.int8)
    axona.write_tetrode(folder / "spikes.1", np.arange(count) * 200, waveforms, duration=11000)
    yield from compare_both_calls(
        "Axona tetrode, all waveforms",
        partial(ours, folder / "spikes.1", "waveform", mask_and_scale=False, dtype="float32"),
        {"neo": partial(neo_waveforms, folder / "spikes.set")},
        limit=partial(read_and_cast, folder / "spikes.1", "i1", "float32"),
    )

    axona.write_set(folder / "day.set")
    with open(folder / "day.bin", "wb") as file:
        for second in (0, 80000, 80001, 86399):
            file.seek(second * packets.nbytes)
            packets.view("<u4")[:, 1] = second * len(packets) + np.arange(len(packets))
            file.write(packets.tobytes())
    job = "Axona `.bin` of 24 h (sparse, 600 GB): open, print, select 1 s"
    yield Row(job, measure(partial(one_second, folder / "day.bin")), most_bytes=300e6)
