import copy
import csv
import errno
import json
import os
import warnings

import networkx
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from network_cases import HOSTILE_NAMES, chain, named_chain

from ooc_precision import Clime, InputError, NeighborhoodSelection, load
from ooc_precision.graph import network, tables

SUFFIXES = [".csv", ".tsv", ".xlsx", ".graphml", ".npz", ".mtx", ".h5"]


@pytest.fixture(scope="module")
def model():
    return NeighborhoodSelection(0.2).fit(named_chain())


def test_edges_are_the_named_and_signed_upper_triangle(model, monkeypatch):
    monkeypatch.setattr(network, "_BLOCK_ENTRIES", 5)
    theta, edges = model.precision_.toarray(), model.edges()
    rows, columns = np.nonzero(np.triu(theta, 1))
    assert list(edges.columns) == ["source", "target", "partial_correlation", "precision"]
    assert list(edges.source) == HOSTILE_NAMES[:-1]
    assert list(edges.target) == HOSTILE_NAMES[1:]
    np.testing.assert_array_equal(edges.precision, theta[rows, columns])
    partial = 2 * np.eye(8) - theta / np.sqrt(np.outer(theta.diagonal(), theta.diagonal()))
    np.testing.assert_allclose(edges.partial_correlation, partial[rows, columns])
    np.testing.assert_allclose(model.partial_correlation().toarray(), partial)
    assert list(np.sign(edges.partial_correlation)) == [1, -1, -1, 1, -1, -1, 1]


@pytest.mark.parametrize(("suffix", "separator"), [(".csv", ","), (".TSV", "\t")])
def test_text_tables_quote_names_and_disarm_formulas(model, tmp_path, suffix, separator):
    with pytest.warns(UserWarning, match="apostrophe"):
        model.save(path := tmp_path / f"edges{suffix}")
    with path.open(encoding="utf-8", newline="") as file:
        assert next(file) == separator.join(model.edges().columns) + "\n"
        rows = list(csv.reader(file, delimiter=separator, quoting=csv.QUOTE_NONNUMERIC))
    cells = [row[0] for row in rows] + [rows[-1][1]]
    assert cells == ["'=1+1", "<b>&", "007", "SEPT2", 'a,"b"\tc', "$x^$", "'@β", "''-1"]
    assert list(map(tables.unguarded, cells)) == HOSTILE_NAMES
    assert [row[3] for row in rows] == list(model.edges().precision)


def test_a_sheet_holds_names_as_text_cells(model, tmp_path):
    model.save(path := tmp_path / "edges.xlsx")
    rows = list(openpyxl.load_workbook(path).active.iter_rows(min_row=2))
    cells = [row[0] for row in rows] + [rows[-1][1]]
    assert [cell.value for cell in cells] == HOSTILE_NAMES
    assert {cell.data_type for cell in cells} == {"s"}
    np.testing.assert_allclose([row[3].value for row in rows], model.edges().precision)


def test_too_many_edges_for_a_sheet_are_refused(model, tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "SHEET_ROWS", 5)
    with pytest.raises(InputError, match=r"Write a \.csv"):
        model.save(tmp_path / "edges.xlsx")
    assert not list(tmp_path.iterdir())


def test_graphml_equals_the_networkx_graph(model, tmp_path):
    model.save(path := tmp_path / "network.graphml")
    read, direct = networkx.read_graphml(path), model.to_networkx()
    assert list(read) == list(direct) == HOSTILE_NAMES
    assert dict(read.edges) == dict(direct.edges)
    assert read.edges["<b>&", "007"]["partial_correlation"] == model.edges().partial_correlation[1]


def test_names_with_control_characters_stay_apart_in_graphml(tmp_path):
    model = NeighborhoodSelection(0.2).fit(named_chain(["a\x01", "a\x02", "b\nc"]))
    model.save(path := tmp_path / "network.graphml")
    assert list(networkx.read_graphml(path)) == ["a␁", "a␂", "b\nc"]


def test_matrix_files_hold_the_exact_values_and_the_names(model, tmp_path):
    model.save(npz := tmp_path / "theta.npz")
    model.save(mtx := tmp_path / "theta.mtx")
    assert (sp.load_npz(npz) != model.precision_).nnz == 0
    assert (sp.csr_array(scipy.io.mmread(mtx)) != model.precision_).nnz == 0
    assert np.load(npz)["names"].tolist() == HOSTILE_NAMES
    comments = [line for line in mtx.read_text().splitlines() if line.startswith("% ")]
    assert [json.loads(line.split(" ", 2)[2]) for line in comments] == HOSTILE_NAMES


def test_an_asymmetric_estimate_keeps_both_triangles_and_lists_each_pair_once(tmp_path):
    model = Clime(0.1, symmetrize=False).fit(chain(60, 12))
    model.save(path := tmp_path / "theta.mtx")
    theta = model.precision_.toarray()
    np.testing.assert_array_equal(scipy.io.mmread(path).toarray(), theta)
    either = np.count_nonzero(np.triu((theta != 0) | (theta.T != 0), 1))
    assert (
        len(model.edges()) == model.report_.n_edges == either > np.count_nonzero(np.triu(theta, 1))
    )


def test_unnamed_variables_go_by_column_and_an_empty_graph_by_its_header(tmp_path):
    NeighborhoodSelection(0.2).fit(chain(300, 3)).save(path := tmp_path / "edges.csv")
    assert pd.read_csv(path)[["source", "target"]].to_numpy().tolist() == [[0, 1], [1, 2]]
    NeighborhoodSelection(2).fit(chain(300, 3)).save(path)
    assert path.read_text() == "source,target,partial_correlation,precision\n"


@pytest.mark.filterwarnings("ignore:.*apostrophe")
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_full_disk_leaves_the_earlier_file_whole(model, tmp_path, monkeypatch, suffix):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "full")

    (path := tmp_path / f"out{suffix}").write_text("earlier")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space left"):
        model.save(path)
    assert path.read_text() == "earlier"
    assert list(tmp_path.iterdir()) == [path]


def test_further_columns_reach_every_output_of_edges(model, tmp_path, monkeypatch):
    monkeypatch.setattr(network, "_BLOCK_ENTRIES", 5)
    model, values = copy.copy(model), np.array([0.5, 0, 1e-300, 4, 5, 6, -7])
    steps = sp.csr_array(sp.diags_array(values, offsets=1))
    model.edge_values_ = {"z": steps, (hostile := '=group "<{a}>/b"'): 2 * steps}
    for suffix in (".csv", ".graphml", ".h5"):
        with warnings.catch_warnings(action="ignore"):
            model.save(tmp_path / f"out{suffix}")
    graphs = [networkx.read_graphml(tmp_path / "out.graphml"), model.to_networkx()]
    text = pd.read_csv(tmp_path / "out.csv").rename(columns={f"'{hostile}": hostile})
    frames = [model.edges(), text, load(tmp_path / "out.h5").edges()]
    for frame in [*frames, *map(networkx.to_pandas_edgelist, graphs)]:
        np.testing.assert_allclose(frame[["z", hostile]], np.c_[values, 2 * values])
