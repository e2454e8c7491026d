"""The exact solver: solve each column on a working set, certify it, and add the violators."""

import numpy as np
import scipy.sparse as sp

from ooc_precision.covariance.pairs import PAIR_BYTES
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.jit import bare_kernel
from ooc_precision.runtime.memory import MB
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.clime.certificate import Search, Verdict, certify
from ooc_precision.solvers.clime.columns import BY_SIMPLEX, OPEN, Columns, with_rows
from ooc_precision.solvers.clime.problem import Problem, row_of_each
from ooc_precision.solvers.clime.products import SCREENED_PER_ENTRY, Envelope
from ooc_precision.solvers.clime.restricted import (
    CANDIDATE,
    Solved,
    as_candidates,
    shapes,
    solve_on_sets,
    with_candidates,
)
from ooc_precision.solvers.clime.survey import MOST_SMALL, Survey
from ooc_precision.solvers.strongest import Strongest

# Up to this many variables, S is surveyed at once and nothing is screened.
_MOST_UNSCREENED = MOST_SMALL
# Beyond that, it is surveyed once whole products have cost this share of what that does.
_SURVEY_SHARE = 0.2
_MOSTLY = 0.6  # If this share of the columns tried are crowded, all are taken to be.
_LEAST_CROWD = 64  # For fewer columns, whole products do not repay their pass over the data.
_MEAN_NEIGHBOURS, _MOST_NEIGHBOURS = 4, 8
# A round adds so many constraints, and as many variables, plus a share of the basis. Of the old
# candidates it keeps fewer. Tuned on a smooth scan, where bases have 20 to 200 variables.
_LEAST_QUOTA, _QUOTA_SHARE = 24, 0.3
_LEAST_KEPT, _KEPT_SHARE = 8, 0.2
_KEPT_PER_ROUND = 1  # more candidates with each, so that the rounds cannot go in circles
_CHEAP_SIDE = 80  # A smaller set costs less than the rounds that dropping its members would add.
_FIRST_BATCH, _LEAST_BATCH, _MOST_BATCH = 96, 16, 32_768
# Multiplications by one thread: some seconds, which is all that a stop can lose.
_BATCH_WORK = 2e10
_BYTES_PER_COLUMN, _BYTES_PER_MEMBER = 1500, 200
# For each entry of a working set's block: in the tableau, and to fetch it from disk.
_BYTES_PER_ENTRY, _BYTES_PER_FETCHED = 16, 34
_SLOW_NOTICE = (
    "At this alpha many of CLIME's columns take many rounds. A larger one is much faster."
)


def solve_exactly(problem: Problem, state: Columns, run: Run) -> None:
    """Finish the open columns, in batches of which each takes one round at a time."""
    p, stopping = problem.size, problem.stopping
    if not len(pending := state.unfinished()):
        return
    surveyed = p <= _MOST_UNSCREENED and run.budget.fits(16 * p * p)
    survey = Survey.take(problem, run) if surveyed else Survey.none(problem)
    envelope = _seed(problem, state, survey, run)
    rounds, crowded = np.zeros(p, np.int32), np.full(p, surveyed)
    size, n_whole = _MOST_BATCH if surveyed else _FIRST_BATCH, 0
    with run.phase("Solving", len(pending), "columns") as phase:
        while len(batch := state.unfinished()[:size]):
            mostly = np.count_nonzero(crowded) > _MOSTLY * np.count_nonzero(rounds)
            due = mostly or n_whole > _SURVEY_SHARE * p
            if not surveyed and due and len(batch) > _LEAST_BATCH:
                run.progress.say(_SLOW_NOTICE)
                survey, surveyed, crowded = Survey.take(problem, run), True, crowded | mostly
            batch, working = _affordable(batch, state.working[batch], survey, run)
            solved = solve_on_sets(problem, working, batch, state.alpha[batch], survey.matrix, run)
            bases = np.diff(solved.theta.indptr)
            quotas = _LEAST_QUOTA + (_QUOTA_SHARE * bases).astype(int)
            worthwhile = (
                surveyed or survey.matrix is not None or crowded[batch].sum() >= _LEAST_CROWD
            )
            search = Search(quotas, crowded[batch] & worthwhile, envelope, survey)
            verdict = certify(problem, solved, search, run)
            rounds[batch] += 1
            n_whole += 2 * int(search.crowded.sum())
            crowded[batch] |= verdict.n_listed > p / SCREENED_PER_ENTRY
            done = (solved.finished & ~verdict.violated) | (rounds[batch] >= stopping.max_iter)

            state.record(batch, solved.theta, verdict.residual)
            n_kept = np.maximum(_LEAST_KEPT + _KEPT_SHARE * bases, _CHEAP_SIDE - bases)
            n_kept += _KEPT_PER_ROUND * rounds[batch]
            certified = done & (verdict.residual <= stopping.tol)
            working = _next_sets(solved, verdict, n_kept, certified)
            state.working = with_rows(state.working, batch, working)
            state.alpha[batch] = np.where(verdict.refuted, state.alpha[batch], solved.alpha)
            state.iterations[batch] = np.maximum(state.iterations[batch], rounds[batch])
            state.status[batch[done]] = BY_SIMPLEX
            if run.checkpoint.due():
                state.save()
            phase.advance(int(done.sum()))
            work = solved.work / (problem.processes * run.threads)
            size = _next_size(len(batch), work, int(verdict.n_listed.sum()), run)


