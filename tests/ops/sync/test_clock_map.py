import json
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xneuro
from tests.support.watching import nothing_computed
from xneuro import ClockMap, retime
from xneuro.core.time.clock import Clock
from xneuro.core.time.index import TimeIndex, clock_of, time_coordinates

SAVED = Path(__file__).with_name("clock_map_version_1.json")
PIECES = ClockMap.load(SAVED)
LINE = ClockMap([0, 100], [2.5, 102.504])
MAPS = pytest.mark.parametrize("clock_map", [LINE, PIECES], ids=["line", "pieces"])


def test_version_1_opens():
    assert_allclose(PIECES([-100, 50, 150, 300]), [-97.505, 52.502, 152.507, 302.515])
    assert_allclose(PIECES.residuals, [0, 0.001, 0], atol=1e-12)
    assert PIECES.drift_ppm == pytest.approx(50)
    assert (PIECES.unmatched_source, PIECES.unmatched_target) == (1, 7)
    assert json.loads(PIECES.to_json()) == json.loads(SAVED.read_text())


def test_saving_loses_nothing(tmp_path):
    clock_map = ClockMap([1 / 3, 1e9 / 7], [0.1, 1e9 / 7])
    for place in (tmp_path / "a [1].json", "memory://maps/a.json"):
        clock_map.save(place)
        assert ClockMap.load(place) == clock_map != LINE


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 2', "upgrade"),
        ("}", "", "not valid JSON"),
        ("xneuro clock", "other", "not a clock map"),
        ("102.504", "1", "increasing"),
        ("102.504", "{}", "damaged"),
        ("source_knots", "knots", "damaged"),
    ],
)
def test_bad_files(tmp_path, old, new, message):
    (tmp_path / "a.json").write_text(SAVED.read_text().replace(old, new))
    with pytest.raises(xneuro.FormatError, match=rf"a\.json.*{message}"):
        ClockMap.load(tmp_path / "a.json")


def recording(size=2000, rate=10):
    clock = Clock.regular(rate, [size, size], first=[-20, size + 50])
    attrs = {"sampling_rate": float(rate), "start_time": "2023-11-14T22:13:20+00:00"}
    data = {"signal": ("time", da.zeros(2 * size, chunks=2**24))}
    return xr.Dataset(data, time_coordinates(clock), attrs)


@MAPS
def test_retime_changes_only_time(clock_map, tmp_path):
    before = recording()
    with nothing_computed():
        after = retime(before, clock_map)
    assert after.signal.data is before.signal.data
    assert_allclose(after.time, clock_map(before.time.values), 0, 1e-12)
    assert after.sampling_rate == clock_of(after).rate == pytest.approx(10 / 1.00005, rel=2e-5)
    assert after.start_time.startswith("2023-11-14T22:13:17.5001")
    xr.testing.assert_identical(before, recording())
    assert_allclose(retime(after, clock_map.inverted()).time, before.time, 0, 1e-12)
    xneuro.to_zarr(after, tmp_path / "a.zarr")
    xr.testing.assert_identical(xneuro.open_dataset(tmp_path / "a.zarr"), after)


@MAPS
@pytest.mark.parametrize("key", [slice(5, None, 7), slice(None, None, -50), [3, 9, 3000], [], 4])
def test_retime_after_a_selection(clock_map, key):
    part = recording().signal.isel(time=key)
    assert_allclose(retime(part, clock_map).time, clock_map(part.time.values), 0, 1e-12)


@MAPS
@pytest.mark.filterwarnings("ignore:.*far outside the pulses")
def test_a_long_time_stays_lazy(clock_map):
    after = retime(recording(10**10, 30_000), clock_map)
    assert isinstance(after.xindexes["time"], TimeIndex)
    assert after.sel(time=slice(150, 151)).sizes["time"] in (29_998, 29_999)


def test_trees_events_and_lazy_spikes():
    times = np.array([1.0, 150.0])
    events = xr.Dataset({"label": ("event", ["a", "b"])}, {"time": ("event", times)})
    spikes = xr.Dataset(coords={"time": ("spike", times, {"units": "s"})}).chunk(1)
    groups = {"eeg": recording(), "eeg/copy": recording(), "events": events, "spikes": spikes}
    tree = xr.DataTree.from_dict(groups)
    with nothing_computed():
        after = retime(tree, PIECES)
    for name, dataset in groups.items():
        assert_allclose(after[name].time, PIECES(dataset.time.values), 0, 1e-12)
    assert after["spikes"].time.units == "s"
    assert_array_equal(retime(events.time, PIECES), PIECES(times))
    assert_array_equal(retime(tree["eeg/copy"], PIECES).time, after["eeg"].time)


def test_a_recording_with_another_zero():
    later = recording().assign_attrs(start_time="2023-11-14T22:14:00.250+00:00")
    assert_allclose(retime(later, PIECES).time, PIECES(later.time.values + 40.25), 0, 1e-9)
    with pytest.raises(ValueError, match="source clock"):
        retime(later.assign_attrs(start_time="2023-11-14T22:14:00"), PIECES)
    with pytest.raises(ValueError, match="`time`"):
        retime(later.drop_vars("time"), PIECES)
