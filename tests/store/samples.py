"""Small datasets as an engine would give them."""

import numpy as np
import xarray as xr

from xneuro.core.lazy.chunking import chunk_dataset
from xneuro.core.lazy.datasets import build_dataset
from xneuro.core.lazy.options import Options
from xneuro.core.model import kinds
from xneuro.core.model.readers import MemoryReader
from xneuro.core.model.scaling import Scale
from xneuro.core.time.clock import Clock


def signal(gain, offset=0.0, chunks=None, **options):
    """600 samples of two channels, with one gap."""
    reader = MemoryReader(np.arange(-600, 600, dtype=np.int16).reshape(-1, 2) * 50)
    clock = Clock.regular(250.0, [100, 500], first=[1, 151])
    channels = kinds.channel_coords(["a", "b"], "uV")
    contents = kinds.signal(reader, clock, channels, Scale.of(gain, offset))
    dataset = build_dataset(contents, Options(**options))
    return dataset if chunks is None else chunk_dataset(dataset, chunks)


def _plain_signal(values):
    coords = {
        "time": ("time", [0.004, 0.008, 0.02], {"units": "s"}),
        "channel": ["a", "b"],
        "unit": ("channel", ["uV", "uV"]),
    }
    variable = (("time", "channel"), np.array(values, "f4"), {"units": "uV"})
    return xr.Dataset({"signal": variable}, coords, {"sampling_rate": 250.0})


VERSION_1 = xr.DataTree.from_dict(
    {
        "/": xr.Dataset(attrs={"start_time": "2024-01-02T09:30:00"}),
        "integers": _plain_signal([[-1.5, 1], [1.5, 2], [2.5, 3]]),
        "floats": _plain_signal([[0.1, np.nan], [1, 2], [3, 4]]),
        "spikes": xr.Dataset(
            {"label": ("spike", ["µ", ""])}, {"cluster": ("spike", [0, 3])}
        ).set_xindex("cluster"),
    }
)
"""What `version_1.zarr` holds. That store must never be written again."""
