"""Opening each of a night's files."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import xarray as xr

from xneuro.api import open_dataset, open_datatree
from xneuro.core.errors import FormatError
from xneuro.core.files.reading import File
from xneuro.core.files.sources import Source, is_url, locate
from xneuro.core.files.text import unique_names
from xneuro.core.lazy.datasets import build_dataset
from xneuro.core.model.recording import Contents
from xneuro.core.model.stages import N1, REM
from xneuro.core.time.clock import Clock
from xneuro.core.time.index import clock_of
from xneuro.formats import brainvision, danalyzer, edf, eeglab, hypnogram
from xneuro.formats.brainvision.sibling_files import header_of
from xneuro.formats.edf.header import EdfHeader
from xneuro.formats.hypnogram import spans
from xneuro.formats.hypnogram.model import Start
from xneuro.parsers.matlab import mat_version
from xneuro.parsers.scoring.event_tables import find_onset_table, read_onset_table
from xneuro.parsers.scoring.labels import Legend, Stages, known_stage, says_stage
from xneuro.parsers.tables.rows import Table, column_named, is_matching_table, read_first
from xneuro.parsers.tables.timestamps import find_clock_columns


@dataclass(frozen=True)
class Signals:
    """The recording that the other files are fitted to."""

    name: str
    groups: Mapping[str, xr.Dataset]
    attrs: Mapping[Any, Any]
    span: float | None
    """The seconds from time zero to the end of the last sample, if there are samples."""
    rate: float | None
    channels: list[str]
    """The channels that were opened."""
    source: Source | None = None
    selected: bool = False

    def channels_in_file(self) -> list[str]:
        """Every channel, in the order that artefact marks follow."""
        if self.source is not None and self.source.file and edf.recognises(self.source):
            # The groups are by rate, which is not the file's order.
            names = []
            for number, signal in enumerate(EdfHeader(self.source.file).signals, 1):
                if not signal.holds_annotations:
                    names.append(signal.label or f"Ch{number}")
            return unique_names(names)
        if self.source is not None and self.selected:
            whole = open_dataset(self.source, group="signals")
            return whole["channel"].values.tolist()
        return self.channels


@dataclass(frozen=True)
class Inputs:
    """The options that apply to a night's files, with a method to open each file."""

    epoch_length: float | None
    scorer: str | int | None
    stages: Stages
    column: str | int | None
    identifying: bool
    storage_options: Mapping[str, Any] | None

    def open_recording(
        self, psg: Any, options: Mapping[str, Any], *, scored_apart: bool
    ) -> Signals:
        """Open the signals. `scored_apart` says that the scores come from another file."""
        if psg is None:
            return Signals("", {}, {}, None, None, [])
        source = None
        if isinstance(psg, xr.Dataset):
            shared = {key: psg.attrs[key] for key in psg.attrs.keys() & {"start_time"}}
            tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=shared), "signals": psg})
        elif isinstance(psg, xr.DataTree):
            tree = psg
        else:
            source = self._locate(psg)
            tree = self._open_tree(source, options, scored_apart)

        name = str(source or "the recording")
        groups = {key: node.to_dataset() for key, node in tree.children.items()}
        signals = [group for group in groups.values() if "signal" in group.data_vars]
        if not signals or any(group["signal"].ndim != 2 for group in signals):
            raise FormatError(
                f"{name}: it holds no continuous signals. For scores alone, pass psg=None"
            )
        clocks = [clock_of(group) for group in signals]
        ends = [_end_of_last_sample(clock) for clock in clocks if clock.size]
        span = round(float(max(ends, default=0)), 7)
        rate = max(clock.rate for clock in clocks)
        with_channels = [group for group in signals if "channel" in group.dims]  # Not spectra.
        channels = [str(label) for group in with_channels for label in group["channel"].values]
        selected = options.get("channels") is not None
        return Signals(name, groups, tree.attrs, span, rate, channels, source, selected)

    def open_scores(
        self, scores: Any, rate: float | None
    ) -> tuple[xr.Dataset | None, xr.Dataset | None]:
        """Open a file of scores. Return its hypnogram, and its events if it has any."""
        if scores is None:
            return None, None
        if not isinstance(scores, xr.Dataset | xr.DataTree):
            source = self._locate(scores)
            options: dict[str, Any] = {"stages": self.stages, "epoch_length": self.epoch_length}
            options |= {"column": self.column, "identifying": self.identifying}
            options |= _marker_rate_option(source, rate) | self._choose_scorer(source)
            scores = open_datatree(source, engine="hypnogram", chunks=None, **options)
        elif self.column is not None:
            raise ValueError(
                "column is for a file of scores, but these scores are already open. Leave out "
                "column="
            )
        events = None
        if isinstance(scores, xr.DataTree) and "events" in scores.children:
            events = _take_group(scores, "events", "label")
        return _take_group(scores, "hypnogram", "stage"), events

    def find_scores_among(self, events: xr.Dataset | None, name: str) -> xr.Dataset | None:
        """The scores that a recording has as annotations."""
        if events is None:
            return None
        labels = [str(label) for label in events["label"].values]
        legend = Legend(self.stages)
        # A stray "W" or "?" among the notes makes no hypnogram.
        if not legend.given and not any(map(_is_clear_stage, set(labels))):
            return None
        onsets = events["time"].to_numpy()
        durations = events["duration"].to_numpy()
        entries = spans.annotation_entries(labels, onsets, durations, legend, Start())
        if not spans.has_stages(entries):
            return None
        scoring = spans.build_scoring(entries, legend, self.epoch_length, name)
        attrs = {key: value for key, value in events.attrs.items() if key == "source_format"}
        return build_dataset(scoring.hypnogram).assign_attrs(attrs)

    def open_events(self, events: Any, rate: float | None) -> xr.Dataset | None:
        """Open a recording's markers, a scoring program's export, or any table of events."""
        if events is None:
            return None
        if isinstance(events, xr.Dataset | xr.DataTree):
            return _take_group(events, "events", "label")
        source = self._locate(events)
        if any(module.recognises(source) for module in (edf, brainvision, eeglab)):
            return self._open_group(source, "xneuro", "events", **_marker_rate_option(source, rate))
        if source.file is not None and mat_version(source.file) is None:
            found = hypnogram.read_events(source, self.stages) or _read_onsets(source.file)
            if found is not None:
                return build_dataset(found).assign_attrs(source_format="hypnogram")
        return self._open_group(source, "danalyzer", "events")

    def open_artifacts(self, artifacts: Any, epoch_length: float) -> xr.Dataset:
        """Open danalyzer's artefact marks."""
        if isinstance(artifacts, xr.Dataset | xr.DataTree):
            return _take_group(artifacts, "artifacts", "bad_epoch")
        source = self._locate(artifacts)
        return self._open_group(source, "danalyzer", "artifacts", epoch_length=epoch_length)

    def _locate(self, target: Any) -> Source:
        """Find a file. The storage options apply only to URLs."""
        if isinstance(target, str) and is_url(target):
            return locate(target, self.storage_options)
        return locate(target)

    def _open_tree(
        self, source: Source, options: Mapping[str, Any], scored_apart: bool
    ) -> xr.DataTree:
        """Open the recording. danalyzer's may hold scores, and so takes their options."""
        own: dict[str, Any] = {}
        if danalyzer.recognises(source):
            own["epoch_length"] = self.epoch_length
            if not scored_apart:
                own |= {"stages": self.stages, **self._choose_scorer(source)}
        return open_datatree(source, identifying=self.identifying, **own, **options)

    def _choose_scorer(self, source: Source) -> dict[str, Any]:
        """The `scorer` option. In danalyzer's files it is a choice only among several sets."""
        if self.scorer is None or source.file is None:
            return {}
        if mat_version(source.file) is not None and danalyzer.count_scorers(source) <= 1:
            return {}
        return {"scorer": self.scorer}

    def _open_group(self, source: Source, engine: str, group: str, **options: Any) -> xr.Dataset:
        """Read one group into memory."""
        options |= {"chunks": None, "identifying": self.identifying}
        return open_dataset(source, engine=engine, group=group, **options).load()


