"""Where samples land, on simulated streams whose true times are known."""

from datetime import datetime

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xneuro
from xneuro.formats.rcs.streams import ACCELEROMETER, POWER, TIME_DOMAIN
from xneuro.synthetic import rcs


def ramp(samples, rate=500, keys=(0, 1), start=0, seed=0):
    """Packets whose values are their own true times."""
    times = start + np.arange(samples) / rate
    values = np.tile(times[:, None], len(keys))
    return rcs.time_domain_packets(
        values, rate, keys, start=start, jitter=np.random.default_rng(seed)
    )


def opened(folder, packets, stream=TIME_DOMAIN, **options):
    return xr.open_dataset(rcs.write_stream(folder, stream, packets), dtype="float64", **options)


def assert_on_time(dataset, samples=0.01):
    error = dataset.signal.values[:, 0] - dataset.time.values
    assert np.abs(error).max() <= samples / dataset.attrs["sampling_rate"]


@given(
    rate=st.sampled_from([250, 500, 1000]),
    lost=st.sets(st.integers(30, 110), max_size=15),
    swapped=st.integers(1, 90),
    repeated=st.integers(0, 90),
)
def test_loss_and_disorder(tmp_path_factory, rate, lost, swapped, repeated):
    packets = [p for i, p in enumerate(ramp(15 * rate, rate)) if i not in lost]
    samples = sum(len(p["ChannelSamples"][0]["Value"]) for p in packets)
    packets.insert(swapped + 5, packets.pop(swapped))
    packets.insert(repeated + 9, packets[repeated])
    dataset = opened(tmp_path_factory.mktemp("loss"), packets)
    assert dataset.sizes["time"] == samples
    assert_on_time(dataset, 1.01)
    assert_on_time(dataset.isel(time=slice(-rate, None)))


@pytest.mark.parametrize("pause", [6.6, 13.1, 1000, 50_000])
def test_a_gap_longer_than_the_tick_wraps(tmp_path, pause):
    later = ramp(2500, start=pause + 5, seed=1)[3:]
    for packet in later:  # The timestamps run fast against the ticks.
        packet["Header"]["timestamp"]["seconds"] += round(pause * 50e-6)
    assert_on_time(opened(tmp_path, ramp(2500) + later))


@pytest.mark.parametrize(
    "where", [slice(0, 1), slice(9, 10), slice(20, 21), slice(-1, None), slice(9, None)]
)
@pytest.mark.parametrize("error", [400 * 86400, -3600, 100])
def test_wild_timestamps_and_a_reset_clock(tmp_path, where, error):
    packets = ramp(10_000)
    del packets[20:150]
    for packet in packets[where]:
        packet["Header"]["timestamp"]["seconds"] += error
    assert_on_time(opened(tmp_path, packets))


def test_one_wrong_tick_makes_no_gap(tmp_path):
    packets = ramp(2500)
    packets[20]["Header"]["systemTick"] += 400
    assert_on_time(opened(tmp_path, packets))


def test_clocks_that_disagree_are_reported(tmp_path):
    packets = ramp(1000) + ramp(1000, start=200)[5:]
    for packet in packets[20:]:
        packet["PacketRxUnixTime"] += 3_600_000
    with pytest.warns(xneuro.DataWarning, match="differ by 3,600 s"):
        opened(tmp_path, packets)


def test_more_samples_than_ticks_are_kept_and_reported(tmp_path):
    packets = ramp(2500)
    for channel in packets[30]["ChannelSamples"]:
        channel["Value"] += [0.0] * 20
    with pytest.warns(xneuro.DataWarning, match="more samples than their ticks"):
        assert opened(tmp_path, packets).sizes["time"] == 2520


def test_settings_split_groups_and_a_restart_is_a_gap(tmp_path):
    other = ((1, 0), (3, 2), (1, 0), (3, 2))
    runs = [(500, (0, 1), {}), (500, (0, 1), {}), (500, (0, 1), {"contacts": other})]
    runs += [(1000, (0, 1), {"contacts": other}), (1000, (1, 3), {"contacts": other})]
    packets, records = [], []
    for i, (rate, keys, wiring) in enumerate(runs):
        packets += ramp(2 * rate, rate, keys, start=4.0007 * i)
        records += rcs.sensing(4 * i, rate, keys, **wiring)
    rcs.write_settings(tmp_path, records)
    path = rcs.write_stream(tmp_path, TIME_DOMAIN, packets)
    tree = xr.open_datatree(path, dtype="float64")
    assert list(tree.children) == [f"time_domain_{n}" for n in (1, 2, 3, 4)]
    contacts = [node.contacts.values.tolist() for node in tree.children.values()]
    assert contacts == [["+2-0", "+3-1"], ["+1-0", "+3-2"], ["+1-0", "+3-2"], ["+3-2", "+11-10"]]
    for node in tree.children.values():
        assert_on_time(node.to_dataset(), 1)
    assert xneuro.find_gaps(tree["time_domain_1"].dataset).missing_samples.values.tolist() == [1000]
    assert xr.open_dataset(path, channels="key3").attrs["sampling_rate"] == 1000

    (tmp_path / "DeviceSettings.json").unlink()
    with pytest.warns(xneuro.DataWarning, match="whether the contacts changed"):
        assert len(xr.open_datatree(path).children) == 3


