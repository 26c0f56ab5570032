"""What the page is sent for a request."""

import json
import struct
import warnings

import numpy as np
import pytest
import xarray as xr
from scipy.signal import butter, sosfiltfilt

import xneuro
from tests.support.corpus import CORPUS, ONE_OF_EACH_ENGINE, needs_corpus
from xneuro.synthetic import axona_trial, rcs_session, tdt_block
from xneuro.viewer import answers
from xneuro.viewer.contents import find_contents
from xneuro.viewer.signals import ShownSignal


def ask(contents, **request):
    """The header, with each block's `times` and `(point, trace)` values unpacked into it."""
    body = answers.answer(contents, request)
    (length,) = struct.unpack_from("<I", body)
    header = json.loads(body[4 : 4 + length])
    numbers = np.frombuffer(body, "<f4", offset=4 + length).astype(float)
    for block in header.get("blocks", []):
        own, numbers = np.split(numbers, [block["points"] * (1 + len(block["traces"]))])
        own = own.reshape(-1, block["points"])
        block["times"] = own[0] + request["start"]
        block["values"] = own[1:].T + block["offsets"]
    return header


def view(obj, start, stop, columns=1000, **request):
    contents = find_contents(obj)
    described = ask(contents, ask="contents")
    everything = {name: list(range(len(described[name]))) for name in ("traces", "rows")}
    request = everything | request
    return ask(contents, ask="view", start=start, stop=stop, columns=columns, **request)


def signal(values, time=None, **coords):
    time = np.arange(len(values)) / 100 if time is None else time
    return xr.Dataset({"signal": (("time", "channel"), values)}, {"time": time, **coords})


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    return axona_trial(tmp_path_factory.mktemp("trial"), seconds=4)


@pytest.mark.parametrize("channels", [2, 9])
def test_each_column_has_its_minimum_and_maximum(channels):
    values = np.random.default_rng(0).normal(size=(3000, channels))
    values[1234, 1] = 500
    for data in (signal(values), signal(values).chunk(time=700) * 1):
        (block,) = view(data, 9.995, 19.995, columns=50)["blocks"]
        columns = values[1000:2000].reshape(50, 20, channels)
        np.testing.assert_allclose(block["values"][::2], columns.min(axis=1), atol=1e-4)
        np.testing.assert_allclose(block["values"][1::2], columns.max(axis=1), atol=1e-4)


def test_a_small_signal_on_a_large_offset_keeps_its_steps():
    values = 1e9 + np.arange(5.0)[:, None]
    np.testing.assert_array_equal(view(signal(values), 0, 1)["blocks"][0]["values"], values)


def test_a_gap_is_marked_and_breaks_the_line_until_it_is_filled():
    data = signal(np.ones((200, 1)), np.r_[0:100, 300:400] / 100)
    for columns in (20, 1000):
        shown = view(data, 0, 4, columns)
        np.testing.assert_allclose(shown["rows"]["0"]["bars"], [[1, 3]])
        assert np.isnan(shown["blocks"][0]["values"]).any()
    (block,) = view(xneuro.fill_gaps(data, "linear"), 0, 4)["blocks"]
    np.testing.assert_allclose(block["filled"], [[1, 3]], atol=0.01)


def test_time_that_steps_back_loses_no_sample():
    time = np.r_[np.arange(100) / 100, 0.5 + np.arange(100) / 100]
    blocks = view(signal(np.arange(200.0)[:, None], time), 0, 2)["blocks"]
    assert np.concatenate([block["values"] for block in blocks]).ravel().tolist() == [*range(200)]


def test_filters_match_scipy_on_the_whole_signal_and_spare_codes():
    noise = np.random.default_rng(0).normal(size=4000)
    trigger = np.arange(4000) // 50 % 2
    data = signal(np.c_[noise, trigger], role=("channel", ["measurement", "code"]))
    (block,) = view(data, 20, 22, low=1, high=10)["blocks"]
    expected = sosfiltfilt(butter(4, [1, 10], "bandpass", fs=100, output="sos"), noise)
    np.testing.assert_allclose(block["values"][:, 0], expected[1999:2201], atol=2e-3)
    np.testing.assert_array_equal(block["values"][:, 1], trigger[1999:2201])


def test_the_notch_removes_hum_and_a_filter_above_nyquist_is_skipped():
    hum = signal(np.sin(2 * np.pi * 20 * np.arange(2000) / 100)[:, None])
    assert np.abs(view(hum, 9, 11, notch=20, high=70)["blocks"][0]["values"]).max() < 0.01
    assert "not high-passed" in view(hum, 9, 11, low=300)["notes"][0]


def test_stored_numbers_are_scaled_once(trial):
    volts = xneuro.open_dataset(trial, group="eeg").signal
    stored = xneuro.open_dataset(trial, group="eeg", mask_and_scale=False)
    for data in (stored, stored.signal * stored.gain + stored.offset):
        (block,) = view(data, 0, 0.5, traces=[1])["blocks"]
        expected = volts.sel(time=block["times"], method="nearest")[:, 1]
        np.testing.assert_allclose(block["values"][:, 0], expected, atol=1e-9)
    assert ask(find_contents(stored), ask="contents")["traces"][0]["unit"] == "V"


