"""Parquet files, decoded a few columns at a time into a temporary file."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ooc_precision.data.hints import Hints, labels_note
from ooc_precision.data.limits import check_declared_shape, damaged
from ooc_precision.data.raw import RawFile, RawSource
from ooc_precision.data.source import TILE_VALUES, Source, quoted
from ooc_precision.data.tables.table import NAME_BYTES
from ooc_precision.runtime.arrays import spans
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.run import Run

_FOOTER_GROWTH = 16  # Bytes in memory for each byte of the file's description.
_COLUMN_BYTES = 4 * 2**20  # The pages and buffers of a column that is being decoded.
_BUFFER_BYTES = 2**16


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
    labels = [*hints.label_columns(names, len(names), label), *_index_columns(schema), *others]
    labels = list(dict.fromkeys(labels))
    columns = np.setdiff1d(np.arange(len(names)), labels).tolist()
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
    source.left_out = sorted(labels)
    if labels:
        source.notes.append(labels_note([quoted(names[index]) for index in labels]))
        if hints.keep_row_names:
            run.budget.require(NAME_BYTES * n, "the names of the rows")
            column = table.read([names[labels[0]]], use_threads=False).column(0)
            column.validate(full=True)
            texts = column.cast(pa.string()).to_pylist()
            source.row_names = [text or "" for text in texts] if len(texts) == n else None
    return source
