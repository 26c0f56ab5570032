import io

import numpy as np
import pytest
import tdt as vendor
from numpy.testing import assert_allclose, assert_array_equal

import xneuro
from tests.formats.tdt.blocks import RATE, dataset, samples, tree
from tests.support.watching import Counted, data_warnings
from xneuro import DataWarning, FormatError
from xneuro.formats.tdt import layout
from xneuro.synthetic import tdt

VALUES = samples(40, 3)


@pytest.fixture
def stem(tmp_path):
    return tmp_path / "tank_rat_Ch9-24h"


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize("dtype", ["f4", "i4", "i2", "i1", "f8", "i8"])
def test_versions_and_formats(tmp_path, version, dtype):
    values, slower = samples(20, 11, dtype), {"rate": 0, "decimate": 6}
    tdt.write_sevs(tmp_path / "rat", "BB_2", values, version=version, header=slower)
    theirs, ours = vendor.read_sev(str(tmp_path)).BB_2, tree(tmp_path, mask_and_scale=False)["BB_2"]
    assert_array_equal(theirs.data.T[:20], values)
    assert_array_equal(ours.signal, values, strict=True)
    assert_array_equal(ours.time, np.arange(20) / theirs.fs)
    assert ours.channel.values.tolist() == [str(number) for number in theirs.channels]
    assert "start_time" not in ours.attrs


def test_an_empty_header_is_assumed_or_told(stem):
    file = tdt.write_sevs(stem, "Wav1", VALUES.astype("f4"), version=0)[0]
    with pytest.warns(DataWarning, match="float32 at 24414.0625 Hz"):
        assert_array_equal(xneuro.open_dataset(file).signal, VALUES)
    tdt.write_sevs(stem, "Wav1", VALUES, version=0)
    told = dataset(file, sev_format="int16", sev_rate={"Wav1": 1000})
    assert_array_equal(told.signal, VALUES)
    assert told.attrs["sampling_rate"] == 1000
    with pytest.raises(ValueError, match="sev_format must be"):
        dataset(file, sev_format="uint16")


def test_renamed_files_and_file_objects_go_by_the_header(stem):
    for file, name in zip(tdt.write_sevs(stem, "Wav1", VALUES, version=2), "cab", strict=True):
        content = file.rename(file.with_name(f"{name}.SEV")).read_bytes()
    assert_array_equal(dataset(stem.parent, "Wav1").signal, VALUES)
    with pytest.warns(DataWarning, match="files of 1, 2 are missing"):
        assert_array_equal(xneuro.open_dataset(io.BytesIO(content)).signal, VALUES[:, 2:])


@pytest.mark.parametrize("version", [1, 2, 3])
def test_names_in_upper_case_keep_their_store_and_log(stem, version):
    files = tdt.write_sevs(stem, "RSn1", VALUES, version=version)
    for file in [*files, tdt.write_log(stem.parent, "RSn1", 1, [(10, 21)], 50)]:
        file.rename(file.with_name(file.name.upper()))
    assert_array_equal(dataset(stem.parent, "RSn1").time, np.r_[:10, 20:50] / RATE)


def test_stores_that_differ_in_letter_case_keep_their_own_logs(stem):
    tdt.write_sevs(stem, "RSn1", VALUES)
    tdt.write_sevs(stem.with_name("other"), "RSN1", VALUES)
    tdt.write_log(stem.parent, "RSN1", 1, [(10, 21)], 50)
    assert_array_equal(dataset(stem.parent, "RSn1").time, np.arange(40) / RATE)


def test_hours_join_in_numeric_order(stem):
    for hour in range(12):
        tdt.write_sevs(stem, "Wav1", VALUES[3 * hour : 3 * hour + 3], hour=hour)
    joined = xneuro.open_dataset(stem.parent, chunks={"time": 5})
    assert_array_equal(joined.signal, VALUES[:36])
    assert_array_equal(joined.time, np.arange(36) / RATE)


def test_logs_put_samples_at_their_true_times(stem):
    tdt.write_sevs(stem, "RSn1", VALUES[:30])
    tdt.write_sevs(stem, "RSn1", VALUES[30:], hour=1)
    tdt.write_log(stem.parent, "RSn1", 2, [(11, 15), (19, 100)], 114)
    tdt.write_log(stem.parent, "RSn1", 120, [(123, 125)], 130, hour=1)
    numbers = np.r_[2:12, 15:20, 100:115, 120:124, 125:131]
    found = dataset(stem.parent)
    assert_array_equal(found.time, (numbers - 1) / RATE)
    assert_array_equal(found.signal, VALUES)


