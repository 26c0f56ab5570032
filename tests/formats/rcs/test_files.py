"""Files as they are found: renamed, saved again, cut off and damaged."""

import io
import json
import pickle
import re
import shutil

import numpy as np
import pytest
import xarray as xr
from xarray.testing import assert_equal, assert_identical

import xneuro
from xneuro.core.files.sources import locate
from xneuro.formats.rcs import scan
from xneuro.formats.rcs.streams import ADAPTIVE, FFT, POWER, TIME_DOMAIN
from xneuro.synthetic import rcs

VALUES = np.random.default_rng(0).normal(0, 1, (500, 2)).round(6)


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    return rcs.rcs_session(tmp_path_factory.mktemp("rcs"), seconds=2, packet_loss=0.2)


@pytest.fixture(scope="module")
def whole(session):
    return xr.open_datatree(session).load()


@pytest.fixture
def lone(tmp_path):
    return rcs.write_stream(tmp_path, TIME_DOMAIN, rcs.time_domain_packets(VALUES))


def values_of(source):
    return xr.open_dataset(source, engine="rcs", dtype="float64").signal.values


def as_floats(text):
    return json.dumps(json.loads(text, parse_int=float)).encode()


SAVED_AGAIN = {
    "indented": lambda text: json.dumps(json.loads(text), indent=4).replace("\n", "\r\n").encode(),
    "spaced": lambda text: json.dumps(json.loads(text), separators=(" , ", " : ")).encode(),
    "sorted": lambda text: json.dumps(json.loads(text), indent="\t", sort_keys=True).encode(),
    "floats": as_floats,
    "marked": lambda text: f"{text}\n".encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16-be": lambda text: text.encode("utf-16-be"),
}


@pytest.mark.parametrize("form", SAVED_AGAIN)
def test_saved_again(session, whole, tmp_path, form, monkeypatch):
    monkeypatch.setattr(scan, "BLOCK_BYTES", 5000)
    for file in session.iterdir():
        (tmp_path / file.name).write_bytes(SAVED_AGAIN[form](file.read_text()))
    assert_identical(xr.open_datatree(tmp_path), whole)


@pytest.mark.parametrize("block", [97, 1164, 4096])
def test_any_block_size(lone, block, monkeypatch):
    monkeypatch.setattr(scan, "BLOCK_BYTES", block)
    monkeypatch.setattr(scan, "_OVERLAP_BYTES", 600)
    np.testing.assert_array_equal(values_of(lone), VALUES)


def test_cut_at_any_byte(tmp_path):
    packets = rcs.time_domain_packets(VALUES[:26, :1], 250)
    content = rcs.write_stream(tmp_path, TIME_DOMAIN, packets).read_bytes()
    ends = [content.index(text := rcs.compact(p).encode()) + len(text) for p in packets]
    for length in [*range(0, ends[1], 17), *(end + i for end in ends for i in range(-3, 3))]:
        (tmp_path / "RawDataTD.json").write_bytes(content[:length])
        with pytest.warns(xneuro.DataWarning, match="cut off"):
            found = values_of(tmp_path / "RawDataTD.json")
        rows = (0, 25, 26)[sum(end <= length for end in ends)]
        np.testing.assert_array_equal(found.ravel(), VALUES[:rows, 0])


def test_values_go_by_key_in_any_spelling(tmp_path):
    packets = rcs.time_domain_packets(VALUES, keys=(1, 3))
    for packet in packets[::3]:
        packet["ChannelSamples"].reverse()
    packets[1]["ChannelSamples"][0]["Value"][:4] = [0, 1e-06, -12, float("nan")]
    wanted = VALUES.copy()
    wanted[50:54, 0] = [0, 1e-06, -12, np.nan]
    np.testing.assert_array_equal(
        values_of(rcs.write_stream(tmp_path, TIME_DOMAIN, packets)), wanted
    )


