"""The connected components of |S_ij| > λ_ij, which are those of the solution."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ooc_precision.covariance.base import Covariance
from ooc_precision.covariance.pairs import PairList, Pairs
from ooc_precision.data.panel import as_indices
from ooc_precision.linalg.pattern import Pattern
from ooc_precision.runtime.arrays import Array, offsets
from ooc_precision.runtime.jit import bare_kernel
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.glasso.problem import Candidates, Problem
from ooc_precision.solvers.glasso.shape import coupling
from ooc_precision.solvers.solution import Penalty

# The screen goes this share below alpha. A wider margin holds more pairs throughout; a narrower
# one has the certificate fetch more entries of S.
_MARGIN = 1 / 80


def screen_level(alpha: float) -> float:
    return alpha * (1 - _MARGIN)


class Screened:
    """The pairs that the screen kept, and those with a penalty of their own."""

    def __init__(
        self, covariance: Covariance, penalty: Penalty, penalize_diagonal: bool, run: Run
    ) -> None:
        self.covariance = covariance
        self.size, self.alpha = covariance.n_variables, penalty.alpha
        bounded = bool(np.isfinite(self.alpha))
        on_diagonal = self.alpha if penalize_diagonal and bounded else 0.0
        self.std = np.sqrt(covariance.diagonal + on_diagonal)
        listed = penalty.exceptions
        self._listed = listed.where(np.argsort(self._keys(listed.rows, listed.columns)))
        self._listed_keys = self._keys(*self._listed[:2])
        self._listed_s = covariance.entries(*self._listed[:2], run) if listed.size else np.empty(0)
        screens = bounded and self.size > 1
        self._kept = covariance.screen(screen_level(self.alpha), run) if screens else PairList(run)

    def penalties(self, rows: Array, columns: Array) -> Array:
        """λ on the scale of S, for pairs with row < column."""
        out = np.full(len(rows), self.alpha)
        places, found = self._find(rows, columns)
        out[found] = self._listed.values[places[found]]
        return out

    def chunks(self) -> Iterator[Pairs]:
        """The pairs with the default penalty, and their S."""
        for chunk in self._kept.chunks():
            if self._listed.size:
                chunk = chunk.where(~self._find(chunk.rows, chunk.columns)[1])
            yield Pairs(as_indices(chunk.rows), as_indices(chunk.columns), chunk.values)

    def listed(self) -> tuple[Pairs, Array]:
        """The other pairs, in ascending order, with their S; and their λ."""
        rows, columns, penalties = self._listed
        return Pairs(as_indices(rows), as_indices(columns), self._listed_s), penalties

    def move_to_disk(self) -> None:
        self._kept.spill()

    def _keys(self, rows: Array, columns: Array) -> Array:
        return rows.astype(np.int64) * self.size + columns

    def _find(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        if not self._listed.size:
            return np.zeros(len(rows), int), np.zeros(len(rows), bool)
        wanted = self._keys(rows, columns)
        places = np.minimum(np.searchsorted(self._listed_keys, wanted), self._listed.size - 1)
        return places, self._listed_keys[places] == wanted


class Components(NamedTuple):
    #: For each variable: its component; its pairs, and their sum of |S| - λ where that is positive.
    labels: Array
    degrees: Array
    strengths: Array
    #: For each component: its variables, and the `coupling` of its edges.
    sizes: Array
    couplings: Array


def find_components(screened: Screened, alpha: float) -> Components:
    """At the screen's alpha, or at a larger one."""
    p, std = screened.size, screened.std
    roots, degrees, strengths = np.arange(p), np.zeros(p, np.int64), np.zeros(p)
    for pairs in screened.chunks():
        pairs = pairs if alpha == screened.alpha else pairs.where(abs(pairs.values) > alpha)
        _join(*pairs[:2], abs(pairs.values) - alpha, std, roots, degrees, strengths)
    pairs, penalties = screened.listed()
    _join(*pairs[:2], abs(pairs.values) - penalties, std, roots, degrees, strengths)
    while not np.array_equal(above := roots[roots], roots):
        roots = above
    labels = (np.cumsum(roots == np.arange(p)) - 1)[roots]
    return Components(labels, degrees, strengths, np.bincount(labels), coupling(strengths, labels))


