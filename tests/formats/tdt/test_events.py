"""Epocs, notes, scalars and snips."""

import numpy as np
import pytest
import tdt as vendor
from numpy.testing import assert_allclose, assert_array_equal

import xneuro
from tests.formats.tdt.blocks import RATE, dataset, samples, ticks, tree
from tests.support.watching import data_warnings
from xneuro import DataWarning, FormatError
from xneuro.formats.tdt import layout
from xneuro.synthetic import tdt

pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning")  # The vendor leaves files open.

INF = np.inf


def assert_spans(events, onsets, offsets):
    assert_array_equal(events.time, onsets)
    assert_allclose(events.time + events.duration, offsets, rtol=1e-14)


@pytest.mark.parametrize(
    ("on", "off", "onsets", "offsets", "recorded", "lost"),
    [
        ([1, 3], [2, 4], [1, 3], [2, 4], [1, 1], False),
        ([1, 3], [3, 3], [1, 3], [3, 3], [1, 1], False),
        ([2, 4], [1, 3], [0, 2, 4], [1, 3, INF], [1, 1, 0], False),
        ([1, 3, 5], [2, 6], [1, 3, 5], [2, 5, 6], [1, 0, 1], True),
        ([1, 5], [2, 4, 6], [1, 5], [2, 6], [1, 1], True),
    ],
)
def test_offsets_are_paired(tmp_path, on, off, onsets, offsets, recorded, lost):
    stores = [tdt.onsets("Ton/", ticks(*on)), tdt.offsets("Else", "Ton/", ticks(*off))]
    with data_warnings() as warned:
        events = dataset(tdt.write_block(tmp_path, stores))
    assert_spans(events, ticks(*onsets), ticks(*offsets))
    assert_array_equal(events.offset_recorded, np.array(recorded, bool))
    assert bool(warned) == lost


def test_offsets_without_onsets_are_left_out(tmp_path):
    mark = tdt.onsets("Mark", ticks(1))
    mark.records["type"] = layout.MARK
    with pytest.warns(DataWarning, match="no onset in 'Ton/'"):
        block = tree(tdt.write_block(tmp_path, [mark, tdt.offsets("Ton\\", "Ton/", [1])]))
    assert list(block) == ["Mark"]
    assert_spans(block["Mark"], ticks(1), [INF])


def test_secondary_epocs_end_with_their_primary(tmp_path):
    stores = [tdt.onsets("Odor", ticks(1, 3, 5)), tdt.onsets("Conc", ticks(3))]
    for store in stores:
        store.settings = {"HeadName": f"{store.name}|Stim"}
    stores += [tdt.onsets("Stim", ticks(1, 3, 5)), tdt.offsets("Sti\\", "Stim", ticks(2, 4))]
    block, theirs = tree(tdt.write_block(tmp_path, stores)), vendor.read_block(str(tmp_path))
    assert_spans(block["Odor"], theirs.epocs.Odor.onset, theirs.epocs.Odor.offset)
    assert_spans(block["Conc"], ticks(3), ticks(4))
    assert block["Odor"].offset_recorded.values.tolist() == [True, True, False]


def test_icon_is_an_option(tmp_path):
    stores = [tdt.onsets("Lick", ticks(1, 2, 3, 4), [3, 4, 3, 4]), tdt.onsets("Tick", [0], 7)]
    tsq = tdt.write_block(tmp_path, stores)
    theirs, ours = vendor.read_block(str(tmp_path)).epocs.Lick, dataset(tsq, "Lick", icon="Lick")
    assert_spans(ours, theirs.onset, theirs.offset)
    assert_array_equal(ours.value, theirs.data)
    assert_array_equal(dataset(tsq, "Lick").value, [3, 4, 3, 4])
    with pytest.raises(FormatError, match="icon="):
        dataset(tsq, "Tick", icon=["Tick"])
    with pytest.raises(ValueError, match="name of a store"):
        dataset(tsq, "Tick", icon=True)


