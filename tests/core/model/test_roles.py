"""The marks that say what a variable means."""

import dask
import numpy as np
import pytest
import xarray as xr

import xneuro
from xneuro.core.model import roles
from xneuro.core.model.roles import ANGLE, CODE, INSTANT, MEASUREMENT, ROW_NUMBER

CHANNELS = [MEASUREMENT, CODE, roles.angle(2 * np.pi)]


@pytest.fixture
def dataset():
    variables = {
        "signal": (("time", "channel"), np.ones((4, 3))),
        "heading": ("time", np.ones(4), roles.angle(360).attrs),
        "frame": ("time", np.arange(4), roles.row_number("position").attrs),
        "stage": ("time", np.arange(4), {"flag_values": [0, 1, 2, 3]}),
    }
    coords = {
        "time": np.arange(4.0),
        "channel": ["Cz", "Status", "phase"],
        "seen": ("time", np.arange(4.0), INSTANT.attrs),
        **roles.channel_marks(CHANNELS),
    }
    return xr.Dataset(variables, coords, {"lights_off": 3, "epoch_length": 30})


def test_marks_survive_a_store(dataset, tmp_path):
    xneuro.to_zarr(dataset, tmp_path / "a.zarr")
    stored = xneuro.open_dataset(tmp_path / "a.zarr")
    assert roles.channel_roles(stored.signal) == CHANNELS
    assert roles.role_of(stored.heading) == roles.angle(360)
    assert roles.role_of(stored.frame).rows_of == "position"
    assert roles.role_of(stored.stage) == CODE
    assert roles.names_with(stored, INSTANT) == ["seen"]
    assert roles.names_with(stored, ROW_NUMBER) == ["frame"]
    assert roles.instant_attrs(stored.attrs) == {"lights_off": 3.0}


def test_marks_follow_selection_and_arithmetic(dataset):
    signal = dataset.signal
    assert roles.role_of(signal) == MEASUREMENT
    assert roles.is_role(signal.isel(channel=[2, 0]) * 2, ANGLE).values.tolist() == [True, False]
    assert roles.role_of(signal.sel(channel="Status") % 256) == CODE
    assert roles.role_of(signal.sel(channel="Status").time) == MEASUREMENT
    assert roles.role_of(dataset.heading[1:] + 90) == roles.angle(360)
    assert roles.role_of(signal.sel(channel="Cz") * signal.sel(channel="Status")) == MEASUREMENT


def test_a_boolean_unit_or_type_is_a_code():
    array = xr.DataArray(
        np.ones((2, 2)), {"unit": ("channel", ["uV", "Boolean"])}, ("t", "channel")
    )
    assert roles.channel_roles(array) == [MEASUREMENT, CODE]
    assert roles.role_of(array > 0) == CODE


def test_marking_replaces_the_old_marks(dataset):
    assert roles.channel_roles(roles.marked(dataset.signal, CODE)) == [CODE] * 3
    assert roles.marked(dataset.heading, MEASUREMENT).attrs == {}
    assert roles.role_of(dataset.heading) == roles.angle(360)


def test_marks_that_were_persisted_on_a_cluster(cluster):
    coords = {"role": ("channel", ["measurement", "code"]), "unit": ("channel", ["uV", ""])}
    signal = xr.DataArray([[1.0, 2.0]], coords, ["time", "channel"])
    with dask.config.set(scheduler=cluster):
        persisted = cluster.persist(signal.to_dataset(name="signal").chunk()).signal
        assert roles.channel_roles(persisted) == [roles.MEASUREMENT, roles.CODE]
