"""How long a new process takes to import us and to answer `xneuro info`; a remote window's cost."""

import subprocess
import sys
import time
from functools import partial

import numpy as np

from benchmarks import harness
from benchmarks.harness import Measure, Row, measure

REPORT = "; from benchmarks.harness import peak_bytes; print(peak_bytes())"


def time_programs(programs):
    """The best time of each program in a new process. They take turns, as in `compare`."""
    best = dict.fromkeys(programs, float("inf"))
    for _ in range(4 * harness.ROUNDS):
        for name, program in programs.items():
            start = time.perf_counter()
            subprocess.run([sys.executable, "-c", program], check=True, capture_output=True)
            best[name] = min(best[name], time.perf_counter() - start)

    measures = {}
    for name, program in programs.items():
        output = subprocess.check_output([sys.executable, "-c", program + REPORT])
        measures[name] = Measure(best[name], int(output.split()[-1]))
    return measures


def counted_window(path):
    """The requests and bytes of opening a remote file, and then of 30 s of it."""
    import xneuro
    from tests.support.watching import Counted

    night = xneuro.open_dataset(Counted.url(path))
    opening = len(Counted.reads), Counted.bytes_read()
    Counted.reset()
    night.signal.sel(time=slice(600, 629.999)).load()
    return (*opening, len(Counted.reads), Counted.bytes_read())


def run(folder, scale):
    import edfio

    path, values = folder / "night.edf", np.random.default_rng(0).normal(size=256 * 3600)
    edfio.Edf([edfio.EdfSignal(values, 256, label=f"C{n}") for n in range(20)]).write(path)
    peers = ("xarray", "mne.io", "neo")
    programs = {name: f"import {name}" for name in ("xneuro", *peers)}
    programs["info"] = f"from xneuro.cli import main; main(['info', {str(path)!r}])"
    programs["MNE"] = f"import mne; print(mne.io.read_raw_edf({str(path)!r}).info)"
    times = time_programs(programs)
    yield Row("`import xneuro`", times["xneuro"], {name: times[name] for name in peers})
    extra = times["info"].seconds - times["xarray"].seconds
    note = f"{extra:.2f} s more than importing xarray"
    job = "`xneuro info` on an EDF, new process"
    yield Row(job, times["info"], {"MNE": times["MNE"]}, note=note)

    opens, header, reads, size = counted_window(path)
    note = (
        f"{opens} range requests and {header / 1e3:.0f} kB to open; {reads} and "
        f"{size / 1e3:.0f} kB for a window of {30 * 256 * 20 * 2 / 1e3:.0f} kB"
    )
    job = "Remote EDF, open and read 30 s, with no latency"
    yield Row(job, measure(partial(counted_window, path)), note=note)
