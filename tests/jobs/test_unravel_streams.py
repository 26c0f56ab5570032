"""`unravel(streams=...)`: all streams on one grid."""

import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xneuro
from tests.support.corpus import CORPUS, needs_corpus
from tests.support.watching import nothing_computed
from xneuro.cli import main
from xneuro.core.time.clock import Clock
from xneuro.formats.rcs.streams import ACCELEROMETER, POWER, TIME_DOMAIN
from xneuro.jobs.unravel import grid
from xneuro.synthetic import rcs

SOME = ["time_domain", "power", "stimulation"]


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    return rcs.rcs_session(tmp_path_factory.mktemp("rcs"), seconds=2, packet_loss=0.2)


@pytest.fixture(scope="module")
def frame(session):
    with nothing_computed():
        table = xneuro.unravel(session, streams="all", chunks={"time": 600})
    return table.to_dataframe()


def assert_each_sample_once(frame, source, **options):
    """Every sample of every channel is in the table once, on the row that pandas finds nearest."""
    samples = {}
    for node in xr.open_datatree(source, dtype="float64", **options).children.values():
        for name in node.coords["channel"].values if "channel" in node.dims else ():
            samples.setdefault(name, []).append(node["signal"].sel(channel=name).to_series())
    for name, pieces in samples.items():
        wanted, found = pd.concat(pieces).dropna(), frame[name].dropna()
        np.testing.assert_array_equal(found, wanted)
        nearest = frame.index[frame.index.get_indexer(wanted.index, method="nearest")]
        assert np.all(abs(found.index - wanted.index) <= abs(nearest - wanted.index) + 1e-7)


def test_each_sample_is_on_its_nearest_row_once(session, frame):
    np.testing.assert_allclose(np.diff(frame.index), 0.002)
    assert_each_sample_once(frame, session)
    adaptive = xr.open_dataset(session, group="adaptive")
    np.testing.assert_array_equal(frame.adaptive_output_Ld0.dropna(), adaptive.output[:, 0])
    high = adaptive.detection.sel(detector="Ld0", status="high")
    np.testing.assert_array_equal(frame.adaptive_detection_Ld0_high.dropna(), high)


def test_stimulation_is_carried_forward(session, frame):
    change = xr.open_dataset(session, group="stimulation").time.values[1]
    wanted = np.where(frame.index < change, 1, 1.5)
    np.testing.assert_array_equal(frame.stimulation_amplitude_0, wanted)
    assert set(frame.stimulation_status) == {1}
    assert "stimulation_amplitude_1" not in frame


def test_spectra_come_only_by_name(session, frame):
    assert not any(name.startswith("fft") for name in frame)
    column = xneuro.unravel(session, streams="fft")["fft_7.8125Hz"].to_series()
    spectra = xr.open_dataset(session, group="fft", dtype="float64").signal
    np.testing.assert_array_equal(column.dropna(), spectra[:, 4])


def test_the_grid_covers_every_stream_and_follows_the_rate(tmp_path):
    values = np.arange(500.0)[:, None]
    packets = rcs.time_domain_packets(values, start=1)
    packets += rcs.time_domain_packets(values, 1000, [2], start=4)
    rcs.write_stream(tmp_path, TIME_DOMAIN, packets)
    motion = np.arange(1200.0).reshape(400, 3)
    rcs.write_stream(tmp_path, ACCELEROMETER, rcs.accelerometer_packets(motion))
    frame = xneuro.unravel(tmp_path, streams="all", chunks=1000).to_dataframe()
    assert_each_sample_once(frame, tmp_path)
    assert frame.x.iloc[[0, -1]].tolist() == [0, 1197]
    np.testing.assert_allclose(np.diff(frame.index), 1 / frame.sampling_rate.iloc[:-1])
    second = xneuro.unravel(tmp_path, streams="all", group="time_domain_2").to_dataframe()
    pd.testing.assert_frame_equal(second, frame[frame.part == 2])


def test_without_a_time_domain_the_fastest_stream_leads(tmp_path):
    rcs.write_stream(tmp_path, ACCELEROMETER, rcs.accelerometer_packets(np.ones((80, 3))))
    rcs.write_stream(tmp_path, POWER, rcs.power_packets([[1], [2], [3]]))
    frame = xneuro.unravel(tmp_path, streams="all").to_dataframe()
    assert len(frame) == 80
    assert_each_sample_once(frame, tmp_path)
    with pytest.raises(xneuro.FormatError, match=r"no adaptive packets.*accelerometer, power$"):
        xneuro.unravel(tmp_path, streams=["power", "adaptive"])
    with pytest.raises(ValueError, match="Give 'all'"):
        xneuro.unravel(tmp_path, streams="accel")


def test_overlapping_samples_take_the_next_free_row():
    stream = Clock.regular(10, [3, 3], origin=[0, 0.201])
    rows = grid.make_grid([Clock.regular(100, 5)], [stream])
    wanted = [0, 10, 20, 21, 30, 40]
    assert grid.find_rows(rows, stream, np.arange(6)).tolist() == wanted
    assert grid.find_rows_in_chunk(rows, stream, 0, 0).tolist() == wanted


def test_each_output_holds_the_table(session, tmp_path):
    wanted = xneuro.unravel(session, tmp_path / "a.zarr", streams=SOME, chunks=600).to_dataframe()
    xneuro.unravel(session, tmp_path / "a.parquet", streams=SOME, chunks=600)
    assert (
        main(["unravel", str(session), str(tmp_path / "a.csv"), "--streams", ",".join(SOME)]) == 0
    )
    stored = xneuro.open_dataset(tmp_path / "a.zarr")
    assert stored.wall_time.dtype == "M8[us]"
    assert stored.stimulation_contacts_0.flag_meanings == "c+1-"
    labels = {
        "stimulation_status": "on",
        "stimulation_group": "A",
        "stimulation_contacts_0": "c+1-",
    }
    outputs = [
        (stored.to_dataframe(), wanted),
        (pd.read_parquet(tmp_path / "a.parquet").set_index("time"), wanted.assign(**labels)),
        (pd.read_csv(tmp_path / "a.csv", index_col="time"), wanted.assign(**labels)),
    ]
    for found, wanted in outputs:
        found["wall_time"] = pd.to_datetime(found.wall_time, utc=True).dt.tz_convert(None)
        pd.testing.assert_frame_equal(found[wanted.columns], wanted, check_dtype=False, rtol=1e-12)


def test_parquet_names_its_extra(session, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(ImportError, match="`parquet` extra"):
        xneuro.unravel(session, tmp_path / "a.parquet")


@needs_corpus
@pytest.mark.parametrize(
    ("name", "timing"),
    [("lossy_2ch", "ticks"), ("lossy_2ch", "openmind"), ("montage_a", "ticks")],
)
def test_real_sessions(name, timing):
    source = CORPUS / "rcs" / name
    frame = xneuro.unravel(source, streams="all", timing=timing).to_dataframe()
    assert_each_sample_once(frame, source, timing=timing)
