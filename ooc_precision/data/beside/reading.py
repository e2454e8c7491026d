"""From an array, a frame or a file to columns of numbers or of categories."""

import os
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from ooc_precision.data.formats.registry import split_name
from ooc_precision.data.hints import GapCodes
from ooc_precision.data.source import listing, quoted
from ooc_precision.data.tables.small import read_rows
from ooc_precision.data.tables.spelling import is_gap, number
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.run import Run

# Narrower than for numbers: "none" and "-" may well be categories.
_NO_CATEGORY = re.compile(r"|#?n/?a|<na>|nan|nat|null", re.IGNORECASE)
_MOST_CODES = 10  # With more distinct numbers than this, a word among them is a mistake.
_BYTES_PER_FILE_BYTE = 30


@dataclass
class Given:
    """A table as the user gave it."""

    #: What messages call it.
    label: str
    #: As in `SampleTable`.
    columns: dict[str, Array]
    #: A frame's own labels of its rows.
    index: Sequence[str] | None = None
    #: The cells of a file as they were written, for labels such as 007.
    texts: Mapping[str, Sequence[str]] | None = None
    #: The columns that the user picked, if not all.
    picked: Sequence[str] | None = None


def names_file(given: Any) -> bool:
    if not isinstance(given, str | os.PathLike):
        return False
    try:
        return split_name(os.fspath(given))[0].is_file()
    except (OSError, ValueError):  # A list of names may be too long for a path.
        return False


def read_given(given: Any, what: str, gaps: GapCodes, labels: Collection[str], run: Run) -> Given:
    """`labels` are those of the data's samples, which no heading is."""
    if isinstance(given, str | os.PathLike):
        return _read_file(os.fspath(given), gaps, labels, run)
    label = f"the table of {what}"
    if hasattr(given, "to_pandas"):  # Arrow and Polars
        given = given.to_pandas()
    if hasattr(given, "iloc"):
        return _of_frame(given if given.ndim == 2 else given.to_frame(), label, gaps)
    if isinstance(given, Mapping):
        named = {str(name): typed(values, str(name), gaps) for name, values in given.items()}
    else:
        named = _of_matrix(given, label, gaps)
    if len({len(column) for column in named.values()}) > 1:
        raise InputError(f"The columns of {label} differ in length. Give a value for each sample.")
    return Given(label, named)


def typed(values: Any, name: str, gaps: GapCodes) -> Array:
    """A column from memory, in which text is a category even if it looks like a number."""
    is_category = str(getattr(values, "dtype", "")) == "category"
    column = np.asarray(values)
    if column.ndim != 1 or column.dtype.kind == "c":
        raise InputError(
            f"The column {quoted(name)} must hold a real number or a word for each sample."
        )
    if column.dtype.kind not in "fiub" or is_category:
        import pandas as pd

        cells = np.asarray(values, object)
        absent = pd.isna(cells)
        if is_category or not all(isinstance(v, int | float | np.number) for v in cells[~absent]):
            texts = ["" if no else _as_text(cell) for cell, no in zip(cells, absent, strict=True)]
            return categories(texts, gaps)
        column = np.where(absent, np.nan, cells)
    return _numbers(column, gaps)


def _as_text(cell: Any) -> str:
    if isinstance(cell, bytes):
        return cell.decode(errors="replace")
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell)


def _numbers(values: Any, gaps: GapCodes) -> Array:
    column = np.array(values, np.float64)
    column[np.isin(column, gaps.numbers)] = np.nan
    return column


def categories(texts: Sequence[str], gaps: GapCodes) -> Array:
    codes = gaps.words | {f"{code:g}" for code in gaps.numbers}
    absent = {text for text in set(texts) if _NO_CATEGORY.fullmatch(text) or text.lower() in codes}
    return np.array([None if text in absent else text for text in texts], object)


def _value(text: str) -> float | None:
    if re.match(r"0\d", text):  # A code such as 007.
        return None
    return number(text, "," if "," in text and "." not in text else ".")


def parsed(texts: Sequence[str], gaps: GapCodes) -> Array:
    """A column of a file, which is numbers if all its cells are."""
    values = {text: np.nan if is_gap(text, gaps.words) else _value(text) for text in set(texts)}
    if None not in values.values():
        return _numbers([values[text] for text in texts], gaps)
    return categories(texts, gaps)


def refuse_stray_words(column: Array, name: str) -> None:
    """As categories, the numbers would each take a degree of freedom and explain nothing."""
    distinct = set(column.tolist()) - {None} if column.dtype == object else set()
    strays = [text for text in distinct if _is_word(text)]
    if strays and len(distinct) - len(strays) > max(_MOST_CODES, 3 * len(strays)):
        row = min(map(column.tolist().index, strays))
        raise InputError(
            f"The column {quoted(name)} has {quoted(column[row])} among numbers, at row {row}, "
            "counting from 0. Make it a number."
        )


