"""Tables with a row for each pair of a sample and a variable."""

import itertools
import re
from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from ooc_precision.data.source import Caution, quoted
from ooc_precision.runtime.arrays import Array

#: A table with more columns is not taken for a long one.
MOST_COLUMNS = 16
_FEWEST_ROWS = 12
_CHANCE_REPEATS = 5  # Pairs that never repeat, where chance would repeat this many, are a key.
_NAMES_VARIABLES = re.compile(
    r"(ticker|tic|stock|symbol|asset|security|perm[nc]o|gvkey|cusip|isin|series|indicator|variable"
    r"|measure|item|question|feature|gene|probe|protein|metabolite|otu|asv|taxon|species|roi|region"
    r"|parcel|channel)s?([ _.]?(id|name|code))?",
    re.IGNORECASE,
)


def could_be_long(headings: Sequence[str], n_variables: int) -> bool:
    return 0 < n_variables <= 3 or (
        n_variables > 3 and any(map(_NAMES_VARIABLES.fullmatch, headings))
    )


def _numbered(cells: Iterable[Hashable]) -> Array:
    numbers: dict[Hashable, int] = {}
    return np.array([numbers.setdefault(cell, len(numbers)) for cell in cells])


def long_form_cautions(
    labels: Sequence[tuple[str, Sequence[Hashable]]], variables: Sequence[tuple[str, Array]]
) -> list[str]:
    """Look for two columns that repeat, and together tell the rows apart.

    Each column is its heading and its first cells. With more than one column of values, the rows
    could as well be repeated measurements, unless a heading says that it names variables.
    """
    keys = [(name, _numbered(cells), False) for name, cells in labels if len(cells)]
    for name, values in variables:
        if (values == np.rint(values)).all():
            keys.append((name, np.unique(values, return_inverse=True)[1], True))
    keys = [key for key in keys if len(key[1]) >= max(2 * key[1].max() + 2, _FEWEST_ROWS)]
    for (one, a, a_is_data), (other, b, b_is_data) in itertools.combinations(keys, 2):
        n_values, n_pairs = len(variables) - a_is_data - b_is_data, (a.max() + 1) * (b.max() + 1)
        named = _NAMES_VARIABLES.fullmatch(one) or _NAMES_VARIABLES.fullmatch(other)
        telling = len(a) ** 2 >= 2 * _CHANCE_REPEATS * n_pairs
        if telling and (n_values == 1 or named) and len(np.unique(a * len(b) + b)) == len(a):
            return [
                Caution(
                    f"This looks like a long table, with a row for each {quoted(one)} and "
                    f"{quoted(other)}, so its columns are not your variables. Pivot it to a row "
                    "for each sample and a column for each variable, as pandas' pivot and tidyr's "
                    "pivot_wider do."
                )
            ]
    return []
