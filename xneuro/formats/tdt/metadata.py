"""A block's attributes, from its marks and sidecar files."""

import math
import re
from datetime import timedelta
from functools import partial
from typing import Any

import numpy as np

from xneuro.core.errors import warn
from xneuro.formats.tdt import layout, times
from xneuro.formats.tdt.folders import BlockFiles
from xneuro.formats.tdt.index import Index
from xneuro.formats.tdt.notes import Notes, read_notes
from xneuro.formats.tdt.sidecars import (
    Listing,
    read_if_usable,
    read_listing,
    read_summary,
    read_tbk,
)

_FACTORS = {"milli": 1e3, "micro": 1e6, "nano": 1e9}
# The subject can be a patient, and a path holds the name of a user's account.
_PERSONAL = ("Subject", "User", "BlockPath")


class Metadata:
    """What the sidecar files say of a block and of its stores."""

    def __init__(self, files: BlockFiles, index: Index | None) -> None:
        self._index = index
        self._summary = read_if_usable(read_summary, files.sidecar(".tin")) or {}
        self._listing = read_if_usable(read_listing, files.text("StoresListing.txt")) or Listing()
        mark = None
        if index is not None:
            mark = index.start
        notes = read_if_usable(partial(read_notes, mark=mark), files.text("Notes.txt"))
        self.notes = notes or Notes()
        self.declared: dict[str, dict[str, str]] = {}
        for entry in read_if_usable(read_tbk, files.sidecar(".tbk")) or []:
            name = layout.unpadded(entry["StoreName"])
            self.declared.setdefault(name, {}).update(entry)
        for name, entry in self._listing.stores.items():
            self.declared.setdefault(name, {}).update(entry)

    def settings(self, store: str) -> dict[str, str]:
        """A store's entries in the Tbk and in `StoresListing.txt`."""
        return self.declared.get(layout.unpadded(store), {})

    def number(self, store: str, key: str) -> float | None:
        """One of a store's settings as a number, or None."""
        text = self.settings(store).get(key, "")
        try:
            value = float(text.replace(",", "."))
        except ValueError:
            return None
        if not math.isfinite(value):
            return None
        return value

    def primary_of(self, store: str) -> str | None:
        """The store whose offsets a secondary epoc store shares."""
        head = self.settings(store).get("HeadName", "")
        if "|" not in head:
            return None
        return layout.unpadded(head[-4:])

    def flags_sev(self, store: str) -> bool:
        """Whether the Tbk says that a store's samples are in SEV files."""
        record_type = int(self.number(store, "TankEvType") or 0)
        return bool(record_type & layout.IN_SEV)

    def expects_sev(self, store: str) -> bool:
        """Whether a store that has no record should have SEV files. An RS4's may lack the flag."""
        streamed = "Data Streamer" in self.settings(store).get("Gizmo", "")
        return (self.flags_sev(store) or streamed) and self.number(store, "Enabled") != 2

    def factor(self, store: str, stored: np.dtype[Any], where: str) -> float | None:
        """What an integer store's volts were multiplied by, if the listing tells."""
        word = self.settings(store).get("Scale", "Unity")
        # Counters and digital words are saved at unity too, so that says nothing of the unit.
        if stored.kind == "f" or word.lower() == "unity":
            return None
        if word.lower() not in _FACTORS:
            warn(f"{where}: its listed scale, {word!r}, is not known, so it is left as stored")
        return _FACTORS.get(word.lower())

    def times(self) -> dict[str, Any]:
        """`start_time`, `stop_time` and `duration`, as far as the TSQ has their marks."""
        if self._index is None:
            return {}
        listed = self._listing.block
        stated = [
            self._summary.get("Recording", {}).get("StartTime", ""),
            f"{listed.get('Date', '')} {listed.get('Time', '')}",
            self.notes.fields.get("Start", ""),
        ]
        start = times.start_of(self._index.start, stated)
        duration = self._index.duration
        if duration is None:
            return {"start_time": start.isoformat()}
        duration = float(layout.snapped(duration))
        stop = start + timedelta(seconds=duration)
        return {
            "start_time": start.isoformat(),
            "stop_time": stop.isoformat(),
            "duration": duration,
        }

    def header(self, identifying: bool) -> dict[str, str]:
        """The block's `header` attribute. Where files disagree, the `.tin` wins."""
        summary = self._summary
        header = self.notes.fields | self._listing.block | summary.get("Recording", {})
        for section in ("Experiment", "Subject", "User"):
            if "Name" in summary.get(section, {}):
                header[section] = summary[section]["Name"]
        for section, key in (("Experiment", "GUID"), ("Versions", "Synapse")):
            if key in summary.get(section, {}):
                header[key] = summary[section][key]
        if "Tank" in header:
            header["Tank"] = re.split(r"[\\/]", header["Tank"].rstrip("\\/"))[-1]
        return {key: text for key, text in header.items() if identifying or key not in _PERSONAL}