def _next_sets(solved: Solved, verdict: Verdict, n_kept: Array, certified: Array) -> sp.csr_array:
    """The basis, the column's own members, the tightest other candidates and the entrants."""
    working, entrants, p = solved.working, verdict.entrants, solved.theta.shape[1]
    owners, starts = row_of_each(working), working.indptr.astype(np.int64)
    stays = (working.data != CANDIDATE) | (working.indices % p == solved.columns[owners])
    groups = np.append(np.column_stack([starts[:-1], starts[:-1] + shapes(working)[0]]), starts[-1])
    _keep_tightest(
        np.where(stays, -1, solved.tightness), groups, (n_kept * ~certified).repeat(2), stays
    )
    marks = (
        working.data * (stays & ~certified[owners]),
        CANDIDATE * ~certified[row_of_each(entrants)],
    )
    old, new = (
        sp.csr_array((data, part.indices, part.indptr), working.shape)
        for data, part in zip(marks, (working, entrants), strict=True)
    )
    return old + new


@bare_kernel
def _keep_tightest(tightness: Array, groups: Array, counts: Array, kept: Array) -> None:
    """Mark about counts[g] more of each group's members."""
    for g in range(len(counts)):
        values = tightness[groups[g] : groups[g + 1]]
        for a in range(len(values) if counts[g] else 0):
            ahead = 0
            for b in range(len(values) if values[a] >= 0 else 0):
                ahead += values[b] > values[a]
            kept[groups[g] + a] |= ahead < counts[g]


def _seed(problem: Problem, state: Columns, survey: Survey, run: Run) -> Envelope | None:
    """Start each working set from the variable's strongest neighbours, where a screen pays."""
    covariance, p, is_open = problem.covariance, problem.size, state.status <= OPEN
    known = np.column_stack([np.arange(p), survey.neighbours])[is_open]
    ends = np.repeat(known[:, 0], known.shape[1]), known.ravel()
    seeds, envelope = sp.csr_array((np.ones(known.size, bool), ends), (p, p)), None
    if not survey.neighbours.size and 4 * np.count_nonzero(state.status == OPEN) >= p > 32:
        magnitudes = covariance.sample_magnitudes(run)
        level = magnitudes[-1 - len(magnitudes) * _MEAN_NEIGHBOURS // p]
        # Rounded, so that a resumed run asks for the screen that was saved.
        threshold = float(f"{level:.3g}") * 1.001
        strong = covariance.screen(threshold, run)
        run.budget.require(30 * _MOST_NEIGHBOURS * p, f"the working sets of {p:,} variables")
        neighbours = Strongest(_MOST_NEIGHBOURS * is_open, p)
        for rows, columns, values in strong.chunks():
            neighbours.offer(rows, columns, abs(values))
            neighbours.offer(columns, rows, abs(values))
        seeds = seeds + neighbours.pattern()
        del neighbours
        if run.budget.fits(12 * PAIR_BYTES * (strong.size + p)):
            envelope = Envelope.of(covariance, strong, threshold)
    state.working = with_candidates(state.working, as_candidates(seeds))
    return envelope


def _affordable(
    batch: Array, working: sp.csr_array, survey: Survey, run: Run
) -> tuple[Array, sp.csr_array]:
    """As many of the batch's first columns as the budget has room for."""
    heights, widths = shapes(working)
    entry_bytes = _BYTES_PER_ENTRY + _BYTES_PER_FETCHED * (survey.matrix is None)
    members = heights + widths + 4 * _LEAST_QUOTA
    needs = _BYTES_PER_COLUMN + _BYTES_PER_MEMBER * members + entry_bytes * heights * widths
    run.budget.require(needs[0], f"a working set of {widths[0]:,} variables", "raise alpha")
    room = run.budget.share(0.5, at_most=400 * MB)
    count = max(int(np.searchsorted(np.cumsum(needs), room)), 1)
    return batch[:count], working[:count]


def _next_size(size: int, work: float, n_violations: int, run: Run) -> int:
    """Batches grow while they stay brief and their violations stay in memory."""
    load = max(work / _BATCH_WORK, n_violations * PAIR_BYTES / run.budget.share(0.15), 1 / 32)
    return int(np.clip(size / load, _LEAST_BATCH, _MOST_BATCH))
