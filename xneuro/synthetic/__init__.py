"""Simulated recordings, written in each vendor's format.

Only the names in `__all__` are public. The modules' other writers serve the tests and benchmarks.
"""

from xneuro.synthetic.axona import axona_trial

__all__ = ["axona_trial"]
