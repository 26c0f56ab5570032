"""Each assumption that core/compat.py makes about private parts of other libraries, by itself.

A failure here means that a new release changed that part. The message says which.
"""

import subprocess
import sys

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dask.task_spec import Task
from xarray.indexes import PandasIndex

from xneuro.core import compat
from xneuro.core.lazy.array import LazyArray, XarrayAdapter
from xneuro.core.model.readers import MemoryReader
from xneuro.core.time.clock import Clock
from xneuro.core.time.index import TimeIndex, time_coordinates
from xneuro.core.time.preselection import enable_preselection

LONG = Clock.regular(1000.0, 2**20 + 1)


def long_array():
    return xr.DataArray(np.zeros(LONG.size, np.int8), time_coordinates(LONG), "time")


def lazy_variable(kind=xr.Variable):
    adapter = XarrayAdapter(LazyArray(MemoryReader(np.arange(6.0)), np.dtype(float)))
    return kind("n", compat.index_lazily(adapter)), adapter


@pytest.fixture
def no_labels(monkeypatch):
    """Fail if all labels of a long clock are built."""
    original = Clock._all_times

    def all_times(clock):
        assert clock.size < 2**20, "xarray now asks a PandasIndexingAdapter for all of its labels"
        return original(clock)

    monkeypatch.setattr(Clock, "_all_times", all_times)


@pytest.mark.parametrize(
    ("module", "name", "members"),
    [
        ("xarray.core.indexing", "PandasIndexingAdapter", ["_index_get", "_in_memory", "_dtype"]),
        ("xarray.core.indexing", "LazilyIndexedArray", ["_vindex_get", "_oindex_get", "key"]),
        ("xarray.core.indexing", "MemoryCachedArray", ["array"]),
        ("xarray.core.indexing", "CopyOnWriteArray", ["array"]),
        ("xarray.core.indexing", "NumpyIndexingAdapter", ["array"]),
        ("xarray.core.indexing", "OuterIndexer", ["tuple"]),
        ("xarray.core.indexing", "VectorizedIndexer", ["tuple"]),
        ("xarray.structure.alignment", "Aligner", ["align"]),
        ("xarray.backends.common", "ArrayWriter", ["add", "sync", "lock"]),
        ("xarray", "Variable", ["_data", "_in_memory"]),
    ],
)
def test_private_names_exist(module, name, members):
    found = compat._xarray_class(module, name)
    assert found is not object, f"{module}.{name} has moved or is gone"
    for member in members:
        assert hasattr(found, member), f"{module}.{name} no longer has {member}"


def test_an_index_variable_keeps_our_labels():
    assert compat.supports_lazy_time(), "IndexVariable no longer works over our adapter"


def test_xarray_keeps_the_class_of_an_index_variable():
    copied = long_array().to_dataset(name="x").copy(deep=True).chunk().compute()
    message = "Dataset now replaces the class of an index variable"
    assert isinstance(copied.variables["time"], compat.TimeVariable), message


@pytest.mark.usefixtures("no_labels")
def test_labels_that_are_not_in_memory_are_left_alone():
    array = long_array()
    assert not compat.is_in_memory(array.time.variable), "Variable._in_memory ignores its adapter"
    repr(array), repr(array.time), array._repr_html_(), array.copy(), array + array


def test_labels_are_selected_through_index_get(no_labels):
    time = long_array().time.variable
    assert time[[1, -1]].values.tolist() == [0.001, 2**20 / 1000]
    assert time[xr.Variable(("a", "b"), [[2]])].values.tolist() == [[0.002]]


def test_the_aligner_groups_indexes_by_type_in_a_dict():
    array = long_array()
    try:
        xr.align(array, array[:5])
    except xr.AlignmentError as error:
        pytest.fail(f"Aligner no longer groups indexes by type() in a dict: {error}")


def test_a_pandas_index_needs_only_index_dim_and_coord_dtype_of_another():
    short, long = PandasIndex(pd.Index([0.002, -1]), "time"), TimeIndex(LONG)
    try:
        assert short.join(long).index.tolist() == [0.002]
        assert short.reindex_like(long)["time"][:3].tolist() == [-1, -1, 0]
        assert len(PandasIndex.concat([short, long], "time").index) == LONG.size + 2
    except AttributeError as error:
        pytest.fail(f"PandasIndex now needs more of the other index: {error}")


