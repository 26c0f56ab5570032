"""False starts, steps of a clock, artefacts and noisy edges: right, or not silent."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xneuro
from tests.ops.sync.trains import random_train, seen, spoiled, truth
from xneuro import DataWarning, find_pulses, fit_clock_map
from xneuro.ops.sync.pairing import _running_median
from xneuro.synthetic.enobio import pulse_train

TRAIN = pulse_train(600)
IN_FILES = TRAIN[TRAIN % 42.7 < 19.5]


def wave(values, rate):
    return xr.DataArray(values, {"time": np.arange(len(values)) / rate}, "time")


def eeg_with(pulses):
    values = np.random.default_rng(0).normal(0, 1, 50_000)
    values[np.rint(pulses[pulses < 99] * 500).astype(int)] += 20
    return wave(values, 500)


def ttl():
    return np.where(np.arange(20_000) % 1000 // 100 == 5, 5.0, 0.0)


@pytest.mark.parametrize("restart", [9.4, 20.1, 20 * 0.9987, 47.77])
def test_the_second_burst_of_a_false_start_is_found_and_used(restart):
    pulses = find_pulses(eeg_with(np.r_[TRAIN[:8], TRAIN + restart]), period=1)
    assert fit_clock_map(pulses, TRAIN)(restart + 40) == pytest.approx(40, abs=0.002)


def test_a_burst_in_the_middle_of_a_train():
    times = np.sort(np.r_[np.arange(0.5, 98), 60.7, 60.8, 60.9])
    assert_allclose(find_pulses(eeg_with(times)), times, 0, 0.002)


@pytest.mark.parametrize("source_saw_it", [True, False])
def test_a_false_start_that_the_target_logged(source_saw_it):
    target = np.r_[TRAIN[:9], TRAIN + 20.3]
    source = target[0 if source_saw_it else 9 :] + 7
    assert fit_clock_map(source, target)(107) == pytest.approx(100)


def test_bursts_that_repeat_are_ambiguous():
    times = np.sort(np.r_[np.arange(200.0), *(np.arange(0, 200, 50) + lag for lag in (0.2, 0.3))])
    with pytest.raises(ValueError, match="several bursts"):
        fit_clock_map(times[60:], times)


@pytest.mark.parametrize("restart", [20.1, 20.4])
def test_only_the_abandoned_burst_was_seen(restart):
    source = np.r_[TRAIN[:8], TRAIN[10:] + restart]
    with pytest.raises(ValueError, match=r"anchor|false start"):
        fit_clock_map(source, TRAIN)
    clock_map = fit_clock_map(source, TRAIN, anchor=(TRAIN[50] + restart, TRAIN[50]))
    assert clock_map(restart + 100) == pytest.approx(100)


def test_an_abandoned_burst_in_phase_with_the_real_train():
    pulses = find_pulses(eeg_with(np.r_[TRAIN[:12], TRAIN[3:] + 20 * 0.9987]))
    with pytest.warns(DataWarning, match="false start"):
        fit_clock_map(pulses, TRAIN)


@pytest.mark.parametrize("method", ["line", "piecewise", "two_point"])
@pytest.mark.parametrize("step", [0.4, -0.3, 2.5])
@pytest.mark.parametrize("moment", [460, 480, 568])
def test_a_large_step_of_a_periodic_train_is_refused(method, step, moment):
    with pytest.raises(ValueError, match="no partners"):
        fit_clock_map(IN_FILES + step * (moment < IN_FILES), TRAIN, method)


def test_one_file_with_a_wrong_stamp_is_refused():
    with pytest.raises(ValueError, match="no partners"):
        fit_clock_map(IN_FILES + 0.4 * (IN_FILES // 42.7 == 5), TRAIN)


def test_a_moderate_step_is_followed_with_a_warning():
    source = IN_FILES + 0.2 * (IN_FILES > 460)
    with pytest.warns(DataWarning, match=r"jump by -0\.200"):
        assert_allclose(fit_clock_map(source, TRAIN, "piecewise")(source), IN_FILES, 0, 1e-6)


def test_a_small_step_inside_a_file():
    source = TRAIN + 0.06 * (TRAIN > 310)
    assert_allclose(fit_clock_map(source, TRAIN, "piecewise")(source), TRAIN, 0, 1e-6)


@pytest.mark.parametrize("step", [0.4, -3.3, 12])
def test_random_intervals_are_matched_again_after_a_step(step):
    target = random_train(600, np.random.default_rng(0))
    true = target[target % 42.7 < 19.5]
    source = true + step * (true > 460)
    assert_allclose(fit_clock_map(source, target, "piecewise")(source), true, 0, 1e-6)


def test_an_unmatched_end_of_a_random_train_warns():
    rng = np.random.default_rng(0)
    target = random_train(300, rng)
    source = np.r_[target[target < 250], 250 + random_train(40, rng)]
    with pytest.warns(DataWarning, match="no partners"):
        fit_clock_map(source, target)


@pytest.mark.parametrize("seed", range(10))
def test_noise_between_files_is_not_a_fault(seed):
    rng = np.random.default_rng(seed)
    chatter = TRAIN[90] + 0.4 + np.arange(1, 8) / 1000
    source = np.r_[seen(TRAIN, rng), rng.uniform(200, 213, 15), chatter]
    clock_map = fit_clock_map(source, spoiled(TRAIN, rng))
    assert clock_map(500) == pytest.approx(truth(500), abs=0.001)


@pytest.mark.parametrize("height", [9.9, 12, 1e6, -7, -1e6])
@pytest.mark.parametrize("length", [1, 150])
def test_an_artefact_does_not_move_the_threshold(height, length):
    values = ttl() + np.random.default_rng(0).normal(0, 0.1, 20_000)
    values[777 : 777 + length] = height
    times = find_pulses(wave(values, 1000), "threshold").values
    assert_array_equal(times[times != 0.777], np.arange(0.5, 20))


def test_a_huge_artefact_over_irregular_pulses_is_named():
    values = np.zeros(20_000)
    values[np.rint(random_train(19, np.random.default_rng(0)) * 1000).astype(int)] = 5
    values[7777] = 1e6
    with pytest.warns(DataWarning, match="threshold=2.5"):
        find_pulses(wave(values, 1000), "threshold")


@pytest.mark.parametrize("count", [1, 2, 5])
@pytest.mark.parametrize("flicker", [False, True])
def test_a_few_real_pulses_are_not_artefacts(count, flicker):
    noise = np.random.default_rng(0).normal(0, 0.2, 20_000)
    values = ttl() * (np.arange(20_000) < 1000 * count) + (noise > 0) / 100 * flicker
    values += noise * (not flicker)
    assert_array_equal(find_pulses(wave(values, 1000), "threshold"), np.arange(0.5, count))


@pytest.mark.parametrize("threshold", [None, 2.5])
def test_a_slow_noisy_edge_counts_once(threshold):
    values = np.convolve(ttl(), np.ones(41) / 41, "same")
    values += np.random.default_rng(0).normal(0, 0.35, len(values))
    pulses = find_pulses(wave(values, 1000), "threshold", threshold=threshold)
    assert_allclose(pulses, np.arange(0.5, 20), 0, 0.008)


def test_a_bounce_counts_once_but_a_fast_burst_does_not():
    values = ttl()
    values[501::1000] = 0
    values[[100, 110, 120]] = 5
    wanted = np.r_[0.1, 0.11, 0.12, np.arange(0.5, 20)]
    assert_array_equal(find_pulses(wave(values, 1000), "threshold"), wanted)


def test_every_code_of_a_trigger_channel_is_a_pulse():
    codes = wave(ttl() / 5 * np.where(np.arange(20_000) < 9000, 1, 255), 1000)
    codes.attrs["role"] = "code"
    assert_array_equal(find_pulses(codes, "threshold"), np.arange(0.5, 20))
    with pytest.raises(ValueError, match="angle"):
        find_pulses(codes.assign_attrs(role="angle"), "threshold")


def test_pulses_in_every_container():
    array = wave(ttl(), 1000).expand_dims(channel=["TTL"])
    dataset = array.to_dataset(name="signal")
    tree = xr.DataTree.from_dict({"a": dataset, "b": dataset.assign_coords(channel=["other"])})
    windows = xneuro.epochs(dataset, np.arange(18.0, 0, -1), 0.8, 1.7)
    for obj in (array, dataset, tree["a"], tree, windows):
        assert_allclose(find_pulses(obj, "threshold", channel="TTL"), np.arange(0.5, 20))
    with pytest.raises(ValueError, match="Several groups"):
        find_pulses(tree, "threshold")


@pytest.mark.parametrize(
    ("values", "medians"),
    [([], []), ([7], [7]), ([1, 2, 3, 9], [3, 3, 2, 2]), (range(7), [2, 2, 2, 3, 4, 4, 4])],
)
def test_the_running_median_mirrors_an_array_shorter_than_its_window(values, medians):
    assert _running_median(np.array(values, float), 9).tolist() == medians
