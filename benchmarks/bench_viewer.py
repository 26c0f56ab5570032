"""One page of the viewer: its answer in Python, and the time from a key to the drawn page."""

import statistics
import time
from functools import cache, partial

import numpy as np

from benchmarks.harness import Measure, Row, in_new_process, measure, peak_bytes

GOAL_SECONDS = 0.1
COLUMNS = 1600

# Press the key for the next page, and wait for the first frame after it has been drawn.
TURN_PAGE = """
const done = arguments[0];
const root = document.querySelector(".xneuro-viewer");
const start = performance.now();
root.dispatchEvent(new KeyboardEvent("keydown", {key: "ArrowRight"}));
new MutationObserver((_, observer) => {
  observer.disconnect();
  requestAnimationFrame(() => done((performance.now() - start) / 1000));
}).observe(root, {attributeFilter: ["aria-busy"]});
"""


@cache
def open_contents(path):
    from xneuro.viewer.contents import find_contents

    return find_contents(open_tree(path))


def answer_page(path, start, seconds):
    from xneuro.viewer.answers import answer

    contents = open_contents(path)
    count = sum(len(signal.labels) for signal in contents.signals)
    view = {"start": start, "stop": start + seconds, "columns": COLUMNS, "traces": [*range(count)]}
    assert b'"errors": []' in answer(contents, {"ask": "view", **view})


def plot_page(path, start, seconds):
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    figure = open_tree(path).neuro.plot(start=start, stop=start + seconds)
    figure.canvas.draw()
    pyplot.close(figure)


@cache
def open_tree(path):
    import xneuro

    return xneuro.open_datatree(path, chunks=None)


def turn_pages(path, start, seconds):
    """The median of some page turns in Chromium. The memory is the server's."""
    from tests.support.browser import open_browser, wait_until_drawn
    from xneuro.viewer.server import serve

    with open_browser() as browser, serve(open_contents(path)) as url:
        browser.get(f"{url}#start={start}&duration={seconds}")
        wait_until_drawn(browser)
        time.sleep(1)
        turns = [browser.execute_async_script(TURN_PAGE) for _ in range(9)]
    return Measure(statistics.median(turns), peak_bytes())


def write_day(folder):
    """A sparse `.bin` of 24 hours, with noise in the seconds that are viewed."""
    from xneuro.synthetic import axona

    axona.write_set(folder / "day.set")
    packets = axona.bin_packets(np.random.default_rng(0).integers(-9000, 9000, (48_000, 64)))
    with open(folder / "day.bin", "wb") as file:
        for second in (0, *range(79_999, 80_012), 86_399):
            file.seek(second * packets.nbytes)
            packets.view("<u4")[:, 1] = second * len(packets) + np.arange(len(packets))
            file.write(packets.tobytes())
    return folder / "day.bin"


def run(folder, scale):
    from tests.support.browser import CHROMEDRIVER
    from xneuro.synthetic import sleep_night

    pages = {
        "30 s of an EDF night": (sleep_night(folder, hours=max(8 * scale, 0.2)), 300, 30),
        "1 s of 64 channels from a 24 h `.bin`": (write_day(folder), 80_000, 1),
    }
    for name, page in pages.items():
        plot = {"`.neuro.plot()`": measure(partial(plot_page, *page), repeats=2)}
        yield Row(f"Viewer, {name}: the answer", measure(partial(answer_page, *page)), plot)
        if CHROMEDRIVER:
            turn = in_new_process(turn_pages, *page)
            verdict = "under" if turn.seconds < GOAL_SECONDS else "**over**"
            yield Row(f"Viewer, {name}: key to drawn page", turn, note=f"{verdict} 100 ms")
