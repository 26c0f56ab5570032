"""The xarray engines.

xarray imports this module whenever it looks for an engine, for anyone's files. So it imports
nothing more until a file's name suggests that the file is ours.
"""

from __future__ import annotations

import inspect
import os
import re
from collections.abc import Callable, Iterable, Mapping
from importlib import import_module
from itertools import islice
from types import ModuleType
from typing import TYPE_CHECKING, Any, ClassVar

from xarray import Dataset, DataTree
from xarray.backends import BackendEntrypoint

if TYPE_CHECKING:
    from xneuro.core.files.sources import Source
    from xneuro.core.lazy.groups import Groups
    from xneuro.core.lazy.options import Options

_COMMON_OPTIONS = (
    "group",
    "groups",
    "channels",
    "drop_variables",
    "storage_options",
    "dtype",
    "units",
    "mask_and_scale",
    "identifying",
)
# xarray's other decoding switches. There is nothing for them to decode in a recording.
_IDLE_OPTIONS = (
    "decode_times",
    "decode_timedelta",
    "decode_coords",
    "concat_characters",
    "use_cftime",
)


class FormatBackend(BackendEntrypoint):
    """An engine over one format module.

    The module has `recognises(source) -> bool`, which goes by content, and
    `describe(source, *, identifying, ...) -> Recording`, whose keywords are the engine's options.
    """

    module: ClassVar[str]
    file_names: ClassVar[str] = "(?!)"
    """A pattern for the names of files that may be this format's."""
    folder_marks: ClassVar[str] = "(?!)"
    """A pattern for a name, or `subfolder/name`, in a folder that may be this format's."""

    supports_groups = True
    open_dataset_parameters = ("filename_or_obj", *_COMMON_OPTIONS)

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        if not isinstance(filename_or_obj, str | os.PathLike):
            return False
        path = os.path.expanduser(os.fspath(filename_or_obj))
        try:
            if not isinstance(path, str) or not self._looks_like(path):
                return False
            from xneuro.core.files.sources import locate

            return bool(import_module(self.module).recognises(locate(path)))
        except (OSError, ValueError):
            return False

    def _looks_like(self, path: str) -> bool:
        """Whether the names alone suggest this format. This reads no file."""
        if os.path.isdir(path):
            return any(re.search(self.folder_marks, name, re.I) for name in _sample_names_in(path))
        return bool(re.search(self.file_names, path, re.I)) and os.path.isfile(path)

    def open_dataset(
        self, filename_or_obj: Any, *, group: str | None = None, **options: Any
    ) -> Dataset:
        if options.pop("groups", None) is not None:
            raise TypeError("groups= is for open_datatree. To open one group, pass group=.")
        groups, common = self._open(filename_or_obj, **options)
        return groups.dataset(group, common)

    def open_groups_as_dict(
        self,
        filename_or_obj: Any,
        *,
        group: str | None = None,
        groups: str | Iterable[str] | None = None,
        **options: Any,
    ) -> dict[str, Dataset]:
        found, common = self._open(filename_or_obj, **options)
        return found.tree(group, _as_names(groups), common)

    def open_datatree(self, filename_or_obj: Any, **options: Any) -> DataTree:
        return DataTree.from_dict(self.open_groups_as_dict(filename_or_obj, **options))

    def _locate(self, target: Any, storage_options: Mapping[str, Any] | None) -> Source:
        from xneuro.core.files.sources import locate

        return locate(target, storage_options)

    def _format_of(self, source: Source) -> ModuleType:
        return import_module(self.module)

    def _open(
        self,
        target: Any,
        *,
        channels: str | Iterable[str] | None = None,
        drop_variables: str | Iterable[str] | None = None,
        storage_options: Mapping[str, Any] | None = None,
        dtype: Any = None,
        units: str | None = None,
        mask_and_scale: bool = True,
        identifying: bool = False,
        **own: Any,
    ) -> tuple[Groups, Options]:
        """The recording's groups, and the options that every format shares."""
        from xneuro.core.lazy.groups import Groups
        from xneuro.core.lazy.options import Options

        if not isinstance(mask_and_scale, int):
            raise TypeError("mask_and_scale must be True or False")
        common = Options(
            _as_names(channels), _as_names(drop_variables) or (), dtype, units, bool(mask_and_scale)
        )
        source = self._locate(target, storage_options)
        describe = self._format_of(source).describe
        own = {name: value for name, value in own.items() if name not in _IDLE_OPTIONS}
        _require_known_options(own, describe, source)
        recording = describe(source, identifying=identifying, **own)
        return Groups(recording, str(source)), common