def test_bitwise(tmp_path):
    stores = [tdt.onsets("PAB/", ticks(1, 2, 3, 4), [1, 5, 4, 1 - 2**31])]
    tsq = tdt.write_block(tmp_path, [*stores, tdt.onsets("Real", [0], 0.5)])
    bits = dataset(tsq, "PAB/", bitwise="PAB/")
    assert_spans(bits, ticks(1, 2, 4, 4), ticks(3, 4, INF, INF))
    assert_array_equal(bits.value, [0, 2, 0, 31])
    with pytest.raises(FormatError, match="32-bit"):
        dataset(tsq, "Real", bitwise="Real")


def test_numbered_notes(tmp_path):
    scalars = tdt.scalars("Temp", ticks(1, 2), samples(2, 2, float))
    scalars.records["note"][3] = 1
    stores = [tdt.onsets("Cue/", ticks(1, 2, 3), note=[2, 0, 9]), scalars]
    tnt = tdt.write_block(tmp_path, stores).with_suffix(".tnt")
    tdt.write_lines(tnt, ["NOTEFILE_VERSION[1.0]", "37 °C", "woke "])
    assert dataset(tnt, "Temp").label.values.tolist() == ["", "37 °C"]
    with pytest.warns(DataWarning, match="1 records refer to notes"):
        assert dataset(tnt, "Cue/").label.values.tolist() == ["woke", "", ""]


NOTES = [
    'Note-1: 9:30:10am [sleep] ""',
    'Note-2: 12:00:00pm [none] "5 µl',
    "User: said so",
    '"slowly""',
    'Note-3: 12:00:00am "date changed to {}"',
    'Note-4: 10:30:00 "two days on"',
    'Note-5: 01:00:00 "midnight unmarked"',
]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    ("start", "later"),
    [
        ("9:30:00am 01/02/2024", "01/04/2024"),
        ("09:30:00 02/01/2024", "04/01/2024"),
        ("9:30:00 AM 2024-01-02", "2024-01-04"),
    ],
)
def test_typed_notes(tmp_path, start, later, encoding):
    tsq = tdt.write_block(tmp_path, [tdt.onsets("Tick", [0])])
    text = "\n".join([f"Start: {start}", "", *NOTES, "", "Stop: 1:00:01am"]).format(later)
    (tmp_path / "NOTES.TXT").write_text(text, encoding)
    notes = dataset(tsq, "Note")
    assert notes.time.values.tolist() == [10, 2.5 * 3600, 49 * 3600, 63.5 * 3600]
    labels = ["sleep", '5 µl\nUser: said so\n"slowly"', "two days on", "midnight unmarked"]
    assert notes.label.values.tolist() == labels
    assert notes.value.values.tolist() == [1, 2, 3, 4]


def test_a_note_store_has_the_accurate_times(tmp_path):
    tsq = tdt.write_block(tmp_path, [tdt.onsets("Note", ticks(1, 2))])
    tdt.write_lines(tmp_path / "Notes.txt", [NOTES[0], NOTES[-1]])
    assert_array_equal(dataset(tsq).time, ticks(1, 2))
    assert dataset(tsq).label.values.tolist() == ["sleep", "midnight unmarked"]
    tdt.write_lines(tmp_path / "Notes.txt", NOTES[:1])
    with pytest.warns(DataWarning, match="2 events and Notes.txt has 1"):
        assert dataset(tsq).label.values.tolist() == ["sleep", ""]


