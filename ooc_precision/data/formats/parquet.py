"""Parquet files, decoded a few columns at a time into a temporary file."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ooc_precision.data.hints import Hints
from ooc_precision.data.limits import check_declared_shape, damaged
from ooc_precision.data.raw import RawFile, RawSource
from ooc_precision.data.source import TILE_VALUES, Source
from ooc_precision.data.tables.grid import Grid, data_of
from ooc_precision.runtime.arrays import spans
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.run import Run

_FOOTER_GROWTH = 16  # Bytes in memory for each byte of the file's description.
_COLUMN_BYTES = 4 * 2**20  # The pages and buffers of a column that is being decoded.
_BUFFER_BYTES = 2**16
_LABEL_ROWS = 4096  # In one batch.


def open_parquet(path: Path, part: None, hints: Hints, run: Run) -> Source:
    size = path.stat().st_size
    file = run.own(path.open("rb"))
    file.seek(max(size - 8, 0))
    footer = min(int.from_bytes(file.read(4), "little"), size)
    run.budget.require(_FOOTER_GROWTH * footer, f"the description of the columns of {path}")
    try:
        table = pq.ParquetFile(
            file,
            buffer_size=_BUFFER_BYTES,
            pre_buffer=False,
            page_checksum_verification=True,
            thrift_string_size_limit=max(footer, _BUFFER_BYTES),
            thrift_container_size_limit=max(footer, _BUFFER_BYTES),
        )
        check_declared_shape(str(path), (table.metadata.num_rows, table.metadata.num_columns), size)
        return _decode(table, str(path), hints, run)
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise damaged(path, error) from error
    finally:
        pa.default_memory_pool().release_unused()


def _is_number(kind: Any) -> bool:
    tests = pa.types.is_floating, pa.types.is_integer, pa.types.is_boolean, pa.types.is_decimal
    return any(test(kind) for test in tests)


def _is_label(kind: Any) -> bool:
    """Whether the values can be written as text."""
    if pa.types.is_dictionary(kind):
        return _is_label(kind.value_type)
    tests = _is_number, pa.types.is_string, pa.types.is_large_string, pa.types.is_string_view
    return any(test(kind) for test in (*tests, pa.types.is_temporal))


def _index_columns(schema: Any) -> list[int]:
    """The columns in which pandas stored a frame's index."""
    try:
        names = json.loads(schema.metadata[b"pandas"])["index_columns"]
        return [schema.names.index(name) for name in names if isinstance(name, str)]
    except (TypeError, KeyError, ValueError):
        return []


def _decode(table: Any, label: str, hints: Hints, run: Run) -> Source:
    schema, n = table.schema_arrow, table.metadata.num_rows
    names, kinds = schema.names, schema.types
    if len(set(names)) < len(names):
        raise InputError(f"{label} has two columns of one name. Rename one of them.")
    others = [index for index, kind in enumerate(kinds) if not _is_number(kind)]
    named = [*hints.label_columns(names, len(names), label), *_index_columns(schema)]
    columns = np.setdiff1d(np.arange(len(names)), named + others).tolist()
    single = all(kinds[index] == pa.float32() for index in columns)
    file, dtype = RawFile(run), np.dtype(np.float32 if single else np.float64)
    width = run.budget.share(0.3, at_most=2**26) // min(_COLUMN_BYTES, 32 * n + 2 * _BUFFER_BYTES)
    with run.phase("Decoding", n * len(columns), "values") as phase:
        for part in spans(len(columns), width):
            group, done = [names[index] for index in columns[part]], 0
            for batch in table.iter_batches(TILE_VALUES // 16, columns=group, use_threads=False):
                run.check()
                if done + len(batch) > n:
                    raise damaged(label, f"it has more than the {n:,} rows it declares")
                for variable, name in enumerate(group, part.start):
                    values = batch[name].cast(pa.from_numpy_dtype(dtype), safe=False)
                    offset = (variable * n + done) * dtype.itemsize
                    file.write(values.to_numpy(zero_copy_only=False), offset)
                done += len(batch)
                phase.advance(len(batch) * len(group))
            if done < n:
                raise damaged(label, f"it declares {n:,} rows and has {done:,}")
    source = RawSource(label, file, (n, len(columns)), dtype, by_variable=True)
    source.names = [names[index] for index in columns]

    def cells(column: int, count: int) -> list[str]:
        if not _is_label(kinds[column]):
            return []
        texts: list[str] = []
        room = math.inf if hints.keep_row_names else run.budget.share(0.05)
        for batch in table.iter_batches(_LABEL_ROWS, columns=[names[column]], use_threads=False):
            batch.validate(full=True)
            part = batch.column(0)[: count - len(texts)].cast(pa.string())
            texts += [text or "" for text in part.to_pylist()]
            room -= part.nbytes
            if len(texts) == count or room < 0:
                break
        return texts

    grid = Grid(source, np.array(columns, np.int64), len(names), names, named, others, cells)
    return data_of(grid, hints, run)
