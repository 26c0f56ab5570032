import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xneuro
from tests.ops.signals import CHUNKS, HOLES, SIZES, noise, on_clock
from tests.support.watching import Counted
from xneuro.core.time.clock import Clock
from xneuro.ops import epochs as windows
from xneuro.synthetic import axona_trial


def by_pandas(data, times, lags):
    rows = [
        data.signal.reindex(time=time + lags, method="nearest", tolerance=0.005) for time in times
    ]
    return np.reshape(rows, (len(times), len(lags), 2))


@pytest.mark.filterwarnings("ignore::xneuro.DataWarning")
@given(SIZES, HOLES, CHUNKS, st.lists(st.integers(-300, 3000), max_size=6), st.integers(-3, 90))
def test_each_lag_has_the_nearest_sample_or_nan(sizes, holes, chunk, ticks, before):
    data, times = noise(sizes, holes=holes), [(tick + tick % 7 / 7) / 100 for tick in ticks]
    lags = np.arange(-before, 58) / 100
    for source in (data, data.chunk(time=chunk, channel=1)):
        result = xneuro.epochs(source, times, before / 100, 0.57)
        assert result.signal.dims == ("event", "lag", "channel")
        np.testing.assert_array_equal(result.lag, lags)
        np.testing.assert_array_equal(result.time, times)
        np.testing.assert_array_equal(result.signal, by_pandas(data, times, lags))


@pytest.mark.parametrize("chunk_bytes", [16 * 500, 16 * 50], ids=["few events", "part of one"])
def test_the_result_comes_in_bounded_chunks(monkeypatch, chunk_bytes):
    monkeypatch.setattr(windows, "CHUNK_BYTES", chunk_bytes)
    data, times = noise([900, 800]), [12.0, 0.2, 9.1, 9.1, 3.0, 17.0, 40.0]
    result = xneuro.epochs(data.chunk(time=130), times, 1, 1).signal
    assert np.prod(result.data.chunksize) * 8 <= chunk_bytes
    np.testing.assert_array_equal(result, by_pandas(data, times, result.lag.values))


def test_an_event_between_two_samples_repeats_and_skips_none():
    data = on_clock(np.arange(2000, dtype="int16")[:, None], Clock.regular(1000.0, 2000))
    result = xneuro.epochs(data, (np.arange(100, 1900) + 0.5) / 1000, 0.05, 0.05).signal[..., 0]
    assert result.dtype == np.float32
    np.testing.assert_array_equal(result, np.arange(101, 1901)[:, None] + np.arange(-50, 51))


def test_an_unknown_time_gives_nan():
    result = xneuro.epochs(noise([300]), [np.nan, 1, 1e300, -np.inf], 0.1, 0.1)
    assert result.signal.isnull().all(["lag", "channel"]).values.tolist() == [1, 0, 1, 1]


@pytest.mark.parametrize(
    ("times", "before", "message"),
    [
        ([1500, 2500], 0.1, "from 1500 to 2500 s.*from 0 to 2.99 s"),
        ([], 0.1, "holds no time"),
        ([1], -0.2, "pass before=0.2"),
    ],
)
def test_a_result_that_is_empty_or_misses_the_event_warns(times, before, message):
    with pytest.warns(xneuro.DataWarning, match=message):
        xneuro.epochs(noise([300]), times, before, 0.5)


def test_events_bring_their_columns():
    columns = {"label": ("event", ["a", "b"]), "channel": ("event", [4, 5])}
    events = xr.Dataset(columns, {"time": ("event", [0.0, 2.0])})
    data = noise([300]).assign(filled=("time", np.ones(300, bool)), note=("time", ["x"] * 300))
    result = xneuro.epochs(data, events, 0.01, 0.01)
    assert result.label.values.tolist() == ["a", "b"]
    assert result.event_channel.values.tolist() == [4, 5]
    assert result.filled.values.tolist() == [[False, True, True], [True, True, True]]
    assert "note" not in result
    xr.testing.assert_equal(
        xneuro.epochs(data, events.time, 0.01, 0.01).time.variable, result.time.variable
    )


def test_a_lone_window_reads_about_its_own_bytes(tmp_path):
    lfp = xneuro.open_dataset(Counted.url(axona_trial(tmp_path, seconds=60)), group="egf")
    result = xneuro.epochs(lfp, 30.0, 0.1, 0.1)
    Counted.reset()
    assert result.signal.notnull().all()
    assert Counted.bytes_read() < 20_000


@pytest.mark.parametrize(
    ("times", "before", "after", "message"),
    [
        ([1], -0.5, 0.5, "before counts backwards"),
        ([1], 1, np.inf, "after must be a finite number"),
        ([1], 1, 1e9, "too long"),
        ([[1, 2]], 1, 1, "list of seconds"),
        (["a"], 1, 1, "list of seconds"),
        (xr.Dataset(), 1, 1, "no `time`"),
    ],
)
def test_bad_arguments_are_named(times, before, after, message):
    with pytest.raises(ValueError, match=message):
        xneuro.epochs(noise([100]), times, before, after)


def test_times_that_run_backwards_are_refused():
    with pytest.raises(ValueError, match="times that increase"):
        xneuro.epochs(xr.concat([noise([100])] * 2, "time"), [0.5], 0.1, 0.1)
