import numpy as np

from tests.support.contract import SignalContract
from xneuro.formats.rcs import streams
from xneuro.synthetic import rcs


class TestRcs(SignalContract):
    engine = "rcs"
    scans = True
    personal = (rcs.SERIAL, "simulated subject", "simulated diagnosis")

    def write(self, folder):
        # All streams start together, so that time zero stays put when one of them is taken away.
        rng = np.random.default_rng(0)
        sent = [
            rcs.time_domain_packets(rng.normal(0, 1, (400, 2))),
            rcs.accelerometer_packets(rng.normal(0, 50, (48, 3))),
            rcs.power_packets(rng.integers(0, 2**32, (6, 3))),
            rcs.fft_packets(rng.random((6, 16))),
            rcs.adaptive_packets(rng.integers(0, 100, 6), 50),
        ]
        for stream, packets in zip(streams.STREAMS, sent, strict=True):
            rcs.write_stream(folder, stream, packets[:3] + packets[4:])
        rcs.write_settings(folder, rcs.sensing(0, streamSizeBins=16))
        rcs.write_log(folder, "StimLog", [(-1, rcs.therapy(1)), (0.5, rcs.therapy(2))])
        rcs.write_log(folder, "EventLog", [rcs.event(0.2, "rest"), rcs.event(0.4, "walk")])
        return folder

    def write_long(self, folder):
        values = np.random.default_rng(0).normal(0, 1, (170_000, 4))
        packets = rcs.time_domain_packets(values)
        return rcs.write_stream(folder, streams.TIME_DOMAIN, packets), "time_domain"
