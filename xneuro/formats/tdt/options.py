"""The engine's own options, most of which can differ from store to store."""

import math
from collections.abc import Collection, Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from xneuro.formats.tdt import layout
from xneuro.formats.tdt.snips import ONLINE_SORT

Numbers = float | Mapping[str, float] | None
Types = DTypeLike | Mapping[str, DTypeLike] | None
Names = str | Iterable[str]

_ALL = None


class TdtOptions:
    """The options, checked. Each is a mapping by store, in which None stands for every store."""

    def __init__(
        self,
        identifying: bool,
        sort: str | None,
        scale: Numbers,
        sev_rate: Numbers,
        sev_format: Types,
        **stores: Names,
    ) -> None:
        self.identifying = identifying
        self.sort = ONLINE_SORT if sort is None else sort
        self._options: dict[str, dict[str | None, Any]] = {
            "scale": {key: _require_positive(n, "scale") for key, n in _by_store(scale)},
            "sev_rate": {key: _require_positive(n, "sev_rate") for key, n in _by_store(sev_rate)},
            "sev_format": {key: _format_code(dtype) for key, dtype in _by_store(sev_format)},
            **{
                option: dict.fromkeys(_as_names(own, option), True)
                for option, own in stores.items()
            },
        }

    def named(self, option: str, names: Iterable[str]) -> Any:
        """The value given for a store under one of its `names`, or None."""
        values = self._options[option]
        return next((values[name] for name in names if name in values), None)

    def get(self, option: str, names: Iterable[str]) -> Any:
        """The value given for this store or for all, or None."""
        value = self.named(option, names)
        return self._options[option].get(_ALL) if value is None else value

    def require_known(self, spellings: Collection[str], stores: Iterable[str], where: str) -> None:
        """Raise if an option names a store that is not among `spellings`."""
        for option, values in self._options.items():
            if unknown := [name for name in values if name is not _ALL and name not in spellings]:
                raise ValueError(
                    f"{where}: {option}= names {unknown[0]!r}, which is not a store. "
                    f"The stores are: {', '.join(stores)}"
                )


def _by_store(value: Any) -> list[tuple[str | None, Any]]:
    """An option's value for each store, from a mapping or from one value for all."""
    if isinstance(value, Mapping):
        return [(str(name), item) for name, item in value.items()]
    return [] if value is None else [(_ALL, value)]


def _as_names(names: object, option: str) -> list[str]:
    if not isinstance(names, Iterable):
        raise ValueError(f"{option} must be the name of a store, or several, not {names!r}")
    return [names] if isinstance(names, str) else [str(name) for name in names]


def _require_positive(value: Any, option: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(
            f"{option} must be a positive number, or a mapping of them by store, not {value!r}"
        )
    return float(value)


def _format_code(dtype: Any) -> int:
    codes = {np.dtype(stored).name: code for code, stored in reversed(layout.FORMATS.items())}
    try:
        return codes[np.dtype(dtype).name]
    except (KeyError, TypeError):
        known = ", ".join(sorted(codes))
        raise ValueError(f"sev_format must be one of {known}, not {dtype!r}") from None
