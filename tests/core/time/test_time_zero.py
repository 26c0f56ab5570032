"""Each array knows which zero its `time` counts from."""

import xneuro
from xneuro import synthetic
from xneuro.core.time.time_zero import share_time_zero, time_zero_attrs


def assert_arrays_know_their_zero(tree):
    for group in tree.leaves:
        zero = time_zero_attrs(group.attrs)
        assert zero["start_time"] == tree.attrs["start_time"]
        for name in [*group.data_vars, "time"]:
            assert time_zero_attrs(group[name].attrs) == zero, (group.path, name)


def test_arrays_of_an_opened_recording(tmp_path):
    assert_arrays_know_their_zero(xneuro.open_datatree(synthetic.axona_trial(tmp_path, seconds=2)))


def test_arrays_of_a_night_with_another_start(tmp_path):
    edf = synthetic.sleep_night(tmp_path, hours=0.1)
    night = xneuro.load_night(edf, edf.with_suffix(".eannot"), start="21:00:00")
    assert "T21:00:00" in night["signals"].signal.start_time
    assert_arrays_know_their_zero(night)


def test_sharing_leaves_the_input_alone(tmp_path):
    eeg = xneuro.open_dataset(synthetic.axona_trial(tmp_path, seconds=2), group="eeg")
    undated = eeg.copy()
    del undated.attrs["start_time"]
    undated = share_time_zero(undated)
    assert "start_time" not in undated.signal.attrs | undated.time.attrs
    assert eeg.signal.start_time == eeg.time.start_time == eeg.start_time
