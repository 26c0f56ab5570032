"""The groups of the time-domain, accelerometer, power and FFT streams."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from xneuro.core.errors import warn
from xneuro.core.model import kinds, rcs_fft, roles
from xneuro.core.model.readers import MemoryReader, Reader
from xneuro.core.model.recording import Contents, Field, Values, Variable
from xneuro.core.model.scaling import Scale
from xneuro.core.time.clock import Clock
from xneuro.formats.rcs import readers, settings, streams
from xneuro.formats.rcs.logs import Record, decoded, entry, number
from xneuro.formats.rcs.parts import Part

_HERTZ = {"units": "Hz"}
_PACKET_HEADERS = {"systemTick": "tick", "timestamp": "seconds", "dataTypeSequence": "sequence"}


def channel_names(part: Part) -> list[str]:
    """The channels of a part. Spectra and the adaptive stream have none."""
    if part.stream is streams.TIME_DOMAIN:
        return [f"key{key}" for key in _list_keys(part)]
    if part.stream is streams.POWER:
        return [f"band{band + 1}" for band in _list_keys(part)]
    if part.stream is streams.ACCELEROMETER:
        return ["x", "y", "z"]
    return []


def describe_time_domain(part: Part) -> Contents:
    """A `time_domain` group."""
    keys = _list_keys(part)
    reader = readers.TimeDomainReader(part.file, part.make_spans(), keys)
    coords = kinds.channel_coords(channel_names(part), "mV")
    coords |= _describe_sensing(part.state, keys)
    configs = [entry(state, "SensingConfig", "fftConfig") for state in part.states]
    fft_attrs = rcs_fft.merge_fft_attrs(map(rcs_fft.decode_fft_config, configs))
    return _in_float32(kinds.signal(reader, part.make_clock(), coords), **fft_attrs)


def describe_accelerometer(part: Part) -> Contents:
    """An `accelerometer` group."""
    reader = readers.AccelerometerReader(part.file, part.make_spans(), [3])
    coords = kinds.channel_coords(channel_names(part), "centi-g")
    return _in_float32(kinds.signal(reader, part.make_clock(), coords))


def describe_power(part: Part) -> Contents:
    """A `power` group. Each time-domain key has two bands."""
    bands = _list_keys(part)
    keys = [band // 2 for band in bands]
    attrs = _describe_fft_settings(part)
    coords = kinds.channel_coords(channel_names(part), "device units", key=keys)
    if part.state:
        first_bins, last_bins = np.array([settings.band_bins(part.state, band) for band in bands]).T
        coords["low_frequency"] = Values("channel", (first_bins - 0.5) * attrs["bin_width"], _HERTZ)
        coords["high_frequency"] = Values("channel", (last_bins + 0.5) * attrs["bin_width"], _HERTZ)
        coords["contacts"] = _describe_sensing(part.state, keys)["contacts"]
    reader = readers.PowerReader(part.file, part.make_spans(), bands)
    return kinds.signal(reader, part.make_clock(), coords, attrs=attrs)


def describe_fft(part: Part) -> Contents:
    """An `fft` group: the spectra of one key."""
    bin_count = int(part.packets["size"][0])
    key = int(part.packets["keys"][0])
    attrs = _describe_fft_settings(part) | {"key": key}
    contacts = settings.read_channel(part.state, key).contacts
    if contacts:
        attrs["contacts"] = contacts
    attrs["sampling_rate"] = part.rate

    first_bin = 0.0
    if bin_count < attrs["fft_size"] // 2:
        first_bin = settings.fft_setting(part.state, "streamOffsetBins")
    if np.isnan(first_bin):
        warn(
            f"{part.file}: only {bin_count} bins were streamed, and they are assumed to be the "
            "lowest. To get the true frequencies, keep DeviceSettings.json with this file."
        )
        first_bin = 0.0
    frequencies = (first_bin + np.arange(bin_count)) * attrs["bin_width"]

    reader = readers.SpectrumReader(part.file, part.make_spans(), [bin_count])
    signal = Field(("time", "frequency"), reader, Scale.of(), {"units": "mV"}, np.float32)
    coords: dict[str, Variable] = {"frequency": Values("frequency", frequencies, _HERTZ)}
    return Contents({"signal": signal}, coords, attrs, part.make_clock())


def describe_empty_stream() -> Contents:
    """The group of a stream that was off."""
    reader: Reader = MemoryReader(np.empty((0, 0), np.float32))
    contents = kinds.signal(reader, Clock.regular(1.0, 0), kinds.channel_coords([], ""))
    return replace(contents, attrs={})


def describe_packet_headers(part: Part) -> dict[str, Variable]:
    """The variables that `packet_headers=True` adds."""
    spans = part.make_spans()
    variables: dict[str, Variable] = {}
    for name, column in _PACKET_HEADERS.items():
        reader = readers.HeaderReader(spans, part.packets[column])
        variables[name] = Field(("time",), reader, attrs=roles.CODE.attrs)
    return variables


def _list_keys(part: Part) -> list[int]:
    """The keys, or the power bands, that are ever on. If no band ever is, all eight."""
    ever_on = int(np.bitwise_or.reduce(part.packets["keys"]))
    return streams.set_bits(ever_on or 0xFF)


def _in_float32(contents: Contents, **attrs: Any) -> Contents:
    """`contents` with `attrs` on its signal. float32 keeps the seven digits that files have."""
    signal = contents.variables["signal"]
    assert isinstance(signal, Field)
    signal = replace(signal, dtype=np.float32, attrs={**signal.attrs, **attrs})
    return replace(contents, variables={"signal": signal})


def _describe_sensing(state: Record, keys: Sequence[int]) -> dict[str, Variable]:
    """The contacts, gains and filters of some keys, as coordinates."""
    if not state:
        return {}
    channels = [settings.read_channel(state, key) for key in keys]
    coords: dict[str, Variable] = {
        "contacts": Values("channel", kinds.strings([channel.contacts for channel in channels])),
        "amplifier_gain": Values(
            "channel", np.array([channel.amplifier_gain for channel in channels])
        ),
        "gain_trim": Values(
            "channel", np.array([number(state, "trims", str(key)) for key in keys])
        ),
    }
    for name in ("high_pass", "low_pass_1", "low_pass_2"):
        corners = np.array([getattr(channel, name) for channel in channels])
        coords[name] = Values("channel", corners, _HERTZ)
    return coords


def _describe_fft_settings(part: Part) -> dict[str, Any]:
    size = rcs_fft.FFT_SIZES[int(part.packets["size_code"][0])]
    rate = streams.SENSING_RATES[int(part.packets["rate_code"][0])]
    attrs: dict[str, Any] = {"fft_size": size, "bin_width": rate / size}
    percent = decoded(rcs_fft.HANN_PERCENTS, part.state, "SensingConfig", "fftConfig", "windowLoad")
    if percent > 0:
        attrs["window"] = f"{percent:.0f}% Hann"
    return attrs
