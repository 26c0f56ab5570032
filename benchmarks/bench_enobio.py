"""`.easy` beside pandas and polars, and `.nedf` beside MNE."""

from dataclasses import replace
from functools import partial
from importlib.util import find_spec

import numpy as np

from benchmarks.both_calls import compare_both_calls
from benchmarks.harness import Row

CHANNELS = 20


def ours(path, **options):
    import xneuro

    return xneuro.open_dataset(path, **options).signal.values


def with_pandas(path):
    import pandas as pd

    return pd.read_csv(path, sep="\t", header=None).iloc[:, :CHANNELS].to_numpy("float64")


def with_polars(path):
    import polars as pl

    table = pl.read_csv(path, separator="\t", has_header=False)
    return table[:, :CHANNELS].cast(pl.Float64).to_numpy()


def with_mne(path):
    import mne

    return mne.io.read_raw_nedf(path, verbose="error").get_data("eeg").T


def run(folder, scale):
    from xneuro.synthetic import enobio

    rng = np.random.default_rng(0)
    table = enobio.easy_table(rng.integers(-(3 * 10**7), 3 * 10**7, (50_000, CHANNELS)))
    with open(folder / "long.easy", "wb") as file:
        for _ in range(max(round(20 * scale), 1)):
            file.write(enobio.write_easy(folder / "piece", table).read_bytes())
            table[:, -1] += 2 * len(table)
    path = folder / "long.easy"
    peers = {"pandas": partial(with_pandas, path)}
    if find_spec("polars"):
        peers["polars"] = partial(with_polars, path)
    default, without_dask = compare_both_calls(
        "`.easy`, 20 channels, whole", partial(ours, path), peers, tolerance=0, at_least=1
    )
    for row in (default, without_dask):
        yield replace(row, peers={"pandas": row.peers["pandas"]})
    if "polars" in peers:
        yield Row(
            "The default call, beside polars", default.ours, {"polars": default.peers["polars"]}
        )

    path = folder / "decimals.easy"
    samples = rng.integers(-(3 * 10**7), 3 * 10**7, (max(round(400_000 * scale), 1000), CHANNELS))
    np.savetxt(path, enobio.easy_table(samples), "%.1f", "\t")
    yield from compare_both_calls(
        "`.easy` saved again with decimals, whole",
        partial(ours, path),
        {"pandas": partial(with_pandas, path)},
        tolerance=0,
        at_least=0.5,
    )

    if not find_spec("defusedxml"):  # MNE reads the header with it.
        return
    counts = rng.integers(-(2**22), 2**22, (5 * round(200_000 * scale), 32))
    moving = np.zeros((len(counts) // 5, 3))
    path = enobio.write_nedf(folder / "long.nedf", counts, accelerometer=moving)
    yield from compare_both_calls(
        "`.nedf`, 32 channels, whole",
        partial(ours, path, units="V"),
        {"MNE": partial(with_mne, path)},
    )
