"""Coordinate descent on a working set, with momentum that restarts when it overshoots."""

import functools
from typing import Any, NamedTuple

import numpy as np

from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.jit import bare_kernel
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.concord import face
from ooc_precision.solvers.concord.neighbourhoods import Neighbourhoods
from ooc_precision.solvers.concord.problem import Entries, Problem

_MOST_SWEEPS = 2000
# Weakly coupled problems are solved in this many sweeps, and momentum only disturbs them.
_PLAIN_SWEEPS = 4
# A coordinate this far inside the tolerance is not worth its update.
_NEGLIGIBLE = 0.1
# Entries of the blocks for each thread, below which waking it costs more than it saves.
_WORK_PER_THREAD = 400_000
# A Newton step is taken once the sweeps since the last have cost as much as it will.
_SWEEPS_BEFORE_NEWTON = 25
_SWEEP_OVERHEAD = 30_000
_MOST_HALVINGS = 20


class _Terms(NamedTuple):
    variances: Array
    penalties: Array
    ridge: float


class _Point(NamedTuple):
    """Ω at the pairs of the pattern, and ΩS at its slots."""

    values: Array
    product: Array


def descend(
    problem: Problem, neighbourhoods: Neighbourhoods, start: Entries, tol: float, run: Run
) -> Entries:
    """Minimise over the entries of `start`, until no violation there exceeds `tol`."""
    layout, rounds = neighbourhoods.layout, _rounds(neighbourhoods, run)
    terms = _Terms(problem.covariance.diagonal, problem.penalties(start.keys), problem.ridge)
    previous = current = _Point(start.values.copy(), multiply(neighbourhoods, start.values)[1])
    streak = spent = 0
    work = _SWEEP_OVERHEAD + int((np.diff(neighbourhoods.pattern.indptr) ** 2).sum())
    for sweep in range(_MOST_SWEEPS):
        if run.stopping():
            break
        if (spent := spent + 1) % _SWEEPS_BEFORE_NEWTON == 0 and (
            spent * work > face.cost(int(np.count_nonzero(current.values)), run)
        ):
            current, streak, spent = _newton(neighbourhoods, terms, current, run), 0, 0
        trial = _Point(*map(np.copy, current)) if sweep >= _PLAIN_SWEEPS else current
        if streak:
            for ahead, behind in zip(trial, previous, strict=True):
                ahead += streak / (streak + 3) * (ahead - behind)
        update = functools.partial(_sweep, layout, terms, *trial, _NEGLIGIBLE * tol)
        for tiles in rounds:
            run.map(update, tiles)
        if streak and not _change(layout, terms, current, trial) < 0:
            streak = 0
            continue
        previous, current = current, trial
        streak += sweep >= _PLAIN_SWEEPS
        if _optimal(layout, terms, *current, tol):
            break
    return Entries(start.keys, current.values)


def multiply(neighbourhoods: Neighbourhoods, values: Array) -> tuple[Array, Array]:
    """M and MS at the slots of the pattern, for the symmetric M with these values at its pairs."""
    pattern = neighbourhoods.pattern
    by_slot, product = np.empty((2, len(pattern.indices)))
    by_slot[pattern.upper] = by_slot[pattern.lower] = values
    _multiply(neighbourhoods.layout, by_slot, product)
    return by_slot, product


def _newton(neighbourhoods: Neighbourhoods, terms: _Terms, current: _Point, run: Run) -> _Point:
    """Go toward Newton's target as far as lowers the objective."""
    pattern = neighbourhoods.pattern
    target = face.newton_target(neighbourhoods, terms.ridge, terms.penalties, *current, run)
    if target is None:
        return current
    for _ in range(_MOST_HALVINGS):
        if (target[pattern.rows == pattern.columns] > 0).all():
            trial = _Point(target, multiply(neighbourhoods, target)[1])
            if _change(neighbourhoods.layout, terms, current, trial) < 0:
                return trial
        target = (target + current.values) / 2
    return current


