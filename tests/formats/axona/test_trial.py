"""Variants and damage that only simulated files show."""

import io
import pickle

import numpy as np
import pytest
import xarray as xr
from neo.rawio import AxonaRawIO
from numpy.testing import assert_allclose, assert_array_equal

import xneuro
from tests.support.watching import Counted
from xneuro import DataWarning, FormatError, Header
from xneuro.synthetic import axona

RNG = np.random.default_rng(0)
SAMPLES = RNG.integers(-(2**15), 2**15, (300, 64))
WAVEFORMS = RNG.integers(-128, 128, (12, 50, 4))
TICKS = np.arange(1, 13) * 9600
CLUSTERS = np.arange(12) % 4


def opened(path, **options):
    return xr.open_dataset(path, engine="axona", **options)


@pytest.fixture
def trial(tmp_path):
    axona.write_tetrode(tmp_path / "rat.1", TICKS, WAVEFORMS)
    return axona.write_set(tmp_path / "rat.set", updateproxypw="hush")


class TestSpikes:
    def test_values(self, trial):
        spikes = opened(trial)
        assert_allclose(spikes.waveform, WAVEFORMS / 128 * 1.5 / [5000, 5100, 5200, 5300], 1e-6)
        assert_array_equal(spikes.time, np.arange(1, 13) / 10)
        assert (spikes.waveform.units, spikes.start_time) == ("V", "2024-01-02T09:30:00")
        assert not spikes.cluster.any()

    @pytest.mark.parametrize("chunks", [None, {}])
    @pytest.mark.parametrize("opener", [xr.open_dataset, xneuro.open_dataset])
    def test_selection(self, trial, opener, chunks):
        axona.write_cut(trial.with_name("rat_1.cut"), CLUSTERS)
        spikes = opener(trial, chunks=chunks, mask_and_scale=False)
        assert_array_equal(spikes.sel(cluster=3).waveform, WAVEFORMS[3::4])
        assert_allclose(spikes.groupby("cluster").mean().waveform[1], WAVEFORMS[1::4].mean(0))
        assert_array_equal(spikes.sel(time=slice(0.2, 0.4)).cluster, [1, 2, 3])

    def test_times_decode_no_waveform(self, trial, monkeypatch):
        monkeypatch.setattr("xneuro.formats.axona.tetrodes._Waveforms.read", None)
        assert opened(trial).time.values[-1] == 1.2

    def test_ticks_are_unsigned_and_wrap(self, trial):
        ticks = np.arange(12) * 96000 * 7200
        axona.write_tetrode(trial.with_suffix(".1"), ticks, WAVEFORMS, duration=86400)
        assert_array_equal(opened(trial).time, np.arange(12) * 7200)

    def test_no_spikes_under_an_old_count(self, trial):
        axona.write_tetrode(trial.with_suffix(".1"), TICKS[:0], WAVEFORMS[:0], num_spikes=99)
        with pytest.warns(DataWarning, match="num_spikes is 99 for 0 records"):
            assert xneuro.open_dataset(trial).waveform.values.shape == (0, 50, 4)

    def test_a_crash(self, trial):
        path = axona.write_tetrode(trial.with_suffix(".1"), TICKS, WAVEFORMS, num_spikes="  ")
        path.write_bytes(path.read_bytes()[:-100])
        with pytest.warns(DataWarning, match="no end marker"):
            assert_array_equal(opened(path, mask_and_scale=False).waveform, WAVEFORMS[:11])

    def test_bytes_lost_from_the_middle(self, trial):
        content = trial.with_suffix(".1").read_bytes()
        trial.with_suffix(".1").write_bytes(content[:900] + content[901:])
        with pytest.raises(FormatError, match="as binary"):
            opened(trial)


