import io
import subprocess
import sys
import tracemalloc

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot
from matplotlib.text import Text

import xneuro
from tests.ops.signals import gappy_clock, noise, on_clock
from xneuro.cli import main
from xneuro.core.lazy.datasets import build_dataset
from xneuro.core.model import kinds
from xneuro.core.time.index import clock_of
from xneuro.plot import plot
from xneuro.plot.envelope import COLUMNS, envelope
from xneuro.synthetic import axona_trial, rcs_session, sleep_night, tdt_block


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    return axona_trial(tmp_path_factory.mktemp("trial"), seconds=10)


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    return sleep_night(tmp_path_factory.mktemp("night"), hours=0.5)


def words(figure):
    return {item.get_text() for item in figure.findobj(Text)}


def test_the_envelope_has_each_columns_extremes_however_it_is_chunked():
    data = noise([9000, 7000], holes=[(0, 50, 400)], gap=3000)
    columns = np.minimum(data.time / data.time[-1] * COLUMNS, COLUMNS - 1).astype(int).values
    grouped = data.signal.to_pandas().groupby(columns)
    for source in (data, data.chunk(time=777, channel=1)):
        _, lowest, highest = envelope(source.signal.variable, clock_of(source))
        np.testing.assert_array_equal(lowest, grouped.min().reindex(range(COLUMNS)))
        np.testing.assert_array_equal(highest, grouped.max().reindex(range(COLUMNS)))


def test_a_long_signal_is_drawn_in_little_memory():
    values = da.zeros((2**23, 4), chunks=(2**17, 4)).map_blocks(np.copy)
    data = on_clock(values, gappy_clock([2**9] * 2**14, 100.0))
    tracemalloc.start()
    with dask.config.set(scheduler="sync"):
        figure = data.neuro.plot()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < values.nbytes / 5
    assert {"time (h)", "gaps (n=16,383)"} <= words(figure)


def test_traces_break_at_gaps_and_mark_the_events_in_view():
    events = build_dataset(kinds.events([1.5, 2.5, 50.0], ["tone", "tone", "late"]))
    figure = plot(noise([300, 200]), events=events, channels="c1", start=1)
    (line,) = figure.axes[-1].lines
    assert np.isnan(line.get_xdata()).nonzero()[0].tolist() == [200]
    assert line.get_xdata()[0] == 1
    assert {"c1", "gaps (n=1)", "tone (n=2)"} <= words(figure)
    assert not {"c0", "late (n=1)"} & words(figure)


def test_each_trace_states_its_range_in_a_readable_unit():
    data = on_clock(np.array([[-2e-5, 7.0, np.nan], [3e-5, 7.0, np.nan]]), gappy_clock([2], 1.0))
    data = data.drop_attrs().assign_coords(unit=("channel", ["V", "%", "V"]))
    assert {"-20 to 30 uV", "7 %", "no values"} <= words(plot(data))


def test_text_from_a_recording_is_neither_a_formula_nor_a_control_code():
    nasty = "_$\\nope{$\x1b"
    data = noise([600]).assign_coords(channel=[nasty, "b"])
    data.signal.attrs["units"] = nasty
    tree = xr.DataTree.from_dict({nasty: data, "events": build_dataset(kinds.events([1.0], nasty))})
    with pyplot.rc_context({"text.usetex": True}):
        figures = [plot(tree), plot(xneuro.spectrogram(data, 2))]
    for figure in figures:
        figure.savefig(io.BytesIO(), dpi=30)
        assert "_$\\nope{$\\x1b" in words(figure)


def test_spikes_lie_where_the_animal_was(trial):
    tree = xneuro.load_trial(trial)
    figure = plot(tree, spikes="tetrode_1", cluster=0)
    rows = tree["tetrode_1"].dataset.sel(cluster=0).position_index.values
    places = tree["position"].xy.values[rows]
    np.testing.assert_allclose(figure.axes[1].lines[-1].get_xydata(), places, atol=2)
    assert {"raw", "filtered", "x (pixels)", "x (cm)"} <= words(figure)
    assert [axes.yaxis_inverted() for axes in figure.axes] == [True, True]


def test_each_cluster_has_its_mean_waveform(trial):
    spikes = xneuro.open_dataset(trial, group="tetrode_1")
    figure = plot(spikes, cluster=0, channels=["1b"])
    mean = spikes.waveform.sel(cluster=0, channel="1b").mean("spike")
    np.testing.assert_allclose(figure.axes[0].lines[0].get_ydata(), mean * 1e6, atol=1e-3)
    count = int((spikes.cluster == 0).sum())
    assert f"unsorted (n={count})" in words(plot(spikes.drop_vars("waveform")))


def test_a_night_is_its_hypnogram_over_a_spectrogram(night):
    tree = xneuro.load_night(night, night.with_suffix(".eannot"))
    stages, spectra, _ = plot(tree, channels="O1").axes
    names = [label.get_text() for label in stages.get_yticklabels()]
    drawn = [names[int(level)] for level in stages.lines[0].get_ydata()[::2]]
    assert drawn == [kinds.STAGES[code] for code in tree["hypnogram"].stage.values]
    power = xneuro.spectrogram(tree["signals"].signal[:, 1], low=0.3, high=30, decibels=True)
    np.testing.assert_array_equal(spectra.collections[0].get_array()[:, ::2], power.T)


