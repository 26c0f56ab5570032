"""DeviceSettings.json: how the device was set while each packet was sent."""

import datetime
import re
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

from xneuro.core.errors import FormatError
from xneuro.core.files.reading import File
from xneuro.formats.rcs import logs
from xneuro.formats.rcs.logs import Log, Record, decoded, entry, host_time, number
from xneuro.formats.rcs.streams import SENSING_RATES, Stream

_KEPT = ("UtcOffset", "SenseState", "StreamState")
_CONFIGURATIONS = ("SensingConfig", "DetectionConfig", "AdaptiveConfig")
_IDENTIFYING = ("SubjectInfo", "GeneralData")

_GAINS = {0: 500, 1: 1000, 2: 250, 4: 2000}
_HIGH_PASSES = {0: 0.85, 16: 1.2, 32: 3.3, 96: 8.6}
_FIRST_LOW_PASSES = {9: 450, 18: 100, 36: 50}
_SECOND_LOW_PASSES = {9: 100, 11: 160, 12: 350, 14: 1700}
_BRIDGES = {2: 4, 3: 8}
_CASE = 16
_CATHODE, _ANODE = 0, 1
_TRIM_NAME = re.compile(r"HT_sns_amp(?P<amplifier>[1-4])_gain250_trim$")


class Channel(NamedTuple):
    """The settings of a time-domain key."""

    contacts: str
    amplifier_gain: float
    high_pass: float
    low_pass_1: float
    low_pass_2: float


class Period(NamedTuple):
    """A stretch of streaming under one state of the settings."""

    start: float
    """Unix milliseconds."""
    state: Record
    restarted: bool


class SettingsLog:
    """The settings through a session. Without the file they are all unknown."""

    def __init__(self, file: File | None) -> None:
        self.file = file
        log = Log([], [])
        if file is not None:
            try:
                log = logs.cached_log("rcs settings", file, _extract_settings)
            except FormatError as error:
                log = Log([], [f"{error}."])
        self._records = log.records
        self.faults = [
            f"{fault} Contacts and filters may be wrong or unknown." for fault in log.faults
        ]

    @cached_property
    def history(self) -> list[tuple[Record, Record]]:
        """Each record, with the state after it."""
        history = []
        state: Record = {}
        for record in self._records:
            state = logs.apply_change(state, record)
            history.append((record, state))
        return history

    @cached_property
    def zone(self) -> datetime.timezone:
        """The PC's time zone, or UTC if that is not known."""
        hours = number(self._records, 0, "UtcOffset")
        if not abs(hours) <= 18:
            return datetime.UTC
        return datetime.timezone(datetime.timedelta(minutes=round(hours * 60)))

    def find_periods(self, stream: Stream) -> list[Period]:
        """The periods of a stream, in order. There is always one."""
        periods = list(self._replay_periods(stream))
        if periods:
            return periods
        if self.history and not self.faults:
            _, last_state = self.history[-1]
            return [Period(0, last_state, restarted=True)]
        return [Period(0, {}, restarted=True)]

    def _replay_periods(self, stream: Stream) -> Iterator[Period]:
        """A period starts when the stream does, and when the sensing settings change during it."""
        is_running = False
        previous_config = None
        for record, state in self.history:
            was_running = is_running
            is_enabled = bool(entry(state, "StreamState", stream.switch))
            if entry(record, "StreamState", stream.switch) is not None:
                is_running = is_enabled
            sensing = entry(record, "SenseState", "state")
            if sensing is not None:
                # Turning sensing off and on need not be followed by a record of the streams.
                is_running = bool(sensing) and is_enabled

            config = state.get("SensingConfig")
            if is_running and (not was_running or config != previous_config):
                yield Period(host_time(record), state, restarted=not was_running)
            previous_config = config

    def read_identifying(self) -> Record:
        """The fields that identify the subject and the devices."""
        if self.file is None or not self._records:
            return {}
        found: Record = {}
        for record in logs.read_log(self.file, _extract_identifying).records:
            found = logs.apply_change(found, record)
        return {key: found[key] for key in _IDENTIFYING if key in found}


