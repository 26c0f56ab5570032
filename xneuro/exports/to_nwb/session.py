"""What an NWB file says about its session: the start, the subject, and what DANDI asks of them."""

import datetime
import json
import re
import uuid
import zoneinfo
from collections.abc import Mapping
from typing import Any

from hdmf.utils import get_docval
from pynwb import NWBFile
from pynwb.file import Subject

from xneuro.core.errors import warn
from xneuro.core.model.attributes import json_safe
from xneuro.core.release import running_release
from xneuro.exports.groups import Exportable, Group

FILE_FIELDS = (
    "session_description",
    "identifier",
    "session_id",
    "experimenter",
    "experiment_description",
    "institution",
    "lab",
    "keywords",
    "notes",
    "protocol",
    "related_publications",
    "data_collection",
    "pharmacology",
    "slices",
    "stimulus_notes",
    "surgery",
    "virus",
)
"""The fields of `NWBFile` that describe a session in words."""

_NUMBER = r"\d+(\.\d+)?"
_DATE_PART = "".join(f"({_NUMBER}{unit})?" for unit in "YMWD")
_TIME_PART = "".join(f"({_NUMBER}{unit})?" for unit in "HMS")
_DURATION = rf"P(?=T?\d){_DATE_PART}(T(?=\d){_TIME_PART})?"

# The form that DANDI demands of each field of the subject, and how to describe that form.
_SUBJECT_FORMS = {
    "subject_id": (r"[^/]+", "a name without a slash"),
    "species": (
        r"[A-Z][a-z]* [a-z]+|http://purl\.obolibrary\.org/obo/NCBITaxon_\d+",
        "in Latin, such as 'Rattus norvegicus' or 'Homo sapiens'",
    ),
    "sex": ("M|F|O|U|XO|XX", "'M', 'F', 'O' for other or 'U' for unknown"),
    "age": (
        f"{_DURATION}(/({_DURATION})?)?|/{_DURATION}",
        "an ISO 8601 duration, such as 'P90D' for 90 days or 'P30Y' for 30 years",
    ),
}
_WEIGHT_FORM = rf"(?i){_NUMBER} (kg|g|mg|ug|ng|pg|\N{{GREEK SMALL LETTER MU}}g)"


def parse_zone(timezone: str | datetime.tzinfo | None) -> datetime.tzinfo | None:
    """The time zone that a name or an offset stands for."""
    if timezone is None or isinstance(timezone, datetime.tzinfo):
        return timezone
    try:
        if re.fullmatch(r"Z|[+-]\d\d:?\d\d", timezone):
            return datetime.datetime.strptime(timezone, "%z").tzinfo
        return zoneinfo.ZoneInfo(timezone)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, TypeError, OSError):
        raise ValueError(
            f"The time zone {timezone!r} is not known. Give a name such as 'Europe/London', "
            "or an offset such as '+01:00'."
        ) from None


def parse_start(start_time: object, zone: datetime.tzinfo | None) -> datetime.datetime | None:
    """The `start_time` argument as an instant with a zone."""
    if start_time is None:
        return None
    text = str(start_time).strip()
    has_time_of_day = re.search(r"\d[T ]\d", text) is not None
    try:
        start = datetime.datetime.fromisoformat(text)
    except ValueError:
        start = None
    if start is None or not has_time_of_day:
        raise ValueError(
            f"The start {text!r} is not a date and time in ISO 8601. "
            "Write it like 2024-01-31T09:30:00."
        )
    return localise(start, zone)


def localise(start: datetime.datetime, zone: datetime.tzinfo | None) -> datetime.datetime:
    """A wall time as an instant in `zone`. One that has a zone already stays the same instant."""
    if start.tzinfo is not None:
        return start.astimezone(zone or start.tzinfo)
    if zone is None:
        raise ValueError(
            f"The recording starts at {start.isoformat()} in an unknown time zone, and NWB needs "
            "the zone. Pass timezone= with the place of the recording, such as 'Europe/London'."
        )
    earlier = start.replace(tzinfo=zone, fold=0)
    later = start.replace(tzinfo=zone, fold=1)
    if earlier.utcoffset() != later.utcoffset():
        raise ValueError(
            f"The clocks in {zone} changed around {start.isoformat()}, so this start is ambiguous. "
            f"Pass timezone= with the offset that the device used: {earlier:%z} or {later:%z}."
        )
    return earlier