def _end_of_last_sample(clock: Clock) -> float:
    """The time in seconds at which the period of the last sample ends."""
    last_time = clock.times([clock.size - 1])[0]
    return float(last_time + 1 / clock.rate)


def _read_onsets(file: File) -> Contents | None:
    """Read a table of events with onsets in seconds. Return None for one that danalyzer reads."""

    def read(table: Table) -> Contents | None:
        found = find_onset_table(table)
        if found is None:
            raise FormatError(f"{file}: no column holds onsets in seconds")
        clocks, _ = find_clock_columns(found.rows, found.header)
        lengths = [timed.column for timed in (found.onset, found.duration) if timed is not None]
        clocks = [column for column in clocks if column not in lengths]
        is_danalyzers = column_named(found.header, ["seconds"]) == found.onset.column
        has_event_column = column_named(found.header, ["event"]) is not None
        if clocks or (is_danalyzers and has_event_column):
            return None
        return read_onset_table(found, file)

    if not is_matching_table(file, lambda table: find_onset_table(table) is not None):
        return None
    return read_first(file, read)


def _is_clear_stage(label: str) -> bool:
    """Whether an annotation is unmistakably a stage: N1 to N4, or one that says "stage"."""
    name = label.rpartition("/")[2]
    code = known_stage(name, among_notes=True)
    return code is not None and (says_stage(name) or N1 <= code < REM)


def _marker_rate_option(source: Source, rate: float | None) -> dict[str, Any]:
    """The `sampling_rate` option for BrainVision markers that have no header beside them.

    Such markers count the recording's samples. For any other file the result is empty.
    """
    file = source.file
    if file is None or file.suffix not in (".vmrk", ".amrk"):
        return {}
    if header_of(file, source.folder, "MarkerFile"):
        return {}
    return {"sampling_rate": rate}


def _take_group(obj: xr.Dataset | xr.DataTree, group: str, variable: str) -> xr.Dataset:
    """Check a dataset that is already open, or the group of a tree, and read it into memory."""
    if isinstance(obj, xr.DataTree):
        obj = obj.children.get(group, obj).to_dataset()
    if variable not in obj.variables or "time" not in obj.coords:
        raise ValueError(f"a dataset given as the night's {group} needs `{variable}` and `time`")
    return obj.compute()
