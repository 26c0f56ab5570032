import datetime
import io

import edfio
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import xneuro
from tests.support.watching import Counted, data_warnings
from xneuro.core.time.index import clock_of
from xneuro.synthetic.edf import Signal, annotation_signal, write_edf

RAMP = np.arange(40)


@pytest.fixture
def write(tmp_path):
    def write(signals=(Signal("C3", RAMP),), records=4, **options):  # noqa: B008
        return write_edf(tmp_path / "a.edf", signals, records=records, **options)

    return write


@pytest.fixture
def with_lists(write):
    """A file whose annotation signal holds exactly the given bytes."""

    def with_lists(*texts, reserved="EDF+D"):
        signals = [annotation_signal(texts), Signal("C3", np.arange(10 * len(texts)))]
        return write(signals, len(texts), reserved=reserved)

    return with_lists


def stamps(*onsets):
    return [b"" if onset is None else f"+{onset}\x14\x14".encode() for onset in onsets]


def opened(source, warning=None, **options):
    with data_warnings() as warned:
        dataset = xr.open_dataset(source, engine="edf", **options).load()
    assert [warning in text for text in warned if warning] == [True] * bool(warning), warned
    assert warning or not warned
    return dataset


def rows(events):
    durations = [None if np.isnan(value) else value for value in events.duration.values]
    return list(zip(events.time.values, durations, events.label.values, strict=True))


@given(
    bdf=st.booleans(),
    lengths=st.lists(st.sampled_from([1, 3, 64]), min_size=1, max_size=5),
    records=st.integers(1, 6),
    duration=st.sampled_from([0.25, 1, 2, 8]),
    microsecond=st.sampled_from([0, 1, 394531]),
    limits=st.sampled_from([(-500, 500), (34, 40), (0, 0.001), (-1e6, 12.5)]),
    annotations=st.lists(
        st.tuples(
            st.integers(-80, 8000).map(lambda n: n / 8),
            st.none() | st.sampled_from([0, 0.5, 30]),
            st.text(st.characters(codec="utf-8", min_codepoint=32), min_size=1, max_size=8),
        ),
        max_size=5,
    ),
)
def test_files_written_by_edfio(bdf, lengths, records, duration, microsecond, limits, annotations):
    rng = np.random.default_rng(0)
    file_type, signal_type = (edfio.Bdf, edfio.BdfSignal) if bdf else (edfio.Edf, edfio.EdfSignal)
    signals = [
        signal_type(
            rng.uniform(*limits, records * length),
            length / duration,
            label=f"E{n}",
            physical_range=limits,
        )
        for n, length in enumerate(lengths)
    ]
    start = datetime.datetime(2031, 12, 31, 23, 59, 59, microsecond)
    stream = io.BytesIO()
    file_type(
        signals,
        recording=edfio.Recording(startdate=start.date()),
        starttime=start.time(),
        data_record_duration=duration,
        annotations=[edfio.EdfAnnotation(*row) for row in annotations],
    ).write(stream)

    for signal in signals:
        found = opened(stream, channels=signal.label, dtype="float64")
        assert_allclose(found.signal[:, 0], signal.data, 0, 1e-12 * np.abs(limits).max())
        assert_array_equal(found.time, np.arange(len(signal.data)) / signal.sampling_frequency)
        assert found.start_time == start.isoformat()
    found = [(round(at, 9), *rest) for at, *rest in rows(opened(stream, group="events"))]
    assert [row[0] for row in found] == sorted(row[0] for row in annotations)
    assert set(found) == set(annotations)


@pytest.mark.parametrize("bdf", [False, True])
@pytest.mark.parametrize(("records", "length"), [(1, 300_000), (3, 70_000), (500, 7)])
def test_windows_of_records_of_any_size(write, bdf, records, length):
    rng, limit = np.random.default_rng(0), 2**23 if bdf else 2**15
    stored = rng.integers(-limit, limit, (records * length, 3))
    stored[:2] = [[-limit], [limit - 1]]
    signals = [Signal(f"E{n}", column) for n, column in enumerate(stored.T)]
    signals.insert(1, Signal("slow", np.arange(records)))
    options = {"channels": ["E0", "E1", "E2"], "mask_and_scale": False, "cache": False}
    lazy = xr.open_dataset(write(signals, records, bdf=bdf), **options).signal
    assert_array_equal(lazy, stored)
    for start, stop in np.sort(rng.integers(0, len(stored), (8, 2))):
        assert_array_equal(lazy[start:stop, [2, 0]], stored[start:stop, [2, 0]])


