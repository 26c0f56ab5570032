from tests.support.contract import EngineContract
from xneuro.synthetic import sleep

STAGES = [0, 0, 0, 1, 2, 2, 3, 3, 4, 2, 5, 5, 6, 0]


class TestTwinLog(EngineContract):
    engine = "hypnogram"
    guessed = False
    one_file = True
    silent_cuts = ("*.csv",)

    def write(self, folder):
        return sleep.write_rows(folder / "log.csv", sleep.twin_rows(STAGES))
