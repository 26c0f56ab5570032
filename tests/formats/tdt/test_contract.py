from datetime import timedelta

import numpy as np

from tests.formats.tdt.blocks import RATE, samples
from tests.support.contract import SignalContract
from xneuro.synthetic import tdt


class TestBlock(SignalContract):
    engine = "tdt"
    scans = True
    silent_cuts = ("StoresListing.txt",)
    personal = ("Simulator", "Rat-7")

    def write(self, folder):
        stream = tdt.stream("1Raw", samples(320, 3), RATE, 32).without(slice(12, 15))
        stream.scale = "Micro"
        stores = [
            stream,
            tdt.snips("eNe1", np.arange(9) / 1000, samples(9, 8, np.float32), 2, np.arange(9) % 3),
            tdt.onsets("Ton/", [0.001, 0.005]),
            tdt.offsets("Ton\\", "Ton/", [0.002]),
            tdt.scalars("Temp", [0.001, 0.002, 0.007], samples(3, 2, float)),
        ]
        return tdt.write_block(folder / "Block-1", stores).parent

    def write_long(self, folder):
        store = tdt.stream("Wav1", samples(2**17, 16, np.float32), RATE)
        return tdt.write_block(folder, [store]), "Wav1"


class TestTankWithSevFiles(SignalContract):
    engine = "tdt"
    silent_cuts = ("*_log.txt",)

    def write(self, folder):
        start = tdt.START + timedelta(hours=1)
        tsq = tdt.write_block(folder / "indexed", [tdt.onsets("Tick", [0, 1])], start)
        for unneeded in [file for file in tsq.parent.iterdir() if file != tsq]:
            unneeded.unlink()
        stem = folder / "streamed" / "rat"
        tdt.write_sevs(stem, "RSn1", samples(50, 2))
        tdt.write_sevs(stem, "RSn1", samples(70, 2)[50:], hour=1)
        tdt.write_log(stem.parent, "RSn1", 1, [], 50)
        tdt.write_log(stem.parent, "RSn1", 51, [], 70, hour=1)
        return folder

    def write_long(self, folder):
        return tdt.write_sevs(folder / "rat", "RSn1", samples(2**19, 8))[0], "RSn1"
