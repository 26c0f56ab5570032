"""Electrode positions in one frame, whatever frame a file uses.

The frame is MNE's head frame: `head_x` points to the right ear, `head_y` to the nose and `head_z`
up, in metres from the centre of the head.
"""

import numpy as np
from numpy.typing import NDArray

from xneuro.core.model.recording import Values

HEAD_AXES = {
    "head_x": "position towards the right ear",
    "head_y": "position towards the nose",
    "head_z": "position towards the vertex",
}

NOSE_DIRECTIONS = {"+X": (1, 0), "+Y": (0, 1), "-X": (-1, 0), "-Y": (0, -1)}
"""Where the nose can point in a right-handed frame whose third axis points up."""

_METRES_BY_LARGEST_RADIUS = {0.25: 1.0, 2.5: 0.1, 25.0: 0.01}
_MILLIMETRE = 0.001


def head_coords(
    positions: NDArray[np.float64], nose: str, metres_per_unit: float | None = None
) -> dict[str, Values]:
    """The three coordinates for positions of shape `(channel, 3)`. Empty if none is known.

    `nose` is a key of `NOSE_DIRECTIONS`. A position of NaN, or at the very centre, is unknown.
    Without `metres_per_unit`, the unit is the one that gives a head of a possible size.
    """
    is_known = np.asarray(np.isfinite(positions).all(axis=1) & positions.any(axis=1))
    if not is_known.any():
        return {}
    if metres_per_unit is None:
        metres_per_unit = _guess_unit(positions[is_known])
    x, y, z = np.where(is_known[:, None], positions * metres_per_unit, np.nan).T
    nose_x, nose_y = NOSE_DIRECTIONS[nose]
    right = x * nose_y - y * nose_x
    front = x * nose_x + y * nose_y
    return {
        name: Values("channel", values, {"long_name": meaning, "units": "m"})
        for (name, meaning), values in zip(HEAD_AXES.items(), (right, front, z), strict=True)
    }


def _guess_unit(positions: NDArray[np.float64]) -> float:
    """The metres in one unit: m, dm, cm or mm. A unit sphere counts as dm, as it does in MNE."""
    with np.errstate(over="ignore"):
        radius = np.linalg.norm(positions, axis=1).mean()
    for largest_radius, metres in _METRES_BY_LARGEST_RADIUS.items():
        if radius < largest_radius:
            return metres
    return _MILLIMETRE
