import weakref
from contextlib import contextmanager

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import xneuro
from benchmarks.bench_position import frame_by_frame
from tests.support.watching import nothing_computed
from xneuro.core.time.clock import Clock
from xneuro.core.time.index import TimeIndex, time_coordinates
from xneuro.ops.position.jumps import Filtered
from xneuro.ops.position.passes import Frames
from xneuro.synthetic import axona

OPERATIONS = [xneuro.led_swap_filter, xneuro.led_speed_filter, xneuro.process_position]


def tracking(xy, pixels=None, leds=("big", "small")):
    xy = np.asarray(xy, float)
    coords = {"time": np.arange(1, len(xy) + 1) / 50, "led": list(leds), "space": ["x", "y"]}
    variables = {"led_xy": (("time", "led", "space"), xy)}
    if pixels is not None:
        variables["led_pixels"] = ("time", "led"), pixels
    return xr.Dataset(variables, coords, {"pixels_per_metre": 400, "sampling_rate": 50.0})


def rough(size, seed=0):
    """Tracking in which swaps, reflections and dropouts are common and of any length."""
    rng = np.random.default_rng(seed)
    xy = 300 + np.cumsum(rng.integers(-4, 5, (size, 1, 2)), axis=0) + [[12.0, 0], [-12, 5]]
    pixels = rng.poisson([40, 12], (size, 2)).astype(float)
    swapped = rng.random(size) < 0.15
    xy[swapped], pixels[swapped] = xy[swapped, ::-1], pixels[swapped, ::-1]
    for change in (np.nan, 40, 300) * (1 + size // 20):
        start = rng.integers(2, max(size, 3))
        xy[start : start + rng.geometric(0.3) ** 2, rng.integers(2)] += change
    pixels[np.isnan(xy[..., 0])] = 0
    return tracking(xy, pixels)


def circle(size=200):
    """An animal that runs anticlockwise, as the camera sees it, with its big LED in front."""
    angle = np.arange(size) / 50
    centre = 200 + 100 * np.c_[np.cos(angle), -np.sin(angle)]
    nose = 10 * np.c_[-np.sin(angle), -np.cos(angle)]
    return tracking(np.stack([centre + nose, centre - nose], axis=1)), np.degrees(angle) + 90


@given(
    size=st.integers(1, 30),
    seed=st.integers(0, 10**6),
    chunk=st.sampled_from([1, 2, 3, 7]),
    max_speed=st.sampled_from([0.5, 5]),
    box_car=st.sampled_from([0, 0.04, 0.14, 1]),
    frames=st.integers(1, 6),
    rule=st.sampled_from(["zero", "skip"]),
    gap=st.booleans(),
)
def test_chunks_change_no_bit(size, seed, chunk, max_speed, box_car, frames, rule, gap):
    position = rough(size, seed)
    if gap:
        position = xneuro.discard(position, [(0.1, 0.15), (0.17, 0.25)])
    options = max_speed, box_car, frames, rule
    with nothing_computed():
        lazy = xneuro.process_position(position.chunk(time=chunk, led=1), *options)
    whole = xneuro.process_position(position, *options)
    assert whole.xy.chunks is None
    xr.testing.assert_identical(lazy.compute(scheduler="sync"), whole)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("max_speed", [0.1, 1, 5])
def test_against_a_loop_over_frames(seed, max_speed):
    position = rough(1500, seed)
    track = xneuro.process_position(position, max_speed)
    xy, pixels = position.led_xy.values, position.led_pixels.values
    ours = np.c_[track.xy, track.speed, track.acceleration]
    assert_allclose(ours, frame_by_frame(xy, pixels, max_speed), 0, 1e-7)


@pytest.mark.parametrize("chunk", [None, 1, 16])
def test_the_two_filters_alone_are_the_first_steps(chunk):
    position = rough(60)
    before = position.copy(deep=True)
    with nothing_computed():
        mended = xneuro.led_swap_filter(position.chunk(time=chunk) if chunk else position)
        filtered = xneuro.led_speed_filter(mended, 2)
    filtered, track = filtered.compute(), xneuro.process_position(position, 2)
    xr.testing.assert_identical(position, before)
    assert track.swapped.any()
    assert track.jumpy.any()
    for name in ("swapped", "jumpy", "jumpy_percent"):
        xr.testing.assert_identical(filtered[name], track[name])
    swapped = track.swapped.values
    assert np.array_equal(filtered.led_pixels[swapped], position.led_pixels[swapped, ::-1])
    assert np.array_equal(filtered.led_xy.isnull(), mended.led_xy.isnull() | track.jumpy)
    assert filtered.attrs["history"].count("xneuro.led_") == 2


def test_running_in_a_circle():
    position, facing = circle()
    track = xneuro.process_position(position, box_car=0)
    assert_allclose(track.direction, facing % 360, atol=1e-9)
    assert_allclose(track.heading[:-1], (facing[:-1] + np.degrees(0.01)) % 360, atol=1e-9)
    assert_allclose(track.speed, 25, rtol=1e-4)
    assert track.xy[0].values.tolist() == [75, 50]
    other = xneuro.process_position(position, box_car=0, bearing=30, pixels_per_metre=200)
    assert_allclose(other.direction, (facing - 30) % 360, atol=1e-9)
    assert_allclose(other.speed, 50, rtol=1e-4)


def test_the_order_of_leds_and_axes_does_not_matter():
    position = rough(200).assign_coords(bearing=("led", [30, 210]))
    other = position.isel(led=[1, 0], space=[1, 0]).transpose("space", "led", "time")
    names = ["xy", "direction", "swapped"]
    xr.testing.assert_allclose(*(xneuro.process_position(p)[names] for p in (position, other)))


def test_an_unknown_bearing_gives_no_direction():
    with pytest.warns(xneuro.DataWarning, match="pass bearing="):
        track = xneuro.process_position(circle()[0].assign_coords(bearing=np.nan))
    assert track.direction.isnull().all()


def test_nothing_is_smoothed_or_differenced_across_a_gap():
    position, _ = circle()
    track = xneuro.process_position(xneuro.discard(position, (1, 3)))
    for part in (slice(0, 0.99), slice(3, None)):
        alone = xneuro.process_position(position.sel(time=part))
        xr.testing.assert_equal(track.sel(time=part), alone)


def test_a_strided_selection_has_its_own_rate():
    track = xneuro.process_position(circle()[0].isel(time=slice(None, None, 5)), box_car=0)
    assert track.attrs["sampling_rate"] == 10
    assert_allclose(track.speed, 25, rtol=1e-3)


def test_uneven_frames_are_warned_of():
    position = circle()[0].assign_coords(time=np.cumsum(np.resize([0.013, 0.02, 0.027], 200)))
    with pytest.warns(xneuro.DataWarning, match="unevenly"):
        xneuro.process_position(position)


@pytest.mark.parametrize("blank", [0, np.nan])
@pytest.mark.parametrize("unseen", [0, 1])
def test_an_led_that_was_never_seen_is_ignored(blank, unseen):
    position = rough(80)
    alone = xneuro.process_position(position.isel(led=1 - unseen))
    position.led_xy[:, unseen] = blank
    track = xneuro.process_position(position.chunk(time=30)).compute()
    xr.testing.assert_equal(track.drop_dims("led"), alone.drop_dims("led"))
    assert track.n_leds == 1
    assert np.array_equal(track.direction, track.heading)


@pytest.mark.parametrize("size", [0, 1, 9])
@pytest.mark.parametrize("chunked", [False, True])
def test_no_led_at_all(size, chunked):
    position = tracking(np.full((size, 2, 2), np.nan), np.zeros((size, 2)))
    track = xneuro.process_position(position.chunk(time=4) if chunked else position).compute()
    assert track.n_leds == 0
    assert track.xy.shape == (size, 2)
    for name in ("xy", "direction", "heading", "speed", "acceleration", "jumpy_percent"):
        assert track[name].isnull().all()


def test_four_spots():
    two, _ = circle()
    xy = np.concatenate([two.led_xy + 50, two.led_xy], axis=1)
    four = tracking(xy, leds=["red", "green", "blue", "white"])
    wanted = xneuro.process_position(two).drop_dims("led")
    chosen = xneuro.process_position(four, leds=["blue", "white"])
    xr.testing.assert_equal(chosen.drop_dims("led"), wanted)
    assert xneuro.process_position(four, leds="red").n_leds == 1
    with pytest.raises(ValueError, match=r"4 LEDs were tracked\. Choose"):
        xneuro.process_position(four)
    four.led_xy[:, :2] = np.nan
    xr.testing.assert_equal(xneuro.process_position(four).drop_dims("led"), wanted)


@pytest.mark.parametrize("operation", OPERATIONS)
def test_files_opened_in_any_way_and_stores(tmp_path, operation):
    words = axona.tracking_words(20, np.random.default_rng(0))
    path = axona.write_position(tmp_path / "a.pos", words, bearing_colour_1=40)
    eager = operation(xneuro.open_dataset(path, chunks=None))
    with nothing_computed():
        plain = operation(xr.open_dataset(path, chunks={}))
        ours = operation(xneuro.open_datatree(path, chunks={"time": 300}))
    xr.testing.assert_identical(plain.compute(), eager)
    xneuro.to_zarr(ours, tmp_path / "a.zarr")
    xr.testing.assert_identical(xneuro.open_dataset(tmp_path / "a.zarr").compute(), eager)
    for dtype in (None, "float32"):
        stored = xneuro.open_dataset(path, mask_and_scale=False, dtype=dtype)
        assert (stored.led_xy == 1023).any()
        xr.testing.assert_equal(operation(stored), eager)


@pytest.mark.parametrize("operation", OPERATIONS)
def test_a_long_track_is_read_again_and_not_held(monkeypatch, operation):
    monkeypatch.setattr("xneuro.ops.position.passes._HELD_FRAMES", 0)
    position, alive, counts = rough(400), weakref.WeakValueDictionary(), []

    def read(block):
        block = block.copy()
        alive[id(block)] = block
        counts.append(len(alive))
        return block

    lazy = position.chunk(time=10)
    lazy["led_xy"] = lazy.led_xy.copy(data=lazy.led_xy.data.map_blocks(read, meta=np.empty(0)))
    wanted = operation(position)
    result = operation(lazy)
    with watching_results(Frames | Filtered) as held:
        xr.testing.assert_identical(result.compute(scheduler="threads", num_workers=4), wanted)
    assert max(counts) <= 16
    assert not any(held)


@contextmanager
def watching_results(kind):
    """The number of results of some kind that the scheduler holds after each task."""
    held = []

    def count(key, result, graph, state, worker):
        held.append(sum(isinstance(value, kind) for value in state["cache"].values()))

    with Callback(posttask=count):
        yield held


@pytest.mark.parametrize("chunk", [1, 7])
def test_filters_that_are_read_again_can_be_chained(monkeypatch, cluster, chunk):
    monkeypatch.setattr("xneuro.ops.position.passes._HELD_FRAMES", 0)

    def chain(position):
        gappy = xneuro.fill_gaps(xneuro.discard(position, (0.2, 0.3)))
        return xneuro.process_position(xneuro.led_speed_filter(xneuro.led_swap_filter(gappy)))

    position = rough(40)
    lazy = position.chunk(time=chunk)
    if chunk > 1:
        lazy = lazy.persist(scheduler=cluster)
    track = chain(lazy).compute(scheduler=cluster if chunk > 1 else "sync")
    xr.testing.assert_identical(track, chain(position))


def test_tasks_are_named_after_their_settings():
    position = rough(40).chunk(time=10)
    options = [{}, {"max_speed": 1}, {"box_car": 0}, {"units": "pixels"}, {"bearing": 9}]
    options += [{"swap_rule": "skip"}, {"acceleration_box_car": 1}, {"pixels_per_metre": 9}]
    names = [xneuro.process_position(position, **one).xy.data.name for one in options * 2]
    assert len(set(names)) == len(options)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("max_speed", value) for value in (0, -1, np.nan, "5")),
        *(("box_car", value) for value in (-1, np.inf, 1e9)),
        *(("acceleration_box_car", value) for value in (-1, 0.5)),
        *(("leds", value) for value in ("red", [], ["big", "big"])),
        ("swap_rule", "none"),
        ("units", "m"),
        ("bearing", np.nan),
        ("pixels_per_metre", 0),
    ],
)
def test_bad_arguments(name, value):
    with pytest.raises(ValueError, match=name):
        xneuro.process_position(rough(5), **{name: value})


