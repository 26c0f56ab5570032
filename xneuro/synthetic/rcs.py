"""Writers of the Summit RC+S's files, and a simulated session with beta bursts."""

import json
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from xneuro.formats.rcs import streams
from xneuro.formats.rcs.streams import Stream

Packet = dict[str, Any]

START_MS = 1_704_187_800_000
"""The Unix time of second 0: 09:30 UTC on 2 January 2024."""

SERIAL = "NPC000000S"

_FIRST_TICK = 60_000
_FIRST_TIMESTAMP = 752_319_000
_RATE_CODES = {250: 0, 500: 1, 1000: 2}
_DISABLED = 240
_FFT_SIZE, _FFT_SIZE_CODE = 256, 1
_BAND_BINS = ((8, 12), (30, 45))


def stamped(second: float, sequence: int, kind: int, size: int) -> Packet:
    """The start of a packet whose last sample is at `second`."""
    ticks = round(second * streams.TICKS_PER_SECOND)
    generated = START_MS + round(second * 1000)
    header = {
        "dataSize": size,
        "dataType": kind,
        "dataTypeSequence": sequence % 256,
        "globalSequence": 3 * sequence % 256,
        "info": 0,
        "systemTick": (_FIRST_TICK + ticks) % streams.TICK_WRAP,
        "timestamp": {"seconds": _FIRST_TIMESTAMP + ticks // streams.TICKS_PER_SECOND},
        "user1": 0,
        "user2": 0,
    }
    return {"Header": header, "PacketGenTime": generated, "PacketRxUnixTime": generated + 40}


def time_domain_packets(
    millivolts: ArrayLike,
    rate: int = 500,
    keys: Sequence[int] | None = None,
    *,
    start: float = 0,
    jitter: np.random.Generator | None = None,
) -> list[Packet]:
    """Packets of 100 ms of `(time, channel)`. With `jitter`, sizes and ticks vary by a sample."""
    values = np.round(np.asarray(millivolts, np.float64), 6)
    if keys is None:
        keys = range(values.shape[1])
    stops = np.arange(rate // 10, len(values), rate // 10)
    if jitter:
        stops += jitter.integers(-1, 1, len(stops))
    codes = {"IncludedChannels": sum(1 << key for key in keys), "SampleRate": _RATE_CODES[rate]}
    packets, done = [], 0
    for sequence, block in enumerate(np.split(values, stops)):
        done += len(block)
        last = done - 1.0
        if jitter:
            last += jitter.uniform(-0.45, 0.45)
        packet = stamped(start + last / rate, sequence, 1, 2 * block.size)
        packet["Header"] |= {"user1": codes["SampleRate"], "user2": codes["IncludedChannels"]}
        columns = zip(keys, block.T.tolist(), strict=True)
        packet["ChannelSamples"] = [{"Key": key, "Value": column} for key, column in columns]
        rest = {"DebugInfo": 0, "EvokedMarker": [], **codes, "Units": "millivolts"}
        packets.append(packet | rest)
    return packets


def accelerometer_packets(centi_g: ArrayLike, *, start: float = 0) -> list[Packet]:
    """Packets of `(time, 3)` at 65.104 Hz. The length is a multiple of 8."""
    blocks = np.round(np.asarray(centi_g, np.float64), 4).reshape(-1, 8, 3)
    return [
        stamped(start + (8 * i + 7) / streams.ACCELEROMETER_RATES[0], i, 80, 64)
        | {"SampleRate": 0, "Units": "centiG"}
        | dict(zip(streams.ACCELEROMETER.arrays, block.T.tolist(), strict=True))
        for i, block in enumerate(blocks)
    ]


def power_packets(bands: ArrayLike, *, start: float = 0, interval: float = 0.1) -> list[Packet]:
    """A packet for each row of `(time, band)`. The bands past those given are off."""
    return [
        stamped(start + i * interval, i, 32, 32)
        | {
            "Bands": row + [0] * (8 - len(row)),
            "ExternalValuesMask": 0,
            "FftSize": _FFT_SIZE_CODE,
            "IsPowerChannelOverrange": False,
            "SampleRate": _RATE_CODES[500],
            "ValidDataMask": 2 ** len(row) - 1,
        }
        for i, row in enumerate(np.asarray(bands, np.int64).tolist())
    ]


def fft_packets(spectra: ArrayLike, *, start: float = 0, interval: float = 0.1) -> list[Packet]:
    """A packet for each row of `(time, frequency)`, in millivolts."""
    rest = {"FftSize": _FFT_SIZE_CODE, "SampleRate": _RATE_CODES[500], "Units": "millivolts"}
    return [
        stamped(start + i * interval, i, 16, 2 * len(row)) | {"Channel": 0, "FftOutput": row} | rest
        for i, row in enumerate(np.round(np.asarray(spectra, np.float64), 6).tolist())
    ]


def adaptive_packets(
    power: ArrayLike, threshold: int, *, start: float = 0, interval: float = 0.1
) -> list[Packet]:
    """A detector that raises the current while `power` is above the threshold."""

    def detector(output: int, limit: int) -> Packet:
        limits = {"highThreshold": limit, "lowThreshold": limit}
        inputs = {"featureInputs": [output, 0, 0, 0], "fixedDecimalPoint": 0}
        return inputs | limits | {"output": output}

    packets = []
    state, previous = 0, 15
    since = 0
    entries = [1, 0, 0]
    for i, output in enumerate(np.asarray(power, np.int64).tolist()):
        wanted = 2 if output > threshold else 0
        if wanted != state:
            state, previous, since = wanted, state, i
            entries[state] += 1
        fields = {
            "CurrentAdaptiveState": state,
            "CurrentProgramAmplitudesInMilliamps": [2.5 if state else 1, 0, 0, 0],
            "IsInHoldOffOnStartup": False,
            "Ld0DetectionStatus": 0b1010 if state else 0b0101,
            "Ld0Status": detector(output, threshold),
            "Ld1DetectionStatus": 0,
            "Ld1Status": detector(0, 0),
            "PreviousAdaptiveState": previous,
            "SensingStatus": 0b10010111,
            "StateEntryCount": entries[state],
            "StateTime": i - since,
            "StimFlags": 0,
            "StimRateInHz": 130,
        }
        packets.append(stamped(start + i * interval, i, 48, 75) | fields)
    return packets


def sensing(
    second: float,
    rate: int = 500,
    keys: Sequence[int] = (0, 1),
    contacts: Sequence[tuple[int, int]] = ((2, 0), (3, 1), (2, 0), (3, 1)),
    **fft: int,
) -> list[tuple[float, Packet]]:
    """The settings' records that stop sensing, set it up, and stream again from `second`."""
    filters = {"gain": 2, "hpf": 0, "lpf1": 9, "lpf2": 14}
    channels = [
        {"plusInput": 2**plus, "minusInput": 2**minus, **filters}
        | {"sampleRate": _RATE_CODES[rate] if key in keys else _DISABLED}
        for key, (plus, minus) in enumerate(contacts)
    ]
    edges = ("band0Start", "band0Stop", "band1Start", "band1Stop")
    usual = {"interval": 100, "size": _FFT_SIZE_CODE, "streamOffsetBins": 0, "windowLoad": 2}
    config = {
        "fftConfig": usual | fft,
        "powerChannels": [dict(zip(edges, sum(_BAND_BINS, ()), strict=True))] * 4,
        "timeDomainChannels": channels,
    }
    switches = {stream.switch: True for stream in streams.STREAMS}
    return [
        (second - 0.4, {"SenseState": {"state": 0}, "StreamState": dict.fromkeys(switches, False)}),
        (second - 0.3, {"SensingConfig": config}),
        (second - 0.2, {"SenseState": {"state": 0b10010111}}),
        (second - 0.1, {"StreamState": switches}),
    ]


def therapy(milliamps: float) -> Packet:
    """A record of the stimulation log: group A is on, with one program."""
    doses = [(milliamps, 60), *[(8.5, 850)] * 3]
    programs = {
        f"program{slot}": {"AmplitudeInMilliamps": amplitude, "PulseWidthInMicroseconds": width}
        for slot, (amplitude, width) in enumerate(doses)
    }
    return {
        "therapyStatusData": {"activeGroup": 0, "therapyStatus": 1},
        "TherapyConfigGroup0": {"ratePeriod": 769, "RateInHz": 130, **programs},
    }


def event(second: float, label: str, note: str = "") -> tuple[float, Packet]:
    """A record of the event log, with its second."""
    times = dict.fromkeys(("UnixOffsetTime", "UnixOnsetTime"), START_MS + round(second * 1000))
    texts = {"EventName": "UserCustom", "EventSubType": note, "EventType": label}
    return second, {"Event": texts | times}


def _record(second: float, content: Packet) -> Packet:
    info = {
        "ApiVer": "1.6.0.0",
        "DeviceId": SERIAL,
        "HostUnixTime": START_MS + round(second * 1000),
        "SessionId": str(START_MS - 5000),
    }
    return {"RecordInfo": info, **content}


def compact(value: Any) -> str:
    """JSON without spaces, as the device's software writes it."""
    return json.dumps(value, separators=(",", ":"))


def write_log(folder: Path, stem: str, records: Iterable[tuple[float, Packet]]) -> Path:
    """Write a list of records, each given with its second."""
    path = folder / f"{stem}.json"
    path.write_text(compact([_record(*record) for record in records]), encoding="utf-8")
    return path


def write_stream(folder: Path, stream: Stream, packets: Sequence[Packet]) -> Path:
    """Write the file of one stream. In the adaptive stream, each packet is a record."""
    if stream is not streams.ADAPTIVE:
        return write_log(folder, stream.stem, [(-1, {stream.key: packets})])
    records = (((p["PacketRxUnixTime"] - START_MS) / 1000, {stream.key: p}) for p in packets)
    return write_log(folder, stream.stem, records)


def write_settings(folder: Path, records: Iterable[tuple[float, Packet]]) -> Path:
    """Write the settings: a first record of the subject and the stimulator, then `records`."""
    electrodes = [{"electrodeType": int(i != 1), "isOff": i not in (1, 16)} for i in range(17)]
    programs = [{"electrodes": {"electrodes": electrodes}, "isEnabled": 0}, {"isEnabled": 131}]
    first = {
        "UtcOffset": 1,
        "BatteryStatus": {"estimatedCapacity": float("nan")},
        "SubjectInfo": {"ID": "simulated subject", "Diagnosis": "simulated diagnosis"},
        "TherapyConfigGroup0": {"programs": programs},
        "FactorySettings": [
            {"name": f"cfg_config_data.dev.HT_sns_amp{number}_gain250_trim", "actualValue": [230]}
            for number in range(1, 5)
        ],
    }
    return write_log(folder, "DeviceSettings", [(-5, first), *records])


def _simulate_beta_bursts(samples: int, rate: int, rng: np.random.Generator) -> NDArray[np.float64]:
    """Two channels of pink noise with bursts at 22.5 Hz, in millivolts."""
    frequencies = np.fft.rfftfreq(samples, 1 / rate)
    white = np.fft.rfft(rng.normal(0, 0.02, (2, samples)))
    noise = np.fft.irfft(white / np.sqrt(1 + frequencies), samples).T
    time = np.arange(samples) / rate
    knots = np.arange(0, time[-1] + 1, 0.5)
    envelope = np.interp(time, knots, rng.normal(0, 1, len(knots)).clip(0))
    return noise + np.outer(envelope * np.sin(2 * np.pi * 22.5 * time), [0.02, 0.008])


def _drop_packets(packets: list[Packet], loss: float, rng: np.random.Generator) -> list[Packet]:
    """Drop packets in pairs, as a fading link does. The first pair and the last packet stay."""
    lost = np.repeat(rng.random(len(packets) // 2 + 1) < loss, 2)[: len(packets)]
    lost[:2] = lost[-1:] = False
    return [packet for packet, gone in zip(packets, lost, strict=True) if not gone]


def rcs_session(
    folder: str | os.PathLike[str],
    name: str = "simulated",
    *,
    seconds: float = 60,
    packet_loss: float = 0.05,
    seed: int = 0,
    start: float = 0,
) -> Path:
    """Write a simulated RC+S session as the folder `name` in `folder`, and return its path.

    It has two time-domain channels at 500 Hz with bursts at 22.5 Hz, the accelerometer, two power
    bands, spectra, an adaptive detector that follows the bursts, events and stimulation settings.
    About the fraction `packet_loss` of the packets is missing. With one `seed`, the samples
    that arrive are the same at any loss. The session begins `start` seconds after `START_MS`.
    """
    if not (seconds >= 1 and 0 <= packet_loss < 1):
        raise ValueError("seconds must be at least 1, and packet_loss must be from 0 to below 1.")
    rng, rate = np.random.default_rng(seed), 500
    path = Path(folder) / name
    path.mkdir(parents=True, exist_ok=True)

    signal = _simulate_beta_bursts(round(seconds * rate), rate, rng)
    windows = np.lib.stride_tricks.sliding_window_view(signal[:, 0], 250)[:: rate // 10]
    spectra = 4 * np.abs(np.fft.rfft(windows * np.hanning(250), _FFT_SIZE))[:, :-1] / _FFT_SIZE
    power = np.transpose([1e7 * (spectra[:, a : b + 1] ** 2).sum(axis=1) for a, b in _BAND_BINS])
    motion = rng.normal((0, 0, -100), 1, (8 * int(seconds * 65.104 / 8), 3))
    sent = [
        time_domain_packets(signal, rate, jitter=rng),
        accelerometer_packets(motion),
        power_packets(power, start=0.5),
        fft_packets(spectra, start=0.5),
        adaptive_packets(power[:, 0], 3000, start=0.5),
    ]
    for stream, packets in zip(streams.STREAMS, sent, strict=True):
        write_stream(path, stream, _drop_packets(packets, packet_loss, rng))
    write_settings(path, sensing(0))
    write_log(path, "StimLog", [(-4, therapy(1)), (seconds / 2, therapy(1.5))])
    write_log(path, "EventLog", [event(seconds / 4, "rest"), event(seconds * 3 / 4, "walk")])
    if start:
        delay_session(path, start)
    return path


def delay_session(folder: Path, seconds: float) -> None:
    """Rewrite a session's files so that the PC's clock reads `seconds` later."""

    def delay(stamp: re.Match[str]) -> str:
        return f"{stamp[1]}{int(stamp[2]) + round(1000 * seconds)}"

    stamps = re.compile(r'("(?:\w*Unix\w*Time|PacketGenTime|SessionId)":"?)(\d+)')
    for path in folder.glob("*.json"):
        path.write_text(stamps.sub(delay, path.read_text(encoding="utf-8")), encoding="utf-8")
