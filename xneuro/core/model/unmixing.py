"""Warning when an ICA's unmixing matrix meets a signal that lacks some of its channels.

`xr.dot` uses only the channels that both arrays have, and the components are then wrong. xarray
has no public hook for this, so its alignment is wrapped once an unmixing matrix has been opened.
The wrapper only looks at the arrays. It changes nothing.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import xarray as xr

from xneuro.core import compat
from xneuro.core.errors import warn

_ALL_CHANNELS = "xneuro_ica_channels"
"""The key in the matrix's encoding. It still lists every channel after a selection."""


def guard_unmixing(dataset: xr.Dataset) -> None:
    """If `dataset` has an unmixing matrix, note its channels in place, and watch how it is used."""
    if "unmixing" not in dataset.data_vars or not _is_unmixing(dataset["unmixing"]):
        return
    dataset.variables["unmixing"].encoding[_ALL_CHANNELS] = _list_channels(dataset["unmixing"])
    _watch_alignments()


@cache
def _watch_alignments() -> None:
    compat.run_before_alignment(_check_alignment)


def _check_alignment(alignment: compat.Alignment) -> Sequence[Any]:
    arrays = [obj for obj in alignment.objects if isinstance(obj, xr.DataArray)]
    for matrix in filter(_is_unmixing, arrays):
        for signal in filter(_is_signal, arrays):
            _warn_of_missing_channels(matrix, signal)
    return alignment.objects


def _has_channels(array: xr.DataArray) -> bool:
    return "channel" in array.dims and "channel" in array.coords


def _is_unmixing(array: xr.DataArray) -> bool:
    return array.name == "unmixing" and "component" in array.coords and _has_channels(array)


def _is_signal(array: xr.DataArray) -> bool:
    return _has_channels(array) and ("time" in array.dims or "lag" in array.dims)


def _list_channels(array: xr.DataArray) -> list[Any]:
    return list(array.coords["channel"].to_numpy().tolist())


def _warn_of_missing_channels(matrix: xr.DataArray, signal: xr.DataArray) -> None:
    in_matrix = _list_channels(matrix)
    in_both = set(in_matrix) & set(_list_channels(signal))
    needed = matrix.encoding.get(_ALL_CHANNELS, in_matrix)
    missing = [str(name) for name in needed if name not in in_both]
    if missing:
        warn(
            f"The ICA needs {len(needed)} channels, but {len(missing)} of them are missing, such "
            f"as {missing[0]!r}. So these components are wrong. Multiply the signal and `unmixing` "
            "with all channels, and select channels afterwards."
        )
