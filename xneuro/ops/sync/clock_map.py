"""The map from one clock's seconds to another's, and its stored form."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xneuro.core.errors import FormatError
from xneuro.core.files.remote import raising_os_errors, without_secrets
from xneuro.core.files.sources import filesystem_of, locate
from xneuro.core.files.text import decode_text
from xneuro.ops.sync.trace import Floats

FORMAT = "xneuro clock map"
_VERSION = 1
_ARRAYS = ("source_knots", "target_knots", "source_times", "target_times")


def slopes_of(knots: Floats, images: Floats) -> Floats:
    """The slope before the first knot, and after each. Outside the knots it is the overall one."""
    overall = (images[-1] - images[0]) / (knots[-1] - knots[0])
    return np.r_[overall, np.diff(images) / np.diff(knots), overall]


def map_between_knots(times: ArrayLike, knots: Floats, images: Floats) -> Floats:
    """Map `times` along the broken line that takes each of `knots` to its one of `images`."""
    times = np.asarray(times, np.float64)
    piece = np.searchsorted(knots, times, "right")
    base = np.maximum(piece - 1, 0)
    slopes = slopes_of(knots, images)[piece]
    return images[base] + slopes * (times - knots[base])


@dataclass(frozen=True, eq=False, repr=False)
class ClockMap:
    """An increasing, piecewise linear map from a source clock's seconds to a target clock's.

    `fit_clock_map` makes one. `ClockMap([0, 100], [2.5, 102.504])` makes one from known moments.
    Outside its knots the map continues at its overall slope. Calling it is `forward`.

    Attributes
    ----------
    source_knots, target_knots
        The map's corners on each clock, in seconds. A line has two.
    source_times, target_times
        The pulses that were paired and fitted, in seconds on each clock.
    method
        How it was fitted.
    unmatched_source, unmatched_target
        How many pulses of each train had no partner, or were left out as outliers.
    source_start_time, target_start_time
        The wall time of each clock's zero, where the pulses stated one.

    Examples
    --------
    >>> import xneuro
    >>> clock_map = xneuro.ClockMap([0, 100], [2.5, 102.5])
    >>> float(clock_map.forward(10)), float(clock_map.inverse(12.5))
    (12.5, 10.0)
    """

    source_knots: Floats
    target_knots: Floats
    source_times: Floats = ()  # type: ignore[assignment]
    target_times: Floats = ()  # type: ignore[assignment]
    method: str = "given"
    unmatched_source: int = 0
    unmatched_target: int = 0
    source_start_time: str | None = None
    target_start_time: str | None = None

    def __post_init__(self) -> None:
        for name in _ARRAYS:
            times = np.array(getattr(self, name), np.float64)
            if times.ndim != 1 or not np.all(np.isfinite(times)) or np.any(np.diff(times) <= 0):
                raise ValueError(f"{name} must be an increasing list of finite seconds")
            times.flags.writeable = False
            object.__setattr__(self, name, times)
        if not 2 <= len(self.source_knots) == len(self.target_knots):
            raise ValueError("a clock map needs two knots or more, each on both clocks")
        if len(self.source_times) != len(self.target_times):
            raise ValueError(
                "source_times and target_times must be pairs, so they need the same length"
            )

    def forward(self, times: Any) -> Any:
        """Source seconds as target seconds: a number, an array or a `DataArray`."""
        return _map_times(times, self.source_knots, self.target_knots)

    def inverse(self, times: Any) -> Any:
        """Target seconds as source seconds: a number, an array or a `DataArray`."""
        return _map_times(times, self.target_knots, self.source_knots)

    __call__ = forward

    def inverted(self) -> Self:
        """The map from the target's clock to the source's."""
        return type(self)(
            source_knots=self.target_knots,
            target_knots=self.source_knots,
            source_times=self.target_times,
            target_times=self.source_times,
            method=self.method,
            unmatched_source=self.unmatched_target,
            unmatched_target=self.unmatched_source,
            source_start_time=self.target_start_time,
            target_start_time=self.source_start_time,
        )

    @property
    def slope(self) -> float:
        """Target seconds per source second, from the first knot to the last."""
        return float(slopes_of(self.source_knots, self.target_knots)[0])

    @property
    def drift_ppm(self) -> float:
        """How much faster the target's clock runs, in parts per million."""
        return (self.slope - 1) * 1e6

    @property
    def residuals(self) -> Floats:
        """Each pair's target time minus its mapped source time, in seconds."""
        return self.target_times - self.forward(self.source_times)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ClockMap) and self.to_json() == other.to_json()

    def __hash__(self) -> int:
        return hash(self.to_json())

    def __repr__(self) -> str:
        text = f"{self.method}, 0 s -> {self.forward(0):.6f} s, drift {self.drift_ppm:+.2f} ppm"
        if len(self.source_times):
            rms = np.sqrt(np.mean(self.residuals**2))
            text += (
                f", {len(self.source_times)} pairs, {rms * 1000:.3f} ms rms, unmatched "
                f"{self.unmatched_source} source and {self.unmatched_target} target"
            )
        return f"<ClockMap {text}>"

    def to_json(self) -> str:
        """The map as versioned JSON, from which `from_json` restores every bit."""
        content: dict[str, Any] = {"format": FORMAT, "version": _VERSION}
        for field in fields(self):
            content[field.name] = np.asarray(getattr(self, field.name)).tolist()
        return json.dumps(content, indent=1) + "\n"

    @classmethod
    def from_json(cls, text: str) -> Self:
        """The map that `to_json` wrote. Raises `FormatError` for any other text."""
        try:
            content = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise FormatError(
                f"the text is not valid JSON, so it may be cut off ({error}). Save the clock map "
                "again"
            ) from None
        if not isinstance(content, dict) or content.get("format") != FORMAT:
            raise FormatError(
                "this is JSON, but not a clock map. Use a file that ClockMap.save wrote"
            )
        if content.get("version") != _VERSION:
            raise FormatError(
                f"the clock map has version {content.get('version')!r}, and this xneuro reads "
                f"version {_VERSION}. To read it, upgrade xneuro"
            )
        names = [field.name for field in fields(cls) if field.name in content]
        try:
            return cls(**{name: content[name] for name in names})
        except (TypeError, ValueError, OverflowError) as error:
            raise FormatError(f"the clock map is damaged: {error}") from None

    def save(
        self, path: str | os.PathLike[str], storage_options: Mapping[str, Any] | None = None
    ) -> None:
        """Write `to_json` to a path or an fsspec URL, replacing any file there."""
        filesystem, inner = filesystem_of(path, storage_options)
        with raising_os_errors(without_secrets(os.fspath(path))):
            filesystem.pipe_file(inner, self.to_json().encode())

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], storage_options: Mapping[str, Any] | None = None
    ) -> Self:
        """Read the map that `save` wrote."""
        file = locate(path, storage_options).require_file("a clock map")
        text = decode_text(file.read_all())
        try:
            return cls.from_json(text)
        except FormatError as error:
            raise FormatError(f"{file}: {error}") from None


def _map_times(times: Any, knots: Floats, images: Floats) -> Any:
    """`map_between_knots` for a number, an array or an xarray object, which stays lazy."""
    if not isinstance(times, xr.DataArray | xr.Variable):
        return map_between_knots(times, knots, images)[()]
    return xr.apply_ufunc(
        map_between_knots,
        times,
        kwargs={"knots": knots, "images": images},
        dask="parallelized",
        output_dtypes=[np.float64],
        keep_attrs=False,
    )
