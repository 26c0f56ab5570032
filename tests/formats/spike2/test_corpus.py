import datetime
import gzip
import hashlib

import numpy as np
import pytest
import xarray as xr

from tests.support.corpus import CORPUS, expected, needs_corpus

ANSWERS = expected("enobio")
NATIVE = [name for name, entry in ANSWERS.items() if "tick_s" in entry]
EXPORTS = [name for name, entry in ANSWERS.items() if "variables" in entry]

pytestmark = needs_corpus


def sha(values, dtype):
    return hashlib.sha256(np.ascontiguousarray(values, dtype).tobytes()).hexdigest()[:16]


def tree_of(name, **options):
    return xr.open_datatree(CORPUS / "enobio" / name, **options)


def wave(tree, key, value):
    (found,) = [
        node.to_dataset().isel(channel=place)
        for name, node in tree.children.items()
        if name.startswith("signals")
        for place in np.flatnonzero(node[key] == value)
    ]
    return found.load().dropna("time")


@pytest.mark.parametrize("name", NATIVE)
def test_native_files(name, tmp_path):
    answer, path = ANSWERS[name], CORPUS / "enobio" / name
    if path.suffix == ".gz":
        path, content = tmp_path / path.stem, gzip.decompress(path.read_bytes())
        path.write_bytes(content)
    tree, stored = xr.open_datatree(path), xr.open_datatree(path, mask_and_scale=False)
    header, tick = tree.attrs["header"], answer["tick_s"]
    assert (header["version"], header["last_tick"]) == (answer["version"], answer["max_tick"])
    assert header["tick"] == pytest.approx(tick, rel=1e-15)
    assert header["comments"][:5] == [comment.strip() for comment in answer["comments"]]
    hundredths, *date = answer["time_date"]
    start = datetime.datetime(*date[::-1], hundredths * 10_000).isoformat() if any(date) else None
    assert tree.attrs.get("start_time") == start
    assert sum(node["number"].size if "number" in node else 1 for node in tree.leaves) == len(
        answer["channels"]
    )
    for channel in answer["channels"]:
        number = channel["number"]
        if "stored_sha" in channel:
            check_wave(wave(tree, "number", number), wave(stored, "number", number), channel, tick)
        else:
            check_marks(stored[f"ch{number}"].to_dataset(), channel, tick)


def check_wave(found, stored, channel, tick):
    assert (found.title, found.unit) == (channel["title"], channel["units"].strip())
    assert found.comment == channel["comment"]
    assert found.attrs["sampling_rate"] == pytest.approx(channel["rate_hz"], rel=1e-12)
    assert sha(stored.signal, "<i2" if channel["kind"] == "Adc" else "<f4") == channel["stored_sha"]
    runs, step = channel["runs_first_tick_and_n"], channel["ticks_per_sample"]
    ticks = np.concatenate([first + step * np.arange(count) for first, count in runs])
    assert np.abs((found.time.values + found.time_offset.values) / tick - ticks).max() < 1e-6
    values = found.signal.values
    slack = 1e-6 * float(np.abs(values).max())
    np.testing.assert_allclose(values[:3], channel["physical_first"], atol=slack)
    assert values.mean(dtype=float) == pytest.approx(channel["physical_mean"], abs=slack)


def check_marks(found, channel, tick):
    for key in ("kind", "title", "comment"):
        assert found.attrs[key] == channel[key].strip()
    assert found.attrs["port"] == channel["port"]
    assert found.time.size == channel["n"]
    if channel["n"]:
        assert sha(np.rint(found.time / tick), "<i8") == channel["ticks_sha"]
    if "codes_sha" in channel:
        assert sha(found.codes, "u1") == channel["codes_sha"]
    if "text" in channel:
        assert found.label.values.tolist() == channel["text"]
    if "values_sum" in channel:
        np.testing.assert_allclose(found.reals[:3], channel["values_first"])
        assert found.reals.sum() == pytest.approx(channel["values_sum"])
    if channel["kind"] == "EventBoth":
        before = channel.get("level_before_first_edge_as_written", 1 - found.value.values[0])
        np.testing.assert_array_equal(found.value, (np.arange(channel["n"]) + 1 + before) % 2)
    if channel["kind"] == "AdcMark":
        assert list(found.waveform.shape) == channel["wave_shape_event_point_trace"]
        assert sha(found.waveform, "<i2") == channel["wave_sha"]
        assert found.attrs["trigger_sample"] == channel["rows_columns_pretrigger"][2]
        assert found.attrs["sampling_rate"] == pytest.approx(channel["rate_hz"])
        np.testing.assert_allclose(found.gain, channel["scale"] / 6553.6)
        clusters = found.cluster.to_pandas().astype(str).value_counts()
        assert clusters.to_dict() == channel["code0_counts"]


def check_variable(tree, variable, answer):
    """`tree` has the stored numbers."""
    if "start" in answer:
        found = wave(tree, "title", answer["title"])
        assert found.time[0] + found.time_offset == pytest.approx(answer["start"])
        assert found.attrs["sampling_rate"] == pytest.approx(1 / answer["interval"])
        assert found.unit == answer.get("units", "").strip()
        assert found.gain == (answer["scale"] if answer["values_class"] == "int16" else 1)
        arrays = {"values": found.signal, "times": found.time}
    else:
        (found,) = [node for node in tree.leaves if node.attrs.get("variable") == variable]
        assert found.attrs["title"] == answer["title"]
        names = {"times": "time", "codes": "codes", "level": "value", "values": "waveform"}
        arrays = {key: found[name] for key, name in names.items() if name in found.variables}
        if "text_first" in answer:
            assert found.label.values[:3].tolist() == answer["text_first"]
    for key in ("times", "values", "codes", "level"):
        if f"{key}_sum" in answer:
            values = arrays[key].values.astype(float)
            assert len(values) == answer["length"]
            assert values.sum() == pytest.approx(answer[f"{key}_sum"], rel=1e-6)
            column = values[(slice(None), *[0] * (values.ndim - 1))]
            np.testing.assert_allclose(column[:3], answer.get(f"{key}_first", []))
            np.testing.assert_allclose(column[-3:], answer.get(f"{key}_last", []))


@pytest.mark.parametrize("name", EXPORTS)
def test_exports(name):
    tree = tree_of(name, mask_and_scale=False)
    for variable, answer in ANSWERS[name]["variables"].items():
        check_variable(tree, variable, answer)


def test_exports_saved_as_hdf5():
    name = "made/export_kinds_v73.mat"
    xr.testing.assert_identical(tree_of(name), tree_of(ANSWERS[name]["same_as"]))
    tree = tree_of("made/resaved_v73.mat", mask_and_scale=False)
    for original, variables in (
        ("kjx127a01@0-20_int16", ["EEG", "onset"]),
        ("markerchan_demodata", ["LTSmarker", "LTStextmark"]),
    ):
        for variable in variables:
            check_variable(
                tree, variable, ANSWERS[f"spike2_mat/{original}.mat"]["variables"][variable]
            )
