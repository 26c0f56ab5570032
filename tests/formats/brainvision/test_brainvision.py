import datetime

import numpy as np
import pybv
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import xneuro
from tests.support.watching import Counted, data_warnings
from xneuro.synthetic.brainvision import FIRST_MARKER, write_brainvision, write_markers

STORED = np.arange(600 * 3, dtype=np.int16).reshape(600, 3)
SEGMENTED = {"Common Infos": {"SegmentationType": "MARKERBASED", "SegmentDataPoints": 200}}
LAYOUTS = pytest.mark.parametrize(
    "layout",
    [{"text": text, "vectorized": across} for text in (0, 1) for across in (0, 1)],
    ids=str,
)


@pytest.fixture
def write(tmp_path):
    def write(stored=STORED, name="a.vhdr", common=None, **options):
        sections = {"Common Infos": common or {}} | options.pop("sections", {})
        return write_brainvision(tmp_path / name, stored, sections=sections, **options)

    return write


def opened(source, *warnings, **options):
    with data_warnings() as warned:
        dataset = xr.open_dataset(source, engine="brainvision", **options).load()
    assert len(warned) == len(warnings), warned
    assert all(part in text for part, text in zip(warnings, warned, strict=True)), warned
    return dataset


def stored_in(source, *warnings):
    return opened(source, *warnings, mask_and_scale=False).signal.values


def edit(path, change):
    path.write_bytes(change(path.read_bytes()))


@given(
    names=st.lists(st.text("Fpz1,é-", min_size=1, max_size=4), min_size=1, max_size=4, unique=True),
    size=st.integers(1, 50),
    rate=st.sampled_from([250, 512, 1000.5]),
    kind=st.sampled_from(["binary_int16", "binary_float32"]),
    resolution=st.sampled_from([0.1, 0.5, 0.0488281]),
    codes=st.lists(st.integers(1, 255), max_size=4),
)
def test_files_written_by_pybv(tmp_path_factory, names, size, rate, kind, resolution, codes):
    folder, rng = tmp_path_factory.mktemp("pybv"), np.random.default_rng(0)
    microvolts, places = rng.uniform(-1000, 1000, (len(names), size)), rng.integers(0, size, 4)
    events = [(int(place), code) for place, code in zip(np.sort(places), codes, strict=False)]
    start = datetime.datetime(2024, 2, 29, 1, 2, 3, 456789)
    pybv.write_brainvision(
        data=microvolts / 1e6,
        sfreq=rate,
        ch_names=names,
        fname_base="a",
        folder_out=folder,
        events=np.array(events) if events else None,
        resolution=resolution,
        fmt=kind,
        meas_date=start,
    )
    tree = xneuro.open_datatree(folder / "a.vhdr")
    signals, found = tree["signals"], tree["events"].to_dataset().isel(event=slice(1, None))
    assert_allclose(signals.signal.T, microvolts, 0, resolution if "int" in kind else 1e-3)
    assert signals.channel.values.tolist() == names
    assert_allclose(signals.time, np.arange(size) / rate)
    assert tree.attrs["start_time"] == start.isoformat()
    assert found.label.values.tolist() == [f"Stimulus/S{code:3}" for code in codes]
    assert found.value.values.tolist() == codes
    assert_allclose(found.time * rate, [place for place, _ in events])


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("dtype", ["<i2", ">i2", "<u2", ">u2", "<i4", ">i4", "<f4"])
def test_sample_types(write, dtype, vectorized):
    stored = (STORED.astype(np.int64) * 1_000_003 - 2**29).astype(dtype)
    path = write(
        stored,
        vectorized=vectorized,
        sections={"Binary Infos": {"DataOffset": 5, "TrailerSize": 3}},
    )
    edit(path.with_suffix(".eeg"), lambda data: b"front" + data + b"end")
    assert_array_equal(stored_in(path), stored)
    assert_allclose(opened(path).signal, stored.astype(float) * 0.1, 2e-7)


def test_the_byte_order_is_that_of_integers_alone(write):
    path = write(STORED.astype("<f4"), sections={"Binary Infos": {"UseBigEndianOrder": "YES"}})
    assert_array_equal(stored_in(path), STORED)


@LAYOUTS
@pytest.mark.filterwarnings("ignore:The specified chunks separate")
def test_chunks_and_trials(write, layout):
    lazy = xneuro.open_dataset(write(**layout), chunks={"time": 77}, mask_and_scale=False)
    assert_array_equal(lazy.signal, STORED)
    zeros = [("Time 0", "", 51 + 200 * n, 1, 0) for n in range(3)]
    path = write(markers=[*zeros, ("Response", "R1", 276, 1, 0)], sections=SEGMENTED, **layout)
    lazy = xneuro.open_dataset(path, chunks={"trial": 2}, mask_and_scale=False)
    assert lazy.signal.dims == ("trial", "time", "channel")
    assert_array_equal(lazy.signal, STORED.reshape(3, 200, 3))
    assert_array_equal(lazy.time, (np.arange(200) - 50) / 250)
    response = opened(path, group="events").isel(event=2)
    assert (response.time, response.trial, response.trial_time) == (1.1, 1, 0.1)


