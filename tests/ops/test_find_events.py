import mne
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xneuro
from tests.support.corpus import CORPUS, needs_corpus
from tests.support.watching import data_warnings
from xneuro.ops.sync import trace
from xneuro.synthetic.edf import Signal, write_edf

FULL_RANGE = (-(2**23), 2**23 - 1)


def channel(values, role="code"):
    time = np.arange(len(values)) / 100
    return xr.DataArray(np.asarray(values, float), {"time": time}, attrs={"role": role})


def found(events):
    samples = np.rint(events.time.values * 100).astype(int).tolist()
    return list(zip(samples, events.value.values.tolist(), strict=True))


def pulses():
    codes = np.zeros(300, int)
    codes[50:60], codes[150:160], codes[250:260] = 1, 2, 128
    return codes


@pytest.mark.parametrize("state", [0x1C0000, 0x980000 - 2**24])
def test_the_amplifiers_state_is_not_part_of_the_code(tmp_path, state):
    status = state + pulses()
    status[100:120] += 2**17  # The speed bits change.
    signals = [Signal("Cz", np.arange(300)), Signal("Status", status, "Boolean", *[FULL_RANGE] * 2)]
    path = write_edf(tmp_path / "a.bdf", signals, records=3, bdf=True)
    tree = xneuro.open_datatree(path)
    events = tree.neuro.find_events()
    assert found(events) == [(50, 1), (150, 2), (250, 128)]
    assert events.label.values.tolist() == ["1", "2", "128"]
    assert_allclose(events.duration, 0.1)
    assert events.time.start_time == tree.attrs["start_time"]
    assert found(xneuro.find_events(xr.open_dataset(path, mask_and_scale=False))) == found(events)

    theirs = mne.find_events(mne.io.read_raw_bdf(path, verbose="error"), verbose="error")
    assert_array_equal(mne.find_events(xneuro.to_mne(tree), verbose="error"), theirs)
    epochs = xneuro.to_mne(xneuro.epochs(tree, events, 0.1, 0.2))
    assert_array_equal(epochs.events, theirs)
    assert epochs.event_id == {"1": 1, "2": 2, "128": 128}


def test_every_change_is_an_event_in_any_batch(monkeypatch):
    codes = channel([4, 0, 5, 5, 3, 7, 0, 0, 2, 2])
    for batch in (2, 3, 100):
        monkeypatch.setattr(trace, "BATCH_SAMPLES", batch)
        events = xneuro.find_events(codes.chunk(time=4))
        assert found(events) == [(2, 5), (4, 3), (5, 7), (8, 2)]
        assert_array_equal(events.previous, [0, 5, 3, 0])
        assert_allclose(events.duration, [0.02, 0.01, 0.01, np.nan])


@pytest.mark.parametrize(
    ("codes", "options", "wanted"),
    [
        ([768, 768, 769, 768, 770, 768], {}, [(2, 769), (4, 770)]),
        ([768, 768, 769, 768], {"idle": 0}, [(2, 769), (3, 768)]),
        ([1, 1, 1, 2, 1, 3], {}, [(3, 2), (4, 1), (5, 3)]),
        ([255, 255, 254, 255, 255], {"idle": 255}, [(2, 254)]),
        ([0.01, 2.98, 0.01, -0.01, 4.03], {}, [(1, 3), (4, 4)]),
        ([0, 0.001, 0, 0.002], {}, [(1, 0.001), (3, 0.002)]),
        ([0, 0, 0], {}, []),
        ([], {}, []),
    ],
)
def test_idle_and_scaled_codes(codes, options, wanted):
    assert found(xneuro.find_events(channel(codes), **options)) == wanted


@pytest.mark.parametrize("role", ["code", "measurement"])
def test_no_edge_is_found_across_a_gap(role):
    whole = channel(np.repeat([0, 1, 0, 1, 0, 1, 0], 10), role)
    broken = xneuro.discard(whole, [(0.25, 0.33), (0.53, 0.56)])
    for data in (broken, *(xneuro.fill_gaps(broken, method) for method in ("nan", "zero"))):
        events = xneuro.find_events(data)
        assert found(events) == [(10, 1), (50, 1)]
        assert_allclose(events.duration, [0.1, np.nan])


def test_an_analogue_ttl():
    noise = np.random.default_rng(0).normal(0, 0.1, 300)
    ttl = channel(3.3 * (pulses() > 0) + noise, "measurement")
    wanted = [(50, 1), (150, 1), (250, 1)]
    assert found(xneuro.find_events(ttl)) == found(xneuro.find_events(ttl, threshold=1)) == wanted
    assert_allclose(xneuro.find_events(ttl).duration, 0.1)
    assert found(xneuro.find_events(3.3 - ttl, idle=1)) == [(50, 0), (150, 0), (250, 0)]
    with pytest.warns(xneuro.DataWarning, match="neither codes nor two clear levels"):
        xneuro.find_events(channel(noise, "measurement"))


def test_unmarked_codes_keep_their_values():
    assert found(xneuro.find_events(channel(pulses(), "measurement")))[2] == (250, 128)


def test_the_trials_of_an_epoched_file():
    values = [[0, 0, 3, 3], [5, 5, 0, 0], [0, 7, 0, 0]]
    coords = {"trial": [0, 1, 2], "time": np.arange(-1, 3) / 100}
    events = xneuro.find_events(xr.DataArray(values, coords, attrs={"role": "code"}))
    assert found(events) == [(1, 3), (0, 7)]
    assert events.trial.values.tolist() == [0, 2]


def test_choosing_the_channel(tmp_path):
    def trigger(name):
        return Signal(name, pulses(), "", (0, 255), (0, 255))

    signals = [Signal("Cz", np.arange(600)), trigger("Trigger"), trigger("Hypnogram")]
    tree = xneuro.open_datatree(write_edf(tmp_path / "a.edf", signals, records=3))
    assert len(found(xneuro.find_events(tree))) == 3
    tree = xneuro.open_datatree(write_edf(tmp_path / "b.edf", [trigger("TTL1"), trigger("TTL2")]))
    with pytest.raises(ValueError, match=r"several trigger channels.*TTL1, TTL2"):
        xneuro.find_events(tree)
    assert xneuro.find_events(tree, "TTL2").sizes["event"] == 3
    tree = xneuro.open_datatree(write_edf(tmp_path / "c.edf", [trigger("A"), trigger("B")]))
    with pytest.raises(ValueError, match="No channel is marked"):
        xneuro.find_events(tree)


@needs_corpus
@pytest.mark.parametrize("name", ["biosemi_minus1_records.bdf", "test_reduced.edf"])
def test_real_triggers_are_those_of_mne(name):
    path = CORPUS / "sleep/edf" / name
    raw = mne.io.read_raw(path, verbose="error")
    theirs = mne.find_events(raw, verbose="error")
    with data_warnings():
        ours = xneuro.find_events(xneuro.open_datatree(path))
    assert_allclose(ours.time * raw.info["sfreq"], theirs[:, 0])
    assert_array_equal(ours.value, theirs[:, 2])


def test_found_events_are_selected_by_label_as_a_files_are(tmp_path):
    events = xneuro.find_events(channel(pulses()))
    assert events.sel(label="128").time == 2.5
    xneuro.to_zarr(events, tmp_path / "a.zarr")
    xr.testing.assert_equal(xneuro.open_dataset(tmp_path / "a.zarr"), events)
