"""Sequential round trips to S3 and to a web server, with 30 ms added to each request."""

import contextlib
import io
import logging
import os
from dataclasses import dataclass
from functools import partial

import numpy as np

from benchmarks.harness import Row, measure
from benchmarks.slow_proxy import HOST, serving, slow_proxy

DELAY = 0.03
LONG_DELAY = 1.5
"""The test server needs CPU time for each request, so at 30 ms it answers the first of many
parallel requests before the last has arrived. They then count as sequential. With this delay,
only the requests that really wait for each other count."""
IMPORTS = ("s3fs", "aiohttp", "h5py", "dask.array", "xneuro.jobs.convert", "xneuro.store.opening")


@dataclass
class Job:
    name: str
    work: partial


def write_edfs(folder, count, seconds=60):
    """Small EDF files of four channels."""
    from xneuro.synthetic.edf import Signal, write_edf

    folder.mkdir(parents=True)
    rng = np.random.default_rng(0)
    for number in range(count):
        signals = [Signal.of(f"C{n}", rng.normal(0, 50, 256 * seconds)) for n in range(4)]
        write_edf(folder / f"night{number}.edf", signals, records=seconds)
    return folder


def write_inputs(folder):
    import xarray as xr

    import xneuro
    from xneuro.synthetic import axona_trial, eeglab, rcs_session, tdt

    rng = np.random.default_rng(0)
    axona_trial(folder / "axona", "rat", seconds=60)
    rcs_session(folder / "rcs", seconds=60)
    samples = rng.normal(size=(50_000, 32)).astype("f4")
    eeglab.write_set(folder / "v73.set", samples, 500, storage="embedded", version="7.3")
    tdt.write_sevs(folder / "block/tank_block", "RSn1", rng.normal(size=(30_000, 64)).astype("f4"))
    write_edfs(folder / "edfs", 6)
    xneuro.convert(write_edfs(folder / "long", 1, 7200) / "night0.edf", folder / "night.zarr")
    group = xneuro.open_dataset(folder / "edfs/night0.edf").isel(time=slice(100))
    groups = xr.DataTree.from_dict({f"group{number}": group for number in range(60)})
    xneuro.to_zarr(groups, folder / "groups.zarr")


def open_group(url, options, group=None):
    import xneuro

    xneuro.open_dataset(url, group=group, storage_options=options)


def open_tree(url, options):
    import xneuro

    xneuro.open_datatree(url, storage_options=options)


def read_signal(url, options):
    import xneuro

    xneuro.open_dataset(url, storage_options=options).signal.load()


def run_command(*arguments):
    from xneuro.cli import main

    with contextlib.redirect_stdout(io.StringIO()):
        assert not main([str(argument) for argument in arguments])


def list_jobs(folder, options, web_url, output):
    device = next(folder.glob("rcs/**/RawDataTD.json")).parent.relative_to(folder).as_posix()
    trial = "s3://lab/axona/rat.set"
    night = "s3://lab/night.zarr"
    flags = [f"--storage-option={name}={value}" for name, value in options.items()]
    convert = partial(run_command, "convert", "s3://lab/edfs", f"s3://lab/{output}", *flags)
    return [
        Job("Open one Axona group", partial(open_group, trial, options, "eeg")),
        Job("Open one RC+S group", partial(open_group, f"s3://lab/{device}", options)),
        Job("Open a MAT v7.3 file", partial(open_group, "s3://lab/v73.set", options)),
        Job("Open 64 SEV files over HTTP", partial(open_group, f"{web_url}/block", None)),
        Job("Open an Axona trial as a tree", partial(open_tree, trial, options)),
        Job("Open a store of 60 groups", partial(open_tree, "s3://lab/groups.zarr", options)),
        Job("Open and read an EDF's store", partial(read_signal, night, options)),
        Job("Convert 6 small EDFs, S3 to S3", convert),
    ]


def s3_options(url):
    return {"endpoint_url": url, "key": "dummy", "secret": "dummy"}


@contextlib.contextmanager
def slow_servers(folder, delay):
    """Serve `folder` as the S3 bucket `lab` and on the web. Gives the proxy of each."""
    import s3fs
    from moto.server import ThreadedMotoServer

    from tests.support.servers import Web, _Handler

    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    with contextlib.ExitStack() as stack:
        moto = ThreadedMotoServer(HOST, 0, verbose=False)
        moto.start()
        stack.callback(moto.stop)
        s3_port = moto.get_host_and_port()[1]
        fs = s3fs.S3FileSystem(**s3_options(f"http://{HOST}:{s3_port}"))
        fs.call_s3("create_bucket", Bucket="lab")
        paths = [path for path in folder.rglob("*") if path.is_file()]
        fs.pipe({f"lab/{path.relative_to(folder).as_posix()}": path.read_bytes() for path in paths})

        web_port = stack.enter_context(serving(partial(_Handler, Web(folder))))
        yield [stack.enter_context(slow_proxy(port, delay)) for port in (s3_port, web_port)]


def run_job(job, proxies, delay):
    """The job's time and memory, its sequential round trips, and its requests."""
    for proxy in proxies:
        proxy.delay = delay
        proxy.requests.clear()
    result = measure(job.work, repeats=1, imports=IMPORTS)
    round_trips = sum(proxy.count_round_trips() for proxy in proxies)
    return result, round_trips, sum(len(proxy.requests) for proxy in proxies)


def run(folder, scale):
    write_inputs(folder)
    with slow_servers(folder, DELAY) as proxies:
        s3, web = proxies
        jobs = list_jobs(folder, s3_options(s3.url), web.url, "out")
        repeated_jobs = list_jobs(folder, s3_options(s3.url), web.url, "again")
        for job, repeated in zip(jobs, repeated_jobs, strict=True):
            result, seen, requests = run_job(job, proxies, DELAY)
            _, needed, _ = run_job(repeated, proxies, LONG_DELAY)
            note = f"{needed} sequential round trips, {seen} at 30 ms; {requests} requests"
            yield Row(job.name, result, note=note)
