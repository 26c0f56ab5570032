"""A job as the default call, and beside it with `chunks=None`."""

from functools import partial
from operator import attrgetter

import numpy as np

from benchmarks import harness
from benchmarks.harness import Row, compare, measure


def compare_both_calls(job, ours, peers, **options):
    """Two rows with the same peers. `ours` must pass its keywords on to xneuro's opener."""
    default = compare(job, ours, peers, **options)
    repeats = options.get("repeats", 4)
    rounds = [measure(partial(ours, chunks=None), repeats) for _ in range(harness.ROUNDS)]
    without_dask = min(rounds, key=attrgetter("seconds"))
    np.testing.assert_array_equal(without_dask.sample, default.ours.sample, err_msg=job)
    return default, Row(f"{job}, `chunks=None`", without_dask, default.peers, default.limit)
