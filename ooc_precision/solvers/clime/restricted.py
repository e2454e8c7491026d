"""A batch of columns, each solved exactly with its variables and constraints on a working set."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ooc_precision.covariance.pairs import Pairs, join
from ooc_precision.runtime.arrays import Array, offsets, spans
from ooc_precision.runtime.jit import kernel
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.clime import simplex
from ooc_precision.solvers.clime.problem import Problem
from ooc_precision.solvers.clime.simplex import Basis, Programs

_TASKS_PER_THREAD = 12
_FIRST_CAPACITY = 64
_OUTPUT_ENTRIES = 2**15


class Solved(NamedTuple):
    """Each matrix has a row for each of `columns`."""

    columns: Array
    alpha: Array
    theta: sp.csr_array
    dual: sp.csr_array
    #: Where alpha was raised, a dual ray that shows why.
    rays: sp.csr_array
    work: float


def whole_correlation(problem: Problem, run: Run) -> Array:
    everything = np.arange(problem.size)
    matrix = np.ascontiguousarray(problem.covariance.block(everything, everything, run))
    matrix /= problem.std
    matrix /= problem.std[:, None]
    return matrix


def solve_on_all(
    problem: Problem, correlation: Array, columns: Array, alpha: Array, run: Run
) -> Solved:
    """The working set of every column is every variable."""
    members = np.arange(problem.size, dtype=np.int32)

    def layout(part: slice) -> tuple[Array, ...]:
        zeros = np.zeros(part.stop - part.start, np.int64)
        return zeros + problem.size, members, zeros, correlation.reshape(-1), zeros

    return _solve(problem, columns, alpha, layout, run)


def solve_on_sets(
    problem: Problem, working: sp.csr_array, columns: Array, alpha: Array, run: Run
) -> Solved:
    """Row k of `working` is the set of columns[k], which it must contain."""
    working.sort_indices()
    members, starts = working.indices.astype(np.int32), working.indptr.astype(np.int64)
    sizes = np.diff(starts)
    pair_starts = offsets(sizes * (sizes - 1) // 2)
    pairs = np.empty((2, pair_starts[-1]), np.int32)
    _list_pairs(members, starts, pairs)
    entries = problem.covariance.entries(pairs[0], pairs[1], run)
    del pairs

    def layout(part: slice) -> tuple[Array, ...]:
        matrix_starts = offsets(sizes[part] ** 2)
        matrices = np.empty(matrix_starts[-1])
        own_starts = starts[part.start : part.stop + 1]
        _unpack(members, own_starts, entries[pair_starts[part.start] :], problem.std, matrices)
        return sizes[part], members, starts[part], matrices, matrix_starts

    return _solve(problem, columns, alpha, layout, run)


def _solve(
    problem: Problem,
    columns: Array,
    alpha: Array,
    layout: Callable[[slice], tuple[Array, ...]],
    run: Run,
) -> Solved:
    count, extra = len(columns), problem.surcharge
    surcharge = (extra.data, extra.indices.astype(np.int32), extra.indptr.astype(np.int64))

    def task(part: slice) -> tuple[Pairs, Array, float]:
        sizes, members, member_starts, matrices, matrix_starts = layout(part)
        programs = Programs(
            columns[part].astype(np.int32),
            *(sizes, members, member_starts, matrices, matrix_starts),
            *(alpha[part].copy(), problem.std, surcharge),
        )
        entries, work = _pivot_through(programs, count, run)
        return entries.shifted(part.start, 0), programs.alpha, work

    parts = spans(count, -(-count // (_TASKS_PER_THREAD * run.threads * problem.processes)))
    pieces, alphas, work = zip(*run.distribute(task, parts), strict=True)
    rows, variables, values = join(pieces)
    stacked = sp.csr_array((values, (rows, variables)), (3 * count, problem.size))
    stacked.eliminate_zeros()
    theta, dual, rays = (stacked[part] for part in spans(3 * count, count))
    return Solved(columns, np.concatenate(alphas), theta, dual, rays, sum(work))


def _pivot_through(programs: Programs, stride: int, run: Run) -> tuple[Pairs, float]:
    """The entries of all vectors; program c's vector of a kind is row kind × stride + c."""
    longest = int(programs.sizes.max())
    basis, pieces, work = _new_basis(min(_FIRST_CAPACITY, longest + 1), longest), [], 0.0
    room = _OUTPUT_ENTRIES + 2 * longest
    labels, values = np.empty((3, room), np.int32), np.empty(room)
    while basis.counts[simplex.PROGRAM] < len(programs.columns):
        run.check()
        if basis.counts[simplex.SIZE] == len(basis.rows):
            basis = _enlarged(basis)
        work += simplex.advance(programs, basis, labels, values)
        written, basis.counts[simplex.WRITTEN] = basis.counts[simplex.WRITTEN], 0
        kinds, owners, variables = labels[:, :written]
        pieces.append(Pairs(kinds * stride + owners, variables.copy(), values[:written].copy()))
    return join(pieces), work


def _new_basis(capacity: int, members: int) -> Basis:
    return Basis(
        np.zeros(5, np.int64),
        np.zeros(2),
        np.zeros((capacity, capacity)),
        *np.zeros((2, capacity), np.int64),
        *np.zeros((5, capacity)),
        *np.zeros((5, members + 1)),
    )


def _enlarged(basis: Basis) -> Basis:
    members = len(basis.costs) - 1
    larger = _new_basis(min(len(basis.rows) * 3 // 2, members) + 1, members)
    for old, new in zip(basis, larger, strict=True):
        new[tuple(map(slice, old.shape))] = old
    return larger


@kernel
def _list_pairs(members: Array, starts: Array, pairs: Array) -> None:
    at = 0
    for c in range(len(starts) - 1):
        for a in range(starts[c], starts[c + 1]):
            for b in range(starts[c], a):
                pairs[0, at], pairs[1, at] = members[a], members[b]
                at += 1


@kernel
def _unpack(members: Array, starts: Array, entries: Array, std: Array, out: Array) -> None:
    """Lay the correlation matrices end to end, from the entries of S that `_list_pairs` names."""
    at = corner = 0
    for c in range(len(starts) - 1):
        first, m = starts[c], starts[c + 1] - starts[c]
        for a in range(m):
            out[corner + a * m + a] = 1.0
            for b in range(a):
                value = entries[at] / (std[members[first + a]] * std[members[first + b]])
                out[corner + a * m + b] = out[corner + b * m + a] = value
                at += 1
        corner += m * m
