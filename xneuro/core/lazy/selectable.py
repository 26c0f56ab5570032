"""Selecting by labels that repeat: each spike's cluster or channel, and each event's label."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.indexes import PandasIndex

from xneuro.core.model.unmixing import guard_unmixing

_SPIKE_LABELS = ("cluster", "channel")
_MOST_LISTED = 20


class LabelIndex(PandasIndex):
    """Selects all rows that have any of the wanted labels, in their own order.

    xarray's default index takes a list of labels only if no label repeats.
    """

    __slots__ = ()

    def sel(self, labels: dict[Any, Any], method: Any = None, tolerance: Any = None) -> Any:
        ((name, wanted),) = labels.items()
        is_list = np.ndim(wanted) == 1 and np.asarray(wanted).dtype != bool
        if not is_list or method is not None:
            return super().sel(labels, method, tolerance)

        wanted = pd.Index(np.asarray(wanted).tolist())
        present = self.index.unique()
        absent = wanted[~wanted.isin(present)].tolist()
        if absent:
            listed = ", ".join(map(repr, present[:_MOST_LISTED].tolist()))
            raise KeyError(
                f"No {self.dim} has the {name} {absent[0]!r}. "
                f"The {len(present)} that occur include: {listed or 'none'}"
            )
        return xr.IndexSelResult({self.dim: np.flatnonzero(self.index.isin(wanted))})


def make_selectable(dataset: xr.Dataset, indexed: Iterable[str] = ()) -> xr.Dataset:
    """`dataset` with an index on each coordinate in `indexed`, and `label` as a coordinate.

    `label` gets no index, because `to_dataframe` leaves out indexed coordinates. xarray can then
    select by one label at a time.
    """
    if "label" in dataset.variables and dataset.variables["label"].dims == ("event",):
        dataset = dataset.set_coords("label")
    # A dataset that a user made comes back from a store with the kind of index that it had.
    is_recording = "source_format" in dataset.attrs
    for name in indexed:
        if name in dataset.xindexes:
            continue
        if is_recording and name in _SPIKE_LABELS and dataset.variables[name].dims == ("spike",):
            dataset = dataset.set_xindex(name, LabelIndex)
        else:
            dataset = dataset.set_xindex(name)
    guard_unmixing(dataset)
    return dataset