def test_a_long_spectrogram_is_reduced_and_keeps_its_gaps():
    figure = plot(xneuro.spectrogram(noise([15_000, 15_000], channels=1, gap=30_000), 0.1))
    blank = figure.axes[0].collections[0].get_array().mask.all(axis=0)
    assert len(blank) == COLUMNS
    assert blank.mean() == pytest.approx(0.5, abs=0.01)


def test_pulses_keep_their_numbers_in_a_window():
    data = noise([1000], channels=1)
    data.signal[50::100] = 100
    pulses = xneuro.find_pulses(data, "threshold")
    for figure in (plot(data, pulses=pulses, start=3, stop=5), plot(pulses, start=3, stop=5)):
        assert {word for word in words(figure) if ": " in word} == {"3: 3.500 s", "4: 4.500 s"}


def test_the_fit_shows_its_residuals():
    source = np.arange(5.0)
    clock_map = xneuro.ClockMap([0, 4], [2, 6], source, source + 2 + [0, 0.001, 0, -0.002, 0])
    below = noise([10]).neuro.plot(clock_map=clock_map).axes[1]
    np.testing.assert_allclose(below.lines[-1].get_ydata(), [0, 1, 0, -2, 0], atol=1e-9)
    assert "given fit" in words(plot(xneuro.ClockMap([0, 4], [2, 6])))


def test_windows_are_averaged_on_one_scale():
    data = noise([500])
    data.signal[:, 1] = data.signal[:, 0] / 4
    figure = plot(xneuro.epochs(data, [1, 2, 3], 0.2, 0.2))
    large, small = (np.ptp(line.get_ydata()) for line in figure.axes[0].lines[:2])
    assert large == pytest.approx(4 * small)
    assert {"mean of 3 events", "lag (s)"} <= words(figure)


def test_one_window_and_the_users_own_mean_are_drawn():
    windows = xneuro.epochs(noise([500], channels=1), [1, 2, 3], 0.2, 0.2)
    for data in (windows.mean("event"), windows.isel(event=1), windows.signal[1]):
        figure = plot(data)
        np.testing.assert_allclose(figure.axes[0].lines[0].get_xdata(), windows.lag)
        assert "lag (s)" in words(figure)


def test_only_bad_epochs_are_marked():
    marks = xr.Dataset({"bad_epoch": ("epoch", [0, 1, 0])}, {"time": ("epoch", [0.0, 30, 60])})
    assert "BAD_EPOCH (n=1)" in words(plot(marks))


@pytest.mark.parametrize("writer", [rcs_session, tdt_block])
def test_every_group_has_a_plot(writer, tmp_path):
    tree = xneuro.open_datatree(writer(tmp_path, seconds=3))
    for name in tree.children:
        assert name in words(plot(tree, group=name))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"channels": "Cz", "group": "eeg"}, "no channel 'Cz'"),
        ({"group": "eg"}, "no group 'eg'"),
        ({"start": 500}, "no samples to draw"),
        ({"start": 2, "stop": 1}, "start must be before stop"),
        ({"cluster": 1}, "tetrode_1, tetrode_2"),
        ({"cluster": 9, "group": "tetrode_1"}, "no cluster 9"),
        ({"cluster": 1, "group": "eeg"}, "cluster does not apply"),
        ({"pulses": [1.0]}, "one channel"),
    ],
)
def test_a_bad_request_is_named_and_leaves_no_figure(trial, options, message):
    with pytest.raises(ValueError, match=message):
        plot(xneuro.open_datatree(trial), **options)
    assert not pyplot.get_fignums()


def test_the_command_draws_what_was_named(trial, night, tmp_path, capsys):
    xneuro.ClockMap([0, 4], [2, 6]).save(tmp_path / "map.json")
    runs = {
        "filtered": [trial],
        "tetrode_2": [trial.with_suffix(".2")],
        "REM": [night, "--scores", night.with_suffix(".eannot")],
        "residual (ms)": [tmp_path / "map.json", "--clock-map"],
    }
    for word, arguments in runs.items():
        assert main(["plot", *map(str, arguments), "-o", str(tmp_path / "out.svg")]) == 0
        assert f"<!-- {word} -->" in (tmp_path / "out.svg").read_text()
    assert main(["plot", str(trial), "-o", str(tmp_path / "out.txt")]) == 1
    assert "such as .png" in capsys.readouterr().err
    assert not pyplot.get_fignums()


def test_without_matplotlib_the_extra_is_named(trial):
    script = (
        "import sys; sys.modules['matplotlib'] = None; from xneuro.cli import main; "
        f"sys.exit(main(['plot', {str(trial)!r}, '-o', 'out.png']))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 1
    assert "`plot` extra" in done.stderr
    assert "Traceback" not in done.stderr


def test_a_store_that_plain_xarray_opened(tmp_path):
    lfp = xneuro.open_dataset(axona_trial(tmp_path, seconds=2), group="eeg")
    xneuro.to_zarr(lfp, tmp_path / "a.zarr")
    assert plot(xr.open_zarr(tmp_path / "a.zarr"), channels=lfp.channel.values[0]).axes
