"""The tutorials run in a real Jupyter kernel, and show the figures that they have stored."""

import re
from pathlib import Path

import nbformat
import pytest

from tests.support.notebooks import count_figures, run_notebook, start_kernel

NOTEBOOKS = sorted(Path(__file__).parents[1].glob("notebooks/*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


@pytest.fixture(scope="module")
def kernel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("kernel")
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("MPLBACKEND", raising=False)
        patch.setenv("IPYTHONDIR", str(folder))
        patch.setenv("JUPYTER_RUNTIME_DIR", str(folder))
        with start_kernel(folder) as kernel:
            yield kernel


@each_notebook
def test_it_runs_and_each_figure_appears_once(path, kernel):
    stored = nbformat.read(path, as_version=4)
    drawn = [len(re.findall(r"^figure\b.* = ", cell.source, re.M)) for cell in stored.cells]
    assert sum(drawn) > 0
    assert count_figures(stored) == drawn
    assert count_figures(run_notebook(path, kernel)) == drawn


@each_notebook
def test_its_stored_outputs_are_small_and_hold_no_path(path):
    assert path.stat().st_size < 300_000
    for cell in nbformat.read(path, as_version=4).cells:
        for output in cell.get("outputs", []):
            assert output.get("name") != "stderr"
            text = output.get("text") or output.data["text/plain"]
            assert not re.search(r"/\w+/|\w:\\", text)
