"""Neuroscience recordings as lazy, labelled xarray datasets.

The names in `__all__`, the engines and `xneuro.synthetic` are the public interface. Every other
module is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from xneuro import accessor as _accessor  # noqa: F401  (registers `.neuro`)

if TYPE_CHECKING:
    from xneuro.api import open_dataset as open_dataset
    from xneuro.api import open_datatree as open_datatree
    from xneuro.core.errors import DataWarning as DataWarning
    from xneuro.core.errors import FormatError as FormatError
    from xneuro.formats.axona.header import Header as Header
    from xneuro.jobs.convert import convert as convert
    from xneuro.jobs.handover import to_mne as to_mne
    from xneuro.jobs.handover import to_pynapple as to_pynapple
    from xneuro.jobs.night import load_night as load_night
    from xneuro.jobs.scores import write_scores as write_scores
    from xneuro.jobs.sync import sync_enobio as sync_enobio
    from xneuro.jobs.trial import load_trial as load_trial
    from xneuro.jobs.unravel import unravel as unravel
    from xneuro.ops.crop import crop as crop
    from xneuro.ops.filters import bandpass as bandpass
    from xneuro.ops.gaps import fill_gaps as fill_gaps
    from xneuro.ops.gaps import find_gaps as find_gaps
    from xneuro.ops.position import led_speed_filter as led_speed_filter
    from xneuro.ops.position import led_swap_filter as led_swap_filter
    from xneuro.ops.position import process_position as process_position
    from xneuro.ops.resampling import resample as resample
    from xneuro.ops.selection import discard as discard
    from xneuro.ops.sleep import select_stages as select_stages
    from xneuro.ops.sleep import sleep_statistics as sleep_statistics
    from xneuro.ops.spectra import spectrogram as spectrogram
    from xneuro.ops.sync import ClockMap as ClockMap
    from xneuro.ops.sync import find_pulses as find_pulses
    from xneuro.ops.sync import fit_clock_map as fit_clock_map
    from xneuro.ops.sync import retime as retime
    from xneuro.ops.windows import epochs as epochs
    from xneuro.store.writing import to_zarr as to_zarr

# xarray imports this package whenever it looks for an engine, so each name loads on first use.
_HOMES = {
    "DataWarning": "core.errors",
    "FormatError": "core.errors",
    "open_dataset": "api",
    "open_datatree": "api",
    "Header": "formats.axona.header",
    "to_zarr": "store.writing",
    "convert": "jobs.convert",
    "crop": "ops.crop",
    "discard": "ops.selection",
    "find_gaps": "ops.gaps",
    "fill_gaps": "ops.gaps",
    "bandpass": "ops.filters",
    "resample": "ops.resampling",
    "epochs": "ops.windows",
    "spectrogram": "ops.spectra",
    "led_speed_filter": "ops.position",
    "led_swap_filter": "ops.position",
    "process_position": "ops.position",
    "load_trial": "jobs.trial",
    "unravel": "jobs.unravel",
    "ClockMap": "ops.sync",
    "find_pulses": "ops.sync",
    "fit_clock_map": "ops.sync",
    "retime": "ops.sync",
    "sync_enobio": "jobs.sync",
    "select_stages": "ops.sleep",
    "sleep_statistics": "ops.sleep",
    "load_night": "jobs.night",
    "write_scores": "jobs.scores",
    "to_mne": "jobs.handover",
    "to_pynapple": "jobs.handover",
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("xneuro")
    if name not in _HOMES:
        raise AttributeError(f"module 'xneuro' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"xneuro.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
