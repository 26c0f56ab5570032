"""Scores in XML: Compumedics Profusion's export, the NSRR's two dialects, and Wonambi's file."""

import math
import re
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from xneuro.core.errors import FormatError
from xneuro.core.files import limits
from xneuro.core.files.reading import File
from xneuro.core.model.stages import MOVEMENT, N1, N4, REM, UNSTAGED, USUAL_EPOCH, WAKE
from xneuro.formats.hypnogram.model import Entries, Item, Request, Start
from xneuro.parsers.scoring.labels import known_stage
from xneuro.parsers.tables.clocks import parse_clock
from xneuro.parsers.tables.rows import parse_number, read_text

NAME = "an XML file"

_MOST_TAGS = 2**20
_ROOT = re.compile(r"<(\w+:)?(CMPStudyConfig|PSGAnnotation)[\s>]|<annotations\b[^<]*<dataset>")

_CODES = {code: code for code in range(WAKE, MOVEMENT + 1)} | {9: UNSTAGED}
_OLD_NSRR_NAMES = {
    "SDO:WakeState": WAKE,
    **{f"SDO:NonRapidEyeMovementSleep-N{depth}": depth for depth in range(N1, N4 + 1)},
    "SDO:RapidEyeMovementSleep": REM,
}


def is_document(head: str) -> bool:
    """Whether text that begins like this is XML."""
    return re.match(r"<[?!A-Za-z]", head) is not None


def recognises(head: str) -> bool:
    """Whether XML that begins like this holds scores."""
    return _ROOT.search(head) is not None


def read(request: Request) -> Entries:
    """Read the stages and events of whichever layout the root element names."""
    root = _parse(request.file)
    if root.tag == "CMPStudyConfig":
        return _read_profusion(root, request)
    if root.tag == "PSGAnnotation":
        return _read_nsrr(root, request.file)
    if root.tag == "annotations" and root.find("rater") is not None:
        return _read_wonambi(root, request)
    raise FormatError(
        f"{request.file}: xneuro does not read XML whose root is <{root.tag[:40]}>. It reads "
        "Profusion, NSRR and Wonambi XML. Export the scores as a table"
    )


def _parse(file: File) -> Element:
    """Parse the file, without entities and within the limits. Namespaces are dropped."""
    text = read_text(file).lstrip("\ufeff \t\r\n").rstrip("\x00\x1a")
    limits.require_at_most(text.count("<"), _MOST_TAGS, "the number of XML tags", file)
    try:
        root = fromstring(text)
    except DefusedXmlException:
        raise FormatError(f"{file}: XML that defines entities is not read. Remove them") from None
    except (ParseError, ValueError) as error:
        raise FormatError(f"{file}: the XML is damaged ({error}). Export it again") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def _text(element: Element, path: str) -> str:
    """The text of the child element at `path`, with single blanks. Empty if there is none."""
    return " ".join(element.findtext(path, "").split())


def _seconds(element: Element, path: str, file: File, default: float | None = None) -> float:
    """The number in a child element. It may be absent only if there is a `default`."""
    text = _text(element, path)
    if not text and default is not None:
        return default
    number = parse_number(text)
    if number is None:
        raise FormatError(f"{file}: <{path}> holds {text[:40]!r}. It must be a number of seconds")
    return number


def _epoch_length(root: Element, file: File) -> float | None:
    """The length that the file states, if it states one."""
    length = _seconds(root, "EpochLength", file, default=0)
    if length == 0:
        return None
    if not 0.1 <= length < 1e6:
        raise FormatError(
            f"{file}: <EpochLength> is {length:g}. It must be the length of an epoch in seconds"
        )
    return length


def _scored_event(element: Element, label: str, is_stage: bool, file: File) -> Item:
    """The item for a `ScoredEvent`."""
    onset = _seconds(element, "Start", file)
    duration = _seconds(element, "Duration", file, default=math.nan)
    channel = _text(element, "Input") or _text(element, "SignalLocation")
    return Item(label, onset, duration, is_stage, channel)


def _read_profusion(root: Element, request: Request) -> Entries:
    """Read a code for each epoch, and the events."""
    file = request.file
    length = _epoch_length(root, file) or request.epoch_length or USUAL_EPOCH
    items = []
    for epoch, element in enumerate(root.iterfind("SleepStages/SleepStage")):
        items.append(Item(_text(element, "."), epoch * length, length, is_stage=True))
    for element in root.iterfind("ScoredEvents/ScoredEvent"):
        items.append(_scored_event(element, _text(element, "Name"), False, file))
    return Entries.of_items(items, epoch_length=length, meanings=_CODES)


def _read_nsrr(root: Element, file: File) -> Entries:
    """Read bouts of stages among the events. A concept is written as `name|code or other name`."""
    items = []
    start = Start()
    meanings = dict(_OLD_NSRR_NAMES)
    for element in root.iterfind("ScoredEvents/ScoredEvent"):
        concept = _text(element, "EventConcept")
        name, _, code = concept.partition("|")
        if name.lower() == "recording start time":
            _, _, time_of_day = _text(element, "ClockTime").rpartition(" ")
            start = Start(parse_clock(time_of_day))
            continue
        is_stage = _is_nsrr_stage(concept, _text(element, "EventType"))
        number = parse_number(code)
        if is_stage and number in _CODES:
            name = concept
            meanings[concept] = _CODES[int(number)]
        items.append(_scored_event(element, name, is_stage, file))
    length = _epoch_length(root, file)
    return Entries.of_items(items, start=start, epoch_length=length, meanings=meanings)


def _is_nsrr_stage(concept: str, event_type: str) -> bool:
    """Whether a `ScoredEvent` is a stage. The older dialect has no types."""
    if event_type:
        return event_type.lower().startswith("stages")
    if concept in _OLD_NSRR_NAMES or re.search(r"\|\d$", concept):
        return True
    return known_stage(concept, among_notes=True) is not None


def _read_wonambi(root: Element, request: Request) -> Entries:
    """Read one rater's epochs and events."""
    file = request.file
    rater = _choose_rater(root.findall("rater"), request)
    items = []
    for epoch in rater.iterfind("stages/epoch"):
        onset = _seconds(epoch, "epoch_start", file)
        duration = _seconds(epoch, "epoch_end", file) - onset
        items.append(Item(_text(epoch, "stage"), onset, duration, is_stage=True))
    for kind in rater.iterfind("events/event_type"):
        for event in kind.iterfind("event"):
            onset = _seconds(event, "event_start", file)
            duration = _seconds(event, "event_end", file) - onset
            channel = _text(event, "event_chan")
            items.append(Item(kind.get("type", ""), onset, duration, False, channel))
    start = Start(parse_clock(_text(root, "dataset/start_time")))
    return Entries.of_items(items, start=start)


def _choose_rater(raters: list[Element], request: Request) -> Element:
    """The only rater, or the one that `scorer` names or numbers from 1."""
    if len(raters) == 1:
        return raters[0]
    for number, rater in enumerate(raters, 1):
        if str(request.scorer) in (rater.get("name"), str(number)):
            return rater
    raise FormatError(
        f"{request.file}: it holds the scores of {len(raters)} raters. "
        "Choose one with scorer=, by name or by number from 1"
    )
