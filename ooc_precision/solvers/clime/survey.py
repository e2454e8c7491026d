"""One pass over all of S, for columns that take many rounds."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ooc_precision.covariance.base import rounding_error
from ooc_precision.covariance.blockwise import BlockwiseCovariance
from ooc_precision.covariance.sample import SampleCovariance
from ooc_precision.covariance.stored import DenseCovariance
from ooc_precision.data.panel import Panel
from ooc_precision.linalg import lanes
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.jit import bare_kernel
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.clime.problem import Problem

#: Up to this many variables, S is cheap to form and its rows come from the cache.
MOST_SMALL = 3500
_NEIGHBOURS_IF_SMALL, _NEIGHBOURS = 8, 16
_MATRIX_SHARE = 0.5  # of the free memory
# A term of a product with the rows of S costs as much as this many in a product with the data: if
# S is small, if it is not, and if the data is in float32.
_CACHED_COST, _SPARSE_COST, _SPARSE_COST_IF_ROUGH = 3, 12, 36


class RoughData(NamedTuple):
    """The data, and a float32 copy that is divided by `scale`, so that no norm exceeds 1."""

    panel: Panel
    copy: Array
    scale: float

    def multiply(self, vectors: sp.csr_array) -> tuple[Array, Array]:
        """vectors @ S in float32, and a bound on the error in each row."""
        n = self.panel.length
        combined = np.zeros((vectors.shape[0], n))
        self.panel.add_combinations(vectors, combined)
        combined *= self.scale
        errors = rounding_error(n, n) * np.linalg.norm(combined, axis=1)
        return combined.astype(np.float32) @ self.copy.T, errors


@dataclass(frozen=True)
class Survey:
    """Before the pass, there are no neighbours."""

    #: For each variable, those that are most correlated with it, in descending order.
    neighbours: Array
    #: All of S, if there is room for it.
    matrix: Array | None
    #: A vector with fewer entries is multiplied by `matrix`, and a longer one by the data.
    longest_sparse: float = math.inf
    rough: RoughData | None = None

    @staticmethod
    def none(problem: Problem) -> "Survey":
        covariance = problem.covariance
        matrix = covariance.matrix if isinstance(covariance, DenseCovariance) else None
        return Survey(np.empty((problem.size, 0), np.int32), matrix)

    @staticmethod
    def take(problem: Problem, run: Run) -> "Survey":
        covariance, p, everything = problem.covariance, problem.size, np.arange(problem.size)
        small, matrix = p <= MOST_SMALL, Survey.none(problem).matrix
        rough = None if small else _rough_data(problem, run)
        wanted = matrix is None and run.budget.fits(8 * p * p / _MATRIX_SHARE)
        if wanted and small:
            matrix, wanted = covariance.block(everything, everything, run), False
        kept = np.empty((p, p)) if wanted else None
        count = min(_NEIGHBOURS_IF_SMALL if small else _NEIGHBOURS, p - 1)
        neighbours = np.empty((p, count), np.int32)

        def nearest(task: tuple[Array, Array]) -> Array:
            out, sizes = np.empty((len(task[0]), count), np.int32), np.empty(p + -p % lanes.WIDTH)
            _nearest(*task, 1 / problem.std, sizes, np.empty(count), out)
            return out

        with run.phase("Finding neighbours", p, "variables") as phase:
            for strip in spans(p, run.budget.share(0.1, at_most=2**26) // (8 * p)):
                run.check()
                rows = everything[strip]
                block = covariance.block(rows, everything, run) if matrix is None else matrix[strip]
                parts = spans(len(rows), min(2**20 // p, -(-len(rows) // run.threads)))
                if kept is not None:  # On threads, as fresh pages are slow.
                    run.map(
                        lambda pair: np.copyto(*pair), [(kept[strip][k], block[k]) for k in parts]
                    )
                tasks = [(rows[part], block[part]) for part in parts]
                neighbours[strip] = np.vstack(run.distribute(nearest, tasks))
                phase.advance(len(rows))
        cost = _CACHED_COST if small else _SPARSE_COST if rough is None else _SPARSE_COST_IF_ROUGH
        from_data = not isinstance(covariance, BlockwiseCovariance | DenseCovariance)
        longest = covariance.n_samples / cost if from_data else math.inf
        return Survey(neighbours, matrix if kept is None else kept, longest, rough)


def _rough_data(problem: Problem, run: Run) -> RoughData | None:
    """Pairs with bounds of their own need exact products."""
    covariance, p = problem.covariance, problem.size
    if not isinstance(covariance, SampleCovariance) or problem.surcharge.nnz:
        return None
    if not (covariance.variables.resident and run.budget.fits(16 * p * covariance.n_samples)):
        return None
    panel, scale = covariance.variables.panel(slice(0, p)), float(problem.std.max())
    copy = Panel(panel.values, panel.shift, panel.factor / scale).dense(np.float32)
    return RoughData(panel, copy, scale)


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
