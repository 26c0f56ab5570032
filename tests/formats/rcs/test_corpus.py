"""Real sessions against OpenMind's tools, the unravel scripts and known gaps."""

import json
from datetime import datetime
from functools import cache

import numpy as np
import pytest
import xarray as xr

import xneuro
from tests.support.corpus import CORPUS, expected, needs_corpus

pytestmark = needs_corpus

CASES = {name: case for name, case in expected("rcs").items() if name != "about"}
GROUPS = {"td": "time_domain", "accel": "accelerometer", "power": "power", "fft": "fft"}
GROUPS["adaptive"] = "adaptive"
STREAMS = [(name, stream) for name, case in CASES.items() for stream in GROUPS if stream in case]
ADAPTIVE = {
    "Ld0_output": lambda ds: ds.output.sel(detector="Ld0"),
    "Ld1_output": lambda ds: ds.output.sel(detector="Ld1"),
    "StimRateInHz": lambda ds: ds.stimulation_rate,
    "StateTime": lambda ds: ds.state_time,
    "StateEntryCount": lambda ds: ds.state_entry_count,
    "CurrentProgramAmplitudesInMilliamps": lambda ds: ds.amplitude,
}


def having(key):
    return [name for name, case in CASES.items() if key in case]


@cache
def tree(name, timing="ticks"):
    options = {"timing": timing, "dtype": "float64", "packet_headers": True}
    return xr.open_datatree(CORPUS / "rcs" / name, engine="rcs", **options)


def parts(name, group, timing="ticks"):
    children = tree(name, timing).children
    return [node.to_dataset() for key, node in children.items() if key.startswith(group)]


def since(unix_ms, dataset):
    """The milliseconds from `unix_ms` to each time."""
    start = datetime.fromisoformat(dataset.attrs["start_time"])
    whole = start.replace(microsecond=0).timestamp() * 1000
    return (whole - unix_ms) + start.microsecond / 1000 + dataset.time.values * 1000


def stored(name):
    with np.load(CORPUS / "rcs" / "expected" / f"{name.split('/')[-1]}.npz") as arrays:
        return dict(arrays)


def column(datasets, stream, label):
    if stream == "adaptive":
        return ADAPTIVE[label](datasets[0]).values.ravel()
    if stream == "fft":
        return datasets[0].signal.values.ravel()
    channel = label.lower().removesuffix("samples")
    return np.concatenate([d.signal.sel(channel=channel) for d in datasets if channel in d.channel])


def repeats(name, stream):
    """The packets that the file holds twice, by a plain parser."""
    if stream != "td":
        return []
    (content,) = json.loads((CORPUS / "rcs" / name / "RawDataTD.json").read_bytes())
    seen, again = set(), []
    for packet in content["TimeDomainData"]:
        identity = str(packet["Header"])
        again += [packet] * (identity in seen)
        seen.add(identity)
    return again


@pytest.mark.parametrize(("name", "stream"), STREAMS)
def test_values(name, stream):
    wanted, found, twice = CASES[name][stream], parts(name, GROUPS[stream]), repeats(name, stream)
    repeated = sum(len(packet["ChannelSamples"][0]["Value"]) for packet in twice)
    assert sum(ds.sizes["time"] for ds in found) + repeated == wanted["n_samples"]
    rates = sorted({ds.attrs["sampling_rate"] for ds in found})
    assert rates == pytest.approx(wanted["rates_hz"], rel=1e-5)
    assert found[0].systemTick[0] == wanted["first_systemTick"]
    assert found[0].timestamp[0] == wanted["first_timestamp_s"]
    for label, summary in wanted["values"].items():
        values = column(found, stream, label)
        keys = [key for packet in twice for key in packet["ChannelSamples"]]
        extra = [value for key in keys if f"key{key['Key']}" == label for value in key["Value"]]
        assert len(values) + len(extra) == summary["count"]
        assert values.sum() + sum(extra) == pytest.approx(summary["sum"], abs=1e-5, rel=0)
        ends = [values[0], values[-1], values.min(), values.max()]
        assert ends == [summary[key] for key in ("first", "last", "min", "max")]
    if "n_bins" in wanted:
        assert found[0].sizes["frequency"] == wanted["n_bins"]
    for state, count in wanted.get("state_counts", {}).items():
        assert (found[0].state == int(state.split()[1])).sum() == count


