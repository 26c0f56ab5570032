import numpy as np

from xneuro.synthetic.spike2 import Level, Marks, Wave


def counts(*shape, seed=0):
    return np.random.default_rng(seed).integers(-(2**15), 2**15, shape).astype(np.int16)


def codes(*first):
    return (np.array(first)[:, None] + np.arange(4)).astype(np.uint8)


WAVES = [
    Wave(1, "EMG", [(0, counts(400)), (20_000, counts(300, seed=1))], 20, 2.5, -0.25),
    Wave(2, "Force", [(4, counts(400, seed=2)), (20_004, counts(299, seed=3))], 20, units="N"),
]
MARKS = [
    Marks(3, "Trig", [10, 9000, 21_000]),
    Level(4, "Door", np.arange(1, 302) * 70, starts_high=True),
    Marks(5, "Unit", [50, 700, 900], codes(2, 0, 1), counts(3, 8, 2), 4, 3, 1.5, 0.5, "mV"),
    Marks(6, "Peak", [5, 6], codes(0, 7), np.float32([[1.5, 2, 3], [4, 5, 6]]), units="g"),
    Marks(30, "Notes", [100, 200], codes(1, 2), np.array([b"drug on", b"off"], "S13")),
    Marks(31, "Keyboard", [7, 15_000], codes(ord("a"), 13)),
]
