import numpy as np
import pytest
import xarray as xr

import xneuro
from tests.support.exporting import START, make_hypnogram, make_signal


def test_every_stage_has_yasas_own_code():
    hypnogram = xneuro.to_yasa(make_hypnogram(list(range(8)), 20.0, start_time=START))
    assert hypnogram.as_int().tolist() == [0, 1, 2, 3, 3, 4, -1, -2]
    assert (hypnogram.sampling_frequency, hypnogram.start.isoformat()) == (1 / 20, START)


@pytest.mark.parametrize("start", [START, f"{START}+02:00"])
def test_the_stages_of_a_cut_night_stay_on_their_samples(start):
    scores = make_hypnogram([0, 1, 5, 2, 3], start_time=start).isel(epoch=[2, 4])
    signals = make_signal(np.arange(300, 1500) / 10, start_time=start)
    night = xr.DataTree.from_dict({"signals": signals, "hypnogram": scores})
    hypnogram = night.neuro.to_yasa()
    assert hypnogram.hypno.tolist() == ["UNS", "REM", "UNS", "N3"]
    by_sample = hypnogram.upsample_to_data(xneuro.to_mne(signals))
    assert by_sample[::300].tolist() == [-2, 4, -2, 3]
    with pytest.warns(xneuro.DataWarning, match="Crop the night at the start of an epoch"):
        xneuro.to_yasa(xneuro.crop(night, 70))
