"""What a user may say about a table, where its content leaves room for doubt."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ooc_precision.data.geometry import Geometry
from ooc_precision.data.source import listing, quoted
from ooc_precision.runtime.errors import InputError

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


class GapCodes(NamedTuple):
    """What a user's data has for a missing value."""

    numbers: tuple[float, ...] = ()
    #: In lower case.
    words: frozenset[str] = frozenset()


def parse_gap_codes(given: Any) -> GapCodes:
    """From a number, a word, a list of those, or text in which commas separate them."""
    if given is None:
        return GapCodes()
    items = (
        given.split(",") if isinstance(given, str) else np.ravel(np.array(given, object)).tolist()
    )
    items = list(given) if isinstance(given, set | frozenset) else items
    found, words = [], set()
    for item in items:
        if not isinstance(item, str | numbers.Real):
            raise InputError(
                f"missing_values must be a number or a word, or a list of them; got {given!r}."
            )
        try:
            found.append(float(item))
        except ValueError:
            words.add(str(item).strip().lower())
    return GapCodes(tuple(found), frozenset(words))


def parse_separator(given: str | None) -> str | None:
    mark = given and _SEPARATOR_NAMES.get(given.lower(), given)
    if mark is None or (
        len(mark) == 1 and mark.isascii() and not mark.isalnum() and mark not in '"+-.\r\n'
    ):
        return mark
    raise InputError(
        "separator must be tab, space, or one ASCII character that is no part of a number; "
        f"got {given!r}."
    )


@dataclass(frozen=True)
class Hints:
    #: "yes", "no" or "auto": whether a row of names stands above the numbers.
    header: str = "auto"
    #: Columns to leave out, by name or by number from 1 and separated by commas, or "none".
    labels: str | None = None
    decimal: str | None = None
    #: Whether the labels of the rows are wanted, as the names of the transpose.
    keep_row_names: bool = False
    #: For an image: the places to use. A `Geometry` gives those of an earlier fit.
    mask: Any = None
    separator: str | None = None
    gaps: GapCodes = GapCodes()  # noqa: RUF009  (it is immutable)
    #: How gaps will be treated: "drop", "mean", "pairwise", or None if they will be refused.
    missing: str | None = None
    #: Whether the rows are variables.
    transposed: bool = False
    #: Whether the input is S.
    precomputed: bool = False
    #: For new samples: the names of the variables in the fit.
    fitted_names: frozenset[str] = frozenset()
    #: The column that a regression explains.
    target: str | None = None
    #: The columns that may be covariates.
    covariates: frozenset[str] = frozenset()

    @property
    def keeps_gaps(self) -> bool:
        return self.missing in ("mean", "pairwise")

    def is_data(self, name: str) -> bool:
        """Whether a variable of this name is wanted, whatever it looks like."""
        return name in self.fitted_names or name == self.target or name in self.covariates

    def refuse_mask(self, label: str) -> None:
        if self.mask is not None and not isinstance(self.mask, Geometry):
            raise InputError(f"--mask applies to images, and {label} is none. Leave it out.")

    def refuse_labels(self, label: str) -> None:
        """For input that is not a table, from which no column would be left out."""
        if self.labels not in (None, "none"):
            raise InputError(
                f"--labels applies to text, xlsx, Parquet and data frames, and {label} is a plain "
                "matrix. Leave it out."
            )

    def label_columns(self, names: Sequence[str] | None, width: int, label: str) -> list[int]:
        if self.labels is None or self.labels == "none":
            return []
        known, columns = list(names or ()), []
        for name in [self.labels] if self.labels in known else self.labels.split(","):
            if (name := name.strip()) in known:
                columns.append(known.index(name))
            elif name.isdecimal() and 1 <= int(name) <= width:
                columns.append(int(name) - 1)
            else:
                choices = listing(map(quoted, known), len(known)) if known else f"1 to {width}"
                raise InputError(f"{label} has no column {name!r} for --labels. It has {choices}.")
        return columns
