"""Servers that fail for a moment, and the quirks of the cloud libraries."""

import time
import zipfile
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from xarray.testing import assert_identical

import xneuro
from tests.support.clouds import Azure, Google
from xneuro.core.files import remote
from xneuro.core.files.sources import locate
from xneuro.synthetic import tdt

CONTENT = np.random.default_rng(0).bytes(5000)
TRIES = len(remote.RETRY_DELAYS) + 1


@pytest.fixture
def url(web, tmp_path):
    (tmp_path / "data.bin").write_bytes(CONTENT)
    return web.url(tmp_path / "data.bin")


@pytest.fixture
def fail(web, monkeypatch):
    """Makes the server fail the first `times` requests for each path. Returns their counts."""

    def set_fault(fault, times=10**6, where=lambda path: True):
        seen = Counter()

        def fault_of(method, path):
            seen[method, path] += 1
            return fault if where(path) and seen[method, path] <= times else None

        monkeypatch.setattr(web, "fault", fault_of)
        return seen

    return set_fault


@pytest.fixture
def pauses(monkeypatch):
    """The pauses between tries, which pass on a simulated clock."""
    taken = []
    clock = SimpleNamespace(sleep=taken.append, monotonic=lambda: time.monotonic() + sum(taken))
    monkeypatch.setattr(remote, "time", clock)
    return taken


@pytest.mark.parametrize("fault", [408, 429, 500, 502, 503, 504, "drop", "cut", "short"])
def test_a_passing_fault_changes_nothing(url, fail, pauses, fault):
    fail(fault, times=3)
    source = locate(url)
    assert [file.name for file in source.folder.files()] == ["data.bin"]
    fail(fault, times=3)
    assert source.file.read(100, 4000) == CONTENT[100:4000]
    assert pauses


@pytest.mark.parametrize("fault", [503, "cut"])
def test_retries_slow_down_and_end(url, fail, pauses, fault):
    file = locate(url + "?token=hush").file
    seen = fail(fault)
    with pytest.raises(OSError, match=r"data\.bin.*Try again later") as raised:
        file.read(0, 100)
    assert "hush" not in str(raised.value)
    assert seen.total() == TRIES
    assert pauses == sorted(pauses)
    assert pauses[-1] > 10 * pauses[0]


def test_retry_after_is_obeyed_up_to_a_bound(url, fail, pauses, monkeypatch):
    file = locate(url).file
    monkeypatch.setattr(remote, "_RETRY_SECONDS", 20)
    fail(429)
    with pytest.raises(OSError, match="429"):
        file.read(0, 100)
    assert pauses == [7, 7]


@pytest.mark.parametrize(("status", "error"), [(403, PermissionError), (404, FileNotFoundError)])
def test_a_refusal_is_not_retried(url, fail, status, error):
    file = locate(url).file
    seen = fail(status)
    with pytest.raises(error):
        file.read(0, 100)
    assert seen.total() == 1


def test_an_archive_on_a_failing_server(web, tmp_path, fail):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("data.bin", CONTENT)
    fail(503, times=2)
    assert locate(f"zip://data.bin::{web.url(tmp_path / 'a.zip')}").file.read_all() == CONTENT


@pytest.fixture
def sev(tmp_path):
    """The first of four SEV files, which hold one channel each."""
    samples = np.arange(400, dtype="f4").reshape(100, 4)
    return tdt.write_sevs(tmp_path / "rat", "Wav1", samples)[0]


def is_folder(path):
    return path.endswith("/")


@pytest.mark.parametrize("fault", [503, "cut", "drop"])
def test_a_failed_listing_never_opens_fewer_channels(web, sev, fail, fault):
    fail(fault, times=2, where=is_folder)
    assert_identical(xneuro.open_dataset(web.url(sev)), xneuro.open_dataset(sev))
    assert xneuro.open_dataset(sev).sizes["channel"] == 4
    fail(fault, where=is_folder)
    with pytest.raises(OSError, match="keeps failing"):
        xneuro.open_dataset(web.url(sev))


@pytest.mark.parametrize("status", [403, 404, 405, 501])
def test_a_refused_listing_warns_that_channels_may_be_missing(web, sev, fail, status):
    fail(status, where=is_folder)
    with pytest.warns(xneuro.DataWarning) as warnings:
        assert xneuro.open_dataset(web.url(sev)).sizes["channel"] == 1
    assert "cannot be listed" in str(warnings[0].message)


def test_a_store_is_read_from_a_failing_server(web, tmp_path, fail):
    wanted = xr.Dataset({"values": (("row", "column"), np.arange(20).reshape(10, 2))})
    xneuro.to_zarr(wanted, tmp_path / "a.zarr")
    for fault in (503, "cut", "drop"):
        fail(fault, times=2)
        assert_identical(xneuro.open_dataset(web.url(tmp_path / "a.zarr")), wanted)


def test_a_change_on_azure_is_noticed_after_a_listing():
    url = f"{Azure.folder()}/data.bin"
    Azure.upload(url, b"first")
    listed = locate(url).folder.find("data.bin")
    Azure.upload(url, b"other")
    with pytest.raises(xneuro.FormatError, match="changed"):
        listed.require_unchanged()

    listed = locate(url).folder.find("data.bin")
    Azure.upload(url, b"third")
    assert locate(url).file.identity != listed.identity


def test_google_without_the_right_to_list():
    folder = Google.folder()
    Google.upload(f"{folder}/data.bin", b"data")
    Google.upload(f"{folder}/data.set", b"header")
    assert locate(f"{folder}/data.bin").folder.find("data.set").read_all() == b"header"
    with pytest.raises(PermissionError, match="Forbidden"):
        locate(f"{folder}/absent.bin")


def test_a_store_opens_on_s3_without_the_right_to_list(s3, monkeypatch):
    from s3fs import S3FileSystem

    wanted = xr.Dataset({"values": ("row", np.arange(10))})
    store = f"{s3.folder()}/a.zarr"
    xneuro.to_zarr(wanted, store, storage_options=s3.options)
    call_s3 = S3FileSystem._call_s3

    async def deny(*args, **kwargs):
        raise PermissionError("Access Denied")

    async def only_get(fs, method, *args, **kwargs):
        if method.startswith("list"):
            await deny()
        try:
            return await call_s3(fs, method, *args, **kwargs)
        except FileNotFoundError:
            await deny()  # S3 does not tell such a user which objects exist.

    monkeypatch.setattr(S3FileSystem, "_call_s3", only_get)
    monkeypatch.setattr(S3FileSystem, "_lsdir", deny)
    assert_identical(xneuro.open_dataset(store, storage_options=s3.options), wanted)