@pytest.mark.parametrize("keys", [{"SegmentationType": "FIXTIME"}, {"Averaged": "YES"}])
def test_other_kinds_of_trials(write, keys):
    path = write(common={"SegmentDataPoints": 600, **keys})
    assert_array_equal(stored_in(path), STORED[None])


def test_trials_that_are_cut_or_disagree(write):
    zeros = [("Time 0", "", position, 1, 0) for position in (1, 205)]
    path = write(STORED[:500], markers=zeros, sections=SEGMENTED)
    assert opened(path, "differ in their Time 0", "100 samples").signal.shape == (2, 200, 3)
    with pytest.raises(xneuro.FormatError, match="no whole trial"):
        opened(write(STORED[:50], sections=SEGMENTED))


def test_a_vectorized_window_reads_a_range_for_each_channel(write):
    path = write(np.zeros((200_000, 3), np.int16), vectorized=True)
    lazy = xneuro.open_dataset(Counted.url(path))
    Counted.reset()
    lazy.signal[1000:1500].load()
    assert [size for _, size in Counted.reads] == [1000] * 3


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize(
    ("change", "decimal"),
    [
        (lambda data: data.replace(b".", b","), ","),
        (lambda data: data.replace(b" ", b","), "."),
        (lambda data: data.replace(b" ", b" \t").replace(b"\r\n", b"\r"), "."),
        (lambda data: data.decode().encode("utf-16"), "."),
        (lambda data: b"\xef\xbb\xbf" + data + b"\r\n\r\n\x1a", "."),
        (bytes.rstrip, "."),
    ],
)
def test_text_as_it_is_saved(write, vectorized, change, decimal):
    keys = {"ASCII Infos": {"DecimalSymbol": decimal}}
    path = write(STORED / 8, text=True, vectorized=vectorized, sections=keys)
    edit(path.with_suffix(".eeg"), change)
    assert_array_equal(stored_in(path), STORED / 8)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_cut_number_is_no_sample(write, vectorized):
    path = write(STORED / 8, text=True, vectorized=vectorized)
    edit(path.with_suffix(".eeg"), lambda data: data[:-5])
    assert_array_equal(stored_in(path, "last number is cut", "DataPoints"), STORED[:-1] / 8)


def test_a_name_with_blanks_is_one_column(write):
    path = write(channels=[(f"EEG {n}",) for n in range(3)], text=True, vectorized=True)
    assert_array_equal(stored_in(path), STORED)
    edit(path.with_suffix(".eeg"), lambda data: data.replace(b"_", b" "))
    assert_array_equal(stored_in(path), STORED)


@pytest.mark.parametrize("vectorized", [False, True])
def test_text_with_the_wrong_decimal_symbol_is_refused(write, vectorized):
    path = write(text=True, vectorized=vectorized, common={"DataPoints": None})
    edit(path.with_suffix(".eeg"), lambda data: data.replace(b".", b","))
    with pytest.raises(xneuro.FormatError, match="DecimalSymbol"):
        opened(path)


def test_cut_binary_data(write):
    path = write()
    edit(path.with_suffix(".eeg"), lambda data: data[:-8])
    assert_array_equal(stored_in(path, "DataPoints is 600 and the last 4 bytes"), STORED[:-2])
    edit(write(vectorized=True).with_suffix(".eeg"), lambda data: data[:-6])
    with pytest.raises(xneuro.FormatError, match="where each begins"):
        opened(path)


def test_v_amp_has_one_more_column(write):
    channels = [("Oz",), ("O1",)]
    assert_array_equal(stored_in(write(name="a.ahdr", channels=channels)), STORED[:, :2])
    older = write(name="b.vhdr")
    edit(older, lambda text: text.replace(b"Data Exchange", b"V-Amp Data"))
    assert_array_equal(stored_in(older), STORED)


