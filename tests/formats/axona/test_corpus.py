import shutil
from pathlib import PurePath

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xneuro
from tests.support.corpus import CORPUS, expected, needs_corpus
from tests.support.watching import data_warnings
from xneuro.core.files.sources import locate
from xneuro.formats.axona.position import RECORD
from xneuro.formats.axona.records import DataFile

pytestmark = needs_corpus

ROOT = CORPUS / "axona"
FILES = expected("axona").get("files", {})
# The entries that are about `load_trial`, whose own tests check them.
PROCESSED = ("pos_index0", "n_pos_index", "n_discarded", "eeg_range")


def opened(path, **options):
    with data_warnings() as warned:
        dataset = xr.open_dataset(path, engine="axona", **options).load()
    in_counts = not any(path.parent.glob("*.set")) and "waveform" in dataset
    assert len(warned) == in_counts * (1 + ("units" in options))
    return dataset


def from_set(path):
    header, attrs = xneuro.Header.read(path), xr.open_datatree(path, engine="axona").attrs
    keys = ("duration", "ADC_fullscale_mv", "rawRate", "tracked_spots", "lightBearing_1")
    return {
        "start_time": attrs["start_time"],
        "n_distinct_keys": len(header),
        "sw_version": attrs["header"]["sw_version"],
        "pretrigSamps": header.number("pretrigSamps", default=np.nan),
        "collect_mask": [n for n in range(1, 33) if header.number(f"collectMask_{n}", default=0)],
    } | {key: xneuro.Header(attrs["header"]).number(key) for key in keys}


def from_times(time):
    return {
        "n": len(time),
        "time_s_first3": time[:3],
        "time_s_first6": time[:6],
        "time_s_last": time[-1],
        "time_s_sum": time.sum(),
    }


def from_tetrode(path):
    spikes = opened(path, units="uV", dtype="f8")
    raw = opened(path, mask_and_scale=False).waveform.values.astype(int)
    return from_times(spikes.time.values) | {
        "shape_spike_sample_channel": spikes.waveform.shape,
        "raw_sum_per_channel": raw.sum((0, 1)),
        "raw_abs_sum": abs(raw).sum(),
        "raw_first_spike_sample10": raw[0, 10],
        "raw_last_spike_sample49": raw[-1, 49],
        "gains": spikes.get("amplifier_gain"),
        "uV_first_spike_sample10": spikes.waveform[0, 10],
        "uV_sum_per_channel": spikes.waveform.sum(("spike", "sample")),
    }


def from_lfp(path):
    channel = {"channel": path.suffix[1:]}
    stored = opened(path, mask_and_scale=False).sel(channel)
    raw = stored.signal.values.astype(int)
    values = opened(path, units="uV", dtype="f8").signal.sel(channel).values
    assert_array_equal(stored.time, np.arange(1, len(raw) + 1) / stored.sampling_rate)
    return {
        "n_samples": len(raw),
        "rate_hz": stored.sampling_rate,
        "EEG_ch": stored.recording_channel + 1,
        "gain": stored.amplifier_gain,
        "volts_per_count": stored.gain,
        "raw_first5": raw[:5],
        "raw_last5": raw[-5:],
        "raw_sum": raw.sum(),
        "raw_abs_sum": abs(raw).sum(),
        "uV_first5": values[:5],
        "uV_sum": values.sum(),
        "uV_abs_sum": abs(values).sum(),
    }


def from_position(path):
    position = opened(path, dtype="f8")
    seen = position.isel(led=(position.led_xy > 0).any(("time", "space")).values)
    pixels = position.led_pixels.isel(led=(position.led_pixels > 0).any("time").values)
    data = DataFile(locate(path).file)
    records = data.records(position.sizes["time"], RECORD)
    return {
        "n_samples": position.sizes["time"],
        "rate_hz": position.sampling_rate,
        "pixels_per_metre": position.pixels_per_metre,
        "n_leds": seen.sizes["led"],
        "frame_counter_first": records["frame"][0],
        "frame_counter_last": records["frame"][-1],
        "word_sums": records["words"].sum(0),
        "led_xy_first": seen.led_xy[0],
        "led_xy_last": seen.led_xy[-1],
        "led_n_missing": seen.led_xy[..., 0].isnull().sum("time"),
        "led_xy_nansum": seen.led_xy.sum("time"),
        "led_pix_nansum": pixels.sum("time"),
    }


