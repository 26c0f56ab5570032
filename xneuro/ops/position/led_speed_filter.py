"""Rejecting the points at which an LED seems to move faster than the animal can."""

from operator import attrgetter
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.ops._shared.inputs import add_history
from xneuro.ops._shared.lanes import float_type
from xneuro.ops.position import jumps
from xneuro.ops.position.passes import begin_passes, with_changed_blocks
from xneuro.ops.position.tracking import Position, Tracking


def led_speed_filter(
    position: Position, max_speed: float = 5, *, pixels_per_metre: float | None = None
) -> xr.Dataset:
    """Reject the points that an LED could not have reached from its last good point.

    Each LED is filtered by itself, and its first tracked point is trusted.

    Parameters
    ----------
    position
        A dataset with `led_xy(time, led, space)` in pixels.
        A tree stands for its group with tracking.
    max_speed
        In metres per second (the `speed` of `process_position` is in cm/s).
        Infinity rejects nothing.
    pixels_per_metre
        The camera's pixels in one metre. By default the dataset's attribute of that name.

    Returns
    -------
    Dataset
        The dataset with the rejected points of `led_xy` as NaN, `jumpy(time, led)` to mark them,
        and `jumpy_percent`, the percentage of frames rejected for the last LED that was ever seen.

    Examples
    --------
    >>> import tempfile, xneuro
    >>> from xneuro.synthetic import axona_trial
    >>> folder = tempfile.TemporaryDirectory()
    >>> position = xneuro.open_dataset(axona_trial(folder.name, seconds=2), group="position")
    >>> xneuro.led_speed_filter(position, max_speed=2).jumpy.dims
    ('time', 'led')
    >>> folder.cleanup()
    """
    tracking = Tracking.of(position, "led_speed_filter")
    scale = tracking.pixels_per_metre(pixels_per_metre)
    limit = tracking.pixels_per_frame(max_speed, scale)
    passes = begin_passes(tracking, "led_speed_filter", limit)
    filtered = jumps.reject_jumps(passes, passes.frames.blocks, len(tracking.names), limit)
    masks = [passes.tasks.call(attrgetter("jumpy"), item.block) for item in filtered]
    percent = jumps.jumpy_percent(passes, masks)

    to_change = {"led_xy": passes.xy}
    result = with_changed_blocks(tracking, passes, to_change, _blank_jumps, masks, as_float=True)
    result = result.assign(jumps.jumpy_variables(tracking, passes, masks, percent))
    result.attrs["pixels_per_metre"] = scale
    return add_history(result, "led_speed_filter", max_speed=max_speed, pixels_per_metre=scale)


def _blank_jumps(block: NDArray[Any], jumpy: NDArray[np.bool_]) -> NDArray[Any]:
    """`block`, which is `(time, led, space)`, with NaN for each rejected point."""
    values = block.astype(float_type(block.dtype), copy=False)
    return np.where(jumpy[..., None], np.nan, values)
