"""Which version of xneuro is running."""

from functools import cache
from importlib import metadata
from pathlib import Path

PACKAGE_FOLDER = Path(__file__).parents[1]


@cache
def running_release() -> str:
    """The installed version, or "unknown" for a copy of the source that is not installed."""
    try:
        return metadata.version("xneuro")
    except metadata.PackageNotFoundError:
        return "unknown"
