import datetime
import sys

import mne
import numpy as np
import pynapple as nap
import pytest
import xarray as xr

import xneuro
from tests.ops.signals import noise, on_clock
from tests.support.corpus import CORPUS, needs_corpus
from xneuro.core.lazy.datasets import build_dataset
from xneuro.core.model import kinds
from xneuro.core.time.clock import Clock
from xneuro.synthetic import axona_trial, sleep_night, tdt_block


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    return axona_trial(tmp_path_factory.mktemp("trial"), seconds=12)


def events(*columns):
    return build_dataset(kinds.events(*columns))


def annotations(raw):
    notes = raw.annotations
    rows = zip(notes.description, notes.onset.round(5), notes.duration.round(5), strict=True)
    return [(str(label), onset, duration) for label, onset, duration in rows]


def assert_same_raw(path):
    ours, theirs = (
        xneuro.to_mne(xneuro.open_datatree(path, dtype="float64")),
        mne.io.read_raw(path, verbose="error"),
    )
    assert ours.ch_names == theirs.ch_names
    assert ours.info["sfreq"] == theirs.info["sfreq"]
    assert ours.info["meas_date"] == theirs.info["meas_date"]
    np.testing.assert_allclose(ours.get_data(), theirs.get_data(), rtol=1e-9, atol=1e-15)
    assert sorted(annotations(ours)) == sorted(annotations(theirs))
    return ours


def test_a_raw_is_what_mne_reads_itself(tmp_path):
    raw = assert_same_raw(sleep_night(tmp_path, hours=0.1))
    assert raw.get_channel_types() == ["eeg", "eeg", "eog", "emg"]


@needs_corpus
def test_a_real_file_with_annotations_is_what_mne_reads_itself():
    assert len(assert_same_raw(CORPUS / "sleep/edf/test_utf8_annotations.edf").annotations)


def test_gaps_keep_their_length_and_mne_passes_over_them():
    data = noise([500, 400], holes=[(1, 10, 3)], gap=150).chunk(time=300)
    raw = xneuro.to_mne(data, events([7.0, 5.5, 99.0], ["late", "lost", "beyond"]))
    assert annotations(raw) == [
        ("BAD_NAN", 0.1, 0.03),
        ("BAD_ACQ_SKIP", 5, 1.5),
        ("lost", 5.5, 0),
        ("late", 7, 0),
    ]
    np.testing.assert_allclose(raw.get_data(0)[0, 650:], data.signal[500:, 0] * 1e-6)
    kept = raw.get_data(reject_by_annotation="omit", verbose="error")
    np.testing.assert_allclose(kept.T, data.signal.dropna("time") * 1e-6)


def test_a_slice_moves_the_date_and_the_events_with_it():
    data = noise([1000]).assign_attrs(start_time="2024-01-02T09:30:00+01:00").sel(time=slice(2, 6))
    raw = xneuro.to_mne(
        data, events([1.0, 1.5, 3.0, 5.0], ["a", "b", "", "c"], [0, 0, 7, 1], [0.5, 1, 0, np.inf])
    )
    assert annotations(raw) == [("b", 0, 0.5), ("7", 1, 0), ("c", 3, 1.01)]
    assert raw.annotations.extras[1] == {"value": 7}
    assert raw.info["meas_date"] == datetime.datetime(2024, 1, 2, 8, 30, 2, tzinfo=datetime.UTC)


def test_events_stay_on_their_samples_where_the_clock_drifts():
    clock = Clock.regular(100.0, [100] * 9, origin=np.arange(9) * 1.004)
    raw = xneuro.to_mne(on_clock(np.ones((900, 1)), clock), clock.times([850]))
    assert annotations(raw) == [("event", 8.5, 0)]


def test_types_and_units():
    names = ["Cz", "EKG", "LOC-A2", "Status", "SpO2", "E1", "odd"]
    units = ["mV", "\N{MICRO SIGN}V", "uV", "uV", "%", "nV", ""]
    data = on_clock(np.ones((5, 7)), Clock.regular(1.0, 5)).drop_attrs()
    data = data.assign_coords(channel=names, unit=("channel", units))
    raw = xneuro.to_mne(data, channel_types={"Cz": "ecog"})
    assert raw.get_channel_types() == ["ecog", "ecg", "eog", "stim", "misc", "eeg", "misc"]
    np.testing.assert_allclose(raw.get_data()[:, 0], [1e-3, 1e-6, 1e-6, 1, 1, 1e-9, 1])
    np.testing.assert_array_equal(data.signal, 1)
    assert xneuro.to_mne(data.signal.sel(channel="EKG")).get_channel_types() == ["ecg"]
    with pytest.warns(xneuro.DataWarning, match="the unit of odd"):
        xneuro.to_mne(data, channel_types={"odd": "eeg"})


def test_stored_numbers_are_scaled(trial):
    stored, scaled = (xneuro.open_datatree(trial, mask_and_scale=s) for s in (False, True))
    raw = xneuro.to_mne(stored)
    np.testing.assert_allclose(raw.get_data().T, scaled["eeg"].signal, rtol=1e-6)
    assert raw.get_channel_types() == ["seeg", "seeg"]
    np.testing.assert_allclose(
        xneuro.to_pynapple(stored["eeg"].dataset).d, scaled["eeg"].signal, rtol=1e-6
    )


