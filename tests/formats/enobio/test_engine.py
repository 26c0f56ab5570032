import io
import pickle

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import xneuro
from xneuro.parsers.numeric_text import lines
from xneuro.synthetic.enobio import START, easy_table, write_easy, write_info, write_nedf

NAMES = ["Fz", "Cz", "Pz", "Oz", "C3", "C4", "P3", "P4"]
STEP = 4e8 / 8388607


def numbers(rows=40, columns=8, size=2**23):
    return np.random.default_rng(columns).integers(-size, size, (rows, columns))


def tree(source, **options):
    return xr.open_datatree(source, engine="enobio", **options)


def eeg(source, **options):
    return xr.open_dataset(source, engine="enobio", **options)


@pytest.mark.parametrize("count", [8, 20, 32])
@pytest.mark.parametrize("moving", [None, numbers(40, 3)], ids=["", "accelerometer"])
@pytest.mark.parametrize("extra", [None, numbers(40, 1)], ids=["", "extra"])
def test_every_layout(tmp_path, count, moving, extra):
    signals = {"eeg": numbers(40, count, 4 * 10**8), "accelerometer": moving, "extra": extra}
    table = easy_table(signals["eeg"], accelerometer=moving, extra=extra)
    found = xneuro.open_datatree(io.BytesIO(write_easy(tmp_path / "a.easy", table).read_bytes()))
    assert list(found) == [name for name, values in signals.items() if values is not None]
    for name, node in found.children.items():
        assert_array_equal(node.signal, signals[name])
    assert found.start_time == "2023-11-14T22:13:20+00:00"


def test_markers_and_lost_samples(tmp_path):
    markers = {0: 1, 7: 300, 8: 300, 20: 255, 21: 255, 39: 2}
    write_info(tmp_path / "a.info", NAMES, 40, triggers={1: "eyes open"})
    path = write_easy(tmp_path / "a.easy", easy_table(numbers(), markers=markers))
    with pytest.warns(xneuro.DataWarning, match="2 samples were lost"):
        found = tree(path)
    assert found["events"].label.values.tolist() == ["eyes open", "300", "300", "2"]
    assert_array_equal(found["events"].time, [0, 0.014, 0.016, 0.078])
    wanted = numbers().astype(float)
    wanted[20:22] = np.nan
    assert_array_equal(found["eeg"].signal, wanted)


def test_without_markers_events_open_only_by_name(tmp_path):
    path = write_easy(tmp_path / "a.easy", easy_table(numbers()))
    assert "events" not in tree(path)
    assert eeg(path, group="events").sizes["event"] == 0


@given(st.lists(st.tuples(st.sampled_from([1, 2, 3, 4, 204]), st.integers(1, 4)), max_size=12))
def test_time_is_the_timestamps(tmp_path_factory, odd):
    steps = [2] * 9 + [step for step, count in odd for _ in range(count)]
    stamps = np.cumsum([0, *steps])
    table = easy_table(numbers(len(stamps)), stamps=START + stamps)
    path = write_easy(tmp_path_factory.mktemp("easy") / "a.easy", table)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lines, "_PIECE_BYTES", 40)
        found = eeg(path)
    assert_array_equal(found.time, stamps / 1000)
    assert found.sampling_rate == 500


def test_a_decimated_file_has_its_own_rate(tmp_path):
    path = write_easy(tmp_path / "a.easy", easy_table(numbers())[::2])
    assert eeg(path).sampling_rate == 250


def test_any_cut_gives_the_whole_rows(tmp_path):
    text = write_easy(tmp_path / "a.easy", easy_table(numbers(4))).read_bytes()
    assert_array_equal(eeg(io.BytesIO(text[:-1])).signal, numbers(4))
    for length in range(text.rindex(b"\n", 0, -1) + 2, len(text) - 1):
        with pytest.warns(xneuro.DataWarning, match="left out"):
            assert_array_equal(eeg(io.BytesIO(text[:length])).signal, numbers(4)[:3])


def test_a_damaged_line_is_a_gap(tmp_path):
    rows = write_easy(tmp_path / "a.easy", easy_table(numbers())).read_bytes().splitlines(True)
    rows[10] = rows[10][:30]
    with pytest.warns(xneuro.DataWarning, match="not 10 numbers"):
        found = eeg(io.BytesIO(b"".join(rows)))
    kept = np.delete(np.arange(40), [10, 11])
    assert_array_equal(found.signal, numbers()[kept])
    assert_array_equal(found.time, kept / 500)


@pytest.mark.parametrize(
    ("stamps", "message"), [(np.full(40, START), "spreadsheet"), (np.arange(40), "not a Unix time")]
)
def test_useless_timestamps_are_refused(tmp_path, stamps, message):
    with pytest.raises(xneuro.FormatError, match=message):
        eeg(write_easy(tmp_path / "a.easy", easy_table(numbers(), stamps=stamps)))


