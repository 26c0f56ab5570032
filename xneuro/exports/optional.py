"""Importing a library that xneuro does not install."""

from importlib import import_module
from types import ModuleType


def library(name: str) -> ModuleType:
    try:
        return import_module(name)
    except ModuleNotFoundError as error:
        raise ImportError(f"to_{name} needs {name}: pip install {name}") from error
