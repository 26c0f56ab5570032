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
_FFT_SIZE = 256
_FFT_SIZE_CODE = 1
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
    channel_bits = sum(1 << key for key in keys)
    rate_code = _RATE_CODES[rate]
    packets = []
    done = 0
    for sequence, block in enumerate(np.split(values, stops)):
        done += len(block)
        last = done - 1.0
        if jitter:
            last += jitter.uniform(-0.45, 0.45)
        packet = stamped(start + last / rate, sequence, 1, 2 * block.size)
        packet["Header"] |= {"user1": rate_code, "user2": channel_bits}
        columns = zip(keys, block.T.tolist(), strict=True)
        packet["ChannelSamples"] = [{"Key": key, "Value": column} for key, column in columns]
        packet |= {
            "DebugInfo": 0,
            "EvokedMarker": [],
            "IncludedChannels": channel_bits,
            "SampleRate": rate_code,
            "Units": "millivolts",
        }
        packets.append(packet)
    return packets


def accelerometer_packets(centi_g: ArrayLike, *, start: float = 0) -> list[Packet]:
    """Packets of `(time, 3)` at 65.104 Hz. The length is a multiple of 8."""
    values = np.round(np.asarray(centi_g, np.float64), 4)
    rate = streams.ACCELEROMETER_RATES[0]
    packets = []
    for sequence, block in enumerate(values.reshape(-1, 8, 3)):
        last_sample = 8 * sequence + 7
        packet = stamped(start + last_sample / rate, sequence, 80, 64)
        packet |= {"SampleRate": 0, "Units": "centiG"}
        axes = block.T.tolist()
        packet.update(zip(streams.ACCELEROMETER.arrays, axes, strict=True))
        packets.append(packet)
    return packets


def power_packets(bands: ArrayLike, *, start: float = 0, interval: float = 0.1) -> list[Packet]:
    """A packet for each row of `(time, band)`. The bands past those given are off."""
    rows = np.asarray(bands, np.int64).tolist()
    packets = []
    for sequence, row in enumerate(rows):
        unused_bands = [0] * (8 - len(row))
        packet = stamped(start + sequence * interval, sequence, 32, 32)
        packet |= {
            "Bands": row + unused_bands,
            "ExternalValuesMask": 0,
            "FftSize": _FFT_SIZE_CODE,
            "IsPowerChannelOverrange": False,
            "SampleRate": _RATE_CODES[500],
            "ValidDataMask": 2 ** len(row) - 1,
        }
        packets.append(packet)
    return packets


def fft_packets(spectra: ArrayLike, *, start: float = 0, interval: float = 0.1) -> list[Packet]:
    """A packet for each row of `(time, frequency)`, in millivolts."""
    values = np.round(np.asarray(spectra, np.float64), 6)
    packets = []
    for sequence, row in enumerate(values.tolist()):
        packet = stamped(start + sequence * interval, sequence, 16, 2 * len(row))
        packet |= {
            "Channel": 0,
            "FftOutput": row,
            "FftSize": _FFT_SIZE_CODE,
            "SampleRate": _RATE_CODES[500],
            "Units": "millivolts",
        }
        packets.append(packet)
    return packets


