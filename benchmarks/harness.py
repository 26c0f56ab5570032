"""Timing contenders, each in a fresh process, and checking that their numbers agree."""

import gc
import multiprocessing
import os
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from importlib import import_module
from operator import attrgetter

import numpy as np

ROUNDS = 3
"""How many turns each contender gets. `--rounds` sets it."""


@dataclass
class Measure:
    seconds: float
    peak_bytes: int
    """The process's greatest resident memory, imports included."""
    shape: tuple | None = None
    sample: np.ndarray | None = None


@dataclass
class Row:
    job: str
    ours: Measure
    peers: dict[str, Measure] = field(default_factory=dict)
    limit: Measure | None = None
    """A bare numpy read-and-cast of the same bytes."""
    at_least: float | None = None
    """How many times as fast as the fastest peer we mean to be."""
    most_bytes: float | None = None
    """The memory that we mean to stay under."""
    note: str = ""

    @property
    def ratio(self):
        return min(peer.seconds for peer in self.peers.values()) / self.ours.seconds

    @property
    def holds(self):
        fast = self.at_least is None or self.ratio >= self.at_least
        return fast and (self.most_bytes is None or self.ours.peak_bytes < self.most_bytes)


def peak_bytes(pid="self"):
    with open(f"/proc/{pid}/status") as status:
        return next(int(line.split()[1]) * 1024 for line in status if line.startswith("VmHWM"))


def load(modules):
    for name in modules:
        import_module(name)


def _run(work, repeats, imports):
    load(imports)
    warnings.simplefilter("ignore")
    best, result = float("inf"), None
    for _ in range(repeats):
        result = None
        gc.collect()  # A tree is a cycle of references.
        with tempfile.TemporaryDirectory() as cache:
            os.environ["XNEURO_CACHE_DIR"] = cache  # Every open is a first open.
            start = time.perf_counter()
            result = work()
            best = min(best, time.perf_counter() - start)
    measure = Measure(best, peak_bytes())
    if result is not None:
        values = np.asarray(result)
        places = np.random.default_rng(0).integers(0, values.size, 10_000)
        measure.shape, measure.sample = values.shape, values.flat[places]
    return measure


def measure(work, repeats=4, imports=()):
    """The best of some calls of `work`, which is picklable and imports what it needs itself.

    The first call pays for the imports, so the best is without them. Work that is called only
    once names its heavy `imports`.
    """
    os.sync()  # Writing the inputs to disk would take a core from whoever comes first.
    return in_new_process(_run, work, repeats, imports)


def in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def compare(job, ours, peers, *, limit=None, repeats=4, tolerance=1e-6, **row):
    """Measure us and each peer. All return the same array, to `tolerance` of its largest value."""
    # They take turns, so that a busy moment does not decide.
    contenders = [ours, *peers.values()]
    rounds = [[measure(work, repeats) for work in contenders] for _ in range(ROUNDS)]
    mine, *others = (min(own, key=attrgetter("seconds")) for own in zip(*rounds, strict=True))
    theirs = dict(zip(peers, others, strict=True))
    for name, peer in theirs.items():
        assert peer.shape == mine.shape, f"{job}: {name} gives {peer.shape}, not {mine.shape}"
        slack = tolerance * np.nanmax(np.abs(mine.sample))
        np.testing.assert_allclose(mine.sample, peer.sample, 0, slack, err_msg=f"{job}: {name}")
    return Row(job, mine, theirs, limit and measure(limit, repeats), **row)


def read_and_cast(path, stored, dtype, offset=0):
    """The limit for a binary format: its bytes read and cast, with no layout and no scale."""
    np.fromfile(path, stored, offset=offset).astype(dtype, copy=False)
