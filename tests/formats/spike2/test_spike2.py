import os
import pickle
import struct
from functools import partial

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from neo.rawio import Spike2RawIO

import xneuro
from tests.formats.spike2.samples import MARKS, WAVES, codes, counts
from tests.support.watching import Counted
from xneuro import DataWarning, FormatError
from xneuro.formats.spike2 import son64
from xneuro.synthetic.matlab import write_mat
from xneuro.synthetic.spike2 import Marks, Wave, exported, write_export, write_smr, write_smrx

WRITERS = {
    "smr": partial(write_smr, block_bytes=512),
    "smr version 6": partial(write_smr, version=6),
    "smr of a Mac": partial(write_smr, version=6, order=">"),
    "smrx": write_smrx,
    "v5": write_export,
    "compressed": partial(write_export, version="7"),
    "v7.3": partial(write_export, version="7.3"),
}
FIRST_BLOCK = 5120


def tree(path, **options):
    return xr.open_datatree(path, engine="spike2", **options).load()


@pytest.mark.parametrize("container", WRITERS)
def test_every_kind_in_every_container(tmp_path, container):
    found = tree(WRITERS[container](tmp_path / "a.smr", [*WAVES, *MARKS]))
    assert list(found.children) == ["signals", *(f"ch{marks.number}" for marks in MARKS)]
    signals = found["signals"].to_dataset()
    ticks = np.r_[0:8000:20, 20_000:26_000:20]
    np.testing.assert_allclose(signals.time, ticks / 1e5, atol=1e-12)
    np.testing.assert_allclose(signals.time_offset, [0, 4e-5])
    assert signals.number.values.tolist() == [1, 2]
    assert signals.unit.values.tolist() == ["mV", "N"]
    for wave in WAVES:
        stored = np.concatenate([*(part for _, part in wave.runs), [np.nan]])[: len(ticks)]
        values = stored * wave.scale / 6553.6 + wave.offset
        np.testing.assert_allclose(signals.signal.sel(channel=wave.title), values, atol=2e-6)

    for marks in MARKS:
        group = found[f"ch{marks.number}"]
        np.testing.assert_allclose(group["time"], np.divide(marks.ticks, 1e5))
        if getattr(marks, "codes", None) is not None:
            np.testing.assert_array_equal(group["codes"], marks.codes)
    assert found["ch4/label"].values.tolist() == ["fall", "rise"] * 150 + ["fall"]
    assert found["ch4/value"].values.tolist() == [0, 1] * 150 + [0]
    np.testing.assert_allclose(found["ch5/waveform"], MARKS[2].data * 1.5 / 6553.6 + 0.5, atol=2e-6)
    assert found["ch5/cluster"].values.tolist() == [2, 0, 1]
    assert found["ch5"].attrs["trigger_sample"] == 3
    np.testing.assert_array_equal(found["ch6/reals"], MARKS[3].data)
    assert found["ch6/value"].values.tolist() == [1.5, 4]
    assert found["ch30/label"].values.tolist() == ["drug on", "off"]
    assert found["ch31/label"].values.tolist() == ["a", "0D"]


def test_neo_agrees_on_an_old_file(tmp_path):
    wave = Wave(1, "EMG", [(0, counts(3000))], 20, 2.5, -0.25)
    path = write_smr(tmp_path / "a.smr", [wave], version=3, block_bytes=1024)
    peer = Spike2RawIO(str(path))
    peer.parse_header()
    values = peer.rescale_signal_raw_to_float(peer.get_analogsignal_chunk(), "float64")
    found = xr.open_dataset(path)
    np.testing.assert_allclose(found.signal, values, atol=2e-6)
    assert found.attrs["sampling_rate"] == pytest.approx(peer.get_signal_sampling_rate())
    assert found.attrs["start_time"] == "2021-03-04T09:15:30.250000"


@st.composite
def converter_waves(draw):
    """Channels that take turns at a converter, with pauses that may fall between their turns."""
    edges = np.cumsum(draw(st.lists(st.integers(1, 900), min_size=2, max_size=8)))
    waves = []
    for number in range(1, draw(st.integers(1, 4)) + 1):
        step, phase = draw(st.sampled_from([3, 10])), draw(st.integers(0, 25))
        runs = []
        for start, stop in zip(edges[::2], edges[1::2], strict=False):
            ticks = np.arange(phase, stop, step)
            if len(ticks := ticks[ticks >= start]):
                runs.append((int(ticks[0]), counts(len(ticks), seed=number + start)))
        waves += [Wave(number, "same", runs, step)] if runs else []
    return waves


