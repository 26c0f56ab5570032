"""A local HTTP proxy that delays each request, as a distant server would, and logs it."""

import threading
import time
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from functools import partial
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

HOST = "127.0.0.1"
_OF_ONE_CONNECTION = ("connection", "expect", "transfer-encoding", "content-length")


class Request(NamedTuple):
    arrived: float
    answered: float
    line: str


@dataclass
class Proxy:
    server_port: int
    delay: float
    url: str = ""
    requests: list[Request] = field(default_factory=list)

    def count_round_trips(self):
        """The length of the longest chain of requests in which each began after the last ended."""
        count = 0
        free_from = 0.0
        for request in sorted(self.requests, key=lambda request: request.answered):
            if request.arrived >= free_from:
                count += 1
                free_from = request.answered
        return count


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def __init__(self, proxy, *args):
        self.proxy = proxy
        super().__init__(*args)

    def log_message(self, *args):
        pass

    def forward(self):
        arrived = time.monotonic()
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        headers = dict(_without_connection_headers(self.headers.items()))
        with closing(HTTPConnection(HOST, self.proxy.server_port)) as connection:
            connection.request(self.command, self.path, body or None, headers)
            response = connection.getresponse()
            content = response.read()
        time.sleep(self.proxy.delay)

        line = f"{self.command} {self.path} {self.headers.get('Range', '')} {response.status}"
        self.proxy.requests.append(Request(arrived, time.monotonic(), line))
        self.send_response_only(response.status)
        for name, value in _without_connection_headers(response.getheaders()):
            self.send_header(name, value)
        self.send_header("Content-Length", response.getheader("Content-Length", len(content)))
        self.end_headers()
        self.wfile.write(content)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = forward


def _without_connection_headers(headers):
    return [(name, value) for name, value in headers if name.lower() not in _OF_ONE_CONNECTION]


class _Server(ThreadingHTTPServer):
    request_queue_size = 512


@contextmanager
def serving(handler):
    """Run an HTTP server on this machine, and give its port."""
    with _Server((HOST, 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield server.server_port
        finally:
            server.shutdown()


@contextmanager
def slow_proxy(server_port, delay):
    """A proxy that adds `delay` seconds to each request to a server on this machine."""
    proxy = Proxy(server_port, delay)
    with serving(partial(_Handler, proxy)) as port:
        proxy.url = f"http://{HOST}:{port}"
        yield proxy
