"""What a user may say about a table, where its content leaves room for doubt."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ooc_precision.data.geometry import Geometry
from ooc_precision.data.source import listing, quoted
from ooc_precision.runtime.errors import InputError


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


def labels_note(described: Sequence[str]) -> str:
    plural = "s" * (len(described) > 1)
    return f"Read column{plural} {listing(described, len(described), 8)} as labels, not as data."
