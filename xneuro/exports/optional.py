"""Importing a library that xneuro does not install."""

from importlib import import_module
from types import ModuleType


def library(name: str) -> ModuleType:
    try:
        return import_module(name)
    except ModuleNotFoundError as error:
        raise ImportError(f"to_{name} needs {name}: pip install {name}") from error


def require_extra(extra: str, *modules: str) -> None:
    """Import the modules that one of xneuro's extras installs, or say how to install it."""
    for name in modules:
        try:
            import_module(name)
        except ModuleNotFoundError as error:
            raise ImportError(
                f"This needs {name}. Install it with: pip install 'xneuro[{extra}]'"
            ) from error
