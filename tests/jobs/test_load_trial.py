import numpy as np
import pytest
import xarray as xr

import xneuro
from tests.support.corpus import CORPUS, expected, needs_corpus
from tests.support.watching import Counted, data_warnings, nothing_computed
from xneuro.jobs.load_trial import with_processed_position
from xneuro.synthetic import axona

AXONA = expected("axona")
MINUTES = [(2, 5), (8, 8 + 1 / 60), (12, 13)]


def files(kind, key):
    found = AXONA.get("files", {}).items()
    return [name for name, file in found if file["kind"] == kind and key in file]


def whole_and_trimmed(name, group, **options):
    path = CORPUS / "axona" / name
    return (
        xneuro.load_trial(path, discard_minutes=minutes, **options)[group].to_dataset()
        for minutes in (None, MINUTES)
    )


@needs_corpus
class TestCorpus:
    @pytest.mark.parametrize("name", files("tetrode", "pos_index0_sum"))
    def test_spikes(self, name):
        answer, number = AXONA["files"][name], int(name.rpartition(".")[2])
        with data_warnings() as warned:
            whole, trimmed = whole_and_trimmed(name, f"tetrode_{number}", tetrodes=number)
        assert not warned or not (CORPUS / "axona" / name).with_suffix(".set").exists()
        rows = whole.position_index.values
        assert rows.sum() == answer["pos_index0_sum"]
        assert [*rows[:3], rows[-1]] == [*answer["pos_index0_first3"], answer["pos_index0_last"]]
        assert len(rows) - trimmed.sizes["spike"] == answer["n_discarded"]
        with np.load(CORPUS / "axona" / "reference" / "arrays.npz") as arrays:
            if f"{name}:pos_index0" in arrays:
                assert np.array_equal(rows, arrays[f"{name}:pos_index0"])

    @pytest.mark.parametrize("name", files("lfp", "n_discarded"))
    def test_lfp(self, name):
        answer, channel = AXONA["files"][name], name.rpartition(".")[2]
        options = {"tetrodes": [], "position": False, "eeg_range": True, channel[:3]: True}
        whole, trimmed = whole_and_trimmed(name, channel[:3], **options)
        assert whole.sizes["time"] - trimmed.sizes["time"] == answer["n_discarded"]
        spread = float(trimmed.eeg_range.sel(channel=channel))
        assert spread == pytest.approx(answer["eeg_range_V"], rel=2e-7, abs=0)

    @pytest.mark.parametrize(
        ("name", "count"),
        sorted({(c["file"], c["n_discarded"]) for c in AXONA.get("postprocess", {}).values()}),
    )
    def test_position(self, name, count):
        whole, trimmed = whole_and_trimmed(name, "position", tetrodes=[])
        assert whole.sizes["time"] - trimmed.sizes["time"] == count


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    return axona.axona_trial(tmp_path_factory.mktemp("trial"), seconds=20)


@pytest.fixture(scope="module")
def long_trial(tmp_path_factory):
    """Five minutes, with a spike every 7 ms and one at each end."""
    folder = tmp_path_factory.mktemp("long")
    axona.write_position(folder / "a.pos", axona.tracking_words(300, np.random.default_rng(0)))
    ticks = np.r_[0 : 96000 * 300 : 672, 96000 * 301]
    axona.write_tetrode(folder / "a.1", ticks, np.zeros((len(ticks), 50, 4), np.int8))
    return axona.write_set(folder / "a.set")


def test_defaults(trial):
    with nothing_computed():
        tree = xneuro.load_trial(trial)
    assert set(tree.children) == {"position", "tetrode_1", "tetrode_2"}
    assert set(tree["tetrode_1"].variables) == {"time", "cluster", "position_index"}
    assert [tree.attrs[key] for key in ("trial_start", "trial_end", "absent")] == [0, 20, []]
    assert tree.attrs["header"]["ADC_fullscale_mv"] == "1500"
    raw = xneuro.open_dataset(trial, group="position")
    xr.testing.assert_equal(
        tree["position"].to_dataset(), raw.merge(xneuro.process_position(raw), compat="equals")
    )


def test_no_sample_is_read(long_trial):
    xneuro.load_trial(Counted.url(long_trial), waveforms=True)
    assert Counted.bytes_read() < 100_000


def test_options(trial):
    processing = {"max_speed": 1, "box_car": 0, "acceleration_box_car": 2, "swap_rule": "skip"}
    processing |= {"units": "pixels", "leds": "small"}
    tree = xneuro.load_trial(
        trial,
        tetrodes=[2, 7],
        waveforms=True,
        cut=False,
        eeg_range=True,
        volts=False,
        header_overrides={"pixels_per_metre": 250},
        **processing,
    )
    assert set(tree.children) == {"position", "eeg", "tetrode_2"}
    assert tree.attrs["absent"] == ["tetrode_7"]
    assert "cluster" not in tree["tetrode_2"].variables
    assert tree["tetrode_2"].waveform.dtype == tree["eeg"].signal.dtype == np.int8
    counts = tree["eeg"].signal.values
    np.testing.assert_allclose(tree["eeg"].eeg_range, counts.mean(0) + 2 * counts.std(0, ddof=1))
    raw = xneuro.open_dataset(trial, group="position")
    track = xneuro.process_position(raw, pixels_per_metre=250, **processing)
    xr.testing.assert_equal(tree["position"].speed, track.speed)
    xr.testing.assert_equal(tree["position"].jumpy.sel(led=["small"]), track.jumpy)
    assert not tree["position"].jumpy.sel(led="big").any()


