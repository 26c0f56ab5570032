"""Converting and filtering 1 GB and 10 GB: memory for each process, growth, and two workers."""

import shutil
import time
from functools import partial

import numpy as np

from benchmarks.harness import Measure, Row, in_new_process, load, measure, peak_bytes


def convert(source, store):
    import xneuro

    xneuro.convert(source, store, overwrite=True)


def filter_and_store(source, store):
    import xneuro

    xneuro.to_zarr(xneuro.bandpass(xneuro.open_dataset(source), 300, 6000), store, overwrite=True)


def plain_xarray_convert(source, store):
    import xarray as xr

    xr.open_dataset(source, engine="axona", chunks={}).to_zarr(store, mode="w")


def on_workers(cluster_options, work, imports):
    """Seconds without the cluster's start, and the memory of its largest process."""
    from distributed import Client

    from xneuro.cli.cluster import local_cluster

    with local_cluster(**cluster_options) as cluster, Client(cluster) as client:
        load(imports)
        client.run(load, imports)
        start = time.perf_counter()
        work()
        seconds = time.perf_counter() - start
        return Measure(seconds, max(peak_bytes(), *client.run(peak_bytes).values()))


def write_bin(path, size):
    """Noise with the spectrum, and so the compressibility, of a wideband recording."""
    from scipy.signal import lfilter

    from xneuro.synthetic import axona

    axona.write_set(path.with_suffix(".set"), **{f"gain_ch_{n}": 5000 for n in range(64)})
    noise = np.random.default_rng(0).normal(0, 150, (144_000, 64))
    packets = axona.bin_packets(np.rint(lfilter([1], [1, -0.98], noise, axis=0)))
    with path.open("wb") as file:
        for _ in range(max(round(size / packets.nbytes), 1)):
            packets.tofile(file)
            packets.view("<u4")[:, 1] += len(packets)


def size_of(store):
    return sum(file.stat().st_size for file in store.rglob("*") if file.is_file())


def run(folder, scale):
    source, store, first = folder / "raw.bin", folder / "out.zarr", {}
    for gigabytes in (scale, 10 * scale):
        write_bin(source, gigabytes * 1e9)
        for name, job in (("Convert", convert), ("Band-pass and store", filter_and_store)):
            work = partial(job, source, store)
            imports = ["xneuro.jobs.convert", *(() if job is convert else ["xneuro.ops.bandpass"])]
            ours = measure(work, 1, imports)
            row = Row(f"{name} {gigabytes:g} GB of `.bin`", ours, most_bytes=1e9)
            row.note = f"store is {size_of(store) / source.stat().st_size:.2f} of the source"
            shutil.rmtree(store)
            if name in first:
                row.note += f"; {row.ours.seconds / first[name]:.1f} times the time of a tenth"
                yield row
                continue
            first[name] = row.ours.seconds
            if job is convert:
                row.peers["xarray's `to_zarr`"] = measure(
                    partial(plain_xarray_convert, source, store), 1, imports
                )
                row.note += f", xarray's {size_of(store) / source.stat().st_size:.2f}"
                shutil.rmtree(store)
            yield row
            runs = []
            for options in ({"workers": 2}, {"workers": 1}, {"workers": 2, "environment": {}}):
                runs.append(in_new_process(on_workers, options, work, imports))
                shutil.rmtree(store)
            two, one, default = runs
            yield Row(f"{row.job} on two workers", two, {"one worker": one}, most_bytes=1e9)
            yield Row("The same, beside dask's own memory setting", two, {"default": default})