class TestClusters:
    def test_suffix_and_clu(self, trial):
        axona.write_cut(trial.with_name("ratmf_1.cut"), CLUSTERS[::-1])
        trial.with_name("rat.clu.1").write_text("4\n" + "\n".join(map(str, CLUSTERS + 1)))
        assert_array_equal(opened(trial, cut_suffix="mf_").cluster, CLUSTERS[::-1])
        assert_array_equal(opened(trial, use_clu=True).cluster, CLUSTERS)
        named = opened(trial.with_name("ratmf_1.cut"))
        assert_array_equal(named.cluster, CLUSTERS[::-1])
        assert "waveform" in named
        with pytest.warns(DataWarning, match=r"no ratother1\.cut"):
            opened(trial, cut_suffix="other")

    @pytest.mark.parametrize("count", [11, 13])
    def test_a_cut_is_never_trimmed_to_fit(self, trial, count):
        cut = axona.write_cut(trial.with_name("rat_1.cut"), np.ones(count, int))
        with pytest.warns(DataWarning, match=f"{count} spikes, but tetrode 1 has 12"):
            assert not opened(trial).cluster.any()
        with pytest.raises(FormatError, match="tetrode 1 has 12"):
            opened(cut)

    def test_a_cut_over_several_trials(self, trial):
        earlier = axona.write_tetrode(trial.with_name("a b.1"), TICKS[:5], WAVEFORMS[:5])
        axona.write_cut(trial.with_name("a b_1.cut"), np.arange(17), "a b,..\\rat")
        assert_array_equal(opened(trial).cluster, np.arange(5, 17))
        earlier.unlink()
        with pytest.warns(DataWarning, match=r"put a b\.1 in the same folder"):
            assert not opened(trial).cluster.any()

    def test_a_cut_without_its_tetrode(self, trial):
        cut = axona.write_cut(trial.with_name("rat_7.cut"), CLUSTERS)
        tree = xneuro.open_datatree(trial)
        assert (list(tree.children), tree.attrs["unread_files"]) == (["tetrode_1"], ["rat_7.cut"])
        assert_array_equal(opened(cut).cluster, CLUSTERS)
        assert_array_equal(opened(trial, group="tetrode_7").cluster, CLUSTERS)

    @pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
    def test_resaved_text(self, trial, encoding):
        cut = axona.write_cut(trial.with_name("rat_1.cut"), CLUSTERS)
        wanted = opened(trial).load()
        for path in (trial, cut):
            path.write_text(path.read_text() + "\n\n", encoding)
        xr.testing.assert_identical(opened(trial), wanted)


class TestLfp:
    def test_slots_gains_and_upper_case(self, trial):
        for ending in ("EEG13", "eg2", "eeg"):
            axona.write_lfp(trial.with_name(f"rat.{ending}"), np.array([-128, 64]))
        lfp = opened(trial, group="eeg")
        assert lfp.channel.values.tolist() == ["eeg", "eeg2", "eeg13"]
        assert_allclose(lfp.signal[0], -1.5 / np.array([5000, 5400, 9800]), 1e-6)
        assert lfp.time.values.tolist() == [0.004, 0.008]

    def test_a_short_channel_ends_in_nan(self, trial):
        axona.write_lfp(trial.with_suffix(".egf"), np.array([1, 2, 300]))
        axona.write_lfp(trial.with_suffix(".egf2"), np.array([4]))
        with pytest.warns(DataWarning, match=r"rat\.egf2 ends before"):
            lfp = opened(trial, group="egf", mask_and_scale=False)
        assert_array_equal(lfp.signal.T, [[1, 2, 300], [4, np.nan, np.nan]])

    def test_rates_split(self, trial):
        axona.write_lfp(trial.with_suffix(".eeg"), np.ones(3))
        axona.write_lfp(trial.with_suffix(".eeg2"), np.ones(3), sample_rate="500 hz")
        assert list(xneuro.open_datatree(trial, groups="eeg*")) == ["eeg_250hz", "eeg_500hz"]
        assert opened(trial, channels="eeg2").sampling_rate == 500

    def test_a_slot_with_no_channel_stays_in_counts(self, trial):
        axona.write_set(trial, EEG_ch_1=0)
        with pytest.warns(DataWarning, match="no gain"):
            lfp = opened(axona.write_lfp(trial.with_suffix(".eeg"), np.array([7])))
        assert (lfp.signal.item(), lfp.signal.units) == (7, "counts")

    def test_a_gain_that_is_cut_short_is_not_used(self, trial):
        content = trial.read_bytes()
        trial.write_bytes(content[: content.index(b"gain_ch_3 53") + 12])
        with pytest.warns(DataWarning):
            assert opened(trial).unit.values.tolist() == ["V", "V", "V", "counts"]

    def test_a_file_object(self, trial):
        content = axona.write_lfp(trial.with_suffix(".egf"), np.array([300])).read_bytes()
        with pytest.warns(DataWarning, match="counts"):
            assert xneuro.open_dataset(io.BytesIO(content)).signal.values.tolist() == [[300]]


