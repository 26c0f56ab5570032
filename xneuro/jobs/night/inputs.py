"""Opening each of a night's files."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import xarray as xr

from xneuro.api import open_dataset, open_datatree
from xneuro.core.datasets import build_dataset
from xneuro.core.errors import FormatError
from xneuro.core.index import clock_of
from xneuro.core.sources import Source, is_url, locate
from xneuro.core.stages import N1, REM
from xneuro.core.text import unique_names
from xneuro.formats import brainvision, danalyzer, edf, eeglab
from xneuro.formats.brainvision.companions import header_of
from xneuro.formats.edf.header import Header
from xneuro.formats.hypnogram.spans import from_annotations
from xneuro.formats.scoring.labels import Legend, Stages, known_stage, says_stage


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
            signals = enumerate(Header(self.source.file).signals, 1)
            return unique_names(s.label or f"Ch{n}" for n, s in signals if not s.holds_annotations)
        if self.source is not None and self.selected:
            whole = open_dataset(self.source, group="signals")
            return whole["channel"].values.tolist()
        return self.channels


@dataclass(frozen=True)
class Inputs:
    epoch_length: float | None
    scorer: str | int | None
    stages: Stages
    identifying: bool
    storage_options: Mapping[str, Any] | None

    def recording(self, psg: Any, options: Mapping[str, Any], *, scored_apart: bool) -> Signals:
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
            tree = self._tree(source, options, scored_apart)
        name = str(source or "the recording")
        groups = {key: node.to_dataset() for key, node in tree.children.items()}
        signals = [group for group in groups.values() if "signal" in group.data_vars]
        if not signals or any(group["signal"].ndim != 2 for group in signals):
            raise FormatError(
                f"{name}: it holds no continuous signals. For scores alone, pass psg=None"
            )
        clocks = [clock_of(group) for group in signals]
        ends = [clock.times([clock.size - 1])[0] + 1 / clock.rate for clock in clocks if clock.size]
        channels = [str(label) for group in signals for label in group["channel"].values]
        rate, selected = max(clock.rate for clock in clocks), options.get("channels") is not None
        span = round(float(max(ends, default=0)), 7)
        return Signals(name, groups, tree.attrs, span, rate, channels, source, selected)

    def scores(self, scores: Any, rate: float | None) -> xr.Dataset:
        if isinstance(scores, xr.Dataset | xr.DataTree):
            return _opened(scores, "hypnogram", "stage")
        source = self._locate(scores)
        options = {"stages": self.stages, "epoch_length": self.epoch_length}
        options |= _marker_rate(source, rate) | self._choice(source)
        return self._group(source, "hypnogram", "hypnogram", **options)

    def scores_among(self, events: xr.Dataset | None, name: str) -> xr.Dataset | None:
        """The scores that a recording has as annotations."""
        if events is None:
            return None
        labels, legend = [str(label) for label in events["label"].values], Legend(self.stages)
        # A stray "W" or "?" among the notes makes no hypnogram.
        if not legend.given and not any(map(_is_sleep, set(labels))):
            return None
        onsets, durations = events["time"].to_numpy(), events["duration"].to_numpy()
        found = from_annotations(name, labels, onsets, durations, legend, self.epoch_length, None)
        return None if found is None else build_dataset(found).assign_attrs(_format_of(events))

    def events(self, events: Any, rate: float | None) -> xr.Dataset | None:
        if isinstance(events, xr.Dataset | xr.DataTree):
            return _opened(events, "events", "label")
        source = self._locate(events)
        if any(module.recognises(source) for module in (edf, brainvision, eeglab)):
            return self._group(source, "xneuro", "events", **_marker_rate(source, rate))
        return self._group(source, "danalyzer", "events")

    def artifacts(self, artifacts: Any, epoch_length: float) -> xr.Dataset:
        if isinstance(artifacts, xr.Dataset | xr.DataTree):
            return _opened(artifacts, "artifacts", "bad_epoch")
        source = self._locate(artifacts)
        return self._group(source, "danalyzer", "artifacts", epoch_length=epoch_length)

    def _locate(self, target: Any) -> Source:
        remote = isinstance(target, str) and is_url(target)
        return locate(target, self.storage_options if remote else None)

    def _tree(self, source: Source, options: Mapping[str, Any], scored_apart: bool) -> xr.DataTree:
        own: dict[str, Any] = {}
        if danalyzer.recognises(source):
            own = {"epoch_length": self.epoch_length}
            own |= {} if scored_apart else {"stages": self.stages, **self._choice(source)}
        return open_datatree(source, identifying=self.identifying, **own, **options)

    def _choice(self, source: Source) -> dict[str, Any]:
        """`scorer` is a choice only where there are several sets of scores."""
        several = self.scorer is not None and danalyzer.count_scorers(source) > 1
        return {"scorer": self.scorer} if several else {}

    def _group(self, source: Source, engine: str, group: str, **options: Any) -> xr.Dataset:
        return open_dataset(
            source, engine=engine, group=group, chunks=None, identifying=self.identifying, **options
        ).load()


def _is_sleep(label: str) -> bool:
    name = label.rpartition("/")[2]
    code = known_stage(name, among_notes=True)
    return code is not None and (says_stage(name) or N1 <= code < REM)


def _format_of(events: xr.Dataset) -> dict[str, Any]:
    return {key: value for key, value in events.attrs.items() if key == "source_format"}


def _marker_rate(source: Source, rate: float | None) -> dict[str, Any]:
    """Markers with no header beside them count the recording's samples."""
    file = source.file
    if file is None or file.suffix not in (".vmrk", ".amrk"):
        return {}
    return {} if header_of(file, source.folder, "MarkerFile") else {"sampling_rate": rate}


def _opened(obj: xr.Dataset | xr.DataTree, group: str, variable: str) -> xr.Dataset:
    if isinstance(obj, xr.DataTree):
        obj = obj.children.get(group, obj).to_dataset()
    if variable not in obj.variables or "time" not in obj.coords:
        raise ValueError(f"a dataset given as the night's {group} needs `{variable}` and `time`")
    return obj.compute()