def test_bad_datasets():
    position = rough(9)
    for bad, complaint in [
        (position.drop_attrs(), "pass pixels_per_metre"),
        (position.drop_vars("led_xy"), "needs a position dataset"),
        (position.isel(space=[0]), "x and y"),
        (xr.concat([position, position], "time"), "backwards"),
    ]:
        with pytest.raises(ValueError, match=complaint):
            xneuro.process_position(bad)


def test_on_a_cluster(cluster):
    position = xneuro.discard(rough(200), (1, 1.5))
    lazy = xneuro.discard(rough(200).chunk(time=64), (1, 1.5))
    track = xneuro.fill_gaps(xneuro.process_position(lazy), "linear").compute(scheduler=cluster)
    xr.testing.assert_identical(
        track, xneuro.fill_gaps(xneuro.process_position(position), "linear")
    )


@pytest.mark.parametrize("operation", OPERATIONS)
def test_a_long_time_is_not_built(operation):
    size = 10**11
    xy = da.zeros((size, 2, 2), chunks=(size // 4, 2, 2))
    variables = {
        "led_xy": (("time", "led", "space"), xy),
        "led_pixels": (("time", "led"), xy[..., 0]),
    }
    position = xr.Dataset(
        variables, time_coordinates(Clock.regular(50, size)), {"pixels_per_metre": 400}
    )
    with nothing_computed():
        assert isinstance(operation(position).xindexes["time"], TimeIndex)
