"""Real recordings and their right answers, read in place. They are no part of the project."""

import json
import os
from pathlib import Path

import pytest

CORPUS = Path(os.environ.get("XNEURO_CORPUS") or Path(__file__).parents[3] / "shared" / "corpus")

needs_corpus = pytest.mark.skipif(not CORPUS.is_dir(), reason="no corpus; set XNEURO_CORPUS")


def expected(family):
    """A family's `expected.json`, or nothing where the corpus is absent."""
    path = CORPUS / family / "expected.json"
    return json.loads(path.read_text(encoding="utf-8")) if CORPUS.is_dir() else {}
