"""From stored numbers to physical values."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

_POWERS_OF_TEN = {"n": -9, "nano": -9, "u": -6, "micro": -6, "m": -3, "milli": -3, "": 0}

VOLTAGE_UNITS = ("uV", "mV", "V")
"""What the `units` option takes."""


def voltage_exponent(unit: str) -> int | None:
    """The power of ten that turns `unit` into volts, or None if it is not a voltage."""
    spelling = unit.strip().replace("\N{MICRO SIGN}", "u").replace("\N{GREEK SMALL LETTER MU}", "u")
    for ending in ("volts", "volt", "v"):
        if spelling.lower().endswith(ending):
            return _POWERS_OF_TEN.get(spelling.lower().removesuffix(ending))
    return None


@dataclass(frozen=True)
class Scale:
    """`value = stored * gain + offset`, each a number or one per element of the last axis."""

    gain: NDArray[np.float64]
    offset: NDArray[np.float64]
    missing: int | None = None
    """The stored number that stands for NaN."""

    @classmethod
    def of(cls, gain: ArrayLike = 1.0, offset: ArrayLike = 0.0, missing: int | None = None) -> Self:
        return cls(np.asarray(gain, np.float64), np.asarray(offset, np.float64), missing)

    @property
    def is_identity(self) -> bool:
        return bool(np.all(self.gain == 1) and np.all(self.offset == 0))

    def __getitem__(self, columns: Any) -> Self:
        gain, offset = (term[columns] if term.ndim else term for term in (self.gain, self.offset))
        return replace(self, gain=np.asarray(gain), offset=np.asarray(offset))

    def times(self, factor: NDArray[np.float64]) -> Self:
        return replace(self, gain=self.gain * factor, offset=self.offset * factor)

    def lossless_dtype(self, stored: np.dtype[Any]) -> np.dtype[Any]:
        """float32 if that keeps every stored step well apart from the next, else float64."""
        narrow = np.can_cast(stored, np.float32)
        size = np.abs(self.gain[self.gain != 0])
        in_range = np.all((size > 1e-30) & (size < 1e30))
        small_offset = np.all(np.abs(self.offset) <= 2**17 * np.abs(self.gain))
        return np.dtype(np.float32 if narrow and in_range and small_offset else np.float64)

    def apply(self, stored: NDArray[Any], out: NDArray[Any]) -> None:
        """Write the values of `stored` into `out`. Equal inputs give equal bits in any layout."""
        zero, offset = np.zeros(()), self.offset
        if out.dtype == np.float32 and offset.any():
            # Rounding the two large terms apart would spoil the small values between them.
            # Counting from the stored number nearest to zero is exact.
            zero = np.rint(-offset / np.where(self.gain == 0, np.inf, self.gain))
            zero = np.where(np.abs(zero) <= 2**23, zero, 0)
            offset = offset + zero * self.gain
        # Stored floats may be signalling NaNs, or overflow; both are kept as they come.
        with np.errstate(invalid="ignore", over="ignore"):
            out[...] = stored
            _in_place(np.subtract, out, zero, neutral=0)
            _in_place(np.multiply, out, self.gain, neutral=1)
            _in_place(np.add, out, offset, neutral=0)
        if self.missing is not None:
            out[stored == self.missing] = np.nan


def _in_place(ufunc: np.ufunc, out: NDArray[Any], term: NDArray[np.float64], neutral: int) -> None:
    if not out.size or np.all(term == neutral):
        return
    factors = term.astype(out.dtype).ravel()
    if np.all(factors == factors[0]):
        ufunc(out, factors[0], out=out)
    elif out.flags.c_contiguous:
        # numpy is slow over a short last axis, so treat many rows as one.
        tiled = np.tile(factors, max(2048 // len(factors), 1))
        flat = out.reshape(-1)
        whole = len(flat) - len(flat) % len(tiled)
        body, rest = flat[:whole].reshape(-1, len(tiled)), flat[whole:]
        ufunc(body, tiled, out=body)
        ufunc(rest, tiled[: len(rest)], out=rest)
    else:
        ufunc(out, factors, out=out)
