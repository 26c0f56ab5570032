import pickle

import numpy as np
import pytest
import tdt as vendor
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import xneuro
from tests.formats.tdt.blocks import RATE, dataset, samples, ticks, tree
from tests.support.watching import Counted, data_warnings
from xneuro import DataWarning, FormatError
from xneuro.core.files.reading import LocalFile
from xneuro.core.lazy import array
from xneuro.formats.tdt import index, layout, packets
from xneuro.synthetic import tdt

# The vendor's reader leaves files open.
vendor_warnings = pytest.mark.filterwarnings("ignore::ResourceWarning")


@vendor_warnings
def test_the_vendor_reads_a_simulated_block_alike(tmp_path):
    block = tdt.tdt_block(tmp_path, seconds=12)
    theirs, ours = vendor.read_block(str(block)), tree(block, mask_and_scale=False)
    kinds = (theirs.streams, theirs.snips, theirs.epocs, theirs.scalars)
    assert set(ours) == {name for kind in kinds for name in kind.keys()}  # noqa: SIM118
    for name, stream in theirs.streams.items():
        assert_array_equal(ours[name].signal.T.squeeze(), stream.data)
        assert np.float32(ours[name].attrs["sampling_rate"]) == stream.fs
    for name, epocs in theirs.epocs.items():
        assert_array_equal(ours[name].time, epocs.onset)
        assert_array_equal(ours[name].value, epocs.data)
        assert_allclose(ours[name].time + ours[name].duration, epocs.offset, rtol=1e-14)
    snips = theirs.snips.eNe1
    assert_array_equal(ours["eNe1"].waveform, snips.data)
    for name, column in (("time", snips.ts), ("channel", snips.chan), ("cluster", snips.sortcode)):
        assert_array_equal(ours["eNe1"][name], column.ravel())
    assert_array_equal(ours["Temp"].signal.T, theirs.scalars.Temp.data)
    assert_array_equal(ours["Temp"].time, theirs.scalars.Temp.ts)


def test_the_simulated_block_answers_its_tones(tmp_path):
    block = tree(tdt.tdt_block(tmp_path, seconds=40))
    lfp = block["LFP1"].signal.sel(channel="1")
    before, after = (
        lfp.sel(time=block["Ton_"].time.values + lag, method="nearest").mean()
        for lag in (-0.03, 0.03)
    )
    assert after < -4 * abs(before)


@vendor_warnings
@pytest.mark.parametrize("dtype", ["f4", "i4", "i2", "i1", "f8", "i8"])
def test_every_format(tmp_path, dtype):
    values = samples(96, 3, dtype)
    tsq = tdt.write_block(tmp_path, [tdt.stream("Wav1", values, RATE, 32)])
    assert_array_equal(vendor.read_block(str(tmp_path)).streams.Wav1.data.T, values)
    assert_array_equal(dataset(tsq, mask_and_scale=False).signal, values, strict=True)
    assert_array_equal(dataset(tsq).signal, values)
    with pytest.warns(xneuro.DataWarning, match="did not convert"):
        assert "units" not in dataset(tsq, units="uV").signal.attrs


@pytest.mark.parametrize("cut", [0, 4])
def test_packed_samples_are_two_bands(tmp_path, cut):
    halves = samples(64, 2)
    store = tdt.stream("Raw1", halves.view("<i4"), RATE, 32)
    store.records["format"] = layout.PACKED
    tev = tdt.write_block(tmp_path, [store]).with_suffix(".tev")
    tev.write_bytes(tev.read_bytes()[: -cut or None])
    with data_warnings() as warned:
        block = xneuro.open_datatree(tev, chunks={"time": 32})
    wanted = np.where(np.arange(64)[:, None] < (32 if cut else 64), halves, np.nan)
    assert_array_equal(block["Raw1_LFP"].signal, wanted[:, :1])
    assert_array_equal(block["Raw1_SU"].signal, wanted[:, 1:])
    assert bool(warned) == bool(cut)


def test_scale(tmp_path):
    values = samples(32, 1)
    stores = [tdt.stream(name, values, RATE, 32) for name in ("1st/", "Mili", "Unit")]
    stores += [tdt.stream("Real", values.astype("f4"), RATE, 32)]
    stores += [tdt.snips("eNe1", ticks(1), values.T, 1, 0)]
    stores[1].scale = "Milli"
    tsq = tdt.write_block(tmp_path, stores)

    def factors(**options):
        found = {}
        for name, node in tree(tsq, dtype="float64", **options).children.items():
            (variable,) = node.data_vars.values()
            factor = round(values[0, 0] / variable.values[0, 0])
            assert variable.attrs.get("units") == (None if factor == 1 else "V")
            found |= {name: factor} if factor != 1 else {}
        return found

    assert factors() == {"Mili": 1000}
    assert factors(scale=50) == {"_1st_": 50, "Mili": 50, "Unit": 50, "eNe1": 50}
    assert factors(scale={"1st/": 2, "Real": 4}) == {"_1st_": 2, "Mili": 1000, "Real": 4}
    assert factors(scale={"_1st_": 2, "Mili": 3}) == {"_1st_": 2, "Mili": 3}
    assert_allclose(dataset(tsq, "eNe1", scale=1e6, units="uV").waveform, values.T, rtol=1e-6)
    with pytest.raises(ValueError, match=r"'Typo'.*Mili"):
        tree(tsq, scale={"Typo": 2})
    for bad in (0, -1, np.nan, "Milli", True, {"Mili": np.inf}):
        with pytest.raises(ValueError, match="positive number"):
            tree(tsq, scale=bad)