def test_a_window_of_one_huge_record_reads_its_own_bytes(write):
    path = write([Signal(name, np.zeros(10**6, np.int16)) for name in "ab"], 1)
    lazy = xneuro.open_dataset(Counted.url(path))
    Counted.reset()
    lazy.signal[5000:6000].load()
    assert Counted.bytes_read() == 2 * 1000 * 2


def test_rates_are_groups_and_channels_find_theirs(write):
    signals = [Signal("C3", RAMP), Signal("C3", RAMP[:8]), Signal("", RAMP[:8])]
    path = write(signals, record_duration=0.625)
    tree = xneuro.open_datatree(path)
    assert list(tree) == ["signals_16hz", "signals_3.2hz"]
    slow = opened(path, channels=["Ch3", "C3-1"])
    assert (slow.sampling_rate, slow.file_label.values.tolist()) == (3.2, ["", "C3"])
    with pytest.raises(ValueError, match=r"signals_16hz, signals_3\.2hz"):
        opened(path)


@given(
    st.lists(st.sampled_from([0, 0, 0, 0.05, 0.5, 1.2345, 43200]), min_size=1, max_size=30),
    st.booleans(),
)
def test_gaps_are_in_time(tmp_path_factory, pauses, bdf):
    onsets = np.cumsum([0, *pauses]) + 0.1 * np.arange(len(pauses) + 1)
    path = write_edf(
        tmp_path_factory.mktemp("gaps") / "a.edf",
        [Signal("C3", np.arange(10 * len(onsets)))],
        records=len(onsets),
        record_duration=0.1,
        onsets=onsets,
        bdf=bdf,
        start=datetime.datetime(2020, 1, 1, 0, 0, 0, 700_000),
    )
    found = opened(path)
    assert_allclose(found.time, (onsets[:, None] + np.arange(10) / 100).ravel(), 0, 1e-9)
    assert len(clock_of(found).gaps().position) == np.count_nonzero(pauses)


def test_gaps_are_found_without_a_scan_and_then_cached(write, cache_folder):
    onsets = np.arange(2000) + 60 * (np.arange(2000) >= 777)
    path = write([Signal("C3", np.zeros(2000 * 2000, np.int16))], 2000, onsets=onsets)
    for most in (20, 4):
        found = xneuro.open_dataset(Counted.url(path), engine="edf", channels="C3")
        assert len(Counted.reads) <= most
        assert Counted.bytes_read() < 10_000
        assert clock_of(found).gaps().position.tolist() == [777 * 2000]


@pytest.mark.parametrize(
    ("reserved", "onsets", "wanted", "warning"),
    [
        ("EDF+D", [0, 1.001, 1.999, 3.002], [0, 1, 2, 3], None),
        ("EDF+D", [0, 0, 0, 0], [0, 1, 2, 3], "overlaps"),
        ("EDF+D", [0, 10, 5, 20], [0, 10, 11, 20], "overlaps"),
        ("EDF+D", [0, 10, None, None], [0, 10, 11, 12], "no stamp"),
        ("EDF+D", [None, 1, 2, 9], [0, 1, 2, 9], "no stamp"),
        ("EDF+C", [0, 1, 12, 13], [0, 1, 12, 13], "follows the stamps"),
        ("EDF+C", [0, 2, 4, 6], [0, 1, 2, 3], "without regard"),
        ("EDF+C", [None] * 4, [0, 1, 2, 3], None),
    ],
)
def test_odd_stamps(with_lists, reserved, onsets, wanted, warning):
    found = opened(with_lists(*stamps(*onsets), reserved=reserved), warning)
    assert found.time.values[::10].tolist() == wanted


def test_gaps_that_cannot_be_placed_are_warned_of(write):
    assert opened(write(reserved="EDF+D"), "no annotations to say where").time[-1] == 3.9


@pytest.mark.parametrize(
    ("data", "wanted", "warning"),
    [
        (b"a\x14b\x14\x00", [(0, None, "a"), (0, None, "b")], None),
        (b"\x00-1\x150\x14a\x14\x00", [(-1.5, 0, "a")], None),
        (b"\x00+1,5\x14caf\xe9\x14\x00", [(1, None, "café")], "encoding="),
        (b"\x00+1\x14\x14\x00", [(0.5, None, "")], None),
        (b"+2\x14\x00", [(0, None, "+2")], None),
        (b"+2\x14a\x14+3\x151\x14b\x14\x00", [(1.5, None, "a"), (2.5, 1, "b")], None),
        (b"\x00+2\x14+3\x14b\x14\x00", [(1.5, None, "+3"), (1.5, None, "b")], None),
        (b"\x00soon\x14a\x14\x00+1\x14b\x14\x00", [(0.5, None, "b")], "damaged"),
        (b"\x00+1\x14a\x14cu", [(0.5, None, "a")], "damaged"),
    ],
)
def test_annotation_lists(with_lists, data, wanted, warning):
    path = with_lists(b"+0.5\x14\x14" + data)
    assert rows(opened(path, warning, group="events")) == wanted


