"""An open store, from which groups are read."""

from collections.abc import Iterable
from typing import Self

import xarray as xr

from xneuro.core.errors import FormatError
from xneuro.core.files.sources import Source, locate
from xneuro.core.lazy.datasets import build_dataset
from xneuro.core.model.recording import Contents
from xneuro.store import layout
from xneuro.store.fetching import Fetcher, GroupFile, read_catalog, reporting_damage
from xneuro.store.restoring import StoredGroup, files_read_on_opening
from xneuro.store.target import Target


class StoreReader:
    """A finished store. Groups are named by the paths that they are stored under."""

    def __init__(self, source: Source) -> None:
        """Read the store's metadata. Raises `FormatError` if it has none of Zarr format 3."""
        root = source.folder.find(layout.METADATA)
        if root is None and source.folder.find(layout.UNFINISHED):
            raise FormatError(
                f"{source}: this store is unfinished. To resume, run its conversion again."
            )
        if root is None:
            raise foreign_store_error(source)
        self._root = root
        self._target = Target(source.folder.fs, source.folder.path)
        self._fetcher = Fetcher(self._target, str(source))
        self.catalog = read_catalog(self._target, root)

    @classmethod
    def at(cls, target: Target) -> Self:
        """Open the store that a writer has found."""
        return cls(locate(target))

    def prefetch(self, paths: Iterable[str]) -> None:
        """Fetch the small arrays of several groups side by side, ahead of `contents`."""
        with reporting_damage(str(self._root)):
            wanted = [file for path in paths for file in files_read_on_opening(self.catalog, path)]
        self._fetcher.fetch_ahead(wanted)

    def contents(self, path: str) -> Contents:
        """Describe one group."""
        with reporting_damage(f"{self._fetcher.url}: group {path!r}"):
            small_files = files_read_on_opening(self.catalog, path)
            self._fetcher.fetch_ahead(small_files)
            file = GroupFile(self._target, self._root, self.catalog, path)
            contents = StoredGroup(self.catalog, path, self._fetcher, file).contents()
        self._fetcher.forget(small_files)
        return contents

    def dataset(self, path: str) -> xr.Dataset:
        """One group exactly as it is stored, lazy and without dask."""
        return build_dataset(self.contents(path))


def foreign_store_error(source: Source) -> FormatError:
    """The error for a Zarr store that has nothing to do with xneuro."""
    return FormatError(f"{source}: xneuro did not write this store. Open it with engine='zarr'.")