@pytest.mark.parametrize(
    ("encoding", "page", "name"),
    [
        ("cp1252", "ANSI", "Œil"),
        ("cp1252", None, "Œil"),
        ("cp1252", "UTF-8", "Œil"),
        ("cp1252", "hex", "Œil"),
        ("utf-8", "ANSI", "Œil"),
        ("utf-8-sig", "UTF-8", "目"),
        ("utf-16", "UTF-8", "目"),
        ("cp1251", "windows-1251", "Глаз"),
    ],
)
def test_code_pages(write, encoding, page, name):
    channels = [(name, "", 2, "µV"), ("a,b", "Cz", "", ""), ("",)]
    path = write(channels=channels, common={"Codepage": page})
    edit(path, lambda text: text.decode().replace("Infos]", "infos]").encode(encoding))
    found = opened(path, units="mV", dtype="float64")
    assert found.channel.values.tolist() == [name, "a,b", "3"]
    assert found.reference.values.tolist() == ["", "Cz", ""]
    assert_allclose(found.signal, STORED * [0.002, 0.001, 0.001])


def test_one_line_in_another_code_page(write):
    path = write(comment="é")
    edit(path, lambda text: text.replace("é".encode(), b"\xe9"))
    found = opened(path)
    assert (found.signal.units, found.header["Comment"]) == ("µV", "é")


def test_positions(write):
    polar = {"Ch1": "1,90,90", "Ch2": "85,-90,0", "Ch3": "0,0,0"}
    found = opened(write(sections={"Coordinates": polar}))
    wanted = [[0, 1, 0], [-85, 0, 0], [np.nan] * 3]
    assert_allclose(np.c_[found.x, found.y, found.z], wanted, atol=1e-12)
    assert "x" not in opened(write()).coords


def test_the_comment_is_text(write):
    comment = "[Channel Infos]\nCh1=other\n; kept"
    found = opened(write(comment=comment))
    assert (found.channel[0], found.header["Comment"]) == ("E1", comment)


def test_any_of_the_three_files_opens(write):
    path = write()
    assert xr.open_dataset(path.with_suffix(".eeg")).identical(opened(path))
    assert xr.open_dataset(path.with_suffix(".vmrk")).identical(opened(path, group="events"))
    other = path.with_name("other.eeg")
    other.write_bytes(bytes(60))
    assert not xr.backends.list_engines()["brainvision"].guess_can_open(other)


def test_renamed_files(write, tmp_path):
    write()
    for suffix, renamed in {".vhdr": "B.VHDR", ".vmrk": "b.vmrk", ".eeg": "b.DAT"}.items():
        (tmp_path / f"a{suffix}").rename(tmp_path / renamed)
    assert_array_equal(stored_in(tmp_path / "B.VHDR", "b.vmrk is read", "b.DAT is read"), STORED)


def test_a_header_renamed_alone(write, tmp_path):
    path = write().rename(tmp_path / "b.vhdr")
    assert_array_equal(stored_in(path), STORED)
    assert_array_equal(stored_in(tmp_path / "a.eeg"), STORED)
    assert opened(tmp_path / "a.vmrk").duration == 1 / 250


def test_a_copy_whose_header_names_the_original(write):
    write()
    path = write(STORED + 1, "b.vhdr", {"DataFile": "a.eeg", "MarkerFile": "$b.vmrk"})
    assert_array_equal(stored_in(path, "although b.eeg"), STORED)


def test_names_do_not_leave_the_folder(write, tmp_path):
    write()
    (tmp_path / "inner").mkdir()
    path = write(name="inner/b.vhdr", common={"DataFile": "../a.eeg"})
    path.with_suffix(".eeg").unlink()
    with pytest.raises(FileNotFoundError, match=r"a\.eeg"):
        opened(path)
    with pytest.warns(xneuro.DataWarning, match="'signals' is left out"):
        assert list(xneuro.open_datatree(path.with_suffix(".vmrk"))) == ["events"]


@pytest.mark.parametrize("name", ["a.vhdr", "A.VMRK"])
def test_the_text_files_are_never_read_as_samples(write, name):
    assert_array_equal(stored_in(write(common={"DataFile": name}), "a.eeg is read"), STORED)


def test_signals_open_without_markers(write):
    path = write()
    path.with_suffix(".vmrk").write_bytes(b"")
    assert "start_time" not in opened(path, "empty").attrs
    path.with_suffix(".vmrk").unlink()
    assert "start_time" not in opened(path, "is missing").attrs
    edit(path, lambda text: text.replace(b"MarkerFile", b";"))
    assert list(xneuro.open_datatree(path)) == ["signals"]


