"""Reading the files of a finished store, and noticing when one of its groups is replaced."""

import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from urllib.parse import quote

from xneuro.core.errors import FormatError
from xneuro.core.files.reading import File
from xneuro.core.files.remote import CONNECTIONS, is_web, read_bytes
from xneuro.core.files.sources import locate
from xneuro.core.files.threads import map_threads
from xneuro.store import layout
from xneuro.store.catalog import Catalog, describe_arrays
from xneuro.store.target import Target


class MissingFileError(FormatError):
    """A file of a store is not there."""


class Fetcher:
    """Reads byte ranges of a store's files, from the server or from what was fetched ahead."""

    def __init__(self, target: Target, url: str) -> None:
        self.target = target
        self.url = url
        self._ahead: dict[tuple[str, int], bytes] = {}

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.target, self.url)

    def read(self, key: str, start: int = 0, end: int | None = None) -> bytes:
        """A range of a file. A negative `start` counts from its end."""
        if (key, 0) in self._ahead:
            content = self._ahead[key, 0][start:end]
        elif (key, start) in self._ahead and end is None:
            content = self._ahead[key, start]
        else:
            content = self._request(key, start, end)
        expected = -start
        if end is not None:
            expected = end - start
        if expected > 0 and len(content) != expected:
            raise FormatError(
                f"{self.url}: asked for {expected} bytes of {key}, and got {len(content)}. "
                "The store is damaged, or the server ignores range requests."
            )
        return content

    def read_end(self, key: str, size: int) -> bytes:
        """The last `size` bytes of a file."""
        return self.read(key, -size)

    def fetch_ahead(self, wanted: Iterable[tuple[str, int]]) -> None:
        """Fetch files side by side, each from a `start` as for `read` to its end."""

        def fetch(request: tuple[str, int]) -> None:
            with suppress(OSError, FormatError):  # `read` reports it, for the group concerned.
                self._ahead[request] = self._request(*request, None)

        if not self.target.local:
            map_threads(fetch, set(wanted) - set(self._ahead), CONNECTIONS)

    def forget(self, fetched: Iterable[tuple[str, int]]) -> None:
        """Drop some of what was fetched ahead."""
        for request in fetched:
            self._ahead.pop(request, None)

    def _request(self, key: str, start: int, end: int | None) -> bytes:
        name = quote(key) if is_web(self.target.path) else key
        path = f"{self.target.path}/{name}"
        try:
            return read_bytes(self.target.fs, path, f"{self.url}/{key}", start, end)
        except FileNotFoundError:
            message = f"{self.url}: {key} is missing. Copy or write the store again."
            raise MissingFileError(message) from None


class GroupFile(File):
    """One group of a store, as the "file" that its lazy arrays come from.

    Its content is a summary of the group's metadata. It stays valid while other groups are added
    to the store or replaced.
    """

    def __init__(self, target: Target, root: File, catalog: Catalog, path: str) -> None:
        self.name = layout.name_of(path)
        self.local = root.local
        self._target = target
        self._root = root
        self._path = path
        self._revision = catalog.revision
        self._content = _summary(catalog, path)
        self._fingerprint = catalog.fingerprint_of(path)
        self._identity = f"{root.identity} {path}"

    def __str__(self) -> str:
        return layout.join(str(self._target), self._path)

    @property
    def size(self) -> int:
        return len(self._content)

    @property
    def identity(self) -> str:
        return self._identity

    def _fetch(self, ranges: Sequence[tuple[int, int]]) -> list[bytes]:
        return [self._content[start:stop] for start, stop in ranges]

    def require_unchanged(self) -> None:
        with suppress(FormatError):
            self._root.require_unchanged()
            return
        root = locate(self._target).folder.find(layout.METADATA)
        if root is not None:
            catalog = read_catalog(self._target, root)
            if catalog.revision > self._revision and self._is_same_in(catalog):
                self._root, self._revision = root, catalog.revision
                return
        raise FormatError(f"{self}: the store has changed since it was opened. Open it again.")

    def _is_same_in(self, catalog: Catalog) -> bool:
        """Whether a later catalog of the store still has this group, from the same write."""
        if self._path not in catalog.groups:
            return False
        # A store that was deleted and written again counts its revisions from zero.
        is_same_write = catalog.fingerprint_of(self._path) == self._fingerprint
        return is_same_write and _summary(catalog, self._path) == self._content


def _summary(catalog: Catalog, path: str) -> bytes:
    """What changes whenever xneuro replaces a group."""
    seal = catalog.attrs(path).get(layout.SEAL_KEY)
    return json.dumps([describe_arrays(catalog.groups[path]), seal], sort_keys=True).encode()


def read_catalog(target: Target, root: File) -> Catalog:
    """The catalog of the store whose root metadata is in the file `root`."""
    with reporting_damage(str(root)):
        node = json.loads(root.read_all())
        require_known_version(node.get("attributes", {}), str(root).rpartition("/")[0])
        return Catalog.read(target, node)


def require_known_version(root_attrs: dict[str, object], url: str) -> None:
    """Raise if a later release wrote a store in a format that this one cannot read."""
    version = root_attrs.get(layout.VERSION_KEY, layout.VERSION)
    if version != layout.VERSION:
        raise FormatError(
            f"{url}: this store has format version {version!r}, which this xneuro does not know. "
            "To open it, upgrade xneuro."
        )


@contextmanager
def reporting_damage(what: str) -> Iterator[None]:
    """Turn into `FormatError` the many kinds of error with which zarr reports bad bytes."""
    try:
        yield
    except FormatError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, RuntimeError) as error:
        raise FormatError(f"{what} is damaged ({type(error).__name__}: {error})") from error
