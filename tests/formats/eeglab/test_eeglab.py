import eeglabio.epochs
import eeglabio.raw
import numpy as np
import pytest
import scipy.io
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xneuro
from tests.support.watching import Counted
from xneuro import DataWarning, FormatError
from xneuro.synthetic.axona import axona_trial
from xneuro.synthetic.eeglab import write_set
from xneuro.synthetic.matlab import write_mat

NAMES = st.text("ABCcz019µ-", min_size=1, max_size=6)
COMMON = {
    "names": st.lists(NAMES, min_size=1, max_size=4, unique=True),
    "points": st.integers(1, 30),
    "rate": st.sampled_from([1.0, 12.8, 250.0, 1017.25]),
    "precision": st.sampled_from(["single", "double"]),
    "version": st.sampled_from(["v5", "v7.3"]),
}


def samples(*shape):
    return np.random.default_rng(0).normal(0, 20, shape).astype(np.float32)


def tree(path, **options):
    return xr.open_datatree(path, engine="eeglab", **options).load()


@settings(max_examples=25)
@given(**COMMON, notes=st.lists(st.tuples(NAMES, st.floats(0, 9), st.floats(0, 2)), max_size=3))
def test_continuous_files_of_eeglabio(
    tmp_path_factory, names, points, rate, precision, version, notes
):
    path, values = tmp_path_factory.mktemp("set") / "a.set", samples(points, len(names))
    places = samples(len(names), 3).astype(float)
    columns = [np.array(column) for column in zip(*notes, strict=True)] or None
    eeglabio.raw.export_set(
        str(path), values.T * 1e-6, rate, names, places, columns, precision=precision, fmt=version
    )
    found = tree(path)
    np.testing.assert_allclose(found["signals/signal"], values, 1e-6)
    np.testing.assert_array_equal(found["signals/time"], np.arange(points) / rate)
    assert found["signals/channel"].values.tolist() == names
    np.testing.assert_allclose(np.c_[*(found["signals"][axis] for axis in "xyz")], places)
    assert ("events" in found) == bool(notes)
    if notes:
        assert found["events/label"].values.tolist() == columns[0].tolist()
        np.testing.assert_allclose(found["events/time"], columns[1], atol=1e-12)
        np.testing.assert_allclose(found["events/duration"], columns[2], atol=1e-12)


@settings(max_examples=25)
@given(**COMMON, trials=st.integers(1, 4), before=st.integers(0, 29))
def test_epochs_of_eeglabio(
    tmp_path_factory, names, points, rate, precision, version, trials, before
):
    path, values = tmp_path_factory.mktemp("set") / "a.set", samples(trials, points, len(names))
    time = (np.arange(points) - before % points) / rate
    events = np.c_[np.arange(trials) * 100, np.zeros(trials, int), np.arange(trials) + 5]
    volts = values.swapaxes(1, 2) * 1e-6
    options = {"ch_locs": samples(len(names), 3), "precision": precision, "fmt": version}
    eeglabio.epochs.export_set(str(path), volts, rate, events, time[0], time[-1], names, **options)
    found = tree(path)
    np.testing.assert_allclose(found["signals/signal"], values if trials > 1 else values[0], 1e-6)
    np.testing.assert_array_equal(found["signals/time"], time)
    np.testing.assert_array_equal(found["events/time"], 0)
    np.testing.assert_array_equal(found["events/value"], events[:, 2])
    np.testing.assert_array_equal(found["events"].get("trial", 0), range(trials))


@pytest.mark.parametrize("shape", [(50, 3), (4, 20, 3), (50, 1)])
@pytest.mark.parametrize(
    ("storage", "flat", "version"),
    [("fdt", True, "7.3"), ("dat", False, "6"), ("embedded", False, "7"), ("embedded", True, "6")],
)
def test_every_layout(tmp_path, shape, storage, flat, version):
    path = write_set(
        tmp_path / "a.set", samples(*shape), 10, storage=storage, flat=flat, version=version
    )
    np.testing.assert_array_equal(xr.open_dataset(path).signal, samples(*shape), strict=True)


