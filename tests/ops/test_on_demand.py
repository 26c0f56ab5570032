import pickle

import dask
import numpy as np
import pytest

import xneuro
from tests.ops.signals import noise, terabyte
from xneuro.ops._shared import recursion

OPERATIONS = {
    "bandpass": (300, 6000),
    "notch": (50,),
    "psd": (),
    "spectrogram": (1,),
    "hilbert": (6, 10),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_a_call_makes_no_task_for_any_chunk(name):
    result = getattr(xneuro, name)(terabyte(), *OPERATIONS[name])
    for array in result.data_vars.values():
        layers = array.data.dask.layers.values()
        assert sum(len(layer) for layer in layers if layer.is_materialized()) < 10


def test_a_window_of_the_result_plans_only_its_own_chunks():
    filtered = xneuro.bandpass(terabyte(), 300, 6000).signal.data
    (window,) = dask.optimize(filtered.blocks[20_000])
    assert len(window.dask) < 30
    assert not filtered.dask.layers[filtered.name].is_materialized()


def test_parts_that_were_planned_apart_agree_on_their_keys():
    data = noise([5000]).signal
    filtered = xneuro.bandpass(data.chunk(time=600), 0.5, 20).data
    copy = pickle.loads(pickle.dumps(filtered))
    layer = filtered.dask.layers[filtered.name]
    part, _ = copy.dask.layers[copy.name].cull({(copy.name, 4, 0)}, set())
    assert all(layer[key].dependencies == task.dependencies for key, task in part.items())
    np.testing.assert_allclose(copy[2500:2600], xneuro.bandpass(data, 0.5, 20)[2500:2600])


def test_a_filter_can_read_another_filter_again(monkeypatch):
    data = noise([5000]).signal
    expected = xneuro.bandpass(xneuro.notch(data, 20), 1)
    monkeypatch.setattr(recursion, "_HELD_BYTES", 0)
    result = xneuro.bandpass(xneuro.notch(data.chunk(time=600), 20), 1)
    np.testing.assert_allclose(result[2000:2100], expected[2000:2100], atol=1e-9)
