"""What all plots share: the figure, its colours, and the time axis."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from xneuro.core.extras import explain_missing_extra

with explain_missing_extra("plot"):
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.backend_bases import FigureCanvasBase
    from matplotlib.figure import Figure
    from matplotlib.ticker import FuncFormatter, MaxNLocator

__all__ = ["Axes", "Figure"]

WIDTH = 11.0
"""The width of a figure with a time axis, in inches."""

INK = "#1f3552"
FAINT = "#a9b1ba"
ACCENT = "#d1462f"
GAP = "#fbe8d4"

LEGEND_ABOVE: dict[str, Any] = {
    "loc": "lower right",
    "bbox_to_anchor": (1, 1),
    "borderaxespad": 0,
    "frameon": False,
}
"""The options that put a legend above a panel, where it hides nothing."""

_HOUR = 3600
_STYLE: Any = {
    # Channel names and labels come from files, so `$` must not start a formula.
    "text.parse_math": False,
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.useoffset": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "font.size": 9,
}

Span = tuple[float, float]
"""The first and the last second on a time axis."""


class Window(NamedTuple):
    """The seconds that the user asked for. Either end may be infinite."""

    start: float = -np.inf
    stop: float = np.inf

    def contains(self, times: Any) -> NDArray[np.bool_]:
        """Whether each time lies in the window."""
        return np.asarray((times >= self.start) & (times <= self.stop))

    def padded_span(self, first: float, last: float) -> Span:
        """The seconds from `first` to `last` with a small margin, limited to the window."""
        margin = (last - first) / 50 or 1
        return max(first - margin, self.start), min(last + margin, self.stop)

    def crop(self, obj: Any) -> Any:
        """The part of a dataset or an array whose `time` lies in the window."""
        if self == Window():
            return obj
        if "time" in obj.dims:
            return obj.sel(time=slice(*self))
        time = obj["time"]
        return obj.isel({time.dims[0]: self.contains(time.to_numpy())})


class _FigureShownOnce(Figure):
    """A figure that a notebook shows once, even if it is also the value of its cell."""

    def _repr_mimebundle_(self, **options: Any) -> None:
        """IPython calls this as it shows a figure. It then uses its own formats."""
        # At the end of a cell, the inline backend shows every figure that is still open.
        if "inline" in pyplot.get_backend():
            pyplot.close(self)


@contextmanager
def new_figure() -> Iterator[Figure]:
    """A figure to draw on, which is closed again if drawing fails."""
    # The first figure loads the backend, and Jupyter's turns interactive mode on as it loads.
    # Leaving `rc_context` would undo that, and no later figure of the notebook would show.
    figure = pyplot.figure(layout="constrained", FigureClass=_FigureShownOnce)
    with pyplot.rc_context(_STYLE):
        try:
            yield figure
        except BaseException:
            pyplot.close(figure)
            raise


def stack_panels(figure: Figure, heights: list[float]) -> list[Axes]:
    """Add panels of these heights in inches, one above the other, on one time axis."""
    figure.set_size_inches(WIDTH, sum(heights) + 1)
    grid = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)
    return list(grid[:, 0])


class _HourLocator(MaxNLocator):
    """Puts ticks at round numbers of hours, on an axis that is in seconds."""

    def tick_values(self, vmin: float, vmax: float) -> Any:
        hours = super().tick_values(vmin / _HOUR, vmax / _HOUR)
        return np.asarray(hours) * _HOUR


def set_time_axis(axes: Axes, start: float, stop: float, name: str = "time") -> None:
    """Show these seconds. Long spans are labelled in hours, though the data stay in seconds."""
    if start < stop:
        axes.set_xlim(start, stop)
    if stop - start <= 2 * _HOUR:
        axes.set_xlabel(f"{name} (s)")
        return
    axes.set_xlabel(f"{name} (h)")
    axes.xaxis.set_major_locator(_HourLocator(steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda seconds, _: f"{seconds / _HOUR:g}"))


def label_rows(axes: Axes, names: list[str]) -> None:
    """Label rows 0, 1 and so on, from the top down."""
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(max(len(names), 1) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0)


def prepare_to_save(path: Path) -> None:
    """Refuse a file that cannot be written, before any drawing. Make sure that no window opens."""
    file_types = FigureCanvasBase.get_supported_filetypes()
    if path.suffix.lower().removeprefix(".") not in file_types:
        raise ValueError(f"Cannot write {path}. Use the ending of an image, such as .png or .pdf.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it first.")
    pyplot.switch_backend("agg")


def save(figure: Figure, path: Path, dots_per_inch: int) -> None:
    """Write a figure to a file, and close it."""
    try:
        figure.savefig(path, dpi=dots_per_inch)
    finally:
        pyplot.close(figure)
