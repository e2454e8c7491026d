"""Single cells, BIOM, .npz, the kinds of HDF5, and objects that stand for a file.

tests/stress/test_field_libraries.py has files that the fields' own libraries wrote.
"""

import errno
import gzip
import json
import sys
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from reading_tools import read

from ooc_precision import InputError
from ooc_precision.data.formats import biom
from ooc_precision.data.formats.hdf5.nodes import each_chunk
from ooc_precision.data.formats.store import write_store
from ooc_precision.data.opening import open_source
from ooc_precision.runtime.memory import resident_memory

COUNTS = np.random.default_rng(0).poisson(1.0, (9, 5))
CELLS, GENES = [f"cell{k}" for k in range(9)], ["Actb", "Xist", "Mt1", "CD3", "CD19"]
TYPES = ["Gene Expression"] * 3 + ["Antibody Capture"] * 2


def put_compressed(file, name, matrix):
    for part in ("data", "indices", "indptr"):
        file[f"{name}/{part}"] = getattr(matrix, part)


def cell_folder(path, old=False):
    path.mkdir()
    scipy.io.mmwrite(path / "GSM1_matrix.mtx", sp.coo_array(COUNTS.T))
    lines = [[f"ID{name}", name, kind][: 3 - old] for name, kind in zip(GENES, TYPES, strict=True)]
    text = "".join("\t".join(line) + "\r\n" for line in lines).encode()
    (path / f"GSM1_{'genes' if old else 'features'}.tsv.gz").write_bytes(gzip.compress(text))
    (path / "GSM1_barcodes.tsv").write_text("\n".join(CELLS))


def cell_file(path, old=False):
    with h5py.File(path, "w") as file:
        put_compressed(file, top := "mm10" if old else "matrix", sp.csc_array(COUNTS.T))
        file[top].update({"shape": COUNTS.T.shape, "barcodes": CELLS})
        names = {"features/name": GENES, "features/feature_type": TYPES}
        file[top].update({"gene_names": GENES} if old else names)


def biom_json(path, dense=False, **options):
    entries = [[j, i, int(COUNTS[i, j])] for i, j in np.argwhere(COUNTS).tolist()]
    table = {
        "comment": 'a "data": [[1]]',
        "data": COUNTS.T.tolist() if dense else entries,
        "rows": [{"id": name, "metadata": {"taxonomy": [["k"]]}} for name in GENES],
        "columns": [{"id": name} for name in CELLS],
        "matrix_type": "dense" if dense else "sparse",
        "shape": COUNTS.T.shape,
    }
    path.write_text(json.dumps(table, **options))


def biom_hdf5(path):
    with h5py.File(path, "w") as file:
        put_compressed(file, "observation/matrix", sp.csr_array(COUNTS.T))
        file.update({"observation/ids": GENES, "sample/ids": CELLS})


@pytest.mark.parametrize(
    "write",
    [
        lambda path: cell_folder(path, old=True),
        lambda path: cell_file(path, old=True),
        biom_json,
        lambda path: biom_json(path, dense=True, indent=1),
        biom_hdf5,
    ],
)
def test_formats_that_name_their_axes_need_no_transpose(write, tmp_path, monkeypatch):
    monkeypatch.setattr(biom, "_STEP_BYTES", 7)
    write(tmp_path / "x")
    values, turned = read(tmp_path / "x", transpose=True)
    assert_array_equal(values.T, COUNTS)
    assert (turned.row_names, turned.names) == (GENES, CELLS)
    assert "9 samples, and --transpose made them the variables" in turned.notes[0]


def test_json_is_read_wherever_its_pieces_end(tmp_path, monkeypatch):
    biom_json(path := tmp_path / "x.biom", indent=9)
    assert path.stat().st_size > 4096
    for step in (5, 11, 50):
        monkeypatch.setattr(biom, "_STEP_BYTES", step)
        assert_array_equal(read(path)[0], COUNTS)


@pytest.mark.parametrize("write", [cell_folder, cell_file])
def test_cell_ranger_gives_the_genes_unless_other_features_are_named(write, tmp_path):
    write(path := tmp_path / "x")
    values, source = read(path)
    assert_array_equal(values, COUNTS[:, :3])
    assert source.names == GENES[:3] and "2 of 'Antibody Capture'" in source.notes[0]
    assert read(f"{path}:/Antibody Capture")[1].names == GENES[3:]


def test_a_folder_whose_files_disagree_or_are_absent_is_refused(tmp_path):
    cell_folder(path := tmp_path / "x")
    with pytest.raises(InputError, match=r"no features of type 'Peaks'"):
        read(f"{path}:/Peaks")
    (features := path / "GSM1_features.tsv.gz").write_text("ID\tActb\n")
    with pytest.raises(InputError, match=r"features.tsv.gz is .* 1 lines, and the matrix needs 5"):
        read(path)
    features.unlink()
    with pytest.raises(InputError, match="lacks GSM1_features"):
        read(path)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
def test_scipys_sparse_archives(layout, tmp_path):
    sp.save_npz(tmp_path / "x.npz", sp.coo_array(COUNTS).asformat(layout))
    assert_array_equal(read(tmp_path / "x.npz")[0], COUNTS)


def test_one_of_an_archives_dense_matrices_must_be_named(tmp_path):
    np.savez_compressed(path := tmp_path / "x.npz", a=COUNTS.T.copy().T, b=-COUNTS, names=GENES)
    with pytest.raises(InputError, match="2 matrices"):
        read(path)
    values, source = read(f"{path}:/a")
    assert_array_equal(values, COUNTS)
    assert source.names == GENES


