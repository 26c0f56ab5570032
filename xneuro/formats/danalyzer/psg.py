"""`psg`: a night's signals, with any scores, events and artefact marks saved beside them."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

from xneuro.core.errors import FormatError, warn
from xneuro.core.files import limits
from xneuro.core.model import kinds
from xneuro.core.model.recording import Contents, Family, Group, Recording, in_memory
from xneuro.core.model.stages import USUAL_EPOCH
from xneuro.core.time.clock import Clock
from xneuro.formats.danalyzer import artifacts, events, stages
from xneuro.formats.danalyzer.saved import SavedStruct, ScoreOptions
from xneuro.parsers.matlab import Node, as_number, as_text, channel_locations, objects
from xneuro.parsers.scoring.scores import epochs_in
from xneuro.parsers.tables.clocks import parse_clock

_PRIVATE = ("name", "original")
"""The source file's name and path, which often hold the sleeper's name."""


def describe(saved: SavedStruct, members: Mapping[str, Node], options: ScoreOptions) -> Recording:
    """Describe the signals. The other groups are read when they are opened."""
    file = saved.file
    header = objects.load(members["hdr"])
    if not isinstance(header, dict):
        header = {}
    attrs: dict[str, Any] = stages.start_attrs(stages.field_of(header, "recStart"), file)
    signals = _describe_signals(members, header, options.identifying)
    signals.attrs |= attrs
    assert signals.clock is not None
    names = in_memory(signals.coords["channel"]).values.tolist()
    start = parse_clock(attrs.get("start_clock", ""))

    groups: dict[str, Group | Family] = {"signals": Group(lambda: signals, names)}
    filled = {name for name, node in members.items() if node.size}
    if "stages" in filled:
        groups["hypnogram"] = Family(partial(_list_hypnograms, saved, options, start), False)
    if "events" in filled:
        events_start = options.start
        if events_start is None:
            events_start = start
        groups["events"] = Group(partial(_describe_events, saved, events_start))
    marks = "ar"
    if marks not in filled:
        marks = "rejinfo"
    if marks in filled:
        seconds = signals.clock.size / signals.clock.rate
        groups["artifacts"] = Group(
            partial(_describe_marks, saved, marks, options, names, seconds), names
        )
    attrs |= {"source_format": "danalyzer", "header": signals.attrs["header"]}
    return Recording(groups, attrs, main="signals")


def _describe_signals(
    members: Mapping[str, Node], header: Mapping[str, Any], identifying: bool
) -> Contents:
    """Describe `data`, which has a row for each channel unless only its columns fit `chans`."""
    data = members["data"]
    chans = members.get("chans") or members.get("chanlocs")
    rate = as_number(header.get("srate"))
    if not 1e-6 < rate < 1e9:
        raise FormatError(
            f"{data.file}: hdr.srate is {rate:g}, which is not a valid sampling rate. "
            "Correct it in MATLAB and save the file again"
        )
    by_column = chans is not None and data.shape[0] != chans.size == data.shape[1]
    if by_column:
        reader = data.reader(0, 1)
    else:
        reader = data.reader(1, 0)
    samples, count = reader.shape
    limits.require_at_most(count, limits.CHANNELS, "the number of channels", data.file)
    if not count:
        raise FormatError(f"{data.file}: {data.name} holds no signals")
    stated = as_number(header.get("samples"))
    if math.isfinite(stated) and stated != samples:
        warn(
            f"{data.file}: hdr.samples is {stated:g}, but the data has {samples} samples. All of "
            "them are read"
        )

    kept: dict[str, Any] = {"srate": rate, "samples": samples}
    if identifying:
        kept |= {name: as_text(header[name]) for name in _PRIVATE if name in header}
    channels = channel_locations(chans, count, "uV")
    return kinds.signal(reader, Clock.regular(rate, samples), channels, attrs={"header": kept})


def score_sets(saved: SavedStruct, scorer: str | int | None) -> dict[str, Any]:
    """Each scorer's scores by their field's name: the wanted ones first, or else `s1`."""
    with saved.members() as members:
        node = members["stages"]
        if not node.size or (node.kind == "struct" and "stages" not in node.fields):
            # danalyzer keeps a spectrogram here too, and spells it so.
            sets = {}
            for name, member in node.members().items():
                if name.lower() != "spectogram" and member.size:
                    sets[name] = objects.load(member)
        else:
            sets = {"s1": objects.load(node)}
    # "s10" comes after "s9".
    names = sorted(sets, key=lambda name: (len(name), name))
    sets = {name: sets[name] for name in names if _has_stages(sets[name])}
    if scorer is None:
        return sets
    for name, scores in sets.items():
        initials = as_text(stages.field_of(stages.header_of(scores), "scorer"))
        if str(scorer).casefold() in (name.casefold(), name[1:], initials.casefold()):
            return {name: scores} | sets
    raise ValueError(
        f"{saved.file}: no scores are by {scorer!r}. The sets of scores are: {', '.join(sets)}"
    )


def _has_stages(scores: Any) -> bool:
    """Whether a set of scores is a vector, or a struct whose stages are filled in."""
    return not isinstance(scores, dict) or stages.field_of(scores, "stages") is not None


def _list_hypnograms(
    saved: SavedStruct, options: ScoreOptions, start: float | None
) -> dict[str, Group]:
    """A group for each set of scores. The first is `hypnogram`."""
    groups: dict[str, Group] = {}
    for name, scores in score_sets(saved, options.scorer).items():
        group_name = "hypnogram"
        if groups:
            group_name = f"hypnogram_{name}"
        groups[group_name] = Group(partial(options.hypnogram, scores, saved.file, start))
    return groups


def _describe_events(saved: SavedStruct, start: float | None) -> Contents:
    """Describe the saved table of events."""
    with saved.members() as members:
        node = members["events"]
        table = events.from_matlab(objects.load(node), node.shape, saved.file)
    return events.describe(table, saved.file, start)


def _describe_marks(
    saved: SavedStruct, field: str, options: ScoreOptions, channels: list[str], seconds: float
) -> Contents:
    """Describe the artefact marks in `field`, fitted to the channels and the epochs."""
    with saved.members() as members:
        marks = objects.load_fields(members[field].members())
        scored = "stages" in members and members["stages"].size
    length = options.epoch_length
    if length is None and scored:
        first = next(iter(score_sets(saved, options.scorer).values()), None)
        length = stages.epoch_length_of(first, None, saved.file)
    length = length or USUAL_EPOCH
    epochs = epochs_in(seconds, length, saved.file)
    return artifacts.describe(marks, saved.file, length, channels, epochs)
