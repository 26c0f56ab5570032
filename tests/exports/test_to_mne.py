"""`to_mne` against MNE's own readers."""

import pickle

import mne
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xneuro
from tests.ops.signals import noise
from tests.support.corpus import CORPUS, expected, needs_corpus
from tests.support.watching import Counted, data_warnings
from xneuro.synthetic.brainvision import FIRST_MARKER, write_brainvision
from xneuro.synthetic.edf import Signal, write_edf
from xneuro.synthetic.eeglab import write_set

STORED = np.arange(30, dtype=np.int16).reshape(15, 2)


def list_annotations(raw):
    notes = raw.annotations
    durations = np.nan_to_num(notes.duration).round(5)
    channels = map(tuple, notes.ch_names)
    return sorted(zip(notes.onset.round(5), durations, notes.description, channels, strict=True))


def assert_same_info(ours, theirs, keys=("sfreq", "highpass", "lowpass")):
    assert ours.ch_names == theirs.ch_names
    for key in keys:
        assert ours.info[key] == pytest.approx(theirs.info[key]), key
    for own, other in zip(ours.info["chs"], theirs.info["chs"], strict=True):
        if np.nan_to_num(other["loc"][:3]).any():
            assert_allclose(own["loc"][:3], other["loc"][:3], atol=1e-7)


def assert_same_raw(path):
    tree = xneuro.open_datatree(path, dtype="float64")
    groups = [name for name in tree if name.startswith("signals")]
    for group in groups:
        ours = xneuro.to_mne(tree, group=group)
        one_rate = {"include": ours.ch_names} if len(groups) > 1 else {}
        theirs = mne.io.read_raw(path, verbose="error", **one_rate)
        if theirs.ch_names[0] == "EEG 000":
            theirs.rename_channels(dict(zip(theirs.ch_names, ours.ch_names, strict=True)))
        if group == groups[0]:
            assert_same_info(ours, theirs)
        else:
            # With `include`, MNE still takes the filters of the file's first channels.
            assert_same_info(ours, theirs, keys=["sfreq"])
        assert list_annotations(ours) == list_annotations(theirs)
        # MNE scales microsiemens too, and the trigger channels that it does not know as such.
        types = zip(ours.get_channel_types(), theirs.get_channel_types(), strict=True)
        compared = [own != "misc" and (own != "stim" or other == "stim") for own, other in types]
        assert_allclose(ours.get_data()[compared], theirs.get_data()[compared], 1e-6, 1e-12)


def test_filters_and_annotations_of_an_edf_file(tmp_path):
    signals = [Signal(name, np.arange(300), prefiltering="HP:0.1Hz LP:35Hz") for name in "AB"]
    notes = [(0.5, None, f"spike@@{name}") for name in "ABC"] + [(3, None, "stop")]
    path = write_edf(tmp_path / "a.edf", signals, records=3, annotations=notes)
    assert_same_raw(path)
    info = xneuro.to_mne(xneuro.open_dataset(path).neuro.bandpass(1, 40).neuro.resample(50)).info
    assert (info["highpass"], info["lowpass"]) == (1, 25)


def test_markers_and_positions_of_a_brainvision_file(tmp_path):
    markers = [FIRST_MARKER, ("Stimulus", "S  1", 3, 1, 0), ("New Segment", "", 9, 1, 0)]
    sections = {"Coordinates": {"Ch1": "1,45,90", "Ch2": "85,-90,30"}}
    path = write_brainvision(tmp_path / "a.vhdr", STORED, markers=markers, sections=sections)
    assert_same_raw(path)


def test_a_lost_micro_sign_warns(tmp_path):
    path = write_brainvision(tmp_path / "a.vhdr", STORED, channels=[("C3", "", 1, "?V"), ("C4",)])
    with pytest.warns(xneuro.DataWarning, match="the unit of C3"):
        xneuro.to_mne(xneuro.open_dataset(path))


def epoched_eeglab(folder):
    events = [{"type": label, "latency": 3 + 5 * n} for n, label in enumerate("abc")]
    return write_set(folder / "a.set", STORED.reshape(3, 5, 2), 100, events=events, xmin=-0.02)


def epoched_brainvision(folder):
    markers = []
    for n, label in enumerate("abc"):
        markers += [("New Segment", "", 1 + 5 * n, 1, 0), ("Time 0", "", 3 + 5 * n, 1, 0)]
        markers += [("Stimulus", label, 3 + 5 * n, 1, 0)]
    common = {"SegmentationType": "MARKERBASED", "SegmentDataPoints": 5}
    options = {"markers": markers, "sections": {"Common Infos": common}}
    return write_brainvision(folder / "a.vhdr", STORED, rate=100, channels=["A", "B"], **options)