def test_an_unknown_listed_scale_leaves_the_numbers(tmp_path):
    store = tdt.stream("Wav1", samples(32, 1), RATE, 32)
    store.scale = "Auto"
    with pytest.warns(DataWarning, match="'Auto'"):
        assert_array_equal(dataset(tdt.write_block(tmp_path, [store])).signal, samples(32, 1))


@given(st.sets(st.integers(0, 23), max_size=20), st.booleans())
def test_any_lost_packets_leave_the_rest_at_their_times(tmp_path_factory, lost, shuffled):
    values = samples(8 * 16, 3)
    store = tdt.stream("Wav1", values, RATE, 16, start=ticks(8)[0]).without(sorted(lost))
    tsq = tdt.write_block(tmp_path_factory.mktemp("lost"), [store])
    if shuffled:
        records = np.fromfile(tsq, "V40")
        np.random.default_rng(0).shuffle(records[2:-1])
        records.tofile(tsq)
    with data_warnings() as warned:
        signal = dataset(tsq).signal.load()
    rows = signal.time.values * RATE - 1000
    assert_allclose(rows, rows.round(), atol=1e-9)
    wanted = values[rows.round().astype(int)][:, signal.channel.values.astype(int) - 1]
    present = signal.notnull().values
    assert_array_equal(signal.values[present], wanted[present])
    assert present.sum() == 16 * (24 - len(lost))
    assert bool(warned) == (not present.all())


@pytest.mark.parametrize("rate", [layout.TICK_RATE / 192, 1000 / 3, 2 * layout.TICK_RATE])
def test_a_rounded_rate_makes_no_gap(tmp_path, rate):
    store = tdt.stream("Wav1", samples(4 * 20_000, 1, "f4"), rate, 4)
    time = dataset(tdt.write_block(tmp_path, [store])).time
    assert_allclose(time, np.arange(len(time)) / rate, rtol=1e-7 if rate < 1000 else 1e-15)


def test_a_gap_that_is_no_whole_packet(tmp_path):
    store = tdt.stream("Wav1", samples(48, 1), RATE, 16)
    store.records["time"][1:] += 1 / RATE
    time = dataset(tdt.write_block(tmp_path, [store])).time
    assert_array_equal(time, np.r_[:16, 17:49] / RATE)


@pytest.mark.parametrize(
    ("field", "rows", "change", "message"),
    [
        ("time", slice(-2, None), -4 / RATE, "begin before"),
        ("time", slice(2, 3), 2 / RATE, "samples apart"),
        ("time", slice(-2, None), -16 / RATE, "share time and channel"),
        ("rate", slice(None), RATE / 50, "differ by up to"),
        ("offset", slice(0, 1), -(2**40), "NaN"),
        ("type", slice(0, 2), 2**16, "2 records are blank, invalid"),
    ],
)
def test_odd_records_are_told_of(tmp_path, field, rows, change, message):
    tsq = tdt.write_block(tmp_path, [tdt.stream("Wav1", samples(320, 2), RATE, 16)])
    content = bytearray(tsq.read_bytes())
    np.frombuffer(content, layout.RECORD)[2:-1][field][rows] += change
    tsq.write_bytes(content)
    with pytest.warns(DataWarning, match=message):
        dataset(tsq).load()


@pytest.mark.parametrize(
    ("field", "rows", "value", "message"),
    [
        ("size", 1, 12, "differ"),
        ("rate", 1, 5, "differ"),
        ("format", slice(None), 7, "format 7"),
        ("size", slice(None), 2**30, "limit"),
        ("size", slice(None), 10, "no samples"),
        ("size", slice(None), -4, "cannot hold"),
        ("rate", slice(None), np.nan, "sampling rate"),
        ("channel", slice(None), np.arange(100), "almost no times"),
        ("type", slice(None), layout.STREAM | layout.IN_SEV, "SEV files, which are missing"),
    ],
)
def test_one_bad_store_does_not_block_the_others(tmp_path, field, rows, value, message):
    stores = [tdt.stream(name, samples(1600, 1), RATE, 16) for name in ("Good", "Evil")]
    tsq = tdt.write_block(tmp_path, stores)
    content = bytearray(tsq.read_bytes())
    np.frombuffer(content, layout.RECORD)[3:-1:2][field][rows] = value
    tsq.write_bytes(content)
    with pytest.warns(DataWarning, match=message):
        assert list(tree(tsq).load()) == ["Good"]
    with pytest.raises(FormatError, match=message):
        dataset(tsq, "Evil")
    assert_array_equal(dataset(tsq, "Good").signal, samples(1600, 1))


