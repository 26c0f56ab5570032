"""Real score files of many programs, against answers from other readers."""

from collections import Counter

import pytest

import xneuro
from tests.support.corpus import CORPUS, expected, needs_corpus

pytestmark = needs_corpus

FOLDER = CORPUS / "scores"
ANSWERS = {name: answer for name, answer in expected("scores").items() if name != "_readme"}


def having(key):
    return [name for name, answer in ANSWERS.items() if key in answer]


@pytest.mark.parametrize("name", having("stages"))
def test_stages_are_read_without_a_warning(name):
    answer = ANSWERS[name]
    tree = xneuro.open_datatree(FOLDER / name, engine="hypnogram", **answer["options"])
    scores = tree["hypnogram"]
    assert "".join(map(str, scores.stage.values)) == answer["stages"]
    assert scores.epoch_length == answer["epoch_length"]
    if "start_clock" in answer:
        assert scores.start_clock == answer["start_clock"] + ".000"
    for light in answer.keys() & {"lights_off", "lights_on"}:
        assert scores.attrs[light] == pytest.approx(answer[light], abs=0.05)
    if "event_count" in answer:
        assert tree["events"].sizes["event"] == answer["event_count"]


@pytest.mark.parametrize("name", having("stages"))
def test_the_engine_is_detected(name):
    answer = ANSWERS[name]
    scores = xneuro.open_dataset(FOLDER / name, **answer["options"])
    assert scores.sizes["epoch"] == len(answer["stages"])


@pytest.mark.parametrize("name", having("refused"))
def test_other_tables_are_refused_as_scores(name):
    with pytest.raises(xneuro.FormatError, match=r"list of events|time starts again"):
        xneuro.open_dataset(FOLDER / name, engine="hypnogram")


@pytest.mark.parametrize("name", having("events"))
def test_lists_of_events_join_a_night(name):
    answer = ANSWERS[name]["events"]
    night = xneuro.load_night(None, b"W\n" * 1440, events=FOLDER / name)
    events = night["events"]
    labels = events.label.values.tolist()
    assert len(labels) == answer["event_count"]
    if "events" in answer:
        found = zip(events.time.values.tolist(), labels, strict=True)
        assert list(map(list, found)) == answer["events"]
    else:
        first = {name: events[name].values[0] for name in ("time", "duration", "label")}
        assert first == pytest.approx(answer["first_event"])
        assert Counter(labels) == answer["labels"]
        assert night.start_clock == answer["start_clock"] + ".000"
