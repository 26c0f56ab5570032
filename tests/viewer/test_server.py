"""`xneuro view`, and who may ask its server."""

import json
import sys
from http.client import HTTPConnection
from urllib.parse import urlsplit

import numpy as np
import pytest
import xarray as xr

from xneuro.cli import main
from xneuro.synthetic import sleep_night
from xneuro.viewer.contents import find_contents
from xneuro.viewer.server import serve

CONTENTS = find_contents(xr.DataArray(np.ones(5), {"time": np.arange(5.0)}))


def fetch(url, path, body=None, **headers):
    connection = HTTPConnection(urlsplit(url).netloc, timeout=60)
    try:
        connection.request("POST" if body else "GET", path, body, headers)
        response = connection.getresponse()
        return response.status, response.read()
    finally:
        connection.close()


def test_every_request_needs_the_token_and_a_local_host_name():
    with serve(CONTENTS) as url, serve(CONTENTS) as other:
        own = urlsplit(url).path
        assert urlsplit(url).hostname == "127.0.0.1"
        assert fetch(url, own)[0] == 200
        assert fetch(url, own, Host="localhost:9000")[0] == 200
        assert fetch(url, own, Host="lab.example")[0] == 403
        for path in ("/", "/viewer.js", urlsplit(other).path):
            assert fetch(url, path)[0] == 403
        assert fetch(url, "/ask", '{"ask": "contents"}')[0] == 403
        assert fetch(url, f"{own}../server.py")[0] == 404
        assert fetch(url, f"{own}ask", "not JSON")[0] == 400


def test_a_busy_port_is_named():
    with serve(CONTENTS) as url, pytest.raises(OSError, match="Choose another with --port"):
        serve(CONTENTS, urlsplit(url).port).__enter__()


def test_the_command_serves_a_night_until_it_is_interrupted(tmp_path, monkeypatch, capsys):
    edf = sleep_night(tmp_path, hours=0.1)
    described, opened = {}, []

    def look_and_interrupt():
        url = capsys.readouterr().out.splitlines()[0]
        assert opened == [url]
        _, body = fetch(url, f"{urlsplit(url).path}ask", '{"ask": "contents"}')
        described.update(json.loads(body[4:]))
        raise KeyboardInterrupt

    monkeypatch.setenv("DISPLAY", ":0")
    monkeypatch.setattr("webbrowser.open", opened.append)
    monkeypatch.setattr("xneuro.cli.view._wait_for_interrupt", look_and_interrupt)
    assert main(["view", str(edf), "--scores", str(edf.with_suffix(".eannot"))]) == 0
    assert described["title"] == "night.edf"
    assert described["scores"]["bouts"][-1][1] == 360


def test_without_the_extra_it_is_named(monkeypatch, capsys):
    monkeypatch.delitem(sys.modules, "xneuro.viewer.server")
    monkeypatch.setitem(sys.modules, "aiohttp", None)
    assert main(["view", "night.edf"]) == 1
    assert "`view` extra" in capsys.readouterr().err
