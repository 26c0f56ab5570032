import datetime
import json
import sys
import warnings

import dask
import dask.array as da
import fsspec
import h5py
import numpy as np
import pytest
import xarray as xr

import xneuro
from tests.support.corpus import CORPUS, ONE_OF_EACH_ENGINE, needs_corpus
from tests.support.exporting import (
    RAT,
    assert_close,
    assert_nwb_holds,
    dandi_complaints,
    make_events,
    make_hypnogram,
    make_signal,
    through_nwb,
)
from xneuro.exports.to_nwb import arrays
from xneuro.synthetic import axona_trial, tdt_block

TIME = np.arange(200) / 100
WITH_GAP = np.r_[0:100, 150:250] / 100


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    return axona_trial(tmp_path_factory.mktemp("trial"), seconds=4)


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(arrays, "_CHUNK_BYTES", 2**13)


def invalid_times(file):
    table = file.invalid_times.to_dataframe()
    return [(round(a, 6), round(b, 6), list(tags)) for a, b, tags in table.to_numpy()]


def test_a_whole_trial_suits_dandi(trial, tmp_path):
    tree = xneuro.open_datatree(trial, chunks={"time": 3001})
    with through_nwb(tree, tmp_path, timezone="Asia/Tokyo", location={"tetrode_1": "CA1"}) as file:
        assert_nwb_holds(file, tree)
        assert file.session_start_time.isoformat() == "2024-01-02T09:30:00+09:00"
        assert file.acquisition["egf"].data.dtype == np.int16
        electrodes = file.acquisition["eeg"].electrodes.to_dataframe()
        assert electrodes.group_name.tolist() == ["tetrode_1", "tetrode_2"]
        assert electrodes.location.tolist() == ["CA1", "unknown"]
        assert file.units.resolution == 1 / 96000
    assert dandi_complaints(tmp_path / "out.nwb") == []


@needs_corpus
@pytest.mark.parametrize(("engine", "path"), ONE_OF_EACH_ENGINE)
def test_a_real_recording_of_every_engine(engine, path, tmp_path):
    with warnings.catch_warnings(action="ignore", category=xneuro.DataWarning):
        tree = xneuro.open_datatree(CORPUS / path, engine=engine)
    start = tree.attrs.get("start_time", "2020-01-01T12:00:00")
    # Some of the corpus is dated later than the clock of a test machine.
    with through_nwb(tree, tmp_path, start_time=min(start, "2025-01-01T12:00:00")) as file:
        assert_nwb_holds(file, tree)
    assert dandi_complaints(tmp_path / "out.nwb") == []


@pytest.mark.parametrize("opening", [{"mask_and_scale": False, "chunks": None}, {"units": "uV"}])
@pytest.mark.parametrize("integers", [True, False])
def test_stored_numbers_are_scaled_once(trial, tmp_path, opening, integers):
    tree = xneuro.open_datatree(trial, groups=["eeg"], **opening)
    with through_nwb(tree, tmp_path, integers=integers) as file:
        series = file.acquisition["eeg"]
        assert (series.data.dtype == np.int8) == integers
        assert_close(series.get_data_in_units(), xneuro.open_dataset(trial, group="eeg").signal)


def test_changed_values_are_not_rounded_to_the_old_integers(trial, tmp_path):
    volts = xneuro.open_dataset(trial, group="egf", units="mV").signal.load()
    volts[-1] += 1e-5
    assert volts.encoding["xneuro_packing"]
    with through_nwb(volts, tmp_path) as file:
        assert file.acquisition["signal"].data.dtype == np.float32
        assert_close(file.acquisition["signal"].get_data_in_units(), volts * 1e-3)


def test_a_cropped_trial_keeps_its_times_and_when_units_were_observed(trial, tmp_path):
    tree = xneuro.discard(xneuro.crop(xneuro.load_trial(trial), 1, 3.5), [(2, 2.5)])
    with through_nwb(tree, tmp_path) as file:
        assert_nwb_holds(file, tree)
        assert file.units.get_unit_obs_intervals(0).tolist() == [[1, 2], [2.5, 3.5]]
        behavior = file.processing["behavior"]
        track = behavior["Position"]["position_xy"]
        assert track.unit == "centimeters"
        assert_close(track.data, tree["position"].xy)
        direction = behavior["CompassDirection"]["position_direction"]
        assert_close(direction.data, tree["position"].direction)
        assert behavior["position_speed"].unit == "cm/s"
        assert invalid_times(file) == [(2, 2.5, ["gap", "position"])]


def test_retimed_and_resampled_data_keeps_its_times(trial, tmp_path):
    lfp = xneuro.open_dataset(trial, group="eeg", mask_and_scale=False)
    pulses = np.array([0.0, 1.1, 1.9, 3.4, 4.0])
    clock_map = xneuro.fit_clock_map(pulses, 7 + pulses * 1.0001)
    with warnings.catch_warnings(action="ignore", category=xneuro.DataWarning):
        moved = xneuro.retime(xneuro.resample(lfp, 100), clock_map)
    wanted = xneuro.resample(xneuro.open_dataset(trial, group="eeg"), 100)
    with through_nwb(moved, tmp_path, start_time="2024-01-02T09:00") as file:
        series = file.acquisition["signal"]
        np.testing.assert_allclose(series.get_data_in_units(), wanted.signal, 0, 1e-9)
        np.testing.assert_allclose(series.get_timestamps(), 7 + wanted.time * 1.0001, 0, 1e-6)