class AxonaBackend(FormatBackend):
    """Axona (dacqUSB) trials. Give the path of any file of the trial.

    Parameters
    ----------
    cut_suffix : str, default "_"
        Read the clusters from `<stem><cut_suffix><n>.cut`.
    use_clu : bool, default False
        Read the clusters from KlustaKwik's `<stem>.clu.<n>` instead.
    header_overrides : mapping, optional
        Values that replace those of the `.pos` header, such as `{"pixels_per_metre": 400}`.
    position_from_bin : bool, default False
        Take `position` from the `.bin` and not from the `.pos`. This reads the whole file once.
    """

    description = "Axona (dacqUSB) trials"
    module = "xneuro.formats.axona"
    file_names = r"\.(set|pos|bin|inp|stm|cut|(eeg|egf|eg)\d*|\d{1,2})$"


class BrainVisionBackend(FormatBackend):
    """BrainVision recordings, opened by their header, marker file or data file.

    Parameters
    ----------
    sampling_rate : float, optional
        In Hz, for a marker file that has no header beside it.
    keep_pauses : bool, optional
        True makes each pause a gap in `time`. False accepts that `time` runs on, with no warning.
    encoding : str, optional
        The code page of names and markers, such as `"gbk"`, if the files do not state it.
    bids : bool, default True
        Whether to read the sidecar files of a recording that has a BIDS name.
    """

    description = "BrainVision recordings"
    module = "xneuro.formats.brainvision"
    file_names = r"\.([va]hdr|[va]mrk|eeg|seg)$"


class DanalyzerBackend(FormatBackend):
    """The files of danalyzer, a MATLAB tool for sleep scoring.

    Parameters
    ----------
    epoch_length : float, optional
        In seconds. By default the `win` of the scores, or else 30.
    scorer : str or int, optional
        Which set of scores in a `psg` is `hypnogram`: initials, `"s2"` or 2. By default the first.
    stages : mapping or str, optional
        What the codes mean, if they are not danalyzer's.
    start : str or datetime, optional
        The time of day from which events count, such as `"22:30:05"`.
    """

    description = "danalyzer's signals, scores, events and artefact marks"
    module = "xneuro.formats.danalyzer"
    file_names = r"\.mat$"


class EdfBackend(FormatBackend):
    """EDF, EDF+, BDF and BDF+ files.

    Parameters
    ----------
    encoding : str, optional
        The code page of labels and annotations, such as `"gbk"`. By default UTF-8, or else Latin-1.
    bids : bool, default True
        Whether to read the sidecar files of a recording that has a BIDS name.
    """

    description = "EDF, EDF+, BDF and BDF+ files"
    module = "xneuro.formats.edf"
    file_names = r"\.(edf|bdf|rec)$"


class EeglabBackend(FormatBackend):
    """EEGLAB datasets, opened by their `.set` or `.fdt`.

    Parameters
    ----------
    keep_pauses : bool, optional
        True makes each cut (a `boundary` event) a gap in `time`. False accepts that `time` runs
        on, with no warning.
    bids : bool, default True
        Whether to read the sidecar files of a recording that has a BIDS name.
    """

    description = "EEGLAB datasets"
    module = "xneuro.formats.eeglab"
    file_names = r"\.(set|fdt)$"


class EnobioBackend(FormatBackend):
    """Neuroelectrics `.easy`, `.easy.gz` and `.nedf` files, alone or as a folder.

    Parameters
    ----------
    tag : str, optional
        In a folder, open only the EEG steps whose subject ends in this text. `""` selects the EEG
        steps with no tag. By default every file is opened, with the stimulation steps.
    """

    description = "Neuroelectrics Enobio and Starstim recordings"
    module = "xneuro.formats.enobio"
    file_names = r"\.(easy|easy\.gz|nedf)$"
    folder_marks = r"^[^/]*\.(easy|easy\.gz|nedf)$"


class HypnogramBackend(FormatBackend):
    """Sleep scores from many programs. The layout is recognised from the content.

    Parameters
    ----------
    stages : mapping or str, optional
        A stage for each of your labels, or `"danalyzer"` or `"yasa"` for bare numbers.
    column : str or int, optional
        The column with the stages: its heading, or its number from 1.
    epoch_length : float, optional
        In seconds. By default what the file states or its times show, or else 30.
    scorer : str or int, optional
        Which of several sets of scores, in a danalyzer `psg` or in Wonambi's XML.
    sampling_rate : float, optional
        In Hz, for a `.vmrk` file that has no `.vhdr` beside it.
    """

    description = "Sleep scores"
    module = "xneuro.formats.hypnogram"
    file_names = r"\.(eannot|mat)$"


