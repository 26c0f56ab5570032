"""Many small reads of a file, served by few large ones."""

from collections import OrderedDict
from collections.abc import Sequence

from xneuro.core.files.reading import File, Range
from xneuro.core.files.remote import CONNECTIONS
from xneuro.core.files.threads import map_threads

_PAGE = 2**14
_KEPT_PAGES = 2**10
_MOST_AHEAD = 2**7


class PagedFile(File):
    """A view of `source` that keeps what it last read. It is for one thread, during a walk."""

    def __init__(self, source: File) -> None:
        self.source, self.name, self.local = source, source.name, source.local
        self._pages: OrderedDict[int, bytes] = OrderedDict()

    def __str__(self) -> str:
        return str(self.source)

    @property
    def size(self) -> int:
        return self.source.size

    @property
    def identity(self) -> str:
        return self.source.identity

    def fetch_ahead(self, ranges: Sequence[Range]) -> None:
        """Fetch some small ranges of a remote file side by side, because they will be read soon."""
        numbers: set[int] = set()
        for start, stop in ranges:
            if stop <= self.size:
                numbers.update((start // _PAGE, (stop - 1) // _PAGE))
        missing = sorted(numbers - self._pages.keys())

        def fetch(number: int) -> bytes:
            return self.source.read(number * _PAGE, min((number + 1) * _PAGE, self.size))

        self._pages.update(zip(missing, map_threads(fetch, missing, CONNECTIONS), strict=True))
        while len(self._pages) > _KEPT_PAGES:
            self._pages.popitem(last=False)

    def _fetch(self, ranges: Sequence[Range]) -> list[bytes]:
        return [self._range(start, stop) for start, stop in ranges]

    def _range(self, start: int, stop: int) -> bytes:
        if stop - start > 2 * _PAGE:
            return self.source.read(start, stop)
        first, skip = divmod(start, _PAGE)
        pages = [self._page(number) for number in range(first, (stop - 1) // _PAGE + 1)]
        return b"".join(pages)[skip : skip + stop - start]

    def _page(self, number: int) -> bytes:
        pages = self._pages
        if number not in pages:
            # The longer a walk has gone straight on, the further it is likely to go.
            count = 1
            while count < _MOST_AHEAD and number - count in pages and number + count not in pages:
                count += 1
            data = self.source.read(number * _PAGE, min((number + count) * _PAGE, self.size))
            for place, at in enumerate(range(0, len(data), _PAGE), number):
                pages[place] = data[at : at + _PAGE]
            while len(pages) > _KEPT_PAGES:
                pages.popitem(last=False)
        pages.move_to_end(number)
        return pages[number]
