import threading
import time

import pytest

from xneuro.core.files import threads


@pytest.fixture(autouse=True)
def many_cores(monkeypatch):
    monkeypatch.setattr(threads, "_usable_cores", lambda: 12)


@pytest.mark.parametrize(
    ("setting", "count"), [("", 8), ("1", 1), (" 3", 3), ("10", 10), ("99", 12)]
)
def test_the_user_sets_the_limit(monkeypatch, setting, count):
    monkeypatch.setenv("XNEURO_THREADS", setting)
    assert threads.decoding_threads() == count


@pytest.mark.parametrize("mapping", [threads.map_threads, threads.map_stream])
@pytest.mark.parametrize("limit", [1, 3])
def test_no_more_threads_run_than_the_limit(monkeypatch, mapping, limit):
    monkeypatch.setenv("XNEURO_THREADS", str(limit))
    used = set()

    def double(number):
        used.add(threading.get_ident())
        time.sleep(0.001)
        return 2 * number

    assert mapping(double, range(50)) == list(range(0, 100, 2))
    assert len(used) <= limit


@pytest.mark.parametrize("setting", ["0", "-1", "2.5", "all"])
def test_a_bad_limit_is_refused(monkeypatch, setting):
    monkeypatch.setenv("XNEURO_THREADS", setting)
    with pytest.raises(ValueError, match=r"XNEURO_THREADS.*whole number"):
        threads.decoding_threads()
