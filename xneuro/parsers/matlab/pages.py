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
        self.source = source
        self.name = source.name
        self.local = source.local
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
        self._drop_oldest_pages()

    def _fetch(self, ranges: Sequence[Range]) -> list[bytes]:
        return [self._read_range(start, stop) for start, stop in ranges]

    def _read_range(self, start: int, stop: int) -> bytes:
        if stop - start > 2 * _PAGE:
            return self.source.read(start, stop)
        first, skip = divmod(start, _PAGE)
        last = (stop - 1) // _PAGE
        pages = [self._get_page(number) for number in range(first, last + 1)]
        return b"".join(pages)[skip : skip + stop - start]

    def _get_page(self, number: int) -> bytes:
        if number not in self._pages:
            self._load_pages(number)
        self._pages.move_to_end(number)
        return self._pages[number]

    def _load_pages(self, first: int) -> None:
        """Read page `first` and some after it.

        The longer a walk has gone straight on, the further it is likely to go. So this reads as
        many pages ahead as are already kept just before `first`.
        """
        pages = self._pages
        count = 1
        while count < _MOST_AHEAD and first - count in pages and first + count not in pages:
            count += 1
        stop = min((first + count) * _PAGE, self.size)
        data = self.source.read(first * _PAGE, stop)
        for number, start in enumerate(range(0, len(data), _PAGE), first):
            pages[number] = data[start : start + _PAGE]
        self._drop_oldest_pages()

    def _drop_oldest_pages(self) -> None:
        while len(self._pages) > _KEPT_PAGES:
            self._pages.popitem(last=False)
