import datetime

import edfio
import mne
import numpy as np
import pyedflib
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xneuro
from tests.support.corpus import CORPUS, needs_corpus
from tests.support.exporting import make_events, make_hypnogram, make_signal
from xneuro.exports.streaming import EqualPieces
from xneuro.exports.to_edf.header import format_number
from xneuro.synthetic import axona_trial

TIME = np.arange(300) / 100
READERS = {
    ".edf": (edfio.read_edf, mne.io.read_raw_edf),
    ".bdf": (edfio.read_bdf, mne.io.read_raw_bdf),
}


def read(path):
    return READERS[path.suffix][0](path)


def notes(path):
    return [tuple(annotation) for annotation in read(path).annotations]


@pytest.mark.parametrize("suffix", [".edf", ".bdf"])
@pytest.mark.parametrize("rate", [256, 24414.0625 / 24, 24414.0625, 1 / 0.01536, 500.0123456])
def test_three_readers_give_the_values_rates_and_events_back(tmp_path, suffix, rate):
    data = make_signal(10.25 + np.arange(2000) / rate, units=["V", "V"], sampling_rate=rate)
    microvolts = data.signal.values.T.copy()
    data["signal"] = (data.signal * 1e-6).chunk(time=333)
    path = tmp_path / f"a{suffix}"
    xneuro.to_edf(data, path, make_events([10.3], ["\N{GREEK SMALL LETTER ALPHA}"], 3, 0.01))
    half_step = 0.501 * np.ptp(microvolts, axis=1).max() / {".edf": 2**16, ".bdf": 2**24}[suffix]

    file = read(path)
    raw = READERS[suffix][1](path, verbose="error")
    with pyedflib.EdfReader(str(path)) as strict:
        readings = [
            ([signal.data for signal in file.signals], file.signals[0].sampling_frequency),
            (raw.get_data() * 1e6, raw.info["sfreq"]),
            ([strict.readSignal(0), strict.readSignal(1)], strict.getSampleFrequency(0)),
        ]
        assert strict.readAnnotations()[0][0] == pytest.approx(0.05)
    for values, found_rate in readings:
        np.testing.assert_allclose(np.array(values)[:, :2000], microvolts, 0, half_step)
        assert found_rate == pytest.approx(rate, rel=5e-6 if rate == 500.0123456 else 1e-12)
    assert file.starttime == datetime.time(9, 30, 10, 250000)
    assert notes(path)[0] == (0.05, 0.01, "\N{GREEK SMALL LETTER ALPHA}")
    assert raw.annotations.onset[0] == pytest.approx(0.05)


@pytest.mark.parametrize("scaled", [True, False])
def test_integers_come_back_and_other_groups_are_named(tmp_path, scaled):
    trial = axona_trial(tmp_path, seconds=2)
    stored = xneuro.open_datatree(trial, mask_and_scale=False)
    with pytest.warns(xneuro.DataWarning, match="'position' is left out.*'tetrode_1' is left out"):
        xneuro.to_edf(xneuro.open_datatree(trial, mask_and_scale=scaled), tmp_path / "a.edf")
    file = read(tmp_path / "a.edf")
    for group in ("eeg", "egf"):
        data = stored[group].to_dataset().isel(channel=1)
        signal = file.get_signal(str(data.channel.values))
        assert (signal.sampling_frequency, signal.physical_dimension) == (data.sampling_rate, "uV")
        first = round((data.time.values[0] - file.starttime.microsecond / 1e6) * data.sampling_rate)
        rows = slice(first, first + data.sizes["time"])
        np.testing.assert_array_equal(signal.digital[rows], data.signal)
        wanted = data.signal * data.gain * 1e6
        np.testing.assert_allclose(signal.data[rows], wanted, 0, float(data.gain) * 1e6 / 100)


