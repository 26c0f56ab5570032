import numpy as np
import pytest

from xneuro.viewer.extremes import column_extremes


@pytest.mark.parametrize("traces", [2, 9])
@pytest.mark.parametrize("edges", [[1, 4, 4, 5, 30, 31], [0, 100, 100, 299], [3, 3, 3]])
def test_each_column_has_its_minimum_and_maximum(traces, edges):
    values = np.random.default_rng(0).normal(size=(300, traces))
    values[2::7] = np.nan
    expected = np.full((len(edges) - 1, 2, traces), np.nan)
    for column in range(len(edges) - 1):
        for row in values[edges[column] : edges[column + 1]]:
            expected[column] = np.fmin(expected[column, 0], row), np.fmax(expected[column, 1], row)
    found = column_extremes(values, np.array(edges))
    np.testing.assert_array_equal(found, expected.reshape(-1, traces))
