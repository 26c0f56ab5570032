"""Handing recordings over to MNE and pynapple, which stay optional."""

from xneuro.jobs.handover.raws import to_mne
from xneuro.jobs.handover.series import to_pynapple

__all__ = ["to_mne", "to_pynapple"]