def _is_word(text: str) -> bool:
    return number(text, ".") is None and number(text, ",") is None


def _of_matrix(given: Any, label: str, gaps: GapCodes) -> dict[str, Array]:
    if str(getattr(given, "dtype", "")) == "category":
        return {"0": typed(given, "0", gaps)}
    matrix = given.toarray() if sp.issparse(given) else given
    # As objects, the numbers in rows of mixed types do not become text.
    matrix = matrix if isinstance(matrix, np.ndarray) else np.array(matrix, object)
    if matrix.dtype.names:
        return {name: typed(matrix[name], name, gaps) for name in matrix.dtype.names}
    if matrix.ndim not in (1, 2):
        raise InputError(f"The shape of {label} is {matrix.shape}. Give a row for each sample.")
    columns = matrix.T if matrix.ndim == 2 else [matrix]
    return {str(k): typed(column, str(k), gaps) for k, column in enumerate(columns)}


def _of_frame(frame: Any, label: str, gaps: GapCodes) -> Given:
    names = _distinct(list(map(str, frame.columns)), label)
    columns = {name: typed(frame.iloc[:, k], name, gaps) for k, name in enumerate(names)}
    index = frame.index
    if index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index))):
        return Given(label, columns)
    labels = [" ".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in index]
    return Given(label, columns, labels)


def _distinct(names: list[str], label: str) -> list[str]:
    if repeated := [name for k, name in enumerate(names) if name in names[:k]]:
        raise InputError(f"There are two columns {quoted(repeated[0])} in {label}. Rename one.")
    return names


def _read_file(name: str, gaps: GapCodes, labels: Collection[str], run: Run) -> Given:
    path, part = split_name(name)
    run.budget.require(_BYTES_PER_FILE_BYTE * path.stat().st_size, str(path), "give fewer columns")
    suffix = path.suffix.lower()
    table = (
        _of_binary(path, gaps) if suffix in (".npy", ".parquet") else _of_text(path, gaps, labels)
    )
    if part is not None:
        table.picked = [part] if part in table.columns else [n.strip() for n in part.split(",")]
        if unknown := [name for name in table.picked if name not in table.columns]:
            known = listing(map(quoted, table.columns), len(table.columns), 8)
            raise InputError(f"{path} has no column {quoted(unknown[0])}. It has {known}.")
    return table


def _of_binary(path: Path, gaps: GapCodes) -> Given:
    try:
        if path.suffix.lower() == ".npy":
            content = np.array(np.lib.format.open_memmap(path, "r"))
        else:
            import pandas as pd

            content = pd.read_parquet(path)
    except Exception as error:  # A damaged file fails in many ways.
        raise InputError(f"Cannot read {path} ({error}). Give a CSV file.") from error
    if isinstance(content, np.ndarray):
        return Given(str(path), _of_matrix(content, str(path), gaps))
    return _of_frame(content, str(path), gaps)


def _of_text(path: Path, gaps: GapCodes, labels: Collection[str]) -> Given:
    rows = read_rows(path, blanks_separate=True)
    while rows and not any(rows[-1]):
        rows.pop()
    # QIIME's metadata has a line of types.
    rows = [row for k, row in enumerate(rows) if not (k and row and row[0].startswith("#q2:"))]
    width = max((k + 1 for row in rows for k, cell in enumerate(row) if cell), default=0)
    if len(rows) > 1 and len(rows[0]) == width - 1:  # R writes no heading above the row names.
        rows[0].insert(0, "")
    columns = [[row[k] if k < len(row) else "" for row in rows] for k in range(width)]
    names = list(map(str, range(width)))
    if _has_headings(columns, gaps, labels):
        names = [column.pop(0) or (str(k) if k else "") for k, column in enumerate(columns)]
    texts = dict(zip(_distinct(names, str(path)), columns, strict=True))
    values = {name: parsed(cells, gaps) for name, cells in texts.items()}
    return Given(str(path), values, texts=texts)


def _has_headings(columns: list[list[str]], gaps: GapCodes, labels: Collection[str]) -> bool:
    firsts = [column[0] for column in columns]
    if firsts[:1] == [""] or (len(firsts) > 1 and firsts == list(map(str, range(len(firsts))))):
        return True  # As pandas writes an index, and columns without names.
    words = [c for c in columns if _is_word(c[0]) and not is_gap(c[0], gaps.words)]
    return bool(words) and not any(c[0] in labels or c.count(c[0]) > 1 for c in words)
