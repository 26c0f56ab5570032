import itertools
import struct

import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from tests.support.corpus import CORPUS, needs_corpus
from tests.support.watching import Counted
from xneuro import DataWarning, FormatError
from xneuro.core.files import limits
from xneuro.core.files.sources import locate
from xneuro.core.lazy.array import LazyArray
from xneuro.parsers.matlab import Opaque, as_number, as_text, date_vector, open_mat, outline
from xneuro.parsers.matlab.nodes import NUMERIC
from xneuro.synthetic.matlab import write_mat

every_version = pytest.mark.parametrize("version", ["6", "7", "7.3"])


def loaded(source):
    with open_mat(locate(source).file) as variables:
        return {name: node.load() for name, node in variables.items()}


def element(code, data, order="<"):
    return struct.pack(f"{order}II", code, len(data)) + data + bytes(-len(data) % 8)


def matrix(matlab_class, shape, *parts, name=b"x", order="<"):
    flags = element(6, struct.pack(f"{order}II", matlab_class, 0), order)
    sizes = element(5, struct.pack(f"{order}{len(shape)}i", *shape), order)
    return element(14, b"".join([flags, sizes, element(1, name, order), *parts]), order)


def by_hand(*matrices, order="<"):
    return b"MATLAB".ljust(124) + struct.pack(f"{order}HH", 0x100, 0x4D49) + b"".join(matrices)


@every_version
def test_values_load_as_python(tmp_path, version):
    record = {
        "text": "µV ± 3",
        "blank": "",
        "number": 2.5,
        "flag": True,
        "cell": [1, "two", [3, 4]],
        "inner": {"deep": {"x": 1}},
        "rows": [{"a": 1, "b": "p"}, {"a": 2.5, "b": "q"}, {"a": 1, "b": "p"}],
    }
    path = write_mat(tmp_path / "a.mat", {"s": record, "lines": np.array(["ab", "cd"])}, version)
    assert loaded(path) == {"s": record, "lines": ["ab", "cd"]}
    file = locate(path).file
    assert {name: set(fields) for name, fields in outline(file)} == {"s": {*record}, "lines": set()}
    with open_mat(file, only=["s"]) as variables:
        assert list(variables) == ["s"]
        fields = variables["s"].members()
        assert fields["rows"].columns(["b"]) == {"b": ["p", "q", "p"]}
        with pytest.raises(FormatError, match=r"s\.rows should be one struct, but is a 1 x 3"):
            fields["rows"].members()
        with pytest.raises(FormatError, match=r"s\.text should be numbers"):
            fields["text"].vector()


@given(
    values=arrays.arrays(
        st.sampled_from(list(NUMERIC.values())),
        arrays.array_shapes(min_dims=2, max_dims=3, min_side=0, max_side=5),
    ),
    version=st.sampled_from(["6", "7", "7.3"]),
)
def test_arrays_read_along_any_axis(tmp_path_factory, values, version):
    path = write_mat(tmp_path_factory.mktemp("mat") / "a.mat", {"x": values}, version)
    with open_mat(locate(path).file) as variables:
        np.testing.assert_array_equal(variables["x"].array(), values, strict=True)
        for axes in itertools.permutations(range(3)):
            reader = variables["x"].reader(*axes)
            found = LazyArray(reader, reader.dtype)[slice(1, None), slice(None), slice(None)]
            np.testing.assert_array_equal(found, np.atleast_3d(values).transpose(axes)[1:])


@pytest.mark.parametrize(
    "filters", [{}, {"compression": "gzip", "shuffle": True, "fletcher32": True}]
)
def test_hdf5_chunks_in_any_window(tmp_path, filters):
    values = np.arange(23 * 7 * 5, dtype=">f8").reshape(23, 7, 5)
    path = write_mat(tmp_path / "a.mat", {}, "7.3")
    with h5py.File(path, "r+") as file:
        file.create_dataset("x", data=values, chunks=(4, 3, 2), **filters)
        file["x"].attrs["MATLAB_class"] = np.bytes_("double")
    for axes in itertools.permutations(range(3)):
        with open_mat(locate(path).file) as variables:
            reader = variables["x"].reader(*axes)
        part = reader.narrowed(3, 5)
        assert part.chunks.size < reader.chunks.size
        np.testing.assert_array_equal(
            part.read(3, 5, [2, 0]), values.T.transpose(axes)[3:5, :, [2, 0]]
        )


