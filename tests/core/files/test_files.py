import io
import os
import pickle
import tarfile
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import fsspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.watching import Counted
from xneuro import FormatError
from xneuro.core.files import cache
from xneuro.core.files.cache import cached_scan
from xneuro.core.files.remote import without_secrets
from xneuro.core.files.sources import locate
from xneuro.core.files.text import decode_text, printable, unique_names

CONTENT = np.random.default_rng(0).bytes(2**21)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("files") / "data.bin"
    path.write_bytes(CONTENT)
    return path


def written(folder):
    folder.mkdir()
    (folder / "data.bin").write_bytes(CONTENT)
    return folder / "data.bin"


@given(st.lists(st.tuples(st.integers(0, 2**21 - 5000), st.integers(0, 5000)), max_size=12))
def test_ranges_in_any_order(path, ranges):
    starts, stops = [a for a, _ in ranges], [a + n for a, n in ranges]
    for source in (path, Counted.url(path), io.BytesIO(CONTENT)):
        file = locate(source).file
        assert file.read_ranges(starts, stops) == [CONTENT[a : a + n] for a, n in ranges]
        assert file.gather(starts, 7).tobytes() == b"".join(CONTENT[a : a + 7] for a in starts)


def test_neighbours_share_a_request(path):
    file = locate(Counted.url(path)).file
    file.gather([*range(0, 100_000, 1000), 2_000_000], 10)
    assert [size for _, size in Counted.reads] == [99_010, 10]


@pytest.mark.parametrize("span", [(-1, 4), (5, 4), (2**21 - 1, 2**21 + 1)])
def test_a_range_outside_the_file(path, span):
    with pytest.raises(FormatError, match=r"data\.bin"):
        locate(path).file.read(*span)


def test_as_a_stream(path):
    with locate(path).file.open() as stream:
        stream.seek(-5, io.SEEK_END)
        assert (stream.read(2), stream.read(), stream.read(1)) == (
            CONTENT[-5:-3],
            CONTENT[-3:],
            b"",
        )


def test_open_files_outlive_their_handles(path):
    with (
        path.open("rb") as plain,
        fsspec.open(Counted.url(path).replace("counted", "file")) as other,
    ):
        files = [locate(plain).file, locate(other).file]
    assert [pickle.loads(pickle.dumps(file)).read(3, 9) for file in files] == [CONTENT[3:9]] * 2


def test_text_mode_is_refused():
    with pytest.raises(TypeError, match="'rb'"):
        locate(io.StringIO("text"))


@pytest.mark.parametrize(
    ("fault", "error", "message"),
    [
        ("short", FormatError, "cut short"),
        ("no-ranges", FormatError, "simplecache"),
        ("failing", OSError, "503"),
    ],
)
def test_a_bad_response_is_never_data(web, tmp_path, fault, error, message):
    file = locate(web.url(written(tmp_path / fault)) + "?token=hush").file
    with pytest.raises(error, match=message) as raised:
        file.read(2**20, 2**20 + 10)
    assert "hush" not in str(raised.value)


def test_simplecache_serves_where_ranges_do_not(web, tmp_path):
    url = "simplecache::" + web.url(written(tmp_path / "no-ranges"))
    options = {"simplecache": {"cache_storage": str(tmp_path / "kept")}}
    assert locate(url, options).file.read(2**20, 2**20 + 10) == CONTENT[2**20 : 2**20 + 10]


def test_a_folder_that_lists_nothing_is_probed(web, tmp_path):
    folder = locate(web.url(written(tmp_path / "no-listing"))).folder
    assert [file.name for file in folder.files(["data.bin", "other.bin"])] == ["data.bin"]
    assert folder.find("data.bin").size == len(CONTENT)


def test_a_rewritten_object_is_noticed(s3):
    url = f"{s3.folder()}/data.bin"
    s3.fs.pipe_file(url, b"first")
    source = locate(url, s3.options)
    listed = source.folder.find("data.bin")
    listed.require_unchanged()
    assert listed.identity == source.file.identity
    s3.fs.call_s3("put_object", Bucket="lab", Key=url.removeprefix("s3://lab/"), Body=b"other")
    with pytest.raises(FormatError, match="changed"):
        listed.require_unchanged()
    assert locate(url, s3.options).folder.find("data.bin").identity != listed.identity


@pytest.mark.parametrize("name", ["../outside", "..\\outside", "/etc/passwd", "..", ""])
def test_a_name_never_leads_out_of_the_folder(web, tmp_path, name):
    (tmp_path / "outside").write_text("private")
    path = written(tmp_path / "no-listing")
    assert [locate(source).folder.find(name) for source in (path, web.url(path))] == [None, None]


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("https://ada:hush@host/a?hush and s3://key:hush@lab/b", "https://host/a and s3://lab/b"),
        ("s3://key:hu/sh@lab/b", "s3://lab/b"),
        ("http://host/rat 9/a.edf?sig=hush", "http://host/rat 9/a.edf"),
        ("http://host:80/a@b.mat is it? No", None),
        ("zip://a.set::/data/b@c.zip", None),
    ],
)
def test_without_secrets(text, shown):
    assert without_secrets(text) == (shown or text)


