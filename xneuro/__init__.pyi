# The public names. Type checkers read this file, and lazy_loader imports each name on first use.

from . import synthetic as synthetic
from .api import open_dataset as open_dataset
from .api import open_datatree as open_datatree
from .core.errors import DataWarning as DataWarning
from .core.errors import FormatError as FormatError
from .exports.to_mne import to_mne as to_mne
from .exports.to_pynapple import to_pynapple as to_pynapple
from .formats.axona.header import Header as Header
from .jobs.convert import convert as convert
from .jobs.join_sessions import join_sessions as join_sessions
from .jobs.load_night import load_night as load_night
from .jobs.load_trial import load_trial as load_trial
from .jobs.sync_enobio import sync_enobio as sync_enobio
from .jobs.unravel import unravel as unravel
from .jobs.write_scores import write_scores as write_scores
from .ops.bandpass import bandpass as bandpass
from .ops.count_spikes import count_spikes as count_spikes
from .ops.crop import crop as crop
from .ops.discard import discard as discard
from .ops.epochs import epochs as epochs
from .ops.fill_gaps import fill_gaps as fill_gaps
from .ops.find_events import find_events as find_events
from .ops.find_gaps import find_gaps as find_gaps
from .ops.hilbert import hilbert as hilbert
from .ops.notch import notch as notch
from .ops.position.led_speed_filter import led_speed_filter as led_speed_filter
from .ops.position.led_swap_filter import led_swap_filter as led_swap_filter
from .ops.position.process_position import process_position as process_position
from .ops.psd import psd as psd
from .ops.rate_map import rate_map as rate_map
from .ops.rcs_band_power import rcs_band_power as rcs_band_power
from .ops.resample import resample as resample
from .ops.sleep.select_stages import select_stages as select_stages
from .ops.sleep.sleep_statistics import sleep_statistics as sleep_statistics
from .ops.spectrogram import spectrogram as spectrogram
from .ops.sync.clock_map import ClockMap as ClockMap
from .ops.sync.find_pulses import find_pulses as find_pulses
from .ops.sync.fit_clock_map import fit_clock_map as fit_clock_map
from .ops.sync.retime import retime as retime
from .store.writing import to_zarr as to_zarr

__version__: str