def test_every_annotation_signal_is_read(write):
    first, second = annotation_signal(stamps(0, 1)), annotation_signal([b"", b"+0.5\x14b\x14"])
    path = write([first, Signal("C3", RAMP), second], 2)
    assert rows(opened(path, group="events")) == [(0.5, None, "b")]
    assert opened(path).channel.values.tolist() == ["C3"]


def test_files_of_annotations_alone_and_of_none(write):
    stages = [(0, 30, "Sleep stage W"), (30, 90, "Sleep stage 1")]
    assert rows(opened(write([], 1, annotations=stages, record_duration=0))) == stages
    assert rows(opened(write([], 1, annotations=[], record_duration=0))) == []
    assert list(xneuro.open_datatree(write(annotations=[]))) == ["signals"]


def test_status_keeps_its_bits(write):
    bits = np.array([255, 2**20 + 7, -(2**23) + 1, 0])
    status = Signal("Status", bits, "uV", (-187470, 187470), (-(2**23), 2**23 - 1))
    found = opened(write([status], bdf=True), units="V", dtype="float32")
    assert_array_equal(found.signal[:, 0], bits)
    assert found.unit.item() == ""


@pytest.mark.parametrize(
    "ranges", [((5, 5), (0, 9)), ((0, 9), (5, 5)), (("", "nan"), (0, 9)), ((0, "1e999"), (0, 9))]
)
def test_a_signal_with_no_scale_gives_its_integers(write, ranges):
    path = write([Signal("C3", RAMP, "uV", *ranges)])
    with data_warnings() as warned:
        found = xr.open_dataset(path, units="V")
    assert ("stored integers" in warned[0], "did not convert" in warned[1]) == (True, True)
    assert_array_equal(found.signal[:, 0], RAMP)
    assert found.unit.item() == ""


@pytest.mark.parametrize("unit", ["\xb5V", "\xc2\xb5V", "uV\0junk"])
def test_fields_as_other_programs_write_them(write, unit):
    signal = Signal("Fpz\0\0", RAMP, unit, (" 0,5", "-4,5\0"), (0, 10))
    found = opened(write([signal], duration="0,5", time="22:30:05"), units="mV", dtype="float64")
    assert_allclose(found.signal.sel(channel="Fpz"), (0.5 - RAMP / 2) / 1000, atol=1e-15)
    assert (found.sampling_rate, found.start_time) == (20, "2021-03-04T22:30:05")


@pytest.mark.parametrize(
    ("fields", "start", "warning"),
    [
        ({"recording": "Startdate X", "date": "01.01.85"}, "1985-01-01T22:30:00", None),
        ({"recording": "", "date": "31.12.84"}, "2084-12-31T22:30:00", None),
        ({"recording": "Startdate 04-mar-1979", "date": "04.03.79"}, "1979-03-04T22:30:00", None),
        ({"date": "04.03.yy"}, "2021-03-04T22:30:00", None),
        ({"date": "05.03.21"}, "2021-03-04T22:30:00", "two dates"),
        ({"recording": "", "date": "30.02.21"}, None, "no start_time"),
        ({"time": "22.30.61"}, None, "no start_time"),
    ],
)
def test_start(write, fields, start, warning):
    assert opened(write(**fields), warning).attrs.get("start_time") == start


@pytest.mark.parametrize(
    ("fields", "extra", "records", "warning"),
    [
        ({"record_count": -1}, 0, 4, "'-1'"),
        ({"record_count": ""}, 0, 4, "holds 4"),
        ({"record_count": 2}, 0, 4, "holds 4"),
        ({"record_count": 99999999}, 0, 4, "holds 4"),
        ({"header_bytes": 256}, 0, 4, "make it 512"),
        ({}, 3, 4, None),
        ({}, -1, 3, "19 bytes make no whole record"),
        ({}, -80, 0, "holds 0"),
    ],
)
def test_counts_that_the_file_does_not_bear_out(write, fields, extra, records, warning):
    content = write(**fields).read_bytes()
    content = content[:extra] if extra < 0 else content + bytes(extra)
    found = opened(io.BytesIO(content), warning, mask_and_scale=False)
    assert_array_equal(found.signal[:, 0], RAMP[: 10 * records])