def test_a_night_brings_its_stages_and_artefacts():
    marks = xr.Dataset(
        {
            "bad_channel": ("channel", [False, True]),
            "bad_epoch": ("epoch", [False, True]),
            "segment_start": ("segment", [2.0]),
            "segment_end": ("segment", [3.5]),
        },
        {"channel": ["c0", "c1"], "time": ("epoch", [0.0, 30.0])},
    )
    scores = build_dataset(kinds.hypnogram([0, 5], 30))
    raw = xneuro.to_mne(
        xr.DataTree.from_dict({"signals": noise([5000]), "hypnogram": scores, "artifacts": marks})
    )
    assert raw.info["bads"] == ["c1"]
    assert set(annotations(raw)) == {
        ("wake", 0, 30),
        ("REM", 30, 20),
        ("BAD_EPOCH", 30, 20),
        ("BAD_SEGMENT", 2, 1.5),
    }


def test_what_mne_cannot_hold_is_refused():
    with pytest.raises(ValueError, match="a part at a time"):
        xneuro.to_mne(noise([10, 10], gap=10**9))
    with pytest.raises(ValueError, match="along time and channel"):
        xneuro.to_mne(noise([10]).expand_dims(session=2))
    with pytest.raises(ValueError, match="There are: a, b"):
        xneuro.to_mne(xr.DataTree.from_dict({"a": noise([5]), "b": noise([5])}))
    with pytest.raises(ValueError, match="no channel 'Cz'"):
        xneuro.to_mne(noise([10]), channel_types={"Cz": "eeg"})


@pytest.mark.parametrize("name", ["mne", "pynapple"])
def test_a_missing_library_is_named(monkeypatch, name):
    monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ImportError, match=f"pip install {name}"):
        getattr(xneuro, f"to_{name}")(noise([10]))


def test_each_stretch_is_a_valid_interval():
    data = noise([300, 1, 200], gap=1).chunk(time=100)
    frame = xneuro.to_pynapple(data)
    np.testing.assert_allclose(frame.time_support.values, [[0, 3], [3.01, 3.02], [3.03, 5.03]])
    np.testing.assert_allclose(frame.t, data.time)
    np.testing.assert_array_equal(frame.d, data.signal)
    assert list(frame.columns) == ["c0", "c1"]
    assert frame.rate == pytest.approx(100)
    assert isinstance(xneuro.to_pynapple(data.signal[:, 0]), nap.Tsd)
    assert not len(xneuro.to_pynapple(data.isel(time=slice(0))))


def test_a_trial_becomes_frames_and_groups(trial):
    tree = xneuro.load_trial(trial)
    handed, spikes = xneuro.to_pynapple(tree), tree["tetrode_1"].dataset
    units = handed["tetrode_1"]
    assert list(units) == np.unique(spikes.cluster).tolist()
    for cluster, unit in units.items():
        np.testing.assert_allclose(unit.t, spikes.time[spikes.cluster.values == cluster], atol=1e-9)
        assert unit.rate == pytest.approx(len(unit) / 12, rel=1e-3)
    np.testing.assert_array_equal(handed["position"].loc[["x", "y"]].d, tree["position"].xy)
    raw = xneuro.open_dataset(trial, group="position")
    np.testing.assert_array_equal(xneuro.to_pynapple(raw).d, raw.led_xy.values.reshape(-1, 4))


def test_snips_are_told_apart_by_channel_and_events_keep_their_values(tmp_path):
    block = xneuro.open_datatree(tdt_block(tmp_path, seconds=5))
    handed, snips = xneuro.to_pynapple(block), block["eNe1"].to_dataset().compute()
    for key, row in handed["eNe1"].metadata.iterrows():
        own = (snips.channel == row["channel"]) & (snips.cluster == row["cluster"])
        assert len(handed["eNe1"][key]) == own.sum()
    assert sum(map(len, handed["eNe1"].values())) == snips.sizes["spike"]
    np.testing.assert_array_equal(handed["Ton_"][0].d, block["Ton_"].value)


def test_lone_events_are_not_lost():
    group = xneuro.to_pynapple(events([4.0, -1.0, 0.0], ["b", "a", "c"]))
    assert {group.metadata["label"][key]: list(group[key].t) for key in group} == {
        "a": [-1],
        "b": [4],
        "c": [0],
    }
    assert not len(xneuro.to_pynapple(events([])))


def test_a_hypnogram_becomes_bouts():
    scores = build_dataset(kinds.hypnogram([0, 2, 2, 2, 2, 5], 30)).drop_isel(epoch=3)
    bouts = xneuro.to_pynapple(scores)
    np.testing.assert_allclose(bouts.values, [[0, 30], [30, 90], [120, 150], [150, 180]], atol=2e-6)
    assert list(bouts.stage) == ["wake", "N2", "N2", "REM"]


def test_a_store_that_plain_xarray_opened(tmp_path):
    trial = xneuro.open_dataset(axona_trial(tmp_path, seconds=2), group="eeg")
    xneuro.to_zarr(trial, tmp_path / "a.zarr")
    plain = xr.open_zarr(tmp_path / "a.zarr")
    raw, wanted = xneuro.to_mne(plain), xneuro.to_mne(trial)
    assert raw.ch_names == wanted.ch_names
    np.testing.assert_allclose(raw.get_data(), wanted.get_data(), rtol=1e-6)
