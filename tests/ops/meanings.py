"""One small recording with every role, in every container, and what can become of each role.

Each variable is a known function of time. So an outcome can be checked at whatever times an
operation gives, without knowing the operation.
"""

from dataclasses import dataclass

import numpy as np
import xarray as xr

import xneuro
from xneuro.core.lazy.datasets import build_dataset
from xneuro.core.model import kinds, roles
from xneuro.core.time.clock import Clock
from xneuro.core.time.index import time_coordinates

RATE = 100.0
TIME_ZERO = {"start_time": "2020-01-02T03:04:05", "source_format": "test"}
EVENTS = [5.0, 15.0]

ROLES = {
    "measurement": roles.MEASUREMENT,
    "code": roles.CODE,
    "angle": roles.angle(360),
    "instant": roles.INSTANT,
    "row_number": roles.row_number("other"),
}

TRUTH = {
    "measurement": lambda time: 50 + np.sin(2 * np.pi * time),
    # A pulse of one sample each second, between the samples of any lower rate.
    "code": lambda time: np.where(np.rint(time * RATE) % RATE == 51, 255.0, 0.0),
    # It crosses the wrap twice a second.
    "angle": lambda time: 10 * np.sin(2 * np.pi * time + 0.1) % 360,
    "instant": lambda time: np.floor(time + 1e-6),
    "row_number": lambda time: np.floor(time + 1e-6).astype(int),
}


def samples():
    """20 s with a gap of 4 samples. Each role has a variable, and two also have a channel."""
    clock = Clock.regular(RATE, [948, 1048], first=[0, 952])
    time = clock.times()
    variables = {
        kind: ("time", TRUTH[kind](time), role.attrs | TIME_ZERO) for kind, role in ROLES.items()
    }
    channels = ["measurement", "code"]
    signal = np.transpose([TRUTH[kind](time) for kind in channels])
    variables["signal"] = (("time", "channel"), signal, TIME_ZERO)
    dataset = xr.Dataset(variables, time_coordinates(clock), {"sampling_rate": RATE} | TIME_ZERO)
    marks = roles.channel_marks([ROLES[kind] for kind in channels])
    return dataset.assign_coords(channel=channels, **marks)


def track():
    """A position track with one LED, which has every role beside it."""
    dataset = samples().drop_dims("channel")
    time = dataset.time.values
    path = np.transpose([100 + 5 * time, 100 + np.sin(time)])[:, None]
    dataset["led_xy"] = (("time", "led", "space"), path, TIME_ZERO)
    return dataset.assign_coords(led=["big"], space=["x", "y"]).assign_attrs(pixels_per_metre=300)


def tree_around(dataset):
    """`dataset` as the group `samples`, with scores, and spikes that point at its rows."""
    rows = np.arange(30, dataset.sizes["time"] - 30, 17)
    coords = {
        "time": ("spike", dataset.time.values[rows]),
        "cluster": ("spike", np.ones(len(rows), int)),
        "sample_index": ("spike", rows, roles.row_number("samples").attrs),
    }
    hypnogram = build_dataset(kinds.hypnogram([0, 2, 2, 2], 5, attrs=TIME_ZERO))
    groups = {"samples": dataset, "spikes": xr.Dataset(coords=coords), "hypnogram": hypnogram}
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=TIME_ZERO), **groups})


CONTAINERS = {
    "dataset": lambda dataset, kind: dataset,
    "array": lambda dataset, kind: dataset[kind],
    "node": lambda dataset, kind: tree_around(dataset)["samples"],
    "tree": lambda dataset, kind: tree_around(dataset),
    "epochs": lambda dataset, kind: xneuro.epochs(dataset, EVENTS, 3, 3),
}


@dataclass
class Found:
    """What an operation made of one variable or channel."""

    kind: str
    array: xr.DataArray | None
    shift: float
    """The seconds by which the operation moved the clock."""

    def samples(self):
        """The values, and the truth at their times. Edges and made-up samples are left out."""
        assert self.array is not None, f"the {self.kind} was left out"
        assert roles.role_of(self.array) == ROLES[self.kind]
        assert self.array.attrs["source_format"] == "test"
        assert "start_time" in self.array.attrs
        time = self.array.time + self.array.coords.get("lag", 0) - self.shift
        time = time.broadcast_like(self.array).transpose(*self.array.dims).values
        inner = np.abs(time % 10 - 5) < 1.5
        assert inner.sum() > 20
        return self.array.values[inner], TRUTH[self.kind](time[inner])


def kept(found):
    np.testing.assert_allclose(*found.samples(), rtol=0, atol=1e-9)


def moved(found):
    values, truth = found.samples()
    assert found.shift
    np.testing.assert_allclose(values, truth + found.shift)


def interpolated(found):
    np.testing.assert_allclose(*found.samples(), rtol=0, atol=0.01)


def without_its_mean(found):
    values, truth = found.samples()
    np.testing.assert_allclose(values, truth - 50, rtol=0, atol=0.1)


def on_the_circle(found):
    values, truth = found.samples()
    assert np.abs((values - truth + 180) % 360 - 180).max() < 0.1
    assert np.all((found.array >= 0) & (found.array < 360))


def every_pulse_kept(found):
    values, _ = found.samples()
    assert set(np.unique(found.array)) == {0, 255}
    assert np.count_nonzero(values) == 6


def has_its_power(found):
    """The power of a sine at 1 Hz, whatever its mean and however often it wraps."""
    amplitude = {"measurement": 1, "angle": 10}[found.kind]
    assert roles.role_of(found.array) == roles.MEASUREMENT
    assert TIME_ZERO.items() <= found.array.attrs.items()
    first = found.array.isel({dim: 0 for dim in found.array.dims if dim != "frequency"})
    assert abs(first.idxmax() - 1) < 0.2
    np.testing.assert_allclose(first.integrate("frequency"), amplitude**2 / 2, rtol=0.03)


def left_out(found):
    assert found.array is None
