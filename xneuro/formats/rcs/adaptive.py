"""The group of the adaptive stream: the detectors, and what they made the stimulator do."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.core.files.reading import File
from xneuro.core.model.readers import Columns
from xneuro.core.model.recording import Contents, Field, Values, Variable
from xneuro.core.model.roles import CODE, MEASUREMENT, Role
from xneuro.formats.rcs.decimals import Offsets
from xneuro.formats.rcs.outline import Outline
from xneuro.formats.rcs.parts import Part
from xneuro.formats.rcs.readers import PacketReader, Spans, find_packet_fields, read_vectors

_NO_STATE = 15
_LABELS: dict[str, list[Any]] = {
    "detector": ["Ld0", "Ld1"],
    "program": [0, 1, 2, 3],
    "feature": [0, 1, 2, 3],
    "status": [
        "low_immediate",
        "high_immediate",
        "low",
        "high",
        "output_over_range",
        "blanked",
        "input_over_range",
        "hold_off",
    ],
    "function": ["time_domain", "fft", "power", "Ld0", "Ld1", "loop_recorder", "adaptive"],
}


@dataclass(frozen=True)
class _Quantity:
    """Where one variable is in a packet, and what it means."""

    path: str
    """Keys separated by dots. `{}` stands for each detector."""
    dim: str | None = None
    """What an array's items or a number's bits run along."""
    bits: tuple[int, ...] = ()
    units: str | None = None
    none: int | None = None
    """The number that stands for no value."""
    role: Role = MEASUREMENT
    """Counters and settings are codes. Bits need no mark, since they are booleans."""

    @property
    def attrs(self) -> dict[str, Any]:
        if self.units is None:
            return self.role.attrs
        return {"units": self.units, **self.role.attrs}

    @property
    def dims(self) -> tuple[str, ...]:
        dims = []
        if "{}" in self.path:
            dims.append("detector")
        if self.dim is not None:
            dims.append(self.dim)
        return tuple(dims)


_QUANTITIES = {
    "state": _Quantity("CurrentAdaptiveState", none=_NO_STATE, role=CODE),
    "previous_state": _Quantity("PreviousAdaptiveState", none=_NO_STATE, role=CODE),
    "state_entry_count": _Quantity("StateEntryCount", role=CODE),
    "state_time": _Quantity("StateTime", units="FFT intervals", role=CODE),
    "startup_hold_off": _Quantity("IsInHoldOffOnStartup", bits=(0,)),
    "amplitude": _Quantity("CurrentProgramAmplitudesInMilliamps", "program", units="mA"),
    "ramping": _Quantity("StimFlags", "program", bits=(0, 1, 2, 3)),
    "stimulation_rate": _Quantity("StimRateInHz", units="Hz", role=CODE),
    "sensing": _Quantity("SensingStatus", "function", bits=(0, 1, 2, 4, 5, 6, 7)),
    "output": _Quantity("{}Status.output"),
    "low_threshold": _Quantity("{}Status.lowThreshold", role=CODE),
    "high_threshold": _Quantity("{}Status.highThreshold", role=CODE),
    "fixed_decimal_point": _Quantity("{}Status.fixedDecimalPoint", role=CODE),
    "feature_input": _Quantity("{}Status.featureInputs", "feature"),
    "detection": _Quantity("{}DetectionStatus", "status", bits=tuple(range(8))),
}


class _QuantityReader(PacketReader):
    """Reads one quantity of the adaptive stream, such as a detector's output, from each packet."""

    def __init__(self, file: File, spans: Spans, quantity: _Quantity) -> None:
        self.quantity = quantity
        row_shape = [len(_LABELS[dim]) for dim in quantity.dims]
        super().__init__(file, spans, row_shape, bool if quantity.bits else np.float64)

    def _decode(self, text: bytes, edges: Offsets, spans: Spans, columns: Columns) -> NDArray[Any]:
        outline = Outline(text)
        paths = dict.fromkeys(self.quantity.path.format(name) for name in _LABELS["detector"])
        by_path = [find_packet_fields(outline, edges, *path.split(".")) for path in paths]
        values = self._read_values(outline, np.stack(by_path, axis=1).ravel())
        return values.reshape(-1, *self.shape[1:])[..., columns]

    def _read_values(self, outline: Outline, fields: Offsets) -> NDArray[Any]:
        """Parse the quantity's JSON fields: as flags, as vectors or as single numbers."""
        quantity = self.quantity
        if quantity.bits:
            return _split_into_flags(outline.read_scalars(fields), quantity.bits)
        if quantity.dim:
            return read_vectors(outline, fields, self.shape[-1])
        values = outline.read_scalars(fields)
        if quantity.none is not None:
            values[values == quantity.none] = np.nan
        return values


def _split_into_flags(values: NDArray[np.float64], bits: tuple[int, ...]) -> NDArray[np.bool_]:
    if not np.all((values >= 0) & (values < 2**32)):
        raise ValueError("a set of flags is out of range")
    shifted = values.astype(np.int64)[:, None] >> np.array(bits)
    return (shifted & 1).astype(bool)


def describe(part: Part) -> Contents:
    """The `adaptive` group."""
    spans = part.make_spans()
    variables: dict[str, Variable] = {}
    for name, quantity in _QUANTITIES.items():
        reader = _QuantityReader(part.file, spans, quantity)
        variables[name] = Field(("time", *quantity.dims), reader, attrs=quantity.attrs)
    coords: dict[str, Variable] = {
        dim: Values(dim, np.array(names)) for dim, names in _LABELS.items()
    }
    return Contents(variables, coords, {"sampling_rate": part.rate}, part.make_clock())
