"""xarray's two openers, with our defaults."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal

import xarray as xr
from numpy.typing import DTypeLike

from xneuro.backends import FormatBackend
from xneuro.core.lazy.chunking import PREFERRED, chunk_dataset

# With any of these the caller wants xarray's own way of chunking.
_CHUNKING_OPTIONS = ("inline_array", "chunked_array_type", "from_array_kwargs")

_FLAG_DEFAULTS = {"mask_and_scale": True, "identifying": False}


def open_dataset(
    source: Any,
    *,
    engine: Any = "xneuro",
    chunks: Any = PREFERRED,
    group: str | None = None,
    channels: str | Iterable[str] | None = None,
    units: Literal["uV", "mV", "V"] | None = None,
    dtype: DTypeLike | None = None,
    mask_and_scale: bool = True,
    drop_variables: str | Iterable[str] | None = None,
    identifying: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    **options: Any,
) -> xr.Dataset:
    """Open one group of a recording or store as a lazy dataset.

    This is `xarray.open_dataset`, except that by default it detects the format and gives dask
    arrays. Opening reads headers and small sidecar files. Samples are read when you use them.

    Parameters
    ----------
    source
        A path, a URL such as `"s3://lab/rat.set"`, or a seekable file object.
    engine
        The format's engine, such as `"axona"`. By default the format is detected.
    chunks
        Chunk sizes as xarray takes them. `{}` follows the format, and `None` uses no dask.
    group
        The group to open, such as `"events"`. By default it is the group of the file that was
        named, or the one that has `channels`, or the main signal.
    channels
        The names of the channels to open, in the order wanted. By default all.
    units
        The unit to convert voltages to. By default they keep the unit that the file states.
    dtype
        `"float32"` or `"float64"`. By default float32, if that keeps every stored step apart.
    mask_and_scale
        If false, the stored numbers are given, with the coordinates `gain` and `offset`. The
        physical value is then `signal * gain + offset`.
    drop_variables
        The names of variables and coordinates to leave out.
    identifying
        If true, people's names, birth dates and device serial numbers stay in the attributes.
    storage_options
        Options for the filesystem of a URL, as fsspec takes them, such as `{"anon": True}`.
    **options
        The engine's own options, such as `timing=` for RC+S. The class of each engine describes
        them: see `help(xneuro.backends.RcsBackend)`. xarray's own options work too.

    Returns
    -------
    Dataset
        For a signal, `signal(time, channel)` with `time` in seconds.

    Examples
    --------
    >>> import tempfile, xneuro
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = xneuro.synthetic.axona_trial(folder, seconds=2)
    ...     lfp = xneuro.open_dataset(path, group="eeg", units="uV")
    >>> lfp.signal.dims, lfp.signal.units
    (('time', 'channel'), 'uV')
    """
    options |= _given(
        group=group,
        channels=channels,
        units=units,
        dtype=dtype,
        mask_and_scale=mask_and_scale,
        drop_variables=drop_variables,
        identifying=identifying,
        storage_options=storage_options,
    )
    if not _is_ours_to_chunk(engine, chunks, options):
        return xr.open_dataset(source, engine=engine, chunks=chunks, **options)
    return chunk_dataset(xr.open_dataset(source, engine=engine, **options), chunks)


def open_datatree(
    source: Any,
    *,
    engine: Any = "xneuro",
    chunks: Any = PREFERRED,
    group: str | None = None,
    groups: str | Iterable[str] | None = None,
    channels: str | Iterable[str] | None = None,
    units: Literal["uV", "mV", "V"] | None = None,
    dtype: DTypeLike | None = None,
    mask_and_scale: bool = True,
    drop_variables: str | Iterable[str] | None = None,
    identifying: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    **options: Any,
) -> xr.DataTree:
    """Open a whole recording or store as a lazy tree, with a node for each group.

    Parameters
    ----------
    source, engine, chunks
        As for `open_dataset`.
    group
        The group to take as the root of the tree, such as one block of a TDT tank.
    groups
        The names or patterns of the groups to open, such as `["eeg", "tetrode_*"]`. By default all.
    channels
        The channels to open. A group that has channels, but none of these, is left out.
    units, dtype, mask_and_scale, drop_variables, identifying, storage_options
        As for `open_dataset`.
    **options
        The engine's own options, and xarray's.

    Returns
    -------
    DataTree
        All groups share one zero of time. A damaged group is left out with a warning.

    Examples
    --------
    >>> import tempfile, xneuro
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = xneuro.synthetic.axona_trial(folder, seconds=2)
    ...     trial = xneuro.open_datatree(path, groups=["eeg", "position"])
    >>> sorted(trial.children)
    ['eeg', 'position']
    """
    options |= _given(
        group=group,
        groups=groups,
        channels=channels,
        units=units,
        dtype=dtype,
        mask_and_scale=mask_and_scale,
        drop_variables=drop_variables,
        identifying=identifying,
        storage_options=storage_options,
    )
    if not _is_ours_to_chunk(engine, chunks, options):
        return xr.open_datatree(source, engine=engine, chunks=chunks, **options)
    if options.get("decode_cf") is False:
        options["mask_and_scale"] = False  # `xarray.open_groups` ignores `decode_cf`.
    datasets = xr.open_groups(source, engine=engine, **options)
    chunked = {path: chunk_dataset(dataset, chunks) for path, dataset in datasets.items()}
    return xr.DataTree.from_dict(chunked)


def _given(**options: Any) -> dict[str, Any]:
    """The options that differ from their defaults. Other libraries' engines do not know ours."""
    given = {}
    for name, value in options.items():
        if value is not None and value is not _FLAG_DEFAULTS.get(name):
            given[name] = value
    return given


def _is_ours_to_chunk(engine: Any, chunks: Any, options: Mapping[str, Any]) -> bool:
    """Whether `chunk_dataset` should make the dask arrays, and not xarray."""
    if engine is None or chunks is None or any(name in options for name in _CHUNKING_OPTIONS):
        return False
    return isinstance(xr.backends.plugins.get_backend(engine), FormatBackend)