@given(waves=converter_waves(), container=st.sampled_from(["smr", "smrx", "v5"]))
def test_each_sample_keeps_its_time(tmp_path_factory, waves, container):
    path = WRITERS[container](tmp_path_factory.mktemp("son") / "a.smr", [*waves, MARKS[-1]])
    columns = {
        int(node["number"][place]): node.to_dataset().isel(channel=place)
        for node in tree(path, mask_and_scale=False).leaves
        for place in range(node.sizes.get("channel", 0))
    }
    assert len(columns) == len(waves)
    for wave in waves:
        assert np.all(np.diff(columns[wave.number].time) > 0)
        found = columns[wave.number].dropna("time")
        ticks = np.concatenate(
            [first + wave.step * np.arange(len(run)) for first, run in wave.runs]
        )
        np.testing.assert_allclose(found.time + found.time_offset, ticks / 1e5, atol=1e-12)
        np.testing.assert_array_equal(found.signal, np.concatenate([run for _, run in wave.runs]))


def test_how_waves_are_grouped(tmp_path):
    def wave(number, step, *runs):
        return Wave(number, f"w{number}", [(first, counts(size)) for first, size in runs], step)

    waves = [
        wave(1, 10, (0, 10), (510, 10)),
        wave(2, 10, (4, 9), (504, 10)),
        wave(3, 10, (0, 70)),
        wave(4, 10, (30, 70)),
        wave(5, 100, (0, 7)),
        wave(6, 100),
    ]
    path = write_smrx(tmp_path / "a.smrx", [*waves, Marks(7, "Trig", [])])
    found = tree(path)
    assert {
        name: node["number"].values.tolist()
        for name, node in found.children.items()
        if name != "ch7"
    } == {
        "signals_10000hz_1": [1, 2],
        "signals_10000hz_2": [3],
        "signals_10000hz_3": [4],
        "signals_1000hz": [5],
    }
    assert found.attrs["empty_channels"] == [6]
    assert xr.open_dataset(path, channels="w4").time[0] == 0.0003
    assert xr.open_dataset(path, group="Trig").sizes["event"] == 0


def test_a_deep_index(tmp_path):
    wave = Wave(1, "", [(0, counts(200_000))], 1)
    found = tree(write_smrx(tmp_path / "a.smrx", [wave], fan=2), mask_and_scale=False)
    np.testing.assert_array_equal(found["signals/signal"].sel(channel="ch1"), counts(200_000))


def test_real_marks_list_their_titles(tmp_path):
    marks = Marks(1, "All|Peak|Zero", [5], codes(0), np.float32([[1, 2]]), units=" Volt||s")
    found = tree(write_smrx(tmp_path / "a.smrx", [marks]))["ch1"]
    assert found["item_unit"].to_series().to_dict() == {"Peak": "Volt", "Zero": "s"}


