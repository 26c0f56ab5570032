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
    from xneuro.exports.to_mne import to_mne as to_mne
    from xneuro.exports.to_pynapple import to_pynapple as to_pynapple
    from xneuro.formats.axona.header import Header as Header
    from xneuro.jobs.convert import convert as convert
    from xneuro.jobs.load_night import load_night as load_night
    from xneuro.jobs.load_trial import load_trial as load_trial
    from xneuro.jobs.sync_enobio import sync_enobio as sync_enobio
    from xneuro.jobs.unravel import unravel as unravel
    from xneuro.jobs.write_scores import write_scores as write_scores
    from xneuro.ops.bandpass import bandpass as bandpass
    from xneuro.ops.crop import crop as crop
    from xneuro.ops.discard import discard as discard
    from xneuro.ops.epochs import epochs as epochs
    from xneuro.ops.fill_gaps import fill_gaps as fill_gaps
    from xneuro.ops.fill_gaps import find_gaps as find_gaps
    from xneuro.ops.position import led_speed_filter as led_speed_filter
    from xneuro.ops.position import led_swap_filter as led_swap_filter
    from xneuro.ops.position import process_position as process_position
    from xneuro.ops.resample import resample as resample
    from xneuro.ops.sleep.select_stages import select_stages as select_stages
    from xneuro.ops.sleep.sleep_statistics import sleep_statistics as sleep_statistics
    from xneuro.ops.spectrogram import spectrogram as spectrogram
    from xneuro.ops.sync.clock_map import ClockMap as ClockMap
    from xneuro.ops.sync.find_pulses import find_pulses as find_pulses
    from xneuro.ops.sync.fit_clock_map import fit_clock_map as fit_clock_map
    from xneuro.ops.sync.retime import retime as retime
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
    "discard": "ops.discard",
    "find_gaps": "ops.fill_gaps",
    "fill_gaps": "ops.fill_gaps",
    "bandpass": "ops.bandpass",
    "resample": "ops.resample",
    "epochs": "ops.epochs",
    "spectrogram": "ops.spectrogram",
    "led_speed_filter": "ops.position",
    "led_swap_filter": "ops.position",
    "process_position": "ops.position",
    "load_trial": "jobs.load_trial",
    "unravel": "jobs.unravel",
    "ClockMap": "ops.sync.clock_map",
    "find_pulses": "ops.sync.find_pulses",
    "fit_clock_map": "ops.sync.fit_clock_map",
    "retime": "ops.sync.retime",
    "sync_enobio": "jobs.sync_enobio",
    "select_stages": "ops.sleep.select_stages",
    "sleep_statistics": "ops.sleep.sleep_statistics",
    "load_night": "jobs.load_night",
    "write_scores": "jobs.write_scores",
    "to_mne": "exports.to_mne",
    "to_pynapple": "exports.to_pynapple",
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