def test_an_archive_that_does_not_open_shows_no_credential(web, path):
    for name in (path, path.with_name("absent.zip")):
        url = web.url(name).replace("//", "//ada:hush@")
        with pytest.raises(OSError, match=name.name) as raised:
            locate(f"zip://a.set::{url}?token=hush")
        assert "hush" not in str(raised.value)


def test_a_failing_server_does_not_pass_for_a_missing_companion(web, tmp_path):
    folder = locate(web.url(written(tmp_path / "no-listing"))).folder
    with pytest.raises(OSError, match="503") as raised:
        folder.find("unavailable.set")
    assert not isinstance(raised.value, FileNotFoundError)


def test_a_query_tells_files_apart_but_a_new_signature_does_not(web, path):
    queries = ("id=1&X-Amz-Signature=a", "id=1&X-Amz-Signature=b", "id=2&X-Amz-Signature=a")
    first, again, other = (locate(f"{web.url(path)}?{query}").file.identity for query in queries)
    assert first == again != other


def test_threads_do_not_mix_the_bytes_of_a_tar(path, tmp_path):
    with tarfile.open(tmp_path / "a.tar", "w") as archive:
        archive.add(path, "data.bin")
    file = locate(f"tar://data.bin::{tmp_path / 'a.tar'}").file
    with ThreadPoolExecutor(8) as pool:
        parts = pool.map(lambda at: file.read(at, at + 2**13), range(0, len(CONTENT), 2**13))
    assert b"".join(parts) == CONTENT


def scanned(path, value=1, kind="test"):
    return int(cached_scan(kind, [locate(path).file], lambda: {"n": np.array(value)})["n"])


class TestCache:
    def test_serves_until_the_file_changes(self, tmp_path, cache_folder):
        path = written(tmp_path / "data")
        assert (scanned(path, 1), scanned(path, 2)) == (1, 1)
        path.write_bytes(CONTENT + b"more")
        assert scanned(path, 3) == 3
        assert list(path.parent.iterdir()) == [path]

    @pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[::-1]])
    def test_a_broken_entry_costs_a_rescan(self, path, cache_folder, damage):
        scanned(path, 1)
        (entry,) = cache_folder.iterdir()
        entry.write_bytes(damage(entry.read_bytes()))
        assert (scanned(path, 2), scanned(path, 3)) == (2, 2)

    def test_a_pickle_is_never_loaded(self, path, cache_folder):
        scanned(path, 1)
        np.savez(next(cache_folder.iterdir()), _names=["n"], n=np.array(5, object))
        assert scanned(path, 2) == 2

    def test_an_unwritable_cache_costs_a_rescan(self, path, cache_folder):
        cache_folder.write_text("a file where the folder should be")
        assert (scanned(path, 1), scanned(path, 2)) == (1, 2)

    def test_another_version_or_edited_code_scans_again(
        self, path, cache_folder, tmp_path, monkeypatch
    ):
        monkeypatch.setattr(cache, "_code_version", cache._code_version.__wrapped__)
        monkeypatch.setattr(cache, "PACKAGE_FOLDER", tmp_path)
        (tmp_path / "scan.py").write_text("old")
        assert (scanned(path, 1), scanned(path, 2)) == (1, 1)
        (tmp_path / "scan.py").write_text("corrected")
        assert scanned(path, 3) == 3
        monkeypatch.setattr(cache, "running_release", lambda: "99.0")
        assert (scanned(path, 4), scanned(path, 5)) == (4, 4)

    def test_the_entries_unused_for_longest_make_room(self, path, cache_folder, monkeypatch):
        for age, kind in enumerate(["unused", "used"], 1):
            scanned(path, 1, kind)
            entry = cache._entry_path(kind, [locate(path).file])
            os.utime(entry, (1e9 - age, 1e9 - age))
        foreign = cache_folder / "results.npz"
        foreign.write_bytes(CONTENT)
        os.utime(foreign, (0, 0))
        monkeypatch.setattr(cache, "KEPT_BYTES", 2 * entry.stat().st_size)
        assert (scanned(path, 2, "used"), scanned(path, 2, "new")) == (1, 2)
        assert [scanned(path, 3, kind) for kind in ("used", "new", "unused")] == [1, 2, 3]
        assert len(list(cache_folder.iterdir())) == 3
        assert foreign.exists()

    def test_several_processes_at_once(self, path, cache_folder):
        with ProcessPoolExecutor(3, get_context("spawn")) as pool:
            assert list(pool.map(scanned, [path] * 9)) == [1] * 9
        assert (len(list(cache_folder.iterdir())), scanned(path, 2)) == (1, 1)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_decode_text(encoding):
    assert decode_text("gain 5 µV\r\n".encode(encoding)) == "gain 5 µV\r\n"


def test_unique_names():
    assert unique_names(["a", "b", "a", "a-0"]) == ["a-1", "b", "a-2", "a-0"]


def test_printable():
    assert printable("µV \x1b[2J\u202e") == "µV \\x1b[2J\\u202e"
