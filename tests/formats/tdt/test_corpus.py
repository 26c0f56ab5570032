"""Real blocks, and edits of them, against the vendor's answers."""

import hashlib
import re
import shutil
from datetime import datetime

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xneuro
from tests.support.corpus import CORPUS, expected, needs_corpus
from tests.support.watching import data_warnings
from xneuro.core.files.reading import LocalFile
from xneuro.formats.tdt.layout import RECORD
from xneuro.formats.tdt.sidecars import read_tbk

pytestmark = needs_corpus

FOLDER = CORPUS / "tdt"
BLOCKS, RECIPES = (expected("tdt").get(key, {}) for key in ("blocks", "recipes"))


def sha256(data):
    return hashlib.sha256(data).hexdigest()


def copy_of(name, folder):
    return shutil.copytree(FOLDER / name, folder / "renamed", copy_function=shutil.copyfile)


@pytest.fixture(scope="module")
def counting_tev(tmp_path_factory):
    recipe = BLOCKS["photometry_index_only"]["stream_values_recipe"]
    words = np.arange(int(re.search(r"(\d+) bytes", recipe)[1]) // 4, dtype=np.int32)
    path = tmp_path_factory.mktemp("counting") / "counting.tev"
    (words % 2**24).astype("<f4").tofile(path)
    yield path
    path.unlink()


@pytest.fixture
def block_of(tmp_path, counting_tev):
    def make(name):
        block = copy_of(name, tmp_path)
        block.chmod(0o755)
        if name == "photometry_index_only":
            next(block.glob("*.tsq")).with_suffix(".tev").symlink_to(counting_tev)
        return block

    return make


def check_stream(dataset, answer):
    values = dataset.signal.values
    assert list(values.shape) == answer["shape"]
    assert values.dtype == answer["dtype"]
    assert dataset.channel.values.tolist() == [str(n + 1) for n in range(values.shape[1])]
    assert np.float32(dataset.attrs["sampling_rate"]) == answer["rate_hz"]
    if "samples_in_whole_packets_on_disk_total" in answer:
        present = np.isfinite(values).sum(axis=0)
        assert present.sum() == answer["samples_in_whole_packets_on_disk_total"]
        assert [present.min(), present.max()] == answer["samples_in_whole_packets_on_disk_min_max"]
        values = np.nan_to_num(values)
    assert sha256(values.tobytes()) == answer["sha256"]
    assert dataset.time[0] == answer.get("first_packet_s", 0)
    if "last_packet_s" in answer:
        last = dataset.time[-answer["samples_per_packet"]]
        assert_allclose(last, answer["last_packet_s"], rtol=0, atol=1e-9)


def check_epocs(dataset, answer, arrays):
    onset, offset = dataset.time.values, (dataset.time + dataset.duration).values
    assert len(onset) == answer["n"] == answer["n_offsets"]
    for found, key in (
        (onset[:3], "first3_onset_s"),
        (offset[:3], "first3_offset_s"),
        (dataset.value[:3], "first3_value"),
        (onset[-1], "last_onset_s"),
        (offset[-1], "last_offset_s"),
        (onset.sum(), "sum_onset_s"),
        (dataset.value.sum(), "sum_value"),
    ):
        assert_allclose(found, np.array(answer[key], float), rtol=1e-12)
    for found, key in ((onset, "onset"), (offset, "offset"), (dataset.value, "data")):
        assert_allclose(found, arrays.get(key, found), rtol=1e-13)
    notes, noted = answer.get("notes", []), dataset.isel(event=dataset.label != "")
    assert noted.label.values.tolist() == (notes["text"] if isinstance(notes, dict) else notes)
    if "time_s" in notes:
        assert_array_equal(noted.time, notes["time_s"])


def check_snips(dataset, answer):
    assert_array_equal(dataset.cluster, answer["sort_code"])
    assert dataset.attrs.get("sorted_channels") == answer.get("sorted_channels")
    if "time_s" in answer:
        assert_array_equal(dataset.time, answer["time_s"])
        assert_array_equal(dataset.channel, answer["channel"])
        assert dataset.attrs["sampling_rate"] == answer["rate_hz"]
        assert list(dataset.waveform.shape) == answer["waveform_shape"]
        assert sha256(dataset.waveform.values.tobytes()) == answer["waveform_sha256"]


def check(block, case, answers, **options):
    """Compare all that `answers` holds. Returns the stores by true name, and the warnings."""
    for name, digest in answers.get("edited_sha256", {}).items():
        assert sha256((block / name).read_bytes()) == digest
    with data_warnings() as warned:
        tree = xr.open_datatree(block, engine="tdt", mask_and_scale=False, **options)
    stores = {node.attrs["store"]: node.to_dataset() for node in tree.children.values()}
    for attribute, key in (("start_time", "start_unix_s"), ("stop_time", "stop_unix_s")):
        if answers.get(key):
            found = datetime.fromisoformat(tree.attrs[attribute]).timestamp()
            assert found == pytest.approx(answers[key], abs=5e-6, rel=0)
        elif key in answers:
            assert attribute not in tree.attrs
    for name, answer in (answers.get("streams", {}) | answers.get("sev_streams", {})).items():
        check_stream(stores[name], answer)
    with np.load(FOLDER / "epocs.npz") as archive:
        for name, answer in answers.get("epocs", {}).items():
            prefix = f"{case}.{name.replace('/', '_')}."
            arrays = {key[len(prefix) :]: archive[key] for key in archive if key.startswith(prefix)}
            check_epocs(stores[name], answer, arrays)
    for name, answer in answers.get("scalars", {}).items():
        assert_array_equal(stores[name].time, answer["time_s"])
        assert_array_equal(stores[name].signal, answer["values_time_by_channel"])
    for name, answer in answers.get("snips", {}).items():
        check_snips(stores[name], answer)
    return stores, warned


@pytest.mark.parametrize("name", [name for name in BLOCKS if "streams" in BLOCKS[name]])
def test_blocks(name, block_of):
    answers = BLOCKS[name]
    stores, warned = check(block_of(name), name, answers)
    kinds = ("streams", "sev_streams", "epocs", "scalars")
    assert set(stores) == {store for kind in kinds for store in answers.get(kind, {})}
    assert bool(warned) == (name != "photometry_index_only")


@pytest.mark.parametrize("name", BLOCKS)
def test_tbk(name):
    entries = read_tbk(LocalFile(str(next((FOLDER / name).glob("*.Tbk")))))
    for entry, line in zip(entries, BLOCKS[name]["tbk_entries"], strict=True):
        assert dict(pair.split("=") for pair in line.split()).items() <= entry.items()


def test_a_block_without_its_tev():
    answers = BLOCKS["photometry_index_only"]
    block = FOLDER / "photometry_index_only"
    stores, warned = check(block, block.name, answers | {"streams": {}})
    assert len(warned) == len(answers["streams"])
    for name, answer in answers["streams"].items():
        assert list(stores[name].signal.shape) == answer["shape"]
        assert stores[name].signal[-999:].isnull().all()


def test_the_corpus_is_a_tank_in_order_of_time():
    blocks = [name for name in BLOCKS if "start_unix_s" in BLOCKS[name]]
    with data_warnings():
        tank = xr.open_datatree(FOLDER, engine="tdt")
    assert list(tank.children) == sorted(blocks, key=lambda name: BLOCKS[name]["start_unix_s"])
    with pytest.raises(xneuro.FormatError, match="no TSQ"):
        xneuro.open_datatree(FOLDER / "aep_05")


def rows_of(records, store):
    return np.flatnonzero(records["name"] == int.from_bytes(store.encode(), "little"))


def edit_formats(block, records):
    for store, code, factor in re.findall(r"(\w{4}) (\d), x([\d.]*\d)", RECIPES["formats"]["edit"]):
        records["format"][rows_of(records, store)] = int(code)
        records["rate"][rows_of(records, store)] *= float(factor)


def edit_snips(block, records):
    rows = rows_of(records, "Fi1d")
    records["type"][rows], records["size"][rows], records["sort_code"][rows] = 0x8201, 42, rows % 3


def edit_offline_sort(block, records):
    edit_snips(block, records)
    (block / "sort" / "Mine").mkdir(parents=True)
    codes = bytes(number % 32 for number in range(len(records) - 1))
    (block / "sort/Mine/Fi1d.SortResult").write_bytes(b"\0\1\1\1\1".ljust(1024, b"\0") + codes)


def into_offsets(store, of):
    def edit(block, records):
        records["type"][rows_of(records, store)] = 0x102
        records["onset_store"][rows_of(records, store)] = int.from_bytes(of.encode(), "little")

    return edit


def edit_tnt_notes(block, records):
    records["note"][rows_of(records, "RNPS")[[1, 4]]] = 2, 1
    with next(block.glob("*.tnt")).open("ab") as file:
        file.write(b"first note\r\nsecond note\r\n")


def edit_notes_txt(block, records):
    (block / "Notes.txt").write_bytes(RECIPES["notes_txt"]["file_text"].encode())


STUB_EDITS = {
    "formats": edit_formats,
    "snips": edit_snips,
    "offline_sort": edit_offline_sort,
    "offset_missing_at_end": into_offsets("PrtR", "LNRW"),
    "offset_before_first_onset": into_offsets("LNRW", "PrtR"),
    "tnt_notes": edit_tnt_notes,
    "notes_txt": edit_notes_txt,
}


def test_every_recipe_is_tried():
    assert set(RECIPES) == {*STUB_EDITS, "unclean_end", "stream_gap", "sev_hours"}


@pytest.mark.parametrize("case", STUB_EDITS)
def test_recipes(case, block_of):
    block = block_of("photometry_stub")
    tsq = next(block.glob("*.tsq"))
    content = bytearray(tsq.read_bytes())
    STUB_EDITS[case](block, np.frombuffer(content, RECORD))
    tsq.write_bytes(content)
    _, warned = check(block, case, RECIPES[case], sort="Mine" if case == "offline_sort" else None)
    assert [text for text in warned if "'Fi1r'" not in text] == []


def test_unclean_end(block_of):
    block, recipe = block_of("photometry_index_only"), RECIPES["unclean_end"]
    tsq = next(block.glob("*.tsq"))
    tsq.write_bytes(tsq.read_bytes()[: int(re.search(r"\d+", recipe["edit"])[0])])
    _, warned = check(block, "unclean_end", recipe)
    assert "no stop mark" in warned[0]


def test_stream_gap(block_of):
    block, recipe = block_of("photometry_index_only"), RECIPES["stream_gap"]
    tsq = next(block.glob("*.tsq"))
    rows = rows_of(np.fromfile(tsq, RECORD), "490R")[100:103]
    np.delete(np.fromfile(tsq, "V40"), rows).tofile(tsq)
    stores, warned = check(block, "stream_gap", recipe)
    starts = stores["490R"].time[:: recipe["streams"]["490R"]["samples_per_packet"]]
    assert_allclose(starts[99:101], recipe["packet_99_and_100_s"], rtol=1e-12)
    assert warned == []


def test_sev_hours(tmp_path):
    files = sorted((FOLDER / "ecog_512ch_sev").glob("*.sev"))
    for file, other in zip(files, files[::-1], strict=True):
        shutil.copyfile(file, tmp_path / file.name)
        joined = file.read_bytes()[:40] + other.read_bytes()[40:]
        (tmp_path / f"{file.stem}-1h.sev").write_bytes(joined)
    stores, _ = check(tmp_path, "sev_hours", RECIPES["sev_hours"])
    assert_allclose(np.diff(stores["Wav5"].time), 1 / stores["Wav5"].attrs["sampling_rate"])
