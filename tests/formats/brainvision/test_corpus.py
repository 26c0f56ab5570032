"""Real files, against the answers of MNE and EEGLAB's reader."""

import mne
import numpy as np
import pytest
import xarray as xr

import xneuro
from tests.support.corpus import CORPUS, expected, needs_corpus
from tests.support.watching import data_warnings

pytestmark = needs_corpus

SLEEP = expected("sleep")
ANSWERS = {name: entry for name, entry in SLEEP.items() if name.startswith("brainvision/")}


def opened(name, **options):
    with data_warnings() as warned:
        tree = xr.open_datatree(CORPUS / "sleep" / name, **options).load()
    assert [text for text in warned if "DataPoints" not in text and "paused" not in text] == []
    return tree


def assert_markers(events, wanted):
    rows = zip(*(events[key].values.tolist() for key in ("time", "duration", "label")), strict=True)
    rows = list(map(list, rows))
    if len(rows) > len(wanted):
        # MNE leaves out the New Segment that a file begins with.
        rows.remove(next(row for row in rows if row[2] == "New Segment/"))
    assert sorted(rows) == sorted(wanted)


@pytest.mark.parametrize("name", ANSWERS)
def test_signals(name):
    answer, signals = ANSWERS[name], opened(name)["signals"]
    assert signals.channel.values.tolist() == answer["labels"]
    assert signals.attrs["sampling_rate"] == answer["rate_hz"]
    assert signals.sizes.get("trial") == answer.get("n_equal_segments")
    if "start" in answer:
        assert signals.attrs.get("start_time") == answer["start"]
    for unit, wanted in zip(signals.unit.values, answer.get("units", ()), strict=False):
        assert wanted == "n/a" or unit.replace("u", "µ") == wanted
    values = signals.signal.values.reshape(-1, signals.sizes["channel"]).astype(np.float64)
    assert len(values) == answer["n_samples"]
    picked = [answer[key] for key in ("first", "middle", "last")]
    np.testing.assert_allclose(values[[0, len(values) // 2, -1]], picked, 1e-6)
    np.testing.assert_allclose(np.abs(values).sum(axis=0), answer["abs_sum"], 1e-6)
    assert np.all(np.abs(values.sum(axis=0) - answer["sum"]) <= 1e-6 * np.array(answer["abs_sum"]))


@pytest.mark.parametrize("name", ANSWERS)
def test_markers(name):
    assert_markers(opened(name)["events"], ANSWERS[name]["markers"])


@pytest.mark.parametrize("name", [name for name in SLEEP if name.endswith(".vmrk")])
def test_marker_file_alone(name):
    events = xneuro.open_dataset(CORPUS / "sleep" / name, sampling_rate=SLEEP[name]["rate_hz"])
    assert_markers(events, SLEEP[name]["markers"])


def test_positions_are_those_of_mne():
    name = "brainvision/testv2.vhdr"
    raw = mne.io.read_raw_brainvision(CORPUS / "sleep" / name, verbose="error")
    theirs = np.array([channel["loc"][:3] for channel in raw.info["chs"]])
    ours = np.stack([opened(name)["signals"][axis] for axis in "xyz"], axis=1)
    directions = [xyz / np.linalg.norm(xyz, axis=1, keepdims=True) for xyz in (ours, theirs)]
    np.testing.assert_allclose(*directions, atol=1e-9)
