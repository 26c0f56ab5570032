"""The viewer. Internal: use `.neuro.view()` or `xneuro view` instead.

`contents` finds what a recording has to show, and `answers` turns a request from the page into
the minima and maxima of one view. `server` and `widget` only carry those requests and answers.
The page is in `page/`.
"""

from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

PAGE_FOLDER = Path(__file__).parent / "page"


def view(obj: Any, *, height: int = 600) -> Any:
    """Scroll through a recording in Jupyter.

    The page shows the signals as stacked traces, in line with gaps, events, spikes and sleep
    stages. Only what is on the screen is read. Press `?` in it for the keys. It talks to the kernel
    through Jupyter's own connection, so it also works over SSH. It needs the `view` extra.

    Parameters
    ----------
    obj
        A tree, a dataset or an array. It may be lazy.
    height
        The height of the viewer in pixels.

    Returns
    -------
    anywidget.AnyWidget
        The viewer. Make it the last value of a cell, or pass it to `display`.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xneuro
    >>> time = np.arange(500) / 250
    >>> viewer = xr.DataArray(np.sin(50 * time), {"time": time}).neuro.view(height=300)
    >>> viewer.close()
    """
    from xneuro.ops._shared.inputs import checked_number
    from xneuro.viewer.contents import find_contents

    widget = import_with_extra("xneuro.viewer.widget")
    return widget.Viewer(find_contents(obj), round(checked_number("height", height)))


def import_with_extra(name: str) -> ModuleType:
    """Import a module of the viewer that needs the `view` extra."""
    try:
        return import_module(name)
    except ModuleNotFoundError as error:
        library = str(error.name).partition(".")[0]
        raise ImportError(
            f"The viewer needs {library}. Install xneuro with the `view` extra."
        ) from error
