import fsspec
import numpy as np
import pandas as pd
import pytest

import xneuro
from tests.support.watching import nothing_computed
from xneuro.cli import main
from xneuro.formats.rcs.streams import ACCELEROMETER, TIME_DOMAIN
from xneuro.jobs.unravel import writing
from xneuro.synthetic import rcs

VALUES = np.random.default_rng(0).normal(0, 1, (1000, 2)).round(6)
KEPT = np.r_[:100, 150:400, 500:700, 900:1000]
HEADER = "time,wall_time,key0,key1,systemTick,timestamp,dataTypeSequence,sampling_rate,part"


@pytest.fixture
def session(tmp_path):
    (folder := tmp_path / "session").mkdir()
    packets = rcs.time_domain_packets(VALUES)
    rcs.write_stream(folder, TIME_DOMAIN, [packets[i] for i in KEPT[::50] // 50])
    return folder


def test_table_and_loss(session):
    with nothing_computed():
        table = xneuro.unravel(session)
    frame = table.to_dataframe()
    np.testing.assert_array_equal(frame[["key0", "key1"]], VALUES[KEPT])
    np.testing.assert_array_equal(frame.wall_time, (rcs.START_MS + 2 * KEPT).astype("M8[ms]"))
    headers = [rcs.time_domain_packets(VALUES)[i]["Header"] for i in KEPT[::50] // 50]
    for name in ("systemTick", "dataTypeSequence"):
        np.testing.assert_array_equal(frame[name], np.repeat([h[name] for h in headers], 50))
    names = ("gap_count", "missing_samples", "gap_total", "gap_median", "gap_longest")
    assert [table.attrs[name] for name in names] == pytest.approx([3, 350, 0.7, 0.2, 0.4])
    assert [file.name for file in session.parent.rglob("*.*")] == ["RawDataTD.json"]


@pytest.mark.parametrize("gap_rows", [False, True])
def test_csv_is_the_table(session, tmp_path, gap_rows, monkeypatch):
    monkeypatch.setattr(writing, "_ROWS_AT_ONCE", 70)
    table = xneuro.unravel(session, tmp_path / "a.csv", gap_rows=gap_rows, chunks={"time": 300})
    assert (tmp_path / "a.csv").read_text().partition("\n")[0] == HEADER
    written = pd.read_csv(tmp_path / "a.csv", index_col="time")
    written["wall_time"] = pd.to_datetime(written.wall_time).dt.tz_convert(None)
    pd.testing.assert_frame_equal(
        written, table.to_dataframe(), check_dtype=False, rtol=1e-14, atol=0
    )
    assert len(written) == (1000 if gap_rows else len(KEPT))
    assert written.systemTick.count() == written.key0.count() == len(KEPT)


def test_changed_settings_share_one_table(tmp_path):
    packets = rcs.time_domain_packets(VALUES) + rcs.time_domain_packets(
        VALUES, 1000, (1, 3), start=5
    )
    path = rcs.write_stream(tmp_path, TIME_DOMAIN, packets)
    frame = xneuro.unravel(path, gap_rows=True).to_dataframe()
    counts = frame.groupby(["part", "sampling_rate"])[["key0", "key1", "key3"]].count()
    assert counts.reset_index().values.tolist() == [
        [1, 500, 1000, 1000, 0],
        [2, 1000, 0, 1000, 1000],
    ]
    assert xneuro.unravel(path, group="time_domain_2").time[0] == 5


def test_other_groups(session):
    rcs.write_stream(session, ACCELEROMETER, rcs.accelerometer_packets(np.ones((16, 3))))
    assert xneuro.unravel(session, group="accelerometer").z.sum() == 16
    with pytest.raises(ValueError, match="accelerometer"):
        xneuro.unravel(session, group="events")
    assert xneuro.unravel(session / "RawDataAccel.json").z.sum() == 16
    assert "key0" in xneuro.unravel(session / "RawDataAccel.json", group="time_domain")
    with pytest.raises(xneuro.FormatError, match="no time_domain packets"):
        xneuro.unravel(rcs.write_stream(session, TIME_DOMAIN, []))


def test_csv_at_a_url(session, tmp_path):
    url = f"memory://{tmp_path.name}/a.csv"
    xneuro.unravel(session, url)
    assert len(pd.read_csv(url)) == len(KEPT)
    assert len(fsspec.filesystem("memory").ls(tmp_path.name)) == 1


@pytest.mark.parametrize("suffix", [".gz", ".bz2", ".XZ"])
def test_a_csv_is_compressed_as_its_name_says(session, tmp_path, suffix):
    xneuro.unravel(session, tmp_path / f"a.csv{suffix}")
    np.testing.assert_array_equal(pd.read_csv(tmp_path / f"a.csv{suffix}").key0, VALUES[KEPT, 0])


def test_a_failed_write_leaves_the_old_file_and_no_other(session, tmp_path):
    def interrupt(done, total):
        raise KeyboardInterrupt

    (target := tmp_path / "a.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        writing.write_table(xneuro.unravel(session), target, report=interrupt)
    assert target.read_text() == "old"
    assert sorted(file.name for file in tmp_path.iterdir()) == ["a.csv", "session"]


def test_the_recording_is_never_the_target(session, tmp_path):
    (tmp_path / "link.csv").symlink_to(session / "RawDataTD.json")
    for target in (session, session / "RawDataTD.json", tmp_path / "link.csv"):
        with pytest.raises(ValueError, match=r"a folder|\.json"):
            xneuro.unravel(session, target)


def test_command(session, tmp_path, capsys):
    assert main(["unravel", str(session), str(tmp_path / "a.csv"), "--gap-rows"]) == 0
    assert len(pd.read_csv(tmp_path / "a.csv")) == 1000
    assert "0.700 s (350 samples)" in capsys.readouterr().out
    assert main(["unravel", str(session), str(tmp_path / "absent" / "a.csv")]) == 1
    assert capsys.readouterr().err.count("\n") == 1


def test_a_session_without_packets_lists_what_it_has(tmp_path):
    for stream in (TIME_DOMAIN, ACCELEROMETER):
        rcs.write_stream(tmp_path, stream, [])
    rcs.write_log(tmp_path, "StimLog", [])
    rcs.write_log(tmp_path, "EventLog", [rcs.event(1, "rest")])
    for streams in (None, "all"):
        with pytest.raises(xneuro.FormatError, match=r"no time_domain packets.*are: events$"):
            xneuro.unravel(tmp_path, streams=streams)
