"""A filesystem that counts sequential round trips."""

import asyncio
from typing import ClassVar

import fsspec
from fsspec.asyn import AsyncFileSystem
from fsspec.implementations.local import LocalFileSystem


class InRounds(AsyncFileSystem):
    """Local files. Requests are held until no further one comes, and then answered together."""

    protocol = "rounds"
    root_marker = "/"
    rounds: ClassVar[list[list[str]]] = []
    lists_sizes = True
    answer = None

    @classmethod
    def url(cls, path):
        cls.rounds.clear()
        return f"rounds://{path.as_posix()}"

    async def _wait(self, path):
        if self.answer is None:
            self.rounds.append([])
            self.answer = asyncio.create_task(self._until_quiet())
        self.rounds[-1].append(path)
        await self.answer

    async def _until_quiet(self):
        seen = 0
        while seen < len(self.rounds[-1]):
            seen = len(self.rounds[-1])
            await asyncio.sleep(0.25)
        self.answer = None

    async def _ls(self, path, detail=True, **options):
        await self._wait(path)
        entries = LocalFileSystem().ls(path, detail=True)
        if not self.lists_sizes:  # as on a web server
            entries = [entry | {"size": None} for entry in entries]
        return entries if detail else [entry["name"] for entry in entries]

    async def _info(self, path, **options):
        await self._wait(path)
        return LocalFileSystem().info(path)

    async def _cat_file(self, path, start=None, end=None, **options):
        await self._wait(path)
        return LocalFileSystem().cat_file(path, start=start, end=end)


fsspec.register_implementation("rounds", InRounds, clobber=True)
