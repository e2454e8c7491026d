import gzip
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
import tables
from numpy.testing import assert_array_equal
from reading_tools import read, whole

from harness.samples import NAMED, NAMES, WRITERS, sample_values
from ooc_precision import InputError
from ooc_precision.data.opening import open_source
from ooc_precision.data.source import TransposedSource

VALUES = sample_values()
ROWS = [f"s{i}" for i in range(len(VALUES))]


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_any_block_and_its_names(name, tmp_path, run):
    WRITERS[name](tmp_path / name, VALUES)
    turned = open_source(tmp_path / name, run, transpose=True)
    source = TransposedSource(turned)
    assert_array_equal(whole(turned), VALUES.T)
    assert source.names == (NAMES if name in NAMED else None)
    assert turned.names == (ROWS if name in NAMED and name != "store.h5" else None)
    rng = np.random.default_rng(0)
    for _ in range(20):
        block = tuple(slice(*sorted(rng.choice(side + 1, 2, False))) for side in VALUES.shape)
        assert_array_equal(source.read(*block), VALUES[block])


@pytest.mark.parametrize("dtype", ["f2", "f4", ">f8", "i1", "u2", "i8", "?"])
@pytest.mark.parametrize("order", "CF")
def test_npy_of_any_type_and_order_is_read_in_strides(dtype, order, tmp_path, run):
    values = np.random.default_rng(0).integers(0, 100, (5, 9000)).astype(dtype)
    values = values if order == "C" else values.T
    np.save(tmp_path / "x.npy", values)
    source = open_source(tmp_path / "x.npy", run)
    assert_array_equal(source.read(slice(1, 4), slice(2, 5)), values[1:4, 2:5])


@pytest.mark.parametrize("form", [np.array, np.ndarray.tolist, sp.csr_matrix, sp.coo_array])
def test_objects_in_memory(form):
    assert_array_equal(read(form(VALUES))[0], VALUES)


def test_a_frame_leaves_out_labels_and_keeps_gaps():
    frame = pd.DataFrame(
        {
            "when": pd.date_range("2024", periods=3),
            "count": pd.array([1, None, 3], "Int64"),
            "code": ["007", "008", "010"],
            "level": np.array([0.5, None, 2], object),
        }
    )
    values, source = read(frame)
    assert_array_equal(values, [[1, 0.5], [np.nan, np.nan], [3, 2]])
    assert (source.names, source.left_out) == (["count", "level"], [0, 2])
    assert "'when', 'code' as labels" in source.notes[0]


def test_a_word_among_a_frames_numbers_is_refused():
    with pytest.raises(InputError, match=r"'low' among numbers at row 1, column 'a'"):
        read(pd.DataFrame({"a": [1, "low", 3], "b": [1, 2, 3]}))


@pytest.mark.parametrize("name", ["table.csv", "book.xlsx", "table.parquet"])
def test_a_named_label_column_gives_the_names_of_the_rows(name, tmp_path):
    WRITERS[name](tmp_path / name, VALUES)
    values, source = read(tmp_path / name, transpose=True, labels="SEPT2")
    assert_array_equal(values.T, np.delete(VALUES, 4, axis=1))
    assert float(source.names[0]) == VALUES[0, 4]


def test_repeated_and_blank_names_are_numbered():
    _, source = read(pd.DataFrame(np.eye(4), columns=["a", "a", "a.1", ""]))
    assert source.names == ["a", "a.2", "a.1", "unnamed.1"]


def test_one_of_several_hdf5_matrices_must_be_named(tmp_path):
    with h5py.File(path := tmp_path / "two.h5", "w") as file:
        file["a"], file["group/b"] = VALUES, 2 * VALUES
    with pytest.raises(InputError, match=r"2 matrices \(/a, /group/b\)"):
        read(path)
    assert_array_equal(read(f"{path}:/group/b")[0], 2 * VALUES)


@pytest.mark.parametrize("chunks", [None, (5,)])
def test_a_named_hdf5_vector_is_one_column(chunks, tmp_path):
    with h5py.File(path := tmp_path / "y.h5", "w") as file:
        file.create_dataset("y", data=VALUES[:, 0], chunks=chunks)
    assert_array_equal(read(f"{path}:/y")[0], VALUES[:, :1])


def test_a_pandas_hdf5_frame_keeps_its_names_and_loses_no_column(tmp_path):
    frame = pd.DataFrame(VALUES, columns=NAMES)
    frame.to_hdf(tmp_path / "one.h5", key="frame")
    values, source = read(tmp_path / "one.h5")
    assert_array_equal(values, VALUES)
    assert source.names == NAMES
    frame.assign(count=1).to_hdf(tmp_path / "two.h5", key="frame")
    with pytest.raises(InputError, match="several types"):
        read(tmp_path / "two.h5")


