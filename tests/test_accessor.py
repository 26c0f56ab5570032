"""Each method of `.neuro` is its function, with the same arguments and the same help."""

import inspect
from importlib import import_module

import pytest
import xarray as xr

import xneuro
from xneuro.accessor import NeuroAccessor

METHODS = [name for name in vars(NeuroAccessor) if not name.startswith("_")]
MODULES = {"plot": "xneuro.plot", "view": "xneuro.viewer"}
TAKE_NO_XARRAY_OBJECT = {
    *("convert", "fit_clock_map", "from_spikeinterface", "load_night", "load_trial"),
    *("open_dataset", "open_datatree", "sync_enobio", "unravel"),
}


def other_parameters(function):
    parameters = list(inspect.signature(function).parameters.values())[1:]
    return [(item.name, item.kind, item.default) for item in parameters]


def test_every_function_that_takes_an_xarray_object_is_a_method():
    functions = {name for name in xneuro.__all__ if inspect.isfunction(getattr(xneuro, name))}
    assert functions - TAKE_NO_XARRAY_OBJECT == set(METHODS) - set(MODULES)


@pytest.mark.parametrize("name", METHODS)
def test_a_method_is_its_function(name, monkeypatch):
    module = import_module(MODULES.get(name, "xneuro"))
    function = getattr(module, name)
    method = getattr(NeuroAccessor, name)
    assert other_parameters(method) == other_parameters(function)
    assert method.__doc__ == function.__doc__

    calls = []

    def record(*arguments, **options):
        calls.append(inspect.signature(function).bind(*arguments, **options).arguments)

    record.__doc__ = function.__doc__
    monkeypatch.setattr(module, name, record)
    named = [key for key, kind, _ in other_parameters(function) if kind != kind.VAR_KEYWORD]
    given = {key: object() for key in named}
    dataset = xr.Dataset()
    getattr(dataset.neuro, name)(**given)
    first, *others = calls[0].items()
    assert first[1] is dataset
    assert dict(others) == given
