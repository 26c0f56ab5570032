import hashlib

import numpy as np
import pytest
from numpy.testing import assert_allclose

import xneuro
from tests.support.corpus import CORPUS, expected, needs_corpus

pytestmark = needs_corpus
AXONA = expected("axona")
CASES = AXONA.get("postprocess", {})
TRACKS = {name: file for name, file in AXONA.get("files", {}).items() if file["kind"] == "pos"}


def digest(mask):
    return hashlib.sha256(np.flatnonzero(mask).astype("<i8").tobytes()).hexdigest()


def assert_same_angles(ours, theirs):
    theirs = np.asarray(theirs, float)
    given = ~np.isnan(theirs)
    assert_allclose((ours[given] - theirs[given] + 180) % 360, 180, 0, 1e-6)


def assert_sum(ours, theirs):
    assert ours == pytest.approx(theirs, rel=1e-9, abs=1e-6)


def unit_sum(degrees):
    return [np.cos(np.radians(degrees)).sum(), np.sin(np.radians(degrees)).sum()]


@pytest.mark.parametrize("chunk", [-1, 997])
@pytest.mark.parametrize("name", CASES)
def test_mtint(name, chunk):
    case = CASES[name]
    position = xneuro.open_dataset(CORPUS / "axona" / case["file"], chunks={"time": chunk})
    options = case["max_speed_m_s"], case["box_car_s"], case["acc_box_car"]
    options += (case["swap_missing_rule"] or "zero",)
    track = xneuro.process_position(position, *options, units="pixels").compute(scheduler="sync")
    xy, speed, acceleration = track.xy.values, track.speed.values, track.acceleration.values
    heading, direction = track.heading.values, track.direction.values
    moving, leds = speed > 1e-6, int(track.n_leds)

    assert digest(track.swapped) == case["swap_index0_sha256"]
    assert track.swapped.sum() == case["n_swaps"]
    assert [digest(mask) for mask in track.jumpy.T[:leds]] == case["jumpy_index0_sha256_per_led"]
    assert track.jumpy.sum("time").values.tolist() == [*case["n_jumpy_per_led"], 0][:2]
    assert float(track.jumpy_percent) == pytest.approx(case["jumpy_percent"], rel=1e-12)
    assert_sum(xy.sum(axis=0), case["xy_px_sum"])
    assert_sum([speed.sum(), speed.max()], [case["speed_cm_s_sum"], case["speed_cm_s_max"]])
    assert_sum(np.abs(acceleration).sum(), case["acc_cm_s2_abs_sum"])
    assert moving.sum() == case["n_moving"]
    assert_sum(unit_sum(heading[moving]), case["dir_disp_cos_sin_sum_moving"])

    at = case["at_index0"]
    assert_allclose(xy[at], case["xy_px_at"], 0, 1e-9)
    assert_allclose(speed[at], case["speed_at"], 0, 1e-9)
    assert_allclose(acceleration[at], case["acc_at"], 0, 1e-6)
    assert_same_angles(heading[at], case["dir_disp_at"])
    every = slice(None, None, case["npz_step"])
    with np.load(CORPUS / "axona" / case["npz"]) as arrays:
        assert np.array_equal(track.jumpy[:, :leds], arrays["jumpy"].reshape(-1, leds))
        assert_allclose(xy[every], arrays["xy_px"], 0, 1e-9)
        assert_allclose(speed[every], arrays["speed"], 0, 1e-9)
        assert_allclose(acceleration[every], arrays["acc"], 0, 1e-6)
        assert_same_angles(heading[every], np.where(moving[every], arrays["dir_disp"], np.nan))
        if leds == 2:
            assert_same_angles(direction[every], arrays["dir"])
            assert_same_angles(direction[at], case["dir_at"])
            assert_sum(unit_sum(direction), case["dir_cos_sin_sum"])
        else:
            assert np.array_equal(direction, heading)
    if chunk == -1:
        in_cm = xneuro.process_position(position, *options).xy.values
        assert_sum(in_cm.sum(axis=0), case["xy_cm_sum"])


@pytest.mark.parametrize("name", TRACKS)
def test_the_number_of_leds(name):
    track = xneuro.process_position(xneuro.open_dataset(CORPUS / "axona" / name))
    assert track.n_leds == TRACKS[name]["n_leds"]
    assert set(track.speed.notnull().values) == {TRACKS[name]["n_leds"] > 0}