def test_time_that_runs_backward_is_kept_with_a_warning(tmp_path):
    table = np.roll(easy_table(numbers()), 15, axis=0)
    with pytest.warns(xneuro.DataWarning, match="row 16"):
        found = eeg(write_easy(tmp_path / "a.easy", table))
    assert_array_equal(found.time, (table[:, -1] - table[0, -1]) / 1000)


def test_the_data_wins_over_the_info(tmp_path):
    path = write_easy(tmp_path / "a.easy", easy_table(numbers()))
    write_info(tmp_path / "A.INFO", NAMES, 50)
    with pytest.warns(xneuro.DataWarning, match="states 50"):
        assert eeg(path).channel.values.tolist() == NAMES
    write_info(tmp_path / "A.INFO", NAMES[:5], 40)
    with pytest.warns(xneuro.DataWarning, match="ignored"):
        assert eeg(path).channel.values.tolist() == [f"Ch{n}" for n in range(1, 9)]


def test_another_channel_count_needs_the_info(tmp_path):
    path = write_easy(tmp_path / "a.easy", easy_table(numbers(40, 4)))
    with pytest.raises(xneuro.FormatError, match="6 columns"):
        eeg(path)
    write_info(tmp_path / "a.info", NAMES[:4], 40)
    assert_array_equal(eeg(path).signal, numbers(40, 4))


def test_starstim_montage(tmp_path):
    channels = [
        f"Channel {n}:\nPosition: {name}\nType: Return\n" for n, name in enumerate(NAMES, 1)
    ]
    text = "Total number of channels:8\nStimulation parameters:\n" + "".join(channels)
    (tmp_path / "a.info").write_text(text, encoding="utf-16", newline="\r\n")
    found = eeg(write_easy(tmp_path / "a.easy", easy_table(numbers())))
    assert found.channel.values.tolist() == NAMES
    assert found.header["Channel 8 Type"] == "Return"


def write_steps(folder, names, seconds=10):
    for number, name in enumerate(names):
        table = easy_table(np.full((20, 8), number), start=START + 1000 * seconds * number)
        write_easy(folder / f"202311142213{number:02}_{name}.easy", table)


def test_tags_select_an_experiment(tmp_path):
    steps = ["Baseline_EEG_Trial_1", "Stim_Trial_1", "EEG_Trial_10", "EEG_Trial_2"]
    steps += ["Baseline_EEG_End"]
    write_steps(
        tmp_path, [f"{name}_{step}" for name in ("rat [7]", "rat [7]_v2") for step in steps]
    )
    (tmp_path / "20231114221300_rat [7]_EEG_Trial_2_edfFiltered.easy").touch()
    for tag, wanted in ((None, list(range(10))), ("", [0, 2, 3, 4]), ("_v2", [5, 7, 8, 9])):
        found = eeg(tmp_path, tag=tag)
        assert found.signal[::20, 0].values.tolist() == wanted
        assert found.time[::20].values.tolist() == [10 * (n - wanted[0]) for n in wanted]
    with pytest.raises(xneuro.FormatError, match="_v3"):
        eeg(tmp_path, tag="_v3")


def test_a_task_carries_only_its_own_files(tmp_path):
    write_steps(tmp_path, "abcdef")
    signal = xneuro.open_dataset(tmp_path, chunks={"time": 30}).signal
    assert_array_equal(signal[:, 0], np.repeat(range(6), 20))
    task = pickle.dumps(dict(signal.data.dask)[signal.data.name, 1, 0])
    assert [name for name in "abcdef" if f"_{name}.easy".encode() in task] == ["b", "c"]


def test_copies_overlaps_and_bad_files_in_a_folder(tmp_path):
    table = easy_table(numbers(2000))
    write_easy(tmp_path / "a.easy", table)
    for content, message in ((table, "same time"), (table[:0], "empty")):
        write_easy(tmp_path / "b.easy", content)
        with pytest.warns(xneuro.DataWarning, match=message):
            assert eeg(tmp_path).sizes["time"] == 2000
    write_easy(tmp_path / "b.easy", table[500:])
    with pytest.raises(xneuro.FormatError, match=r"before a\.easy ends"):
        eeg(tmp_path)


def test_a_change_of_montage_splits_the_group(tmp_path):
    write_steps(tmp_path, "abc")
    write_info(tmp_path / "20231114221301_b.info", NAMES, 20)
    assert eeg(tmp_path).channel.values.tolist() == NAMES
    write_info(tmp_path / "20231114221302_c.info", NAMES[::-1], 20)
    assert {name: node.time[0].item() for name, node in tree(tmp_path).items()} == {
        "eeg_1": 0,
        "eeg_2": 20,
    }


def test_a_folder_of_both_formats(tmp_path):
    write_easy(tmp_path / "a.easy", easy_table(numbers()))
    write_nedf(tmp_path / "a.nedf", numbers())
    write_nedf(tmp_path / "b.nedf", numbers(), start=START + 1000, markers={3: 1})
    found = tree(tmp_path)
    assert_allclose(found["eeg"].signal, np.r_[numbers(), numbers() * STEP], rtol=1e-15)
    assert found["events"].time.values.tolist() == [1.006]


