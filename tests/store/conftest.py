import pytest

from xneuro.store import layout


@pytest.fixture
def small_shards(monkeypatch):
    """Shards of 800 bytes, so that a small array has many."""
    monkeypatch.setattr(layout, "_INNER_BYTES", 200)
    monkeypatch.setattr(layout, "CHUNK_BYTES", 800)
