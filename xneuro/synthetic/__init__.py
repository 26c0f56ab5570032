"""Simulated recordings, written in each vendor's format.

Only the names in `__all__` are public. The modules' other writers serve the tests and benchmarks.
"""

from importlib import import_module

_HOMES = {"axona_trial": "axona", "enobio_experiment": "enobio", "rcs_session": "rcs", "sleep_night": "sleep", "tdt_block": "tdt"}
__all__ = list(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(import_module(f"xneuro.synthetic.{_HOMES[name]}"), name)
