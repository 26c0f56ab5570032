import numpy as np
import pytest
import xarray as xr

import xneuro
from xneuro.core.datasets import build_dataset
from xneuro.formats.scoring.scores import scores


def hypnogram(digits, length=60, **attrs):
    return build_dataset(scores([int(digit) for digit in digits], length, attrs))


def figures(result, names):
    return [float(result[name]) for name in names.split()]


def test_yasa():
    found = xneuro.sleep_statistics(hypnogram("7001022344650500"))
    assert figures(found, "TIB SPT WASO TST SOL SOL_5min Lat_REM") == [16, 11, 2, 8, 3, 5, 11]
    assert figures(found, "SE SME SFI N3 ART UNS %REM") == [50, 72.7273, 22.5, 3, 1, 1, 25]
    assert found.transitions.sel(from_stage="N3", to_stage="N3") == 2
    assert found.transition_probability.sel(from_stage="REM", to_stage="WAKE") == 1


def test_a_night_without_sleep():
    found = xneuro.sleep_statistics(hypnogram("000"))
    assert figures(found, "SPT TST SE WAKE") == [0, 0, 0, 3]
    assert np.isnan(figures(found, "WASO SME SFI SOL Lat_REM %N1")).all()
    assert "ART" not in found
    for digits in ("000", "777"):
        found = xneuro.sleep_statistics(hypnogram(digits), "danalyzer")
        assert np.isnan(figures(found, "sol waso")).all()


@pytest.mark.parametrize(("rule", "sol", "waso"), [(1, 2, 4), (2, 9, 3), (3, 21, 2), (4, 7, 3)])
def test_danalyzers_onset_rules(rule, sol, waso):
    night = hypnogram("77" + "06110" + "12220" + "2" * 11 + "00" + "7")
    found = xneuro.sleep_statistics(night, "danalyzer", onset_rule=rule)
    assert figures(found, "tib tst sol waso") == [23, 17, sol, waso]
    assert found.stageMinTST.values.tolist() == [0, 3, 14, 0, 0, 0, 0]


@pytest.mark.parametrize(("seconds", "tib"), [(-5, 6), (30, 6), (30.1, 5), (90, 5), (1e4, 0)])
def test_lights_off_goes_to_the_nearest_edge(seconds, tib):
    night = hypnogram("000122", lights_off=seconds)
    for given in (night, night.stage, xr.DataTree.from_dict({"hypnogram": night})):
        assert xneuro.sleep_statistics(given, "danalyzer").tib == tib
    assert xneuro.sleep_statistics(hypnogram("000122"), "danalyzer", lights_off=seconds).tib == tib
    assert xneuro.sleep_statistics(night).TIB == 6


def test_selections_and_plain_arrays():
    night = hypnogram("00122250")
    assert xneuro.sleep_statistics(night.sel(time=slice(60, 400))).SOL == 1
    holed = xneuro.sleep_statistics(xneuro.discard(night, (180, 300)))
    assert figures(holed, "TIB TST UNS") == [8, 3, 2]
    assert xneuro.sleep_statistics(night.where(night.stage != 2)).UNS == 3
    assert xneuro.sleep_statistics(xr.DataArray([0, 2, 2, 5])).TST == 1.5
    xr.testing.assert_identical(*map(xneuro.sleep_statistics, (night, night.chunk(3))))


@pytest.mark.parametrize("definition", ["yasa", "danalyzer"])
def test_round_trip(tmp_path, definition):
    found = xneuro.sleep_statistics(hypnogram("0012"), definition)
    xneuro.to_zarr(found, tmp_path / "a.zarr")
    xr.testing.assert_identical(xneuro.open_dataset(tmp_path / "a.zarr"), found)


def test_bad_arguments():
    night = hypnogram("012")
    cases = [
        ((night, "aasm"), {}, "definition"),
        ((night, "danalyzer"), {"onset_rule": 5}, "onset_rule"),
        ((night, "danalyzer"), {"lights_off": "23:00"}, "seconds"),
        ((night,), {"onset_rule": 2}, "danalyzer"),
        ((xr.Dataset(),), {}, "hypnogram"),
        ((xr.DataArray([0, -1]),), {}, "codes"),
        ((night.isel(epoch=[1, 0]),), {}, "order"),
        ((night.isel(epoch=[]),), {}, "no epochs"),
    ]
    for arguments, keywords, cause in cases:
        with pytest.raises(ValueError, match=cause):
            xneuro.sleep_statistics(*arguments, **keywords)
