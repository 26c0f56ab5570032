import numpy as np

from tests.support.contract import SignalContract
from xneuro.synthetic import enobio


def numbers(rows, columns, size=2**23):
    return np.random.default_rng(rows).integers(-size, size, (rows, columns))


class TestFolderOfEasy(SignalContract):
    engine = "enobio"
    scans = True
    silent_cuts = ("*.easy", "*.info")
    personal = ("00:11:22:33:44:55", "Ada Example")

    def write(self, folder):
        names = ["Fz", "Cz", "Pz", "Oz", "C3", "C4", "P3", "P4"]
        enobio.write_info(folder / "a.info", names, 90, triggers={1: "go"}, notes="Ada Example")
        for name, rows, start in (("a.easy", 90, 0), ("b.easy.gz", 70, 5001)):
            table = enobio.easy_table(
                numbers(rows, 8),
                accelerometer=numbers(rows, 3, 9000),
                markers={5: 1},
                start=enobio.START + start,
            )
            enobio.write_easy(folder / name, table)
        return folder

    def write_long(self, folder):
        return enobio.write_easy(folder / "a.easy", enobio.easy_table(numbers(45_000, 20))), "eeg"

    def test_cut_files_give_the_right_data_and_a_warning(self, folder, path, copy, whole):
        # Time counts from the first sample, so it moves when the first file is lost.
        self.spared = "a.easy"
        super().test_cut_files_give_the_right_data_and_a_warning(folder, path, copy, whole)

    def test_missing_companions(self, folder, path, copy, whole):
        self.spared = "a.easy"
        super().test_missing_companions(folder, path, copy, whole)

    def damaged(self, folder, path, copy):
        spared = getattr(self, "spared", None)
        return (item for item in super().damaged(folder, path, copy) if item[0].name != spared)


class TestNedf(SignalContract):
    engine = "enobio"
    one_file = True
    personal = ("00:11:22:33:44:55",)

    def write(self, folder):
        moving = numbers(41, 3, 9000)
        return enobio.write_nedf(
            folder / "a.nedf", numbers(203, 8), accelerometer=moving, markers={7: 1}
        )

    def write_long(self, folder):
        return enobio.write_nedf(folder / "a.nedf", numbers(80_000, 32)), "eeg"
