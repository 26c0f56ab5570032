"""The web server of `xneuro view`.

Recordings are patients' data. The server listens only on 127.0.0.1, every path begins with a
random token, and the Host header must name this computer, so that no web site can reach it under
a name of its own. No request can name a file.
"""

import asyncio
import secrets
import threading
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from functools import partial

from aiohttp import web

from xneuro.viewer import PAGE_FOLDER
from xneuro.viewer.answers import answer
from xneuro.viewer.contents import ViewerContents

_ADDRESS = "127.0.0.1"
_LOCAL_NAMES = (_ADDRESS, "localhost")
_CONTENT_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css"}
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
        "img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cache-Control": "no-store",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}

_Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


@contextmanager
def serve(contents: ViewerContents, port: int = 0) -> Iterator[str]:
    """Serve the viewer from a thread, and give its URL. Port 0 takes any free port."""
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, name="xneuro-viewer", daemon=True)
    thread.start()
    stack = AsyncExitStack()
    try:
        starting = stack.enter_async_context(_listen(contents, port))
        yield asyncio.run_coroutine_threadsafe(starting, loop).result()
    finally:
        asyncio.run_coroutine_threadsafe(stack.aclose(), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


@asynccontextmanager
async def _listen(contents: ViewerContents, port: int) -> AsyncIterator[str]:
    token = secrets.token_urlsafe(24)
    runner = web.AppRunner(_make_app(contents, token), access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        await web.TCPSite(runner, _ADDRESS, port).start()
    except OSError as error:
        await runner.cleanup()
        raise OSError(
            f"Cannot use port {port}, perhaps because another program has it. Choose another with "
            "--port."
        ) from error
    try:
        yield f"http://{_ADDRESS}:{runner.addresses[0][1]}/{token}/"
    finally:
        await runner.cleanup()


def _make_app(contents: ViewerContents, token: str) -> web.Application:
    """Make the web application. It answers only local host names, and URLs that have `token`."""

    @web.middleware
    async def guard(request: web.Request, handler: _Handler) -> web.StreamResponse:
        # The port is not checked, since an SSH tunnel may use another one.
        host = request.headers.get("Host", "").partition(":")[0]
        given = request.raw_path.removeprefix("/").partition("/")[0]
        has_token = secrets.compare_digest(given.encode(errors="replace"), token.encode())
        if host.lower() not in _LOCAL_NAMES or not has_token:
            raise web.HTTPForbidden(text="Open the whole URL that `xneuro view` printed.")
        response = await handler(request)
        response.headers.update(_HEADERS)
        return response

    app = web.Application(middlewares=[guard])
    app.router.add_post(f"/{token}/ask", partial(_send_answer, contents))
    app.router.add_get(f"/{token}/", partial(_send_file, "index.html"))
    for path in PAGE_FOLDER.iterdir():
        if path.suffix in _CONTENT_TYPES:
            app.router.add_get(f"/{token}/{path.name}", partial(_send_file, path.name))
    return app


async def _send_file(name: str, request: web.Request) -> web.Response:
    path = PAGE_FOLDER / name
    return web.Response(text=path.read_text("utf-8"), content_type=_CONTENT_TYPES[path.suffix])


async def _send_answer(contents: ViewerContents, request: web.Request) -> web.Response:
    try:
        question = await request.json()
    except ValueError:
        raise web.HTTPBadRequest(text="The request must be JSON.") from None
    body = await asyncio.to_thread(answer, contents, question)
    return web.Response(body=body, content_type="application/octet-stream")
