import json

import numpy as np
import pytest

from xneuro.formats.rcs.decimals import parse_arrays


def parse(items, count=None):
    text = f"[{','.join(items)}]".encode("latin-1")
    bounds = np.array([1]), np.array([len(text) - 1])
    return parse_arrays(text, *bounds, np.array([count or len(items)]))


def test_every_spelling_gives_the_same_bits_as_json():
    rng = np.random.default_rng(0)
    items = [f"{value:.6f}" for value in rng.normal(0, 2, 40_000)]
    for scale in 10.0 ** np.arange(10):
        items += [f"{v:.{i % 8}f}" for i, v in enumerate(rng.normal(0, scale, 400))]
    items += ["1E-06", "-2.5e+3", " 7", "NaN", "-0.0", "9.999999", "4294967295"]
    wanted = np.array([json.loads(item, parse_int=float) for item in items])
    np.testing.assert_array_equal(parse(items), wanted)


@pytest.mark.parametrize(
    "item", ["", "-", "0.x", "1.2.3", "--1", "1-2", "0/5", "0.1:", "0.\xff", "[1]"]
)
def test_damage_is_refused(item):
    with pytest.raises(ValueError, match=r"."):
        parse([*["0.5"] * 9, item, "0.5"])


def test_a_wrong_length_is_refused():
    with pytest.raises(ValueError, match="length"):
        parse(["0.5", "1"], 3)
