"""What the tests of the exports share: small inputs, and checks by pynwb and its inspector."""

import json
from contextlib import contextmanager

import numpy as np
import xarray as xr

import xneuro

RAT = {"subject_id": "r1", "species": "Rattus norvegicus", "sex": "M", "age": "P90D"}
START = "2024-01-02T09:30:00"


def make_signal(time, values=None, units=("uV", "uV"), **attrs):
    if values is None:
        values = np.random.default_rng(0).normal(0, 50, (len(time), len(units)))
    names = [f"c{number}" for number in range(len(units))]
    coords = {"time": time, "channel": names, "unit": ("channel", list(units))}
    variables = {"signal": (("time", "channel"), values)}
    return xr.Dataset(variables, coords, {"start_time": START} | attrs)


def make_events(time, label, value=np.nan, duration=np.nan):
    columns = {"value": value, "duration": duration}
    variables = {k: ("event", np.broadcast_to(v, len(time)) * 1.0) for k, v in columns.items()}
    return xr.Dataset(variables, {"time": ("event", time), "label": ("event", label)})


def make_hypnogram(stages, length=30.0, **attrs):
    time = ("epoch", np.arange(len(stages)) * length)
    return xr.Dataset(
        {"stage": ("epoch", stages)}, {"time": time}, {"epoch_length": length} | attrs
    )


@contextmanager
def through_nwb(obj, folder, **options):
    import pynwb

    path = folder / "out.nwb"
    xneuro.to_nwb(obj, path, **({"timezone": "UTC", "subject": RAT, "overwrite": True} | options))
    with pynwb.NWBHDF5IO(path) as reader:
        yield reader.read()


def dandi_complaints(path):
    """Schema errors, and all that DANDI's inspector rates above a suggestion."""
    import pynwb
    from nwbinspector import Importance, inspect_nwbfile, load_config

    messages = inspect_nwbfile(
        path,
        skip_validate=True,
        config=load_config("dandi"),
        importance_threshold=Importance.BEST_PRACTICE_VIOLATION,
    )
    return [*pynwb.validate(path=str(path)), *messages]


def assert_close(actual, wanted):
    """Equal but for the rounding of float32."""
    wanted = np.asarray(wanted, float)
    largest = np.abs(wanted[np.isfinite(wanted)]).max(initial=0)
    np.testing.assert_allclose(actual, wanted, rtol=0, atol=3e-7 * largest)


def assert_nwb_holds(file, tree):
    """Every signal, waveform, spike, track, event and stage of `tree` is in the file."""
    for name, node in tree.subtree_with_keys:
        data = node.to_dataset()
        if "time" not in data.variables or not data.time.size:
            continue
        name = name.replace("/", "_")
        if "trial" in data.dims:
            assert_close(file.processing["ecephys"][name]["signal"].data[:], data.signal)
        elif "signal" in data:
            _assert_signal(file, name, data)
        elif "spike" in data.dims:
            _assert_spikes(file, name, data)
        elif "led_xy" in data:
            for led in data.led.values:
                series = file.acquisition[f"{name}_{led}"]
                assert_close(series.get_data_in_units(), data.led_xy.sel(led=led))
                np.testing.assert_allclose(series.get_timestamps(), data.time, 0, 1e-9)
        elif "event" in data.dims:
            table, order = file.events[name], np.argsort(data.time.values, kind="stable")
            np.testing.assert_array_equal(table["timestamp"].data, data.time[order])
            assert list(table["label"].data[:]) == data.label.values[order].tolist()
        elif "stage" in data:
            meanings = np.array(data.stage.flag_meanings.split())
            assert list(file.intervals[name]["stage"].data[:]) == meanings[data.stage].tolist()
            np.testing.assert_array_equal(file.intervals[name]["start_time"].data, data.time)


def _assert_signal(file, name, data):
    to_volts = {
        "V": 1,
        "Volts": 1,
        "volt": 1,
        "Volt": 1,
        "mV": 1e-3,
        "uV": 1e-6,
        "\N{MICRO SIGN}V": 1e-6,
        "nV": 1e-9,
    }
    own = [s for s in file.acquisition.values() if s.comments.startswith(f"The group {name},")]
    seen = 0
    for series in own:
        wanted = data.signal
        channels = json.loads(series.description).get("channel")
        if channels is not None:
            wanted = wanted.sel(channel=channels)
        values = wanted.values.astype(float)
        if series.neurodata_type == "ElectricalSeries":
            assert series.electrodes.to_dataframe().channel_name.tolist() == channels
            values = values * [to_volts[unit] for unit in wanted.unit.values]
        assert_close(series.get_data_in_units(), values)
        np.testing.assert_allclose(series.get_timestamps(), data.time, 0, 1e-9)
        seen += values.size
    assert seen == data.signal.size


def _assert_spikes(file, name, data):
    rows = np.flatnonzero(file.units["source_group"].data[:] == name)
    times = np.concatenate([file.units.get_unit_spike_times(row) for row in rows])
    np.testing.assert_array_equal(np.sort(times), np.sort(data.time))
    if "waveform" in data and data.waveform.attrs.get("units") == "V" and "channel" in data.dims:
        wanted = data.waveform.transpose("spike", "channel", "sample")
        assert_close(file.acquisition[name].get_data_in_units(), wanted)
