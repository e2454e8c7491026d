"""CONCORD: a pseudolikelihood that does not assume Gaussian data."""

import math
from typing import TYPE_CHECKING

import scipy.sparse as sp

from ooc_precision.covariance.base import Covariance
from ooc_precision.covariance.prepare import Prepared
from ooc_precision.data.adjustment import Removal
from ooc_precision.data.source import Source
from ooc_precision.estimators.penalized import PenalizedEstimator, default_alpha
from ooc_precision.parameters.declaration import parameter, parameterized
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.run import Run
from ooc_precision.selection.problem import typical_variance
from ooc_precision.solvers.solution import Penalty, Solution

if TYPE_CHECKING:
    from ooc_precision.solvers.concord.driver import Settings

_LEAST_HELD = 50  # Variables that must fit at once for products with the samples.


@parameterized
class Concord(PenalizedEstimator):
    """Minimise -Σ log ω_ii + ½ tr(ΩSΩ) + alpha Σ_{i≠j} |ω_ij| + (ridge/2) ‖Ω‖² over symmetric Ω.

    The estimate has a positive diagonal, but need not be positive definite.

    Examples
    --------
    >>> from ooc_precision import Concord, datasets
    >>> X = datasets.sample(datasets.chain_precision(10), 1000)
    >>> model = Concord(0.3).fit(X)
    >>> model.report_.converged, model.report_.n_edges
    (True, 9)
    """

    _method = "concord"

    solver: str = parameter(
        "auto",
        str,
        "auto is coordinate descent on a working set. cov and obs are proximal gradient on S and "
        "on the data, and proximal picks one by a model of their times.",
        choices=("auto", "cov", "obs", "proximal"),
    )
    ridge: float = parameter(0.0, float, "Weight of half the squared Frobenius norm.", at_least=0)

    def _entry_alpha(self, magnitude: float, variance: float) -> float:
        return magnitude / math.sqrt(variance + self.ridge)

    def _default_alpha(self, covariance: Covariance) -> float:
        return self._entry_alpha(default_alpha(covariance), typical_variance(covariance))

    def _check_combination(self) -> None:
        super()._check_combination()
        if self.solver == "obs" and (self.precomputed or self.missing == "pairwise"):
            raise InputError(
                "The solver obs multiplies by the samples, and a precomputed or pairwise S is no "
                "such product. Use auto or cov."
            )

    @property
    def _keeps_samples(self) -> bool:
        return self.solver == "obs" and not (self._keeps_gaps or self._takes_ranks)

    def _form(self, source: Source, removal: Removal | None, run: Run) -> Prepared:
        if self._keeps_samples and (n := source.n_samples) > source.n_variables:
            run.budget.require(_LEAST_HELD * 8 * n, f"obs on {n:,} samples", "use the solver cov")
        return super()._form(source, removal, run)

    def _settings(self) -> "Settings":
        from ooc_precision.solvers.concord.driver import Settings

        return Settings(self.solver, float(self.ridge), self._stopping)

    def _solve(
        self, covariance: Covariance, penalty: Penalty, start: sp.csr_array | None, run: Run
    ) -> Solution:
        from ooc_precision.solvers.concord.driver import solve

        return solve(covariance, penalty, self._settings(), start, run)
