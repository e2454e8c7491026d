"""Which row of a table belongs to which sample."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from ooc_precision.data.beside.reading import Given, refuse_stray_words
from ooc_precision.data.sample_table import as_categories
from ooc_precision.data.source import listing, quoted
from ooc_precision.data.tables import known_names
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import InputError


class Samples(NamedTuple):
    """Those of the data, which messages call `label`."""

    label: str
    size: int
    names: Sequence[str] | None


class Matched(NamedTuple):
    #: In the order of the samples, and without the columns of labels.
    columns: dict[str, Array]
    #: How they were matched, for a note.
    how: str


def match(table: Given, samples: Samples, wanted: Collection[str] | None = None) -> Matched:
    """By label where both sides have labels, and else by order.

    `wanted` are the columns to return, if that is known. None of them is taken for labels.
    """
    wanted = wanted or table.picked
    candidates = {
        name: texts
        for name in table.columns
        if name not in (wanted or ()) and (texts := _as_labels(table, name, samples)) is not None
    }
    names = list(wanted or (name for name in table.columns if name not in candidates))
    if absent := [name for name in names if name not in table.columns]:
        raise InputError(f"There is no column {quoted(absent[0])} in {table.label}. Add it.")
    if not names:
        found = f" but {', '.join(map(quoted, candidates))}, which only names the samples"
        raise InputError(f"There is no column in {table.label}{found * bool(candidates)}. Add one.")
    for name in names:
        refuse_stray_words(table.columns[name], name)
    keys = {f"the labels in {quoted(name)}": texts for name, texts in candidates.items()}
    if table.index is not None:
        keys = {"the labels of the index": table.index} | keys
    rows, how = _rows(table, len(table.columns[names[0]]), keys, samples)
    return Matched({name: table.columns[name][rows] for name in names}, how)


def _as_labels(table: Given, name: str, samples: Samples) -> Sequence[str] | None:
    """The column as text, if it tells the samples apart rather than describes them."""
    column = table.columns[name]
    is_text = column.dtype == object
    if not is_text and (len(table.columns) == 1 or (column != np.rint(column)).any()):
        return None
    texts = table.texts[name] if table.texts else [t or "" for t in as_categories(column).tolist()]
    if len(distinct := set(texts)) < len(texts):
        return None
    if is_text or not name or _is_id(name):
        return texts
    # Whole numbers under another heading are labels only if they are the data's, and no count.
    shared = len(distinct.intersection(samples.names or ()))
    return texts if 2 * shared > len(texts) and np.ptp(column) >= len(texts) else None


def _is_id(name: str) -> bool:
    patterns = (known_names.IDENTIFIER, known_names.PERHAPS_IDENTIFIER)
    return any(pattern.fullmatch(name) for pattern in patterns)


def _rows(
    table: Given, length: int, keys: dict[str, Sequence[str]], samples: Samples
) -> tuple[Array, str]:
    if samples.names is not None and keys:
        known = set(samples.names)
        key = max(keys, key=lambda key: len(known.intersection(keys[key])))
        # A column of words that repeats, and that the table does not know, named no sample.
        if len(known) == samples.size or known.intersection(keys[key]):
            return _by_label(table, list(keys[key]), list(samples.names), samples.label), key
    if length != samples.size:
        raise InputError(
            f"There are {length:,} rows in {table.label}, and {samples.size:,} samples in "
            f"{samples.label}. Give a row for each sample{', below a heading' * bool(table.texts)}."
        )
    return np.arange(length), "their order"


def _by_label(table: Given, labels: list[str], names: list[str], data: str) -> Array:
    if labels == names:
        return np.arange(len(labels))
    places = {label: row for row, label in enumerate(labels)}
    if len(places) < len(labels):
        twice = next(label for row, label in enumerate(labels) if places[label] != row)
        raise InputError(f"The label {quoted(twice)} is in {table.label} twice. Keep one row.")
    known = dict.fromkeys(names)
    unmatched = {
        f"of {data} has no row in {table.label}": [name for name in known if name not in places],
        f"in {table.label} is no sample of {data}": [row for row in labels if row not in known],
    }
    if causes := [
        f"The label {listing(map(quoted, lost), len(lost))} {where}."
        for where, lost in unmatched.items()
        if lost
    ]:
        raise InputError(
            f"{' '.join(causes)} Give both the same samples, or leave out the table's labels to "
            "match by order."
        )
    return np.array([places[name] for name in names], np.int64)