def test_trials_stored_end_to_end(tmp_path):
    values = samples(4, 20, 3)
    path = write_set(tmp_path / "a.set", values, 10, data=values.reshape(-1, 3).T)
    np.testing.assert_array_equal(tree(path)["signals/signal"], values)


def test_set_files_are_told_apart_by_content(tmp_path):
    paths = {
        "eeglab": write_set(tmp_path / "a.set", samples(10, 3), 10),
        "axona": axona_trial(tmp_path, seconds=2),
    }
    for name, path in paths.items():
        assert xneuro.open_datatree(path).attrs["source_format"] == name
    assert not xr.backends.list_engines()["eeglab"].guess_can_open(paths["axona"])
    xr.testing.assert_identical(
        xr.open_dataset(paths["eeglab"].with_suffix(".fdt")), xr.open_dataset(paths["eeglab"])
    )


@pytest.mark.parametrize("stated", ["old.fdt", "in set file", "../secret.fdt", "", "a.set"])
def test_a_stale_name_falls_back_on_the_stem(tmp_path, stated):
    (tmp_path / "data").mkdir()
    (tmp_path / "secret.fdt").write_bytes(bytes(120))
    path = write_set(tmp_path / "data/a.set", samples(10, 3), 10, data=stated)
    with pytest.warns(DataWarning, match=r"a\.fdt is read instead"):
        np.testing.assert_array_equal(tree(path)["signals/signal"], samples(10, 3))


def test_a_windows_path_and_another_case_are_found(tmp_path):
    path = write_set(tmp_path / "a.set", samples(10, 3), 10, data="C:\\eeg\\A.FDT")
    assert tree(path)["signals/signal"].shape == (10, 3)


def test_events_open_without_the_samples(tmp_path):
    events = [{"type": "target", "latency": 3}]
    path = write_set(tmp_path / "oddball.set", samples(10, 3), 10, events=events)
    path.with_suffix(".fdt").unlink()
    assert xr.open_dataset(path, group="events").label.item() == "target"
    with pytest.raises(FormatError, match=r"oddball\.fdt"):
        xr.open_dataset(path)


@pytest.mark.parametrize(("shape", "kept"), [((10, 3), 7), ((5, 2, 3), 3)])
def test_a_cut_data_file_keeps_whole_rows(tmp_path, shape, kept):
    path = write_set(tmp_path / "a.set", samples(*shape), 10)
    path.with_suffix(".fdt").write_bytes(samples(*shape).tobytes()[:90])
    with pytest.warns(DataWarning, match="90 bytes"):
        np.testing.assert_array_equal(tree(path)["signals/signal"], samples(*shape)[:kept])


@pytest.mark.parametrize("shape", [(10, 2), (10, 4), (13, 3)])
def test_the_data_file_of_another_dataset_is_refused(tmp_path, shape):
    path = write_set(tmp_path / "a.set", samples(10, 3), 10)
    samples(*shape).tofile(path.with_suffix(".fdt"))
    with pytest.raises(FormatError, match="another dataset"):
        tree(path)


@pytest.mark.parametrize(
    "fields",
    [
        {"srate": 0},
        {"srate": "fast"},
        {"xmin": np.nan},
        {"pnts": 2.5},
        {"nbchan": 1e9},
        {"data": samples(10, 3)},
        {"data": {"a": 1}},
    ],
    ids=str,
)
def test_impossible_fields(tmp_path, fields):
    with pytest.raises(FormatError, match=r"a\.set"):
        tree(write_set(tmp_path / "a.set", samples(10, 3), 10, **fields))


def test_embedded_samples_outrank_stale_counts(tmp_path):
    path = write_set(tmp_path / "a.set", samples(10, 3), 10, storage="embedded", pnts=99)
    with pytest.warns(DataWarning, match="shape of data is used"):
        assert tree(path)["signals/signal"].shape == (10, 3)