def problems_of(screened: Screened, groups: list[Array]) -> list[Problem]:
    """A problem for each ascending set of variables, with only the listed pairs on its pattern."""
    sizes, members = np.array([len(group) for group in groups]), np.concatenate(groups)
    owner, place = np.full((2, screened.size), -1, np.int32)
    owner[members], place[members] = np.repeat(np.arange(len(groups)), sizes), range(len(members))
    firsts, alpha, std = offsets(sizes), screened.alpha, screened.std

    def by_rows(chunks: Callable[[], Iterable[Pairs]]) -> Candidates:
        cursor = np.zeros(len(members), np.int64)
        for pairs in chunks():
            _deal(*pairs, owner, place, std, cursor, np.empty(0, np.int32), np.empty(0))
        starts = offsets(cursor)
        cursor, columns, values = (
            starts[:-1].copy(),
            np.empty(starts[-1], np.int32),
            np.empty(starts[-1]),
        )
        for pairs in chunks():
            _deal(*pairs, owner, place, std, cursor, columns, values)
        narrow = starts.astype(np.int32) if starts[-1] < 2**31 else starts
        table = sp.csr_array((values, columns, narrow), (len(members),) * 2)
        table.sort_indices()
        return Candidates(starts, as_indices(table.indices), table.data)

    def part(table: Candidates, k: int) -> Candidates:
        starts = table.starts[firsts[k] : firsts[k + 1] + 1]
        pairs = slice(starts[0], starts[-1])
        table.columns[pairs] -= firsts[k]
        return Candidates(starts - starts[0], table.columns[pairs], table.s[pairs])

    listed, penalties = screened.listed()
    tables = by_rows(screened.chunks), by_rows(lambda: [listed])
    penalty_table, problems = by_rows(lambda: [listed._replace(values=penalties)]), []
    for k, group in enumerate(groups):
        (known, own), p = (part(table, k) for table in tables), len(group)
        pattern = Pattern(p, own.all_rows(), own.columns)
        s, penalty = np.append(np.ones(p), own.s), np.append(np.zeros(p), part(penalty_table, k).s)
        source = known, screened.covariance, group
        problems.append(Problem(pattern, s, penalty, std[group], alpha, alpha * _MARGIN, *source))
    return problems


@bare_kernel
def _join(
    rows: Array,
    columns: Array,
    excesses: Array,
    std: Array,
    roots: Array,
    degrees: Array,
    strengths: Array,
) -> None:
    """Count pairs, and join the trees of those with an excess. A root is its tree's least."""
    for pair in range(len(rows)):
        i, j = np.int64(rows[pair]), np.int64(columns[pair])
        degrees[i] += 1
        degrees[j] += 1
        if excesses[pair] > 0:
            strength = excesses[pair] / (std[i] * std[j])
            strengths[i] += strength
            strengths[j] += strength
            while roots[i] != roots[j]:
                if roots[i] < roots[j]:
                    i, j = j, i
                roots[i], i = roots[j], roots[i]


@bare_kernel
def _deal(
    rows: Array,
    columns: Array,
    values: Array,
    owner: Array,
    place: Array,
    std: Array,
    cursor: Array,
    out_columns: Array,
    out_values: Array,
) -> None:
    """Put the pairs that lie within one group in their rows; or count them, if there is no room."""
    for pair in range(len(rows)):
        i, j = rows[pair], columns[pair]
        if owner[i] == owner[j] and owner[i] >= 0:
            if len(out_columns):
                out_columns[cursor[place[i]]] = place[j]
                out_values[cursor[place[i]]] = values[pair] / (std[i] * std[j])
            cursor[place[i]] += 1