def new_file(
    start: datetime.datetime | None,
    subject: Mapping[str, Any] | None,
    fields: Mapping[str, Any],
    groups: list[Group],
) -> NWBFile:
    """An NWB file with no data yet. Its description does not use file names, which name people."""
    if start is None:
        raise ValueError(
            "The recording does not say when it started, and NWB needs the start. Pass start_time= "
            "with the date and time at 0 s, such as '2024-01-31T09:30:00+01:00'."
        )
    _require_known_fields("metadata", fields, FILE_FIELDS)
    formats = {str(group.data.attrs.get("source_format", "")) for group in groups}
    description = " ".join(["A recording", *(f"({name})" for name in sorted(formats) if name)])
    arguments = {"session_description": description, "identifier": str(uuid.uuid4())}
    arguments |= _without_numbers(fields)
    if isinstance(arguments.get("keywords"), str):
        arguments["keywords"] = [arguments["keywords"]]  # type: ignore[assignment]
    return NWBFile(
        session_start_time=start,
        subject=_new_subject(subject, start.tzinfo),
        was_generated_by=[["xneuro", running_release()]],
        **arguments,
    )


def _new_subject(fields: Mapping[str, Any] | None, zone: datetime.tzinfo | None) -> Subject | None:
    """pynwb's subject from a mapping of its fields."""
    if not fields:
        return None
    if not isinstance(fields, Mapping):
        raise TypeError("subject must be a mapping, such as {'subject_id': 'r1', 'sex': 'M'}.")
    known = tuple(argument["name"] for argument in get_docval(Subject.__init__))
    _require_known_fields("subject", fields, known)
    arguments = _without_numbers(fields)
    if arguments.get("date_of_birth") is not None:
        birth = datetime.datetime.fromisoformat(str(arguments["date_of_birth"]))
        arguments["date_of_birth"] = birth.replace(tzinfo=birth.tzinfo or zone)
    return Subject(**arguments)


def _without_numbers(fields: Mapping[str, Any]) -> dict[str, Any]:
    """The fields with text for each number, since pynwb refuses an identifier such as 17."""
    result = dict(fields)
    for name, value in fields.items():
        if isinstance(value, int | float):
            result[name] = str(value)
    return result


def _require_known_fields(argument: str, fields: Mapping[str, Any], known: tuple[str, ...]) -> None:
    for name in fields:
        if name not in known:
            raise ValueError(
                f"The {argument} has the unknown field {name!r}. Use these: {', '.join(known)}."
            )


def attributes_as_json(obj: Exportable, groups: list[Group]) -> str:
    """The attributes of the whole and of each group."""
    attributes = {"/": obj.attrs} | {group.name: group.data.attrs for group in groups}
    return json.dumps(json_safe(attributes))


def warn_of_what_dandi_misses(file: NWBFile) -> None:
    """Say which facts, of those that only the user knows, DANDI would reject."""
    problems = _subject_problems(file.subject)
    if "/" in (file.session_id or ""):
        problems.append("a session_id without a slash")
    if file.session_start_time > datetime.datetime.now(datetime.UTC):
        problems.append(f"a start in the past, not {file.session_start_time} (pass start_time=)")
    if problems:
        warn(
            f"The NWB file will be valid, but the DANDI archive also needs {'; '.join(problems)}. "
            "Describe the subject with subject= if you want to upload the file."
        )

    is_mouse = file.subject is not None and file.subject.species == "Mus musculus"
    if is_mouse and file.electrodes is not None and "unknown" in file.electrodes["location"].data:
        warn(
            "For a mouse, the DANDI archive asks for the area of each electrode as a term of the "
            "Allen atlas. Pass it like location='CA1'."
        )


def _subject_problems(subject: Subject | None) -> list[str]:
    """What is missing from a subject, or is not in the form that DANDI demands."""
    problems = []
    for name, (pattern, form) in _SUBJECT_FORMS.items():
        value = getattr(subject, name, None)
        if value is None:
            if name != "age" or getattr(subject, "date_of_birth", None) is None:
                problems.append(f"the subject's {name} ({form})")
        elif not re.fullmatch(pattern, value):
            problems.append(f"the subject's {name} in another form than {value!r} ({form})")
    weight = getattr(subject, "weight", None)
    if weight is not None and not re.fullmatch(_WEIGHT_FORM, weight):
        problems.append(f"the subject's weight in another form than {weight!r} (such as '25 g')")
    return problems