@pytest.mark.parametrize("write", [epoched_eeglab, epoched_brainvision])
def test_an_epoched_file(tmp_path, write):
    tree = xneuro.open_datatree(write(tmp_path))
    epochs = xneuro.to_mne(tree)
    assert epochs.tmin == -0.02
    assert_allclose(epochs.get_data() * 1e6, STORED.reshape(3, 5, 2).swapaxes(1, 2))
    assert epochs["b"].events.tolist() == [[7, 0, 2]]
    assert tree["events"].trial_time[-1] == 0

    signals = tree["signals"].to_dataset()
    notes = list_annotations(xneuro.to_mne(signals.isel(trial=1), tree["events"]))
    assert [(at, label[-1]) for at, _, label, _ in notes if label != "Time 0/"] == [(0.02, "b")]
    with pytest.warns(xneuro.DataWarning, match="several trials"):
        assert not xneuro.to_mne(signals.mean("trial"), tree["events"]).annotations


def test_windows_that_are_incomplete_are_dropped():
    windows = xneuro.epochs(noise([500]), [1, 1, 4.99], 0.1, 0.1)
    with pytest.warns(xneuro.DataWarning, match="1 of 3 epochs"):
        epochs = xneuro.to_mne(windows)
    assert epochs.drop_log == ((), (), ("NO_DATA",))
    evoked = xneuro.to_mne(windows.isel(event=[0, 1]).mean("event", keep_attrs=True))
    assert_allclose(evoked.data, epochs.average().data, 1e-6)


@pytest.mark.parametrize("options", [{"chunks": {}}, {}, {"mask_and_scale": False}], ids=str)
@pytest.mark.parametrize("onsets", [None, [0, 1, 5, 6]])
def test_a_raw_that_reads_on_demand(tmp_path, options, onsets):
    signals = [Signal(name, np.arange(400) * (n + 1)) for n, name in enumerate("ABC")]
    path = write_edf(tmp_path / "a.edf", signals, records=4, onsets=onsets)
    loaded = xneuro.to_mne(xneuro.open_dataset(path))
    signal = xr.open_dataset(Counted.url(path), engine="edf", **options)
    Counted.reset()
    lazy = xneuro.to_mne(signal, preload=False)
    assert (lazy.preload, Counted.reads) == (False, [])
    assert list_annotations(lazy) == list_annotations(loaded)
    parts = []
    for raw in (pickle.loads(pickle.dumps(lazy)), loaded):
        raw.crop(0.5, 3.5).pick(["C", "A"])
        raw.set_eeg_reference(projection=True, verbose="error")
        parts.append([raw.get_data("A"), raw.apply_proj(verbose="error").get_data()])
    for found, wanted in zip(*parts, strict=True):
        assert_allclose(found, wanted, atol=1e-11)


NOT_COMPARED = {
    "MB0400FU.EDF": "MNE misreads Nihon Kohden's annotations",
    "edfPlusD.edf": "MNE closes the gaps",
    "test_merged.edf": "MNE closes the gaps",
    "multiple_annotation_chans.bdf": "MNE cuts an analogue channel named Trigger to 17 bits",
    "bv_export_bv_txt_txt_vector.vhdr": "MNE cannot read it",
    "bv_segexport_bin.vhdr": "MNE joins its trials",
    "test_raw_h5.set": "MNE needs another library for it",
    "test_raw_hdf5.set": "MNE needs another library for it",
    "SC4001EC-Hypnogram.edf": "it has no samples",
    "sub-COF008_task-BL_acq-T224800_eeg.edf": "it has no samples",
    "sub-COF008_task-BL_acq-T224800_events.edf": "it has no samples",
}
REAL_FILES = [
    name
    for name in expected("sleep")
    if name.startswith(("edf/", "brainvision/", "eeglab/"))
    and name.rpartition("/")[2] not in NOT_COMPARED
]


@needs_corpus
@pytest.mark.parametrize("name", REAL_FILES)
def test_real_files(name):
    path = CORPUS / "sleep" / name
    with data_warnings():
        if "epoched" not in name:
            assert_same_raw(path)
            return
        ours = xneuro.to_mne(xneuro.open_datatree(path))
    theirs = mne.read_epochs_eeglab(path, verbose="error")
    assert_same_info(ours, theirs)
    assert (ours.tmin, ours.event_id) == (theirs.tmin, theirs.event_id)
    assert_array_equal(ours.events, theirs.events)
    assert_allclose(ours.get_data(), theirs.get_data(), rtol=1e-6)


@pytest.mark.parametrize("preload", [True, False])
def test_nan_in_a_trigger_channel_holds_the_last_code(preload):
    codes = xr.DataArray([4.0, 4, 5, 4, 4, 4, 4, 4], {"time": np.arange(8) / 10}, name="Trigger")
    filled = xneuro.fill_gaps(xneuro.discard(codes.assign_attrs(role="code"), (0.35, 0.65)))
    raw = xneuro.to_mne(filled, channel_types="stim", preload=preload)
    assert raw.get_data().tolist() == [codes.values.tolist()]
    assert raw.get_data(start=5).tolist() == [[4, 4, 4]]
