"""From S3 through a cluster to S3, with real worker processes and a real S3 protocol."""

import os
import pickle
import signal
import time
from functools import partial

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client
from xarray.testing import assert_identical

import xneuro
from tests.support.servers import local_cluster
from tests.support.watching import Counted, nothing_computed
from xneuro.synthetic import axona, axona_trial


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    return axona_trial(tmp_path_factory.mktemp("cloud"), "rat", seconds=20)


def filtered(source, **options):
    lfp = xneuro.open_dataset(source, group="egf", chunks={"time": 12_000}, **options)
    return xneuro.resample(xneuro.bandpass(lfp, 4, 200), 600)


def test_s3_to_filter_to_s3_equals_the_local_result(trial, s3, cluster):
    source, store = f"{s3.upload(trial.parent)}/rat.set", f"{s3.folder()}/out.zarr"
    with dask.config.set(scheduler=cluster):
        xneuro.to_zarr(
            filtered(source, storage_options=s3.options), store, storage_options=s3.options
        )
        back = xneuro.open_dataset(store, storage_options=s3.options).compute()
    assert_identical(back, filtered(trial).compute())
    plain = xr.open_zarr(store, storage_options=s3.options)
    np.testing.assert_array_equal(plain.signal, back.signal)
    stored = b"".join(s3.fs.cat(store, recursive=True, on_error="omit").values())
    assert b"bandpass" in stored
    assert b"dummy-" not in stored


def die_once(block, flag):
    try:
        flag.touch(exist_ok=False)
    except FileExistsError:
        return block
    time.sleep(0.2)
    return os.kill(os.getpid(), signal.SIGKILL)


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_worker_killed_in_mid_run_changes_nothing(trial, tmp_path, small_shards):
    wanted = filtered(trial).isel(time=slice(0, 1200))
    values = wanted.signal.data.map_blocks(
        partial(die_once, flag=tmp_path / "died"), meta=wanted.signal.data
    )
    with local_cluster() as workers, Client(workers):
        xneuro.to_zarr(wanted.copy(data={"signal": values}), tmp_path / "a.zarr")
    assert (tmp_path / "died").exists()
    assert_identical(xneuro.open_dataset(tmp_path / "a.zarr"), wanted)


def test_a_tree_converts_from_s3_to_s3(trial, s3):
    store = f"{s3.folder()}/out.zarr"
    options = {"storage_options": s3.options, "groups": ["eeg", "tetrode_1"]}
    xneuro.convert(f"{s3.upload(trial.parent)}/rat.set", store, **options)
    wanted = xneuro.open_datatree(trial, groups=options["groups"])
    assert_identical(xneuro.open_datatree(store, storage_options=s3.options), wanted)


@pytest.mark.parametrize("name", ["listed.zarr", "no-listing.zarr"])
def test_a_store_opens_over_http(trial, tmp_path, web, name):
    xneuro.convert(trial, tmp_path / name, group="eeg")
    assert_identical(*map(xneuro.open_dataset, (web.url(tmp_path / name), tmp_path / name)))


def test_a_login_in_a_url_reaches_no_message_or_attribute(trial, web):
    url = web.url(trial).replace("://", "://ada:hush@")
    lfp = xneuro.open_dataset(f"{url}?token=hush", group="eeg")
    assert "hush" not in f"{lfp.attrs} {lfp.encoding} {lfp.signal.data.name}"
    with pytest.raises(FileNotFoundError) as raised:
        xneuro.open_dataset(f"{url}.absent?token=hush")
    assert "hush" not in str(raised.value)


def test_opening_a_trial_takes_one_listing(trial):
    xneuro.open_datatree(Counted.url(trial))
    assert len(Counted.listings) == 1


def test_a_terabyte_has_a_small_graph(tmp_path):
    axona.write_set(tmp_path / "long.set")
    packets = 10**12 // 432
    with (tmp_path / "long.bin").open("wb") as file:
        for place in (0, packets - 1):
            file.seek(432 * place)
            file.write(axona.bin_packets(np.zeros((3, 64)), np.array([place])).tobytes())
    with nothing_computed():
        raw = xneuro.open_dataset(tmp_path / "long.bin")
        second = raw.sel(time=slice(100_000, 100_001))
    (tmp_path / "long.bin").unlink()
    assert len(pickle.dumps(raw.signal.data)) < 20 * raw.signal.data.npartitions
    assert (second.sizes["time"], second.signal.data.npartitions) == (48001, 1)


def test_open_mfdataset_joins_along_time(tmp_path):
    paths = [axona_trial(tmp_path, f"rat{n}", seconds=2, seed=n) for n in range(2)]
    axona.write_set(paths[1], trial_time="09:31:00")

    def on_one_clock(dataset):
        since = np.datetime64(dataset.start_time) - np.datetime64("2024-01-02T09:30:00")
        return dataset.assign_coords(time=dataset.time + since / np.timedelta64(1, "s"))

    options = {"data_vars": "minimal", "coords": "minimal", "compat": "override"}
    joined = xr.open_mfdataset(
        paths, engine="axona", group="eeg", preprocess=on_one_clock, **options
    )
    assert xneuro.find_gaps(joined).missing_samples.values.tolist() == [58 * 250]
    np.testing.assert_array_equal(
        joined.signal[500:], xneuro.open_dataset(paths[1], group="eeg").signal
    )