@pytest.mark.parametrize("order", "<>")
def test_narrow_storage_is_widened_to_the_class(order):
    stored = element(3, struct.pack(f"{order}3h", -1, 2, 300), order)
    content = by_hand(matrix(6, (3, 1), stored, order=order), order=order)
    with open_mat(locate(content).file) as variables:
        values = variables["x"].vector().read(0, 3, slice(None))
    np.testing.assert_array_equal(values, np.array([-1.0, 2, 300]), strict=True)


def test_other_classes_are_opaque(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"z": 1j, "s": scipy.sparse.eye(3)})
    assert loaded(tmp_path / "a.mat") == {"z": Opaque("complex double"), "s": Opaque("sparse")}


@needs_corpus
@pytest.mark.parametrize("name", ["test_tables_v7.mat", "test_tables_v73.mat"])
def test_tables_are_opaque(name):
    assert loaded(CORPUS / "sleep" / "mat_tables" / name)["table_numeric"] == Opaque("table")


@every_version
def test_outline_reads_little(tmp_path, version, cache_folder):
    noise = np.random.default_rng(0).random(200_000)
    path = write_mat(tmp_path / "a.mat", {"psg": {"data": noise, "hdr": 1}}, version)
    assert outline(locate(Counted.url(path)).file) == [("psg", ("data", "hdr"))]
    assert Counted.bytes_read() < 0.05 * path.stat().st_size
    assert not cache_folder.exists()


@pytest.mark.parametrize("version", ["6", "7"])
def test_a_cut_file_is_refused_or_salvaged(tmp_path, version):
    path = write_mat(tmp_path / "a.mat", {"a": 1, "b": np.arange(500.0)}, version)
    file = locate(path.read_bytes()[:-9]).file
    with pytest.raises(FormatError, match="cut short inside the variable b"), open_mat(file):
        pass
    with pytest.warns(DataWarning, match="cut short"), open_mat(file, salvage=True) as variables:
        assert list(variables) == ["a"]


@every_version
def test_nesting_is_limited(tmp_path, version):
    value = 1
    for _ in range(limits.NESTING + 1):
        value = [value]
    with pytest.raises(FormatError, match="nesting"):
        loaded(write_mat(tmp_path / "a.mat", {"x": value}, version))


@pytest.mark.parametrize(
    "content",
    [
        matrix(6, (2**30, 2**10), element(9, bytes(8))),
        matrix(6, (1, 1), element(77, bytes(8))),
        matrix(6, (0, 2**31 - 1, 2**31 - 1, 2**31 - 1)),
        matrix(1, (2**20, 2**20)),
        matrix(2, (2**20, 2**20), element(5, struct.pack("<i", 32)), element(1, b"")),
        matrix(4, (3, 3), element(16, b"ab")),
        matrix(99, (1, 1)),
        bytes(10_000),
        matrix(6, (0, 0)) * 2,
    ],
    ids=range(9),
)
def test_impossible_headers(content):
    with pytest.raises(FormatError):
        loaded(by_hand(content))


@pytest.mark.parametrize("trick", ["link", "external", "loop", "unwritten", "huge"])
def test_hdf5_tricks_are_refused(tmp_path, trick):
    other = write_mat(tmp_path / "other.mat", {"x": 1}, "7.3")
    path = write_mat(tmp_path / "a.mat", {}, "7.3")
    with h5py.File(path, "r+") as file:
        if trick == "link":
            file["x"] = h5py.ExternalLink(other, "x")
        elif trick == "external":
            file.create_dataset("x", (8, 1), "u1", external=[(other, 0, 8)])
        elif trick == "loop":
            cell = file.create_dataset("x", (2, 1), h5py.ref_dtype)
            cell[0, 0] = cell[1, 0] = cell.ref
            cell.attrs["MATLAB_class"] = np.bytes_("cell")
        else:
            rows = 100 if trick == "unwritten" else 2**40
            file.create_dataset("x", (rows, 1), "f8", chunks=(10, 1), compression="gzip")[0] = 1
    with pytest.raises(FormatError, match=r"a\.mat"):
        loaded(path)


def test_loaded_values_as_numbers_texts_and_dates():
    assert [as_text(v) for v in (3.0, 2.5, " a ", ["a", "b"], np.empty(0))] == [
        *("3", "2.5", "a", "a\nb", "")
    ]
    np.testing.assert_array_equal([as_number(v) for v in (True, [2], "3")], [1, 2, np.nan])
    assert date_vector(np.array([2020, 2, 29, 1, 2, 3.5])) == "2020-02-29T01:02:03.500000"
    assert date_vector(np.array([2021, 2, 29, 1, 2, 3])) is date_vector(np.full(6, np.nan)) is None