def test_a_damaged_value_costs_its_packet_alone(lone):
    lone.write_text(lone.read_text().replace(str(VALUES[120, 1]), "0.x"))
    with pytest.warns(xneuro.DataWarning, match="given as NaN"):
        found = values_of(lone)
    assert np.isnan(found[100:150]).all()
    np.testing.assert_array_equal(found[np.r_[:100, 150:500]], VALUES[np.r_[:100, 150:500]])


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"systemTick":', '"systemTick":x'),
        ('"Key":1', '"Key":0'),
        ("Header", "Hxader"),
        ('"Value":[', '"Value":[0,'),
    ],
)
def test_a_damaged_packet_becomes_a_gap(lone, old, new):
    pieces = lone.read_text().split('{"Header"')
    pieces = [pieces[0], *('{"Header"' + piece for piece in pieces[1:])]
    pieces[4] = pieces[4].replace(old, new, 1)
    lone.write_text("".join(pieces))
    with pytest.warns(xneuro.DataWarning, match="1 damaged"):
        dataset = xr.open_dataset(lone, dtype="float64")
    kept = np.r_[:150, 200:500]
    np.testing.assert_array_equal(dataset.signal, VALUES[kept])
    np.testing.assert_array_equal(dataset.time, kept / 500)


def test_zeroed_bytes_do_not_join_two_packets(lone):
    content = lone.read_bytes()
    start = content.index(b'"ChannelSamples"', 2000)
    stop = content.index(b'"ChannelSamples"', start + 1)
    lone.write_bytes(content[:start] + bytes(stop - start) + content[stop:] + bytes(4096))
    with pytest.warns(xneuro.DataWarning, match="damaged"):
        dataset = xr.open_dataset(lone, dtype="float64")
    assert dataset.sizes["time"] == 400
    np.testing.assert_array_equal(dataset.signal, VALUES[(dataset.time * 500).round().astype(int)])


def test_empty_files(tmp_path):
    path = rcs.write_stream(tmp_path, TIME_DOMAIN, [])
    assert xneuro.open_dataset(path).sizes["time"] == 0
    assert xneuro.open_dataset(rcs.write_log(tmp_path, "EventLog", [])).sizes["event"] == 0
    assert not xneuro.open_datatree(tmp_path).children


def test_each_file_names_its_group(session, whole):
    names = {"RawDataAccel": "accelerometer", "AdaptiveLog": "adaptive", "StimLog": "stimulation"}
    for stem, group in (names | {"DeviceSettings": "time_domain"}).items():
        assert_identical(xr.open_dataset(session / f"{stem}.json"), whole[group].to_dataset())


def test_the_folder_above_one_device(session, whole, tmp_path):
    shutil.copytree(session, tmp_path / "DeviceLeft")
    assert_identical(xr.open_datatree(tmp_path), whole)
    assert_identical(xneuro.open_datatree(tmp_path), whole)
    shutil.copytree(session, tmp_path / "DeviceRight")
    both = xr.open_datatree(tmp_path, engine="rcs")
    assert [node.device for node in both.children.values()] == ["device_1", "device_2"]


def test_renamed_files_keep_to_their_own(session, whole, tmp_path):
    for file in session.iterdir():
        shutil.copy(file, tmp_path / f"left_{file.name.upper()}")
    assert_identical(xr.open_datatree(tmp_path), whole)
    for name in ("right_RawDataTD.json", "signal.txt"):
        path = shutil.copy(session / "RawDataTD.json", tmp_path / name)
        assert list(xneuro.open_datatree(path).children) == ["time_domain"]


def test_file_object(lone):
    np.testing.assert_array_equal(values_of(io.BytesIO(lone.read_bytes())), VALUES)


def test_other_json_is_not_claimed(tmp_path):
    (tmp_path / "EventLog.json").write_text('[{"event": "login"}]')
    engine = xr.backends.list_engines()["rcs"]
    assert not engine.guess_can_open(tmp_path)
    assert not engine.guess_can_open(tmp_path / "EventLog.json")