@pytest.mark.parametrize(
    ("start", "gaps", "stop", "message"),
    [
        (1, [(20, 10)], 40, "do not increase"),
        (1, [(50, 60)], 70, "accounts for 61"),
        ("", [], 1, "cut"),
    ],
)
def test_a_bad_log_does_not_stop_the_read(stem, start, gaps, stop, message):
    tdt.write_sevs(stem, "RSn1", VALUES)
    tdt.write_log(stem.parent, "RSn1", start, gaps, stop)
    with pytest.warns(DataWarning, match=message):
        found = dataset(stem.parent)
    assert_array_equal(found.time, np.arange(40) / RATE)


def test_a_missing_hour_is_a_gap(stem):
    tdt.write_sevs(stem, "RSn1", VALUES[:30])
    tdt.write_sevs(stem, "RSn1", VALUES[30:], hour=11)
    with pytest.warns(DataWarning, match="estimates"):
        assert_allclose(dataset(stem.parent).time[30], 36000, atol=0.01)
    tdt.write_log(stem.parent, "RSn1", 1001, [], 1010, hour=11)
    with pytest.warns(DataWarning, match="and 2 more are missing.$"):
        assert dataset(stem.parent).time[30] == 1000 / RATE


def test_short_and_missing_files_do_not_shift_later_hours(stem):
    first = tdt.write_sevs(stem, "RSn1", VALUES[:30])
    tdt.write_sevs(stem, "RSn1", VALUES[30:], hour=1)
    first[0].unlink()
    first[1].write_bytes(first[1].read_bytes()[:-11])
    wanted = VALUES.astype(float)
    wanted[:30, 0] = wanted[24:30, 1] = np.nan
    with data_warnings() as warned:
        assert_array_equal(dataset(stem.parent).signal, wanted)
    assert "cut short" in warned[0]
    assert "channel 1, 2 are short or missing" in warned[1]


@pytest.mark.parametrize("head", [b"", bytes(8) + b"SEV\4" + bytes(40), b"something else" * 9])
def test_an_unusable_file_is_left_out(stem, head):
    tdt.write_sevs(stem, "RSn1", VALUES)[1].write_bytes(head)
    with data_warnings() as warned:
        found = dataset(stem.parent)
    assert_array_equal(found.signal, VALUES[:, ::2])
    assert found.channel.values.tolist() == ["1", "3"]
    assert "Ch2.sev" in warned[0]


def test_sev_files_win_over_the_tev_and_the_block_corrects_their_rate(tmp_path):
    stores = [tdt.stream(name, samples(32, 3) * 0, RATE / 122, 16) for name in ("Wav1", "Wav2")]
    stores[0].settings = {"SampleFreq": f"{RATE / 122:.6g}"}
    tsq = tdt.write_block(tmp_path, stores)
    file = tdt.write_sevs(tsq.with_suffix(""), "Wav1", VALUES)[0]
    with pytest.warns(DataWarning, match="24414.0625 Hz, but the block gives"):
        found = dataset(file)
    assert_array_equal(found.signal, VALUES)
    assert found.attrs["sampling_rate"] == RATE / 122
    assert "start_time" in found.attrs
    tsq.write_bytes(b"")
    with data_warnings() as warned:
        assert list(tree(tmp_path)) == ["Wav1"]
    assert "but those in SEV files are left out" in warned[0]


def test_a_store_that_the_tbk_sends_to_sev_files_never_falls_back(tmp_path):
    store = tdt.stream("Wav1", samples(32, 1), RATE, 16)
    store.settings = {"TankEvType": layout.STREAM | layout.IN_SEV}
    with pytest.raises(FormatError, match="TEV does not hold them"):
        dataset(tdt.write_block(tmp_path, [store]))


def test_two_recordings_in_one_folder_are_not_mixed(tmp_path):
    tdt.write_sevs(tmp_path / "monday", "RSn1", VALUES)
    file = tdt.write_sevs(tmp_path / "friday", "RSn1", VALUES + 1)[0]
    assert_array_equal(dataset(file).signal, VALUES + 1)
    with pytest.raises(FormatError, match="both hold channel"):
        dataset(tmp_path)
    tdt.write_sevs(tmp_path / "friday", "RSn1", VALUES + 1, hour=1)
    assert_array_equal(dataset(tmp_path / "monday_RSn1_Ch1.sev").signal, VALUES)


def test_hundreds_of_remote_files_open_in_a_few_requests(stem):
    values = samples(8, 300)
    files = tdt.write_sevs(stem, "RSn1", values)
    found = dataset(Counted.url(stem.parent))
    assert (len(Counted.listings), len(Counted.reads)) == (1, 2)
    assert_array_equal(found.signal, values)
    # Names that belie their headers make every header count.
    for number, file in enumerate(files):
        file.rename(f"{stem}_RSn1_ch{number}.sev")
    assert dataset(Counted.url(stem.parent)).identical(found)
