"""Checking a position dataset, and choosing the LEDs that the filters work on."""

import math
from dataclasses import dataclass
from typing import Any, Self

import dask.array as da
import numpy as np
import xarray as xr

from xneuro.core.errors import warn
from xneuro.core.time.clock import Clock
from xneuro.core.time.index import clock_of
from xneuro.ops._shared.grid import is_regular
from xneuro.ops._shared.inputs import (
    checked_number,
    mask_missing,
    refresh_sampling_rate,
    require_samples,
)
from xneuro.ops._shared.tasks import chunks_of

Position = xr.Dataset | xr.DataArray | xr.DataTree


@dataclass(frozen=True)
class Tracking:
    """The chosen LEDs of a position dataset. The arrays are numpy or dask, with equal chunks."""

    dataset: xr.Dataset
    clock: Clock
    xy: Any
    """(time, led, space), in pixels."""
    pixels: Any
    """(time, led): how many pixels each LED lit. None if that was not recorded."""

    @classmethod
    def of(cls, position: Position, operation: str, leds: Any = None) -> Self:
        """The tracking in what the user passed to `operation`."""
        dataset = _select_leds(_position_dataset(position, operation), leds)
        clock = clock_of(dataset)
        if not clock.increasing:
            raise ValueError("time repeats or runs backwards. Process one trial at a time.")
        if not is_regular(clock):
            warn(f"The frames are unevenly spaced. They are treated as {clock.rate:g} Hz.")

        xy = dataset["led_xy"].variable.transpose("time", "led", "space").data
        if "led_pixels" not in dataset:
            (xy,) = _with_equal_chunks([xy])
            return cls(dataset, clock, xy, None)
        pixels = dataset["led_pixels"].variable.transpose("time", "led").data
        xy, pixels = _with_equal_chunks([xy, pixels])
        return cls(dataset, clock, xy, pixels)

    @property
    def chunks(self) -> tuple[int, ...]:
        """The number of frames in each block."""
        return chunks_of(self.xy)[0]

    @property
    def names(self) -> list[str]:
        """The names of the LEDs."""
        return [str(name) for name in self.dataset["led"].values]

    def pixels_per_metre(self, override: float | None) -> float:
        """The scale that the user gave, or else the one that the dataset states."""
        scale = override
        if scale is None:
            scale = self.dataset.attrs.get("pixels_per_metre")
        if scale is None:
            raise ValueError("The dataset does not state its scale, so pass pixels_per_metre=.")
        return checked_number("pixels_per_metre", scale)

    def pixels_per_frame(self, max_speed: float, pixels_per_metre: float) -> float:
        """The argument `max_speed`, which is in metres per second, in pixels per frame."""
        if max_speed == math.inf:
            return math.inf
        return checked_number("max_speed", max_speed) * pixels_per_metre / self.clock.rate


def require_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    """Refuse an argument that is not one of `choices`."""
    if value not in choices:
        raise ValueError(f"{name} must be one of {choices}, not {value!r}")


def _with_equal_chunks(arrays: list[Any]) -> list[Any]:
    """If any array is chunked, all of them with its chunks in time and no other chunks."""
    chunked = [array for array in arrays if isinstance(array, da.Array)]
    if not chunked:
        return arrays
    rows = tuple(size for size in chunked[0].chunks[0] if size) or (0,)
    return [da.asarray(array).rechunk((rows, *array.shape[1:])) for array in arrays]


def _position_dataset(position: Position, operation: str) -> xr.Dataset:
    """Any container as a dataset with `led_xy(time, led, space)`, NaN where untracked."""
    if isinstance(position, xr.DataTree):
        position = _tracking_group(position, operation)
    require_samples(position, operation)
    if isinstance(position, xr.DataArray):
        shared = ("pixels_per_metre", "history")
        attrs = {name: position.attrs[name] for name in shared if name in position.attrs}
        position = position.to_dataset(name="led_xy").assign_attrs(attrs)
    if "led_xy" not in position:
        raise ValueError(f"{operation} needs a position dataset, with led_xy(time, led, space)")
    if "led" not in position.dims:
        for name in ("led_xy", "led_pixels"):
            if name in position:
                position = position.assign({name: position[name].expand_dims("led", 1)})

    position = refresh_sampling_rate(mask_missing(position))
    _require_led_layout(position["led_xy"])
    if position["space"].values.tolist() == ["y", "x"]:
        position = position.isel(space=[1, 0])
    return position


def _tracking_group(tree: xr.DataTree, operation: str) -> xr.Dataset:
    """The node's own tracking, else that of its `position` group, else the only one below it."""
    tracked = {path: node for path, node in tree.subtree_with_keys if "led_xy" in node.data_vars}
    for path in (".", "position"):
        if path in tracked:
            return tracked[path].to_dataset()
    if len(tracked) > 1:
        raise ValueError(
            f"{operation} works on one track. Pass tree[name], with one of these names: "
            f"{', '.join(tracked)}"
        )
    if tracked:
        (node,) = tracked.values()
        return node.to_dataset()
    raise ValueError(f"{operation} needs a position dataset, with led_xy(time, led, space)")


def _require_led_layout(xy: xr.DataArray) -> None:
    has_dims = set(xy.dims) == {"time", "led", "space"}
    if not has_dims or xy.sizes["space"] != 2 or not xy.sizes["led"]:
        raise ValueError(f"led_xy must be (time, led, space) with x and y, not {dict(xy.sizes)}")
    if xy.dtype.kind == "u":
        raise ValueError(
            "led_xy must be NaN where an LED is untracked. Open it without mask_and_scale=False."
        )


def _select_leds(position: xr.Dataset, leds: Any) -> xr.Dataset:
    if leds is None:
        return position
    names = position["led"].values.tolist()
    wanted = np.ravel(leds).tolist()
    are_distinct = len(set(wanted)) == len(wanted)
    if not (are_distinct and len(wanted) in (1, 2) and set(wanted) <= set(names)):
        raise ValueError(f"leds must name one or two of {names}, not {leds!r}")
    return position.isel(led=[names.index(name) for name in wanted])