def test_several_datasets_are_refused(tmp_path):
    one = {"nbchan": 1, "pnts": 1, "srate": 1, "data": 1}
    with pytest.raises(FormatError, match="2 datasets"):
        tree(write_mat(tmp_path / "a.set", {"ALLEEG": [one, one]}))


def test_channel_locations(tmp_path):
    chanlocs = [
        {"labels": label, "X": x, "Y": None, "type": "EEG"}
        for label, x in (("Cz", 1), ("Cz", None), ("", 3), (7, 4))
    ]
    path = write_set(tmp_path / "a.set", samples(5, 4), 10, chanlocs=chanlocs)
    found = xr.open_dataset(path)
    assert found.channel.values.tolist() == ["Cz-0", "Cz-1", "Ch3", "7"]
    np.testing.assert_array_equal(found.x, [1, np.nan, 3, 4])
    assert set(found.coords) == {"time", "channel", "unit", "x", "type"}
    write_set(path, samples(5, 3), 10, chanlocs=chanlocs)
    with pytest.warns(DataWarning, match="describes 4 channels"):
        assert xr.open_dataset(path).channel.values.tolist() == ["Ch1", "Ch2", "Ch3"]


def test_structs_of_arrays(tmp_path):
    chanlocs = {"labels": ["C3", "C4"], "X": np.array([1.0, 2.0])}
    event = {"type": ["a", "b", "c"], "latency": np.array([1.0, 2, 3]), "duration": 5}
    found = tree(write_set(tmp_path / "a.set", samples(5, 2), 10, chanlocs=chanlocs, event=event))
    assert found["signals/x"].to_series().to_dict() == {"C3": 1, "C4": 2}
    assert found["events/label"].values.tolist() == ["a", "b", "c"]
    np.testing.assert_array_equal(found["events/duration"], 0.5)


@pytest.mark.parametrize("version", ["6", "7.3"])
def test_events_and_their_own_fields(tmp_path, version):
    names = ("type", "latency", "duration", "rt", "value", "codes")
    rows = [
        ("boundary", 10.5, 30, None, "x", np.arange(3.0)),
        (12, 21, None, 0.4, 5, None),
        ("S 1", np.nan, 0, 0.5, None, None),
    ]
    events = [dict(zip(names, row, strict=True)) for row in rows]
    start = {"T0": np.array([2020.0, 1, 2, 22, 30, 5])}
    options = {"events": events, "etc": start, "xmin": 2, "version": version}
    path = write_set(tmp_path / "a.set", samples(30, 1), 10, **options)
    with pytest.warns(DataWarning, match="1 events have no latency"):
        found = tree(path, keep_pauses=False)["events"]
    assert found["label"].values.tolist() == ["boundary", "12", "S 1"]
    assert found["event_value"].values.tolist() == ["x", "5", ""]
    np.testing.assert_array_equal(found["time"], [2.95, 4, np.nan])
    np.testing.assert_array_equal(found["value"], [np.nan, 12, np.nan])
    np.testing.assert_array_equal(found["duration"], [3, np.nan, 0])
    np.testing.assert_array_equal(found["rt"], [np.nan, 0.4, 0.5])
    assert found.attrs["unread_fields"] == ["codes"]
    assert found.attrs["start_time"] == "2020-01-02T22:30:05"


def test_embedded_samples_are_read_by_range(tmp_path):
    path = write_set(tmp_path / "a.set", samples(500_000, 2), 100, storage="embedded")
    window = xneuro.open_dataset(Counted.url(path)).signal[1000:2000].values
    np.testing.assert_array_equal(window, scipy.io.loadmat(path)["EEG"]["data"].item().T[1000:2000])
    assert Counted.bytes_read() < 0.03 * path.stat().st_size