def _keep_keys(record: Record, keys: tuple[str, ...]) -> Record:
    kept = {key: record[key] for key in keys if key in record}
    return kept | {"RecordInfo": {"HostUnixTime": host_time(record)}}


def _extract_identifying(record: Record) -> Record:
    return _keep_keys(record, _IDENTIFYING)


def _extract_settings(record: Record) -> Record:
    """What is needed of a record. Nothing personal gets through, since keys are picked."""
    kept = _keep_keys(record, (*_KEPT, *_CONFIGURATIONS))
    factory_settings = record.get("FactorySettings")
    if isinstance(factory_settings, list):
        for item in factory_settings:
            trim = _TRIM_NAME.search(str(entry(item, "name")))
            if trim:
                key = int(trim["amplifier"]) - 1
                kept.setdefault("trims", {})[str(key)] = number(item, "actualValue", 0)
    for group in range(4):
        programs = entry(record, f"TherapyConfigGroup{group}", "programs")
        if programs:
            contacts = [_name_stimulating_contacts(entry(programs, slot)) for slot in range(4)]
            kept.setdefault("stimulating", {})[str(group)] = contacts
    return kept


def _name_stimulating_contacts(program: Any) -> str | None:
    """A program's contacts, as `c+1-`. None if it is disabled."""
    if entry(program, "isEnabled") != 0:  # In these files, 0 means enabled.
        return None
    anodes, cathodes = "", ""
    for contact in range(_CASE + 1):
        electrode = entry(program, "electrodes", "electrodes", contact)
        if entry(electrode, "isOff") is not False:
            continue
        name = "c" if contact == _CASE else str(contact)
        kind = number(electrode, "electrodeType")
        if kind == _ANODE:
            anodes += f"{name}+"
        elif kind == _CATHODE:
            cathodes += f"{name}-"
    return anodes + cathodes


def configuration(state: Record) -> Record:
    """The sensing, detector and adaptive settings, as a stream's `header` shows them."""
    return {key: state[key] for key in _CONFIGURATIONS if key in state}


def sensing_rate(state: Record, key: int) -> float:
    """A key's rate in Hz. It is NaN if the key is off."""
    return decoded(SENSING_RATES, state, "SensingConfig", "timeDomainChannels", key, "sampleRate")


def list_sensing_keys(state: Record) -> list[int]:
    """The time-domain keys that are on."""
    return [key for key in range(4) if sensing_rate(state, key) > 0]


def read_channel(state: Record, key: int) -> Channel:
    """The settings of a time-domain key. What is not known is NaN or empty."""
    setting = entry(state, "SensingConfig", "timeDomainChannels", key)
    bridging = entry(state, "SensingConfig", "miscSensing", "bridging")
    is_bridged = isinstance(bridging, int) and bridging & _BRIDGES.get(key, 0)
    # Keys 2 and 3 are on the second lead, unless they are bridged to the first.
    first_contact = 8 if key >= 2 and not is_bridged else 0
    names: dict[float, str] = {2**bit: str(first_contact + bit) for bit in range(8)}
    names[0] = "floating"
    plus = names.get(number(setting, "plusInput"))
    minus = names.get(number(setting, "minusInput"))
    return Channel(
        contacts=f"+{plus}-{minus}" if plus and minus else "",
        amplifier_gain=decoded(_GAINS, setting, "gain"),
        high_pass=decoded(_HIGH_PASSES, setting, "hpf"),
        low_pass_1=decoded(_FIRST_LOW_PASSES, setting, "lpf1"),
        low_pass_2=decoded(_SECOND_LOW_PASSES, setting, "lpf2"),
    )


def fft_setting(state: Record, name: str) -> float:
    """One number of `fftConfig`, or NaN."""
    return number(state, "SensingConfig", "fftConfig", name)


def band_bins(state: Record, band: int) -> tuple[float, float]:
    """The first and the last bin of one of the eight power bands."""
    setting = entry(state, "SensingConfig", "powerChannels", band // 2)
    return number(setting, f"band{band % 2}Start"), number(setting, f"band{band % 2}Stop")
