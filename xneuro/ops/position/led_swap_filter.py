"""Undoing the frames in which the tracker took one LED for the other."""

from operator import attrgetter
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xneuro.ops._shared.inputs import add_history
from xneuro.ops.position import swaps
from xneuro.ops.position.passes import begin_passes, with_changed_blocks
from xneuro.ops.position.tracking import Position, Tracking, require_choice


def led_swap_filter(position: Position, swap_rule: Literal["zero", "skip"] = "zero") -> xr.Dataset:
    """Undo the frames in which the tracker took the big LED for the small one.

    A frame is swapped if each LED lies nearer to where the other just was, and the big LED's pixel
    count is more like the small one's. That takes two LEDs that were both seen, and their pixel
    counts. Any other tracking comes back unchanged.

    Parameters
    ----------
    position
        A dataset with `led_xy(time, led, space)` in pixels and `led_pixels(time, led)`.
        A tree stands for its group with tracking.
    swap_rule
        The distance to an untracked LED. `"zero"` puts that LED at (0, 0), as mTint's `load_trial`
        does. `"skip"` makes the distance 0, as older copies of mTint and scaNpix do.

    Returns
    -------
    Dataset
        The dataset with `led_xy` and `led_pixels` corrected, and `swapped(time)`.

    Examples
    --------
    >>> import tempfile, xneuro
    >>> from xneuro.synthetic import axona_trial
    >>> folder = tempfile.TemporaryDirectory()
    >>> position = xneuro.open_dataset(axona_trial(folder.name, seconds=2), group="position")
    >>> xneuro.led_swap_filter(position).swapped.shape
    (100,)
    >>> folder.cleanup()
    """
    require_choice("swap_rule", swap_rule, swaps.RULES)
    tracking = Tracking.of(position, "led_swap_filter")
    passes = begin_passes(tracking, "led_swap_filter", swap_rule)
    corrected = swaps.undo_swaps(passes, tracking.names, swap_rule)
    masks = [passes.tasks.call(attrgetter("swapped"), block) for block in corrected]

    to_change = {}
    if passes.pixels is not None and len(tracking.names) == 2:
        to_change = {"led_xy": passes.xy, "led_pixels": passes.pixels}
    result = with_changed_blocks(tracking, passes, to_change, _exchange_leds, masks)
    result["swapped"] = "time", passes.tasks.array("swapped", masks, [tracking.chunks], bool)
    return add_history(result, "led_swap_filter", swap_rule=swap_rule)


def _exchange_leds(block: NDArray[Any], swapped: NDArray[np.bool_]) -> NDArray[Any]:
    """`block`, which is `(time, led, ...)`, with its two LEDs exchanged in the swapped frames."""
    exchanged = block[:, ::-1]
    return np.where(swapped, exchanged.T, block.T).T
