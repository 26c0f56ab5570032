"""Neuroscience recordings as lazy, labelled xarray datasets.

The names in `__all__`, the engines and `xneuro.synthetic` are the public interface. Every other
module is internal.
"""

from importlib import import_module
from typing import Any

from xneuro import accessor as _accessor  # noqa: F401  (registers `.neuro`)

# xarray imports this package whenever it looks for an engine, so each name loads on first use.
_HOMES = {
    "DataWarning": "core.errors",
    "FormatError": "core.errors",
    "open_dataset": "api",
    "open_datatree": "api",
    "Header": "formats.axona.header",
    "to_zarr": "store.writing",
    "convert": "jobs.convert",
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
