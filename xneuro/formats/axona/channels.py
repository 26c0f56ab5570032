"""What the `.set` says about each amplifier channel: its gain, its mode and its wire."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from xneuro.core.errors import warn
from xneuro.core.files.reading import File
from xneuro.core.model import kinds
from xneuro.core.model.recording import Variable
from xneuro.core.model.scaling import Scale
from xneuro.formats.axona.trial import Trial

_REFERENCE_MODES = (1, 3)
"""In these modes a channel records only its B input, as it is or inverted."""
_GROUNDED_MODE = 6


def describe_channels(
    trial: Trial, file: File, names: Sequence[str], channels: Sequence[int], sample_bytes: ArrayLike
) -> tuple[dict[str, Variable], Scale]:
    """The coordinates of some amplifier channels, and the scale from counts to volts.

    `channels` count from 0, and are -1 if unknown. A channel with no gain stays in counts.
    """
    gains = np.array([trial.setting(f"gain_ch_{channel}") for channel in channels])
    full_scale_volts = trial.setting("ADC_fullscale_mv") / 1000
    has_scale = (gains > 0) & (full_scale_volts > 0)
    if trial.settings is None:
        warn(f"{file}: there is no Axona .set to give the gains, so voltages are in counts.")
    elif not has_scale.all():
        lacking = ", ".join(np.array(names)[~has_scale])
        warn(
            f"{trial.files['set']}: there is no gain or full scale for {lacking}, "
            "so their voltages are in counts."
        )
    full_scale_counts = 2.0 ** (8 * np.asarray(sample_bytes) - 1)
    volts_per_count = full_scale_volts / np.where(has_scale, gains, 1) / full_scale_counts

    extras: dict[str, Any] = {}
    if trial.settings is not None:
        modes = np.array([trial.setting(f"mode_ch_{channel}") for channel in channels])
        extras["amplifier_gain"] = gains
        is_known_mode = (modes >= 0) & (modes < 100)
        extras["mode"] = np.where(is_known_mode, modes, -1).astype(np.int8)
        wires = [_find_wire(trial, channel) for channel in channels]
        extras["electrode"] = kinds.strings(wires)
    units = np.where(has_scale, "V", "counts").tolist()
    coords = kinds.channel_coords(names, units, recording_channel=channels, **extras)
    return coords, Scale.of(np.where(has_scale, volts_per_count, 1.0))


def _find_wire(trial: Trial, channel: int) -> str:
    """The wire, such as `2a`, that an amplifier channel records. It is empty if not known."""
    mode = trial.setting(f"mode_ch_{channel}")
    wire = float(channel)
    if mode in _REFERENCE_MODES:
        # The B input is the number of a reference, or in newer systems that of the wire itself.
        wire = trial.setting(f"b_in_ch_{channel}")
        if trial.setting("modeanalog32") != 1:
            wire = trial.setting(f"ref_{wire:g}")
    if mode == _GROUNDED_MODE or not 0 <= wire < 1024:
        return ""
    tetrode, place = divmod(int(wire), 4)
    return f"{tetrode + 1}{'abcd'[place]}"
