import numpy as np

from tests.support.contract import SignalContract
from xneuro.synthetic.eeglab import write_set

EVENTS = [{"type": "go", "latency": 10.5, "duration": 4}, {"type": 7, "latency": 90, "duration": 0}]


def samples(*shape):
    return np.random.default_rng(0).normal(0, 20, shape).astype(np.float32)


class TestTwoFiles(SignalContract):
    engine = "eeglab"
    personal = ("Ada Example",)

    def write(self, folder):
        return write_set(
            folder / "a.set", samples(201, 3), 128, events=EVENTS, subject="Ada Example"
        )

    def write_long(self, folder):
        return write_set(folder / "long.set", samples(500_000, 4), 500), "signals"


class TestEpochsInHdf5(SignalContract):
    engine = "eeglab"
    one_file = True

    def write(self, folder):
        options = {"events": EVENTS, "storage": "embedded", "version": "7.3", "xmin": -0.25}
        return write_set(folder / "a.set", samples(7, 60, 3), 128, **options)

    def write_long(self, folder):
        options = {"storage": "embedded", "version": "7.3"}
        return write_set(folder / "long.set", samples(500_000, 4), 500, **options), "signals"