def test_every_alignment_runs_through_aligner_align(monkeypatch):
    aligner = compat._xarray_class("xarray.structure.alignment", "Aligner")
    monkeypatch.setattr(aligner, "align", aligner.align)  # Restores it afterwards.
    seen = []

    def keep_two(alignment):
        seen.append(alignment)
        return [obj[:2] for obj in alignment.objects]

    array = xr.DataArray([1, 2, 3], {"time": [0, 1, 2]})
    compat.run_before_alignment(keep_two)
    result = array.reindex(time=[2], method="ffill")
    assert seen, "reindex no longer calls Aligner.align, or Aligner's attributes have changed"
    assert result.values.tolist() == [2], "Aligner.align no longer reads Aligner.objects"
    assert list(seen[0].targets) == ["time"], "Aligner.indexes or index_vars has changed"
    assert seen[0].inexact, "Aligner.reindex_kwargs no longer holds the method"
    xr.align(array, array, join="left", exclude=["other"])
    assert (seen[-1].join, set(seen[-1].excluded_dims)) == ("left", {"other"})


def test_interp_of_an_array_runs_through_dataset_interp(monkeypatch):
    monkeypatch.setattr(xr.Dataset, "interp", xr.Dataset.interp)  # Restores it afterwards.
    seen = []

    def record(dataset, labels, method):
        seen.append((labels["time"], method))
        return dataset

    compat.run_before_interp(record)
    xr.DataArray([1, 2], {"time": [0, 1]}).interp(time=0.2, method="nearest")
    assert seen == [(0.2, "nearest")], "DataArray.interp no longer calls Dataset.interp"


def test_to_zarr_writes_through_array_writer():
    assert compat._writes_chunked_time_at_once(), "to_zarr no longer calls ArrayWriter.add"


def test_lazy_wrappers_can_be_seen_through():
    variable, adapter = lazy_variable()
    assert not compat.is_in_memory(variable), "Variable._in_memory has changed"
    assert compat.source_of(variable) is adapter, "LazilyIndexedArray.key or .array has changed"
    assert compat.source_of(variable[1:]) is not adapter
    assert variable[xr.Variable(("a", "b"), [[4, -1, 4]])].values.tolist() == [[4, 5, 4]]


def test_a_dataset_is_chunked_through_variable_chunk():
    variable, _ = lazy_variable(compat.UnchunkedCoordinate)
    once = xr.Dataset(coords={"time": variable}).chunk()
    assert once.time.chunks is None, "Dataset.chunk no longer calls each variable's own chunk"
    assert once.chunk().time.chunks == ((6,),)


def test_dask_converts_old_style_tasks():
    converted = compat.as_task_objects({"a": (abs, -1)})
    assert isinstance(converted["a"], Task), "dask._task_spec.convert_legacy_graph is gone"


def test_without_the_converter_a_graph_is_kept(monkeypatch):
    monkeypatch.delattr("dask._task_spec.convert_legacy_graph")
    assert compat.as_task_objects({"a": (abs, -1)}) == {"a": (abs, -1)}


def test_if_indexes_no_longer_match_alignment_is_an_error(monkeypatch):
    array = long_array()
    monkeypatch.setattr(compat.AlignsAsPandasIndex, "__hash__", type.__hash__)
    with pytest.raises(xr.AlignmentError):
        array - array[:5]


def test_if_the_aligner_changes_a_very_long_alignment_is_refused(monkeypatch):
    enable_preselection()
    monkeypatch.setattr(compat, "_describe_alignment", lambda aligner: None)
    monkeypatch.setattr("xneuro.core.files.limits.memory_bytes", lambda: 2e9)
    clock = Clock.regular(1000.0, 2**31)
    day = xr.DataArray(da.zeros(clock.size, chunks=2**26), time_coordinates(clock), "time")
    with pytest.raises(MemoryError, match="Select a part"):
        day - day[:5]


def test_without_the_private_adapter_time_is_an_ordinary_index():
    program = """
import xarray.core.indexing
del xarray.core.indexing.PandasIndexingAdapter
from xneuro.core.time.clock import Clock
from xneuro.core.time.index import time_coordinates
time = time_coordinates(Clock.regular(1.0, 2**21))
print(type(time.xindexes["time"]).__name__, time["time"][-1].item())
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout.split() == ["PandasIndex", "2097151.0"], done.stderr
