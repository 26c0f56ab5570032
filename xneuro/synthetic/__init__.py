"""Simulated recordings, written in each vendor's format.

Only the names in `__all__` are public. The modules' other writers serve the tests and benchmarks.
"""

from xneuro.synthetic.axona import axona_trial
from xneuro.synthetic.enobio import enobio_experiment
from xneuro.synthetic.rcs import rcs_session
from xneuro.synthetic.sleep import sleep_night
from xneuro.synthetic.tdt import tdt_block

__all__ = ["axona_trial", "enobio_experiment", "rcs_session", "sleep_night", "tdt_block"]
