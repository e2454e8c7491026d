"""Which columns of numbers are no data, by their headings and their values.

A column is left out only if that is clear. One that could as well be a variable is doubtful.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ooc_precision.data.tables import known_names
from ooc_precision.runtime.arrays import Array

_FEWEST_ROWS, _TELLING_ROWS = 5, 10  # For a pattern in the first column, and in any other.
_CHANCE_TIES = 8  # Values without a tie, where chance would give this many, were dealt out.
_FAR = 100  # The ratio of two scales that are far apart.
_UNRELATED, _ALIKE = 0.6, 0.85  # Correlations with the mean of the samples.
_EDGE = 8  # Columns at either side of the samples, where annotation stands.


@dataclass
class Guess:
    """Columns by their place in the values that were looked at."""

    #: They tell the rows apart, and so could name them.
    identifiers: list[int] = field(default_factory=list)
    annotation: list[int] = field(default_factory=list)
    doubtful: list[int] = field(default_factory=list)


class _Column:
    def __init__(self, values: Array) -> None:
        self.values = values[np.isfinite(values)]
        self.count, self.steps = len(self.values), np.diff(self.values)
        self.n_distinct = len(np.unique(self.values))
        self.distinct = self.n_distinct == self.count
        self.whole = bool((self.values == np.rint(self.values)).all())
        self.rises, self.sorted = bool((self.steps > 0).all()), bool((self.steps >= 0).all())
        self.monotone = self.rises or bool((self.steps < 0).all())

    def is_counter(self) -> bool:
        """It goes up or down by one, but for a few gaps or new starts."""
        if not self.whole:
            return False
        share = max(np.mean(self.steps == 1), np.mean(self.steps == -1))
        return bool(share >= 0.9 or (self.monotone and self.count >= _TELLING_ROWS and share > 0.7))

    def counts_groups(self) -> bool:
        """Such as 1, 1, 1, 2, 2, 2, with many groups of one size."""
        sizes = np.unique(self.values, return_counts=True)[1][:-1]  # The last may be cut short.
        many = len(sizes) >= _TELLING_ROWS and self.whole and self.sorted
        return many and bool(np.mean(sizes == sizes[0]) > 0.9 and sizes[0] > 1)

    def is_evenly_spaced(self) -> bool:
        even = np.isclose(self.steps, np.median(self.steps), rtol=0.01, atol=0)
        return self.monotone and even.mean() > (0.6 if self.count >= _TELLING_ROWS else 0.9)

    def is_too_distinct(self) -> bool:
        """Whole numbers that fill their range too densely to have no tie by chance."""
        chance_ties = self.count**2 / (2 * (np.ptp(self.values) + 1))
        return self.whole and self.distinct and bool(chance_ties >= _CHANCE_TIES)

    def is_calendar(self) -> bool:
        """Such as 20240131 or 202401."""
        daily = self.values.min() > 10**7
        month, day = np.divmod(self.values, 100) if daily else (self.values, np.ones(1))
        year, month = np.divmod(month, 100)
        limits = ((year, 1800, 2100), (month, 1, 12), (day, 1, 31))
        valid = all(low <= part.min() and part.max() <= high for part, low, high in limits)
        return self.whole and self.n_distinct > 1 and valid

    def is_serial(self, scale: float) -> bool:
        """Distinct whole numbers with the same leading digits, far above `scale`."""
        least = self.values.min()
        narrow = np.ptp(self.values) < 0.1 * least and least > max(_FAR * scale, 10**4)
        return self.whole and self.distinct and bool(narrow)


def guess_labels(
    values: Array, names: Sequence[str] | None, others: Sequence[str], first: bool, turned: bool
) -> Guess:
    """Judge the first rows of a table's columns of numbers.

    `others` are the headings of its other columns, `first` says that none of those stands before
    these, and `turned` that the columns are samples.
    """
    guess = Guess() if names is None else _by_heading(values, names, others, first, turned)
    rest = np.setdiff1d(np.arange(values.shape[1]), guess.identifiers + guess.annotation)
    if len(rest) < 3 or len(values) < _FEWEST_ROWS:
        return guess
    first = first and rest[0] == 0
    with np.errstate(all="ignore"):
        if turned:
            own_names = None if names is None else [names[column] for column in rest]
            found = _among_samples(values[:, rest], own_names, first)
        else:
            found = _among_variables(values[:, rest], first)
    # Ranks, or totals that grow, all look alike.
    if 2 * len(found.identifiers + found.annotation + found.doubtful) < len(rest):
        guess.identifiers += rest[found.identifiers].tolist()
        guess.annotation += rest[found.annotation].tolist()
        guess.doubtful += rest[found.doubtful].tolist()
    return guess


def _by_heading(
    values: Array, names: Sequence[str], others: Sequence[str], first: bool, turned: bool
) -> Guess:
    guess, headings = Guess(), [*names, *others]
    lowered = {name.lower() for name in headings}
    genomic = any(map(known_names.CHROMOSOME.fullmatch, headings))
    genomic |= turned and {"start", "end"} <= lowered and _are_places(values, names)
    tallies = known_names.tallies_among(names)
    tools = known_names.RECORDED_BESIDE
    recorded = {name for mark in tools.keys() & lowered for name in tools[mark]}
    for place, name in enumerate(names):
        if _identifies(name, values[:, place], first and not any(names[:place])):
            guess.identifiers.append(place)
        elif (
            name in tallies
            or (turned and known_names.ABOUT_A_VARIABLE.fullmatch(name))
            or (genomic and known_names.CHROMOSOME.fullmatch(name))
            or (genomic and known_names.PLACE.fullmatch(name))
            or name.lower() in recorded
        ):
            guess.annotation.append(place)
    return guess


def _are_places(values: Array, names: Sequence[str]) -> bool:
    """Samples could be called Start and End too. Columns of text stand for lists of places."""
    ends = [
        values[:, k] for side in ("start", "end") for k, n in enumerate(names) if n.lower() == side
    ]
    return len(ends) != 2 or (_Column(ends[0]).whole and not (ends[0] > ends[1]).any())


def _identifies(name: str, values: Array, first: bool) -> bool:
    if known_names.DATE.fullmatch(name):
        return True
    if known_names.IDENTIFIER.fullmatch(name):
        return _Column(values).whole
    if known_names.PERHAPS_IDENTIFIER.fullmatch(name):
        column = _Column(values)
        runs = np.count_nonzero(column.steps) + 1
        grouped = column.n_distinct > 2 and (runs == column.n_distinct or column.sorted)
        return column.whole and (column.distinct or grouped)
    if first and (not name or known_names.TIME.fullmatch(name)):
        column = _Column(values)
        return column.rises or (not name and column.whole)
    return False


def _whole_columns(values: Array) -> Array:
    return ((values == np.rint(values)) | np.isnan(values)).all(axis=0)


def _scales(values: Array) -> Array:
    """For each column, the size that a tenth of its values exceed."""
    return np.quantile(np.nan_to_num(abs(values)), 0.9, axis=0)


def _among_variables(values: Array, first: bool) -> Guess:
    """Variables differ in kind and scale, so only a pattern within a column tells."""
    guess, scale = Guess(), float(np.median(_scales(values[:, :50])))
    # Most of the values of any such column differ from the one before.
    suspects = _whole_columns(values) & (np.mean(values[1:] == values[:-1], axis=0) < 0.01)
    for place in sorted({0, *np.flatnonzero(suspects).tolist()}):
        column, leading = _Column(values[:, place]), first and place == 0
        if column.count < (_FEWEST_ROWS if leading else _TELLING_ROWS):
            continue
        serial = column.is_serial(scale)
        key = leading and (
            column.is_evenly_spaced()
            or column.counts_groups()
            or column.is_too_distinct()
            or (serial and column.monotone)
        )
        if key or column.is_counter() or column.is_calendar():
            guess.identifiers.append(place)
        elif column.whole and column.distinct and column.count >= _TELLING_ROWS:
            far = leading and np.median(abs(column.values)) > _FAR * scale
            if far or serial or column.monotone or column.is_too_distinct():
                guess.doubtful.append(place)
    return guess


def _among_samples(values: Array, names: Sequence[str] | None, first: bool) -> Guess:
    """Samples are alike, so a column of whole numbers at the side that is unlike them is none."""
    guess, width = Guess(), values.shape[1]
    whole, scales = _whole_columns(values), _scales(values)
    among_fractions, follows = whole.mean() < 0.5, _correlations_with_level(values)
    alike = np.median(follows) > _ALIKE and len(values) >= 2 * _TELLING_ROWS
    unrelated = alike & (follows < _UNRELATED)
    # Samples are mostly numbered, and annotation is not.
    numbered = np.array([any(map(str.isdigit, name)) for name in names or [""] * width])
    odd_heading = ~numbered & numbered[_middle(width)].all()
    for side in (range(width), range(width - 1, 0, -1)):
        for place in side[: min(_EDGE, width // 2)]:
            column, leading = _Column(values[:, place]), first and place == 0
            if not whole[place] or column.n_distinct < max(column.count / 2, _FEWEST_ROWS):
                break
            if alike and follows[place] > _ALIKE and not column.is_counter():
                break
            size, usual = np.median(abs(column.values)), np.median(np.delete(scales, place))
            telling, apart = column.count >= _TELLING_ROWS, unrelated[place] and column.values.all()
            unlike = among_fractions or column.is_counter() or size > _FAR * usual > 0
            keyed = (
                leading and column.distinct and (odd_heading[0] or _numbers_rows(column, values))
            )
            if keyed or (unlike and (telling or leading)) or (apart and odd_heading[place]):
                (guess.identifiers if leading else guess.annotation).append(place)
            elif apart or (leading and telling and column.distinct and size > 10 * usual):
                guess.doubtful.append(place)
            else:
                break
    return guess


def _middle(width: int) -> slice:
    """The columns that are samples, whatever stands at the sides."""
    return slice(min(_EDGE, width // 2), width - 1)


def _correlations_with_level(values: Array) -> Array:
    """How closely each column follows the variables' levels, which samples of genes share."""
    logs = np.arcsinh(np.nan_to_num(values))
    logs -= logs.mean(axis=0)
    level = logs[:, _middle(values.shape[1])].mean(axis=1)
    return np.nan_to_num(level @ logs / np.linalg.norm(logs, axis=0) / np.linalg.norm(level))


def _numbers_rows(column: _Column, values: Array) -> bool:
    """Whether the first column of a table of counts, which has no ties, is too regular."""
    others = [_Column(own) for own in values.T[1 : _EDGE + 1]]
    # A table that is sorted by its first sample rises in the others too.
    rising = column.rises and all(np.mean(other.steps > 0) < 0.7 for other in others)
    tied = all(other.count - other.n_distinct >= 3 * _CHANCE_TIES for other in others)
    return column.is_too_distinct() or (rising and column.count >= _TELLING_ROWS) or tied