class RcsBackend(FormatBackend):
    """Medtronic Summit RC+S: a session's folder, one of its files, or a folder of sessions.

    Parameters
    ----------
    timing : {"ticks", "openmind", "openmind_ticks"}, default "ticks"
        Place samples by the implant's clock, or exactly as OpenMind's Analysis-rcs-data does in
        its default mode or with `shortGaps_systemTick`.
    packet_headers : bool, default False
        Add the `systemTick`, `timestamp` and `dataTypeSequence` of each row's packet.
    identifying : bool, default False
        Add the device's serial, the subject's fields and the events' free text.
    """

    description = "Medtronic Summit RC+S sessions"
    module = "xneuro.formats.rcs"
    file_names = r"(RawData\w+|AdaptiveLog|StimLog|EventLog|DeviceSettings)[^/\\]*\.json$"
    folder_marks = rf"{file_names}|^Session\d+/Device|/Session\d+$"


class Spike2Backend(FormatBackend):
    """CED `.smr` and `.smrx` files, and Spike2's MATLAB exports. It has no options of its own."""

    description = "CED Spike2 files and their MATLAB exports"
    module = "xneuro.formats.spike2"
    file_names = r"\.(smrx?|mat)$"


class TdtBackend(FormatBackend):
    """Tucker-Davis Technologies blocks and tanks. Give a folder, or any file of a block.

    Parameters
    ----------
    scale : float or mapping, optional
        The factor that volts were multiplied by. A number applies to all integer streams and
        snips. A mapping applies to the stores that it names: `{"Wav1": 1}` says that it is volts.
    sort : str, optional
        An offline sort in the folder `sort`. By default the online sort codes are used.
    bitwise : str or sequence of str
        Epoc stores whose values are 32-bit words. Each time that a bit is high becomes an event.
    icon : str or sequence of str
        Epoc stores of an iCon device, in which 3 is an onset and 4 is its offset.
    combine : str or sequence of str
        Snip stores that hold pieces of sweeps. They open as a signal with gaps.
    sev_rate, sev_format : value or mapping by store, optional
        The rate in Hz and the numpy type of SEV samples, in place of those in the headers.
    """

    description = "Tucker-Davis Technologies blocks and tanks"
    module = "xneuro.formats.tdt"
    file_names = r"\.(tsq|tev|sev|tbk|tdx|tnt|tin)$"
    folder_marks = r"\.(tsq|sev)$"


class XneuroBackend(FormatBackend):
    """Any recording, whose format is detected from its content, or a Zarr store that xneuro wrote.

    It takes the options of the engine that it detects.
    """

    description = "Any recording that xneuro reads, and the Zarr stores that it writes"
    module = "xneuro.store.reading"

    def _looks_like(self, path: str) -> bool:
        # The other engines claim the recordings. This leaves other people's stores to zarr.
        metadata = os.path.join(path, "zarr.json")
        if not os.path.isfile(metadata):
            return False
        with open(metadata, "rb") as stream:
            return b'"xneuro_store_version"' in stream.read(256)

    def _locate(self, target: Any, storage_options: Mapping[str, Any] | None) -> Source:
        from xneuro.store.adapter import is_store_object

        if is_store_object(target):
            from xneuro.store.target import Target

            target = Target.at(target, storage_options)
        return super()._locate(target, storage_options)

    def _format_of(self, source: Source) -> ModuleType:
        from xneuro.detection import detect

        return import_module(detect(source).module)


def _require_known_options(
    names: Iterable[str], describe: Callable[..., Any], source: Source
) -> None:
    """Refuse an option that is neither common to all formats nor a keyword of `describe`."""
    _, *keywords = inspect.signature(describe).parameters
    known = dict.fromkeys([*_COMMON_OPTIONS, *keywords])
    for name in names:
        if name not in known:
            raise TypeError(
                f"{source}: there is no option {name!r} for this format. "
                f"The options are: {', '.join(known)}"
            )


def _as_names(names: str | Iterable[str] | None) -> list[str] | None:
    """An option that takes one name or several, as a list."""
    if names is None:
        return None
    if isinstance(names, str) or not isinstance(names, Iterable):
        return [str(names)]
    return [str(name) for name in names]


def _sample_names_in(folder: str) -> Iterable[str]:
    """Some of the names in a folder and its subfolders: enough to tell a recording."""
    with os.scandir(folder) as scan:
        entries = list(islice(scan, 2048))
    yield from (entry.name for entry in entries)
    subfolders = (entry for entry in entries if entry.is_dir())
    for entry in islice(subfolders, 32):
        if os.access(entry.path, os.R_OK):
            with os.scandir(entry.path) as scan:
                yield from [f"{entry.name}/{inner.name}" for inner in islice(scan, 256)]