def test_past_the_cap_a_sample_is_read_and_announced(monkeypatch):
    rows_read = []
    read = ShownSignal.read

    def counting_read(self, start, stop, traces):
        rows_read.append(stop - start)
        return read(self, start, stop, traces)

    monkeypatch.setattr(ShownSignal, "read", counting_read)
    monkeypatch.setattr(answers, "MOST_BYTES", 8000)
    shown = view(signal(np.arange(50_000.0)[:, None]), 0, 500)
    assert 0 < sum(rows_read) <= 1000
    assert "Showing a sample" in shown["notes"][0]
    (block,) = shown["blocks"]
    np.testing.assert_allclose(block["values"][:, 0], block["times"] * 100, atol=3)


def test_spikes_have_a_row_for_each_cluster(trial):
    spikes = xneuro.open_dataset(trial, group="tetrode_1")
    unsorted = spikes.time.sel(cluster=0).values
    contents = find_contents(spikes)
    assert contents.rows[0].name == "unsorted"
    assert view(spikes, 0, 4, 8000)["rows"]["0"]["ticks"] == unsorted.tolist()
    for direction, expected in ((1, unsorted[1]), (-1, None)):
        found = ask(contents, ask="next", rows=[0], time=unsorted[0], direction=direction)
        assert found["time"] == expected


@pytest.mark.parametrize("writer", [rcs_session, tdt_block])
def test_every_group_can_be_shown(writer, tmp_path):
    tree = xneuro.open_datatree(writer(tmp_path, seconds=3))
    shown = view(tree, 0, 3, low=1)
    assert shown["errors"] == []
    sampled = {name for name, group in tree.children.items() if "time" in group.dims}
    assert {signal.group for signal in find_contents(tree).signals} == sampled


@needs_corpus
@pytest.mark.parametrize(("engine", "path"), ONE_OF_EACH_ENGINE)
def test_a_real_recording_of_every_engine_keeps_its_extremes(engine, path):
    with warnings.catch_warnings(action="ignore", category=xneuro.DataWarning):
        tree = xneuro.open_datatree(CORPUS / path, engine=engine)
    contents = find_contents(tree)
    described = ask(contents, ask="contents")
    shown = view(tree, described["start"] - 1, described["stop"] + 1)
    assert shown["errors"] == []
    assert shown["blocks"] or described["scores"]
    for block in shown["blocks"]:
        trace = described["traces"][block["traces"][0]]
        if trace["variable"] == "signal":
            samples = tree[trace["group"]].signal.values
            for extreme in (np.nanmin, np.nanmax):
                wanted = extreme(samples, axis=0)
                np.testing.assert_allclose(extreme(block["values"], axis=0), wanted, rtol=1e-5)


def test_a_recording_on_s3_is_shown_as_on_disk(trial, s3):
    url = f"{s3.upload(trial.parent)}/{trial.name}"
    remote = view(xneuro.open_datatree(url, storage_options=s3.options), 1, 3, columns=50)
    local = view(xneuro.open_datatree(trial), 1, 3, columns=50)
    assert remote["blocks"]
    np.testing.assert_equal(remote, local)


def test_epochs_are_shown_along_their_lag():
    windows = xneuro.epochs(signal(np.arange(500.0)[:, None]), [1, 3], 0.1, 0.1)
    (block,) = view(windows, -0.1, 0.1)["blocks"]
    assert block["values"][10].tolist() == [100, 300]


def test_groups_with_another_zero_are_left_out_and_named():
    day = signal(np.ones((9, 1)))
    days = {f"day{n}": day.assign_attrs(start_time=f"2020-01-0{n}T10:00") for n in (1, 2)}
    described = ask(find_contents(xr.DataTree.from_dict(days)), ask="contents")
    assert [trace["group"] for trace in described["traces"]] == ["day1"]
    assert "day2" in described["notes"][0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"stop": -1}, "start must be before stop"),
        ({"start": "x"}, "start must be a finite number"),
        ({"traces": [7]}, "does not have those traces"),
        ({"low": 9, "high": 2}, "must be below its high edge"),
    ],
)
def test_a_bad_request_gets_a_message(change, message):
    assert message in view(signal(np.ones((9, 1))), **{"start": 0, "stop": 1} | change)["error"]


def test_the_widget_answers_through_its_messages(monkeypatch):
    widget = signal(np.ones((9, 2))).neuro.view()
    sent = []
    monkeypatch.setattr(widget, "send", lambda *message: sent.append(message))
    widget._handle_custom_msg({"id": "7", "request": {"ask": "contents"}}, [])
    widget.close()
    ((message, (body,)),) = sent
    assert message == {"id": "7"}
    assert len(json.loads(body[4:])["traces"]) == 2
