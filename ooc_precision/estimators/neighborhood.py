"""Neighbourhood selection."""

import scipy.sparse as sp

from ooc_precision.covariance.base import Covariance
from ooc_precision.estimators.penalized import PenalizedEstimator
from ooc_precision.parameters.declaration import parameter, parameterized
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.solution import Penalty, Solution


@parameterized
class NeighborhoodSelection(PenalizedEstimator):
    """For each variable j, minimise ½ βᵀSβ - S_jᵀβ + alpha ‖β‖₁ with β_j = 0.

    `precision_` is symmetric, and need not be positive definite.

    Examples
    --------
    >>> from ooc_precision import NeighborhoodSelection, datasets
    >>> X = datasets.sample(datasets.chain_precision(10), 1000)
    >>> model = NeighborhoodSelection(0.3).fit(X)
    >>> model.report_.converged, model.report_.n_edges
    (True, 9)
    """

    _method = "neighborhood"

    rule: str = parameter(
        "and",
        str,
        "An edge needs each variable to choose the other (and), or just one to (or).",
        choices=("and", "or"),
    )

    def _solve(
        self, covariance: Covariance, penalty: Penalty, start: sp.csr_array | None, run: Run
    ) -> Solution:
        from ooc_precision.solvers.neighborhood.driver import solve

        return solve(covariance, penalty, self.rule, self._stopping, start, run)