def _rounds(neighbourhoods: Neighbourhoods, run: Run) -> list[list[Array]]:
    """The pairs in tiles. Those of one round share no variable, so threads need no locks."""
    pattern = neighbourhoods.pattern
    work = np.cumsum(np.diff(pattern.indptr) ** 2)
    groups = 2 * min(run.free_threads, int(work[-1]) // _WORK_PER_THREAD)
    if groups < 4:
        return [[np.arange(len(pattern.rows))]]
    group = (work - 1) * groups // work[-1]
    first, second = group[pattern.rows], group[pattern.columns]
    tiles = np.where(first == second, 0, 1 + (first + second) % groups) * groups + first
    order = np.argsort(tiles.astype(np.min_scalar_type(groups * (groups + 1))), kind="stable")
    members = np.split(order, np.cumsum(np.bincount(tiles))[:-1])
    return [
        [tile for tile in members[start : start + groups] if len(tile)]
        for start in range(0, len(members), groups)
    ]


@bare_kernel
def _add_row(layout: Any, i: int, slot: int, weight: float, product: Array) -> None:
    """Add what `weight` at a slot of Ω's row i adds to that row of ΩS."""
    indptr, indices, block = layout.pattern.indptr, layout.pattern.indices, layout.blocks.values
    first, size = np.uint64(indptr[i]), np.uint64(indptr[i + 1] - indptr[i])
    if layout.blocks.whole:
        line = np.uint64(indices[slot] * (len(indptr) - 1))
        for b in range(size):
            product[first + b] += weight * block[line + np.uint64(indices[first + b])]
    else:
        line = np.uint64(layout.blocks.starts[i]) + (np.uint64(slot) - first) * size
        for b in range(size):
            product[first + b] += weight * block[line + b]


@bare_kernel
def _multiply(layout: Any, by_slot: Array, product: Array) -> None:
    """ΩS on the pattern."""
    indptr = layout.pattern.indptr
    product[:] = 0.0
    for i in range(len(indptr) - 1):
        for slot in range(indptr[i], indptr[i + 1]):
            if by_slot[slot] != 0:
                _add_row(layout, i, slot, by_slot[slot], product)


@bare_kernel
def _sweep(
    layout: Any, terms: Any, values: Array, product: Array, negligible: float, order: Array
) -> None:
    """Minimise over each of the pairs in turn."""
    pattern = layout.pattern
    rows, columns, upper, lower = pattern.rows, pattern.columns, pattern.upper, pattern.lower
    variances, penalties, ridge = terms
    for k in order:
        i, j, value = np.int64(rows[k]), np.int64(columns[k]), values[k]
        curvature = (variances[i] + variances[j]) / 2 + ridge
        pull = (curvature - ridge) * value - (product[upper[k]] + product[lower[k]]) / 2
        if i == j:
            root = np.sqrt(pull * pull + 4 * curvature)
            best = (pull + root) / (2 * curvature) if pull > 0 else 2 / (root - pull)
            step = abs(best - value) * (curvature + 1 / (best * value)) if value > 0 else np.inf
        else:
            best = np.copysign(max(abs(pull) - penalties[k], 0.0), pull) / curvature
            step = abs(best - value) * curvature
        if step > negligible or (value != 0 and best * value <= 0):
            values[k] = best
            _add_row(layout, i, upper[k], best - value, product)
            if i != j:
                _add_row(layout, j, lower[k], best - value, product)


@bare_kernel
def _optimal(layout: Any, terms: Any, values: Array, product: Array, tol: float) -> bool:
    pattern = layout.pattern
    rows, columns, upper, lower = pattern.rows, pattern.columns, pattern.upper, pattern.lower
    penalties, ridge = terms.penalties, terms.ridge
    for k in range(len(rows)):
        value = values[k]
        slope = (product[upper[k]] + product[lower[k]]) / 2 + ridge * value
        slope += -1 / value if rows[k] == columns[k] else np.sign(value) * penalties[k]
        if abs(slope) > tol + (value == 0) * penalties[k]:
            return False
    return True


@bare_kernel
def _change(layout: Any, terms: Any, old: Any, new: Any) -> float:
    """The change in the objective, from differences, so that a small one is not lost."""
    pattern = layout.pattern
    rows, columns, upper, lower = pattern.rows, pattern.columns, pattern.upper, pattern.lower
    penalties, ridge = terms.penalties, terms.ridge
    total = 0.0
    for k in range(len(rows)):
        before, after, a, b = old.values[k], new.values[k], upper[k], lower[k]
        if before != after:
            slope = (old.product[a] + old.product[b] + new.product[a] + new.product[b]) / 4
            smooth = (after - before) * (slope + ridge * (after + before) / 2)
            if rows[k] == columns[k]:
                total += smooth - np.log1p((after - before) / before)
            else:
                total += 2 * (smooth + penalties[k] * (abs(after) - abs(before)))
    return total
