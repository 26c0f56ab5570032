"""What the TDT tests share."""

import numpy as np
import xarray as xr

from xneuro.formats.tdt.layout import TICK_RATE

RATE = TICK_RATE / 8


def samples(rows, channels, dtype=np.int16):
    return np.random.default_rng(0).integers(-128, 128, (rows, channels)).astype(dtype)


def ticks(*numbers):
    """Times that the hardware's clock can give, in thousands of its ticks."""
    return np.array(numbers) * 1000 / TICK_RATE


def dataset(source, group=None, **options):
    return xr.open_dataset(source, engine="tdt", group=group, **options)


def tree(source, **options):
    return xr.open_datatree(source, engine="tdt", **options)
