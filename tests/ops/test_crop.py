"""`crop`, and what every cut and fill does to row numbers, scores, codes and angles."""

import numpy as np
import pytest
import xarray as xr

import xneuro
from tests.support.watching import nothing_computed
from xneuro import synthetic
from xneuro.core.lazy.datasets import build_dataset
from xneuro.core.model import kinds, roles
from xneuro.core.model.row_numbers import renumber_rows


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return synthetic.axona_trial(tmp_path_factory.mktemp("trial"), seconds=20)


@pytest.fixture(scope="module")
def trial(path):
    return xneuro.load_trial(path, eeg=True).compute()


def seconds_to_frames(tree):
    """How far each spike is from the frame that its `position_index` names."""
    spikes = tree["tetrode_1"]
    frames = tree["position"].time.values[spikes.position_index.values]
    return np.abs(frames - spikes.time.values)


def wave(size=1000):
    return xr.DataArray(np.arange(float(size)), {"time": np.arange(size) / 100}, name="signal")


def test_every_group_is_cut(trial):
    part = trial.neuro.crop(5, 12)
    for name, group in trial.children.items():
        times = group.time.values
        assert part[name].time.values.tolist() == times[(times >= 5) & (times < 12)].tolist()
    assert part.attrs["history"].endswith("xneuro.crop(start=5.0, stop=12.0)")
    assert seconds_to_frames(part).max() <= 0.02


def test_a_node_a_dataset_and_an_array(path):
    node = xneuro.open_datatree(path)["eeg"]
    wanted = node.signal.sel(time=slice(None, 2.999))
    with nothing_computed():
        parts = [xneuro.crop(obj, stop=3) for obj in (node, node.to_dataset(), node.signal)]
    for signal in (parts[0].signal, parts[1].signal, parts[2]):
        xr.testing.assert_equal(signal, wanted)
    xr.testing.assert_equal(xneuro.crop(node.signal), node.signal)


def test_epochs_are_cropped_along_lag_and_discarded_by_time():
    windows = xneuro.epochs(wave(), [2, 5], 1, 1)
    assert xneuro.crop(windows, 0, 0.02).values.tolist() == [[200, 201], [500, 501]]
    assert xneuro.discard(windows, (4, 6)).time.values.tolist() == [2]
    with pytest.warns(xneuro.DataWarning, match="lag, which runs from -1 to 1"):
        xneuro.crop(windows, 4, 6)


def test_gaps_of_epochs_lie_along_lag():
    filled = xneuro.fill_gaps(xneuro.discard(wave(), (2, 2.01)), "linear")
    windows = xneuro.epochs(filled, [2, 5], 0.03, 0.03).isel(lag=[0, 1, 3, 4, 5, 6])
    assert xneuro.find_gaps(windows).time.values == pytest.approx([-0.01])
    mended = xneuro.fill_gaps(windows, "linear")
    assert mended.values[1].tolist() == list(range(497, 504))
    assert np.argwhere(mended.filled.values).tolist() == [[0, 2], [0, 3], [1, 2]]


def test_an_empty_result_is_not_silent(trial):
    with pytest.warns(xneuro.DataWarning, match="crop left nothing.* to 20 s"):
        xneuro.crop(trial, 5000, 6000)
    with pytest.warns(xneuro.DataWarning, match="discard left nothing.*use crop"):
        xneuro.discard(trial["tetrode_1"], (None, None))
    with pytest.warns(xneuro.DataWarning, match="no group with regular samples"):
        xneuro.find_gaps(trial["tetrode_1"])


@pytest.mark.parametrize("bounds", [(3, 1), (np.nan, 1), ("1", 2), ((1, 2), None)])
def test_bad_bounds_are_refused(bounds):
    with pytest.raises(ValueError, match="start"):
        xneuro.crop(wave(), *bounds)


def test_position_index_follows_its_frames(trial):
    broken = xneuro.discard(trial, (4.011, 9.011))
    for tree in (broken, xneuro.fill_gaps(broken), xneuro.crop(xneuro.fill_gaps(broken), 2)):
        assert seconds_to_frames(tree).max() <= 0.02
    assert seconds_to_frames(trial).max() <= 0.02


