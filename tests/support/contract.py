"""What every engine promises. An engine joins by subclassing one of the two classes here."""

import io
import json
import os
import pickle
import shutil
import uuid
import zipfile
from fnmatch import fnmatch
from pathlib import Path
from typing import ClassVar

import dask
import fsspec
import numpy as np
import psutil
import pytest
import xarray as xr
from xarray.testing import assert_identical

import xneuro
from tests.support.watching import Counted, data_warnings
from xneuro.core.model.kinds import MEASURED
from xneuro.core.model.scaling import voltage_exponent
from xneuro.core.time.index import clock_of

FOREIGN = {
    "edf": b"0       " + b"X".ljust(80) * 2 + b"01.01.0000.00.00512     " + b"1".ljust(400),
    "matlab": b"MATLAB 5.0 MAT-file".ljust(124) + b"\x00\x01IM",
    "png": b"\x89PNG\r\n\x1a\n" + bytes(range(256)) * 8,
    "json": b'{"name": "something else", "values": [1, 2, 3]}',
    "prose": b"Dear colleague,\nthe data is on the other disk.\n" * 20,
}


def files_in(folder):
    return sorted(path for path in folder.rglob("*") if path.is_file())


def datasets(tree):
    return {node.path: node.to_dataset() for node in tree.subtree if node.variables}


def measured(tree):
    """Each group that has a signal or waveforms, with that variable's name."""
    groups = datasets(tree).items()
    return [(path, ds, name) for path, ds in groups for name in MEASURED if name in ds]


