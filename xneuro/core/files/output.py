"""Writing one file, on disk or at a URL, so that it is either whole or absent."""

import os
import posixpath
import shutil
import tempfile
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import IO, Any

from fsspec.core import OpenFile
from fsspec.implementations.local import LocalFileSystem

from xneuro.core.files.disk import rename
from xneuro.core.files.remote import raising_os_errors, without_secrets
from xneuro.core.files.sources import filesystem_of

_COPY_BYTES = 2**24


class OutputFile:
    """A file that is written under a temporary name, and gets its own name once it is whole.

    The place is checked at once, so make this object before any long work.
    """

    def __init__(
        self,
        target: str | os.PathLike[str],
        storage_options: Mapping[str, Any] | None = None,
        *,
        overwrite: bool = False,
    ) -> None:
        self.name = without_secrets(os.fspath(target))
        self._overwrite = overwrite
        self._fs, self._path = filesystem_of(target, storage_options)
        self.suffix = posixpath.splitext(self._path)[1].lower()
        self._is_local = isinstance(self._fs, LocalFileSystem)
        if self._is_local:
            self._path = os.path.realpath(self._path)
            if not os.path.isdir(os.path.dirname(self._path)):
                raise FileNotFoundError(
                    f"{self.name}: there is no such folder to write in. Create it first."
                )
        self._check_place()

    @contextmanager
    def open(self, compression: str | None = None) -> Iterator[IO[bytes]]:
        """A stream to write from start to end, with one of fsspec's compressions if wanted."""
        with (
            self._temporary_name() as temporary,
            OpenFile(self._fs, temporary, "wb", compression) as stream,
        ):
            yield stream

    @contextmanager
    def local_path(self) -> Iterator[str]:
        """A path on disk, for a writer that seeks. For a URL, the file is uploaded afterwards."""
        if self._is_local:
            with self._temporary_name() as temporary:
                yield temporary
            return
        with tempfile.TemporaryDirectory(prefix="xneuro-") as folder:
            path = os.path.join(folder, "output.part")
            yield path
            with raising_os_errors(self.name), open(path, "rb") as source, self.open() as stream:
                shutil.copyfileobj(source, stream, _COPY_BYTES)

    @contextmanager
    def _temporary_name(self) -> Iterator[str]:
        """A path beside the target. It is renamed after success, and removed after an error."""
        temporary = f"{self._path}.{uuid.uuid4().hex[:8]}.part"
        try:
            yield temporary
            # Another program may have written the file in the meantime.
            self._check_place()
            if self._is_local:
                rename(temporary, self._path)
            else:
                self._fs.mv(temporary, self._path)
        except BaseException:
            with suppress(OSError):
                self._fs.rm_file(temporary)
            raise

    def _check_place(self) -> None:
        """Raise an error if something that must not be replaced has the target's name."""
        self._fs.invalidate_cache(self._path)
        with raising_os_errors(self.name):
            exists = self._fs.exists(self._path)
        if not exists:
            return
        if not self._fs.isfile(self._path):
            raise ValueError(f"{self.name}: this is a folder or a device. Give the name of a file.")
        if not self._overwrite:
            raise FileExistsError(f"{self.name} exists. To replace it, pass overwrite=True.")
