"""The error and the warning that bad input gives."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_LIBRARIES = ("xneuro", "xarray", "functools")

_SILENCED = ContextVar("xneuro_silenced", default=False)


class FormatError(ValueError):
    """A file cannot be read. The message names the file, the fault and what you can do."""

    __module__ = "xneuro"


class DataWarning(UserWarning):
    """There is a result, but something in the data was recovered, was left out or is in doubt."""

    __module__ = "xneuro"


def warn(message: str) -> None:
    """Issue a `DataWarning` that points at the user's own line of code."""
    if _SILENCED.get():
        return
    level = 1
    frame = inspect.currentframe()
    while frame and frame.f_back and frame.f_globals.get("__name__", "").startswith(_LIBRARIES):
        level += 1
        frame = frame.f_back
    warnings.warn(message, DataWarning, stacklevel=level)


@contextmanager
def no_data_warnings() -> Iterator[None]:
    """Silence `warn` in this thread, to look at a group that the user did not ask for."""
    token = _SILENCED.set(True)
    try:
        yield
    finally:
        _SILENCED.reset(token)
