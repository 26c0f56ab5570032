import numpy as np
import pytest
import xarray as xr

from tests.support.corpus import CORPUS, expected, needs_corpus

ANSWERS = {name: entry for name, entry in expected("sleep").items() if name.startswith("eeglab/")}

pytestmark = [needs_corpus, pytest.mark.parametrize("name", ANSWERS)]


def test_signals(name):
    answer, dataset = ANSWERS[name], xr.open_dataset(CORPUS / "sleep" / name)
    assert dataset.attrs["sampling_rate"] == answer["rate_hz"]
    assert dataset.attrs.get("start_time") == answer["etc_T0"]
    assert dataset.sizes.get("trial", 1) == answer["n_trials"]
    assert dataset.sizes["time"] == answer["n_samples_per_trial"]
    assert dataset.time[0] == pytest.approx(answer["first_time_s"])
    assert answer["labels"] in (None, dataset.channel.values.tolist())
    assert dataset.signal.attrs["units"] == "uV"
    values = dataset.signal.values.reshape(-1, answer["n_channels"]).astype(float)
    for key, row in (("first", 0), ("middle", len(values) // 2), ("last", -1)):
        np.testing.assert_allclose(values[row], answer[key], 1e-6)
    np.testing.assert_allclose(np.abs(values).sum(0), answer["abs_sum"], 1e-6)
    assert np.all(np.abs(values.sum(0) - answer["sum"]) <= 1e-6 * np.array(answer["abs_sum"]))


def test_events(name):
    answer, events = ANSWERS[name], xr.open_dataset(CORPUS / "sleep" / name, group="events")
    assert events.label.values.tolist() == answer["event_type"]
    trial = np.array(answer["event_epoch"] or 1) - 1
    samples = np.array(answer["event_latency_1based"]) - 1 - trial * answer["n_samples_per_trial"]
    np.testing.assert_allclose(
        events.time, answer["first_time_s"] + samples / answer["rate_hz"], atol=1e-9
    )
    duration = np.array(answer["event_duration_samples"], float) / answer["rate_hz"]
    np.testing.assert_allclose(events.duration, duration)
    np.testing.assert_array_equal(events.get("trial", 0), trial)