def adaptive_packets(
    power: ArrayLike, threshold: int, *, start: float = 0, interval: float = 0.1
) -> list[Packet]:
    """A detector that raises the current while `power` is above the threshold."""

    def detector(output: int, limit: int) -> Packet:
        limits = {"highThreshold": limit, "lowThreshold": limit}
        inputs = {"featureInputs": [output, 0, 0, 0], "fixedDecimalPoint": 0}
        return inputs | limits | {"output": output}

    packets = []
    milliamps_by_state = {0: 1, 2: 2.5}
    detection_by_state = {0: 0b0101, 2: 0b1010}
    state = 0
    previous = 15  # The device's code for "no state".
    since = 0
    entries = [1, 0, 0]
    for i, output in enumerate(np.asarray(power, np.int64).tolist()):
        wanted = 0
        if output > threshold:
            wanted = 2
        if wanted != state:
            previous = state
            state = wanted
            since = i
            entries[state] += 1
        fields = {
            "CurrentAdaptiveState": state,
            "CurrentProgramAmplitudesInMilliamps": [milliamps_by_state[state], 0, 0, 0],
            "IsInHoldOffOnStartup": False,
            "Ld0DetectionStatus": detection_by_state[state],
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
    channels = []
    for key, (plus, minus) in enumerate(contacts):
        rate_code = _DISABLED
        if key in keys:
            rate_code = _RATE_CODES[rate]
        inputs = {"plusInput": 2**plus, "minusInput": 2**minus}
        channels.append(inputs | filters | {"sampleRate": rate_code})
    bands = {}
    for number, (first_bin, last_bin) in enumerate(_BAND_BINS):
        bands[f"band{number}Start"] = first_bin
        bands[f"band{number}Stop"] = last_bin
    usual = {"interval": 100, "size": _FFT_SIZE_CODE, "streamOffsetBins": 0, "windowLoad": 2}
    config = {
        "fftConfig": usual | fft,
        "powerChannels": [bands] * 4,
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
    records = []
    for packet in packets:
        second = (packet["PacketRxUnixTime"] - START_MS) / 1000
        records.append((second, {stream.key: packet}))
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
    heights = rng.normal(0, 1, len(knots)).clip(0)
    envelope = np.interp(time, knots, heights)
    bursts = envelope * np.sin(2 * np.pi * 22.5 * time)
    return noise + np.outer(bursts, [0.02, 0.008])


def _compute_spectra(signal: NDArray[np.float64], rate: int) -> NDArray[np.float64]:
    """The amplitude spectrum of 250 samples, ten times a second, as the device sends it."""
    all_windows = np.lib.stride_tricks.sliding_window_view(signal, 250)
    windows = all_windows[:: rate // 10] * np.hanning(250)
    amplitudes = np.abs(np.fft.rfft(windows, _FFT_SIZE))
    return np.asarray(4 * amplitudes[:, :-1] / _FFT_SIZE)


def _compute_band_power(spectra: NDArray[np.float64]) -> NDArray[np.float64]:
    """The power `(time, band)` in each of the two bands."""
    bands = []
    for first_bin, last_bin in _BAND_BINS:
        amplitudes = spectra[:, first_bin : last_bin + 1]
        bands.append(1e7 * np.sum(amplitudes**2, axis=1))
    return np.column_stack(bands)


def _drop_packets(packets: list[Packet], loss: float, rng: np.random.Generator) -> list[Packet]:
    """Drop packets in pairs, as a fading link does. The first pair and the last packet stay."""
    lost_pairs = rng.random(len(packets) // 2 + 1) < loss
    lost = np.repeat(lost_pairs, 2)[: len(packets)]
    lost[:2] = False
    lost[-1:] = False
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

    Parameters
    ----------
    folder
        Where to write. It is made if it does not exist.
    name
        The name of the session's folder.
    seconds
        The length of the session, at least 1 second.
    packet_loss
        About this fraction of the packets is missing.
    seed
        The seed of the random numbers. With one seed, the samples that arrive are the same at any
        loss.
    start
        The session begins this many seconds after 09:30 UTC on 2 January 2024.

    Returns
    -------
    pathlib.Path
        The session's folder.

    Examples
    --------
    >>> import tempfile, xneuro
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     session = rcs_session(folder, seconds=2, packet_loss=0)
    ...     xneuro.open_dataset(session).signal.shape
    (1000, 2)
    """
    if not (seconds >= 1 and 0 <= packet_loss < 1):
        raise ValueError("seconds must be at least 1, and packet_loss must be from 0 to below 1.")
    rng = np.random.default_rng(seed)
    rate = 500
    path = Path(folder) / name
    path.mkdir(parents=True, exist_ok=True)

    signal = _simulate_beta_bursts(round(seconds * rate), rate, rng)
    spectra = _compute_spectra(signal[:, 0], rate)
    power = _compute_band_power(spectra)
    motion_packets = int(seconds * 65.104 / 8)
    motion = rng.normal((0, 0, -100), 1, (8 * motion_packets, 3))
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
        text = path.read_text(encoding="utf-8")
        path.write_text(stamps.sub(delay, text), encoding="utf-8")
