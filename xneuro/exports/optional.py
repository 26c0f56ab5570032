"""Importing a library that xneuro does not install."""

from importlib import import_module
from types import ModuleType


def library(name: str) -> ModuleType:
    """Import the library that `to_<name>` hands data to, or say how to install it."""
    try:
        return import_module(name)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"to_{name} needs {name}, which is not installed. Run: pip install {name}"
        ) from error