@pytest.mark.parametrize("prepare", [lambda data: data, xneuro.fill_gaps])
def test_gaps_nan_and_padding_are_zeros_with_annotations(tmp_path, prepare):
    data = make_signal(np.r_[0:100, 150:260] / 100)
    data.signal[110:120, 0] = np.nan
    path = tmp_path / "a.edf"
    xneuro.to_edf(prepare(data).chunk(time=37), path)
    assert notes(path) == [
        (1, 0.5, "BAD_ACQ_SKIP"),
        (1.6, 0.1, "BAD_NAN"),
        (2.6, 0.4, "BAD_ACQ_SKIP"),
    ]
    wanted = data.signal[:, 0].reindex(time=TIME).fillna(0)
    np.testing.assert_allclose(read(path).signals[0].data, wanted, 0, 0.003)
    assert path.read_bytes()[192:197] == b"EDF+C"


def test_a_cropped_night_keeps_its_stages_on_its_samples(tmp_path):
    night = {"signals": make_signal(TIME), "hypnogram": make_hypnogram([0, 5, 2], 1.0)}
    xneuro.to_edf(xneuro.crop(xr.DataTree.from_dict(night), 1), tmp_path / "a.edf")
    assert notes(tmp_path / "a.edf") == [(0, 1, "Sleep stage R"), (1, 1, "Sleep stage 2")]
    assert read(tmp_path / "a.edf").starttime == datetime.time(9, 30, 1)


def test_scores_alone_are_a_file_of_annotations(tmp_path):
    path = tmp_path / "scores.edf"
    xneuro.to_edf(make_hypnogram(list(range(8))), path)
    assert xneuro.open_dataset(path, engine="hypnogram").stage.values.tolist() == list(range(8))
    assert mne.read_annotations(path).onset.tolist() == list(range(0, 240, 30))
    with pyedflib.EdfReader(str(path)) as strict:
        assert strict.readAnnotations()[2][5] == "Sleep stage R"


def test_event_values_are_kept_where_the_label_does_not_tell_them(tmp_path):
    events = make_events([0.0, 1, 2, 2.5, 9], ["a", "a", "b\x14", "", "late"], [1, 2, 3, 4, 5])
    tree = xr.DataTree.from_dict({"signals": make_signal(TIME), "Tick": events})
    with pytest.warns(xneuro.DataWarning, match="1 of 5 events and epochs lie outside"):
        xneuro.to_edf(tree, tmp_path / "a.edf")
    wanted = [(0, None, "a 1"), (1, None, "a 2"), (2, None, "b "), (2.5, None, "Tick 4")]
    assert notes(tmp_path / "a.edf") == wanted


def test_lost_precision_is_named_and_24_bits_keep_it(tmp_path):
    data = make_signal(TIME, units=["uV", "uV", "uV"])
    data = data.assign_coords(role=("channel", ["measurement", "measurement", "code"]))
    data.signal[5, 1] = 1e5
    data.signal[:, 2] = np.arange(300) * 1000
    with pytest.warns(
        xneuro.DataWarning, match=r"lose precision: c1 \(steps of 1.53 uV\), c2.*bdf"
    ):
        xneuro.to_edf(data, tmp_path / "a.edf")
    xneuro.to_edf(data, tmp_path / "a.bdf")
    trigger = read(tmp_path / "a.bdf").signals[2]
    np.testing.assert_array_equal(trigger.data, data.signal[:, 2])
    assert trigger.physical_dimension == ""


def test_small_values_of_an_unknown_unit_are_not_rounded_to_zero(tmp_path):
    data = make_signal(TIME, np.sin(TIME * 9)[:, None] * 1e-7, [""])
    xneuro.to_edf(data, tmp_path / "a.edf")
    np.testing.assert_allclose(
        read(tmp_path / "a.edf").signals[0].data, data.signal[:, 0], 0, 2e-12
    )


def test_labels_fit_and_stay_apart(tmp_path):
    names = ["\xe9lectrode frontale 1", "\xe9lectrode frontale 2"]
    with pytest.warns(xneuro.DataWarning, match="16 ASCII characters"):
        xneuro.to_edf(make_signal(TIME).assign_coords(channel=names), tmp_path / "a.edf")
    assert read(tmp_path / "a.edf").labels == ("electrode fron-0", "electrode fron-1")


