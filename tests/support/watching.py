"""Ways to see what the code under test reads, computes and warns of."""

import warnings
from contextlib import contextmanager
from typing import ClassVar

import dask
import fsspec
from fsspec.implementations.local import LocalFileSystem

import xneuro


class Counted(fsspec.AbstractFileSystem):
    """Local files under `counted://`, seen as remote ones, with a log of what is asked for."""

    protocol = "counted"
    root_marker = "/"
    reads: ClassVar[list[tuple[str, int]]] = []
    listings: ClassVar[list[str]] = []

    @classmethod
    def url(cls, path):
        cls.reset()
        return f"counted://{path.as_posix()}"

    @classmethod
    def reset(cls):
        cls.reads.clear()
        cls.listings.clear()

    @classmethod
    def bytes_read(cls):
        return sum(size for _, size in cls.reads)

    def ls(self, path, detail=True, **kwargs):
        self.listings.append(path)
        return LocalFileSystem().ls(self._strip_protocol(path), detail=detail)

    def info(self, path, **kwargs):
        return LocalFileSystem().info(self._strip_protocol(path))

    def cat_file(self, path, start=None, end=None, **kwargs):
        data = LocalFileSystem().cat_file(self._strip_protocol(path), start=start, end=end)
        self.reads.append((path, len(data)))
        return data


fsspec.register_implementation("counted", Counted, clobber=True)


@contextmanager
def nothing_computed():
    def refuse(*args, **kwargs):
        raise AssertionError("dask was asked to compute")

    with dask.config.set(scheduler=refuse):
        yield


@contextmanager
def data_warnings():
    """Collect the text of each `DataWarning`. Any other warning is still an error."""
    messages = []
    with warnings.catch_warnings():
        warnings.simplefilter("always", xneuro.DataWarning)
        warnings.showwarning = lambda message, *args, **kwargs: messages.append(str(message))
        yield messages
