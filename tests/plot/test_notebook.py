"""In a real Jupyter kernel, each figure shows exactly once."""

import nbformat
from nbclient import NotebookClient

SETUP = """
import xarray as xr, xneuro
trace = xr.DataArray([1.0, 2, 3], {"time": [0.0, 1, 2]}, "time")
"""
FIGURES_BY_CELL = {
    SETUP: 0,
    "trace.neuro.plot()": 1,
    "import matplotlib.pyplot as plt\nplt.plot([1, 2]);": 1,
    "figure = trace.neuro.plot()\nfigure.suptitle('changed');": 1,
    "figure": 1,
    "trace.neuro.plot();": 1,
    "for _ in range(2):\n    trace.neuro.plot()": 2,
    "plt.plot([1, 2])\ntrace.neuro.plot()": 2,
    "display(trace.neuro.plot())": 1,
    "trace.neuro.plot()\nplt.show()": 1,
    "1 + 1": 0,
}


def test_each_figure_shows_once(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    monkeypatch.setenv("JUPYTER_RUNTIME_DIR", str(tmp_path))
    cells = [nbformat.v4.new_code_cell(source) for source in FIGURES_BY_CELL]
    notebook = nbformat.v4.new_notebook(cells=cells)
    NotebookClient(notebook, timeout=300, startup_timeout=300, kernel_name="python3").execute()

    shown = {
        cell.source: sum("image/png" in output.get("data", {}) for output in cell.outputs)
        for cell in notebook.cells
    }
    assert shown == FIGURES_BY_CELL