class EngineContract:
    engine: ClassVar[str]
    options: ClassVar[dict] = {}
    """Options that the sample needs in order to open."""
    guessed = True
    """Whether xarray finds the engine by itself. It must not for generic names such as `.txt`."""
    one_file = False
    """Whether the sample can be given as a file object."""
    silent_cuts: ClassVar[tuple[str, ...]] = ()
    """Globs of files that state no length, so that a cut between two records cannot be seen."""
    personal: ClassVar[tuple[str, ...]] = ()
    """Text in the sample that identifies a person or a device."""

    def write(self, folder: Path) -> Path:
        """Write a small simulated recording that opens with no warning. Returns what to open."""
        raise NotImplementedError

    @pytest.fixture(scope="class")
    @classmethod
    def folder(cls, tmp_path_factory):
        return tmp_path_factory.mktemp(cls.engine)

    @pytest.fixture(scope="class")
    @classmethod
    def path(cls, folder):
        return cls().write(folder)

    @pytest.fixture(scope="class")
    @classmethod
    def whole(cls, path):
        return cls().tree(path).load()

    @pytest.fixture
    def copy(self, folder, path, tmp_path):
        """The sample's path in a copy of its folder."""
        return shutil.copytree(folder, tmp_path / "copy" / folder.name) / path.relative_to(folder)

    def tree(self, source, **options):
        return xr.open_datatree(source, **{"engine": self.engine} | self.options | options)

    def dataset(self, source, group, **options):
        return xr.open_dataset(source, engine=self.engine, group=group, **self.options | options)

    def inside(self, base, folder, path):
        return f"{base}/{path.relative_to(folder).as_posix()}".removesuffix("/.")

    def test_every_opener_agrees(self, path, whole):
        groups = xr.open_groups(path, engine=self.engine, **self.options)
        assert datasets(whole)
        for name, dataset in datasets(whole).items():
            assert_identical(self.dataset(path, name), dataset)
            assert_identical(groups[name], dataset)
            assert_identical(self.tree(path, groups=name)[name].to_dataset(), dataset)
        assert_identical(xneuro.open_datatree(path, **self.options), whole)

    def test_xarray_finds_the_engine(self, path, whole):
        if self.guessed:
            assert_identical(self.tree(path, engine=None), whole)
        else:
            assert not xr.backends.list_engines()[self.engine].guess_can_open(path)

    def test_follows_the_data_model(self, whole):
        for node in whole.subtree:
            assert json.loads(json.dumps(node.attrs, allow_nan=False)) == node.attrs
        for dataset in datasets(whole).values():
            assert dataset.attrs["source_format"]
            assert "time" not in dataset.coords or dataset.time.dtype == np.float64
        for _, dataset, name in measured(whole):
            assert dataset[name].dtype in (np.float32, np.float64)
            if "channel" in dataset.dims:
                assert dataset.indexes["channel"].is_unique
                assert dataset.unit.dims == ("channel",)
            if "time" in dataset.dims and "sampling_rate" in dataset.attrs:
                assert clock_of(dataset).rate == pytest.approx(dataset.attrs["sampling_rate"])

    def test_identifying_text_is_opt_in(self, path, whole):
        def text(tree):
            return json.dumps([node.attrs for node in tree.subtree], ensure_ascii=False)

        revealed = text(self.tree(path, identifying=True))
        assert [word for word in self.personal if word in text(whole)] == []
        assert [word for word in self.personal if word not in revealed] == []

    def test_any_window_is_that_slice_of_the_whole(self, path, whole):
        rng = np.random.default_rng(0)

        def pick(size):
            # xarray itself misreads a backward slice that starts before the first element.
            a, b = sorted(rng.integers(-size, size + 2, 2).tolist())
            choices = [slice(None), slice(a, b), slice(0, 0), slice(a, None, 3), slice(b, a, -2)]
            if size:
                choices += [-1, int(rng.integers(size)), rng.integers(-size, size, 4), []]
            return choices[rng.integers(len(choices))]

        for group, dataset in datasets(self.tree(path, cache=False)).items():
            for name, variable in dataset.variables.items():
                for _ in range(30 if variable.ndim > 1 else 4):
                    window = {dim: pick(size) for dim, size in variable.sizes.items()}
                    assert_identical(
                        variable.isel(window), whole[group].variables[name].isel(window)
                    )

    @pytest.mark.filterwarnings("ignore:The specified chunks separate")
    @pytest.mark.parametrize("opener", [xr.open_dataset, xneuro.open_dataset])
    def test_any_chunking(self, path, whole, opener):
        for group, dataset in datasets(whole).items():
            uneven = {dim: max(size * 2 // 7, 2) for dim, size in dataset.sizes.items()}
            for chunks in ({}, uneven):
                lazy = opener(path, engine=self.engine, group=group, chunks=chunks, **self.options)
                assert lazy.chunks is not None
                assert_identical(lazy.compute(), dataset)

    @pytest.mark.parametrize("chunks", [None, {}])
    def test_pickles(self, path, whole, chunks):
        assert_identical(pickle.loads(pickle.dumps(self.tree(path, chunks=chunks))), whole)

    def test_leaves_no_handle_and_writes_nothing(self, folder, path):
        before = {file: file.stat().st_mtime_ns for file in folder.rglob("*")}
        tree = self.tree(path).load()
        assert [f.path for f in psutil.Process().open_files() if str(folder) in f.path] == []
        assert {file: file.stat().st_mtime_ns for file in folder.rglob("*")} == before
        tree.close()

    def test_relative_path_outlives_a_change_of_folder(self, path, whole, tmp_path, monkeypatch):
        monkeypatch.chdir(path.parent)
        tree = self.tree(path.name)
        monkeypatch.chdir(tmp_path)
        assert_identical(tree, whole)

    def test_odd_and_read_only_folder(self, folder, path, whole, tmp_path):
        odd = shutil.copytree(folder, tmp_path / "rat [7] #2 é*?%20" / folder.name)
        odd.chmod(0o555)
        assert_identical(self.tree(odd / path.relative_to(folder), engine="xneuro"), whole)
        odd.chmod(0o755)

    def test_memory_source(self, folder, path, whole):
        base = f"memory://{uuid.uuid4().hex}/{folder.name}"
        for file in files_in(folder):
            fsspec.filesystem("memory").pipe_file(
                self.inside(base, folder, file), file.read_bytes()
            )
        assert_identical(self.tree(self.inside(base, folder, path), engine="xneuro"), whole)

    def test_zip_source(self, folder, path, whole, tmp_path):
        with zipfile.ZipFile(tmp_path / "all.zip", "w", zipfile.ZIP_DEFLATED) as archive:
            for file in files_in(folder):
                archive.write(file, self.inside(folder.name, folder, file))
        url = f"{self.inside(f'zip://{folder.name}', folder, path)}::{tmp_path / 'all.zip'}"
        assert_identical(pickle.loads(pickle.dumps(self.tree(url, chunks={}))), whole)

    def test_file_object(self, path, whole):
        if self.one_file:
            assert_identical(self.tree(io.BytesIO(path.read_bytes()), engine="xneuro"), whole)
        with pytest.raises(FileNotFoundError):
            self.tree(path.with_name(f"absent{path.suffix}"))

    def test_s3_and_http_in_worker_processes(self, folder, path, whole, s3, web, cluster):
        on_s3 = self.inside(s3.upload(folder), folder, path)
        for url, options in ((on_s3, s3.options), (web.url(path), {})):
            tree = xneuro.open_datatree(url, storage_options=options, **self.options)
            with dask.config.set(scheduler=cluster):
                assert_identical(tree.compute(), whole)

    def test_drop_variables(self, path, whole):
        for group, dataset in datasets(whole).items():
            first = next(iter(dataset.variables))
            assert_identical(
                self.dataset(path, group, drop_variables=first), dataset.drop_vars(first)
            )
            assert_identical(
                self.dataset(path, group, drop_variables=("time", "absent")),
                dataset.drop_vars("time", errors="ignore"),
            )

    def test_unknown_names_list_the_known(self, path, whole):
        with pytest.raises(ValueError, match=next(iter(datasets(whole))).lstrip("/")):
            self.dataset(path, "absent")
        with pytest.raises(TypeError, match="mask_and_scale"):
            self.tree(path, absent=1)

    def test_zarr_round_trip(self, path, whole, tmp_path):
        xneuro.convert(path, tmp_path / "a.zarr", **self.options)
        assert_identical(xneuro.open_datatree(tmp_path / "a.zarr"), whole)
        plain = xr.open_datatree(tmp_path / "a.zarr", engine="zarr")
        for group, dataset in datasets(whole).items():
            for name, variable in dataset.variables.items():
                found = plain[group][name].values
                if variable.dtype.kind == "f":
                    size = np.abs(variable.values[np.isfinite(variable.values)]).max(initial=0)
                    np.testing.assert_allclose(found, variable.values, rtol=0, atol=1e-6 * size)
                else:
                    assert found.tolist() == variable.values.tolist()

    def outcome(self, path, **options):
        """The loaded tree (None after a clear error) and the warnings, for a damaged recording."""
        with data_warnings() as warned:
            try:
                return self.tree(path, **options).load(), warned
            except (xneuro.FormatError, FileNotFoundError) as error:
                assert path.parent.name in str(error) or path.name in str(error)  # noqa: PT017
                return None, warned

    def damaged(self, folder, path, copy):
        """Each file of the copy, with its content. It is put back when the next is asked for."""
        root = copy.parents[len(path.relative_to(folder).parts) - 1] if path != folder else copy
        for file in files_in(root):
            content = file.read_bytes()
            yield file, content
            file.write_bytes(content)

    def test_cut_files_give_the_right_data_and_a_warning(self, folder, path, copy, whole):
        rng = np.random.default_rng(1)
        for file, content in self.damaged(folder, path, copy):
            size = len(content)
            lengths = {0, 7, size // 2, size - 1, *rng.integers(0, min(size, 1200) + 1, 2)}
            for length in sorted({*lengths, *rng.integers(0, size + 1, 2)} & set(range(size))):
                file.write_bytes(content[:length])
                tree, warned = self.outcome(copy)
                if tree is not None:
                    may_be_silent = any(fnmatch(file.name, glob) for glob in self.silent_cuts)
                    case = f"{file.name} cut to {length} of {size}"
                    assert warned or may_be_silent or same_data(tree, whole), case
                    assert_nothing_invented(tree, whole, case)

    def test_missing_companions(self, folder, path, copy, whole):
        for file, _ in self.damaged(folder, path, copy):
            file.unlink()
            tree, _ = self.outcome(copy)
            if tree is not None:
                assert_nothing_invented(tree, whole, f"without {file.name}")
        assert_identical(self.tree(copy), whole)

    def test_corrupt_headers_give_data_or_a_clear_error(self, folder, path, copy, whole):
        rng = np.random.default_rng(int(os.environ.get("XNEURO_FUZZ_SEED", "2")))
        rounds = int(os.environ.get("XNEURO_FUZZ_ROUNDS", "60")) // len(files_in(folder))
        for file, content in self.damaged(folder, path, copy):
            for _ in range(max(rounds, 3) if content else 0):
                corrupt = bytearray(content)
                reach = min(len(content), rng.choice([64, 512, 4096, 2**20]))
                for place in rng.integers(0, reach, rng.integers(1, 5)):
                    corrupt[place] = rng.choice([0, 255, 127, 45, 57, 48, 32, rng.integers(256)])
                file.write_bytes(corrupt)
                self.outcome(copy)
        assert_identical(self.tree(copy), whole)

    def test_other_formats_are_refused(self, folder, path, copy):
        for content in FOREIGN.values():
            for file in files_in(copy if copy.is_dir() else copy.parent):
                file.write_bytes(content)
            with data_warnings(), pytest.raises(xneuro.FormatError):
                self.tree(copy).load()


class SignalContract(EngineContract):
    """For an engine with samples that are read lazily."""

    scans = False
    """Whether opening has to pass over the file once, for want of an index."""
    window_cost = 0.1
    """The greatest share of the long sample's bytes that a 1% window of it may read."""

    def write_long(self, folder: Path) -> tuple[Path, str]:
        """Write about 8 MB, nearly all of it one signal. Returns what to open, and that group."""
        raise NotImplementedError

    def test_channels(self, path, whole):
        for group, dataset, name in measured(whole):
            if "channel" in dataset.dims:
                names = dataset.channel.values[::-2].tolist()
                chosen = self.dataset(path, group, channels=names)
                xr.testing.assert_equal(chosen, dataset.sel(channel=names))
                assert chosen[name].dtype == dataset[name].dtype
                with pytest.raises(ValueError, match="no channel 'absent'"):
                    self.dataset(path, group, channels="absent")

    def test_stored_numbers_scale_to_the_values(self, path, whole):
        assert measured(whole)
        for group, dataset, name in measured(whole):
            stored = self.dataset(path, group, mask_and_scale=False)
            scaled = (stored[name] * stored.gain + stored.offset).values
            exact = self.dataset(path, group, dtype="float64")[name]
            assert exact.dtype == np.float64
            np.testing.assert_array_equal(exact, scaled)
            size = np.nanmax(np.abs(scaled), initial=0)
            np.testing.assert_allclose(dataset[name], scaled, rtol=0, atol=1e-6 * size)
            assert_identical(self.dataset(path, group, decode_cf=False), stored)

    def test_units(self, path, whole):
        for group, dataset, name in measured(whole):
            if "channel" in dataset.dims:
                powers = [voltage_exponent(unit) for unit in dataset.unit.values]
                factors = [1 if power is None else 10.0 ** (power + 3) for power in powers]
                with data_warnings() as warned:
                    converted = self.dataset(path, group, units="mV", dtype="float64")
                assert not warned or None in powers
                values = self.dataset(path, group, dtype="float64")[name].values * factors
                size = np.nanmax(np.abs(values), initial=0)
                np.testing.assert_allclose(converted[name], values, rtol=0, atol=1e-12 * size)
                assert [unit == "mV" for unit in converted.unit] == [p is not None for p in powers]

    def test_open_mfdataset(self, path, copy, whole):
        group, dataset, name = measured(whole)[0]
        both = xr.open_mfdataset(
            [path, copy],
            engine=self.engine,
            group=group,
            combine="nested",
            concat_dim="session",
            data_vars="all",
            coords="minimal",
            compat="override",
            join="exact",
            **self.options,
        )
        np.testing.assert_array_equal(both[name].isel(session=1), dataset[name])

    def test_opening_and_a_window_read_few_bytes(self, tmp_path, cache_folder):
        (tmp_path / "long").mkdir()
        path, group = self.write_long(tmp_path / "long")
        size = sum(file.stat().st_size for file in files_in(tmp_path / "long"))
        options = {"engine": self.engine, "group": group, **self.options}
        if self.scans:
            xneuro.open_dataset(Counted.url(path), **options)
            assert Counted.bytes_read() < 1.2 * size
        lazy = xneuro.open_dataset(Counted.url(path), **options)
        assert Counted.bytes_read() < 0.05 * size
        assert len(Counted.listings) == len(set(Counted.listings))

        rows = lazy.sizes["time"]
        window = slice(rows // 2, rows // 2 + rows // 100)
        Counted.reset()
        values = lazy.signal.isel(time=window).values
        assert 0 < Counted.bytes_read() < self.window_cost * size
        assert len(Counted.reads) <= max(4, lazy.sizes["channel"])
        np.testing.assert_array_equal(
            values, xr.open_dataset(path, **options).signal.values[window]
        )

    def test_a_changed_source_is_noticed(self, folder, path, copy, whole):
        group, _, name = measured(whole)[0]
        options = {"engine": self.engine, "group": group, **self.options}
        sources = [copy, Counted.url(copy)]
        before = [xneuro.open_dataset(source, **options)[name] for source in sources]
        for file, _ in self.damaged(folder, path, copy):
            os.utime(file, (0, 0))
        for source, old in zip(sources, before, strict=True):
            assert xneuro.open_dataset(source, **options)[name].data.name != old.data.name
            with pytest.raises(xneuro.FormatError, match="changed"):
                old.compute()


def same_data(tree, whole):
    found, wanted = datasets(tree), datasets(whole)
    return found.keys() == wanted.keys() and all(found[g].equals(wanted[g]) for g in wanted)


def assert_nothing_invented(tree, whole, case):
    """Each finite value is the intact recording's at that time and channel, if in the same unit."""
    for group, dataset, name in measured(tree):
        if group not in datasets(whole) or not dataset[name].size:
            continue
        found, intact = dataset[name], whole[group].to_dataset()[name]
        if found.attrs.get("units") != intact.attrs.get("units"):
            continue
        if "channel" in found.dims:
            shared = np.intersect1d(found.channel, intact.channel)
            found, intact = found.sel(channel=shared), intact.sel(channel=shared)
        if "time" in found.dims:
            intact = intact.sel(time=found.time, method="nearest", tolerance=1e-6)
        if found.dims[0] != "time":
            intact = intact[: len(found)]
        finite = np.isfinite(found.values)
        np.testing.assert_allclose(found.values[finite], intact.values[finite], 1e-6, err_msg=case)