@pytest.mark.parametrize(
    ("at", "value", "fault"),
    [
        (4, FIRST_BLOCK // 512, "loops"),
        (4, 10**6, "past the end"),
        (4, -1, "2 blocks where the header states 5"),
        (512 + 8, 0, "backwards"),
        (512 + 16, 9, "another channel"),
        (512 + 16, 1 + (999 << 16), "more items"),
    ],
)
def test_a_broken_chain_keeps_the_blocks_before(tmp_path, at, value, fault):
    path = write_smr(tmp_path / "a.smr", [Wave(1, "a", [(0, counts(1000))], 1)], block_bytes=512)
    content = bytearray(path.read_bytes())
    struct.pack_into("<i", content, FIRST_BLOCK + 512 + at, value)
    with pytest.warns(DataWarning, match=fault):
        found = tree(bytes(content), mask_and_scale=False)
    np.testing.assert_array_equal(found["signals/signal"][:, 0], counts(1000)[:492])


def test_an_index_that_points_at_itself_ends(tmp_path):
    waves = [Wave(n, "", [(0, counts(100_000))], 1) for n in (1, 2)]
    content = bytearray(write_smrx(tmp_path / "a.smrx", waves, fan=2).read_bytes())
    root = int(np.frombuffer(content, son64.CHANNEL, 1, son64.HEADER.itemsize)["root"][0])
    struct.pack_into("<q", content, root + 40, root)
    with pytest.warns(DataWarning, match="2 of 4 blocks"):
        assert tree(bytes(content))["signals/signal"].count("time").values.tolist() == [65504, 1e5]


def test_a_cut_file_keeps_the_samples_before_the_cut(tmp_path):
    path = write_smr(tmp_path / "a.smr", [Wave(1, "a", [(0, counts(1000))], 1)])
    os.truncate(path, FIRST_BLOCK + 20 + 201)
    with pytest.warns(DataWarning, match="cut short"):
        found = tree(path, mask_and_scale=False)
    np.testing.assert_array_equal(found["signals/signal"][:, 0], counts(1000)[:100])


def test_a_remote_chain_is_scanned_once_for_all_channels(tmp_path, cache_folder):
    waves = [Wave(n, f"w{n}", [(n, counts(50_000))], 10) for n in (1, 2)]
    path = write_smr(tmp_path / "a.smr", [*waves, Marks(3, "e", range(9000))], block_bytes=512)
    lazy = xneuro.open_datatree(Counted.url(path))
    assert len(Counted.reads) < 12
    xr.testing.assert_identical(lazy, tree(path))


def test_a_pause_that_the_index_hides_is_never_data(tmp_path):
    # The second run's head takes the room of eight samples, which is how long the pause is.
    wave = Wave(1, "a", [(0, counts(100)), (108, counts(400_000))], 1)
    path = write_smrx(tmp_path / "a.smrx", [wave])
    assert xneuro.find_gaps(xr.open_dataset(path)).missing_samples.item() == 8
    with pytest.raises(FormatError, match="local copy"):
        tree(Counted.url(path))


def test_tasks_carry_only_their_own_blocks(tmp_path):
    path = write_smr(tmp_path / "a.smr", [Wave(1, "a", [(0, counts(500_000))], 1)], block_bytes=512)
    signal = xneuro.open_dataset(path, chunks={"time": 10_000}).signal.data
    assert max(len(pickle.dumps(task)) for task in dict(signal.dask).values()) < 5000


def test_export_names_and_start(tmp_path):
    start = {"name": "C:\\Ada\\a.smr", "start": np.array([2019.0, 5, 6, 7, 8, 9])}
    variables = {"V1_Ch31": MARKS[-1], "Door": MARKS[1], "signals": MARKS[0], "EMG": WAVES[0]}
    structs = {name: exported(channel) for name, channel in variables.items()}
    path = write_mat(tmp_path / "a.mat", structs | {"file": start, "notes": "text"})
    found = tree(path)
    assert set(found.children) == {"signals", "ch31", "Door", "ch_signals"}
    assert found["signals/number"].item() == -1
    assert found.attrs == {
        "source_format": "spike2",
        "start_time": "2019-05-06T07:08:09",
        "unread_variables": ["notes"],
        "main_group": "signals",
    }
    assert xr.open_dataset(path, group="V1_Ch31").attrs["number"] == 31


def test_exported_floats_are_not_scaled_again(tmp_path):
    wave = Wave(1, "a", [(0, np.float32([1.5, -2]))], 10, scale=3, offset=1)
    assert tree(write_export(tmp_path / "a.mat", [wave]))["signals/signal"].values.tolist() == [
        [1.5],
        [-2],
    ]


def test_a_cut_export_keeps_its_whole_channels(tmp_path):
    path = write_export(tmp_path / "a.mat", WAVES)
    os.truncate(path, path.stat().st_size - 100)
    with pytest.warns(DataWarning, match="cut short"):
        assert tree(path)["signals/channel"].values.tolist() == ["EMG"]


@pytest.mark.parametrize("version", ["6", "7", "7.3"])
def test_other_mat_files_are_not_claimed(tmp_path, version):
    plot = {"title": "a plot", "times": np.arange(3.0), "values": np.arange(3.0), "length": 3}
    path = write_mat(tmp_path / "a.mat", {"plot": plot, "interval": 1}, version)
    assert not xr.backends.list_engines()["spike2"].guess_can_open(path)
    with pytest.raises(FormatError, match="no channel exported from Spike2"):
        tree(path)


def test_an_empty_exported_wave_needs_no_rate_or_scale(tmp_path):
    blank = dict.fromkeys(("interval", "start", "scale")) | {"values": np.empty((0, 0), np.int16)}
    full = exported(WAVES[0])
    variables = {"a_Ch1": full, "a_Ch2": full | blank | {"title": "none", "length": 0}}
    signals = xr.open_dataset(write_mat(tmp_path / "a.mat", variables))
    assert (signals.channel.item(), signals.empty_channels) == ("EMG", ["none"])


def test_the_stated_item_size_of_plain_events_is_not_needed(tmp_path):
    path = write_smrx(tmp_path / "a.smrx", MARKS[:1])
    right, content = tree(path), bytearray(path.read_bytes())
    (table,) = struct.unpack_from("<I", content, 48)
    struct.pack_into("<I", content, table + 272 * (MARKS[0].number - 1) + 32, 0)
    path.write_bytes(content)
    xr.testing.assert_identical(tree(path), right)
