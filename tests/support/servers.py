"""An S3 server, a web server and a dask cluster, all started here on 127.0.0.1."""

import io
import logging
import re
import threading
import uuid
from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import quote

import pytest


@dataclass
class S3:
    options: dict

    @property
    def fs(self):
        import s3fs

        return s3fs.S3FileSystem(**self.options)

    def folder(self):
        """The URL of a new, empty prefix."""
        return f"s3://lab/{uuid.uuid4().hex}"

    def upload(self, folder):
        url = self.folder()
        for path in folder.rglob("*"):
            if path.is_file():
                self.fs.pipe_file(f"{url}/{path.relative_to(folder).as_posix()}", path.read_bytes())
        return url


@pytest.fixture(scope="session")
def s3(private_environment):
    from moto.server import ThreadedMotoServer

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    service = S3({"endpoint_url": endpoint, "key": "dummy-key", "secret": "dummy-secret"})
    service.fs.call_s3("create_bucket", Bucket="lab")
    yield service
    server.stop()


@dataclass
class Web:
    """Serves the tests' temporary folders. A name can ask for a fault: see `_Handler`."""

    root: Path
    address: str = ""
    requests: list = field(default_factory=list)
    fault: Callable = lambda method, path: None
    """Gives each request's fault: an HTTP status, "drop", "cut", "short" or None."""

    def url(self, path):
        return f"{self.address}/{quote(path.relative_to(self.root).as_posix())}"


class _Handler(SimpleHTTPRequestHandler):
    def __init__(self, web, *args):
        self.web = web
        super().__init__(*args, directory=web.root)

    def log_message(self, *args):
        self.web.requests.append((self.command, self.path))

    def list_directory(self, path):
        if "no-listing" in self.path:
            return self.send_error(403)
        return super().list_directory(path)

    def parse_request(self):
        if not super().parse_request():
            return False
        self.fault = self.web.fault(self.command, self.path)
        if isinstance(self.fault, int):
            self.send_response(self.fault)
            if self.fault == 429:
                self.send_header("Retry-After", "7")
            self.send_header("Content-Length", "0")
            self.end_headers()
        return self.fault in (None, "cut", "short")

    def copyfile(self, source, destination):
        content = source.read()
        destination.write(content[: len(content) // 2] if self.fault == "cut" else content)

    def send_head(self):
        if "unavailable" in self.path.rpartition("/")[2]:
            return self.send_error(503)
        return super().send_head()

    def do_GET(self):
        wanted = re.fullmatch(r"bytes=(\d*)-(\d*)", self.headers.get("Range", ""))
        path = Path(self.translate_path(self.path))
        if not wanted or not path.is_file() or "no-ranges" in self.path:
            return super().do_GET()
        size = path.stat().st_size
        start = int(wanted[1]) if wanted[1] else size - int(wanted[2])
        stop = min(int(wanted[2]) + 1, size) if wanted[1] and wanted[2] else size
        if start > 2**16 and "failing" in self.path:
            return self.send_error(503)
        with path.open("rb") as stream:
            stream.seek(start)
            data = stream.read(stop - start - (start > 2**16 and "short" in self.path))
        if self.fault == "short":
            data = data[:-1]
        self.send_response(206)
        self.send_header("Content-Range", f"bytes {start}-{stop - 1}/{size}")
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        self.copyfile(io.BytesIO(data), self.wfile)
        return None


class _Server(ThreadingHTTPServer):
    request_queue_size = 64


@pytest.fixture(scope="session")
def web(tmp_path_factory):
    service = Web(tmp_path_factory.getbasetemp())
    with _Server(("127.0.0.1", 0), partial(_Handler, service)) as server:
        service.address = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield service
        server.shutdown()


# By default a cluster profiles and times itself up to 100 times a second, even while it is idle.
_LITTLE_MONITORING = {
    "distributed.worker.profile.enabled": False,
    "distributed.worker.memory.monitor-interval": "1s",
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "5s",
}


@contextmanager
def local_cluster():
    """Two workers, with dask's own environment, as on a user's cluster."""
    import dask
    import distributed  # noqa: F401 (it must add its default settings before we change any)

    from xneuro.cli.cluster import local_cluster as start

    with dask.config.set(_LITTLE_MONITORING), start(2, environment={}) as workers:
        yield workers


@pytest.fixture(scope="session")
def cluster(private_environment):
    """A client of two worker processes. Use `dask.config.set(scheduler=cluster)` to run on it."""
    from distributed import Client

    with local_cluster() as workers, Client(workers, set_as_default=False) as client:
        yield client
