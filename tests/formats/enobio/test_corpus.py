import hashlib
from datetime import datetime

import numpy as np
import pytest
import xarray as xr

from tests.support.corpus import CORPUS, expected, needs_corpus
from xneuro.core.files.sources import locate
from xneuro.formats import enobio
from xneuro.formats.enobio.info import read_info

pytestmark = needs_corpus
FOLDER, EXPECTED = CORPUS / "enobio", expected("enobio")


def sha(values, dtype):
    return hashlib.sha256(np.ascontiguousarray(values, dtype).tobytes()).hexdigest()[:16]


@pytest.mark.parametrize("name", [name for name in EXPECTED if ".easy" in name])
def test_easy(name):
    right = EXPECTED[EXPECTED[name].get("same_as", name)]
    tree = xr.open_datatree(FOLDER / name)
    eeg = tree["eeg"]
    assert eeg.channel.values.tolist() == right["channels"]
    assert (eeg.signal.dtype, eeg.signal.units, eeg.sampling_rate) == (np.float64, "nV", 500)
    assert ("accelerometer" in tree) == right["has_accelerometer"]
    assert ("events" in tree) == bool(right["n_nonzero_markers"])

    start = round(datetime.fromisoformat(eeg.start_time).timestamp() * 1000)
    milliseconds = np.rint(eeg.time.values * 1000)
    np.testing.assert_array_equal(eeg.time, milliseconds / 1000)
    signals = [node.signal.values for node in tree.children.values()]
    table = np.column_stack([*signals, 0 * milliseconds, start + milliseconds]).astype(np.int64)
    assert table.shape == (right["n_samples"], right["n_columns"])
    assert [table[0].tolist(), table[-1].tolist()] == [right["first_row"], right["last_row"]]
    assert table.sum(axis=0).tolist() == right["column_sums"]
    assert sha(table, "<i8") == right["table_sha"]
    microvolts = xr.open_dataset(FOLDER / name, units="uV").signal[0]
    np.testing.assert_allclose(microvolts, right["first_sample_uV_float32"], rtol=2e-7)


def test_nedf():
    path, right = FOLDER / "nedf/testdata.nedf", EXPECTED["nedf/testdata.nedf"]
    tree = xr.open_datatree(path, units="V")
    eeg, moving, events = tree["eeg"], tree["accelerometer"], tree["events"]
    assert eeg.channel.values.tolist() == right["channels"]
    assert (eeg.sizes["time"], eeg.sampling_rate) == (right["n_samples"], right["rate_hz"])
    assert eeg.start_time == right["start_utc"]
    assert eeg.signal.dtype == np.float64
    ends = [right["first_sample_V"], right["last_sample_V"]]
    np.testing.assert_allclose(eeg.signal[[0, -1]], ends, rtol=1e-12)
    counts = xr.open_dataset(path, mask_and_scale=False).signal.values
    assert sha(counts, "<i4") == right["counts_sha"]
    assert counts.sum(axis=0).tolist() == right["counts_sum_per_channel"]
    np.testing.assert_array_equal(events.time, eeg.time[right["marker_samples"]])
    assert events.value.values.tolist() == right["marker_values"]
    values = moving.signal.values.astype(int)
    assert (list(values.shape), moving.sampling_rate) == (right["acc_shape"], 100)
    assert values[:4].tolist() == right["acc_first_mm_s2"]
    assert values[-1].tolist() == right["acc_last_mm_s2"]
    assert values.sum(axis=0).tolist() == right["acc_sums"]


def test_every_info_names_all_its_channels():
    paths = list(FOLDER.rglob("*.info"))
    assert paths
    for path in paths:
        info = read_info(locate(path).file)
        assert len(info.montage) == info.number("Total number of channels")
        assert info.number("EEG sampling rate") == 500
        assert list(info.triggers) == list(range(1, 10))


def test_no_other_format_is_claimed():
    paths = [path for path in CORPUS.rglob("*") if path.is_file()]
    claimed = {path for path in paths if enobio.recognises(locate(path))}
    assert claimed == {path for path in paths if path.name.endswith((".easy", ".easy.gz", ".nedf"))}
