"""Make large inputs, run xneuro and its peers on them, and print a Markdown table."""

import argparse
import os
import platform
import sys
import tempfile
from importlib import import_module
from pathlib import Path

from benchmarks import harness

SUITES = sorted(path.stem[6:] for path in Path(__file__).parent.glob("bench_*.py"))


def cell(measure):
    seconds = measure.seconds
    time = f"{seconds:.3g} s" if seconds >= 0.1 else f"{seconds * 1000:.3g} ms"
    return f"{time}, {measure.peak_bytes / 1e6:.0f} MB"


def line(row):
    cells = [
        f"{row.job} ({row.note})" if row.note else row.job,
        cell(row.ours),
        "; ".join(f"{name} {cell(peer)}" for name, peer in row.peers.items()),
        f"{row.ratio:.3g}x" if row.peers else "",
        f"{row.ours.seconds / row.limit.seconds:.2g}" if row.limit else "",
    ]
    return f"| {' | '.join(cells)} |"


def describe_miss(row):
    goals = []
    if row.at_least:
        goals.append(f"{row.at_least:g} times as fast as the fastest peer")
    if row.most_bytes:
        goals.append(f"under {row.most_bytes / 1e6:.0f} MB")
    return f"Missed: {row.job} should be {' and '.join(goals)}."


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"some of: {', '.join(SUITES)}")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the inputs' sizes")
    parser.add_argument("--folder", help="where to make the inputs")
    parser.add_argument("--rounds", type=int, default=3, help="turns for each contender")
    options = parser.parse_args()
    harness.ROUNDS = options.rounds
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    print("| job | xneuro | peers | speed-up | time / limit |\n|---|---|---|---|---|")
    missed = 0
    for suite in options.suites or SUITES:
        with tempfile.TemporaryDirectory(dir=options.folder) as folder:
            for row in import_module(f"benchmarks.bench_{suite}").run(Path(folder), options.scale):
                print(line(row), flush=True)
                if not row.holds:
                    missed += 1
                    print(describe_miss(row), file=sys.stderr)
    return int(missed > 0)


if __name__ == "__main__":
    raise SystemExit(main())