def test_one_of_several_matlab_matrices_must_be_named(tmp_path):
    scipy.io.savemat(path := tmp_path / "two.mat", {"a": VALUES, "b": np.eye(3, dtype="i2")})
    with pytest.raises(InputError, match="2 matrices"):
        read(path)
    assert_array_equal(read(f"{path}:/b")[0], np.eye(3))


def test_the_sheet_of_numbers_is_found_or_named(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the study"])
    for title, factor in (("First", 1), ("Second", 2)):
        sheet = book.create_sheet(title)
        for row in [list("abcdef"), *(factor * VALUES).tolist()]:
            sheet.append(row)
    book.save(path := tmp_path / "book.xlsx")
    values, source = read(path)
    assert_array_equal(values, VALUES)
    assert "'First'" in source.notes[0]
    assert_array_equal(read(f"{path}:/Second")[0], 2 * VALUES)


@pytest.mark.parametrize("form", [np.array, sp.coo_array])
def test_symmetric_matrix_market_is_mirrored_in_little_memory(form, tmp_path, tight_run):
    half = sp.random_array((300, 300), density=0.2, rng=0).toarray()
    scipy.io.mmwrite(tmp_path / "s.mtx", form(half + half.T), symmetry="symmetric")
    assert_array_equal(whole(open_source(tmp_path / "s.mtx", tight_run)), half + half.T)


class Touches:
    """Unpickling it makes a file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_nothing_is_unpickled(tmp_path):
    trap = Touches(tmp_path / "touched")
    with tables.open_file(str(tmp_path / "x.h5"), "w") as file:
        file.create_array("/", "x", VALUES).attrs.trap = trap
        file.root._v_attrs.format = trap
    assert_array_equal(read(tmp_path / "x.h5")[0], VALUES)
    np.save(tmp_path / "x.npy", np.array([[trap]]))
    pd.to_pickle(trap, tmp_path / "x.pkl")
    for name, cause in (("x.npy", "object values"), ("x.pkl", "pickle")):
        with pytest.raises(InputError, match=cause):
            read(tmp_path / name)
    assert not trap.path.exists()


def test_hdf5_links_to_other_files_are_not_followed(tmp_path):
    WRITERS["plain.h5"](tmp_path / "other.h5", VALUES)
    with h5py.File(path := tmp_path / "x.h5", "w") as file:
        file["x"] = h5py.ExternalLink(str(tmp_path / "other.h5"), "study/expression")
    with pytest.raises(InputError, match="another file"):
        read(f"{path}:/x")


@pytest.mark.parametrize(
    "name",
    ["rows.npy", "store.h5", "book.xlsx", "table.parquet", "table.tsv.gz", "v7.mat", "dense.mtx"],
)
def test_a_truncated_file_is_called_so(name, tmp_path):
    WRITERS[name](path := tmp_path / name, VALUES)
    path.write_bytes(path.read_bytes()[:-60])
    with pytest.raises(InputError, match=f"{name} is truncated"):
        read(path)


def test_absurd_sizes_are_refused_against_the_limit(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_dataset("x", (10**9, 10**9), "f4", chunks=(10, 10))
    text = b"%%MatrixMarket matrix coordinate real general\n1000000000 1000000000 1\n1 1 1\n"
    (tmp_path / "x.mtx.gz").write_bytes(gzip.compress(text))
    for name in ("x.h5", "x.mtx.gz"):
        with pytest.raises(InputError, match=r"declares 1,000,000,000 × .* is 67,108,864 values"):
            read(tmp_path / name)


def test_paths_that_are_not_data_name_the_cause(tmp_path):
    (tmp_path / "empty.csv").touch()
    (tmp_path / "binary.dat").write_bytes(bytes(range(256)))
    causes = {"absent": "no file", ".": "a folder", "empty.csv": "empty", "binary.dat": "neither"}
    for name, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            read(tmp_path / name)


@pytest.mark.skipif(sys.platform == "win32", reason="The caps are POSIX timers.")
@pytest.mark.parametrize(
    "arguments",
    [
        "--copies 25 table.csv table.tsv.gz book.xlsx table.parquet rows.npy v5.mat sparse.mat "
        "sparse.mtx.gz checkpoint.npz",
        "--copies 4 store.h5 csr.h5ad model.h5",
    ],
)
def test_mutated_files_are_read_or_refused(arguments):
    command = [sys.executable, "-m", "tests.stress.mutations", *arguments.split()]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
