"""The viewer. Internal: use `.neuro.view()` or `xneuro view` instead.

`contents` finds what a recording has to show, and `answers` turns a request from the page into
the minima and maxima of one view. `server` and `widget` only carry those requests and answers.
The page is in `page/`.
"""

from pathlib import Path
from typing import Any

from xneuro.core.extras import explain_missing_extra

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

    with explain_missing_extra("view"):
        from xneuro.viewer.widget import Viewer

    return Viewer(find_contents(obj), round(checked_number("height", height)))
