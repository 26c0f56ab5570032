"""From stored numbers to physical values."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

_POWERS_OF_TEN = {"n": -9, "nano": -9, "u": -6, "micro": -6, "m": -3, "milli": -3, "": 0}

VOLTAGE_UNITS = ("uV", "mV", "V")
"""What the `units` option takes."""

# What files write where the unit is not known, in lower case and without punctuation.
_UNKNOWN_UNITS = frozenset(
    {"", "na", "nan", "none", "null", "unknown", "unit", "units", "au", "arb", "arbitrary"}
    | {"count", "counts", "adc", "adu", "bit", "bits", "lsb", "raw", "digital"}
    | {"u", "micro", "milli"}
)
_ENDS_AS_VOLTAGE = re.compile(r"(v|volts?)[ _(]*(rms|pp|p-p|peak|eff|ac|dc)?\W*$")

Decoder = Callable[[NDArray[Any], NDArray[Any]], None]
"""Writes the values of the stored numbers in its first argument into its second."""


def voltage_exponent(unit: str) -> int | None:
    """The power of ten that turns `unit` into volts, or None if it is not a voltage."""
    spelling = unit.strip().replace("\N{MICRO SIGN}", "u").replace("\N{GREEK SMALL LETTER MU}", "u")
    for ending in ("volts", "volt", "v"):
        if spelling.lower().endswith(ending):
            return _POWERS_OF_TEN.get(spelling.lower().removesuffix(ending))
    return None


def may_be_voltage(unit: str) -> bool:
    """Whether values in `unit` can be voltages. That includes a blank or a garbled unit.

    >>> [may_be_voltage(unit) for unit in ("mV", "", "n/a", "counts", "?V", "uVrms")]
    [True, True, True, True, True, True]
    >>> [may_be_voltage(unit) for unit in ("%", "degC", "uA", "uV^2", "V/m", "l/min")]
    [False, False, False, False, False, False]
    """
    spelling = unit.strip().lower()
    spelling = spelling.replace("\N{MICRO SIGN}", "u").replace("\N{GREEK SMALL LETTER MU}", "u")
    if re.sub(r"[\s./?_\-\0\ufffd]", "", spelling) in _UNKNOWN_UNITS:
        return True
    return "/" not in spelling and _ENDS_AS_VOLTAGE.search(spelling[-32:]) is not None


@dataclass(frozen=True)
class Scale:
    """`value = stored * gain + offset`, each a number or one per element of the last axis."""

    gain: NDArray[np.float64]
    offset: NDArray[np.float64]
    missing: int | None = None
    """The stored number that stands for NaN."""

    @classmethod
    def of(cls, gain: ArrayLike = 1.0, offset: ArrayLike = 0.0, missing: int | None = None) -> Self:
        """A scale from numbers or sequences. With no arguments it changes nothing."""
        return cls(np.asarray(gain, np.float64), np.asarray(offset, np.float64), missing)

    @property
    def is_identity(self) -> bool:
        """Whether the stored numbers are already the values."""
        return bool(np.all(self.gain == 1) and np.all(self.offset == 0))

    def __getitem__(self, columns: Any) -> Self:
        gain, offset = (term[columns] if term.ndim else term for term in (self.gain, self.offset))
        return replace(self, gain=np.asarray(gain), offset=np.asarray(offset))

    def times(self, factor: NDArray[np.float64]) -> Self:
        """The scale whose values are `factor` times these."""
        return replace(self, gain=self.gain * factor, offset=self.offset * factor)

    def lossless_dtype(self, stored: np.dtype[Any]) -> np.dtype[Any]:
        """float32 if that keeps every stored step well apart from the next, else float64."""
        fits_float32 = np.can_cast(stored, np.float32)
        size = np.abs(self.gain[self.gain != 0])
        in_range = np.all((size > 1e-30) & (size < 1e30))
        small_offset = np.all(np.abs(self.offset) <= 2**17 * np.abs(self.gain))
        if fits_float32 and in_range and small_offset:
            return np.dtype(np.float32)
        return np.dtype(np.float64)

    def decoder(self, dtype: np.dtype[Any]) -> Decoder:
        """A function from stored numbers to values of `dtype`. Memory layout changes no bit."""
        zero, offset = np.zeros(()), self.offset
        if dtype == np.float32 and offset.any():
            # Rounding the two large terms apart would spoil the small values between them.
            # Counting from the stored number nearest to zero is exact.
            zero = np.rint(-offset / np.where(self.gain == 0, np.inf, self.gain))
            zero = np.where(np.abs(zero) <= 2**23, zero, 0)
            offset = offset + zero * self.gain
        operations = (np.subtract, zero, 0), (np.multiply, self.gain, 1), (np.add, offset, 0)
        steps = []
        for ufunc, term, neutral in operations:
            if np.any(term != neutral):
                with np.errstate(over="ignore"):
                    steps.append(_make_step(ufunc, term.astype(dtype).ravel()))

        def decode(stored: NDArray[Any], out: NDArray[Any]) -> None:
            # Stored floats may be signalling NaNs, or overflow; both are kept as they come.
            with np.errstate(invalid="ignore", over="ignore"):
                out[...] = stored
                for step in steps:
                    step(out)
            if self.missing is not None:
                out[stored == self.missing] = np.nan

        return decode


def _make_step(ufunc: np.ufunc, term: NDArray[Any]) -> Callable[[NDArray[Any]], object]:
    """A function that applies `ufunc` in place, with one term or one for each column."""
    if np.all(term == term[0]):
        return lambda out: ufunc(out, term[0], out=out)
    # numpy is slow over a short last axis, so many rows are treated as one.
    tiled = np.tile(term, max(2**13 // len(term), 1))

    def step(out: NDArray[Any]) -> None:
        if not out.flags.c_contiguous:
            ufunc(out, term, out=out)
            return
        flat = out.reshape(-1)
        whole = len(flat) - len(flat) % len(tiled)
        body, rest = flat[:whole].reshape(-1, len(tiled)), flat[whole:]
        ufunc(body, tiled, out=body)
        ufunc(rest, tiled[: len(rest)], out=rest)

    return step
