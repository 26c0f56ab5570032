import pytest
import xarray as xr


@pytest.fixture
def read(tmp_path):
    def opened(content, name="scores.txt", **options):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return xr.open_dataset(path, **{"engine": "hypnogram"} | options)

    return opened
