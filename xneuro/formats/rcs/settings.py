"""DeviceSettings.json: how the device was set while each packet was sent."""

import datetime
import math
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
        try:
            log = logs.cached_log("rcs settings", file, _extract) if file else Log([], [])
        except FormatError as error:
            log = Log([], [str(error)])
        self._records = log.records
        self.faults = [f"{fault}. Contacts and filters may be wrong or unknown" for fault in log[1]]

    @cached_property
    def history(self) -> list[tuple[Record, Record]]:
        """Each record, with the state after it."""
        history: list[tuple[Record, Record]] = []
        for record in self._records:
            history.append((record, logs.apply_change(history[-1][1] if history else {}, record)))
        return history

    @cached_property
    def zone(self) -> datetime.timezone:
        hours = number(self.history[0][1], "UtcOffset") if self.history else math.nan
        if not abs(hours) <= 18:
            return datetime.UTC
        return datetime.timezone(datetime.timedelta(minutes=round(hours * 60)))

    def find_periods(self, stream: Stream) -> list[Period]:
        """The periods of a stream, in order. There is always one."""
        periods = list(self._periods(stream))
        if not periods and self.history and not self.faults:
            return [Period(0, self.history[-1][1], True)]
        return periods or [Period(0, {}, True)]

    def _periods(self, stream: Stream) -> Iterator[Period]:
        running, before = False, None
        for record, state in self.history:
            was_running = running
            if entry(record, "StreamState", stream.switch) is not None:
                running = bool(entry(state, "StreamState", stream.switch))
            if (sensing := entry(record, "SenseState", "state")) is not None:
                # Turning sensing off and on need not be followed by a record of the streams.
                running = bool(sensing and entry(state, "StreamState", stream.switch))
            if running and not (was_running and state.get("SensingConfig") == before):
                yield Period(host_time(record), state, not was_running)
            before = state.get("SensingConfig")

    def read_identifying(self) -> Record:
        """The subject's and the devices' particulars."""
        if self.file is None or not self._records:
            return {}
        found: Record = {}
        for record in logs.read_log(self.file, _extract_identifying).records:
            found = logs.apply_change(found, record)
        return {key: found[key] for key in _IDENTIFYING if key in found}


def _only(record: Record, keys: tuple[str, ...]) -> Record:
    kept = {key: record[key] for key in keys if key in record}
    return kept | {"RecordInfo": {"HostUnixTime": host_time(record)}}


def _extract_identifying(record: Record) -> Record:
    return _only(record, _IDENTIFYING)


def _extract(record: Record) -> Record:
    """What is needed of a record. Nothing personal gets through, since keys are picked."""
    kept = _only(record, (*_KEPT, *_CONFIGURATIONS))
    factory = record.get("FactorySettings")
    for item in factory if isinstance(factory, list) else ():
        if trim := re.search(r"HT_sns_amp([1-4])_gain250_trim$", str(entry(item, "name"))):
            kept.setdefault("trims", {})[str(int(trim[1]) - 1)] = number(item, "actualValue", 0)
    for group in range(4):
        if programs := entry(record, f"TherapyConfigGroup{group}", "programs"):
            contacts = [_stimulating(entry(programs, program)) for program in range(4)]
            kept.setdefault("stimulating", {})[str(group)] = contacts
    return kept


def _stimulating(program: Any) -> str | None:
    """A program's contacts, as `c+1-`. None if it is disabled."""
    if entry(program, "isEnabled") != 0:
        return None
    signs: dict[Any, list[str]] = {1: [], 0: []}
    for contact in range(_CASE + 1):
        electrode = entry(program, "electrodes", "electrodes", contact)
        if entry(electrode, "isOff") is False and (kind := number(electrode, "electrodeType")) < 2:
            signs.get(kind, []).append("c" if contact == _CASE else str(contact))
    return "".join([*(f"{name}+" for name in signs[1]), *(f"{name}-" for name in signs[0])])


def configuration(state: Record) -> Record:
    return {key: state[key] for key in _CONFIGURATIONS if key in state}


def sensing_rate(state: Record, key: int) -> float:
    return decoded(SENSING_RATES, state, "SensingConfig", "timeDomainChannels", key, "sampleRate")


def read_channel(state: Record, key: int) -> Channel:
    sensing = entry(state, "SensingConfig")
    setting = entry(sensing, "timeDomainChannels", key)
    bridging = entry(sensing, "miscSensing", "bridging")
    bridged = isinstance(bridging, int) and bridging & _BRIDGES.get(key, 0)
    names = {2**bit: str(bit + (8 if key >= 2 and not bridged else 0)) for bit in range(8)}
    inputs: dict[float, str] = {**names, 0: "floating"}  # type: ignore[dict-item]
    plus, minus = (inputs.get(number(setting, side)) for side in ("plusInput", "minusInput"))
    return Channel(
        f"+{plus}-{minus}" if plus and minus else "",
        decoded(_GAINS, setting, "gain"),
        decoded(_HIGH_PASSES, setting, "hpf"),
        decoded(_FIRST_LOW_PASSES, setting, "lpf1"),
        decoded(_SECOND_LOW_PASSES, setting, "lpf2"),
    )


def fft_setting(state: Record, name: str) -> float:
    return number(state, "SensingConfig", "fftConfig", name)


def band_bins(state: Record, band: int) -> tuple[float, float]:
    """The first and the last bin of one of the eight power bands."""
    setting = entry(state, "SensingConfig", "powerChannels", band // 2)
    return number(setting, f"band{band % 2}Start"), number(setting, f"band{band % 2}Stop")
