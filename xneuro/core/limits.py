"""Sizes past which a file is refused. Each lies far above any real recording's."""

import os

from xneuro.core.errors import FormatError

HEADER_BYTES = 2**24
SIDE_FILE_BYTES = 2**29
CHANNELS = 2**16
NESTING = 64
INFLATED_BYTES = 2**32


def memory_bytes() -> float:
    """This machine's memory, or infinity where the system refuses what it cannot back."""
    if not hasattr(os, "sysconf"):
        return float("inf")
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def require_at_most(value: int, limit: int, what: str, file: object) -> None:
    """Refuse `file` if its `what` is past the limit."""
    if value > limit:
        raise FormatError(f"{file}: {what} is {value:,}, above the limit of {limit:,}")
