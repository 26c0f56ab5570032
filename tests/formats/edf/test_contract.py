import datetime

import numpy as np

from tests.support.contract import SignalContract
from xneuro.synthetic.edf import Signal, write_edf


class TestEdf(SignalContract):
    engine = "edf"
    one_file = True
    personal = ("Ada_Example", "02-MAY-1951", "PSG-1234", "Bo_Sample", "Amp77")

    def write(self, folder):
        rng = np.random.default_rng(0)
        signals = [
            Signal("C3", rng.integers(-(2**15), 2**15, 300)),
            Signal("Temp", rng.integers(0, 2048, 12), "DegC", (34, 40), (0, 2047)),
            Signal("C4", rng.integers(-(2**15), 2**15, 300), "mV", (1, -2)),
            Signal("SpO2", rng.integers(0, 100, 300), "%", (0, 100), (0, 100)),
        ]
        return write_edf(
            folder / "night.edf",
            signals,
            records=6,
            onsets=[0, 1, 2, 10, 11, 20.013],
            annotations=[(0.5, None, "Lights off"), (10, 30, "Sleep stage W")],
            start=datetime.datetime(2021, 3, 4, 22, 30, 0, 250_000),
            patient="X F 02-MAY-1951 Ada_Example",
            recording="Startdate 04-MAR-2021 PSG-1234 Bo_Sample Amp77",
        )

    def write_long(self, folder):
        samples = np.random.default_rng(0).integers(-(2**15), 2**15, (8, 2000 * 256), np.int16)
        signals = [Signal(f"E{n}", row) for n, row in enumerate(samples)]
        path = write_edf(folder / "long.edf", signals, records=2000, annotations=[(9, 1, "x")])
        return path, "signals"
