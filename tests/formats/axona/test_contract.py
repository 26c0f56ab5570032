import numpy as np

from tests.support.contract import SignalContract
from xneuro.synthetic import axona


class TestAxona(SignalContract):
    engine = "axona"
    silent_cuts = ("*.set", "*.bin")
    personal = ("Ada Example",)

    def write(self, folder):
        path = axona.axona_trial(folder, seconds=4)
        for unneeded in ("*.2", "*_2.cut", "*.egf2"):
            next(folder.glob(unneeded)).unlink()
        self.write_bin(path.with_suffix(".bin"), 100)
        return axona.write_set(path, experimenter="Ada Example")

    def write_long(self, folder):
        self.write_bin(folder / "long.bin", 20_000)
        return axona.write_set(folder / "long.set"), "raw"

    def write_bin(self, path, packets):
        samples = np.random.default_rng(0).integers(-(2**15), 2**15, (3 * packets, 64))
        axona.bin_packets(samples).tofile(path)
