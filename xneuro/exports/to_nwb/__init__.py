"""Any recording as an NWB file.

pynwb writes the structure of the file, with an empty place for each large array. `arrays.py` then
fills those places from dask, which pynwb cannot do.
"""

import datetime
import os
from collections.abc import Mapping
from functools import partial
from typing import Any

from xneuro.core.errors import warn
from xneuro.core.extras import require_extra
from xneuro.core.files.output import OutputFile
from xneuro.exports.groups import Exportable, list_groups


def to_nwb(
    obj: Exportable,
    path: str | os.PathLike[str],
    *,
    timezone: str | datetime.tzinfo | None = None,
    subject: Mapping[str, Any] | None = None,
    start_time: str | datetime.datetime | None = None,
    location: str | Mapping[str, str] = "unknown",
    metadata: Mapping[str, Any] | None = None,
    integers: bool = True,
    identifying: bool = False,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Write a recording to an NWB file, a block at a time.

    Before it writes, a `DataWarning` lists what the DANDI archive will miss, and another names
    anything that has no place in NWB. If writing is interrupted, no file is left at `path`.

    Parameters
    ----------
    obj
        A tree, a dataset or an array. A group of voltages becomes `acquisition[<group's name>]`.
        A dataset that is not in a tree is named after its kind, such as `signal`.
    path
        A path or an fsspec URL that ends in `.nwb`.
    timezone
        Where the recording was made: a name such as `"Europe/London"`, or an offset such as
        `"+01:00"`. It is required if the start has no zone, since xneuro does not guess one.
    subject
        The fields of `pynwb.file.Subject`. DANDI requires `subject_id`, `species` (in Latin),
        `sex` (`"M"`, `"F"`, `"O"` or `"U"`) and `age` (such as `"P90D"` for 90 days).
    start_time
        The wall time at which `time` is 0, in ISO 8601. It is required if the recording has none,
        and otherwise replaces the recording's own.
    location
        The brain area of the electrodes: one for all, or a mapping by channel, group or tetrode.
    metadata
        More fields of `pynwb.NWBFile`, such as `session_description`, `experimenter`, `lab`,
        `institution` and `keywords`.
    integers
        Store the device's integers and their scale, wherever they give exactly the same values.
        If false, store floats, for programs that ignore NWB's `conversion`, such as pynapple.
    identifying
        Also store all attributes, the vendor's header among them, as JSON in the file's
        `data_collection`. They can name people, so they stay out by default.
    overwrite
        Replace an existing file.
    storage_options
        Options of the target's filesystem, such as credentials.

    Examples
    --------
    >>> import tempfile, pynwb, xneuro
    >>> from xneuro.synthetic import axona_trial
    >>> rat = {"subject_id": "r1", "species": "Rattus norvegicus", "sex": "M", "age": "P90D"}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     trial = xneuro.open_datatree(axona_trial(folder, seconds=2))
    ...     xneuro.to_nwb(trial, f"{folder}/trial.nwb", timezone="Europe/London", subject=rat)
    ...     with pynwb.NWBHDF5IO(f"{folder}/trial.nwb") as file:
    ...         print(file.read().acquisition["eeg"].data.shape)
    (500, 2)
    """
    require_extra("nwb", "pynwb", "isal")
    from xneuro.exports.to_nwb import session
    from xneuro.exports.to_nwb.building import Builder

    output = OutputFile(path, storage_options, overwrite=overwrite)
    if output.suffix != ".nwb":
        raise ValueError(f"{output.name}: the name of an NWB file must end in .nwb.")

    zone = session.parse_zone(timezone)
    given_start = session.parse_start(start_time, zone)
    if zone is None and given_start is not None:
        zone = given_start.tzinfo
    groups, own_start = list_groups(obj, "to_nwb", partial(session.localise, zone=zone))
    fields = dict(metadata or {})
    if identifying:
        fields.setdefault("data_collection", session.attributes_as_json(obj, groups))
    file = session.new_file(given_start or own_start, subject, fields, groups)

    builder = Builder(file, groups, location, integers)
    builder.add_groups()
    if builder.left_out:
        warn(
            f"NWB has no place for {', '.join(builder.left_out)}, so the file does not hold "
            "this data. To keep it, save it with to_zarr."
        )
    session.warn_of_what_dandi_misses(file)
    with output.local_path() as temporary:
        builder.write(temporary)
