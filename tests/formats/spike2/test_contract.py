from tests.formats.spike2.samples import MARKS, WAVES, counts
from tests.support.contract import SignalContract
from xneuro.synthetic import spike2


def long_waves():
    return [spike2.Wave(n, f"W{n}", [(n, counts(2_000_000, seed=n))], 10) for n in (1, 2)]


class TestSmr(SignalContract):
    engine = "spike2"
    one_file = scans = True
    personal = ("S2000042",)

    def write(self, folder):
        return spike2.write_smr(folder / "a.smr", [*WAVES, *MARKS[1:3]], block_bytes=512)

    def write_long(self, folder):
        return spike2.write_smr(folder / "long.smr", long_waves()), "signals"


class TestSmrx(SignalContract):
    engine = "spike2"
    one_file = True

    def write(self, folder):
        return spike2.write_smrx(folder / "a.smrx", [*WAVES, MARKS[4]])

    def write_long(self, folder):
        return spike2.write_smrx(folder / "long.smrx", long_waves()), "signals"


class TestExport(SignalContract):
    engine = "spike2"
    one_file = True

    def write(self, folder):
        return spike2.write_export(folder / "a.mat", [*WAVES, MARKS[2]])

    def write_long(self, folder):
        return spike2.write_export(folder / "long.mat", long_waves()), "signals"