def test_a_short_or_missing_tev_gives_nan(tmp_path):
    values = samples(64, 2)
    stores = [tdt.stream("Wav1", values, RATE, 16), tdt.snips("eNe1", ticks(9), values.T[:1], 1, 2)]
    tev = tdt.write_block(tmp_path, [*stores, tdt.onsets("Tick", [0])]).with_suffix(".tev")
    tev.write_bytes(tev.read_bytes()[: 80 + 4 * 32 + 31])
    with pytest.warns(DataWarning, match="4 of 8 packets"):
        signal = dataset(tev, "Wav1", mask_and_scale=False).signal
    assert_array_equal(signal, np.r_[values[:32], np.full((32, 2), np.nan)])
    tev.unlink()
    assert dataset(tmp_path, "Tick").sizes == {"event": 1}
    with pytest.warns(DataWarning, match="TEV file is missing"):
        snips = dataset(tmp_path, "eNe1")
    assert snips.waveform.isnull().all()
    assert (snips.time.item(), snips.cluster.item()) == (ticks(9)[0], 2)


def test_an_unclean_end(tmp_path):
    values = samples(64, 2)
    tsq = tdt.write_block(tmp_path, [tdt.stream("Wav1", values, RATE, 16)])
    tsq.write_bytes(tsq.read_bytes()[:-80] + bytes(100))
    with data_warnings() as warned:
        block = tree(tsq)
    for text, cause in zip(warned, ["2 records are blank", "no stop mark", "uneven"], strict=True):
        assert cause in text
    assert "stop_time" not in block.attrs
    assert_array_equal(block["Wav1"].signal[:48], values[:48])
    assert block["Wav1"].signal[48:].count() == 16


def test_the_index_is_read_once_in_slabs_and_cached(tmp_path, monkeypatch, cache_folder):
    block = tdt.tdt_block(tmp_path, seconds=5)
    whole, size = tree(block).load(), next(block.glob("*.tsq")).stat().st_size
    monkeypatch.setattr(index, "_REMOTE_SLAB_RECORDS", 37)
    for share in (1, 0):
        remote = tree(Counted.url(block))
        reads = [count for path, count in Counted.reads if path.endswith(".tsq")]
        assert max(reads) <= 37 * 40
        assert sum(reads) == pytest.approx(share * size, abs=80)
        assert remote.identical(whole)


def test_too_many_stores_are_refused(tmp_path):
    store = tdt.onsets("Tick", np.zeros(2000))
    store.records["name"] += np.arange(2000, dtype=np.uint32)
    with pytest.raises(FormatError, match="number of stores"):
        tree(tdt.write_block(tmp_path, [store]))


def test_a_task_carries_only_its_own_offsets(tmp_path):
    tsq = tdt.write_block(tmp_path, [tdt.stream("Wav1", samples(4 * 4000, 8), RATE, 4)])
    signal = xneuro.open_dataset(tsq, chunks={"time": 400}).signal
    tasks = dict(signal.data.dask).values()
    assert max(len(pickle.dumps(task)) for task in tasks) < 100 * 8 * 8 + 3000
    assert_array_equal(signal, samples(4 * 4000, 8))


def test_a_slow_store_is_read_in_bounded_spans(tmp_path, monkeypatch):
    slow = samples(64 * 4, 1, "f4")
    stores = [
        tdt.stream("Fast", samples(2**15, 4, "f4"), RATE),
        tdt.stream("Slow", slow, RATE / 128, 4),
    ]
    tsq = tdt.write_block(tmp_path, stores)
    for module in (array, packets):
        monkeypatch.setattr(module, "CHUNK_BYTES", 2**16)
    signal = xneuro.open_dataset(Counted.url(tsq), group="Slow").signal
    Counted.reset()
    assert_array_equal(signal, slow)
    assert 4 < len(Counted.reads) < 20
    assert max(size for _, size in Counted.reads) <= 2**16

    # Even a read that is larger than a chunk holds no more than that of the file at once.
    tev = xneuro.core.files.sources.locate(Counted.url(tsq.with_suffix(".tev"))).file
    store = index.read_index(LocalFile(str(tsq))).stores[1]
    packet = packets.PacketFormat.of(store, "Slow")
    reader = packets.StreamReader(tev, store.columns["offset"][:, None], packet, "")
    assert_array_equal(reader.read(0, len(slow), slice(None)), slow)
    assert max(size for _, size in Counted.reads) <= 2**16


def test_units_warns_that_a_float_stream_has_no_unit(tmp_path):
    tsq = tdt.write_block(tmp_path, [tdt.stream("Wav1", np.full((256, 1), 5e-5, "f4"), RATE)])
    with pytest.warns(xneuro.DataWarning, match=r"scale=\{'Wav1': 1\}"):
        dataset(tsq, units="uV")
    volts = dataset(tsq, units="uV", scale={"Wav1": 1})
    assert (volts.signal.units, round(float(volts.signal[0, 0]), 3)) == ("uV", 50)
