"""One pass over all of S, for columns that take many rounds."""

import math
from dataclasses import dataclass

import numpy as np

from ooc_precision.covariance.blockwise import BlockwiseCovariance
from ooc_precision.covariance.stored import DenseCovariance
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.clime.problem import Problem

_NEIGHBOURS = 6  # Those of a vertex in a surface mesh, or of a voxel.
_MATRIX_SHARE = 0.5  # of the free memory
# A term of a product with the rows of S costs as much as this many in a product with the data.
_SPARSE_COST = 6


@dataclass(frozen=True)
class Survey:
    """Before the pass, there are no neighbours."""

    #: For each variable, those that are most correlated with it.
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
            matrix = np.empty((p, p))
        neighbours = np.empty((p, min(_NEIGHBOURS, p - 1)), np.int32)

        def nearest(task: tuple[Array, Array]) -> Array:
            rows, block = task
            remoteness = -abs(block) / problem.std
            remoteness[np.arange(len(rows)), rows] = np.inf
            count = neighbours.shape[1]
            return np.argpartition(remoteness, count, axis=1)[:, :count].copy()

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
                parts = spans(len(rows), min(2**17 // p, -(-len(rows) // run.threads)))
                tasks = [(rows[part], block[part]) for part in parts]
                neighbours[strip] = np.vstack(run.distribute(nearest, tasks))
                phase.advance(len(rows))
        from_data = given is None and not isinstance(problem.covariance, BlockwiseCovariance)
        longest = problem.covariance.n_samples / _SPARSE_COST if from_data else math.inf
        return Survey(neighbours, matrix, longest)
