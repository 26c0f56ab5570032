"""The groups of the time-domain, accelerometer, power and FFT streams."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from xneuro.core.errors import warn
from xneuro.core.model import kinds, rcs_fft, roles
from xneuro.core.model.readers import MemoryReader, Reader
from xneuro.core.model.recording import Contents, Field, Variable
from xneuro.core.model.scaling import Scale
from xneuro.core.time.clock import Clock
from xneuro.formats.rcs import readers, settings, streams
from xneuro.formats.rcs.logs import Record, decoded, entry, number
from xneuro.formats.rcs.parts import Part

_HERTZ = {"units": "Hz"}
_PACKET_HEADERS = {"systemTick": "tick", "timestamp": "seconds", "dataTypeSequence": "sequence"}


def channel_names(part: Part) -> list[str]:
    if part.stream is streams.TIME_DOMAIN:
        return [f"key{key}" for key in _keys(part)]
    if part.stream is streams.POWER:
        return [f"band{band + 1}" for band in _keys(part)]
    return list("xyz") if part.stream is streams.ACCELEROMETER else []


def _keys(part: Part) -> list[int]:
    """The keys, or the power bands, that are ever on."""
    return streams.set_bits(int(np.bitwise_or.reduce(part.packets["keys"])) or 255)


def _in_float32(contents: Contents, **attrs: Any) -> Contents:
    """The files give seven figures at most, which float32 keeps."""
    signal = contents.variables["signal"]
    assert isinstance(signal, Field)
    signal = replace(signal, dtype=np.float32, attrs={**signal.attrs, **attrs})
    return replace(contents, variables={"signal": signal})


def _sensing_coords(state: Record, keys: Sequence[int]) -> dict[str, Variable]:
    if not state:
        return {}
    contacts, gains, *corners = zip(
        *(settings.read_channel(state, key) for key in keys), strict=True
    )
    filters = zip(settings.Channel._fields[2:], corners, strict=True)
    return {
        "contacts": ("channel", kinds.strings(contacts)),
        "amplifier_gain": ("channel", np.array(gains)),
        "gain_trim": ("channel", np.array([number(state, "trims", str(key)) for key in keys])),
        **{name: ("channel", np.array(values), _HERTZ) for name, values in filters},
    }


def describe_time_domain(part: Part) -> Contents:
    keys = _keys(part)
    reader = readers.TimeDomainReader(part.file, part.spans(), keys)
    coords = kinds.channel_coords(channel_names(part), "mV") | _sensing_coords(part.state, keys)
    configs = [entry(state, "SensingConfig", "fftConfig") for state in part.states]
    fft_attrs = rcs_fft.merge_fft_attrs(map(rcs_fft.decode_fft_config, configs))
    return _in_float32(kinds.signal(reader, part.clock(), coords), **fft_attrs)


def describe_accelerometer(part: Part) -> Contents:
    reader = readers.AccelerometerReader(part.file, part.spans(), [3])
    coords = kinds.channel_coords(channel_names(part), "centi-g")
    return _in_float32(kinds.signal(reader, part.clock(), coords))


def _fft_attrs(part: Part) -> dict[str, Any]:
    size = rcs_fft.FFT_SIZES[int(part.packets["size_code"][0])]
    rate = streams.SENSING_RATES[int(part.packets["rate_code"][0])]
    attrs: dict[str, Any] = {"fft_size": size, "bin_width": rate / size}
    window = decoded(rcs_fft.HANN_PERCENTS, part.state, "SensingConfig", "fftConfig", "windowLoad")
    return attrs | ({"window": f"{window:.0f}% Hann"} if window > 0 else {})


def describe_power(part: Part) -> Contents:
    bands, attrs = _keys(part), _fft_attrs(part)
    keys = [band // 2 for band in bands]
    coords = kinds.channel_coords(channel_names(part), "device units", key=keys)
    if part.state:
        bins = np.array([settings.band_bins(part.state, band) for band in bands])
        low, high = ((bins + np.array([-0.5, 0.5])) * attrs["bin_width"]).T
        coords["low_frequency"] = ("channel", low, _HERTZ)
        coords["high_frequency"] = ("channel", high, _HERTZ)
        coords["contacts"] = _sensing_coords(part.state, keys)["contacts"]
    reader = readers.PowerReader(part.file, part.spans(), bands)
    return kinds.signal(reader, part.clock(), coords, attrs=attrs)


def describe_fft(part: Part) -> Contents:
    attrs, packet = _fft_attrs(part), part.packets[0]
    bins, key = int(packet["size"]), int(packet["keys"])
    offset = 0.0
    if bins < attrs["fft_size"] // 2:
        offset = settings.fft_setting(part.state, "streamOffsetBins")
    if np.isnan(offset):
        warn(
            f"{part.file}: only {bins} bins were streamed, and only DeviceSettings.json tells "
            "which. The frequencies assume the lowest"
        )
        offset = 0.0
    attrs["key"] = key
    if contacts := settings.read_channel(part.state, key).contacts:
        attrs["contacts"] = contacts
    reader = readers.SpectrumReader(part.file, part.spans(), [bins])
    signal = Field(("time", "frequency"), reader, Scale.of(), {"units": "mV"}, np.float32)
    frequency = ("frequency", (offset + np.arange(bins)) * attrs["bin_width"], _HERTZ)
    attrs["sampling_rate"] = part.rate
    return Contents({"signal": signal}, {"frequency": frequency}, attrs, part.clock())


def describe_empty_stream() -> Contents:
    """A stream that was off."""
    reader: Reader = MemoryReader(np.empty((0, 0), np.float32))
    contents = kinds.signal(reader, Clock.regular(1.0, 0), kinds.channel_coords([], ""))
    return replace(contents, attrs={})


def describe_packet_headers(part: Part) -> dict[str, Variable]:
    spans = part.spans()
    return {
        name: Field(
            ("time",), readers.HeaderReader(spans, part.packets[column]), attrs=roles.CODE.attrs
        )
        for name, column in _PACKET_HEADERS.items()
    }
