"""The alpha that gives a wanted number of edges."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from ooc_precision.data.source import Source, listing
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import InputError
from ooc_precision.selection.grid import rounded
from ooc_precision.selection.path import Choice, Criterion, Path, PathPoint, Verdict
from ooc_precision.selection.problem import Problem, edges_of

TOLERANCE = 0.05
_MOST_FITS, _MOST_STEPS = 30, 100
_TIED = 1e-9  # relative difference of magnitudes
_BELOW_TIE = 0.96  # The farthest that alpha goes below a tie is halfway to this share of it.
_SCREENED_PER_EDGE = 8  # Pairs above alpha for each edge, on strongly correlated real data.
_MOST_GROWTH = 8  # of the pairs above alpha, from one fit to the next
_FIRST_SLOPE = 0.8  # of log edges against log pairs
_LEAST_ALPHA = 1e-4  # of the largest


class _Nearest(Criterion):
    def __init__(self, wanted: int) -> None:
        self._wanted = wanted

    def miss(self, point: PathPoint) -> float:
        return math.inf if point.n_edges is None else abs(point.n_edges - self._wanted)

    def accepts(self, point: PathPoint) -> bool:
        return self.miss(point) <= TOLERANCE * self._wanted

    def prefers(self, point: PathPoint, best: PathPoint) -> bool:
        """An empty graph is the last resort, however near."""
        return (not point.n_edges, self.miss(point)) < (not best.n_edges, self.miss(best))

    def verdict(self, points: Sequence[PathPoint], best: PathPoint) -> Verdict:
        found = f"alpha {best.alpha:g}, with {best.n_edges:,}"
        fits = f"{len(points)} fit{'s' * (len(points) > 1)}"
        if self.accepts(best):
            return Verdict(f"Chose {found} edges for the {self._wanted:,} wanted, in {fits}.")
        return Verdict(
            caution=f"No alpha was found that gives within {TOLERANCE:.0%} of {self._wanted:,} "
            f"edges. The nearest of {fits} is {found}."
        )


class _Ranks:
    """A scale on which the log of the number of edges is nearly a straight line.

    Position x stands for the alpha that e^x pairs of S exceed. Beyond the weaker half of all
    pairs, alpha goes on falling as e^-x.
    """

    def __init__(self, problem: Problem, wanted: int) -> None:
        self._problem = problem
        self._listed = problem.method.listed_only
        self._magnitudes = problem.listed_magnitudes() if self._listed else np.empty(0)
        self._complete = self._listed
        self._screen_for(_SCREENED_PER_EDGE * wanted)

    def _screen_for(self, rank: float) -> None:
        screen = self._problem.screen
        while not self._complete and len(self._magnitudes) <= rank:
            level = screen.estimate(1.5 * rank)
            screen.expect(level)
            self._magnitudes, self._complete = screen.magnitudes(level), level == 0
            rank = rank if len(self._magnitudes) > rank else 2 * rank

    def is_exhausted(self, position: float) -> bool:
        """Whether going further out on this scale changes alpha no more."""
        return not 0 < position < math.log(max(self._problem.screen.n_pairs, 1) / _LEAST_ALPHA)

    def alpha(self, position: float) -> float:
        rank = math.exp(position)
        self._screen_for(rank + 1)
        sizes = self._magnitudes[: np.count_nonzero(self._magnitudes)]
        if not len(sizes):
            return self._problem.entry_alpha(self._problem.variance)
        last = (len(sizes) + 1) // 2 if self._complete else len(sizes)
        # Rank k lies halfway between the k-th magnitude and the next.
        place = min(rank, last) - 0.5
        below = max(math.floor(place), 0)
        level = float(np.interp(place - below, [0, 1], sizes[[below, min(below + 1, last - 1)]]))
        if rank <= last:
            level = _clear_of_ties(level, place, sizes)
        level *= max(last / rank, _LEAST_ALPHA) if rank > last else 1 + max(-place, 0)
        return self._problem.entry_alpha(level)


def _clear_of_ties(level: float, place: float, falling: Array) -> float:
    """Many pairs enter at once where they tie, and just below that their edges weigh nothing."""
    tied = np.flatnonzero(abs(falling - level) <= _TIED * level)
    if len(tied) < 2:
        return level
    first, stop = tied[0], tied[-1] + 1
    if first and place - first < stop - place:
        return float(level + falling[first - 1]) / 2
    return float(level + max(falling[stop:].max(initial=0.0), _BELOW_TIE * level)) / 2


def find_edge_count(problem: Problem, wanted: int) -> Choice:
    """Secant steps, which start among the sparse graphs because those are cheap."""
    if wanted > problem.screen.n_pairs:
        raise InputError(
            f"{wanted:,} edges are wanted, and the {problem.covariance.n_variables:,} variables "
            f"that vary have {problem.screen.n_pairs:,} pairs. Ask for fewer."
        )
    criterion, ranks = _Nearest(wanted), _Ranks(problem, wanted)
    path, position, tried = Path(problem, criterion), math.log(wanted), []
    sparse, dense = -math.inf, math.inf
    with problem.run.phase("Finding alpha", unit="fits") as phase:
        visited: dict[float, PathPoint] = {}
        for _ in range(_MOST_STEPS):
            if len(path.points) == _MOST_FITS or dense - sparse < _TIED:
                break
            exact, seen = ranks.alpha(position), {point.alpha: point for point in path.points}
            alpha = rounded(exact, 6 if rounded(exact) in seen else 4)
            # All positions within a tie stand for one of two penalties.
            if (point := visited.get(exact) or seen.get(alpha)) is None:
                point = visited[exact] = path.visit(alpha)
                phase.advance(status=f"alpha {alpha:g}, {point.n_edges or 0:,} edges")
            elif ranks.is_exhausted(position):
                break
            if criterion.accepts(point) or problem.run.stopping():
                break
            if point.n_edges is None and sum(p.n_edges is None for p in path.points) == 3:
                break
            if point.n_edges is None or point.n_edges > wanted:
                dense = position
            else:
                sparse = position
            if point.n_edges is not None:
                tried.append((position, math.log(max(point.n_edges, 0.5) / wanted)))
            position = _next_position(tried, sparse, dense)
    choice = path.result()
    if problem.run.stop_reason and path.best and not criterion.accepts(path.best):
        return choice._replace(solution=dataclasses.replace(choice.solution, unfinished="search"))
    return choice


def _next_position(tried: list[tuple[float, float]], sparse: float, dense: float) -> float:
    reach = math.log(_MOST_GROWTH)
    if tried:
        (x, miss), slope = tried[-1], _FIRST_SLOPE
        if len(tried) > 1:
            slope = max((miss - tried[-2][1]) / (x - tried[-2][0]), 1e-3)
        guess = x + float(np.clip(-miss / slope, -reach, reach))
        if sparse < guess < dense:
            return guess
    if math.isfinite(sparse) and math.isfinite(dense):
        return (sparse + dense) / 2
    return dense - reach if math.isfinite(dense) else sparse + reach


def duplicate_notes(problem: Problem, precision: sp.csr_array, source: Source) -> list[str]:
    """Duplicates are joined first, so they use up the edges that were asked for."""
    edges, kept = edges_of(precision), np.flatnonzero(problem.prepared.scale)
    if not (count := int((twins := problem.between_duplicates(edges)).sum())):
        return []
    ends = zip(kept[edges.source[twins]], kept[edges.target[twins]], strict=True)
    pairs = (" = ".join(source.describe_variable(int(end)) for end in pair) for pair in ends)
    return [
        f"{count:,} of the {len(twins):,} edges only join duplicated variables: "
        f"{listing(pairs, count)}. Keep one of each, or leave out those that are nearly always 0."
    ]
