"""Tables, which mat-io reads from an excerpt of the file."""

import subprocess
import sys

import h5py
import numpy as np
import pandas as pd
import pytest

import xneuro
from tests.support.watching import Counted
from xneuro import FormatError
from xneuro.core.files.sources import locate
from xneuro.parsers.matlab import objects, open_mat
from xneuro.synthetic.sleep import write_mat

TABLE = pd.DataFrame({"Seconds": [1.5, 2.5]})


def loaded(target, name="table"):
    with open_mat(locate(target).file) as variables:
        return objects.load(variables[name])


@pytest.mark.parametrize(("version", "compress"), [("v7", True), ("v7", False), ("v7.3", True)])
def test_without_matio_only_tables_need_the_extra(tmp_path, monkeypatch, version, compress):
    variables = {"events": TABLE.assign(Event=["a", "b"]), "numbers": np.array([[1.0, 2.0]])}
    path = write_mat(tmp_path / "a.mat", version, compress=compress, **variables)
    monkeypatch.setitem(sys.modules, "matio", None)
    assert loaded(path, "numbers").ravel().tolist() == [1, 2]
    with pytest.raises(ImportError, match=r"needs matio.*`matlab` extra"):
        xneuro.open_dataset(path, engine="danalyzer")


def test_pandas_options_are_left_alone(tmp_path):
    code = (
        "import sys, pandas, xneuro; pandas.set_option('future.infer_string', False); "
        "assert xneuro.open_dataset(sys.argv[1], engine='danalyzer').label[0] == 'a'; "
        "assert 'matio' in sys.modules and not pandas.get_option('future.infer_string')"
    )
    path = write_mat(tmp_path / "a.mat", events=TABLE.assign(Event=["a", "b"]))
    subprocess.run([sys.executable, "-c", code, path], check=True)


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_other_variables_are_not_read(tmp_path, version):
    samples = np.random.default_rng(0).normal(size=(2, 300_000))
    path = write_mat(tmp_path / "a.mat", version, data=samples, table=TABLE)
    assert loaded(Counted.url(path))["Seconds"].tolist() == [1.5, 2.5]
    assert Counted.bytes_read() < path.stat().st_size / 4


@pytest.mark.parametrize("fault", ["link", "another file", "larger than"])
def test_objects_stay_inside_the_file(tmp_path, fault):
    path = write_mat(tmp_path / "a.mat", "v7.3", table=TABLE)
    with h5py.File(path, "r+") as file:
        group = file["#subsystem#"]
        if fault == "link":
            group["more"] = h5py.ExternalLink(str(tmp_path / "other.h5"), "/")
        elif fault == "another file":
            group.create_dataset("more", (8,), "u1", external=[(str(tmp_path / "other"), 0, 8)])
        else:
            group.create_dataset("more", (2**40,), "u1", chunks=(64,))
    with pytest.raises(FormatError, match=fault):
        loaded(path)
