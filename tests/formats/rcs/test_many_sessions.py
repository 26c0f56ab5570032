"""A folder of sessions: its tree, its catalogue, and `join_sessions`."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xneuro
from tests.support.corpus import CORPUS, needs_corpus
from tests.support.watching import nothing_computed
from xneuro.cli import main
from xneuro.formats.rcs.streams import TIME_DOMAIN
from xneuro.synthetic import rcs

VALUES = np.random.default_rng(0).normal(0, 1, (500, 2)).round(6)
OTHER_SERIAL = "NPC111111S"
DAY = 86_400


def write(root, name, start, *, serial=rcs.SERIAL, zone=1, rate=500):
    folder = root / name / f"Device{serial}"
    folder.mkdir(parents=True)
    rcs.write_stream(folder, TIME_DOMAIN, rcs.time_domain_packets(VALUES, rate))
    rcs.write_settings(folder, rcs.sensing(0, rate))
    rcs.write_log(folder, "StimLog", [(-4, rcs.therapy(1)), (0.5, rcs.therapy(2))])
    rcs.write_log(folder, "EventLog", [rcs.event(0.25, "rest")])
    rcs.delay_session(folder, start)
    for file in folder.iterdir():
        text = file.read_text().replace(rcs.SERIAL, serial)
        file.write_text(text.replace('"UtcOffset":1', f'"UtcOffset":{zone}'))
    return folder


@pytest.fixture(scope="module")
def patient(tmp_path_factory):
    root = tmp_path_factory.mktemp("patient")
    write(root, "Session2", 90 * DAY, zone=2)
    write(root, "Session1", 0)
    write(root, "Session3", 91 * DAY, zone=-8, rate=250)
    return root


def wall_times(group):
    return pd.Timestamp(group.attrs["start_time"]) + pd.to_timedelta(group["time"].values, "s")


def test_sessions_share_one_wall_clock(patient):
    tree = xr.open_datatree(patient)
    assert list(tree.children) == ["Session1", "Session2", "Session3"]
    assert tree["Session2"].local_start_time == "2024-04-01T11:30:00+02:00"
    for name, node in tree.children.items():
        for group, alone in xr.open_datatree(patient / name).children.items():
            assert node[group].attrs["start_time"] == tree.attrs["start_time"]
            apart = wall_times(node[group]) - wall_times(alone)
            assert abs(apart).max() < pd.Timedelta("1us")
    assert rcs.SERIAL not in repr(tree) + repr([node.attrs for node in tree.subtree])


def test_equal_settings_are_joined_with_pauses_as_gaps(patient, tmp_path):
    with nothing_computed():
        joined = xneuro.join_sessions(xneuro.open_datatree(patient, dtype="float64"))
    assert list(joined.children) == ["time_domain_1", "time_domain_2", "events", "stimulation"]
    lfp = joined["time_domain_1"].to_dataset()
    np.testing.assert_array_equal(lfp.signal, np.r_[VALUES, VALUES])
    assert lfp.sessions == ["Session1", "Session2"]
    assert xneuro.find_gaps(lfp).duration.values == pytest.approx([90 * DAY - 1], abs=1e-6)
    assert (joined["events"].time - lfp.time[0]).values.tolist()[:2] == [0.25, 90 * DAY + 0.25]
    assert np.diff(joined["events"].time.recorded_intervals)[::2] == pytest.approx([1, 1, 2])

    power = xneuro.rcs_band_power(lfp, 18, 26).power.values
    np.testing.assert_array_equal(power[:6], power[6:])
    xneuro.to_zarr(lfp, tmp_path / "a.zarr")
    xr.testing.assert_equal(xneuro.open_dataset(tmp_path / "a.zarr"), lfp)


def test_two_devices_are_never_mixed(tmp_path):
    for name, start in {"Session1": 0, "Session2": 100}.items():
        write(tmp_path, name, start)
        write(tmp_path, name, start + 10, serial=OTHER_SERIAL)
    tree = xneuro.open_datatree(tmp_path)
    assert list(tree.children)[:2] == ["Session1_device_1", "Session1_device_2"]
    joined = tree.neuro.join_sessions()
    assert joined["device_2/time_domain"].sessions == ["Session1_device_2", "Session2_device_2"]
    assert joined["device_1/time_domain"].sizes["time"] == 1000


def test_a_copy_of_a_session_is_kept_apart(tmp_path):
    write(tmp_path, "Session1", 0)
    write(tmp_path, "copy", 0)
    with pytest.warns(xneuro.DataWarning, match="overlap in time"):
        joined = xneuro.join_sessions(xneuro.open_datatree(tmp_path, chunks=None))
    assert joined["time_domain_2"].sizes["time"] == 500
    with pytest.raises(ValueError, match="a child for each"):
        xneuro.join_sessions(xneuro.open_datatree(tmp_path / "copy"))


def test_folder_names_that_identify_are_not_used(tmp_path, capsys):
    write(tmp_path, "Simulated_Subject day 1", 0)
    write(tmp_path, f"left {rcs.SERIAL}", 60)
    names = [f"Session{rcs.START_MS + ms}" for ms in (-5000, 55_000)]
    assert list(xneuro.open_datatree(tmp_path).children) == names
    assert main(["info", str(tmp_path), "--json"]) == 0
    printed = capsys.readouterr().out.lower()
    assert "subject" not in printed
    assert "npc" not in printed


def test_a_damaged_session_is_a_warning(patient, tmp_path, capsys):
    root = shutil.copytree(patient, tmp_path / "copy")
    for file in (root / "Session1").rglob("*.json"):
        file.write_text("not json")
    with pytest.warns(xneuro.DataWarning, match="Session1"):
        tree = xneuro.open_datatree(root)
    assert tree["Session2/time_domain"].sizes["time"] == 500
    assert main(["info", str(root)]) == 0
    printed = capsys.readouterr()
    assert "damaged" in printed.err
    assert "time_domain 250" in printed.out
    assert rcs.SERIAL not in printed.out + printed.err


def test_the_catalogue(patient, capsys):
    assert main(["info", str(patient)]) == 0
    row = " ".join(capsys.readouterr().out.splitlines()[3].split())
    assert row == (
        "Session2 device_1 2024-04-01T11:30:00+02:00 0:00:01 time_domain 500 +2-0 +3-1 "
        "on, A, 130 Hz, c+1- 1 mA 60 us, then 1 change"
    )


def test_the_catalogue_reads_only_the_ends(tmp_path, capsys):
    folder = write(tmp_path, "Session1", 0)
    path = rcs.write_stream(folder, TIME_DOMAIN, rcs.time_domain_packets(np.tile(VALUES, (9, 1))))
    content = path.read_bytes()
    path.write_bytes(content[: 2**14] + b'"PacketRxUnixTime":1000000000000,' + content[2**14 :])
    assert main(["info", str(tmp_path), "--json"]) == 0
    (row,) = json.loads(capsys.readouterr().out)["sessions"]
    assert row["duration"] == pytest.approx(8.9)


def test_the_catalogue_takes_keys_in_any_order(tmp_path, capsys):
    packets = [dict(reversed(packet.items())) for packet in rcs.time_domain_packets(VALUES)]
    rcs.write_stream(write(tmp_path, "Session1", 0), TIME_DOMAIN, packets)
    assert main(["info", str(tmp_path), "--json"]) == 0
    (row,) = json.loads(capsys.readouterr().out)["sessions"]
    assert row["duration"] == pytest.approx(0.9)


def test_other_recordings_beside_sessions_are_still_listed(tmp_path, capsys):
    write(tmp_path, "Session1", 0)
    (tmp_path / "night.edf").touch()
    assert main(["info", str(tmp_path)]) == 0
    assert "holds 2 recordings" in capsys.readouterr().out
    with pytest.raises(xneuro.FormatError, match="unravel takes one"):
        xneuro.unravel(tmp_path)


@needs_corpus
def test_the_catalogue_of_real_sessions_agrees_with_their_trees(capsys):
    assert main(["info", str(CORPUS / "rcs"), "--json", "--engine", "rcs"]) == 0
    rows = {row["path"]: row for row in json.loads(capsys.readouterr().out)["sessions"]}
    for name in ("bench_250hz", "lossy_2ch", "montage_a"):
        parts = xr.open_datatree(CORPUS / "rcs" / name, groups="time_domain").leaves
        row = rows[name]
        apart = pd.Timestamp(row["start_time"]) - pd.Timestamp(parts[0].start_time)
        assert abs(apart.total_seconds()) < 2
        assert row["duration"] == pytest.approx(float(parts[-1].time[-1]), abs=2)
        assert set(row["contacts"]) == {c for part in parts for c in part.contacts.values}
        assert set(row["rates"]["time_domain"]) == {part.sampling_rate for part in parts}
    assert not any(row["damaged"] for row in rows.values())


def test_warnings_do_not_quote_the_serial(tmp_path):
    write(tmp_path, "Session1", 0)
    stream = write(tmp_path, "Session2", DAY) / "RawDataTD.json"
    stream.write_bytes(stream.read_bytes()[:-300])
    for folder in (tmp_path, tmp_path / "Session2"):
        with pytest.warns(xneuro.DataWarning, match=r"Session2/\*/RawDataTD.json") as caught:
            xneuro.open_datatree(folder).load()
        assert not any(rcs.SERIAL in str(warning.message) for warning in caught)
        with pytest.warns(xneuro.DataWarning, match=rcs.SERIAL):
            xneuro.open_datatree(folder, identifying=True)