def test_gaps_and_filled_samples_are_invalid_times(tmp_path):
    lossy = make_signal(WITH_GAP)
    tree = xr.DataTree.from_dict({"lossy": lossy, "whole": xneuro.fill_gaps(lossy.chunk(time=60))})
    with through_nwb(tree, tmp_path) as file:
        assert_nwb_holds(file, tree)
        assert (file.acquisition["lossy"].rate, file.acquisition["whole"].rate) == (None, 100)
        assert invalid_times(file) == [(1, 1.5, ["gap", "lossy", "filled", "whole"])]


def test_only_measured_voltages_are_electrical(tmp_path):
    data = make_signal(TIME, units=["uV", "uV", "mV", "%"])
    data = data.assign_coords(role=("channel", ["measurement", "code", *["measurement"] * 2]))
    with through_nwb(data, tmp_path) as file:
        assert_close(
            file.acquisition["signal"].get_data_in_units(), data.signal[:, ::2] * [1e-6, 1e-3]
        )
        trigger = file.acquisition["signal_c1"]
        assert (trigger.unit, json.loads(trigger.description)["role"]) == ("a.u.", "code")
        np.testing.assert_array_equal(trigger.get_data_in_units()[:, 0], data.signal[:, 1])
        assert file.acquisition["signal_c3"].unit == "%"


def test_tdt_snips_are_units_by_channel_and_are_volts_only_if_known(tmp_path):
    snips = xneuro.open_dataset(tdt_block(tmp_path, seconds=2), group="eNe1")
    snips["waveform"].attrs.pop("units", None)
    snips = snips.drop_vars("unit", errors="ignore")
    with through_nwb(snips, tmp_path) as file:
        assert len(file.units) == len(
            set(zip(snips.channel.values, snips.cluster.values, strict=True))
        )
        assert_close(file.processing["ecephys"]["spikes"]["waveform"].data, snips.waveform)
    snips["waveform"].attrs["units"] = "mV"
    with through_nwb(snips, tmp_path) as file:
        wanted = snips.waveform.values[snips.channel.values == 2]
        assert_close(file.acquisition["spikes_2"].get_data_in_units()[:, 0], wanted * 1e-3)


def test_results_are_placed_and_the_rest_is_named(tmp_path):
    data = make_signal(TIME)
    groups = {
        "spectra": xneuro.spectrogram(data, epoch_length=0.5),
        "trials": xneuro.epochs(data, [0.5, 1.0], 0.1, 0.1),
        "scores": make_hypnogram([0, 5, 2]),
        "notes": make_events([1.0, 0.5], ["b\0", "a"], [7, np.nan], [np.nan, 2]),
        "odd": xr.Dataset({"weights": ("thing", [1, 2])}),
    }
    with (
        pytest.warns(xneuro.DataWarning, match="no place for the group 'odd', so"),
        through_nwb(xr.DataTree.from_dict(groups), tmp_path) as file,
    ):
        check_results(file, groups)


def check_results(file, groups):
    spectra = file.processing["ecephys"]["spectra_power"]
    assert spectra.unit == "uV^2/Hz"
    assert (
        json.loads(spectra.description)["frequency"] == groups["spectra"].frequency.values.tolist()
    )
    assert_close(spectra.get_data_in_units(), groups["spectra"].power)
    assert_close(file.processing["ecephys"]["trials"]["signal"].data, groups["trials"].signal)
    scores = file.intervals["scores"].to_dataframe().to_numpy().tolist()
    assert scores == [[0, 30, "wake"], [30, 60, "REM"], [60, 90, "N2"]]
    notes = file.events["notes"].to_dataframe()
    np.testing.assert_array_equal(
        notes[["timestamp", "duration", "value"]], [[0.5, 2, np.nan], [1, np.nan, 7]]
    )


def test_spectra_phases_counts_and_rate_maps(trial, tmp_path):
    lfp = xneuro.open_dataset(trial, group="eeg")
    tracked = xneuro.load_trial(trial)
    spikes = tracked["tetrode_1"].to_dataset()
    results = {
        "psd": xneuro.psd(lfp),
        "theta": xneuro.hilbert(lfp, 6, 10),
        "counts": xneuro.count_spikes(spikes, 0.5),
        "map": xneuro.rate_map(tracked, spikes),
    }
    with through_nwb(xr.DataTree.from_dict(results), tmp_path) as file:
        placed = file.processing["ecephys"]
        assert_close(placed["psd"]["power"].data, results["psd"].power)
        assert_close(placed["psd"]["frequency"].data, results["psd"].frequency)
        assert_close(placed["theta_phase"].get_data_in_units(), results["theta"].phase)
        assert placed["theta_phase"].unit.startswith("rad")
        assert placed["theta_envelope"].unit == "V"
        assert_close(placed["counts_spike_count"].data, results["counts"].spike_count)
        assert_close(placed["map"]["rate"].data, results["map"].rate)
        assert_close(placed["map_y"]["dwell"].data, results["map"].dwell)


