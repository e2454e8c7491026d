"""The graphical lasso."""

import scipy.sparse as sp

from ooc_precision.covariance.base import Covariance
from ooc_precision.covariance.prepare import Prepared
from ooc_precision.data.source import Source
from ooc_precision.estimators.penalized import PenalizedEstimator
from ooc_precision.parameters.declaration import parameter, parameterized
from ooc_precision.planning.glasso import forecast_glasso
from ooc_precision.planning.survey import Forecast, Survey
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.solution import Penalty, Solution


@parameterized
class GraphicalLasso(PenalizedEstimator):
    """Minimise -log det Θ + tr(SΘ) + alpha Σ_{i≠j} |θ_ij| over positive definite Θ.

    With `standardize`, S is the correlation matrix. `fit` takes an array, a data frame, a sparse
    matrix or a path, with a row for each sample.

    Examples
    --------
    >>> from ooc_precision import GraphicalLasso, datasets
    >>> X = datasets.sample(datasets.chain_precision(10), 1000)
    >>> model = GraphicalLasso(0.3).fit(X)
    >>> model.report_.converged, model.report_.n_edges
    (True, 9)
    >>> model.edges()[["source", "target"]].head(2)
       source  target
    0       0       1
    1       1       2
    """

    _method = "glasso"
    _maximises_likelihood = True

    solver: str = parameter(
        "auto",
        str,
        "auto picks the cheapest solver for each connected component.",
        choices=("auto", "bigquic", "dense"),
    )
    penalize_diagonal: bool = parameter(False, bool, "Add alpha times the diagonal to the penalty.")

    def _forecast(self, survey: Survey) -> Forecast:
        return forecast_glasso(self, survey)

    def _refit(
        self, source: Source, prepared: Prepared, start: sp.csr_array | None, run: Run
    ) -> Solution:
        """The whole fit lacks a subsample's chance edges, so the solvers' own starts do as well."""
        return super()._refit(source, prepared, None, run)

    def _solve(
        self, covariance: Covariance, penalty: Penalty, start: sp.csr_array | None, run: Run
    ) -> Solution:
        from ooc_precision.solvers.glasso.driver import Settings, solve

        settings = Settings(self.solver, bool(self.penalize_diagonal), self._stopping)
        return solve(covariance, penalty, settings, start, run)