def from_clusters(path):
    spikes = opened(path)
    ids = spikes.cluster.values.astype(int)
    if "mfcom" in path.name:
        trials = sorted(path.parent.glob("*.1"))
        ids = np.concatenate([opened(trial, cut_suffix="mfcom_").cluster for trial in trials])
    clusters, counts = np.unique(ids, return_counts=True)
    return {
        "n_spikes": len(ids),
        "clusters": clusters,
        "counts": counts,
        "first10": ids[:10],
        "last10": ids[-10:],
        "sum_index_times_cluster": np.arange(len(ids)) @ ids,
        "n_clusters_header": spikes.stated_clusters,
    }


def from_events(path):
    events = opened(path)
    return from_times(events.time.values) | {
        "type_counts": dict(zip(*np.unique(events.label, return_counts=True), strict=True)),
        "types_first6": events.label.values[:6].tolist(),
        "value_first6": events.value[:6],
        "value_sum": events.value.sum(),
    }


def from_bin(path):
    raw = opened(path, mask_and_scale=False, units="uV")
    with np.load(ROOT / "reference" / "arrays.npz") as arrays:
        assert_array_equal(raw.signal, arrays[f"{path.relative_to(ROOT).as_posix()}:raw64"])
    active = raw.isel(channel=raw.collected.values)
    track = opened(path, group="position", position_from_bin=True, mask_and_scale=False)
    return {
        "shape_time_channel_active": active.signal.shape,
        "rate_hz": raw.sampling_rate,
        "channel_names": active.channel.values.tolist(),
        "uV_per_count": active.gain,
        "raw_first_row": active.signal[0],
        "raw_last_row": active.signal[-1],
        "raw_sum_per_channel_all64": raw.signal.sum("time"),
        "pos_packet_index": track.time * raw.sampling_rate / 3,
        "pos_words_in_pos_file_order": np.c_[track.led_xy.values.reshape(-1, 4), track.led_pixels],
    }


READERS = {
    "set": from_set,
    "tetrode": from_tetrode,
    "lfp": from_lfp,
    "pos": from_position,
    "cut": from_clusters,
    "clu": from_clusters,
    "inp": from_events,
    "stm": from_events,
    "bin": from_bin,
}


@pytest.mark.parametrize("name", FILES)
def test_every_file(name):
    answers = dict(FILES[name])
    found = READERS[answers.pop("kind").split()[0]](ROOT / name)
    for key, answer in answers.items():
        if key.startswith(("tool", *PROCESSED)):
            continue
        if key == "pos_words_in_pos_file_order":
            answer = np.array(answer)[:, :6]  # Then come the total and an unused word.
        if key in ("start_time", "sw_version", "channel_names", "types_first6", "type_counts"):
            assert found[key] == answer
        else:
            assert_allclose(found[key], np.array(answer, float), rtol=1e-9, err_msg=key)


@pytest.mark.parametrize("name", [name for name in FILES if not name.endswith(".set")])
def test_any_file_opens_alone(name, tmp_path):
    with data_warnings() as warned:
        dataset = xneuro.open_dataset(shutil.copy(ROOT / name, tmp_path))
    voltages = FILES[name]["kind"] in ("tetrode", "lfp", "bin")
    assert any("counts" in message for message in warned) == voltages
    assert max(dataset.sizes.values()) > 50


def test_plain_xarray_reads_a_converted_trial(tmp_path):
    name = next(name for name in FILES if name.startswith("oslo_2013") and name.endswith(".set"))
    stem = PurePath(name).with_suffix("").as_posix()
    xneuro.convert(ROOT / name, tmp_path / "out.zarr")
    plain = xr.open_datatree(tmp_path / "out.zarr", engine="zarr")
    assert_allclose(plain["egf"].signal[:5, 0] * 1e6, FILES[f"{stem}.egf"]["uV_first5"])
    assert_allclose(plain["tetrode_1"].time[:3], FILES[f"{stem}.1"]["time_s_first3"])
    assert_array_equal(plain["tetrode_1"].cluster[-10:], FILES[f"{stem}_1.cut"]["last10"])