def test_groups_with_different_starts_share_one_clock(tmp_path):
    # The clocks in London went forward between these two.
    later = {"start_time": "2024-03-31T02:30:00"}
    tree = xr.DataTree.from_dict(
        {
            "a/lfp": make_signal(TIME, start_time="2024-03-31T00:30:00"),
            "b": xr.Dataset(attrs=later),
            "b/lfp": make_signal(TIME, **later),
            "b/events": make_events([1.0], ["x"]),
        }
    )
    with through_nwb(tree, tmp_path, timezone="Europe/London") as file:
        assert [file.acquisition[name].starting_time for name in ("a_lfp", "b_lfp")] == [0, 3600]
        assert file.events["b_events"]["timestamp"].data[0] == 3601


@pytest.mark.parametrize(
    ("start", "options", "message"),
    [
        ("2024-01-02T09:30:00", {}, "unknown time zone"),
        (None, {"timezone": "UTC"}, "does not say when it started"),
        (None, {"start_time": "2024-01-02", "timezone": "UTC"}, "not a date and time"),
        ("2024-10-27T01:30:00", {"timezone": "Europe/London"}, "ambiguous"),
        ("2024-01-02T09:30:00", {"timezone": "London"}, "'London' is not known"),
        ("2024-01-02T09:30:00Z", {"subject": {"name": "x"}}, "unknown field 'name'"),
        ("2024-01-02T09:30:00Z", {"location": {"c9": "CA1"}}, "location names 'c9'"),
    ],
)
def test_nothing_is_guessed(tmp_path, start, options, message):
    with pytest.raises(ValueError, match=message):
        xneuro.to_nwb(make_signal(TIME, start_time=start), tmp_path / "a.nwb", **options)
    assert not list(tmp_path.iterdir())


def test_what_dandi_misses_is_said_before_writing(tmp_path):
    data = make_signal(TIME, start_time="2024-01-02T09:30:00+01:00")
    subject = {"subject_id": 7, "species": "rat", "sex": "male"}
    with pytest.raises(xneuro.DataWarning, match=r"needs the subject's species.*'male'.*age"):
        xneuro.to_nwb(data, tmp_path / "a.nwb", subject=subject)
    with pytest.raises(xneuro.DataWarning, match="Allen atlas"):
        xneuro.to_nwb(data, tmp_path / "a.nwb", subject=RAT | {"species": "Mus musculus"})
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("identifying", [False, True])
def test_names_stay_out_unless_they_are_asked_for(tmp_path, identifying):
    data = make_signal(TIME, header={"patient": "Jane Roe"}, scorer="Jane Roe")
    subject = RAT | {"date_of_birth": datetime.date(2023, 10, 4)}
    options = {"identifying": identifying, "metadata": {"lab": "A lab"}, "subject": subject}
    with through_nwb(data, tmp_path, **options) as file:
        assert (file.lab, file.subject.date_of_birth.day) == ("A lab", 4)
    assert (b"Jane Roe" in (tmp_path / "out.nwb").read_bytes()) == identifying


def test_a_failure_leaves_the_old_file_and_no_other(tmp_path):
    def fail(block):
        raise KeyboardInterrupt

    path = tmp_path / "a.nwb"
    path.write_bytes(b"old")
    values = da.ones((200, 2)).map_blocks(fail, meta=np.empty((0, 0)))
    options = {"timezone": "UTC", "subject": RAT}
    with pytest.raises(FileExistsError, match="overwrite=True"):
        xneuro.to_nwb(make_signal(TIME), path, **options)
    with pytest.raises(KeyboardInterrupt):
        xneuro.to_nwb(make_signal(TIME, values), path, overwrite=True, **options)
    assert [(item.name, item.read_bytes()) for item in tmp_path.iterdir()] == [("a.nwb", b"old")]


def test_a_url_is_a_target(s3):
    data, url = make_signal(TIME), "s3://lab/exports/a.nwb"
    data.neuro.to_nwb(url, timezone="+01:00", subject=RAT, storage_options=s3.options)
    assert s3.fs.find("lab/exports") == ["lab/exports/a.nwb"]
    with fsspec.open(url, **s3.options) as stream, h5py.File(stream) as file:
        np.testing.assert_array_equal(file["acquisition/signal/data"], data.signal)


def test_data_that_a_cluster_holds(cluster, tmp_path):
    data = make_signal(TIME)
    with dask.config.set(scheduler=cluster):
        held = data.copy(data={"signal": cluster.persist(da.from_array(data.signal.values, 70))})
        with through_nwb(xneuro.crop(held, 0.5), tmp_path) as file:
            np.testing.assert_array_equal(file.acquisition["signal"].data, data.signal[50:])


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pynwb", None)
    with pytest.raises(ImportError, match="`nwb` extra"):
        xneuro.to_nwb(make_signal(TIME), "a.nwb")