@pytest.mark.parametrize(("mode", "timing"), [(0, "openmind"), (1, "openmind_ticks")])
@pytest.mark.parametrize(("name", "stream"), STREAMS)
def test_openmind_times(name, stream, mode, timing):
    wanted = CASES[name][stream][f"openmind_mode{mode}"]
    if isinstance(wanted, str):
        with pytest.raises(xneuro.FormatError, match="timing='ticks'"):
            tree(name, timing)
        return
    found, first = parts(name, GROUPS[stream], timing), wanted["first_unix_ms"]
    times = np.concatenate([since(first, dataset) for dataset in found])
    theirs = stored(name)[f"{stream}_mode{mode}_unix_ms"]
    assert len(times) == wanted["n_samples_kept"]
    np.testing.assert_allclose(times, theirs[~np.isnan(theirs)] - first, rtol=0, atol=0.001)
    assert times[-1] == pytest.approx(wanted["last_unix_ms"] - first, abs=0.001, rel=0)
    whole = parts(name, GROUPS[stream])
    if stream != "adaptive" and len(theirs) == whole[0].sizes["time"]:
        np.testing.assert_array_equal(found[0].signal, whole[0].signal[~np.isnan(theirs)])


@pytest.mark.parametrize("name", [n for n in having("truth") if n.endswith("_gaps")])
def test_gaps_have_their_true_length(name):
    truth = CASES[name]["truth"]
    (lossy,), (intact,) = parts(name, "time_domain"), parts(truth["source"], "time_domain")
    # Exact labels: every sample is where it is in the intact recording.
    np.testing.assert_array_equal(lossy.signal, intact.signal.sel(time=lossy.time))
    own = xneuro.find_gaps(intact).missing_samples.values.tolist()
    missing = xneuro.find_gaps(lossy).missing_samples.values.tolist()
    assert missing == own + truth["missing_samples"]
    packet = np.cumsum(np.diff(lossy.systemTick, prepend=lossy.systemTick[0]) != 0)
    before = np.diff(lossy.time) * lossy.attrs["sampling_rate"] > 1.5
    assert packet[:-1][before].tolist()[len(own) :] == truth["gap_after_packet"]


def test_the_sine_keeps_its_phase_after_filling():
    path = CORPUS / "rcs" / "derived" / "sine_gaps"
    filled = xneuro.fill_gaps(xneuro.open_dataset(path)).signal.values[:, 0]
    intact = xneuro.open_dataset(CORPUS / "rcs" / "bench_sine").signal.values[:, 0]
    assert len(filled) == len(intact)
    carrier = np.exp(2j * np.pi * 20 * np.arange(len(intact)) / 500)
    for stretch in np.ma.clump_unmasked(np.ma.masked_invalid(filled)):
        ours, true = (values[stretch] @ carrier[stretch] for values in (filled, intact))
        assert np.angle(ours / true) == pytest.approx(0, abs=1e-9)


def test_disorder_gives_its_source():
    (found,) = parts("derived/disorder", "time_domain")
    (intact,) = parts(CASES["derived/disorder"]["truth"]["source"], "time_domain")
    np.testing.assert_array_equal(found.time, intact.time)
    np.testing.assert_array_equal(found.signal, intact.signal)


@pytest.mark.parametrize(("name", "stream"), STREAMS)
def test_times_follow_the_ticks_on_one_zero(name, stream):
    """Each packet's last row lies at its tick, with one offset for all streams."""

    def offsets(dataset):
        ticks = dataset.systemTick.values
        last = np.append(np.diff(ticks) != 0, True)
        return ticks[last] / 1e4 - dataset.time.values[last]

    leader = next(iter(tree(name).children.values())).to_dataset()
    for dataset in parts(name, GROUPS[stream]):
        error = (offsets(dataset) - offsets(leader)[-1] + 3) % 6.5536 - 3
        assert np.quantile(np.abs(error), 0.95) < (0.005 if stream == "td" else 0.05)
    assert min(node.time[0] for node in tree(name).children.values() if "time" in node.dims) <= 0


@pytest.mark.parametrize("name", having("td_stream_periods"))
def test_sensing_settings(name):
    periods, trims = CASES[name]["td_stream_periods"], CASES[name]["amp_gain_trims"]
    found = parts(name, "time_domain")
    assert len(found) == (len(periods) if "td" in CASES[name] else 0)
    for dataset, period in zip(found, periods, strict=False):
        keys = [key for key, rate in enumerate(period["rate_hz"]) if rate != "Disabled"]
        assert dataset.channel.values.tolist() == [f"key{key}" for key in keys]
        assert dataset.gain_trim.values.tolist() == [trims[key] for key in keys]
        names = {"contacts": "contacts", "amplifier_gain": "gain"}
        for ours, theirs in (names | {"low_pass_1": "lpf1_hz", "low_pass_2": "lpf2_hz"}).items():
            assert dataset[ours].values.tolist() == [period[theirs][key] for key in keys]
        assert abs(since(period["start_unix_ms"], dataset)[0]) < 1000


