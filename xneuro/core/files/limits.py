"""Sizes past which a file is refused. Each lies far above any real recording's."""

import os

from xneuro.core.errors import FormatError

HEADER_BYTES = 2**24
SIDE_FILE_BYTES = 2**29
CHANNELS = 2**16
NESTING = 64
INFLATED_BYTES = 2**32


def memory_bytes() -> float:
    """The memory that this process can have: the machine's, or less under `ulimit -v`.

    It is infinite on Windows, which refuses to hand out memory that it does not have.
    """
    if not hasattr(os, "sysconf"):
        return float("inf")
    import resource

    installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    allowed, _ = resource.getrlimit(resource.RLIMIT_AS)
    if allowed == resource.RLIM_INFINITY:
        return installed
    return min(installed, allowed)


def times_fit_in_memory(count: int, itemsize: int = 8) -> bool:
    """Whether an array with a number for each of `count` samples takes at most half the memory."""
    return count * itemsize <= memory_bytes() / 2


def require_memory_for_times(count: int, itemsize: int = 8) -> None:
    """Raise `MemoryError` before an array of `count` times takes most of the memory."""
    if not times_fit_in_memory(count, itemsize):
        raise MemoryError(
            f"This step needs all {count:,} times, which would take "
            f"{count * itemsize / 1e9:.1f} GB. Select a part first, with sel(time=slice(a, b))."
        )


def require_at_most(value: int, limit: int, what: str, file: object) -> None:
    """Refuse `file` if its `what` is past the limit."""
    if value > limit:
        raise FormatError(f"{file}: {what} is {value:,}, above the limit of {limit:,}")
