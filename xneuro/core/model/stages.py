"""Sleep stages as users name them."""

from numbers import Real

from xneuro.core.model.kinds import STAGES

WAKE, N1, N2, N3, N4, REM, MOVEMENT, UNSTAGED = range(len(STAGES))

USUAL_EPOCH = 30.0
"""The seconds in an epoch, where nothing says otherwise."""

MOST_EPOCHS = 2**23
"""More than a year of 4 s epochs."""

_CODES = {name.lower(): code for code, name in enumerate(STAGES)} | {
    "w": WAKE,
    "r": REM,
    "mt": MOVEMENT,
    "art": MOVEMENT,
    "?": UNSTAGED,
    "uns": UNSTAGED,
    "unscored": UNSTAGED,
}


def stage_code(stage: object) -> int:
    """The code of a stage that is given by name or by code."""
    if isinstance(stage, str) and stage.strip().lower() in _CODES:
        return _CODES[stage.strip().lower()]
    if isinstance(stage, Real) and stage in range(len(STAGES)):
        return int(float(stage))
    raise ValueError(
        f"There is no sleep stage {stage!r}. Use {', '.join(STAGES)}, or their codes 0 to 7."
    )


def checked_epoch_length(seconds: object) -> float | None:
    """An `epoch_length` argument, which may be left out."""
    if seconds is None:
        return None
    if isinstance(seconds, Real) and not isinstance(seconds, bool) and 0 < float(seconds) < 1e6:
        return float(seconds)
    raise ValueError(f"epoch_length must be a positive number of seconds, not {seconds!r}")
