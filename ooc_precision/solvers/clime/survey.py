"""One pass over all of S, for columns that take many rounds."""

import math
from dataclasses import dataclass

import numpy as np

from ooc_precision.covariance.blockwise import BlockwiseCovariance
from ooc_precision.covariance.stored import DenseCovariance
from ooc_precision.linalg import lanes
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.jit import bare_kernel
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.clime.problem import Problem

_NEIGHBOURS = 16
_MOST_AT_ONCE = 3500  # Up to this many variables, S is formed in one step.
_MATRIX_SHARE = 0.5  # of the free memory
# A term of a product with the rows of S costs as much as this many in a product with the data.
_SPARSE_COST = 9


@dataclass(frozen=True)
class Survey:
    """Before the pass, there are no neighbours."""

    #: For each variable, those that are most correlated with it, in descending order.
    neighbours: Array
    #: All of S, if there is room for it.
    matrix: Array | None
    #: A vector with fewer entries is multiplied by `matrix`, and a longer one by the data.
    longest_sparse: float = math.inf

    @staticmethod
    def none(problem: Problem) -> "Survey":
        covariance = problem.covariance
        matrix = covariance.matrix if isinstance(covariance, DenseCovariance) else None
        return Survey(np.empty((problem.size, 0), np.int32), matrix)

    @staticmethod
    def take(problem: Problem, run: Run) -> "Survey":
        p, everything = problem.size, np.arange(problem.size)
        matrix = given = Survey.none(problem).matrix
        if given is None and run.budget.fits(8 * p * p / _MATRIX_SHARE):
            matrix = given = (
                None if p > _MOST_AT_ONCE else problem.covariance.block(everything, everything, run)
            )
            matrix = np.empty((p, p)) if matrix is None else matrix
        neighbours = np.empty((p, min(_NEIGHBOURS, p - 1)), np.int32)

        def nearest(task: tuple[Array, Array]) -> Array:
            rows, block = task
            out = np.empty((len(rows), neighbours.shape[1]), np.int32)
            _nearest(
                rows,
                block,
                1 / problem.std,
                np.empty(p + -p % lanes.WIDTH),
                np.empty(out.shape[1]),
                out,
            )
            return out

        with run.phase("Finding neighbours", p, "variables") as phase:
            for strip in spans(p, run.budget.share(0.1, at_most=2**26) // (8 * p)):
                run.check()
                rows = everything[strip]
                if given is None:
                    block = problem.covariance.block(rows, everything, run)
                    if matrix is not None:
                        matrix[strip] = block
                else:
                    block = given[strip]
                parts = spans(len(rows), min(2**20 // p, -(-len(rows) // run.threads)))
                tasks = [(rows[part], block[part]) for part in parts]
                neighbours[strip] = np.vstack(run.distribute(nearest, tasks))
                phase.advance(len(rows))
        from_data = not isinstance(problem.covariance, BlockwiseCovariance | DenseCovariance)
        longest = problem.covariance.n_samples / _SPARSE_COST if from_data else math.inf
        return Survey(neighbours, matrix, longest)


@bare_kernel
def _nearest(
    rows: Array, block: Array, scale: Array, sizes: Array, best: Array, out: Array
) -> None:
    """`sizes` has room for a row in whole vectors, and `best` for its neighbours."""
    last = len(best) - 1
    for line in range(len(rows) if len(best) else 0):
        for i in range(len(scale)):
            sizes[i] = abs(block[line, i]) * scale[i]
        sizes[len(scale) :] = sizes[rows[line]] = best[:] = -1.0
        for start in range(0, len(scale), lanes.WIDTH):
            if lanes.largest(lanes.load(sizes, start)) <= best[last]:
                continue
            for i in range(start, start + lanes.WIDTH):
                if sizes[i] > best[last]:
                    at = last
                    while at > 0 and sizes[i] > best[at - 1]:
                        best[at], out[line, at] = best[at - 1], out[line, at - 1]
                        at -= 1
                    best[at], out[line, at] = sizes[i], i
