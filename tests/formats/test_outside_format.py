"""The example format of docs/architecture.md works from outside the package."""

import re
import sys
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest
import xarray as xr

import xneuro

PAGE = Path(__file__).parents[2] / "docs" / "architecture.md"


@pytest.fixture
def engine(monkeypatch):
    section = PAGE.read_text("utf-8").partition("## Adding a format")[2]
    code = re.search(r"```python\n(.*?)```", section, re.S)[1]
    module = ModuleType("quad_format")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    exec(code, vars(module))
    return module.QuadBackend


@pytest.fixture
def counts():
    counts = np.zeros((2000, 5), "<i2")
    counts[:, :4] = np.random.default_rng(0).integers(-99, 99, (2000, 4))
    counts[:, 4] = 1000 * (np.arange(2000) % 500 >= 490)
    return counts


@pytest.fixture
def path(tmp_path, counts):
    path = tmp_path / "rat.quad"
    path.write_bytes(b"QUAD" + counts.tobytes())
    return path


def test_it_opens_with_the_common_options(engine, path, counts):
    assert engine().guess_can_open(path)
    dataset = xneuro.open_dataset(path, engine=engine, channels=["b"], units="mV")
    assert dataset.signal.chunks is not None
    np.testing.assert_allclose(dataset.signal[:, 0], counts[:, 1] * 0.195e-3, rtol=1e-6)


def test_operations_and_stores_know_its_main_group(engine, path, tmp_path):
    tree = xneuro.open_datatree(path, engine=engine)
    assert set(tree.children) == {"wires", "light"}
    filtered = xneuro.bandpass(tree, 10, 100)
    assert xneuro.to_mne(filtered).ch_names == ["a", "b", "c", "d"]

    xneuro.to_zarr(filtered, tmp_path / "rat.zarr")
    stored = xneuro.open_dataset(tmp_path / "rat.zarr")
    xr.testing.assert_allclose(stored, filtered["wires"].to_dataset())