@pytest.mark.parametrize("value", [0.0, -3.5, 1e-9, 4e9, np.nan])
def test_a_flat_channel_keeps_its_value(tmp_path, value):
    xneuro.to_edf(make_signal(TIME, np.full((300, 1), value), [""]), tmp_path / "a.edf")
    with pyedflib.EdfReader(str(tmp_path / "a.edf")) as strict:
        np.testing.assert_allclose(strict.readSignal(0), np.nan_to_num(value), 1e-4, 1e-8)


def test_a_drifting_clock_is_named_and_events_follow_their_samples(tmp_path):
    time = np.r_[np.arange(1000) / 100, 10 + np.arange(1000) / 100.5]
    with pytest.warns(xneuro.DataWarning, match="drifts"):
        xneuro.to_edf(make_signal(time), tmp_path / "a.edf", make_events([time[1000]], ["x"]))
    rate = read(tmp_path / "a.edf").signals[0].sampling_frequency
    assert notes(tmp_path / "a.edf")[0][0] * rate == pytest.approx(1000, abs=1e-3)


def test_refusals(tmp_path):
    data = make_signal(TIME)
    with pytest.raises(ValueError, match=r"must end in \.edf"):
        xneuro.to_edf(data, tmp_path / "a.txt")
    with pytest.raises(ValueError, match="nothing that EDF can hold"):
        xneuro.to_edf(xneuro.spectrogram(data, epoch_length=1), tmp_path / "a.edf")
    with pytest.raises(ValueError, match="a part at a time"):
        xneuro.to_edf(make_signal(np.r_[TIME, 1e8 + TIME], sampling_rate=100), tmp_path / "a.edf")
    assert not list(tmp_path.iterdir())
    xneuro.to_edf(data, tmp_path / "a.edf")
    with pytest.raises(FileExistsError):
        xneuro.to_edf(data, tmp_path / "a.edf")


@needs_corpus
@pytest.mark.parametrize("name", ["short_psg.edf", "bdf_test.bdf", "test_uneven_samp.edf"])
def test_a_real_file_keeps_its_values(tmp_path, name):
    source = CORPUS / "sleep/edf" / name
    xneuro.to_edf(xneuro.open_datatree(source), tmp_path / name)
    for original in read(source).signals:
        copy = read(tmp_path / name).get_signal(original.label)
        wanted = original.digital if original.label == "Status" else original.data
        step = np.ptp(original.physical_range) / np.ptp(original.digital_range)
        factor = 1e-6 if original.physical_dimension == "V" else 1
        np.testing.assert_allclose(copy.data * factor, wanted, 0, step / 100)


@given(st.floats(-1e30, 1e30))
def test_header_numbers_fit_and_enclose_the_value(value):
    down, up = format_number(value, "down"), format_number(value, "up")
    assert max(len(down), len(up)) <= 8
    assert float(down) <= value <= float(up)


@given(st.integers(1, 9), st.lists(st.integers(0, 12), min_size=1, max_size=6), st.randoms())
def test_blocks_in_any_order_give_equal_pieces(rows, sizes, random):
    values = np.arange(sum(sizes))
    written = []
    pieces = EqualPieces(rows, len(values), lambda first, part: written.append((first, list(part))))
    blocks = list(zip(np.cumsum([0, *sizes]), sizes, strict=False))
    random.shuffle(blocks)
    for start, size in blocks:
        pieces.add(start, values[start : start + size])
    assert sorted(written) == [(at, list(values[at : at + rows])) for at in values[::rows]]


def test_bad_channels_are_noted_in_a_file_without_signals(tmp_path):
    marks = xr.Dataset({"bad_channel": ("channel", [False, True])}, {"channel": ["C3", "C4"]})
    xneuro.to_edf(xr.DataTree.from_dict({"artifacts": marks}), tmp_path / "a.edf")
    (note,) = edfio.read_edf(tmp_path / "a.edf").annotations
    assert (note.onset, note.text) == (0, "Bad channel C4")
