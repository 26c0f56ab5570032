import os
from unittest.mock import patch

from distributed import get_client

from xneuro.cli.cluster import compute_on


def test_workers_keep_freed_memory_unless_the_user_says_otherwise():
    # dask passes the workers' environment through this process's own.
    with patch.dict(os.environ, MALLOC_MMAP_THRESHOLD_="1000000"):
        os.environ.pop("MALLOC_TRIM_THRESHOLD_", None)
        with compute_on(None, 1):
            (found,) = get_client().run(lambda: dict(os.environ)).values()
    assert found["MALLOC_TRIM_THRESHOLD_"] == str(64 * 2**20)
    assert found["MALLOC_MMAP_THRESHOLD_"] == "1000000"
    assert "OMP_NUM_THREADS" in found