@pytest.mark.parametrize("name", having("power_stream_periods"))
def test_power_bands(name):
    for dataset, period in zip(
        parts(name, "power"), CASES[name]["power_stream_periods"], strict=True
    ):
        bands = [int(channel[-1]) - 1 for channel in dataset.channel.values]
        assert dataset.low_frequency.values.tolist() == [period["lower_hz"][b] for b in bands]
        assert dataset.high_frequency.values.tolist() == [period["upper_hz"][b] for b in bands]
        assert dataset.attrs["sampling_rate"] == 1000 / period["interval_ms"]
        found = [dataset.attrs[key] for key in ("fft_size", "bin_width", "window")]
        assert found == [period[key] for key in ("fft_size", "bin_width_hz", "window")]


@pytest.mark.parametrize("name", having("stim_changes"))
def test_logs(name):
    case = CASES[name]
    offset = datetime.fromisoformat(tree(name).attrs["start_time"]).utcoffset()
    assert offset.total_seconds() == 3600 * case["utc_offset_h"]
    events = [
        [round(time), label]
        for dataset in parts(name, "events")
        for time, label in zip(since(0, dataset), dataset.label.values, strict=True)
    ]
    assert events == case["events"]

    (changes,) = parts(name, "stimulation")
    assert changes.sizes["event"] == case["stim_changes"]["n"]
    last = changes.isel(event=-1, program=0)
    dose = f"{last.amplitude:.1f}mA, {last.pulse_width:.0f}us, {last.rate:.1f}Hz"
    row = [round(since(0, last)), last.group, int(last.label == "on")]
    assert [*row, f"{last.contacts.item()}, {dose}"] == case["stim_changes"]["last_row"]


@pytest.mark.parametrize("name", having("td"))
def test_unravel_has_the_samples_of_the_original_script(name):
    wanted = CASES[name]["td"].get("unravel_python")
    table = xneuro.unravel(CORPUS / "rcs" / name).to_dataframe()
    assert table.wall_time.is_monotonic_increasing
    if isinstance(wanted, dict) and not repeats(name, "td"):
        assert len(table) == wanted["n_rows"]
        sums = table.filter(like="key").sum().tolist()
        assert sums == pytest.approx(wanted["column_sums_mV"], abs=1e-5, rel=0)


@pytest.mark.parametrize("name", [n for n in having("td") if "unravel_matlab" in CASES[n]["td"]])
def test_unravel_has_the_samples_that_the_matlab_script_keeps(name):
    wanted = CASES[name]["td"]["unravel_matlab"]
    (content,) = json.loads((CORPUS / "rcs" / name / "RawDataTD.json").read_bytes())
    dropped = [content["TimeDomainData"][i] for i in wanted["dropped_packets"]]
    table = xneuro.unravel(CORPUS / "rcs" / name).to_dataframe()
    rows, sums = len(table), table.reindex(columns=[f"key{k}" for k in range(4)]).sum().tolist()
    for sign, packets in ((-1, dropped), (1, repeats(name, "td"))):
        for packet in packets:
            rows += sign * len(packet["ChannelSamples"][0]["Value"])
            for key in packet["ChannelSamples"]:
                sums[key["Key"]] += sign * sum(key["Value"])
    assert rows == wanted["n_rows"]
    assert sums == pytest.approx(wanted["key_sums_mV"], abs=1e-5, rel=0)


@pytest.mark.parametrize("name", having("utc_offset_h"))
def test_no_serial_or_subject_by_default(name):
    header = xr.open_datatree(CORPUS / "rcs" / name, engine="rcs", identifying=True).attrs["header"]
    text = str(
        [(node.attrs, node.get("label", xr.DataArray()).values) for node in tree(name).subtree]
    )
    assert "SubjectInfo" in header
    assert not any(word in text for word in (header["DeviceId"], "Subject", "Serial", "Birth"))


def test_any_file_opens_its_session():
    for file in (CORPUS / "rcs" / "bench_250hz").iterdir():
        found = xneuro.open_datatree(file, groups="stimulation")["stimulation"].to_dataset()
        xr.testing.assert_identical(found, parts("bench_250hz", "stimulation")[0])