def test_settings_with_infinity_and_deep_nesting(lone):
    path = rcs.write_settings(lone.parent, rcs.sensing(0))
    path.write_text(path.read_text().replace("NaN", '-INF,"other":[INF,INF]'))
    assert xr.open_dataset(lone).contacts.values.tolist() == ["+2-0", "+3-1"]
    for depth in (100, 100_000):
        deep = '{"RecordInfo":{"HostUnixTime":1},"SensingConfig":' + "[" * depth + "]" * depth
        path.write_text(
            f"[{deep}}},{rcs.write_settings(lone.parent, rcs.sensing(0)).read_text()[1:]}"
        )
        with pytest.warns(xneuro.DataWarning, match="damaged"):
            assert xr.open_dataset(lone).contacts.values.tolist() == ["+2-0", "+3-1"]


def with_times_rewritten(session, folder, stem, keys, rewrite):
    path = shutil.copytree(session, folder / "copy") / f"{stem}.json"
    pattern = rf'("(?:{keys})":)(\d+)'
    path.write_text(re.sub(pattern, lambda at: f"{at[1]}{rewrite(int(at[2]))}", path.read_text()))
    return path.parent


@pytest.mark.parametrize(
    ("stem", "keys"),
    [
        ("EventLog", "UnixOnsetTime|UnixOffsetTime"),
        ("StimLog", "HostUnixTime"),
        ("DeviceSettings", "HostUnixTime"),
    ],
)
def test_log_times_in_seconds_are_converted(session, whole, tmp_path, stem, keys):
    folder = with_times_rewritten(session, tmp_path, stem, keys, lambda ms: ms / 1000)
    with pytest.warns(xneuro.DataWarning, match="Unix seconds"):
        assert_identical(xr.open_datatree(folder), whole)


@pytest.mark.parametrize(
    ("stem", "keys"), [("EventLog", "UnixOnsetTime"), ("StimLog", "HostUnixTime")]
)
def test_log_times_far_from_the_session_warn(session, tmp_path, stem, keys):
    folder = with_times_rewritten(session, tmp_path, stem, keys, lambda ms: ms * 1000)
    with pytest.warns(xneuro.DataWarning, match=f"{stem}.*days from the session's start"):
        xr.open_datatree(folder)


def test_a_log_of_little_but_damage_keeps_its_whole_records(tmp_path):
    path = rcs.write_log(tmp_path, "EventLog", [rcs.event(1, "kept")])
    path.write_text("[" + '{"RecordInfo":' * 50_000 + path.read_text()[1:])
    with pytest.warns(xneuro.DataWarning, match="1 whole records"):
        assert xr.open_dataset(path).label.values.tolist() == ["kept"]


def test_nothing_personal_reaches_a_store_or_the_cache(session, tmp_path, cache_folder):
    folder = shutil.copytree(session, tmp_path / f"Device{rcs.SERIAL}")
    rcs.write_log(folder, "EventLog", [rcs.event(1, f"paired {rcs.SERIAL}", "simulated subject")])
    with open(folder / "DeviceSettings.json", "a") as large_enough_to_cache:
        large_enough_to_cache.write(" " * 2**20)
    xneuro.convert(folder, tmp_path / "a.zarr")
    written = [*cache_folder.iterdir(), *(tmp_path / "a.zarr").rglob("*.json")]
    text = b"".join(file.read_bytes() for file in written).decode("latin-1")
    events = xneuro.open_dataset(tmp_path / "a.zarr", group="events")
    assert events.label.values.tolist() == ["paired <device>"]
    assert "subtype" not in events
    assert rcs.SERIAL not in text
    assert "simulated subject" not in text
    revealed = xr.open_dataset(folder, group="events", identifying=True)
    assert revealed.subtype.values.tolist() == ["simulated subject"]


