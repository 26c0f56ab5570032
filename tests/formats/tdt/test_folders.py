"""What opens, what the groups are called, and what the side files add."""

import io
import shutil
from datetime import timedelta

import fsspec
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import xneuro
from tests.formats.tdt.blocks import RATE, dataset, samples, tree
from tests.support.watching import Counted, data_warnings
from xneuro import DataWarning, FormatError
from xneuro.synthetic import tdt


def write(folder, value=0, hours=0, store="Wav1"):
    stores = [tdt.stream(store, samples(32, 2) + value, RATE, 16), tdt.onsets("PAB/", [0], value)]
    return tdt.write_block(folder, stores, tdt.START + timedelta(hours=hours))


def test_any_file_of_a_renamed_block_opens_it(tmp_path):
    whole = tree(write(tmp_path / "a")).load()
    block = (tmp_path / "a").rename(tmp_path / "b")
    for file in list(block.iterdir()):
        file.rename(file.with_name(file.name.upper()))
    (block / "._other.tsq").write_bytes(b"\0\5")
    for source in [block, *block.glob("[!.]*")]:
        assert xneuro.open_datatree(source).identical(whole)
    assert xr.open_dataset(block).identical(whole["Wav1"].to_dataset())
    (block / "video.avi").write_bytes(b"RIFF")
    assert tree(block / "video.avi").identical(whole)


def test_other_peoples_files_are_not_claimed(tmp_path):
    engine = xr.backends.list_engines()["tdt"]
    for name in ("a.tsq", "a.tev", "a_Ch1.sev", "a.tin", "a.tbk"):
        (tmp_path / name).write_bytes(b"something else" * 9)
    assert not any(map(engine.guess_can_open, [tmp_path, *tmp_path.iterdir()]))
    (tmp_path / "empty").mkdir()
    with pytest.raises(FormatError, match="no TSQ or SEV"):
        tree(tmp_path / "empty")


def test_a_tsq_alone_gives_what_it_holds(tmp_path):
    content = write(tmp_path / "a", 7).read_bytes()
    (tmp_path / "index.dat").write_bytes(content)
    for source in (io.BytesIO(content), tmp_path / "index.dat"):
        events = xneuro.open_dataset(source, group="PAB/")
        assert events.value.item() == 7
        assert events.attrs["start_time"] == tdt.START.isoformat()


def test_a_server_that_lists_nothing(tmp_path, web):
    tsq = write(tmp_path / "no-listing")
    assert tree(web.url(tsq)).identical(tree(tsq))


def test_several_blocks_in_one_folder(tmp_path):
    for value in (1, 2):
        shutil.copytree(write(tmp_path / f"b{value}", value).parent, tmp_path, dirs_exist_ok=True)
    with pytest.raises(FormatError, match="several TSQ"):
        tree(tmp_path)
    assert_array_equal(dataset(next(tmp_path.glob("*b2.tev"))).signal, samples(32, 2) + 2)
    next(tmp_path.glob("*b2.tev")).unlink()
    with pytest.warns(DataWarning, match="TEV file is missing"):
        dataset(next(tmp_path.glob("*b2.tsq")))


def test_a_tev_of_another_name_is_checked_against_the_index(tmp_path):
    tev = write(tmp_path).with_suffix(".tev").rename(tmp_path / "samples.tev")
    assert_array_equal(dataset(tev).signal, samples(32, 2))
    tev.write_bytes(b"\xff" + tev.read_bytes()[1:])
    with pytest.warns(DataWarning, match="another block"):
        dataset(tev)