class TestPosition:
    WORDS = np.array([[0, 2, 1023, 1023, 5, 0, 7, 8], [1023] * 8])

    def test_two_spots(self, trial):
        path = axona.write_position(trial.with_suffix(".pos"), self.WORDS)
        position = opened(path, header_overrides={"pixels_per_metre": 612.5})
        assert_array_equal(position.led_xy[0], [[0, 2], [np.nan, np.nan]])
        assert_array_equal(position.led_pixels, [[5, 0], [np.nan, np.nan]])
        assert (position.pixels_per_metre, position.bearing.values.tolist()) == (612.5, [0, 180])
        assert opened(path, header_overrides={"bearing_colour_1": 30}).bearing[0] == 30

    def test_four_spots(self, trial):
        path = trial.with_suffix(".pos")
        position = opened(axona.write_position(path, self.WORDS, pos_format=axona.FOUR_SPOTS))
        assert position.led_xy.sel(led="white").values[0].tolist() == [7, 8]
        assert "led_pixels" not in position


class TestEvents:
    def test_inputs_ignore_the_count_and_the_padding(self, trial):
        records = [(0, "I", 513), (1500, "K", 65), (0, "", 0)]
        path = axona.write_inputs(trial.with_suffix(".inp"), records, num_inp_samples=1)
        with pytest.warns(DataWarning, match="1 records of zeros"):
            events = opened(path)
        assert events.label.values.tolist() == ["I", "K"]
        assert_array_equal([events.time, events.value], [[0, 1.5], [513, 65]])

    def test_stimulation(self, trial):
        events = opened(axona.write_stimulation(trial.with_suffix(".stm"), np.array([250, 2**31])))
        assert_array_equal([events.time, events.duration], [[0.25, 2**31 / 1000], [0.01, 0.01]])


class TestRaw:
    def test_agrees_with_neo(self, tmp_path):
        axona.write_set(tmp_path / "a.set", **{f"collectMask_{n}": 1 for n in range(1, 17)})
        axona.bin_packets(SAMPLES).tofile(tmp_path / "a.bin")
        neo = AxonaRawIO(str(tmp_path / "a.set"))
        neo.parse_header()
        theirs = neo.rescale_signal_raw_to_float(neo.get_analogsignal_chunk(), "float64")
        assert_allclose(opened(tmp_path / "a.bin", units="uV").signal, theirs, 1e-6)

    @pytest.mark.parametrize("first", [7, 2**32 - 50])
    def test_lost_packets_are_gaps(self, trial, first):
        places = np.r_[0:40, 42:43, 100:159]
        axona.bin_packets(SAMPLES, (first + places) % 2**32).tofile(trial.with_suffix(".bin"))
        with pytest.warns(DataWarning, match="59 packets were lost, in 2 gaps"):
            raw = opened(trial, group="raw")
        assert_array_equal(raw.time[::3], 3 * places / 48000)

    def test_a_damaged_packet_is_never_data(self, trial):
        packets = axona.bin_packets(SAMPLES)
        packets[50, 0] = 1
        packets.tofile(trial.with_suffix(".bin"))
        raw = opened(trial, group="raw", mask_and_scale=False)
        assert_array_equal(raw.signal[:150], SAMPLES[:150])
        with pytest.raises(FormatError, match="packet 50"):
            raw.load()

    def test_a_day_opens_and_gives_a_second(self, trial):
        with trial.with_suffix(".bin").open("wb") as file:
            for packet in (0, 80000 * 16000, 86400 * 16000 - 100):
                file.seek(432 * packet)
                file.write(axona.bin_packets(SAMPLES, packet + np.arange(100)).tobytes())
        day = xneuro.open_dataset(Counted.url(trial), group="raw", mask_and_scale=False)
        assert "4147200000" in repr(day)
        assert_array_equal(day.signal.sel(time=slice(80000, 80000 + 299 / 48000)), SAMPLES)
        assert Counted.bytes_read() < 100_000
        with pytest.warns(DataWarning, match="never written"):
            day.signal[400].load()
        trial.with_suffix(".bin").unlink()


def test_a_proxy_login_never_reaches_attributes(trial):
    assert "hush" not in str(xneuro.open_datatree(trial, identifying=True).attrs)


def test_an_impossible_date(trial):
    axona.write_set(trial, trial_date="Monday, 31 Feb 2020")
    with pytest.warns(DataWarning, match="not a date"):
        assert "start_time" not in opened(trial).attrs


def test_an_eeglab_set_of_the_same_name(trial):
    trial.write_bytes(b"MATLAB 5.0 MAT-file".ljust(128))
    with pytest.warns(DataWarning, match="counts"):
        assert_array_equal(opened(trial.with_suffix(".1")).waveform, WAVEFORMS)


