"""`process_position` on two-LED tracking, beside a plain Python loop over its frames."""

import math
from functools import partial
from itertools import pairwise

import numpy as np

from benchmarks.harness import compare


def ours(path, **options):
    import xneuro

    track = xneuro.process_position(xneuro.open_dataset(path, **options)).compute()
    return np.c_[track.xy, track.speed, track.acceleration]


def loop(path):
    import xneuro

    position = xneuro.open_dataset(path, chunks=None, dtype="float64")
    return frame_by_frame(position.led_xy.values, position.led_pixels.values)


def frame_by_frame(xy, pixels, max_speed=5, rate=50, scale=400):
    """Rows of x, y, speed and acceleration, with the default smoothing."""
    weights = (~np.isnan(xy[..., 0])).mean(axis=0).tolist()
    leds = [
        smoothed(interpolated(slow_points(track, max_speed * scale / rate), len(xy)))
        for track in zip(*unswapped(xy, pixels), strict=True)
    ]
    path = [
        [(weights[0] * a + weights[1] * b) / sum(weights) * 100 / scale for a, b in zip(*pair)]  # noqa: B905
        for pair in zip(*leds, strict=True)
    ]
    speed = [math.dist(a, b) * rate for a, b in pairwise(path)]
    speed.append(speed[-1])
    change = [0] * 4 + [(b - a) * rate for a, b in pairwise(speed)]
    change.append(change[-1])
    return np.c_[path, speed, [sum(change[at : at + 5]) / 5 for at in range(len(path))]]


def unswapped(xy, pixels):
    mean, deviation = np.nanmean(pixels, 0).tolist(), np.nanstd(pixels, 0, ddof=1).tolist()
    frames, zeroed, counts = xy.tolist(), np.nan_to_num(xy).tolist(), pixels[:, 0].tolist()
    for at, (before, (big, small)) in enumerate(pairwise(zeroed), 1):
        if (
            math.dist(big, before[1]) < math.dist(big, before[0]) - 5
            and (
                math.isnan(frames[at][1][0])
                or math.dist(small, before[0]) < math.dist(small, before[1]) - 5
            )
            and (mean[0] - counts[at]) / deviation[0] > (counts[at] - mean[1]) / deviation[1]
        ):
            frames[at].reverse()
    return frames


def slow_points(track, limit):
    good = []
    for at, (x, y) in enumerate(track):
        if not math.isnan(x):
            then, x0, y0 = good[-1] if good else (at - 1, x, y)
            if ((x - x0) ** 2 + (y - y0) ** 2) / (at - then) ** 2 <= limit**2:
                good.append((at, x, y))
    return good


def interpolated(good, size):
    track = [good[0][1:]] * good[0][0]
    for (start, x0, y0), (stop, x1, y1) in pairwise(good):
        for step in range(stop - start):
            share = step / (stop - start)
            track.append((x0 + (x1 - x0) * share, y0 + (y1 - y0) * share))
    return track + [good[-1][1:]] * (size - len(track))


def smoothed(track):
    x, y = zip(*[track[0]] * 4, *track, *[track[-1]] * 5, strict=True)
    return [(sum(x[at : at + 10]) / 10, sum(y[at : at + 10]) / 10) for at in range(len(track))]


def run(folder, scale):
    from xneuro.synthetic import axona

    words = axona.tracking_words(3600 * scale, np.random.default_rng(0))
    path = axona.write_position(folder / "hour.pos", words)
    yield compare(
        f"`process_position`, {60 * scale:g} min of two LEDs, opening included",
        partial(ours, path),
        {"a Python loop": partial(loop, path)},
        tolerance=1e-9,
        at_least=5,
        note="the loop leaves out the two angles",
    )
