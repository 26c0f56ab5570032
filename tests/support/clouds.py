"""Stand-ins for adlfs 2026.8 and gcsfs 2026.10: objects in memory, with those libraries' quirks."""

import uuid
from datetime import UTC, datetime
from typing import ClassVar

import fsspec
from fsspec.asyn import AsyncFileSystem


class ObjectStore(AsyncFileSystem):
    """Flat keys, conditional writes and cached listings."""

    objects: ClassVar[dict] = {}

    @classmethod
    def folder(cls):
        """The URL of a new, empty prefix."""
        fsspec.register_implementation(cls.protocol, cls, clobber=True)
        return f"{cls.protocol}://lab/{uuid.uuid4().hex}"

    @classmethod
    def upload(cls, url, content):
        """Write as another machine would, without this process's listings knowing."""
        path = cls._strip_protocol(url)
        info = {"name": path, "type": "file", "size": len(content), "etag": uuid.uuid4().hex}
        cls.objects[path] = (content, info | {"last_modified": datetime.now(UTC)})

    async def _ls(self, path, detail=True, **kwargs):
        path = self._strip_protocol(path)
        if path not in self.dircache:
            entries = {}
            for key, (_, info) in list(self.objects.items()):
                if key.startswith(f"{path}/"):
                    name = f"{path}/{key[len(path) + 1 :].split('/')[0]}"
                    folder = {"name": name, "type": "directory", "size": None}
                    entries[name] = info if name == key else folder
            if not entries:
                raise FileNotFoundError(path)
            self.dircache[path] = list(entries.values())
        entries = self.dircache[path]
        return entries if detail else [entry["name"] for entry in entries]

    async def _info(self, path, **kwargs):
        path = self._strip_protocol(path)
        for entry in self._ls_from_cache(path) or ():
            if entry["name"] == path:
                return entry
        if path in self.objects:
            return self.objects[path][1]
        await self._ls(path)
        return {"name": path, "type": "directory", "size": None}

    async def _cat_file(self, path, start=None, end=None, **kwargs):
        path = self._strip_protocol(path)
        if path not in self.objects:
            raise FileNotFoundError(path)
        return self.objects[path][0][start:end]

    async def _pipe_file(self, path, value, mode="overwrite", **kwargs):
        if mode == "create" and self._strip_protocol(path) in self.objects:
            raise FileExistsError(path)
        self.upload(path, bytes(value))
        self.invalidate_cache(self._parent(path))

    async def _rm_file(self, path, **kwargs):
        if self.objects.pop(self._strip_protocol(path), None) is None:
            raise FileNotFoundError(path)
        self.invalidate_cache(self._parent(path))

    def modified(self, path):
        return self.info(path)["last_modified"]

    def invalidate_cache(self, path=None):
        self.dircache.clear()


class Azure(ObjectStore):
    """Forgets only the listing that it is told to forget, and only starts its copies."""

    protocol = "likeazure"

    def invalidate_cache(self, path=None):
        if path is None:
            self.dircache.clear()
        else:
            self.dircache.pop(path, None)

    async def _cp_file(self, path1, path2, **kwargs):
        self.upload(path2, b"")


class Google(ObjectStore):
    """Gives no right to list, and says so with a plain OSError."""

    protocol = "likegoogle"

    async def _ls(self, path, detail=True, **kwargs):
        raise OSError(f"Forbidden: b/{path}/o\nThe caller has no storage.objects.list access")
