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
        if sort is None:
            sort = ONLINE_SORT
        self.sort = sort
        self._options: dict[str, dict[str | None, Any]] = {}
        for option, numbers in {"scale": scale, "sev_rate": sev_rate}.items():
            self._options[option] = {
                store: _require_positive(number, option) for store, number in _by_store(numbers)
            }
        self._options["sev_format"] = {
            store: _format_code(dtype) for store, dtype in _by_store(sev_format)
        }
        for option, names in stores.items():
            self._options[option] = dict.fromkeys(_as_names(names, option), True)

    def named(self, option: str, names: Iterable[str]) -> Any:
        """The value given for a store under one of its `names`, or None."""
        values = self._options[option]
        for name in names:
            if name in values:
                return values[name]
        return None

    def get(self, option: str, names: Iterable[str]) -> Any:
        """The value given for this store or for all, or None."""
        value = self.named(option, names)
        if value is None:
            return self._options[option].get(_ALL)
        return value

    def require_known(self, spellings: Collection[str], stores: Iterable[str], where: str) -> None:
        """Raise if an option names a store that is not among `spellings`."""
        for option, values in self._options.items():
            unknown = [name for name in values if name is not _ALL and name not in spellings]
            if unknown:
                raise ValueError(
                    f"{where}: {option}= names {unknown[0]!r}, which is not a store. "
                    f"The stores are: {', '.join(stores)}"
                )


def _by_store(value: Any) -> list[tuple[str | None, Any]]:
    """An option's value for each store, from a mapping or from one value for all."""
    if isinstance(value, Mapping):
        return [(str(name), item) for name, item in value.items()]
    if value is None:
        return []
    return [(_ALL, value)]


def _as_names(names: object, option: str) -> list[str]:
    """An option that names one store or several, as a list."""
    if isinstance(names, str):
        return [names]
    if not isinstance(names, Iterable):
        raise ValueError(f"{option} must be the name of a store, or several, not {names!r}")
    return [str(name) for name in names]


def _require_positive(value: Any, option: str) -> float:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not is_number or not 0 < float(value) < math.inf:
        raise ValueError(
            f"{option} must be a positive number, or a mapping of them by store, not {value!r}"
        )
    return float(value)


def _format_code(dtype: Any) -> int:
    """TDT's code for a numpy type. Of two codes with one type, the lower is meant."""
    codes = {np.dtype(stored).name: code for code, stored in reversed(layout.FORMATS.items())}
    try:
        return codes[np.dtype(dtype).name]
    except (KeyError, TypeError):
        known = ", ".join(sorted(codes))
        raise ValueError(f"sev_format must be one of {known}, not {dtype!r}") from None
