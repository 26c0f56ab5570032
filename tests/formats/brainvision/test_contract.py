import numpy as np

from tests.support.contract import SignalContract
from xneuro.synthetic.brainvision import FIRST_MARKER, write_brainvision

CHANNELS = [("C3", "A2", 0.1, "µV"), ("EOG left", "", 0.5, "mV"), ("GSR", "", 2, "µS")]


class TestBinary(SignalContract):
    engine = "brainvision"
    silent_cuts = ("*.vhdr", "*.vmrk")
    personal = ("AMP1234", "Ada Example")
    text = False
    long_shape = (500_000, 8)

    def write(self, folder):
        return write_brainvision(
            folder / "rest.vhdr",
            np.random.default_rng(0).integers(-(2**15), 2**15, (200, 3), np.int16),
            channels=CHANNELS,
            markers=[FIRST_MARKER, ("Stimulus", "S  4", 20, 1, 0), ("Comment", "a, b", 90, 5, 2)],
            text=self.text,
            vectorized=self.text,
            sections={
                "Coordinates": {"Ch1": "1,-45,0", "Ch2": "0,0,0", "Ch3": "0,0,0"},
                "User Infos": {"Prop1": "string,Subject,Ada Example"},
            },
            comment="Amplifier S/N: AMP1234\nImpedance [kOhm] at 22:29:00",
        )

    def write_long(self, folder):
        stored = np.random.default_rng(0).integers(-(2**15), 2**15, self.long_shape, np.int16)
        path = write_brainvision(folder / "long.vhdr", stored, text=self.text, vectorized=self.text)
        return path, "signals"


class TestVectorizedText(TestBinary):
    text = scans = True
    long_shape = (100_000, 4)