def test_truncated_archives_and_json_are_called_so(tmp_path):
    sp.save_npz(tmp_path / "x.npz", sp.csr_array(COUNTS))
    biom_json(tmp_path / "x.biom")
    for path in tmp_path.iterdir():
        for size in (500, 100):
            path.write_bytes(path.read_bytes()[:size])
            with pytest.raises(InputError, match=f"{path.name} is truncated"):
                read(path)


def test_unsigned_matrix_market(tmp_path):
    scipy.io.mmwrite(tmp_path / "x.mtx", sp.coo_array(COUNTS), field="unsigned-integer")
    assert_array_equal(read(tmp_path / "x.mtx")[0], COUNTS)


def test_h5ad_without_x_gives_its_layer_with_categorical_names_but_never_an_embedding(tmp_path):
    with h5py.File(path := tmp_path / "x.h5ad", "w") as file:
        file.update({"obs/_index": CELLS, "obsm/X_pca": COUNTS[:, :2]})
        file.update({"var/gene/categories": GENES[::-1], "var/gene/codes": np.arange(5)[::-1]})
        file["var"].attrs["_index"] = "gene"
    with pytest.raises(InputError, match="no X and no layer, only results such as /obsm/X_pca"):
        read(path)
    with h5py.File(path, "a") as file:
        file["layers/counts"] = COUNTS
    values, source = read(path)
    assert_array_equal(values, COUNTS)
    assert source.names == GENES and "/layers/counts" in source.notes[0]


def test_packed_values_and_codes_for_gaps_are_honoured_in_a_file_and_a_dataset(tmp_path):
    expected = np.where(np.isin(COUNTS, (2, 3)), np.nan, 1e6 + COUNTS / 1000)
    with h5py.File(path := tmp_path / "x.h5", "w") as file:
        file["x"] = COUNTS.astype("i2")
        file["x"].attrs.update(_FillValue=[2], missing_value=3, scale_factor=1e-3, add_offset=1e6)
        assert_allclose(read(file["x"])[0], expected, rtol=1e-14)
    assert_allclose(read(path)[0], expected, rtol=1e-14)


def test_a_chunk_that_skipped_one_of_two_filters_is_no_damage(tmp_path, monkeypatch):
    values = np.random.default_rng(0).integers(0, 256, (40, 30))
    with h5py.File(path := tmp_path / "x.h5", "w") as file:
        stored = file.create_dataset("x", data=values, scaleoffset=0, compression="lzf")
        assert stored.id.get_chunk_info(0).filter_mask
    monkeypatch.setattr(sys, "path", [*sys.path, tmp_path])  # Nor is a Path among the strings.
    assert_array_equal(read(path)[0], values)


def test_a_pandas_table_gives_its_values_not_its_indices(tmp_path):
    pd.DataFrame(COUNTS, CELLS, GENES).to_hdf(tmp_path / "x.h5", key="frame", format="table")
    values, turned = read(tmp_path / "x.h5", transpose=True)
    assert_array_equal(values.T, COUNTS)
    assert (turned.row_names, turned.names) == (GENES, CELLS)


def test_chunks_are_walked_by_an_hdf5_without_chunk_iter():
    seen = []
    each_chunk(SimpleNamespace(get_num_chunks=lambda: 3, get_chunk_info=str), seen.append)
    assert seen == ["0", "1", "2"]


def test_a_broken_h5py_is_not_blamed_on_the_file(tmp_path, monkeypatch):
    biom_hdf5(tmp_path / "x.h5")
    (tmp_path / "h5py.py").write_text("raise ValueError('numpy.dtype size changed')")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(InputError, match=r"^h5py does not load \(.*dtype size changed"):
        read(tmp_path / "x.h5")


def test_a_store_is_written_where_there_are_no_locks(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    monkeypatch.setattr("tables.open_file", refuse)
    with write_store(tmp_path / "x.h5", COUNTS.shape, np.float32, GENES) as store:
        store.write(slice(0, 9), slice(0, 5), COUNTS)
    values, source = read(tmp_path / "x.h5")
    assert_array_equal(values, COUNTS)
    assert source.names == GENES


@pytest.mark.parametrize("mode", ["r+", "c"])
def test_views_of_a_memory_map_keep_their_unsaved_changes(mode, tmp_path):
    np.save(tmp_path / "x.npy", COUNTS)
    mapped, expected = np.load(tmp_path / "x.npy", mode), COUNTS.copy()
    mapped[3], expected[3] = 7, 7
    for cut in (lambda x: x, lambda x: x.T, lambda x: np.asarray(x)[::-2, 1:]):
        assert_array_equal(read(cut(mapped))[0], cut(expected))


@pytest.mark.skipif(not Path("/proc").exists(), reason="Others count mapped pages otherwise.")
def test_a_memory_map_and_a_dataset_stay_on_disk(tmp_path, run):
    with h5py.File(path := tmp_path / "x.h5", "w") as file:
        file["x"] = np.ones((1000, 10_000))
        file.flush()
        for data in (
            file["x"],
            np.memmap(path, float, "r", file["x"].id.get_offset(), (1000, 10_000)),
        ):
            before, source = resident_memory(), open_source(data, run)
            assert sum(source.read(*tile).sum() for tile in source.tiles()) == 10**7
            assert resident_memory() - before < 40e6
            assert not source.in_memory


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    np.savez(tmp_path / "x.npz", a=COUNTS)
    for name in ("~/x.npz", "~/x.npz:/a"):
        assert_array_equal(read(name)[0], COUNTS)
