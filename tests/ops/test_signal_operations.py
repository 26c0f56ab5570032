"""What the operations on signals all promise."""

from functools import partial

import numpy as np
import pytest
import xarray as xr

import xneuro
from tests.ops.signals import gappy_clock, noise, on_clock, terabyte
from tests.support.watching import nothing_computed
from xneuro.core.time.clock import Clock
from xneuro.synthetic import axona_trial

OPERATIONS = {
    "bandpass": partial(xneuro.bandpass, low=2, high=20),
    "resample": partial(xneuro.resample, rate=40),
    "epochs": partial(xneuro.epochs, times=[1.0, 9.0, 4.0], before=0.5, after=0.5),
    "spectrogram": partial(xneuro.spectrogram, epoch_length=2),
    "psd": partial(xneuro.psd, window_length=0.2),
    "hilbert": partial(xneuro.hilbert, low=5, high=20),
}


@pytest.fixture(params=OPERATIONS)
def operation(request):
    return OPERATIONS[request.param]


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    return axona_trial(tmp_path_factory.mktemp("trial"), seconds=12)


def values(result):
    if isinstance(result, xr.DataArray):
        return result.drop_vars("fraction_used", errors="ignore")
    return next(array for name, array in result.items() if name != "weight")


def test_dask_is_lazy_and_all_ways_of_opening_agree(operation, trial):
    eager = operation(xr.open_dataset(trial, engine="axona", group="eeg"))
    assert isinstance(values(eager).data, np.ndarray)
    for opener in (xr.open_dataset, xneuro.open_dataset):
        lfp = opener(trial, engine="axona", group="eeg", chunks={}).chunk()
        with nothing_computed():
            lazy = operation(lfp)
        assert values(lazy).chunks
        xr.testing.assert_identical(lazy.compute(), eager)


def test_the_input_stays_as_it_was_and_the_call_is_recorded(operation):
    data = noise([700, 600]).assign(weight=("channel", [1, 2])).assign_attrs(history="before")
    copy = data.copy(deep=True)
    result = operation(data)
    operation(data.signal)
    xr.testing.assert_identical(data, copy)
    assert result.history.startswith(f"before\nxneuro.{operation.func.__name__}(")
    assert result.weight.values.tolist() == [1, 2]


def test_arrays_of_any_layout_give_the_same_numbers(operation):
    data = noise([700, 600], holes=[(0, 150, 2)])
    expected = values(operation(data))
    xr.testing.assert_equal(values(operation(data.signal)), expected)
    xr.testing.assert_equal(values(operation(data.signal[:, 1])), expected.isel(channel=1))
    trials = xr.concat([data.signal, 2 * data.signal], "trial").transpose(
        "trial", "channel", "time"
    )
    xr.testing.assert_allclose(
        values(operation(trials.chunk(time=600)))[0].transpose(*expected.dims), expected
    )


def test_a_users_own_labels_give_rate_and_gaps(operation):
    data = noise([700, 600])
    own = xr.DataArray(data.signal.values, {"time": data.time.values}, ("time", "channel"))
    np.testing.assert_array_equal(values(operation(own)), values(operation(data)))


@pytest.mark.parametrize("nothing", [{"time": slice(0)}, {"channel": slice(0)}])
def test_an_empty_selection_gives_no_numbers(operation, nothing):
    data = noise([700]).isel(nothing)
    for source in (data, data.chunk()):
        assert not values(operation(source)).count()


def test_a_stored_number_for_no_value_is_no_sample(operation):
    data = noise([700, 600], holes=[(0, 150, 2)])
    coded = data.assign(signal=data.signal.fillna(-999).assign_attrs(missing_value=-999))
    for source in (coded, coded.signal.chunk(time=600)):
        xr.testing.assert_allclose(values(operation(source)), values(operation(data)), rtol=1e-10)


@pytest.mark.parametrize(
    "change",
    [OPERATIONS["bandpass"], OPERATIONS["epochs"], partial(xneuro.discard, intervals=(1, 2))],
)
def test_a_strided_selection_gets_its_own_rate(change):
    data = noise([700]).assign_attrs(sampling_rate=100.0)
    assert change(data.isel(time=slice(None, None, 2))).sampling_rate == 50
    assert data.sampling_rate == change(data).sampling_rate == 100


def test_no_samples_of_unknown_rate_can_be_filtered():
    assert not xneuro.bandpass(xr.DataArray(np.empty(0), {"time": np.empty(0)}), 1, 30).size


def test_results_come_back_from_zarr_unchanged(operation, tmp_path):
    result = operation(noise([700, 600], holes=[(0, 150, 2)]).chunk(time=600))
    xneuro.to_zarr(result, tmp_path / "result.zarr")
    xr.testing.assert_identical(
        xneuro.open_dataset(tmp_path / "result.zarr").compute(), result.compute()
    )


def test_a_cluster_gives_the_local_result(operation, cluster):
    result = values(operation(noise([1700, 600]).chunk(time=600))).data
    np.testing.assert_array_equal(
        result.compute(scheduler=cluster), result.compute(scheduler="sync")
    )


def test_other_gaps_give_other_dask_keys(operation):
    samples = noise([1300]).chunk().signal.data
    one, other = (on_clock(samples, gappy_clock(sizes, 100.0)) for sizes in ([1300], [350, 950]))
    assert values(operation(one)).data.name != values(operation(other)).data.name
    assert values(operation(one)).data.name == values(operation(one)).data.name


@pytest.mark.filterwarnings("ignore:Every spectrum is NaN", "ignore:Edge effects")
def test_a_long_recording_takes_a_few_tasks_a_chunk_and_no_time_labels(operation, monkeypatch):
    data, times = terabyte(gaps=150_000).isel(time=slice(2**28)), Clock.times

    def few_times(clock, positions=None):
        assert (clock.size if positions is None else np.size(positions)) <= 2**20
        return times(clock, positions)

    monkeypatch.setattr(Clock, "times", few_times)
    with nothing_computed():
        result = values(operation(data)).data
    assert len(result.dask) - len(data.signal.data.dask) < 12 * data.signal.data.npartitions


def test_what_has_no_samples_is_refused(operation):
    with pytest.raises(TypeError, match="takes a Dataset"):
        operation(np.zeros(10))
    with pytest.raises(ValueError, match="`time` dimension"):
        operation(noise([10]).isel(time=0))
    with pytest.raises(ValueError, match=r"numbers|does not apply"):
        operation(noise([1000]).signal.astype(str))
