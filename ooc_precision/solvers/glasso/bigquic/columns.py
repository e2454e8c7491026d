"""W = T⁻¹, a few columns at a time by conjugate gradients."""

import math
from typing import Any

import numpy as np

from ooc_precision.covariance.pairs import Pairs, join, pairs_above
from ooc_precision.linalg.cg import ConjugateGradients, Solved
from ooc_precision.linalg.pattern import Pattern
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.jit import bare_kernel
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.glasso.certificate import Certificate

_CROWDED = 0.1  # With more of its entries above the threshold, a block is handed over whole.


class Columns:
    """`order` lists neighbours together, so that columns solved at once reach the same rows."""

    def __init__(self, pattern: Pattern, x: Array, order: Array, run: Run) -> None:
        self.solver = ConjugateGradients(pattern, x, run)
        self._pattern, self._order, self._run = pattern, order, run

    def on_pattern(self, tol: float) -> tuple[Array, float]:
        """W on the pattern from solves to `tol`, and a bound on the error of any entry of W."""
        pattern, order, scale = self._pattern, self._order, self.solver.scale
        w = np.empty(pattern.size + pattern.n_edges)

        def use(part: slice, solved: Solved) -> float:
            place = np.full(pattern.size, -1, np.int32)
            place[solved.rows] = np.arange(len(solved.rows))
            _gather(pattern.adjacency, order[part], place, solved.values, w)
            weights = scale[solved.rows] ** -2
            return float(np.einsum("ij,ij,i->j", solved.values, solved.values, weights).max())

        longest = math.sqrt(max(self.solver.inverse_columns(order, tol, use)))
        # An entry's error is its row of W times the residual. Rows are known to within that, too.
        known = 1 - math.sqrt(pattern.size) * tol
        return w, float(scale.max()) * longest * tol / known if known > 0 else math.inf

    def reveal(self, certificate: Certificate, tol: float) -> None:
        p, run, threshold = self._pattern.size, self._run, certificate.threshold
        width = max(min(run.budget.share(0.2) // (24 * p), 4096), self.solver.lanes)
        with run.phase("Checking", p, "variables") as phase:
            for wave in spans(p, width):
                columns = self._order[wave]

                def use(part: slice, solved: Solved, columns: Array = columns) -> Any:
                    i, j, values = pairs_above(solved.values, threshold)
                    if len(values) > _CROWDED * p * solved.values.shape[1]:
                        return solved.rows, columns[part], solved.values
                    return Pairs(solved.rows[i], columns[part][j].astype(np.int32), values)

                found = self.solver.inverse_columns(columns, tol, use)
                certificate.add_entries(join(each for each in found if isinstance(each, Pairs)))
                for block in (each for each in found if not isinstance(each, Pairs)):
                    certificate.add_block(*block)
                phase.advance(len(columns))


@bare_kernel
def _gather(graph: Any, columns: Array, place: Array, values: Array, w: Array) -> None:
    for lane in range(len(columns)):
        j = columns[lane]
        w[j] = values[place[j], lane]
        for entry in range(graph.indptr[j], graph.indptr[j + 1]):
            i = graph.indices[entry]
            if i < j:
                w[len(place) + graph.edges[entry]] = values[place[i], lane] if place[i] >= 0 else 0
