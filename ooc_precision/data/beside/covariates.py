"""Covariates, from a table or from the data's own columns, attached to the source."""

import os
from collections.abc import Collection
from typing import Any

import numpy as np

from ooc_precision.data.beside.matching import Samples, match
from ooc_precision.data.beside.reading import categories, names_file, parsed, read_given
from ooc_precision.data.hints import GapCodes
from ooc_precision.data.sample_table import SampleTable
from ooc_precision.data.source import TILE_VALUES, Source, listing, quoted
from ooc_precision.data.tables.grid import table_behind
from ooc_precision.data.views import VariableSubset
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.run import Run


def possible_names(given: Any) -> list[str]:
    """The data's columns that `given` may name. Only the data shows whether it does."""
    if isinstance(given, str):
        return [name.strip() for name in given.split(",")]
    is_list = isinstance(given, list | tuple) and all(isinstance(name, str) for name in given)
    return list(given) if is_list and len(set(given)) == len(given) else []


def with_covariates(
    source: Source, given: Any, gaps: GapCodes, run: Run, wanted: Collection[str] | None = None
) -> Source:
    """`source`, as it was opened with its rows' names, without any columns that `given` names."""
    names = [given] if isinstance(given, str) and given in (source.names or ()) else None
    own = {name: own_column(source, name, gaps, run) for name in names or possible_names(given)}
    found = {name: column for name, column in own.items() if column is not None}
    if own and len(found) == len(own):
        rest = without_columns(source, found.keys())
        rest.covariates = SampleTable(found, source.input_rows(), in_data=True)
        return rest
    is_path = isinstance(given, str | os.PathLike)
    if not names_file(given) if is_path else own and len(own) != source.n_samples:
        unknown = next((name for name in own if name not in found), str(given))
        known = listing(map(quoted, source.names or ()), source.n_variables)
        raise InputError(
            f"The covariate {unknown!r} is neither a file nor a column of {source.label}. Give a "
            f"path, or the names of columns{f' ({known})' * bool(source.names)}."
        )
    samples = Samples(source.label, source.n_samples, source.row_names)
    source.covariates = SampleTable(
        matched(given, samples, gaps, source.notes, run, wanted), source.input_rows()
    )
    return source


def matched(
    given: Any,
    samples: Samples,
    gaps: GapCodes,
    notes: list[str],
    run: Run,
    wanted: Collection[str] | None = None,
) -> dict[str, Array]:
    """The columns of a table, in the order of the samples."""
    table = read_given(given, "covariates", gaps, set(samples.names or ()), run)
    columns, how = match(table, samples, wanted)
    if samples.names is not None or table.texts or table.index:
        notes.append(f"Matched the rows of {table.label} to the samples by {how}.")
    return columns


def own_column(source: Source, name: str, gaps: GapCodes, run: Run) -> Array | None:
    if source.names is not None and name in source.names:
        place, column = source.names.index(name), np.empty(source.n_samples)
        for part in spans(source.n_samples, TILE_VALUES // 64):
            run.check()
            column[part] = source.read(part, slice(place, place + 1))[:, 0]
        return column
    table, transposed = table_behind(source)
    found = source.annotations.get(name) if table is None else table.label_column(name)
    if transposed or found is None:
        return None
    texts, is_text = found
    return categories(texts, gaps) if is_text else parsed(texts, gaps)


def without_columns(source: Source, names: Collection[str]) -> Source:
    kept = [(k, name) for k, name in enumerate(source.names or ()) if name not in names]
    if source.names is None or len(kept) == source.n_variables:
        return source
    rest = VariableSubset(source, np.array([k for k, _ in kept], np.int64), len(names))
    rest.names = [name for _, name in kept]
    return rest
