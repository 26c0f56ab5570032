"""Neuroscience recordings as lazy, labelled xarray datasets.

The names in `__all__`, the engines and `xneuro.synthetic` are the public interface. Every other
module is internal.
"""

from typing import Any

import lazy_loader

from xneuro import accessor as _accessor  # noqa: F401  (registers `.neuro`)

# xarray imports this package whenever it looks for an engine, so each name loads on first use.
# The names are listed in `__init__.pyi`.
_load_name, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name != "synthetic"]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        from xneuro.core.release import running_release

        return running_release()
    return _load_name(name)