def test_markers(tmp_path):
    markers = [
        ("Comment", " a, [b]=c", 9000, 50, 2),
        ("New Segment", "", 1, 1, 0, "0" * 20),
        ("Stimulus", "S  4", 0, 0, 0),
        ("Stimulus", "S  5", "soon", 1, 0),
        ("Response", "12", 101),
        ("Response", "R  1", 201, 1, 0),
    ]
    path = write_markers(tmp_path / "a.vmrk", markers)
    edit(path, lambda text: text.removesuffix(b"1,1,0\r\n"))
    with pytest.raises(xneuro.FormatError, match="sampling_rate="):
        opened(path)
    found = opened(path, "2 markers", sampling_rate=100)
    labels = ["Stimulus/S  4", "New Segment/", "Response/12", "Comment/ a, [b]=c"]
    assert found.label.values.tolist() == labels
    assert_array_equal(found.time, [-0.01, 0, 1, 89.99])
    assert_array_equal(found.duration, [0, 0.01, np.nan, 0.5])
    assert_array_equal(found.value, [4, np.nan, 12, np.nan])
    assert_array_equal(found.channel_number, [0, 0, 0, 2])
    assert "start_time" not in found.attrs


@pytest.mark.parametrize("rate", [0, np.nan, 500])
def test_a_wrong_sampling_rate_is_refused(write, rate):
    with pytest.raises(ValueError, match="rate"):
        opened(write(), sampling_rate=rate)


def test_pauses(write):
    dates = {251: "20210304223011250000", 501: "20210304223005000000"}
    segments = [("New Segment", "", position, 1, 0, date) for position, date in dates.items()]
    path = write(markers=[FIRST_MARKER, *segments, ("Stimulus", "S  1", 376, 1, 0)])
    assert_array_equal(opened(path, "paused for 10 s").time, np.arange(600) / 250)
    assert opened(path, group="events", keep_pauses=False).date[1] == "2021-03-04T22:30:11.250000"
    paused = opened(path, "too early", keep_pauses=True)
    assert_array_equal(paused.time, np.arange(600) / 250 + 10 * (np.arange(600) >= 250))
    events = opened(path, "too early", group="events", keep_pauses=True)
    assert_array_equal(events.time, [0, 11, 11.5, 12])


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("DataPoints", "DataType=FREQUENCYDOMAIN\nDataPoints", "DataType"),
        ("DataPoints", "Layers=4\nDataPoints", "Layers"),
        ("DataPoints", "SamplingInterval=1\nDataPoints", "twice"),
        ("INT_16", "INT_24", "BinaryFormat"),
        ("INT_16", "INT_16\nChannelOffset=8", "ChannelOffset"),
        ("INT_16", "INT_16\nDataOffset=99999", "DataOffset"),
        ("4000.0", "0", "SamplingInterval"),
        ("Channels=3", "Channels=4", "no Ch4"),
        ("Channels=3", "Channels=999999999", "above the limit"),
        ("Ch2", "Ch1", "Ch1 twice"),
        ("0.1", "0,1", "decimal point"),
        ("0.1", "2,5", "decimal point"),
        ("E3,,0.1,µV\r\n", "E3,,0.", "cut short"),
    ],
)
def test_refusals(write, old, new, cause):
    path = write()
    edit(path, lambda text: text.replace(old.encode(), new.encode()))
    with pytest.raises(xneuro.FormatError, match=cause):
        opened(path)


def test_files_without_their_first_line(write):
    path = write()
    wanted = opened(path)
    for file in (path, path.with_suffix(".vmrk")):
        edit(file, lambda text: text[text.index(b"[") :])
    assert xr.backends.list_engines()["brainvision"].guess_can_open(path)
    for file in (path, path.with_suffix(".eeg")):
        assert opened(file, "first line", "first line").identical(wanted)


@pytest.mark.parametrize("encoding", ["gbk", "shift_jis"])
def test_east_asian_code_pages(write, encoding):
    channels = [(name, "", 1, "\N{GREEK SMALL LETTER MU}V") for name in ("左眼", "b", "c")]
    path = write(channels=channels, common={"Codepage": "ANSI"})
    edit(path, lambda text: text.decode().encode(encoding))
    assert_allclose(opened(path, "encoding=", units="V").signal, STORED * 1e-6, 1e-6)
    found = opened(path, encoding=encoding, units="V")
    assert found.channel[0] == "左眼"
    assert_allclose(found.signal, STORED * 1e-6, 1e-6)


def test_filters_and_unread_sections(write):
    comment = """
#     Name      Phys. Chn.    Resolution / Unit   Low Cutoff [s]   High Cutoff [Hz]   Notch [Hz]
1     E1          1                0.1 µV             10              100              Off
2     E2          2                0.1 µV             DC              250              Off

#     Low Cutoff [Hz]   High Cutoff [Hz]   Notch [Hz]
1      Off              30                 50
2      0.5              Off                50
"""
    found = opened(write(comment=comment, sections={"Channel User Infos": {"Prop1": "Ch1,x"}}))
    wanted = ["HP:0.01591549431Hz LP:30Hz", "HP:0.5Hz LP:250Hz", ""]
    assert found.prefiltering.values.tolist() == wanted
    assert found.attrs["unread_fields"] == ["Channel User Infos"]