def test_a_padded_header(write):
    content = write(header_bytes=1024).read_bytes()
    found = opened(io.BytesIO(content[:512] + bytes(512) + content[512:]), mask_and_scale=False)
    assert_array_equal(found.signal[:, 0], RAMP)


def test_a_signal_of_no_samples_is_left_out(write):
    content = write([Signal("none", RAMP[:4]), Signal("C3", RAMP)], 1).read_bytes()
    content = content[:688] + b"0" + content[689:768] + content[776:]
    assert opened(io.BytesIO(content), "'none' has no samples").channel.item() == "C3"


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"signal_count": 9999}, "ends inside its header"),
        ({"signal_count": "x"}, "number of signals"),
        ({"signal_count": 0}, "no signal any samples"),
        ({"duration": 0}, "no sampling rate"),
        ({"duration": -1}, "no sampling rate"),
        ({"version": "1", "header_bytes": 7}, "EDF or BDF"),
    ],
)
def test_refusals(write, fields, cause):
    with pytest.raises(xneuro.FormatError, match=rf"a\.edf: .*{cause}"):
        opened(write(**fields))


def test_a_column_of_numbers_is_not_claimed(tmp_path):
    (tmp_path / "scores.rec").write_text("0       " * 100)
    assert not xr.backends.list_engines()["edf"].guess_can_open(tmp_path / "scores.rec")


def test_too_many_rates_are_refused(write):
    path = write([Signal(f"C{size}", np.zeros(size)) for size in range(1, 258)], records=1)
    with pytest.raises(xneuro.FormatError, match="number of rates is 257"):
        xr.open_datatree(path)


@pytest.mark.parametrize(
    ("version", "bdf"), [("20160817", False), ("0\xa0", False), ("?BIOSEMI", True), ("0", True)]
)
def test_an_odd_version_field(write, version, bdf):
    path = write(version=version, bdf=bdf)
    assert xr.backends.list_engines()["edf"].guess_can_open(path)
    assert_array_equal(opened(path, "version field", mask_and_scale=False).signal[:, 0], RAMP)


@pytest.mark.parametrize("digital", [(-32768, 32767), (-(2**23), 2**23 - 1)])
def test_a_status_with_a_true_scale_gives_its_codes(write, digital):
    status = Signal("Status", np.linspace(*digital, 4).astype(int), "uV", (0, 3), digital)
    assert_allclose(opened(write([status], bdf=True), units="V").signal[:, 0], range(4), atol=1e-9)


def test_a_status_scale_that_may_be_true_is_not_ignored_silently(write):
    status = Signal("Status", np.arange(4), "", (-100, 100), (-(2**23), 2**23 - 1))
    assert_array_equal(opened(write([status], bdf=True), "is ignored").signal[:, 0], range(4))


@pytest.mark.parametrize("encoding", [None, "gbk", "shift_jis"])
@pytest.mark.parametrize("sign", ["\x83\xca", "\xa6\xcc", "\xa3\x67", "\xa5\xec", "\xe6", "\xb5"])
def test_a_micro_sign_in_any_code_page(write, sign, encoding):
    path = write([Signal("C3", RAMP, f"{sign}V", (0, 9), (0, 9))])
    assert_allclose(opened(path, units="V", encoding=encoding).signal[:, 0], RAMP * 1e-6, 1e-6)


def test_free_text_in_another_code_page(write):
    text = "闭眼".encode("gbk")
    notes = annotation_signal([b"+0\x14\x14\x00+0.5\x14" + text + b"\x14"])
    path = write([Signal("C3", RAMP), notes], 1)
    assert opened(path, group="events", encoding="gbk").label.item() == "闭眼"
    opened(path, "encoding=", group="events")
    path = write([Signal(text.decode("latin-1"), RAMP)])
    assert opened(path, encoding="gbk").channel.item() == "闭眼"
    opened(path, "encoding=")
    with pytest.raises(ValueError, match="not a known code page"):
        opened(path, encoding="chinese?!x")


def test_files_of_cpap_machines(write):
    checksum = Signal("Crc16", RAMP[:4], "")
    notes = [(0, 0, "begin"), (125, 12, "pause")]
    path = write([checksum], annotations=notes, record_duration=0)
    assert rows(opened(path)) == notes
    assert xneuro.open_datatree(path).attrs["unread_fields"] == ["Crc16"]
    path = write([Signal("Flow", RAMP), checksum])
    assert opened(path).channel.item() == "Flow"
    assert xneuro.to_mne(xneuro.open_datatree(path)).ch_names == ["Flow"]
    with pytest.raises(xneuro.FormatError, match='group="events"'):
        opened(write(annotations=notes, record_duration=0))
