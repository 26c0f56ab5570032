"""The events of an epoched file meet its signal at their time within the trial."""

import edfio
import numpy as np
import pytest

import xneuro
from xneuro.synthetic.brainvision import write_brainvision


@pytest.fixture(scope="module")
def tree(tmp_path_factory):
    """Three trials from -0.5 to 1.5 s, with a response at 0.2, 0.6 and 1 s. Samples count up."""
    markers = [("Time 0", "", 51 + 200 * trial, 1, 0) for trial in range(3)]
    markers += [("Response", "R1", 71 + 240 * trial, 10, 0) for trial in range(3)]
    segments = {"SegmentationType": "MARKERBASED", "SegmentDataPoints": 200}
    path = write_brainvision(
        tmp_path_factory.mktemp("trials") / "a.vhdr",
        np.arange(600, dtype=np.int16)[:, None],
        rate=100,
        markers=markers,
        sections={"Common Infos": segments},
    )
    return xneuro.open_datatree(path, mask_and_scale=False)


def responses(tree):
    events = tree["events"].to_dataset()
    return events.isel(event=events.trial_time.values > 0)


def test_crop_and_discard_cut_the_events_with_the_trials(tree):
    kept = xneuro.crop(tree, 0.5, 1.2)["events"]
    assert kept.trial.values.tolist() == [1, 2]
    np.testing.assert_allclose(kept.time, [3.1, 5.5])
    assert responses(xneuro.discard(tree, (0.5, 1.2))).trial.values.tolist() == [0]


def test_one_trial_is_cut_at_its_own_events(tree):
    signal = tree["signals/signal"].isel(trial=1)
    assert xneuro.epochs(signal, responses(tree), 0, 0).values.ravel().tolist() == [310]
    gaps = xneuro.find_gaps(xneuro.discard(signal, responses(tree)))
    np.testing.assert_allclose(gaps.time, [0.6])


def test_several_trials_give_a_warning_whose_advice_works(tree):
    signal = tree["signals/signal"]
    with pytest.warns(xneuro.DataWarning, match="used in every trial.*event_trial"):
        result = xneuro.epochs(signal, responses(tree), 0, 0)
    assert result.sel(trial=result.event_trial).values.ravel().tolist() == [70, 310, 550]
    with pytest.warns(xneuro.DataWarning, match="used in every trial.*drop_sel"):
        xneuro.discard(signal, responses(tree))


def test_one_trial_is_exported_with_its_own_events(tree, tmp_path):
    one = xneuro.crop(tree, 0).isel(trial=1)
    events = xneuro.to_pynapple(one)["events"]
    np.testing.assert_allclose(events.to_tsd().t, [0, 0.6])
    xneuro.to_edf(one, tmp_path / "a.edf")
    notes = edfio.read_edf(tmp_path / "a.edf").annotations
    assert [note.onset for note in notes if "R1" in note.text] == [pytest.approx(0.6)]


def test_events_stay_on_their_samples_after_retime(tree):
    moved = xneuro.retime(tree, xneuro.ClockMap([0, 1], [5, 6]))
    events = moved["events"].to_dataset().sel(label="Response/R1")
    assert xneuro.epochs(moved["signals/signal"].isel(trial=1), events, 0, 0).values == 310


def test_mne_epochs_warn_if_the_events_at_zero_were_cropped_away(tree):
    with pytest.warns(xneuro.DataWarning, match="removed time 0.*1 trials"):
        xneuro.to_mne(xneuro.crop(tree, 0.5, 1.2))
    assert len(xneuro.to_mne(xneuro.crop(tree, -0.1, 1.2))) == 3
