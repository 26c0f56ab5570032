"""The `.neuro` accessor: the general operations as methods."""

from __future__ import annotations

from typing import Any

import xarray as xr

import xneuro


class _Method:
    """The public function of the same name, imported on first use, with its help and signature."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, accessor: NeuroAccessor | None, owner: type) -> Any:
        function = getattr(xneuro, self._name)
        return function if accessor is None else function.__get__(accessor._obj)


class NeuroAccessor:
    """xneuro's operations on this object: `obj.neuro.bandpass(1, 40)` is `bandpass(obj, 1, 40)`."""

    def __init__(self, obj: xr.Dataset | xr.DataArray | xr.DataTree) -> None:
        self._obj = obj

    bandpass = _Method()
    count_spikes = _Method()
    crop = _Method()
    discard = _Method()
    epochs = _Method()
    fill_gaps = _Method()
    find_events = _Method()
    find_gaps = _Method()
    find_pulses = _Method()
    hilbert = _Method()
    join_sessions = _Method()
    notch = _Method()
    psd = _Method()
    rate_map = _Method()
    rcs_band_power = _Method()
    resample = _Method()
    retime = _Method()
    spectrogram = _Method()
    to_edf = _Method()
    to_mne = _Method()
    to_nwb = _Method()
    to_pynapple = _Method()
    to_spikeinterface = _Method()
    to_yasa = _Method()
    to_zarr = _Method()

    @property
    def plot(self) -> Any:
        """Draw the plot that suits this kind of data, and return the matplotlib figure."""
        from xneuro.plot import plot

        return plot.__get__(self._obj)

    @property
    def view(self) -> Any:
        """Scroll through this data in Jupyter."""
        from xneuro.viewer import view

        return view.__get__(self._obj)


xr.register_dataset_accessor("neuro")(NeuroAccessor)
xr.register_dataarray_accessor("neuro")(NeuroAccessor)
xr.register_datatree_accessor("neuro")(NeuroAccessor)
