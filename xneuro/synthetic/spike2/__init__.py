"""Simulated Spike2 files, in both native formats and as MATLAB exports. Times are in ticks."""

from xneuro.synthetic.spike2.channels import Channel, Level, Marks, Wave
from xneuro.synthetic.spike2.export import exported, write_export
from xneuro.synthetic.spike2.smr import write_smr
from xneuro.synthetic.spike2.smrx import write_smrx

__all__ = [
    "Channel",
    "Level",
    "Marks",
    "Wave",
    "exported",
    "write_export",
    "write_smr",
    "write_smrx",
]
