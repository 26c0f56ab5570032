import numpy as np
import pytest
import xarray as xr

import xneuro
from tests.ops.signals import noise
from xneuro.ops._shared.containers import (
    UnsuitableGroupError,
    apply_to_samples,
    single_group,
    time_is_lag,
)


def doubled(obj):
    def change(samples):
        if samples.sizes["time"] < 10:
            raise UnsuitableGroupError("it is too short")
        return (2 * samples).assign_attrs(lags=time_is_lag(samples))

    return apply_to_samples(obj, change, "doubled", {"by": 2})


def test_a_tree_has_its_signals_changed_and_keeps_the_rest():
    events = xr.Dataset({"value": ("event", [1.0])}, {"time": ("event", [0.5])})
    track = noise([50]).rename(signal="xy")
    tree = xr.DataTree.from_dict({"a/eeg": noise([50]), "events": events, "position": track})
    result = doubled(tree)
    np.testing.assert_array_equal(result["a/eeg"].signal, 2 * tree["a/eeg"].signal)
    xr.testing.assert_identical(result["events"], tree["events"])
    xr.testing.assert_identical(result["position"], tree["position"])
    assert result.history == result["a/eeg"].history == "xneuro.doubled(by=2)"
    np.testing.assert_array_equal(doubled(tree["position"]).xy, 2 * track.xy)
    with pytest.raises(ValueError, match="no group here"):
        doubled(tree["events"])


def test_a_group_that_does_not_suit_is_named():
    tree = xr.DataTree.from_dict({"long": noise([50]), "short": noise([5])})
    with pytest.warns(xneuro.DataWarning, match="'short' unchanged: it is too short"):
        xr.testing.assert_identical(doubled(tree)["short"], tree["short"])
    with pytest.raises(ValueError, match="'short': it is too short"):
        doubled(tree["short"])


def test_epochs_are_changed_along_lag_and_keep_their_times():
    windows = xneuro.epochs(noise([500]), [1, 3], 0.2, 0.2)
    for source in (windows, windows.signal, windows.isel(event=0), windows.mean("event")):
        xr.testing.assert_equal(doubled(source), 2 * source)
        assert doubled(source).lags
    assert not doubled(noise([50])).lags


def test_a_single_group_is_found_or_the_choice_is_listed():
    tree = xr.DataTree.from_dict({"one": noise([5]), "two": noise([6])})
    assert single_group(tree["two"], "find").sizes["time"] == 6
    with pytest.raises(ValueError, match="one, two"):
        single_group(tree, "find")
