"""Opening what can be opened, when some files or channels of a recording are damaged."""

from collections.abc import Callable, Iterable
from typing import TypeVar

from xneuro.core.errors import FormatError, warn
from xneuro.core.files.threads import map_threads

_Item = TypeVar("_Item")
_Opened = TypeVar("_Opened")


def open_each(
    items: Iterable[_Item],
    open_item: Callable[[_Item], _Opened],
    consequence: str,
    *,
    threads: int | None = 1,
    is_required: Callable[[_Item], bool] | None = None,
) -> list[_Opened]:
    """The result of `open_item` for each item that opens, with a warning for each that does not.

    If no item opens, the first `FormatError` is raised. So is that of an item for which
    `is_required` is true, such as the file that the user named. `consequence` ends each warning,
    as in "This file is left out". `threads` is as for `map_threads`.
    """

    def attempt(item: _Item) -> _Opened | FormatError:
        try:
            return open_item(item)
        except FormatError as error:
            if is_required is not None and is_required(item):
                raise
            return error

    results = map_threads(attempt, items, threads)
    opened = [result for result in results if not isinstance(result, FormatError)]
    errors = [result for result in results if isinstance(result, FormatError)]
    if errors and not opened:
        raise errors[0]
    for error in errors:
        warn(f"{str(error).rstrip('.')}. {consequence}")
    return opened
