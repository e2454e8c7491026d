"""ADMM on column blocks, in waves that are saved as they end."""

from collections.abc import Callable

import numpy as np

from ooc_precision.covariance.sample import SampleCovariance
from ooc_precision.covariance.stored import DenseCovariance
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.clime.admm_block import BYTES_PER_ENTRY, Outcome, merge, solve_block
from ooc_precision.solvers.clime.admm_steps import sparse, sparse_product
from ooc_precision.solvers.clime.columns import BY_ADMM, OPEN, Columns
from ooc_precision.solvers.clime.problem import Problem

# Wider blocks make the products no faster, and larger ones fall out of the cache.
_MOST_COLUMNS, _AMPLE_COLUMNS, _CACHED_ENTRIES = 256, 32, 2**16


def block_width(n_variables: int, at_once: int, run: Run) -> int:
    """The columns in a block, when a process holds `at_once` blocks over `n_variables`."""
    column_bytes = BYTES_PER_ENTRY * max(n_variables, 1) * at_once
    run.budget.require(2 * column_bytes, "ADMM's iterates", 'use solver="auto"')
    most = min(max(_CACHED_ENTRIES // max(n_variables, 1), _AMPLE_COLUMNS), _MOST_COLUMNS)
    return int(np.clip(run.budget.share(0.6) // column_bytes, 1, most))


def solve_in_waves(
    state: Columns, wave_size: int, solve_wave: Callable[[Array], list[Outcome]], run: Run
) -> None:
    pending = np.flatnonzero(state.status == OPEN)
    with run.phase("ADMM", len(pending), "columns") as phase:
        for wave in spans(len(pending), wave_size):
            outcome = merge(solve_wave(pending[wave]))
            tried = np.flatnonzero(outcome.iterations)
            columns = outcome.columns[tried]
            state.record(columns, outcome.theta[tried], outcome.residual[tried])
            state.status[columns] = outcome.status[tried]
            state.iterations[columns] = (outcome.iterations * (outcome.status == BY_ADMM))[tried]
            run.check()
            if run.checkpoint.due():
                state.save()
            phase.advance(len(columns))


def solve_by_admm(problem: Problem, state: Columns, run: Run) -> None:
    """The paper's shared-memory scheme: each thread takes a block."""
    layout, workers = _InOneProcess(problem, run), run.free_threads * problem.processes

    def solve_wave(columns: Array) -> list[Outcome]:
        blocks = [columns[first::workers] for first in range(min(workers, len(columns)))]
        return run.distribute(lambda block: solve_block(problem, layout, block), blocks)

    width = block_width(problem.size, run.free_threads, run)
    solve_in_waves(state, workers * width, solve_wave, run)


class _InOneProcess:
    def __init__(self, problem: Problem, run: Run) -> None:
        self.variables = np.arange(problem.size, dtype=np.int32)
        covariance = self._covariance = problem.covariance
        self._run, self._data = run, None
        data_bytes = 8 * problem.size * covariance.n_samples
        if isinstance(covariance, SampleCovariance) and run.budget.fits(4 * data_bytes):
            self._data = covariance.variables.panel(slice(0, problem.size)).dense()

    def multiply(self, vectors: Array) -> Array:
        """The paper's low-rank product, unless S is at hand."""
        if isinstance(self._covariance, DenseCovariance):
            return sparse_product(vectors, self._covariance.matrix)
        if self._data is not None:
            return sparse_product(vectors, self._data) @ self._data.T
        return self._covariance.product(sparse(vectors), self._run)

    def sum(self, values: Array) -> Array:
        return values

    max = sum

    def proceeds(self, busy: bool) -> bool:
        return busy and not self._run.stopping()
