"""A batch of columns, each solved exactly on a working set of constraints and variables.

Working sets are the rows of a CSR matrix with 2p columns: the constraints, then the variables. An
entry is the sign of a tight constraint or a nonzero variable, or else `CANDIDATE`.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ooc_precision.linalg.lanes import prefetch
from ooc_precision.runtime.arrays import Array, offsets, spans
from ooc_precision.runtime.jit import bare_kernel
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.clime import simplex
from ooc_precision.solvers.clime.problem import Problem, row_of_each
from ooc_precision.solvers.clime.tableau import workspace_for

CANDIDATE = np.int8(2)
_TASKS_PER_THREAD, _LEAST_EFFORT = 24, 1e6  # The least takes a few milliseconds.
# This much off its own cost puts a variable before its duplicates.
_OWN_DISCOUNT = 1e-9


class Solved(NamedTuple):
    """Each matrix has a row for each of `columns`."""

    columns: Array
    alpha: Array
    theta: sp.csr_array
    dual: sp.csr_array
    #: Where alpha was raised, a dual ray that shows why.
    rays: sp.csr_array
    #: The working sets with their new signs.
    working: sp.csr_array
    #: For each entry of `working` that is a candidate, the share of its bound that it takes up.
    tightness: Array
    #: False where the pivots were cut short.
    finished: Array
    work: float


def as_candidates(pattern: sp.csr_array) -> sp.csr_array:
    """Working sets in which each variable of a row is a candidate, and so is its constraint."""
    return sp.csr_array(sp.hstack([pattern != 0] * 2, format="csr") * CANDIDATE)


def with_candidates(working: sp.csr_array, more: sp.csr_array) -> sp.csr_array:
    """Add the members of `more` that are missing."""
    return sp.csr_array(working + ((more != 0) > (working != 0)) * CANDIDATE)


def shapes(working: sp.csr_array) -> tuple[Array, Array]:
    """The numbers of constraints and of variables in each set."""
    count, is_constraint = working.shape[0], working.indices < working.shape[1] // 2
    constraints = np.bincount(row_of_each(working)[is_constraint], minlength=count)
    return constraints, np.diff(working.indptr) - constraints


def solve_on_sets(
    problem: Problem,
    working: sp.csr_array,
    columns: Array,
    alpha: Array,
    matrix: Array | None,
    run: Run,
) -> Solved:
    """Row k of `working` belongs to columns[k]. `matrix` is all of S, if that is held."""
    working.sort_indices()
    p, count, owners = problem.size, len(columns), row_of_each(working)
    members, is_variable = (working.indices % p).astype(np.int32), working.indices >= p
    starts, (heights, widths) = working.indptr.astype(np.int64), shapes(working)
    is_own, units = members == columns[owners], problem.std[columns[owners]] / problem.std[members]
    costs = problem.weights(columns[owners], members) - _OWN_DISCOUNT * is_own
    centres = 1.0 * (is_own & ~is_variable)
    radii = units * np.where(is_variable, costs, alpha[owners])
    signs = np.where(working.data == CANDIDATE, 0.0, working.data)
    block_starts = offsets(heights * widths)
    if matrix is None:
        pairs = np.empty((2, block_starts[-1]), np.int32)
        _list_pairs(members, starts, heights, pairs)
        entries = problem.covariance.entries(pairs[0], pairs[1], run)
        del pairs

    def task(part: slice) -> tuple[Array, ...]:
        own = slice(starts[part.start], starts[part.stop])
        corners = block_starts[part.start : part.stop + 1]
        if matrix is None:
            blocks = entries[corners[0] : corners[-1]]
        else:
            blocks = np.empty(corners[-1] - corners[0])
        own_starts = starts[part.start : part.stop + 1] - own.start
        source = np.empty((0, 0)) if matrix is None else matrix
        _correlations(members[own], own_starts, heights[part], source, problem.std, blocks)
        programs = simplex.Programs(
            own_starts,
            heights[part],
            blocks,
            corners - corners[0],
            centres[own],
            units[own],
            radii[own].copy(),
            signs[own].copy(),
            alpha[part].copy(),
            values=np.zeros(own.stop - own.start),
            rays=np.zeros(own.stop - own.start),
            solved=np.zeros(len(corners) - 1, bool),
        )
        work = _pivot_through(programs, run)
        return programs.signs, programs.values, programs.rays, programs.alpha, programs.solved, work

    efforts, workers = heights * widths * np.sqrt(widths), run.threads * problem.processes
    n_tasks = workers * int(
        np.clip(efforts.sum() / (workers * _LEAST_EFFORT), 1, _TASKS_PER_THREAD)
    )
    parts = spans(count, -(-count // n_tasks))
    costliness = np.add.reduceat(efforts, [part.start for part in parts])
    results = zip(*run.distribute(task, parts, costliness), strict=True)
    signs, values, rays, alpha, finished, work = map(np.concatenate, results)
    factors = 1 / (problem.std[columns[owners]] * problem.std[members])

    def vectors(entries: Array, kept: Array) -> sp.csr_array:
        kept = kept & (entries != 0)
        indptr = offsets(np.bincount(owners[kept], minlength=count))
        return sp.csr_array(((entries * factors)[kept], members[kept], indptr), (count, p))

    marks = np.where(signs == 0, CANDIDATE, signs).astype(np.int8)
    return Solved(
        columns,
        alpha,
        theta=vectors(values, (signs != 0) & is_variable),
        dual=vectors(values, (signs != 0) & ~is_variable),
        rays=vectors(rays, ~is_variable),
        working=sp.csr_array((marks, working.indices, working.indptr), working.shape),
        tightness=values,
        finished=finished,
        work=float(work.sum()),
    )


def _pivot_through(programs: simplex.Programs, run: Run) -> Array:
    """Solve them all, and return the work of each call."""
    workspace = workspace_for(
        programs.n_constraints, np.diff(programs.starts) - programs.n_constraints
    )
    done, works = 0, []
    while done < len(programs.alpha):
        run.check()
        done, work = simplex.advance(programs, done, workspace)
        works.append(work)
    return np.array(works)


@bare_kernel
def _list_pairs(members: Array, starts: Array, heights: Array, pairs: Array) -> None:
    at = 0
    for c in range(len(heights)):
        for i in members[starts[c] : starts[c] + heights[c]]:
            for k in members[starts[c] + heights[c] : starts[c + 1]]:
                pairs[0, at], pairs[1, at] = i, k
                at += 1


@bare_kernel
def _correlations(
    members: Array, starts: Array, heights: Array, matrix: Array, std: Array, blocks: Array
) -> None:
    """Standardise the blocks, after taking them from `matrix` unless that is empty."""
    at, p = 0, len(std)
    for c in range(len(heights)):
        constraints = members[starts[c] : starts[c] + heights[c]]
        variables = members[starts[c] + heights[c] : starts[c + 1]]
        for a, i in enumerate(constraints):
            row, at = blocks[at : at + len(variables)], at + len(variables)
            if len(matrix):
                source, ahead = (
                    matrix[i],
                    np.int64(constraints[min(a + 1, len(constraints) - 1)]) * p,
                )
                for b, k in enumerate(variables):
                    prefetch(matrix, ahead + k)
                    row[b] = source[np.uint32(k)]
            for b, k in enumerate(variables):
                row[b] = 1.0 if i == k else row[b] / (std[i] * std[np.uint32(k)])