def test_a_web_server_that_lists_nothing(web, tmp_path):
    path = axona.axona_trial(tmp_path / "no-listing", seconds=2)
    xr.testing.assert_identical(xneuro.open_datatree(web.url(path)), xneuro.open_datatree(path))


class TestHeader:
    header = Header(b"who \xe6\r\nwho two\nflag\nEEG_ch_1 -4  \nEEG_ch_10 2.5 hz\ndata_start\x00 1")

    def test_look_up(self):
        assert dict(self.header.select("flag", "who")) == {"flag": "", "who": "\xe6"}
        assert list(self.header.with_prefix("EEG_ch_1", "fl")) == ["flag", "EEG_ch_1", "EEG_ch_10"]
        assert self.header.has("who", "EEG") == [True, False]

    def test_numbers(self):
        assert self.header.numbers("EEG_ch_1", "EEG_ch_10") == [-4, 2.5]
        assert self.header.number("EEG_ch_1", np.int16).dtype == np.int16
        assert self.header.numbers("flag", "absent", default=0) == [0, 0]
        with pytest.raises(ValueError, match="flag"):
            self.header.number("flag")

    def test_overrides_make_a_copy(self):
        changed = self.header.select("who", "flag").with_overrides({"who": 1}, new="x y")
        assert changed.to_text() == "who 1\r\nflag \r\nnew x y\r\n"
        assert Header(changed.to_text()) == changed == pickle.loads(pickle.dumps(changed))
        with pytest.raises(TypeError):
            self.header["who"] = "other"
        with pytest.raises(ValueError, match="one `key value` line"):
            self.header.with_overrides(who="a\nb")


def test_clu_clusters_0_and_1_are_both_unsorted(trial):
    trial.with_name("rat.clu.1").write_text("4\n" + "\n".join(map(str, CLUSTERS)))
    assert opened(trial, use_clu=True).cluster.values.tolist() == [0, 0, 1, 2] * 3


@pytest.mark.parametrize(
    ("named", "other_spikes", "tetrode"),
    [("rat_1", 4, 12), ("rat_1", 12, 12), ("rat_1_1", 12, 2), ("", 12, 12), ("rat_1_1", 4, 12)],
)
def test_a_cut_whose_name_fits_two_trials(tmp_path, named, other_spikes, tetrode):
    for stem, number, count in (("rat_1", 12, 12), ("rat_1_1", 2, other_spikes)):
        axona.write_set(tmp_path / f"{stem}.set")
        axona.write_tetrode(tmp_path / f"{stem}.{number}", TICKS[:count], WAVEFORMS[:count])
    spikes = opened(axona.write_cut(tmp_path / "rat_1_12.cut", CLUSTERS, named))
    assert spikes.attrs["tetrode"] == tetrode
    assert_array_equal(spikes.cluster, CLUSTERS)


@pytest.mark.parametrize(
    ("settings", "wire"),
    [
        ({"mode_ch_40": 0}, "11a"),
        ({"mode_ch_40": 1}, "2a"),
        ({"mode_ch_40": 3}, "2a"),
        ({"mode_ch_40": 1, "modeanalog32": 1}, "1c"),
        ({"mode_ch_40": 1, "b_in_ch_40": 7}, ""),
        ({"mode_ch_40": 6}, ""),
    ],
)
def test_the_electrode_of_an_lfp(tmp_path, settings, wire):
    axona.write_set(tmp_path / "a.set", **{"EEG_ch_1": 41, "b_in_ch_40": 2, "ref_2": 4} | settings)
    lfp = opened(axona.write_lfp(tmp_path / "a.eeg", np.zeros(5)))
    assert (lfp.electrode.item(), lfp.recording_channel.item()) == (wire, 40)


def test_stereotrodes_keep_the_times_of_both_pairs(trial):
    axona.write_tetrode(trial.with_suffix(".1"), TICKS[:, None] + [0, 0, 960, 960], WAVEFORMS)
    with pytest.warns(DataWarning, match="other spike times"):
        assert_array_equal(opened(trial).time, TICKS / 96000)
    axona.write_set(trial, stereoMask_1=1)
    with pytest.warns(DataWarning, match="second_pair_time"):
        spikes = opened(trial)
    assert_array_equal(spikes.time, TICKS / 96000)
    assert_allclose(spikes.second_pair_time, TICKS / 96000 + 0.01)
