"""What the commands say about pauses, level channels, four LEDs and damaged files."""

import json
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import xneuro
from xneuro.cli import main
from xneuro.synthetic import axona, spike2
from xneuro.synthetic.enobio import START, easy_table, write_easy


def output(capsys, *arguments, status=0):
    found = main([str(argument) for argument in arguments])
    out, err = capsys.readouterr()
    assert found == status, err
    return out + err


def test_info_tells_a_pause_from_a_loss(tmp_path, capsys):
    table = easy_table(np.ones((20, 8)))
    write_easy(tmp_path / "a.easy", table)
    write_easy(tmp_path / "b.easy", easy_table(np.ones((20, 8)), start=START + 60_000))
    assert "; 1 pause (59.96 s)\n" in output(capsys, "info", tmp_path)
    eeg = json.loads(output(capsys, "info", tmp_path, "--json"))["groups"]["eeg"]
    assert (eeg["gaps"], eeg["pauses"], eeg["lost_percent"]) == (1, 1, 0)

    write_easy(tmp_path / "a.easy", np.delete(table, [10, 11], axis=0))
    assert "1 pause (59.96 s); 1 gap, 5% lost" in output(capsys, "info", tmp_path)


def test_level_channels_keep_their_titles(tmp_path, capsys):
    light = spike2.Level(1, "light", np.array([100, 200]), starts_high=False)
    shock = spike2.Level(2, "shock", np.array([150, 250]), starts_high=False)
    spike2.write_smr(tmp_path / "a.smr", [light, shock], tick=1e-2)
    shown = output(capsys, "info", tmp_path / "a.smr")
    assert '"light"; fall (1), rise (1)' in shown
    assert '"shock"; fall (1), rise (1)' in shown

    tree = xneuro.open_datatree(tmp_path / "a.smr")
    signal = xr.Dataset({"signal": ("time", np.zeros(30))}, {"time": np.arange(30) / 10})
    for drawn in (tree, tree.assign(signals=xr.DataTree(signal))):
        figure = drawn.neuro.plot()
        rows = {label.get_text() for axes in figure.axes for label in axes.get_yticklabels()}
        assert {"light: rise (n=1)", "shock: fall (n=1)"} <= rows


def test_four_leds(tmp_path, capsys):
    words = 100 + np.arange(60)[:, None] + 10 * np.arange(8)
    axona.write_position(tmp_path / "t.pos", words, pos_format=axona.FOUR_SPOTS)
    trial = axona.write_set(tmp_path / "t.set")
    assert output(capsys, "plot", trial, "-o", tmp_path / "t.svg").startswith("Wrote")

    convert = "convert", trial, tmp_path / "t.zarr", "--process-position", "--overwrite"
    assert "--leds" in output(capsys, *convert, status=1)
    output(capsys, *convert, "--leds", "red,blue")
    wanted = xneuro.process_position(xneuro.open_dataset(trial), leds=["red", "blue"])
    stored = xneuro.open_dataset(tmp_path / "t.zarr", group="position")
    np.testing.assert_array_equal(stored.xy, wanted.xy)


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("a.easy", "table of numbers"),
        ("a.nedf", "XML"),
        ("a.set", "does not recognise .* axona engine says: .* eeglab engine says"),
        ("a.xyz", "does not recognise this file's format. If you know"),
    ],
)
def test_a_damaged_file_gives_its_engines_reason(tmp_path, name, reason):
    (tmp_path / name).write_bytes(b"something else entirely\n" * 100)
    with pytest.raises(xneuro.FormatError, match=reason):
        xneuro.open_dataset(tmp_path / name)


def test_a_damaged_rcs_file_gives_the_same_reason_as_its_engine(tmp_path):
    (tmp_path / "RawDataTD.json").write_bytes(b"something else entirely\n")
    for source in (tmp_path, tmp_path / "RawDataTD.json"):
        with pytest.raises(xneuro.FormatError) as named:
            xneuro.open_dataset(source, engine="rcs")
        with pytest.raises(xneuro.FormatError) as detected:
            xneuro.open_dataset(source)
        assert str(detected.value) == str(named.value)


def test_info_imports_neither_dask_nor_scipy(tmp_path):
    path = write_easy(tmp_path / "a.easy", easy_table(np.ones((20, 8))))
    script = (
        "import sys, xneuro.cli; xneuro.cli.main(['info', sys.argv[1]]);"
        "print({'dask', 'scipy', 'zarr'} & set(sys.modules))"
    )
    run = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True)
    assert run.stdout.endswith("Ch8\nset()\n"), run.stderr
