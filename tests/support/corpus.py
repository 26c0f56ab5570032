"""Real recordings and their right answers, read in place. They are no part of the project."""

import json
import os
from pathlib import Path

import pytest

CORPUS = Path(os.environ.get("XNEURO_CORPUS") or Path(__file__).parents[3] / "shared" / "corpus")

needs_corpus = pytest.mark.skipif(not CORPUS.is_dir(), reason="no corpus; set XNEURO_CORPUS")

ONE_OF_EACH_ENGINE = [
    ("axona", "axona/ucl_2018c/180306c_famBox.set"),
    ("tdt", "tdt/photometry_stub"),
    ("rcs", "rcs/bench_250hz"),
    ("enobio", "enobio/easy/20260323165205_S01_Reposo Ojos Abiertos (EO).easy"),
    ("spike2", "enobio/son/Demo.smr"),
    ("edf", "sleep/edf/edfPlusD.edf"),
    ("brainvision", "sleep/brainvision/test.vhdr"),
    ("eeglab", "sleep/eeglab/test_raw_2021.set"),
    ("danalyzer", "sleep/made/psg_with_events_v7.mat"),
    ("hypnogram", "sleep/edf/SC4001EC-Hypnogram.edf"),
]
"""An engine, and the path of a recording that it reads."""


def expected(family):
    """A family's `expected.json`, or nothing where the corpus is absent."""
    path = CORPUS / family / "expected.json"
    return json.loads(path.read_text(encoding="utf-8")) if CORPUS.is_dir() else {}
