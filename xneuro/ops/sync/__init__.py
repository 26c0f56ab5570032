"""One device's time expressed in another's, from a pulse train that both recorded."""

from xneuro.ops.sync.clock_map import ClockMap
from xneuro.ops.sync.fitting import fit_clock_map
from xneuro.ops.sync.pulses import find_pulses
from xneuro.ops.sync.retiming import retime

__all__ = ["ClockMap", "find_pulses", "fit_clock_map", "retime"]