def test_adaptive_codes(tmp_path):
    packets = rcs.adaptive_packets([1, 9, 1, 9], 5)
    packets[1] |= {"StimFlags": 4, "IsInHoldOffOnStartup": True, "Ld1DetectionStatus": 32}
    del packets[2]["Ld0Status"]
    with pytest.warns(xneuro.DataWarning, match="incomplete"):
        found = xr.open_dataset(rcs.write_stream(tmp_path, ADAPTIVE, packets))
    np.testing.assert_array_equal(found.previous_state, [np.nan, 0, 0])
    second = found.isel(time=1)
    assert second.startup_hold_off
    assert second.ramping.values.tolist() == [False, False, True, False]
    flags = [found.status.values[row].tolist() for row in second.detection.values]
    assert flags == [["high_immediate", "high"], ["blanked"]]
    assert second.feature_input.values.tolist() == [[9, 0, 0, 0], [0, 0, 0, 0]]
    assert "loop_recorder" not in found.function.values[second.sensing.values]


def test_a_band_is_nan_while_it_is_off(tmp_path):
    packets = rcs.power_packets([[1, 2**32 - 1]] * 3)
    packets[1]["ValidDataMask"] = 1
    found = xr.open_dataset(rcs.write_stream(tmp_path, POWER, packets)).signal
    np.testing.assert_array_equal(found.sel(channel="band2"), [2**32 - 1, np.nan, 2**32 - 1])


def test_frequencies_of_a_partial_spectrum(tmp_path):
    path = rcs.write_stream(tmp_path, FFT, rcs.fft_packets(np.ones((3, 4))))
    with pytest.warns(xneuro.DataWarning, match="only 4 bins"):
        xr.open_dataset(path)
    rcs.write_settings(tmp_path, rcs.sensing(0, streamOffsetBins=10, streamSizeBins=4))
    np.testing.assert_array_equal(xr.open_dataset(path).frequency, np.arange(10, 14) * 500 / 256)


def test_stimulation_has_a_row_for_each_change(tmp_path):
    change = {"TherapyConfigGroup0": {"program0": {"AmplitudeInMilliamps": 2}}}
    off = {"therapyStatusData": {"therapyStatus": 0}}
    rcs.write_log(tmp_path, "StimLog", enumerate([rcs.therapy(1), change, change, off]))
    rcs.write_settings(tmp_path, [])
    found = xr.open_dataset(tmp_path)
    assert found.label.values.tolist() == ["on", "on", "off"]
    assert found.value.values.tolist() == [1, 2, 2]
    assert found.time.diff("event").values.tolist() == [1, 2]
    assert found.contacts[-1].values.tolist() == ["c+1-", "", "", ""]
    assert found.enabled[-1].values.tolist() == [True, False, False, False]


def test_tasks_carry_only_their_part_of_the_index(tmp_path):
    packets = rcs.time_domain_packets(np.zeros((50_000, 1)))
    path = rcs.write_stream(tmp_path, TIME_DOMAIN, packets)
    signal = xneuro.open_dataset(path, chunks={"time": 1000}).signal
    assert max(len(pickle.dumps(task)) for task in dict(signal.data.dask).values()) < 4000


def test_loss_leaves_the_other_samples_as_they_were(whole, tmp_path):
    intact = xr.open_dataset(rcs.rcs_session(tmp_path, seconds=2, packet_loss=0))
    lossy = whole["time_domain"].to_dataset()
    assert lossy.sizes["time"] < intact.sizes["time"]
    assert_equal(lossy, intact.sel(time=lossy.time))


def test_a_block_that_begins_after_a_key_still_notes_where_values_are(lone, monkeypatch):
    monkeypatch.setattr(scan, "BLOCK_BYTES", lone.read_bytes().index(b'"Value"', 3000))
    packets, _ = scan.read_index(locate(lone).file, TIME_DOMAIN)
    assert packets["values"][:-1, :2].all()
    np.testing.assert_array_equal(values_of(lone), VALUES)
