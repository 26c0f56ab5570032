"""`psg`: a night's signals, with any scores, events and artefact marks saved beside them."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

from xneuro.core.errors import FormatError, warn
from xneuro.core.files import limits
from xneuro.core.model import kinds
from xneuro.core.model.recording import Contents, Family, Group, Recording
from xneuro.core.model.stages import USUAL_EPOCH
from xneuro.core.time.clock import Clock
from xneuro.formats.danalyzer import artifacts, events, stages
from xneuro.formats.danalyzer.saved import Saved, Settings
from xneuro.parsers.matlab import Node, as_number, as_text, channel_locations, objects
from xneuro.parsers.scoring.scores import epochs_in
from xneuro.parsers.tables.clocks import parse_clock

_PRIVATE = ("name", "original")
"""The source file's name and path, which often hold the sleeper's name."""


def describe(saved: Saved, members: Mapping[str, Node], settings: Settings) -> Recording:
    file = saved.file
    header = objects.load(members["hdr"])
    header = header if isinstance(header, dict) else {}
    attrs: dict[str, Any] = stages.start_attrs(stages.field_of(header, "recStart"), file)
    signals = _signals(members, header, settings.identifying)
    signals.attrs |= attrs
    assert signals.clock is not None
    names = signals.coords["channel"][1].tolist()  # type: ignore[index]
    start = parse_clock(attrs.get("start_clock", ""))

    groups: dict[str, Group | Family] = {"signals": Group(lambda: signals, names)}
    filled = {name for name, node in members.items() if node.size}
    if "stages" in filled:
        groups["hypnogram"] = Family(partial(_hypnograms, saved, settings, start), False)
    if "events" in filled:
        groups["events"] = Group(
            partial(_events, saved, start if settings.start is None else settings.start)
        )
    if marks := next((name for name in ("ar", "rejinfo") if name in filled), None):
        seconds = signals.clock.size / signals.clock.rate
        groups["artifacts"] = Group(partial(_marks, saved, marks, settings, names, seconds), names)
    attrs |= {"source_format": "danalyzer", "header": signals.attrs["header"]}
    return Recording(groups, attrs, main="signals")


def _signals(members: Mapping[str, Node], header: Mapping[str, Any], identifying: bool) -> Contents:
    data, chans = members["data"], members.get("chans") or members.get("chanlocs")
    rate = as_number(header.get("srate"))
    if not 1e-6 < rate < 1e9:
        raise FormatError(f"{data.file}: hdr.srate is {rate:g}, which is no sampling rate")
    by_column = chans is not None and data.shape[0] != chans.size == data.shape[1]
    reader = data.reader(0, 1) if by_column else data.reader(1, 0)
    samples, count = reader.shape
    limits.require_at_most(count, limits.CHANNELS, "the number of channels", data.file)
    if not count:
        raise FormatError(f"{data.file}: {data.name} holds no signals")
    stated = as_number(header.get("samples"))
    if math.isfinite(stated) and stated != samples:
        warn(f"{data.file}: hdr.samples is {stated:g}, but there are {samples}, which are all read")

    kept: dict[str, Any] = {"srate": rate, "samples": samples}
    if identifying:
        kept |= {name: as_text(header[name]) for name in _PRIVATE if name in header}
    channels = channel_locations(chans, count, "uV")
    return kinds.signal(reader, Clock.regular(rate, samples), channels, attrs={"header": kept})


def score_sets(saved: Saved, scorer: str | int | None) -> dict[str, Any]:
    """Each scorer's scores by their field's name: the wanted ones first, or else `s1`."""
    with saved.members() as members:
        node = members["stages"]
        if not node.size or (node.kind == "struct" and "stages" not in node.fields):
            # danalyzer keeps a spectrogram here too, and spells it so.
            wanted = {n: m for n, m in node.members().items() if n.lower() != "spectogram"}
            sets = {name: objects.load(member) for name, member in wanted.items() if member.size}
        else:
            sets = {"s1": objects.load(node)}
    sets = {name: sets[name] for name in sorted(sets, key=lambda name: (len(name), name))}
    sets = {
        n: s
        for n, s in sets.items()
        if not isinstance(s, dict) or stages.field_of(s, "stages") is not None
    }
    if scorer is None:
        return sets
    for name, scores in sets.items():
        initials = as_text(stages.field_of(stages.header_of(scores), "scorer"))
        if str(scorer).casefold() in (name.casefold(), name[1:], initials.casefold()):
            return {name: scores} | sets
    raise ValueError(
        f"{saved.file}: no scores are by {scorer!r}. The sets of scores are: {', '.join(sets)}"
    )


def _hypnograms(saved: Saved, settings: Settings, start: float | None) -> dict[str, Group]:
    return {
        f"hypnogram_{name}" if place else "hypnogram": Group(
            partial(settings.hypnogram, scores, saved.file, start)
        )
        for place, (name, scores) in enumerate(score_sets(saved, settings.scorer).items())
    }


def _events(saved: Saved, start: float | None) -> Contents:
    with saved.members() as members:
        node = members["events"]
        table = events.from_matlab(objects.load(node), node.shape, saved.file)
    return events.describe(table, saved.file, start)


def _marks(
    saved: Saved, field: str, settings: Settings, channels: list[str], seconds: float
) -> Contents:
    with saved.members() as members:
        marks = objects.load_fields(members[field].members())
        scored = "stages" in members and members["stages"].size
    length = settings.epoch_length
    if length is None and scored:
        first = next(iter(score_sets(saved, settings.scorer).values()), None)
        length = stages.epoch_length_of(first, None, saved.file)
    length = length or USUAL_EPOCH
    epochs = epochs_in(seconds, length, saved.file)
    return artifacts.describe(marks, saved.file, length, channels, epochs)