@pytest.mark.parametrize(
    ("version", "stimulating"), [("1.4", True), ("1.2", True), ("1.2", False), (None, False)]
)
@pytest.mark.parametrize("rows", [40, 43])
def test_nedf_layouts(tmp_path, version, stimulating, rows):
    counts, moving = numbers(rows), numbers(-(-rows // 5), 3, 9000)
    counts[0, :2] = -(2**23), 2**23 - 1
    currents = numbers(2 * rows, 8, 2000) if stimulating else None
    extra = None if stimulating else numbers(rows, 1)
    path = write_nedf(
        tmp_path / "a.nedf",
        counts,
        accelerometer=moving,
        currents=currents,
        extra=extra,
        markers={rows - 1: 1},
        version=version,
        root="2 & more",
    )
    found = xneuro.open_datatree(path)
    assert_allclose(found["eeg"].signal, counts * STEP, rtol=1e-15)
    assert_array_equal(found["accelerometer"].signal, moving)
    for node in xr.open_datatree(path, cache=False).children.values():
        if "signal" in node:
            assert_array_equal([row.values for row in node.signal], found[node.name].signal)
    assert found["events"].label.values.tolist() == ["go"]
    if extra is None:
        assert_array_equal(found["stimulation"].signal[3:-1], currents[3:-1])
        assert found["stimulation"].sampling_rate == 1000
    else:
        assert_array_equal(found["extra"].signal, extra)


def test_nedf_samples_without_data(tmp_path):
    counts = numbers()
    counts[3, 2] = -1
    path = write_nedf(tmp_path / "a.nedf", counts, currents=numbers(80), markers={9: 255})
    with pytest.warns(xneuro.DataWarning, match="does not count lost packets"):
        missing = np.isnan(eeg(path).signal.values)
    assert np.argwhere(missing).tolist() == [[3, 2], *([9, n] for n in range(8))]
    with pytest.warns(xneuro.DataWarning, match="does not count lost packets"):
        assert "events" not in tree(path)


def test_nedf_marker_255_is_a_loss_if_the_header_counts_one(tmp_path):
    path = write_nedf(tmp_path / "a.nedf", numbers(), markers={9: 255}, lost_packets=1)
    with pytest.warns(xneuro.DataWarning, match="1 packets were lost"):
        found = tree(path)
    assert list(found) == ["eeg"]
    assert found["eeg"].signal[9].isnull().all()


@pytest.mark.parametrize("name", ["a.nedf", "a.easy"])
def test_markers_are_signed_and_255_is_an_event_if_nothing_was_lost(tmp_path, name):
    markers = {5: -5, 10: 255}
    write_nedf(tmp_path / "a.nedf", numbers(), markers=markers, lost_packets=0)
    write_easy(tmp_path / "a.easy", easy_table(numbers(), markers=markers))
    (tmp_path / "a.info").write_text("Total number of channels: 8\nNumber of packets lost: 0(0%)")
    found = tree(tmp_path / name)
    assert found["events"].label.values.tolist() == ["-5", "255"]
    assert found["events"].time.values.tolist() == [0.01, 0.02]
    assert found["eeg"].signal.notnull().all()


def test_nedf_with_currents_and_no_eeg(tmp_path):
    header = (
        "<stim><NEDFversion>1.4</NEDFversion><StepDetails>"
        "<StartDate_firstEEGTimestamp>1700000000000</StartDate_firstEEGTimestamp></StepDetails>"
        "<AccelerometerData>OFF</AccelerometerData><STIMSettings>"
        "<TotalNumberOfChannels>8</TotalNumberOfChannels>"
        "<NumberOfRecordsOfStimulation>14</NumberOfRecordsOfStimulation></STIMSettings></stim>"
    )
    currents = numbers(14, 8, 2000)
    samples = [
        b"".join(current.to_bytes(3, signed=True) for current in pair) + (9 * (n == 6)).to_bytes(4)
        for n, pair in enumerate(currents.reshape(7, 16).tolist())
    ]
    path = tmp_path / "A.NEDF"
    path.write_bytes(header.encode().ljust(10240, b"\0") + b"".join(samples) + b"\n")
    found = tree(path)
    assert list(found) == ["stimulation", "events"]
    assert (found["events"].time.item(), found["events"].value.item()) == (0.012, 9)
    stimulation = xr.open_dataset(path)
    assert_array_equal(stimulation.signal, currents)
    assert (stimulation.sampling_rate, stimulation.signal.units) == (1000, "uA")


def test_nedf_with_an_empty_header(tmp_path):
    path = write_nedf(tmp_path / "a.nedf", numbers())
    path.write_bytes(bytes(10240) + path.read_bytes()[10240:])
    with pytest.raises(xneuro.FormatError, match="header is empty"):
        eeg(path)