def test_another_sorting(tmp_path):
    axona.write_tetrode(tmp_path / "a.1", np.arange(3), np.zeros((3, 50, 4)))
    axona.write_cut(tmp_path / "amf_1.cut", np.array([4, 5, 6]))
    (tmp_path / "a.clu.1").write_text("3\n3\n2\n1\n")
    path = axona.write_set(tmp_path / "a.set")
    for options, clusters in [({"cut_suffix": "mf_"}, [4, 5, 6]), ({"use_clu": True}, [2, 1, 0])]:
        assert xneuro.load_trial(path, **options)["tetrode_1"].cluster.values.tolist() == clusters


def test_without_tracking_the_lfp_tells_the_end(tmp_path):
    axona.write_lfp(tmp_path / "a.eeg", np.zeros(500))
    path = axona.write_set(tmp_path / "a.set", duration=3)
    tree = xneuro.load_trial(path, eeg=True, egf=True)
    assert (tree.attrs["trial_end"], tree.attrs["absent"]) == (2, ["position", "egf"])
    assert xneuro.load_trial(path).attrs["trial_end"] == 3


def test_tracking_without_a_scale(tmp_path):
    path = axona.write_position(tmp_path / "a.pos", np.ones((9, 8)), pixels_per_metre=0)
    with pytest.raises(ValueError, match="header_overrides"):
        xneuro.load_trial(path)


@pytest.mark.parametrize(
    ("minutes", "seconds"),
    [
        (1, [(60, 120)]),
        ((1, 3), [(60, 180)]),
        ([1, 3], [(60, 120), (180, 240)]),
        ([2, 1], [(60, 180)]),
        ([1, np.nan], [(60, 120)]),
        ([(0, 0.5), [2], (4, None)], [(0, 30), (120, 180), (240, 300)]),
        (np.array([[1, 2], [3, np.nan]]), [(60, 120), (180, 240)]),
        ([(4, np.inf)], [(240, 301)]),
        ([], []),
    ],
)
def test_discard_minutes(long_trial, minutes, seconds):
    times = np.arange(1, 15001) / 50
    for start, end in seconds:
        times = times[(times <= start) | (times >= end)]
    with nothing_computed():
        tree = xneuro.load_trial(long_trial, discard_minutes=minutes)
    assert np.array_equal(tree["position"].time, times)


@pytest.mark.parametrize("chunks", [None, {}, {"time": 997, "spike": 9000}])
def test_position_index_after_discarding(long_trial, chunks):
    whole = xneuro.load_trial(long_trial, chunks=chunks)
    trimmed = xneuro.load_trial(long_trial, chunks=chunks, discard_minutes=[(1, 2), 3])
    twice = xneuro.discard(trimmed, [(10.011, 20.011), (30, 40)])
    for tree, slack in [(whole, 0), (trimmed, 0), (twice, 0.02)]:
        frames, spikes = tree["position"].time.values, tree["tetrode_1"].to_dataset().compute()
        first, *rows, last = spikes.position_index.values
        assert (first, last) == (-1, len(frames) + 49)
        wait = frames[rows] - spikes.time.values[1:-1]
        assert np.all((wait > -slack - 1e-9) & (wait < 0.02 + 1e-9))
    kept = trimmed["position"].speed
    xr.testing.assert_equal(kept, whole["position"].speed.sel(time=kept.time))


def test_a_store_gives_the_trial_back(trial, tmp_path):
    tree = xneuro.load_trial(trial, waveforms=True, eeg_range=True, discard_minutes=(0.1, 0.2))
    xneuro.to_zarr(tree, tmp_path / "trial.zarr")
    xr.testing.assert_identical(xneuro.open_datatree(tmp_path / "trial.zarr"), tree)


def test_an_opened_tree_gets_the_same_additions(trial):
    opened, loaded = xneuro.open_datatree(trial), xneuro.load_trial(trial, waveforms=True)
    with nothing_computed():
        tree = with_processed_position(opened)
    for name, group in tree.children.items():
        xr.testing.assert_identical(group.dataset, loaded.get(name, opened[name]).dataset)
    later = with_processed_position(xneuro.discard(opened, (0, 5)))
    rows = later["tetrode_1"].position_index.values
    assert np.all(np.abs(later["position"].time.values[rows] - later["tetrode_1"].time) <= 0.02)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("tetrodes", value) for value in (0, [1.5], "1", True)),
        *(("discard_minutes", value) for value in ((3, 1), [(1, 2, 3)], "12", np.nan, [None])),
    ],
)
def test_bad_arguments(trial, name, value):
    with pytest.raises(ValueError, match=name):
        xneuro.load_trial(trial, **{name: value})
