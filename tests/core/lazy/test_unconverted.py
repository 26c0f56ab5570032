"""`units=` warns of whatever may be a voltage and stays as it is."""

import numpy as np
import pytest

from tests.support.watching import data_warnings
from xneuro.core.lazy.datasets import build_dataset
from xneuro.core.lazy.options import Options
from xneuro.core.model import kinds, roles
from xneuro.core.model.readers import MemoryReader
from xneuro.core.model.recording import Values
from xneuro.core.time.clock import Clock


def warnings_for(unit, role=roles.MEASUREMENT, **options):
    coords = kinds.channel_coords(["known", "other"], ["mV", unit])
    marks = roles.channel_marks([roles.MEASUREMENT, role])
    coords |= {name: Values(*mark) for name, mark in marks.items()}
    contents = kinds.signal(MemoryReader(np.ones((3, 2))), Clock.regular(10, 3), coords)
    with data_warnings() as warned:
        build_dataset(contents, Options(units="uV", **options))
    return warned


@pytest.mark.parametrize("unit", ["", "n/a", "counts", "a.u.", "\x83\xcaV", "kV", "uVrms"])
@pytest.mark.parametrize("mask_and_scale", [True, False])
def test_a_possible_voltage_warns(unit, mask_and_scale):
    (message,) = warnings_for(unit, mask_and_scale=mask_and_scale)
    assert "did not convert the values of 'other'" in message


@pytest.mark.parametrize("unit", ["V", "microvolts", "%", "degC", "mm/s^2", "uA", "uV^2"])
def test_a_known_unit_does_not(unit):
    assert not warnings_for(unit)


def test_codes_and_channels_that_were_left_out_do_not():
    assert not warnings_for("", roles.CODE)
    assert not warnings_for("", channels=["known"])


def test_a_voltage_outside_the_signal_warns():
    contents = kinds.events([1.0])
    contents.variables["reals"] = Values(("event", "item"), [[1.0]])
    contents.coords["item_unit"] = Values("item", ["mV"])
    with data_warnings() as warned:
        build_dataset(contents, Options(units="uV"))
    assert ["'reals' is still in 'mV'" in message for message in warned] == [True]
