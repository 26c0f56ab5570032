"""Scores in JSON: a list with a code or label for each epoch, YASA's file, and ScoringHero's."""

import datetime
import json
import math
import re
from typing import Any

import pandas as pd

from xneuro.core.errors import FormatError
from xneuro.core.files import limits
from xneuro.core.files.reading import File
from xneuro.core.model.stages import UNSTAGED, USUAL_EPOCH
from xneuro.formats.hypnogram.model import Entries, Item, Request, Start
from xneuro.parsers.scoring.labels import Legend
from xneuro.parsers.tables.clocks import clock_argument
from xneuro.parsers.tables.rows import MOST_ROWS, parse_number, read_text

NAME = "a JSON file"

_LABEL = r'"(?:w|wake|n[1-4]|r|rem|art|uns|\?)"'
# How each layout begins, once its blanks are removed.
_BEGINNINGS = (
    rf'\{{"values":\[{_LABEL}',
    r'\[\[?\{"epoch":\d+,"start":[\d.]+,"end":[\d.]+,"stage":',
    rf'\[\{{"onset":[\d.]+,"duration":[\d.]+,"stage":{_LABEL}',
    rf"\[(?:{_LABEL},){{8}}",
    # Stages repeat, and there are only a few of them.
    r"\[(?=.*\b0\b)(?=.*\b2\b)(?=.{0,200}?\b(\d),\1,\1,\1\b)(?:-?\d,){16}[-\d,]*\]?$",
)


def is_document(head: str) -> bool:
    """Whether text that begins like this is JSON."""
    return re.match(r'\{\s*"|\[\s*([\[{"]|null|NaN|-?[\d.]+\s*(,|\]\s*$))', head) is not None


def recognises(head: str) -> bool:
    """Whether JSON that begins like this clearly holds scores."""
    compact = "".join(head.split())
    return any(re.match(beginning, compact, re.I) for beginning in _BEGINNINGS)


def read(request: Request) -> Entries:
    """Read whichever layout the content has."""
    file = request.file
    try:
        content = json.loads(read_text(file).lstrip("\ufeff").rstrip("\x00\x1a"))
    except FormatError:
        raise
    except (ValueError, RecursionError) as error:
        raise FormatError(f"{file}: the JSON is damaged ({error}). Export it again") from None

    if isinstance(content, dict) and isinstance(content.get("values"), list):
        return _read_yasa(content, request)
    if _is_list_of(content, list) and len(content) == 1:
        content = content[0]
    if _is_list_of(content, dict):
        return _read_scoring_hero(content, [], file)
    if _is_list_of(content, list) and len(content) == 2 and _is_list_of(content[0], dict):
        return _read_scoring_hero(content[0], content[1], file)
    labels = _read_labels(content, file)
    meanings = {}
    number_count = sum(parse_number(label) is not None for label in labels)
    if 2 * number_count > len(labels):
        legend = request.legend.with_numbering(labels, file)
        meanings = _number_meanings(labels, legend)
    length = request.epoch_length or USUAL_EPOCH
    assumed = request.epoch_length is None
    return Entries.of_epochs(labels, length, meanings=meanings, length_is_assumed=assumed)


def _is_list_of(content: Any, kind: type) -> bool:
    if not isinstance(content, list) or not content:
        return False
    return all(isinstance(item, kind) for item in content)


def _number_meanings(labels: list[str], legend: Legend) -> dict[str, int]:
    """The code of each label that the legend knows."""
    codes = {label: legend.code(label) for label in set(labels)}
    return {label: code for label, code in codes.items() if code is not None}


def _read_labels(values: Any, file: File) -> list[str]:
    """The label of each epoch in a list. A missing value is an unstaged epoch."""
    if not isinstance(values, list) or any(isinstance(value, list | dict) for value in values):
        raise FormatError(
            f"{file}: xneuro does not recognise the scores in this JSON. It reads a list with a "
            "stage for each epoch, and the files of YASA and ScoringHero"
        )
    limits.require_at_most(len(values), MOST_ROWS, "the number of epochs", file)
    return ["?" if pd.isna(value) else str(value) for value in values]


def _read_yasa(content: dict[str, Any], request: Request) -> Entries:
    """Read what `yasa.Hypnogram.to_json` writes."""
    file = request.file
    labels = _read_labels(content["values"], file)
    if content.get("n_stages") in (2, 3, 4) and not request.legend.given:
        raise FormatError(
            f"{file}: it has only {content['n_stages']} stages, such as SLEEP, NREM or LIGHT. "
            "Say which stage each stands for with stages={label: stage, ...}"
        )
    start = Start()
    try:
        frequency = pd.tseries.frequencies.to_offset(str(content.get("freq", "30s")))
        length = frequency.nanos / 1e9
        if content.get("start"):
            moment = datetime.datetime.fromisoformat(str(content["start"]))
            start = Start(clock_argument(moment, "start"), moment)
    except (ValueError, OverflowError) as error:
        raise FormatError(f"{file}: cannot read its freq or its start ({error})") from None
    if not 0.1 <= length < 1e6:
        raise FormatError(f"{file}: its freq is {length:g} s. It must be the length of an epoch")
    return Entries.of_epochs(labels, length, start=start)


def _read_scoring_hero(epochs: list[dict[str, Any]], events: list[Any], file: File) -> Entries:
    """Read ScoringHero's epochs and events."""
    if "stage" not in epochs[0]:
        raise FormatError(f"{file}: there are no sleep stages in it: its records have no 'stage'")
    items = []
    for epoch in epochs:
        items.append(_read_record(epoch, epoch.get("stage") or "?", True, file))
    for event in events:
        if not isinstance(event, dict):
            raise FormatError(f"{file}: each event must be a record with a start and an end")
        label = event.get("event") or event.get("label") or event.get("key") or ""
        items.append(_read_record(event, label, False, file))
    return Entries.of_items(items, meanings={"inconclusive": UNSTAGED})


def _read_record(record: dict[str, Any], label: object, is_stage: bool, file: File) -> Item:
    """The item for a record with a start, and an end or a duration, in seconds."""
    start = parse_number(str(record.get("start", record.get("onset"))))
    end = parse_number(str(record.get("end")))
    duration = parse_number(str(record.get("duration")))
    if end is None and start is not None and duration is not None:
        end = start + duration
    if start is None or end is None or not math.isfinite(end - start):
        raise FormatError(f"{file}: each record must have a start and an end in seconds")
    return Item(str(label), start, end - start, is_stage)
