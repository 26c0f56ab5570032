"""Traces of codes and angles."""

import numpy as np
import xarray as xr
from matplotlib import pyplot

import xneuro


def drawn(array):
    figure = array.neuro.plot()
    pyplot.close(figure)
    axes = figure.axes[-1]
    ranges = [label.get_text() for label in axes.child_axes[0].get_yticklabels()]
    return axes.lines[0].get_xdata(), ranges


def trace(values, **attrs):
    return xr.DataArray(values, {"time": np.arange(float(len(values)))}, name="x", attrs=attrs)


def test_a_code_moves_in_steps_and_has_no_unit():
    times, ranges = drawn(trace([0.0, 5000, 0], role="code", units="uV"))
    assert times.tolist() == [0, 1, 1, 2, 2]
    assert ranges == ["0 to 5000"]


def test_an_angle_is_broken_where_it_wraps():
    times, _ = drawn(trace([340.0, 350, 10, 20], role="angle", modulo=360))
    np.testing.assert_equal(times, [0, 1, np.nan, 2, 3])


def test_the_mean_of_angles_is_circular():
    angles = trace([350.0] * 5 + [30.0] * 5, role="angle", modulo=360)
    _, ranges = drawn(xneuro.epochs(angles, [2, 7], 1, 1))
    assert ranges == ["10"]
