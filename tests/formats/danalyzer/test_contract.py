import numpy as np

from tests.support.contract import SignalContract
from xneuro.synthetic import sleep


class TestSavedNight(SignalContract):
    engine = "danalyzer"
    one_file = True
    personal = ("QZX", "sleeper7")

    def write(self, folder):
        saved = sleep.psg(
            np.random.default_rng(0).normal(size=(3, 500)),
            ["C3", "C4", "O1"],
            stages={"s1": sleep.sleepstages([0, 1, 2], win=2.0, scorer="QZX")},
            events=sleep.event_table([(0, "Start recording"), (2.5, "Lights off")]),
            ar={"badchans": np.array([0.0, 1, 0]), "badepochs": np.array([True, False, False])},
        )
        return sleep.write_mat(folder / "night.mat", psg=saved)

    def write_long(self, folder):
        saved = sleep.psg(np.random.default_rng(0).normal(size=(4, 500_000)), list("ABCD"))
        return sleep.write_mat(folder / "long.mat", compress=False, psg=saved), "signals"