@pytest.mark.parametrize("lost", [[], [0], [2], [5], [0, 5]])
def test_a_lost_scalar_does_not_shift_its_channel(tmp_path, lost):
    values = samples(3, 2, float)
    store = tdt.scalars("Temp", ticks(1, 2, 5), values).without(lost)
    with data_warnings() as warned:
        found = dataset(tdt.write_block(tmp_path, [store]))
    for record in lost:
        values[record // 2, 1 - record % 2] = np.nan
    assert_array_equal(found.signal, values)
    assert_array_equal(found.time, ticks(1, 2, 5))
    assert bool(warned) == bool(lost)


def test_scalars_stamped_apart_take_the_first_channels_time(tmp_path):
    store = tdt.scalars("Temp", ticks(1, 2, 5), samples(3, 2, float))
    store.records["time"][::2] += ticks(0.002)
    found = dataset(tdt.write_block(tmp_path, [store]))
    assert_array_equal(found.signal, samples(3, 2))
    assert_array_equal(found.time, ticks(1, 2, 5))


def test_offline_sorts(tmp_path):
    names, waveforms = ("eNe1", "eNe2", "eNe3"), samples(4, 8, "f4")
    stores = [tdt.snips(name, ticks(1, 2, 3, 4), waveforms, [1, 2, 1, 2], 1) for name in names]
    tsq = tdt.write_block(tmp_path / "block", stores)
    tdt.write_sort(tsq, "Mine", "eNe1", [5, 0, 31, 0], [1])
    theirs = vendor.read_block(str(tsq.parent), sortname="Mine", store="eNe1").snips.eNe1
    result = tdt.write_sort(tsq, "Mine", "eNe2", [1, 2, 3, 4], [1, 2])
    with pytest.warns(DataWarning, match="'eNe3'.*online"):
        block = tree(tmp_path, sort="Mine")["block"]
    assert_array_equal(block["eNe1"].cluster, theirs.sortcode.ravel())
    clusters = [block[name].cluster.values.tolist() for name in names]
    assert clusters == [[5, 0, 31, 0], [1, 2, 3, 4], [1, 1, 1, 1]]
    assert [block[name].attrs["sort"] for name in names] == ["Mine", "Mine", "TankSort"]
    assert block["eNe1"].attrs["sorted_channels"] == [1]
    assert_array_equal(block["eNe1"].waveform.sel(channel=2), waveforms[1::2])
    assert tree(tsq, sort="TankSort").identical(tree(tsq))
    for source in (tsq, tmp_path):
        with pytest.raises(ValueError, match="TankSort, Mine"):
            tree(source, sort="../Mine")
    result.write_bytes(result.read_bytes()[:-2])
    with pytest.raises(FormatError, match="cut short"):
        dataset(tsq, "eNe2", sort="Mine")


def test_channels_pick_snips(tmp_path):
    waveforms, channels = samples(6, 8, "f4"), [1, 2, 3, 1, 2, 3]
    stores = [
        tdt.snips("eNe1", ticks(*range(1, 7)), waveforms, channels, 1),
        tdt.snips("eNe2", ticks(1), waveforms[:1], 2, 1),
        tdt.stream("Wav1", samples(32, 3), RATE, 16),
    ]
    tsq = tdt.write_block(tmp_path, stores)
    tdt.write_sort(tsq, "Mine", "eNe1", range(6), [1, 2, 3])
    picked = dataset(tsq, "eNe1", channels=[3, 1], sort="Mine")
    assert picked.identical(dataset(tsq, "eNe1", sort="Mine").isel(spike=[0, 2, 3, 5]))
    block = tree(tsq, channels="1")
    assert set(block) == {"eNe1", "Wav1"}
    assert_array_equal(block["eNe1"].waveform, waveforms[::3])
    first, second = (xneuro.open_dataset(tsq, group="eNe1", channels=c).waveform.data for c in "12")
    assert_array_equal(second - first, waveforms[1::3] - waveforms[::3])
    with pytest.raises(ValueError, match="no channel '1'"):
        dataset(tsq, "eNe2", channels="1")


def test_snips_without_waveforms(tmp_path):
    tsq = tdt.write_block(tmp_path, [tdt.snips("eNe1", ticks(1, 2), samples(2, 0), 1, 0)])
    tsq.with_suffix(".tev").unlink()
    assert dataset(tsq).load().sizes == {"spike": 2, "sample": 0}


def test_combined_snips_are_a_signal_with_a_gap_between_sweeps(tmp_path):
    values = samples(96, 2, "f4")
    store = tdt.stream("Swp1", values, RATE, 16).without(slice(4, 8))
    store.records["type"] = layout.SNIP
    sweeps = dataset(tdt.write_block(tmp_path, [store]), combine="Swp1")
    assert_array_equal(sweeps.signal, values[np.r_[:32, 64:96]])
    assert_array_equal(sweeps.time, np.r_[:32, 64:96] / RATE)
