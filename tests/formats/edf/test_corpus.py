"""Real files, against the answers of edfio, pyedflib, MNE and Luna."""

import numpy as np
import pytest
import xarray as xr

import xneuro
from tests.support.corpus import CORPUS, expected, needs_corpus
from tests.support.watching import data_warnings
from xneuro.core.time.index import clock_of

pytestmark = needs_corpus

ANSWERS = {name: entry for name, entry in expected("sleep").items() if name.startswith("edf/")}
READABLE = [name for name, entry in ANSWERS.items() if "must_fail" not in entry]


def having(key):
    return pytest.mark.parametrize("name", [name for name in ANSWERS if key in ANSWERS[name]])


def opened(path, **options):
    with data_warnings() as warned:
        return xr.open_datatree(CORPUS / "sleep" / path, **options).load(), warned


def in_file_order(tree, labels):
    """The channel for each label. Those that share a label keep their order."""
    channels = [
        node.signal.isel(channel=place).assign_attrs(node.attrs)
        for node in tree.children.values()
        if "signal" in node
        for place in range(node.sizes["channel"])
    ]
    assert len(channels) == len(labels)
    left = [channel.file_label.item() for channel in channels]
    for label in labels:
        place = left.index(label)
        left[place] = None
        yield channels[place]


@pytest.mark.parametrize("dtype", [None, "float64"])
@pytest.mark.parametrize("name", READABLE)
def test_signals(name, dtype):
    answer = ANSWERS[name]
    tree, _ = opened(name, dtype=dtype)
    for n, channel in enumerate(in_file_order(tree, answer["labels"])):
        values = channel.values.astype(np.float64)
        assert channel.unit.item() == answer["units"][n]
        assert channel.attrs["sampling_rate"] == answer["rates_hz"][n]
        assert len(values) == answer["n_samples"][n]
        picked = [answer[key][n] for key in ("first", "middle", "last")]
        slack = 1e-9 if dtype else 1e-6 * np.abs(values).max()
        np.testing.assert_allclose(values[[0, len(values) // 2, -1]], picked, 1e-6, slack)
        assert values.sum() == pytest.approx(answer["sum"][n], abs=1e-6 * answer["abs_sum"][n])
        assert np.abs(values).sum() == pytest.approx(answer["abs_sum"][n])


@pytest.mark.parametrize("name", READABLE)
def test_stored_numbers_start_and_warnings(name):
    answer = ANSWERS[name]
    tree, warned = opened(name, mask_and_scale=False)
    sums = [channel.values.sum(dtype=np.int64) for channel in in_file_order(tree, answer["labels"])]
    assert sums == answer["digital_sum"]
    assert tree.attrs.get("start_time") == answer["start"]
    assert float(tree.attrs["header"]["record_duration"]) == answer["record_duration_s"]
    miscounted = int(tree.attrs["header"]["record_count"]) != answer["n_records"]
    assert len(warned) == miscounted + (answer["start"] is None)


@pytest.mark.parametrize("name", READABLE)
def test_annotations(name):
    tree, _ = opened(name)
    wanted = ANSWERS[name]["annotations"]
    if "note" in ANSWERS[name]:
        # The peers give as a text what was meant as the onset of the next text.
        meant = {onset: float(text) for onset, _, text in wanted if text.startswith("+")}
        wanted = [[meant[at], length, text] for at, length, text in wanted if text[0] != "+"]
    assert ("events" in tree) == bool(wanted)
    if wanted:
        events = tree["events"]
        durations = [
            None if np.isnan(length) else length for length in events.duration.values.tolist()
        ]
        found = zip(
            events.time.values.tolist(), durations, events.label.values.tolist(), strict=True
        )
        assert sorted(map(list, found), key=repr) == sorted(wanted, key=repr)


@having("segments_s")
def test_segments(name):
    clock = clock_of(opened(name)[0]["signals"].to_dataset())
    edges = clock.stretches()
    found = np.c_[clock.times(edges[:-1]), clock.times(edges[1:] - 1) + 1 / clock.rate]
    np.testing.assert_allclose(found, ANSWERS[name]["segments_s"], rtol=0, atol=1e-9)


@having("status_low16_counts")
def test_status_bits(name):
    status = opened(name)[0]["signals"].signal.sel(channel="Status").values.astype(int)
    codes, counts = np.unique(status & 0xFFFF, return_counts=True)
    assert dict(zip(map(str, codes), counts, strict=True)) == ANSWERS[name]["status_low16_counts"]


@having("cut_to_first_100000_bytes")
def test_cut_file(name, tmp_path):
    answer = ANSWERS[name]["cut_to_first_100000_bytes"]
    (tmp_path / "cut.edf").write_bytes((CORPUS / "sleep" / name).read_bytes()[:100_000])
    tree, warned = opened(tmp_path / "cut.edf", dtype="float64")
    assert f"holds {answer['n_records']}," in warned[0]
    sums = [channel.values.sum() for channel in in_file_order(tree, ANSWERS[name]["labels"])]
    np.testing.assert_allclose(sums, answer["sum"], 1e-6)


@having("must_fail")
def test_file_that_ends_in_its_header(name):
    with pytest.raises(xneuro.FormatError, match="ends inside its header"):
        opened(name)