def test_position_index_at_another_rate(trial):
    slower = trial.copy()
    slower["position"] = trial["position"].to_dataset().isel(time=slice(2, None, 5))
    assert seconds_to_frames(renumber_rows(trial, slower)).max() <= 0.06


def test_selecting_in_a_tree_renumbers_and_warns(trial):
    with pytest.warns(xneuro.DataWarning, match="keeps every spike.*xneuro.crop"):
        part = trial.sel(time=slice(5, 12))
    times, rows = part["tetrode_1"].time.values, part["tetrode_1"].position_index.values
    assert seconds_to_frames(part)[rows >= 0].max() < 0.041
    assert np.all(rows[(times > 5) & (times < 12)] >= 0)
    assert np.all(rows[(times < 4.9) | (times > 12.1)] == -1)
    xr.testing.assert_identical(trial.sel(space="x")["tetrode_1"], trial["tetrode_1"])


def test_an_epoch_stays_while_any_of_it_does():
    scores = build_dataset(kinds.hypnogram([0, 1, 2, 3], 30))
    assert xneuro.discard(scores, (29.9, 30.1)).sizes["epoch"] == 4
    assert xneuro.discard(scores.stage, (29, 61)).values.tolist() == [0, 2, 3]
    assert xneuro.crop(scores, 30, 90).stage.values.tolist() == [1, 2]
    assert xneuro.crop(scores, 45, 91).stage.values.tolist() == [1, 2, 3]
    assert xneuro.select_stages(scores, ["N1", "N3"]).time.values.tolist() == [30, 90]


@pytest.mark.parametrize("stretch", [1, 1.001])
def test_stages_and_cuts_in_either_order(stretch):
    signals = wave(12_000).to_dataset()
    scores = build_dataset(kinds.hypnogram([0, 2, 2, 0], 30))
    night = xr.DataTree.from_dict({"signals": signals, "hypnogram": scores})
    night = xneuro.retime(night, xneuro.ClockMap([0, 120], [0, 120 * stretch]))
    assert xneuro.select_stages(night, 2)["signals"].signal.values[[0, -1]].tolist() == [3000, 8999]
    one = xneuro.select_stages(xneuro.discard(night, (59.9, 60.1)), 2)
    other = xneuro.discard(xneuro.select_stages(night, 2), (59.9, 60.1))
    xr.testing.assert_equal(one, other)


@pytest.mark.parametrize("chunks", [None, 1])
def test_each_channel_is_filled_as_its_role_asks(chunks):
    marks = [roles.MEASUREMENT, roles.CODE, roles.angle(360), roles.angle(360)]
    values = [[0.0, 8, 350, 170]] * 3 + [[4.0, 4, 30, -150]]
    coords = {"time": [0.0, 1, 2, 6], **roles.channel_marks(marks)}
    signal = xr.DataArray(values, coords, ("time", "channel"))
    if chunks:
        signal = signal.chunk(time=chunks)
    wanted = [[1, 8, 0, -180], [2, 8, 10, -170], [3, 8, 20, -160]]
    assert xneuro.fill_gaps(signal, "linear").values[3:6].tolist() == wanted
    assert xneuro.fill_gaps(signal, "zero").values[3].tolist() == [0, 8, 0, 0]
    assert xneuro.fill_gaps(signal.isel(channel=1), "linear").values[4] == 8


def test_filled_samples_stay_marked(tmp_path):
    pytest.importorskip("mne")
    filled = xneuro.fill_gaps(xneuro.discard(wave().assign_attrs(units="uV"), (2, 3)), "linear")
    xneuro.to_zarr(xneuro.crop(filled, 1).to_dataset(), tmp_path / "filled.zarr")
    stored = xneuro.open_dataset(tmp_path / "filled.zarr")
    (note,) = xneuro.to_mne(stored).annotations
    assert (note["description"], note["onset"], note["duration"]) == ("BAD_ACQ_SKIP", 1, 1)
    assert xneuro.bandpass(stored, 1, 10).filled.sum() == 100


def test_header_overrides_are_used_or_reported(path):
    loaded = xneuro.load_trial(path, header_overrides={"pixels_per_meter": 777})
    assert loaded["position"].pixels_per_metre == 777
    with pytest.warns(xneuro.DataWarning, match="Did you mean 'sample_rate'"):
        xneuro.load_trial(path, header_overrides={"samplerate": 25})
