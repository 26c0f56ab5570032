"""What each format marks, and that a store from before the marks gets the same."""

import numpy as np
import pytest
import xarray as xr

import xneuro
from xneuro import synthetic
from xneuro.core.model import roles
from xneuro.core.model.code_channels import is_state, is_trigger
from xneuro.core.model.roles import CODE, INSTANT, MEASUREMENT
from xneuro.core.time.time_zero import TIME_ZERO_ATTRS, time_zero_attrs
from xneuro.synthetic import brainvision, edf, eeglab, sleep

NAMES = ["Cz", "Trigger"]
SAMPLES = np.array([[10, 0], [20, 5], [30, 5], [40, 0]], np.int16)


def write_edf(folder):
    limits = (-32768, 32767)
    signals = [edf.Signal(name, SAMPLES[:, n], "uV", limits) for n, name in enumerate(NAMES)]
    return edf.write_edf(folder / "a.edf", signals)


def write_brainvision(folder):
    channels = [(name, "", 1, "uV") for name in NAMES]
    return brainvision.write_brainvision(folder / "a.vhdr", SAMPLES, channels=channels)


def write_eeglab(folder):
    chanlocs = [{"labels": "Cz", "type": "EEG"}, {"labels": "X1", "type": "TRIG"}]
    return eeglab.write_set(folder / "a.set", SAMPLES.astype("f4"), 4, chanlocs=chanlocs)


def write_danalyzer(folder):
    return sleep.write_mat(folder / "a.mat", psg=sleep.psg(SAMPLES.T.astype(float), NAMES))


@pytest.fixture(scope="module")
def trial_path(tmp_path_factory):
    return synthetic.axona_trial(tmp_path_factory.mktemp("axona"), seconds=4)


@pytest.fixture(scope="module")
def session_path(tmp_path_factory):
    return synthetic.rcs_session(tmp_path_factory.mktemp("rcs"), seconds=4)


@pytest.mark.parametrize("write", [write_edf, write_brainvision, write_eeglab, write_danalyzer])
def test_a_trigger_channel_is_a_code_that_units_leaves_alone(write, tmp_path):
    path = write(tmp_path)
    signal = xneuro.open_dataset(path, units="mV").signal
    assert roles.channel_roles(signal) == [MEASUREMENT, CODE]
    np.testing.assert_allclose(signal, SAMPLES * [1e-3, 1], rtol=1e-6)

    alone = xneuro.open_dataset(path, units="V", channels=[signal.channel.item(1)]).signal
    assert roles.role_of(alone) == CODE
    assert alone.values.ravel().tolist() == [0, 5, 5, 0]
    assert xneuro.to_mne(signal).get_channel_types() == ["eeg", "stim"]
    assert list(xneuro.to_pynapple(signal).get_info("role")) == ["measurement", "code"]


def test_names_of_code_channels():
    assert all(map(is_trigger, ["Status", "STI 014", "STI101", "DIG DTRIG", "MKR+", "TRIGGER_1"]))
    assert all(map(is_state, ["Hypnogram", "Sleep_stage", "Body Position"]))
    ordinary = ["Cz", "Trigeminal", "Stim", "EEG Status-Ref", "Position", ""]
    assert not any(is_trigger(name) or is_state(name) for name in ordinary)


def test_marks_of_a_trial(trial_path):
    trial = xneuro.load_trial(trial_path)
    track = trial["position"].to_dataset()
    assert roles.names_with(track, roles.angle(360)) == ["direction", "heading"]
    assert roles.role_of(trial["tetrode_1"].position_index) == roles.row_number("position")
    assert xneuro.to_pynapple(track).get_info("role")["heading"] == "angle"
    assert track.direction.start_time == trial.attrs["start_time"]
    assert roles.instant_attrs(trial.attrs) == {"trial_start": 0, "trial_end": 4}


def test_marks_of_an_rcs_session(session_path):
    stimulation = xneuro.open_dataset(session_path, group="stimulation")
    assert roles.names_with(stimulation, INSTANT) == ["aligned_time"]
    table = xneuro.unravel(session_path)
    codes = {"systemTick", "timestamp", "dataTypeSequence", "sampling_rate", "part"}
    assert codes <= set(roles.names_with(table, CODE))
    assert roles.role_of(table["key0"]) == MEASUREMENT


def unmarked(dataset):
    dataset = dataset.drop_vars("role", errors="ignore").copy()
    for variable in dataset.variables.values():
        attrs = roles.without_marks(variable.attrs)
        variable.attrs = {name: attrs[name] for name in attrs if name not in TIME_ZERO_ATTRS}
    return dataset


def test_a_store_without_marks_gets_them(trial_path, session_path, tmp_path):
    trial = xneuro.load_trial(trial_path, tetrodes=1)
    groups = {
        "position": trial["position"].to_dataset()[["direction", "speed"]],
        "tetrode_1": trial["tetrode_1"].to_dataset(),
        "stimulation": xneuro.open_dataset(session_path, group="stimulation")[["aligned_time"]],
        "table": xneuro.unravel(session_path)[["systemTick", "key0"]],
        "signals": xneuro.open_dataset(write_edf(tmp_path)),
    }
    old = xr.DataTree.from_dict({name: unmarked(group) for name, group in groups.items()})
    xneuro.to_zarr(old, tmp_path / "old.zarr")
    # The first release did not record its version.
    root = tmp_path / "old.zarr/zarr.json"
    root.write_text(root.read_text().replace('"release":', '"unused":'))

    with pytest.warns(xneuro.DataWarning, match="'key0' is still in 'mV'"):
        opened = xneuro.open_datatree(tmp_path / "old.zarr", units="V")
    assert opened["signals"].signal.values[:, 1].tolist() == [0, 5, 5, 0]
    for path, group in groups.items():
        for name in group.variables:
            got, expected = opened[path][name], group[name]
            assert roles.channel_roles(got) == roles.channel_roles(expected), name
            assert time_zero_attrs(got.attrs) == time_zero_attrs(expected.attrs), name
