"""The group of the adaptive stream: the detectors, and what they made the stimulator do."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneuro.core.files.reading import File
from xneuro.core.model.readers import Columns
from xneuro.core.model.recording import Contents, Field, Variable
from xneuro.core.model.roles import CODE, MEASUREMENT, Role
from xneuro.formats.rcs.outline import Outline, Places
from xneuro.formats.rcs.parts import Part
from xneuro.formats.rcs.readers import PacketReader, fields_at, vectors_at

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
    path: str
    """Keys parted by dots. `{}` stands for each detector."""
    dim: str | None = None
    """What an array's items or a number's bits run along."""
    bits: tuple[int, ...] = ()
    units: str | None = None
    none: int | None = None
    role: Role = MEASUREMENT
    """Counters and settings are codes. Bits need no mark, since they are booleans."""

    @property
    def attrs(self) -> dict[str, Any]:
        if self.units is None:
            return self.role.attrs
        return {"units": self.units, **self.role.attrs}

    @property
    def dims(self) -> tuple[str, ...]:
        return (*(["detector"] if "{}" in self.path else []), *([self.dim] if self.dim else []))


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
    def __init__(self, file: File, spans: NDArray[np.void], quantity: _Quantity) -> None:
        self.quantity = quantity
        row = [len(_LABELS[dim]) for dim in quantity.dims]
        super().__init__(file, spans, row, bool if quantity.bits else np.float64)

    def _decode(
        self, text: bytes, edges: Places, spans: NDArray[np.void], columns: Columns
    ) -> NDArray[Any]:
        outline = Outline(text)
        paths = dict.fromkeys(self.quantity.path.format(name) for name in _LABELS["detector"])
        fields = np.stack([fields_at(outline, edges, *path.split(".")) for path in paths], axis=1)
        return self._values(outline, fields.ravel()).reshape(-1, *self.shape[1:])[..., columns]

    def _values(self, outline: Outline, fields: Places) -> NDArray[Any]:
        quantity = self.quantity
        if quantity.dim and not quantity.bits:
            return vectors_at(outline, fields, self.shape[-1])
        values = outline.scalars(fields)
        if not quantity.bits:
            return np.where(values == quantity.none, np.nan, values) if quantity.none else values
        if not np.all((values >= 0) & (values < 2**32)):
            raise ValueError("a set of flags is out of range")
        return (values.astype(np.int64)[:, None] >> np.array(quantity.bits) & 1).astype(bool)


def describe(part: Part) -> Contents:
    spans = part.spans()
    variables: dict[str, Variable] = {
        name: Field(
            ("time", *quantity.dims),
            _QuantityReader(part.file, spans, quantity),
            attrs=quantity.attrs,
        )
        for name, quantity in _QUANTITIES.items()
    }
    coords: dict[str, Variable] = {dim: (dim, np.array(names)) for dim, names in _LABELS.items()}
    return Contents(variables, coords, {"sampling_rate": part.rate}, part.clock())
