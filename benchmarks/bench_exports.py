"""`to_nwb` beside a plain pynwb write, `to_edf` beside edfio, and a real sorter's accuracy."""

import io
import tempfile
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.harness import Row, compare, measure

RATE = 48_000
RAT = {"subject_id": "r1", "species": "Rattus norvegicus", "sex": "M", "age": "P90D"}
TETRODE = ["1a", "1b", "1c", "1d"]
# The height of each simulated cell's spike on the four wires, in counts.
CELLS = np.array([[9, 3, 2, 1], [2, 9, 3, 1], [1, 2, 9, 4], [4, 1, 2, 9]]) * 1000


def write_noise(path, seconds):
    """A `.bin` of 64 channels. It repeats each second, which is too far apart to help gzip."""
    from xneuro.synthetic import axona

    axona.write_set(path.with_suffix(".set"))
    counts = np.random.default_rng(0).normal(0, 400, (RATE, 64)).round()
    packets = RATE // 3
    with open(path, "wb") as file:
        for second in range(seconds):
            numbers = np.arange(packets) + second * packets
            axona.bin_packets(counts, numbers).tofile(file)


def last_rows(path):
    import h5py

    with h5py.File(path) as file:
        return file["acquisition/raw/data"][-1000:]


def our_nwb(source):
    import xneuro

    target = source.with_suffix(".nwb")
    tree = xneuro.open_datatree(source, groups=["raw"])
    xneuro.to_nwb(tree, target, timezone="UTC", subject=RAT, overwrite=True)
    return last_rows(target)


def plain_nwb(source):
    """What neuroconv does: pynwb pulls the stored integers through an iterator, with gzip 4."""
    import datetime

    import pynwb
    from hdmf.data_utils import GenericDataChunkIterator

    import xneuro

    stored = xneuro.open_dataset(source, group="raw", mask_and_scale=False, chunks=None)

    class Blocks(GenericDataChunkIterator):
        def _get_data(self, selection):
            return stored.signal.variable[selection].values

        def _get_maxshape(self):
            return stored.signal.shape

        def _get_dtype(self):
            return stored.signal.dtype

    file = pynwb.NWBFile("A recording", "1", datetime.datetime.now(datetime.UTC))
    group = file.create_electrode_group("all", "All", "unknown", file.create_device(name="axona"))
    for _ in range(64):
        file.add_electrode(group=group, location="unknown")
    blocks = Blocks(chunk_shape=(RATE // 6, 64), buffer_shape=(RATE, 64))
    series = pynwb.ecephys.ElectricalSeries(
        name="raw",
        data=pynwb.H5DataIO(blocks, compression="gzip", compression_opts=4),
        electrodes=file.create_electrode_table_region(list(range(64)), "All"),
        channel_conversion=stored.gain.values,
        rate=float(RATE),
    )
    file.add_acquisition(series)
    target = source.with_name("plain.nwb")
    with pynwb.NWBHDF5IO(target, "w") as writer:
        writer.write(file)
    return last_rows(target)


def our_edf(source):
    import xneuro

    signal = xneuro.open_dataset(source, group="raw")
    xneuro.to_edf(signal, source.with_suffix(".edf"), overwrite=True)


def edfio_edf(source):
    import edfio

    import xneuro

    values = xneuro.open_dataset(source, group="raw", units="uV").signal.values
    edfio.Edf([edfio.EdfSignal(lane, RATE) for lane in values.T]).write(source.with_suffix(".edf"))


def write_cells(path, seconds):
    """A `.bin` with four cells on its first tetrode. Returns the sample of each cell's spikes."""
    from xneuro.synthetic import axona

    rng = np.random.default_rng(0)
    counts = np.zeros((seconds * RATE, 64), np.int16)
    counts[:, :4] = rng.normal(0, 500, (len(counts), 4))
    lags = np.arange(-24, 48)
    shape = 0.3 * np.exp(-(((lags - 18) / 12) ** 2)) - np.exp(-((lags / 6) ** 2))
    slots = rng.permutation(np.arange(480, len(counts) - 480, 240))
    trains = np.sort(slots[: len(CELLS) * 10 * seconds].reshape(len(CELLS), -1))
    for train, heights in zip(trains, CELLS, strict=True):
        counts[train[:, None] + lags, :4] += np.outer(shape, heights).astype(np.int16)
    axona.write_set(path.with_suffix(".set"))
    axona.bin_packets(counts).tofile(path)
    return trains


def sort_cells(source, trains):
    """The accuracy with which MountainSort5 finds each cell."""
    from spikeinterface.sorters import run_sorter

    import xneuro

    recording = xneuro.to_spikeinterface(source, channels=TETRODE)
    with tempfile.TemporaryDirectory() as folder:
        with redirect_stdout(io.StringIO()):  # The sorter would print into the table.
            sorting = run_sorter("mountainsort5", recording, Path(folder) / "sorted")
        spikes = xneuro.from_spikeinterface(sorting, recording)

    accuracies = []
    for train in trains:
        scores = [0.0]
        for cluster in np.unique(spikes.cluster):
            found = spikes.time.values[spikes.cluster.values == cluster]
            hits = np.count_nonzero(np.abs(found[:, None] - train / RATE).min(axis=0) < 4e-4)
            scores.append(hits / (len(found) + len(train) - hits))
        accuracies.append(max(scores))
    return accuracies


def run(folder, scale):
    source = folder / "rat.bin"
    seconds = max(round(60 * scale), 1)
    write_noise(source, seconds)
    size = f"{seconds * RATE * 128 / 1e6:.0f} MB"
    yield compare(
        f"`to_nwb`, Axona `.bin`, 64 channels, {size}",
        partial(our_nwb, source),
        {"pynwb with gzip 4": partial(plain_nwb, source)},
        repeats=2,
        tolerance=0,
        at_least=3,
    )
    yield Row(
        f"`to_edf`, the same {size}",
        measure(partial(our_edf, source), 2),
        {"edfio": measure(partial(edfio_edf, source), 2)},
    )

    seconds = max(round(1630 * scale), 1)
    write_noise(source, seconds)
    job = f"`to_nwb`, {seconds * RATE * 128 / 1e9:.3g} GB"
    yield Row(job, measure(partial(our_nwb, source), 1, ["pynwb"]), most_bytes=1e9)
    for path in folder.iterdir():
        path.unlink()

    trains = write_cells(source, 20)
    sorted_cells = measure(partial(sort_cells, source, trains), 1, ["spikeinterface.sorters"])
    worst = sorted_cells.sample.min()
    assert worst > 0.8, f"MountainSort5 found a cell with an accuracy of only {worst:.2f}"
    job = "MountainSort5 through `to_spikeinterface`, one tetrode, 20 s"
    yield Row(job, sorted_cells, note=f"all 4 cells found, with accuracies from {worst:.2f}")