def test_a_tank(tmp_path):
    write(tmp_path / "Block-1", 1, hours=18)
    write(tmp_path / "Block-10", 10, store="465A")
    (tmp_path / "figures").mkdir()
    tank = xneuro.open_datatree(tmp_path)
    assert list(tank) == ["Block-10", "Block-1"]
    assert "start_time" not in tank.attrs
    for name in tank:
        alone = tree(tmp_path / name)
        assert tank[name].attrs | tank.attrs == alone.attrs
        assert all(tank[name][store].dataset.identical(alone[store].dataset) for store in alone)
    assert tank["Block-1/Wav1"].attrs["start_time"] == "2024-01-03T03:30:00-05:00"
    assert dataset(tmp_path, "Block-10/PAB/").value.item() == 10
    assert list(tree(tmp_path, group="Block-10", groups=["465A", "PAB/"])) == ["_465A", "PAB_"]
    assert [list(block) for block in tree(tmp_path, groups="*/PAB_").values()] == [["PAB_"]] * 2
    with pytest.raises(ValueError, match="Block-10/_465A"):
        dataset(tmp_path)

    dataset(Counted.url(tmp_path), "Block-1/Wav1")
    assert sum(size for path, size in Counted.reads if "Block-10" in path) <= 80
    next(tmp_path.glob("Block-1/*.tsq")).unlink()
    with pytest.warns(DataWarning, match="no TSQ.*'Block-1' is left out"):
        assert list(tree(tmp_path)) == ["Block-10"]
    shutil.rmtree(tmp_path / "Block-1")
    assert_array_equal(dataset(tmp_path).signal, samples(32, 2) + 10)


def test_store_names(tmp_path):
    groups = {
        "Po0/": "Po0__2",
        "Po0\\": "Po0__3",
        "Po0_": "Po0_",
        "465A": "_465A",
        "../.": "x____",
        "/etc": "x_etc",
        "_/a*": "__a_",
        "µV": "µV__",
    }
    stores = [tdt.onsets(name, [0], value) for value, name in enumerate(groups)]
    tsq = tdt.write_block(tmp_path / "block", stores)
    for value, (name, group) in enumerate(groups.items()):
        assert dataset(tsq, name).value.item() == dataset(tsq, group).value.item() == value
        assert list(tree(tsq, groups=name)) == [group]
        assert dataset(tmp_path, f"block/{name}").attrs["store"] == name
    assert dataset(tsq, "x465A").attrs["store"] == "465A"
    store = tmp_path / "out" / "block.zarr"
    xneuro.convert(tsq, store)
    assert list(store.parent.iterdir()) == [store]
    assert xneuro.open_datatree(store).identical(tree(tsq))


def test_a_blocks_name_cannot_lead_out_of_a_store(tmp_path):
    memory, base = fsspec.filesystem("memory"), f"memory://{tmp_path.name}"
    for name in ("..", "..\\up"):
        tdt.write_block(tmp_path, [tdt.onsets("Tick", [0])])
        memory.pipe_file(f"{base}/{name}/a.tsq", next(tmp_path.glob("*.tsq")).read_bytes())
    assert set(tree(base)) == {"_", ".._up"}


def test_a_declared_store_without_records(tmp_path):
    tsq = tdt.write_block(tmp_path, [tdt.onsets("Tick", [0]), tdt.onsets("Cue/", [])])
    assert list(tree(tsq)) == ["Tick"]
    assert tree(tsq).attrs["empty_stores"] == ["Cue/"]
    with pytest.raises(FormatError, match="has no record"):
        dataset(tsq, "Cue/")


@pytest.mark.parametrize(
    ("date", "time", "start"),
    [
        ("01/02/2024", "9:30:01am", "2024-01-02T09:30:00-05:00"),
        ("02/01/2024", "20:15:00", "2024-01-02T20:15:00+05:45"),
        ("2024-01-03", "12:30:00am", "2024-01-03T00:30:00+10:00"),
        ("01/02/2024", "9:37:00am", "2024-01-02T14:30:00+00:00"),
        ("99/99/9999", "", "2024-01-02T14:30:00+00:00"),
    ],
)
def test_the_zone_comes_from_the_local_time(tmp_path, date, time, start):
    write(tmp_path).with_suffix(".tin").unlink()
    tdt.write_lines(tmp_path / "StoresListing.txt", [f"Date: {date}", f"Time: {time}"])
    assert tree(tmp_path).attrs["start_time"] == start


@pytest.mark.parametrize("pattern", ["*.tin", "*.Tbk", "StoresListing.txt", "Notes.txt"])
def test_a_bad_side_file_does_not_stop_the_read(tmp_path, pattern):
    write(tmp_path)
    (tmp_path / "Notes.txt").touch()
    file = next(tmp_path.glob(pattern))
    file.write_bytes(b"Note-1: never" if pattern == "Notes.txt" else b"\1\2\3")
    with data_warnings() as warned:
        assert_array_equal(dataset(tmp_path).signal, samples(32, 2))
    assert [file.name in text for text in warned] == [True]