@pytest.mark.parametrize("boundary", ["boundary", -99])
def test_cuts_warn_or_become_gaps(tmp_path, boundary):
    rows = [(boundary, 0.5, 7), ("cue", 10, 0), (boundary, 10.5, 50), ("cue", 11, 0)]
    events = [dict(zip(("type", "latency", "duration"), row, strict=True)) for row in rows]
    path = write_set(tmp_path / "a.set", samples(20, 1), 10, events=events)
    with pytest.warns(DataWarning, match="has cuts.*1 in all.*keep_pauses=True"):
        np.testing.assert_allclose(tree(path)["signals/time"], np.arange(20) / 10)
    found = tree(path, keep_pauses=True)
    np.testing.assert_allclose(found["signals/time"], np.r_[:10, 60:70] / 10)
    np.testing.assert_allclose(found["events/time"], [-0.05, 0.9, 0.95, 6])

    write_set(path, samples(20, 1), 10, events=[{"type": boundary, "latency": 11}])
    with pytest.warns(DataWarning, match="does not give the length"):
        np.testing.assert_allclose(tree(path, keep_pauses=True)["signals/time"][10], 2)


@pytest.mark.parametrize("version", ["6", "7.3"])
def test_ica_components_are_one_dot_product_away(tmp_path, version):
    weights, sphere, values = samples(2, 3), samples(3, 3) + np.eye(3), samples(50, 4)
    fields = {"icaweights": weights, "icasphere": sphere, "icachansind": np.array([1.0, 2, 4])}
    fields |= {"reject": {"gcompreject": np.array([0.0, 1])}, "dipfit": {"a": 1}}
    path = write_set(tmp_path / "a.set", values, 10, version=version, **fields)
    found = xneuro.open_datatree(path)
    components = xr.dot(found["signals/signal"], found["ica/unmixing"], dim="channel")
    np.testing.assert_allclose(components, values[:, [0, 1, 3]] @ (weights @ sphere).T, 1e-4)
    assert found["ica/rejected"].values.tolist() == [False, True]
    assert found.attrs["unread_fields"] == ["dipfit", "reject"]
    assert found.neuro.crop(1, 4).neuro.bandpass(1, 2)["ica"].equals(found["ica"])
    assert list(tree(path, channels=["E1", "E3"])["ica"]) == ["mixing", "rejected"]
    assert tree(path, channels=["E4", "E2", "E1"])["ica/unmixing"].shape == (2, 3)
    assert xr.open_dataset(path, channels="E1").signal.shape == (50, 1)

    write_set(path, values[:, :3], 10, **fields)
    with pytest.warns(DataWarning, match="ICA matrices do not fit"):
        assert list(tree(path)) == ["signals"]


@pytest.mark.parametrize(
    ("nose", "wanted"), [("+X", [-0.02, 0.08, 0.03]), ("+Y", [0.08, 0.02, 0.03])]
)
def test_positions_in_the_heads_frame(tmp_path, nose, wanted):
    fields = {
        "chanlocs": [{"labels": "a", "X": 80, "Y": 20, "Z": 30}],
        "chaninfo": {"nosedir": nose},
    }
    found = xr.open_dataset(write_set(tmp_path / "a.set", samples(5, 1), 10, **fields))
    np.testing.assert_allclose(np.r_[found.head_x, found.head_y, found.head_z], wanted)


def test_components_from_too_few_channels_give_a_warning(tmp_path):
    fields = {"icaweights": samples(2, 3), "icachansind": np.array([1.0, 2, 4])}
    path = write_set(tmp_path / "a.set", samples(50, 4), 10, **fields)
    xneuro.convert(path, tmp_path / "a.zarr")
    for found in map(xneuro.open_datatree, (path, tmp_path / "a.zarr")):
        signal, unmixing = found["signals/signal"], found["ica/unmixing"]
        fewer = found.sel(channel=["E1", "E4"])
        for weights in (unmixing, unmixing.sel(component=1), fewer["ica/unmixing"]):
            with pytest.warns(DataWarning, match="needs 3 channels, but 1 .* 'E2'"):
                xr.dot(fewer["signals/signal"], weights, dim="channel")
        components = xr.dot(signal.sel(channel=["E4", "E2", "E1"]), unmixing, dim="channel")
        restored = xr.dot(components, fewer["ica/mixing"], dim="component")
        assert (signal - restored).sizes["channel"] == 2
