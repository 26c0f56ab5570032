"""Running the tutorials in a real Jupyter kernel.

As a program, it stores the outputs in the notebooks that it is given:
`python -m tests.support.notebooks notebooks/place_cells.ipynb`.
"""

import base64
import io
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import nbformat
from jupyter_client import AsyncKernelManager
from jupyter_core.utils import run_sync
from nbclient import NotebookClient
from PIL import Image

# Each tutorial starts with no names, and any warning stops it. It writes in the kernel's folder.
FRESH_START = """
%reset -f
__import__("matplotlib").rcParams["figure.dpi"] = 72
__import__("warnings").simplefilter("error")
__import__("tempfile").tempdir = __import__("os").getcwd()
"""


@contextmanager
def start_kernel(folder):
    """One kernel for many notebooks, since importing the libraries takes longer than most."""
    kernel = AsyncKernelManager(kernel_name="python3")
    run_sync(kernel.start_kernel)(cwd=str(folder))
    try:
        yield kernel
    finally:
        run_sync(kernel.shutdown_kernel)(now=True)


def run_notebook(path, kernel):
    """The notebook at `path`, with new outputs."""
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(FRESH_START))
    client = NotebookClient(
        notebook,
        kernel,
        timeout=300,
        startup_timeout=300,
        record_timing=False,
        coalesce_streams=True,
    )
    try:
        client.execute()
    finally:
        client.kc.stop_channels()
    del notebook.cells[0]
    return notebook


def count_figures(notebook):
    """The number of figures under each cell."""
    return [
        sum("image/png" in output.get("data", {}) for output in cell.get("outputs", []))
        for cell in notebook.cells
    ]


def shrink_outputs(notebook):
    """Keep only text and small figures, and nothing that depends on the kernel's past."""
    notebook.metadata.language_info = {"name": "python"}
    code_cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    for number, cell in enumerate(code_cells, 1):
        cell.execution_count = number
        for output in cell.outputs:
            if "execution_count" in output:
                output.execution_count = number
            data = output.get("data", {})
            data.pop("text/html", None)
            if "image/png" in data:
                data["image/png"] = reduce_colours(data["image/png"])


def reduce_colours(encoded_png):
    image = Image.open(io.BytesIO(base64.b64decode(encoded_png)))
    smaller = io.BytesIO()
    image.convert("RGB").quantize(256, Image.Quantize.FASTOCTREE).save(
        smaller, "PNG", optimize=True
    )
    return base64.b64encode(smaller.getvalue()).decode()


def store_outputs(paths):
    with tempfile.TemporaryDirectory() as folder, start_kernel(folder) as kernel:
        for path in paths:
            notebook = run_notebook(path, kernel)
            shrink_outputs(notebook)
            nbformat.write(notebook, path)


if __name__ == "__main__":
    store_outputs([Path(name) for name in sys.argv[1:]])
