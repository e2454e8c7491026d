"""Liu's statistic, from the residuals of one scaled lasso for each variable.

With r the residuals' covariance, and b_ij the slope of j in the regression of i:

    z_ij = (r_ij + r_ii b_ji + r_jj b_ij) / √(r_ii r_jj / n)

Where both slopes are zero, that is √n times a correlation, so a screen finds the large ones.
"""

import math

import numpy as np
import scipy.sparse as sp

from ooc_precision.covariance.base import Covariance
from ooc_precision.covariance.combined import combined
from ooc_precision.covariance.pairs import Pairs, join
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.neighborhood.lassos import Lassos

_SAMPLED = 700  # Variables, whose pairs give the spread of z to about 0.3%.
_CANDIDATE_BYTES = 200


class Statistic:
    def __init__(self, lassos: Lassos, correlations: Covariance, n_samples: int, run: Run) -> None:
        #: Row j combines the standardised variables into residual j, over its spread.
        self.weights = lassos.residuals()
        inverse_spreads = self.weights.diagonal()
        variances = (1 - lassos.outcome[:, 1]) * inverse_spreads**2
        self._residuals = combined(correlations, self.weights, variances, run)
        terms = -self.weights @ sp.diags_array(1 / inverse_spreads)
        self._slope_terms = sp.csr_array(sp.triu(terms + terms.T, 1))
        self._root, self._run = math.sqrt(n_samples), run

    def sample(self) -> Array:
        """z for all pairs among some random variables."""
        p, run = self._residuals.n_variables, self._run
        count = min(p, _SAMPLED, max(math.isqrt(run.budget.share(0.5) // 40), 2))
        chosen = np.sort(np.random.default_rng(0).choice(p, count, replace=False))
        block = self._residuals.block(chosen, chosen, run)
        block += self._slope_terms[chosen][:, chosen].toarray()
        return self._root * block[~np.tri(count, dtype=bool)]

    def above(self, level: float) -> Pairs:
        """Every z_ij with i < j and |z_ij| > level."""
        run, terms = self._run, self._slope_terms
        found = self._residuals.screen(level / self._root, run)
        size = found.size + terms.nnz
        run.budget.require(_CANDIDATE_BYTES * size, f"the tests of {size:,} pairs", "lower fdr")
        plain = [chunk.where(terms[chunk.rows, chunk.columns] == 0) for chunk in found.chunks()]
        chosen = sp.coo_array(terms)
        rows, columns = chosen.row.astype(np.int32), chosen.col.astype(np.int32)
        values = self._residuals.entries(rows, columns, run) + chosen.data
        pairs = join([*plain, Pairs(rows, columns, values)])
        pairs = pairs._replace(values=self._root * pairs.values)
        return pairs.where(abs(pairs.values) > level)
