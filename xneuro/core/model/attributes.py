"""Attributes as JSON types, and the `history` that operations leave."""

import datetime
import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from xneuro.core.files.remote import without_secrets


def json_safe(value: Any, *, keep_nan: bool = False) -> Any:
    """`value` in JSON's types. NaN and infinity, which JSON lacks, become None unless kept."""
    if isinstance(value, np.datetime64):
        return str(value)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): json_safe(item, keep_nan=keep_nan) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [json_safe(item, keep_nan=keep_nan) for item in value]
    if isinstance(value, float):
        if keep_nan or math.isfinite(value):
            return value
        return None
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, bytes):
        return value.decode("latin-1")
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if value is None or isinstance(value, str | int):
        return value
    raise TypeError(f"an attribute of type {type(value).__name__} cannot be stored as JSON")


def with_history(attrs: Mapping[Any, Any], operation: str, /, **arguments: Any) -> dict[Any, Any]:
    """A copy of `attrs` with one more line of `history`. It has no date, so reruns are equal."""
    call = ", ".join(f"{name}={_format_argument(value)}" for name, value in arguments.items())
    history = without_secrets(f"xneuro.{operation}({call})")
    if attrs.get("history"):
        history = f"{attrs['history']}\n{history}"
    return {**attrs, "history": history}


def _format_argument(value: Any) -> str:
    """An argument as `history` shows it. A long one is only counted."""
    if isinstance(value, list | tuple) and len(value) > 32:
        return f"<{len(value)} values>"
    if hasattr(value, "shape"):
        if value.size > 64:
            return f"<{len(value)} values>"
        return repr(np.asarray(value).tolist())
    try:
        return repr(json_safe(value, keep_nan=True))
    except TypeError:
        return repr(value)
