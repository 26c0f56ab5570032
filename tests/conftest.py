import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.support.servers import cluster, s3, web  # noqa: F401

settings.register_profile(
    "quick",
    derandomize=True,
    max_examples=40,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def private_environment(tmp_path_factory):
    """Keep the tests out of the user's cache, and away from any real cloud account."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XNEURO_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_ACCESS_KEY_ID", "dummy")
        patch.setenv("AWS_SECRET_ACCESS_KEY", "dummy")
        patch.setenv("MPLBACKEND", "agg")
        yield


@pytest.fixture(scope="session", autouse=True)
def short_waits():
    """Retry as often as in real use, and watch a lock, but without the long pauses."""
    from xneuro.core.files import remote
    from xneuro.store import lock

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(remote, "RETRY_DELAYS", tuple(delay / 1000 for delay in remote.RETRY_DELAYS))
        patch.setattr(lock, "_WATCH_SECONDS", 0.05)
        yield


@pytest.fixture
def cache_folder(tmp_path, monkeypatch) -> Path:
    """An index cache of the test's own."""
    monkeypatch.setenv("XNEURO_CACHE_DIR", str(tmp_path / "cache"))
    return Path(os.environ["XNEURO_CACHE_DIR"])
