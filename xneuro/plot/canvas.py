"""What all pictures share: the figure, the time axis, and text from a recording."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.core.files.text import printable
from xneuro.core.model import roles
from xneuro.core.model.scaling import voltage_exponent
from xneuro.core.model.stored_numbers import is_unscaled
from xneuro.ops._shared.inputs import texts

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.backend_bases import FigureCanvasBase
    from matplotlib.figure import Figure
    from matplotlib.ticker import FuncFormatter, MaxNLocator
except ImportError as error:
    raise ImportError(
        "pictures need matplotlib: install xneuro with the `plot` extra, or pip install matplotlib"
    ) from error

__all__ = ["Axes", "Figure"]

WIDTH = 11.0
INK, FAINT, ACCENT, GAP = "#1f3552", "#a9b1ba", "#d1462f", "#fbe8d4"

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


class Window(NamedTuple):
    """The seconds to show. Either end may be open."""

    start: float = -np.inf
    stop: float = np.inf

    def holds(self, times: Any) -> NDArray[np.bool_]:
        return np.asarray((times >= self.start) & (times <= self.stop))

    def around(self, first: float, last: float) -> tuple[float, float]:
        """Those seconds with a small margin, as far as they lie in the window."""
        margin = (last - first) / 50 or 1
        return max(first - margin, self.start), min(last + margin, self.stop)

    def cut(self, obj: Any) -> Any:
        """The part of a dataset or an array whose `time` lies in the window."""
        if self == Window():
            return obj
        if "time" in obj.dims:
            return obj.sel(time=slice(*self))
        return obj.isel({obj["time"].dims[0]: self.holds(obj["time"].to_numpy())})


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


def stacked(figure: Figure, heights: list[float]) -> list[Axes]:
    """Panels of these heights in inches, one above the other, on one time axis."""
    figure.set_size_inches(WIDTH, sum(heights) + 1)
    return list(
        figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    )


def text(value: object, most: int = 32) -> str:
    """Text from a recording, fit to be drawn."""
    shown = printable(value)
    return shown if len(shown) <= most else f"{shown[: most - 3]}..."


def unit_of(array: xr.DataArray) -> str:
    """The one unit of an array's values, or nothing."""
    if is_unscaled(array):
        return "stored"
    if roles.role_of(array) == roles.CODE:
        return ""
    unit = array.coords.get("unit")
    return str(
        array.attrs.get("units") or ("" if unit is None or unit.size != 1 else np.ravel(unit)[0])
    )


def with_unit(name: object, unit: str) -> str:
    return f"{text(name)} ({text(unit)})" if unit else text(name)


def readable(unit: str, values: Any) -> tuple[str, float]:
    """The unit in which voltages have the fewest zeros, and the factor that leads to it."""
    exponent, largest = voltage_exponent(unit), np.fmax.reduce(np.abs(values), None, initial=0)
    if exponent is None or not largest:
        return unit, 1.0
    volts = largest * 10.0**exponent
    unit, power = ("uV", -6) if volts < 5e-3 else ("mV", -3) if volts < 5 else ("V", 0)
    return unit, 10.0 ** (exponent - power)


class _HourLocator(MaxNLocator):
    def tick_values(self, vmin: float, vmax: float) -> Any:
        return np.asarray(super().tick_values(vmin / _HOUR, vmax / _HOUR)) * _HOUR


def time_axis(axes: Axes, start: float, stop: float, name: str = "time") -> None:
    """Show these seconds. Long spans are labelled in hours, though the data stay in seconds."""
    if start < stop:
        axes.set_xlim(start, stop)
    hours = stop - start > 2 * _HOUR
    axes.set_xlabel(f"{name} (h)" if hours else f"{name} (s)")
    if hours:
        axes.xaxis.set_major_locator(_HourLocator(steps=[1, 2, 5, 10]))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda seconds, _: f"{seconds / _HOUR:g}"))


def named_rows(axes: Axes, names: list[str]) -> None:
    """Label rows 0, 1 and so on, from the top down."""
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(max(len(names), 1) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0)


def with_channels(obj: Any, channels: list[str] | None) -> Any:
    """`obj` with only the channels of these names."""
    if channels is None:
        return obj
    known: Any = texts(obj.coords["channel"]).ravel() if "channel" in obj.coords else []
    names = list(dict.fromkeys(known))
    if unknown := [name for name in channels if name not in names]:
        raise ValueError(
            f"there is no channel {unknown[0]!r}. The channels are: {', '.join(names) or 'none'}"
        )
    dims = obj.coords["channel"].dims
    if dims == ("channel",):
        return obj.isel(channel=[names.index(name) for name in channels])
    return obj.isel({dims[0]: np.isin(known, channels)}) if dims else obj


def prepare_to_save(path: Path) -> None:
    """Refuse a file that cannot be written before any drawing, and open no window."""
    kinds = FigureCanvasBase.get_supported_filetypes()
    if path.suffix.lower().removeprefix(".") not in kinds:
        raise ValueError(f"{path}: the name must end in a picture's type, such as .png or .pdf")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"{path.parent}: there is no such folder")
    pyplot.switch_backend("agg")


def save(figure: Figure, path: Path, dots_per_inch: int) -> None:
    try:
        figure.savefig(path, dpi=dots_per_inch)
    finally:
        pyplot.close(figure)