def test_contacts_that_change_with_no_record_of_the_streams(tmp_path):
    records = rcs.sensing(4, contacts=[(1, 0)] * 4)[:-1]
    del records[0][1]["StreamState"]
    rcs.write_settings(tmp_path, rcs.sensing(0) + records)
    later = opened(tmp_path, ramp(1000) + ramp(1000, start=4), group="time_domain_2")
    assert later.contacts.values.tolist() == ["+1-0", "+1-0"]


def test_settings_that_do_not_fit_label_nothing(tmp_path):
    rcs.write_settings(tmp_path, rcs.sensing(0, rate=250))
    with pytest.warns(xneuro.DataWarning, match="does not fit"):
        assert "contacts" not in opened(tmp_path, ramp(500)).coords


def test_loss_that_ends_on_a_counter_of_zero_is_no_restart(tmp_path):
    packets = ramp(15_000)
    assert_on_time(opened(tmp_path, packets[:240] + packets[256:]))


@pytest.mark.parametrize("counter_too", [False, True])
def test_accelerometer_packets_that_borrow_the_next_tick(tmp_path, counter_too):
    packets = rcs.accelerometer_packets(np.tile(np.arange(240)[:, None] * 0.01536, 3))
    for i in (5, 12, 13):
        for key in ("systemTick", "dataTypeSequence")[: 1 + counter_too]:
            packets[i]["Header"][key] = packets[i + 1]["Header"][key]
    dataset = opened(tmp_path, packets[:20] + packets[22:], ACCELEROMETER)
    assert dataset.sizes["time"] == 224
    assert_on_time(dataset)


@pytest.mark.parametrize("with_settings", [False, True])
def test_power_ticks_that_jitter_by_most_of_an_interval(tmp_path, with_settings):
    packets = rcs.power_packets(np.arange(100)[:, None])
    for i, late in ((10, 600), (11, 300), (40, -700)):
        packets[i]["Header"]["systemTick"] += late
    if with_settings:
        rcs.write_settings(tmp_path, rcs.sensing(0))
    dataset = opened(tmp_path, packets[:50] + packets[53:], POWER)
    np.testing.assert_array_equal(dataset.time, dataset.signal[:, 0] / 10)


def test_one_zero_for_all_streams(tmp_path):
    rcs.write_stream(tmp_path, POWER, rcs.power_packets(np.ones((20, 1)), start=20.25))
    rcs.write_stream(tmp_path, ACCELEROMETER, rcs.accelerometer_packets(np.ones((80, 3)), start=3))
    rcs.write_log(tmp_path, "EventLog", [rcs.event(12, "rest")])
    for zero in (3, 11):
        tree = xr.open_datatree(tmp_path)
        starts = [tree[name].time.values[0] for name in ("accelerometer", "events", "power")]
        assert starts == pytest.approx(np.array([3, 12, 20.25]) - zero, abs=0.001)
        start = datetime.fromisoformat(tree.attrs["start_time"]).timestamp()
        assert start == pytest.approx(rcs.START_MS / 1000 + zero, abs=0.001, rel=0)
        rcs.write_stream(tmp_path, TIME_DOMAIN, ramp(1000, start=11))


def test_drift_against_the_pc_is_fitted(tmp_path):
    packets = rcs.power_packets(np.ones((2000, 1)), interval=5)
    for i, packet in enumerate(packets):
        packet["PacketGenTime"] += round(5000 * i * 50e-6)
    rcs.write_log(tmp_path, "EventLog", [rcs.event(9000 * (1 + 50e-6), "late")])
    assert opened(tmp_path, packets, POWER).attrs["fitted_sampling_rate"] == pytest.approx(0.19999)
    events = xr.open_dataset(tmp_path, group="events")
    assert events.aligned_time.item() == pytest.approx(9000, abs=0.005)
    assert events.time.item() == pytest.approx(9000.2, abs=0.005)


@pytest.mark.filterwarnings("ignore:The specified chunks separate")
def test_openmind_drops_what_overlaps(tmp_path):
    packets = rcs.time_domain_packets(np.arange(1000)[:, None] / 500)
    del packets[10]
    for packet in packets[10:]:
        packet["PacketGenTime"] -= 120
    dataset = opened(tmp_path, packets, timing="openmind", chunks={"time": 77})
    np.testing.assert_allclose(dataset.time, np.arange(940) / 500)
    np.testing.assert_allclose(dataset.signal[:, 0], np.r_[:500, 560:1000] / 500)
    assert_on_time(opened(tmp_path, packets, timing="openmind_ticks"))
    with pytest.raises(ValueError, match="openmind_ticks"):
        opened(tmp_path, packets, timing="guess")
