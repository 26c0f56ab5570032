import json

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import xneuro
from tests.support.watching import Counted, data_warnings
from xneuro.synthetic.brainvision import FIRST_MARKER, write_brainvision
from xneuro.synthetic.edf import Signal, write_edf
from xneuro.synthetic.eeglab import write_set

NAMES = ["Fz", "Pz", "X1", "X2"]
STORED = np.arange(400 * 4, dtype=np.int16).reshape(400, 4)
EVENTS = "onset\tduration\ttrial_type\tvalue\trt\n0.5\t0\tgo\t1\t0.3\n2\tn/a\tn/a\t7\tn/a\n"
CHANNELS = "name\ttype\tstatus\nPz\tEEG\tbad\nFz\tEEG\tgood\nX1\tVEOG\tn/a\nX2\tTRIG\tgood\n"
ELECTRODES = "name\tx\ty\tz\nFz\t60\t5\t70\nPz\t-60\t5\t70\nX1\tn/a\tn/a\tn/a\n"


@pytest.fixture
def folder(tmp_path):
    """The data folder of a dataset whose sidecars lie on several levels."""
    folder = tmp_path / "sub-01" / "eeg"
    folder.mkdir(parents=True)
    files = {
        tmp_path / "dataset_description.json": "{}",
        tmp_path / "task-a_eeg.json": json.dumps({"PowerLineFrequency": 50}),
        tmp_path / "task-b_eeg.json": json.dumps({"PowerLineFrequency": 60}),
        tmp_path / "task-a_channels.tsv": CHANNELS,
        tmp_path / "task-a_events.tsv": "onset\n9\n",
        folder / "sub-01_task-a_events.tsv": EVENTS,
        folder / "sub-01_space-CTF_electrodes.tsv": ELECTRODES,
    }
    for path, text in files.items():
        path.write_text(text)
    return folder


def edf(folder, **options):
    signals = [Signal(name, column) for name, column in zip(NAMES, STORED.T, strict=True)]
    return write_edf(folder / "sub-01_task-a_eeg.edf", signals, records=4, **options)


def brainvision(folder, **options):
    channels = [(name,) for name in NAMES]
    path = folder / "sub-01_task-a_eeg.vhdr"
    return write_brainvision(path, STORED, rate=100, channels=channels, **options)


def eeglab(folder, stored=STORED, **options):
    chanlocs = [{"labels": name} for name in NAMES]
    return write_set(folder / "sub-01_task-a_eeg.set", stored, 100, chanlocs=chanlocs, **options)


@pytest.mark.parametrize(
    ("write", "group"), [(edf, "events"), (brainvision, "bids_events"), (eeglab, "events")]
)
def test_sidecars_are_inherited_and_reach_mne(folder, write, group):
    path = write(folder)
    tree = xneuro.open_datatree(path)
    events = tree[group].to_dataset()
    assert events.identical(xneuro.open_dataset(path, group="bids_events"))
    assert events.label.values.tolist() == ["go", "7"]
    assert_array_equal(events.time, [0.5, 2])
    assert_array_equal(events.value, [1, 7])
    assert_array_equal(events.rt, [0.3, np.nan])
    assert tree["signals"].role.values.tolist() == ["measurement"] * 3 + ["code"]

    raw = xneuro.to_mne(tree)
    assert raw.get_channel_types() == ["eeg", "eeg", "eog", "stim"]
    assert (raw.info["bads"], raw.info["line_freq"]) == (["Pz"], 50)
    assert list(raw.annotations.description) == ["go", "7"]
    assert_allclose(raw.info["chs"][0]["loc"][:3], [-0.005, 0.06, 0.07])

    without = xneuro.open_datatree(path, bids=False)
    assert group not in without
    assert "bad_channel" not in without["signals"].coords
    assert_array_equal(without["signals/signal"], tree["signals/signal"])


def test_the_files_own_events_stay_and_are_annotated_once(folder):
    tree = xneuro.open_datatree(edf(folder, annotations=[(0.5, None, "go"), (3, None, "end")]))
    assert tree["events/label"].values.tolist() == ["go", "end"]
    assert list(xneuro.to_mne(tree).annotations.description) == ["go", "7", "end"]
    assert list(xneuro.open_datatree(edf(folder, annotations=[]))) == ["signals", "events"]


def test_each_remote_folder_is_listed_once(folder):
    url = Counted.url(edf(folder))
    assert xr.open_dataset(url, engine="edf").attrs["line_frequency"] == 50
    assert len(Counted.listings) == len(set(Counted.listings)) == 3


def test_onsets_follow_pauses_and_trials(folder):
    pause = ("New Segment", "", 101, 1, 0, "20210304223011250000")
    path = brainvision(folder, markers=[FIRST_MARKER, pause])
    assert_allclose(xr.open_dataset(path, group="bids_events", keep_pauses=True).time, [0.5, 12])
    events = xr.open_dataset(eeglab(folder, STORED.reshape(4, 100, 4), xmin=-0.5), group="events")
    assert events.trial.values.tolist() == [0, 2]
    assert_allclose(events.trial_time, [0, -0.5])


@pytest.mark.parametrize(("system", "in_head"), [("Other", True), ("MNI305", False)])
def test_other_coordinate_systems(folder, system, in_head):
    (folder / "sub-01_space-CTF_electrodes.tsv").rename(folder / "sub-01_electrodes.tsv")
    (folder / "sub-01_coordsystem.json").write_text(json.dumps({"EEGCoordinateSystem": system}))
    found = xr.open_dataset(edf(folder))
    assert (found.bids_x[0], found.bids_x.coordinate_system) == (60, system)
    assert ("head_y" in found.coords) == in_head
    assert not in_head or found.head_y[0] == 0.06


@pytest.mark.parametrize(
    ("name", "text", "warning"),
    [
        ("eeg.json", "{", "not valid JSON"),
        ("channels.tsv", "label\ttype\nFz\tEEG\n", "no column 'name'"),
        ("channels.tsv", "name\ttype\nFZ\tEEG\n", "3 of the recording's channels"),
        ("events.tsv", "start\tlabel\n1\tgo\n", "no column 'onset'"),
        ("events.tsv", "onset\tduration\nsoon\t1\n", "are not seconds"),
    ],
)
def test_a_damaged_sidecar_warns_and_the_samples_open(folder, name, text, warning):
    (folder / f"sub-01_task-a_{name}").write_text(text)
    with pytest.warns(xneuro.DataWarning, match=warning):
        assert xneuro.open_datatree(edf(folder))["signals/signal"].shape == (400, 4)


@settings(max_examples=20)
@given(st.data())
def test_corrupt_sidecars_never_stop_the_samples(tmp_path_factory, data):
    folder = tmp_path_factory.mktemp("bids")
    for name, text in {"events": EVENTS, "channels": CHANNELS, "electrodes": ELECTRODES}.items():
        place = data.draw(st.integers(0, len(text)))
        corrupt = text[:place].encode() + data.draw(st.binary(max_size=4))
        corrupt += text[place + data.draw(st.integers(0, 99)) :].encode()
        (folder / f"sub-01_{name}.tsv").write_bytes(corrupt)
    with data_warnings():
        assert xr.open_datatree(edf(folder), engine="edf")["signals/signal"].shape == (400, 4)
