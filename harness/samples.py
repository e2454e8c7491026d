"""A small matrix written in every input format, by the libraries that users write it with."""

import gzip
import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
import scipy.io
import scipy.sparse as sp

from ooc_precision.data.formats.store import write_store
from ooc_precision.runtime.arrays import Array

NAMES = ["TP53", "=1+1", "<b>&", "007", "SEPT2", "Müller, AG"]


def sample_values(n_samples: int = 12) -> Array:
    """Numbers that every format holds exactly, a quarter of them zero."""
    rng = np.random.default_rng(0)
    values = np.round(64 * rng.standard_normal((n_samples, len(NAMES)))) / 64
    return np.where(rng.random(values.shape) < 0.25, 0.0, values)


def _frame(values: Array) -> Any:
    return pd.DataFrame(values, [f"s{i}" for i in range(len(values))], NAMES)


def _store(path: Path, values: Array) -> None:
    n, p = values.shape
    with write_store(path, (n, p), values.dtype, NAMES) as store:
        store.write(slice(0, n), slice(0, p), values)


def _hdf5(path: Path, values: Array, **options: Any) -> None:
    with h5py.File(path, "w") as file:
        file.create_dataset("study/expression", data=values, **options)


def _annotated(path: Path, values: Array, layout: str) -> None:
    with h5py.File(path, "w") as file:
        if layout == "dense":
            file["X"] = values
        else:
            matrix, group = sp.coo_array(values).asformat(layout), file.create_group("X")
            group.attrs.update({"encoding-type": f"{layout}_matrix", "shape": values.shape})
            for part in ("data", "indices", "indptr"):
                group.create_dataset(part, data=getattr(matrix, part), compression="gzip")
        for axis, index in (("obs", _frame(values).index), ("var", NAMES)):
            file.create_dataset(f"{axis}/_index", data=list(index), dtype=h5py.string_dtype())
            file[axis].attrs["_index"] = "_index"


def _matlab_hdf5(path: Path, values: Array) -> None:
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("X", data=values.T).attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as raw:
        raw.write(b"MATLAB 7.3 MAT-file")


def _market(matrix: Any) -> bytes:
    scipy.io.mmwrite(text := io.BytesIO(), matrix)
    return text.getvalue()


Writer = Callable[[Path, Array], object]
#: Formats that keep the names of the variables, by the name of their sample file.
NAMED: dict[str, Writer] = {
    "table.csv": lambda path, x: _frame(x).to_csv(path),
    "table.tsv.gz": lambda path, x: _frame(x).to_csv(path, sep="\t"),
    "utf16.csv": lambda path, x: _frame(x).to_csv(path, sep=";", decimal=",", encoding="utf-16"),
    "book.xlsx": lambda path, x: _workbook(path, _frame(x)),
    "table.parquet": lambda path, x: _frame(x).to_parquet(path, row_group_size=5),
    "store.h5": _store,
    "dense.h5ad": lambda path, x: _annotated(path, x, "dense"),
    "csr.h5ad": lambda path, x: _annotated(path, x, "csr"),
    "csc.h5ad": lambda path, x: _annotated(path, x, "csc"),
}
WRITERS: dict[str, Writer] = NAMED | {
    "rows.npy": np.save,
    "columns.npy": lambda path, x: np.save(path, np.asfortranarray(x, ">f4")),
    "plain.h5": _hdf5,
    "packed.h5": lambda path, x: _hdf5(path, x, chunks=(5, 4), compression="gzip", shuffle=True),
    "v5.mat": lambda path, x: scipy.io.savemat(path, {"X": x, "note": "text", "rate": 2.0}),
    "v7.mat": lambda path, x: scipy.io.savemat(path, {"X": x}, do_compression=True),
    "sparse.mat": lambda path, x: scipy.io.savemat(path, {"X": sp.csc_array(x)}),
    "v73.mat": _matlab_hdf5,
    "dense.mtx": lambda path, x: path.write_bytes(_market(x)),
    "sparse.mtx.gz": lambda path, x: path.write_bytes(gzip.compress(_market(sp.coo_array(x)))),
}


def _workbook(path: Path, frame: Any) -> None:
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        frame.to_excel(book, sheet_name="Data")
        for cell in book.sheets["Data"][1][1:]:
            cell.data_type = "s"  # Or else =1+1 would be a formula.
