import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xneuro
from tests.ops.sync.trains import OFFSET, SLOPE, random_train, seen, spoiled, truth
from xneuro import fit_clock_map
from xneuro.synthetic.enobio import pulse_train

SEEDS = pytest.mark.parametrize("seed", range(4))
TRAIN = pulse_train(900)


def assert_true(clock_map, source, within=0.001):
    assert_allclose(clock_map(source), truth(source), 0, within)


@SEEDS
@pytest.mark.parametrize("limits", [(0.1, 1.9), (0.9, 1.1)])
def test_random_intervals_match_by_themselves(seed, limits):
    rng = np.random.default_rng(seed)
    train = random_train(900, rng, *limits)
    source, target = seen(train, rng)[40:], spoiled(train, rng)[:-100]
    assert_true(fit_clock_map(source, target), source)
    assert_true(fit_clock_map(target, source).inverted(), source)
    assert_true(fit_clock_map(source, target, offset=30), source)


@SEEDS
def test_the_burst_fixes_a_periodic_train(seed):
    rng = np.random.default_rng(seed)
    source, target = seen(TRAIN, rng), spoiled(TRAIN, rng)
    clock_map = fit_clock_map(source, target)
    assert_true(clock_map, source)
    assert clock_map.drift_ppm == pytest.approx(40, abs=1)
    assert np.std(clock_map.residuals) == pytest.approx(0.0007, rel=0.2)
    assert clock_map.unmatched_source + len(clock_map.source_times) == len(source)
    assert clock_map.unmatched_target + len(clock_map.target_times) == len(target)


@SEEDS
def test_a_periodic_train_without_its_burst_needs_a_hint(seed):
    rng = np.random.default_rng(seed)
    source, target = seen(TRAIN, rng, burst=False), spoiled(TRAIN, rng)
    with pytest.raises(ValueError, match=r"periodic.*anchor"):
        fit_clock_map(source, target)
    assert_true(fit_clock_map(source, target, offset=OFFSET + 0.45), source)
    assert_true(fit_clock_map(source, target, anchor=(440, truth(440) - 0.4)), source)


@pytest.mark.parametrize("intervals", [[1], [0.3, 0.7], [0.4, 0.5, 0.9]])
@pytest.mark.parametrize("repeats", [2, 5, 200])
def test_equal_lengths_are_no_evidence(intervals, repeats):
    times = np.cumsum(np.tile(intervals, repeats + 2))
    with pytest.raises(ValueError, match="anchor"):
        fit_clock_map(times, times + 3)


@SEEDS
def test_unrelated_trains_are_refused(seed):
    rng = np.random.default_rng(seed)
    source, target = random_train(300, rng), random_train(300, rng)
    with pytest.raises(ValueError, match="stands out"):
        fit_clock_map(source, target)
    with pytest.raises(ValueError, match="pair up"):
        fit_clock_map(source, target, offset=0)


def test_an_anchor_against_the_burst_is_followed_with_a_warning():
    with pytest.warns(xneuro.DataWarning, match=r"-0\.999 s"):
        assert fit_clock_map(TRAIN, TRAIN, anchor=(TRAIN[5], TRAIN[6]))(0) == pytest.approx(0.9987)


def test_a_pause_too_long_to_count_across():
    target = pulse_train(200_000)
    source = (target - OFFSET) / SLOPE + np.random.default_rng(0).normal(0, 0.0007, len(target))
    assert_true(fit_clock_map(np.r_[source[:25], source[1500:1520]], target), source[:1500])
    with pytest.raises(ValueError, match="across the pause"):
        fit_clock_map(np.r_[source[:25], source[-20:]], target)


def test_unix_times():
    target = random_train(100, np.random.default_rng(0))
    source = 1.7e9 + target / SLOPE
    assert_allclose(fit_clock_map(source, target)(source), target, 0, 1e-6)


@pytest.mark.parametrize(
    "departure", [lambda t: 0.03 * np.sin(t / 200), lambda t: 0.08 * (t > 590)]
)
def test_piecewise_follows_what_a_line_cannot(departure):
    source = seen(TRAIN, np.random.default_rng(0), spurious=0)
    target = TRAIN + departure(TRAIN)
    clock_map = fit_clock_map(source, target, "piecewise")
    assert_allclose(clock_map(source), truth(source) + departure(truth(source)), 0, 0.0015)
    assert_allclose(clock_map.inverse(clock_map(source)), source, 0, 1e-9)
    with pytest.warns(xneuro.DataWarning, match="piecewise"):
        fit_clock_map(source, target)


def test_two_points():
    target = np.arange(10.0)
    source = target + np.array([1, 0, 2, 0, 0, 0, 0, 0, 0, -3]) / 1000
    clock_map = fit_clock_map(source, target, "two_point", anchor=(2.1, 2))
    assert_allclose(clock_map(source[[2, 9]]), [2, 9])
    assert fit_clock_map([0, 10], [5, 15.001], offset=5).drift_ppm == pytest.approx(100)


def test_a_level_channel_gives_its_rises():
    edges = np.column_stack([TRAIN, TRAIN + 0.002]).ravel()
    level = xr.Dataset(
        {"value": ("event", np.tile([1, 0], len(TRAIN)))}, {"time": ("event", edges)}
    )
    assert fit_clock_map(TRAIN - 7, level)(0) == pytest.approx(7, abs=1e-9)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ([1], {}, "two pulses"),
        ([1, np.nan], {}, "finite"),
        (TRAIN, {"anchor": 3}, "anchor must be"),
        (TRAIN, {"anchor": (1, 1), "offset": 0}, "not both"),
        (TRAIN, {"offset": 1e6}, "come near"),
        (TRAIN, {"method": "cubic"}, "method must be"),
        (TRAIN, {"tolerance": 0}, "positive"),
    ],
)
def test_bad_arguments(source, options, message):
    with pytest.raises(ValueError, match=message):
        fit_clock_map(source, TRAIN, **options)
